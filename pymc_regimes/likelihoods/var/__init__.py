"""Vector autoregressions whose coefficients and covariance switch."""

from pymc_regimes.likelihoods.var.model import SwitchingVAR
from pymc_regimes.likelihoods.var.prior import VARPrior
from pymc_regimes.likelihoods.var.responses import impulse_responses, variance_decomposition

__all__ = ["SwitchingVAR", "VARPrior", "impulse_responses", "variance_decomposition"]
