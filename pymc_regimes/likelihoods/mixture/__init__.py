"""Hierarchical Markov normal mixtures (Geweke and Amisano)."""

from pymc_regimes.likelihoods.mixture.model import MixturePrior, SwitchingMixture
from pymc_regimes.likelihoods.mixture.moments import implied_moments

__all__ = ["MixturePrior", "SwitchingMixture", "implied_moments"]
