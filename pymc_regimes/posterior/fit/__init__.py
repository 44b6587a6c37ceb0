"""Reading a fit: the model and its draws, checked against each other."""
