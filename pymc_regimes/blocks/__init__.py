"""The contract that a family of chains or likelihoods fulfils, and the tools to write one."""
