"""Switching regressions, with lags and selection."""

from pymc_regimes.likelihoods.regression.model import SwitchingRegression
from pymc_regimes.likelihoods.regression.prior import RegressionPrior

__all__ = ["RegressionPrior", "SwitchingRegression"]
