"""What is chosen from the data when the user leaves it open: models, priors and outliers."""
