"""Terms that last across breaks, and so are estimated once: seasons and common predictors."""
