"""Symbols, whose probabilities switch."""

from pymc_regimes.likelihoods.categorical.model import CategoricalPrior, SwitchingCategorical

__all__ = ["CategoricalPrior", "SwitchingCategorical"]
