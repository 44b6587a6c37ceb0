"""Switching regressions, with lags and selection."""

from pymc_regimes.likelihoods.regression.model import RegressionPrior, SwitchingRegression

__all__ = ["RegressionPrior", "SwitchingRegression"]
