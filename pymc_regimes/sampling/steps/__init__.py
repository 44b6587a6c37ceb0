"""The PyMC side of sampling: the step methods, and what each is given to sample."""
