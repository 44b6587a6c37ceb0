"""Returns whose regimes each have a GARCH variance."""

from pymc_regimes.likelihoods.garch.estimates import volatility
from pymc_regimes.likelihoods.garch.model import SwitchingGARCH
from pymc_regimes.likelihoods.garch.prior import GARCHPrior

__all__ = ["GARCHPrior", "SwitchingGARCH", "volatility"]
