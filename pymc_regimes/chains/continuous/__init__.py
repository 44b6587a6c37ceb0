"""A chain in continuous time, for rows that are unevenly spaced."""

from pymc_regimes.chains.continuous.model import ContinuousChain

__all__ = ["ContinuousChain"]
