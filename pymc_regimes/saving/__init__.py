"""A fit and its model in one file."""

from pymc_regimes.saving.file import load, save

__all__ = ["load", "save"]
