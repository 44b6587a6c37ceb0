"""Chains and likelihoods that bring their own priors, and say how to sample them."""
