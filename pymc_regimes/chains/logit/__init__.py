"""Transitions driven by predictors (Koki, Meligkotsidou and Vrontos)."""

from pymc_regimes.chains.logit.model import LogitChain
from pymc_regimes.chains.logit.step import PolyaGammaLogit

__all__ = ["LogitChain", "PolyaGammaLogit"]
