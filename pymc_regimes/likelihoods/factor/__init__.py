"""One common factor behind several indicators, with a mean that switches."""

from pymc_regimes.likelihoods.factor.model import SwitchingFactor
from pymc_regimes.likelihoods.factor.prior import FactorPrior

__all__ = ["FactorPrior", "SwitchingFactor"]
