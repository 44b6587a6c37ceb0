"""Quantiles that switch, drift, or lie at the extremes (Koutsourelis)."""

from pymc_regimes.likelihoods.quantile.curves import quantile_curve, sandwich_intervals
from pymc_regimes.likelihoods.quantile.dynamic import DynamicQuantile
from pymc_regimes.likelihoods.quantile.extremes import ExtremeQuantile, extreme_quantile
from pymc_regimes.likelihoods.quantile.model import QuantilePrior, SwitchingQuantile

__all__ = [
    "DynamicQuantile",
    "ExtremeQuantile",
    "QuantilePrior",
    "SwitchingQuantile",
    "extreme_quantile",
    "quantile_curve",
    "sandwich_intervals",
]
