"""Transition matrices with Dirichlet rows, of known or unknown size."""

from pymc_regimes.chains.dirichlet.model import DirichletChain

__all__ = ["DirichletChain"]
