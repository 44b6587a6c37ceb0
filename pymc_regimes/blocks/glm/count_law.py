"""Poisson or negative binomial counts, whose log mean is a line.

The law's parameter, if it has one, is the dispersion; its constant is the largest log mean.
"""

import math

import numpy as np
import scipy

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.blocks.glm import Law, counts
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.exponential import exp_in_place

_N_REMEMBERED = 256
_STIRLING_FROM = 20.0


@inlined
def _dispersion(batch: Fields) -> float:
    return batch.parameters[0] if batch.parameters.size else 0.0


@inlined
def _stirling_error(x: float) -> float:
    square = 1.0 / (x * x)
    return (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / x


@inlined
def _log_rising(count: float, dispersion: float) -> float:
    """Give the sum of ``log(1 + j * dispersion)`` over ``j < count``, however small that is."""
    size = 1.0 / dispersion
    if size < _STIRLING_FROM:
        return math.lgamma(size + count) - math.lgamma(size) + count * np.log(dispersion)
    error = _stirling_error(size + count) - _stirling_error(size)
    return (size + count - 0.5) * np.log1p(count * dispersion) - count + error


@kernel
def _add_log_rising(y: Floats, dispersion: float, terms: Floats) -> None:
    """Add the part of each log density that has the dispersion but not the mean."""
    known = np.full(_N_REMEMBERED, np.nan)
    for t in range(y.size):
        if 0 <= y[t] < _N_REMEMBERED:
            count = int(y[t])
            if np.isnan(known[count]):
                known[count] = _log_rising(y[t], dispersion)
            terms[t] += known[count]
        else:
            terms[t] += _log_rising(y[t], dispersion)


@kernel
def _means(batch: Fields) -> Floats:
    """Hold the log means below their limit, and give the means, in the room for the weights."""
    eta, means, most = batch.eta, batch.weights[: batch.size], batch.constants[0]
    for t in range(means.size):
        means[t] = eta[t] = min(eta[t], most)
    exp_in_place(means, -690.0)
    return means


@kernel
def log_density(batch: Fields) -> None:
    y, eta, terms, means = batch.y, batch.eta, batch.log_density, _means(batch)
    dispersion, last, log_odds = _dispersion(batch), 0.0, 0.0
    if dispersion == 0.0:
        for t in range(means.size):
            terms[t] = y[t] * eta[t] - means[t]
        return
    for t in range(means.size):
        if means[t] != last:  # without predictors or exposure, one logarithm serves all
            last, log_odds = means[t], np.log1p(dispersion * means[t])
        terms[t] = y[t] * eta[t] - (y[t] + 1.0 / dispersion) * log_odds
    if batch.is_whole:
        _add_log_rising(y[: means.size], dispersion, terms)


@kernel
def derivatives(batch: Fields) -> None:
    y, scores, weights, dispersion = batch.y, batch.scores, _means(batch), _dispersion(batch)
    for t in range(weights.size):
        mean = weights[t]
        damping = 1.0 / (1.0 + dispersion * mean)
        scores[t] = (y[t] - mean) * damping
        weights[t] = mean * (1.0 + dispersion * y[t]) * damping**2


@kernel
def moments(batch: Fields) -> None:
    batch.mean = np.exp(batch.eta[0])
    batch.sd = np.sqrt(batch.mean * (1.0 + _dispersion(batch) * batch.mean))


LAW = Law(
    log_density=log_density,
    moments=moments,
    derivatives=derivatives,
    link=lambda y: np.log(y + 0.5),
    log_base=lambda y: -scipy.special.gammaln(y + 1),
    constants=(np.log(counts.MOST_MEAN),),
)
