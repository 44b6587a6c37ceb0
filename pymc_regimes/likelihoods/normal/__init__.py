"""Normal regimes (Castellano and Scaccia)."""

from pymc_regimes.likelihoods.normal.model import NormalPrior, SwitchingNormal

__all__ = ["NormalPrior", "SwitchingNormal"]
