"""Transitions driven by predictors (Koki, Meligkotsidou and Vrontos)."""

from pymc_regimes.chains.logit.model import LogitChain

__all__ = ["LogitChain"]
