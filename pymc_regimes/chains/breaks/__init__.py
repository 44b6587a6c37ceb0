"""Structural breaks (Chib)."""

from pymc_regimes.chains.breaks.model import BreakChain

__all__ = ["BreakChain"]
