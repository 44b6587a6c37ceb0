"""The Gibbs sweep over one chain and its likelihoods, and the moves that any family gets."""
