"""Normal or Student noise. ``nu`` holds the degrees of freedom, and is empty for the normal.

A Student density, raised to any power, is a mixture of normals over their precision. So given
those precisions, the *weights*, an update for normal noise serves both.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.densities import log_normal
from pymc_regimes.kernels.numerics.random import accepts


@inlined
def _log_peak(nu: float) -> float:
    return math.lgamma((nu + 1.0) / 2) - math.lgamma(nu / 2) - 0.5 * np.log(nu * np.pi)


@kernel
def fill_column(
    table: Floats, column: int, residuals: Floats, sigma: float, nu: Floats, power: float
) -> None:
    """Write ``power`` times the log densities of residuals, and zero where those are NaN."""
    peak = (_log_peak(nu[0]) if nu.size else log_normal(0.0, 0.0, 1.0)) - np.log(sigma)
    for t in range(residuals.size):
        square = (residuals[t] / sigma) ** 2
        fall = (nu[0] + 1.0) * np.log(1.0 + square / nu[0]) if nu.size else square
        table[t, column] = 0.0 if np.isnan(square) else power * (peak - fall / 2)


@kernel
def _log_posterior(nu: float, prior: Floats, z: Floats, power: float) -> float:
    """Per unit of the logarithm of ``nu``."""
    count = falls = 0.0
    for x in z:
        if not np.isnan(x):
            count, falls = count + 1.0, falls + np.log(1.0 + x * x / nu)
    return (
        prior[0] * np.log(nu)
        - prior[1] * nu
        + power * (count * _log_peak(nu) - (nu + 1) * falls / 2)
    )


@kernel
def draw_weights(rng: Generator, z: Floats, nu: Floats, prior: Floats, power: float) -> Floats:
    """Redraw ``nu`` given standardised residuals, and then give their weights; zero at NaN."""
    if nu.size:
        current = _log_posterior(nu[0], prior, z, power)
        for reach in (1.0, 0.4, 0.12):
            candidate = nu[0] * np.exp(reach * rng.standard_normal())
            proposed = _log_posterior(candidate, prior, z, power)
            if accepts(rng, proposed - current):
                nu[0], current = candidate, proposed
    weights = np.zeros(z.size)
    for t in range(z.size):
        if not np.isnan(z[t]):
            weights[t] = power
            if nu.size:
                shape = power * (nu[0] + 1.0) / 2
                draw = rng.standard_gamma(shape) if shape >= 0.0 else np.nan  # or it would hang
                weights[t] = 2.0 * draw / (nu[0] + z[t] ** 2)
    return weights
