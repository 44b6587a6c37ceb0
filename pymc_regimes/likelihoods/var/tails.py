"""Do as `numerics.tails` for rows, from their sizes and the squared lengths of whitened errors."""

import math

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.densities import HALF_LOG_TWO_PI
from pymc_regimes.kernels.numerics.random import accepts


@kernel
def log_spherical(squares: Floats, sizes: Floats, nu: Floats) -> Floats:
    """Give the log densities under the standard normal law, or Student's."""
    terms, size, peak = np.empty(squares.size), -1.0, 0.0
    if not nu.size:
        for t in range(terms.size):
            terms[t] = -sizes[t] * HALF_LOG_TWO_PI - squares[t] / 2
        return terms
    for t in range(terms.size):
        if sizes[t] != size:
            size = sizes[t]
            peak = math.lgamma((nu[0] + size) / 2) - math.lgamma(nu[0] / 2)
            peak -= size * np.log(nu[0] * np.pi) / 2
        terms[t] = peak - (nu[0] + size) * np.log(1.0 + squares[t] / nu[0]) / 2
    return terms


@kernel
def _log_posterior(
    nu: Floats, prior: Floats, squares: Floats, sizes: Floats, power: float
) -> float:
    """Per unit of the logarithm of ``nu``."""
    total = prior[0] * np.log(nu[0]) - prior[1] * nu[0]
    for t, term in enumerate(log_spherical(squares, sizes, nu)):
        total += 0.0 if np.isnan(squares[t]) else power * term
    return total


@kernel
def draw_row_weights(
    rng: Generator, squares: Floats, sizes: Floats, nu: Floats, prior: Floats, power: float
) -> Floats:
    """Redraw ``nu``, and then give the rows' weights; zero at NaN."""
    current = _log_posterior(nu, prior, squares, sizes, power)
    for reach in (1.0, 0.4, 0.12):
        candidate = np.full(1, nu[0] * np.exp(reach * rng.standard_normal()))
        proposed = _log_posterior(candidate, prior, squares, sizes, power)
        if accepts(rng, proposed - current):
            nu[0], current = candidate[0], proposed
    weights = np.zeros(squares.size)
    for t in range(squares.size):
        if not np.isnan(squares[t]):
            shape = power * (nu[0] + sizes[t]) / 2
            draw = rng.standard_gamma(shape) if shape >= 0.0 else np.nan  # or it would hang
            weights[t] = 2.0 * draw / (nu[0] + squares[t])
    return weights
