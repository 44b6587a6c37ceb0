"""The families of likelihoods: a module or a folder for each."""
