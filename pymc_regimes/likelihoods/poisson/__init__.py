"""Counts: Poisson or negative binomial regimes, with predictors and exposure."""

from pymc_regimes.likelihoods.poisson.model import SwitchingPoisson
from pymc_regimes.likelihoods.poisson.prior import PoissonPrior

__all__ = ["PoissonPrior", "SwitchingPoisson"]
