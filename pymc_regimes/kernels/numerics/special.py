"""Special functions that numba lacks."""

import numpy as np

from pymc_regimes.kernels.compiler.jit import inlined

_N_RECURRENCES = 8  # after which the asymptotic series are good to ten digits
_ASYMPTOTIC_FROM, _MOST_TERMS = 25.0, 60


@inlined
def digamma(x: float) -> float:
    total = 0.0
    for _ in range(_N_RECURRENCES if x < _N_RECURRENCES else 0):
        total, x = total - 1.0 / x, x + 1.0
    square = 1.0 / (x * x)
    return total + np.log(x) - 0.5 / x - square * (1 / 12 - square * (1 / 120 - square / 252))


@inlined
def trigamma(x: float) -> float:
    total = 0.0
    for _ in range(_N_RECURRENCES if x < _N_RECURRENCES else 0):
        total, x = total + 1.0 / (x * x), x + 1.0
    square = 1.0 / (x * x)
    return total + (1.0 + 0.5 / x + square * (1 / 6 - square * (1 / 30 - square / 42))) / x


@inlined
def scaled_bessel(order: int, x: float) -> float:
    """Give ``exp(-x)`` times the modified Bessel function of the first kind, of order 0 or 1."""
    is_small, term, total = x < _ASYMPTOTIC_FROM, 1.0, 1.0
    for j in range(1, _MOST_TERMS):
        if is_small:
            term *= x * x / (4 * j * (j + order))
        else:
            term *= ((2 * j - 1) ** 2 - 4 * order) / (8 * j * x)
        total += term
        if abs(term) < 1e-16 * total:
            break
    return total * ((x / 2) ** order * np.exp(-x) if is_small else (2 * np.pi * x) ** -0.5)


@inlined
def shortest_turn(angle: float) -> float:
    """Give the same angle, between -pi and pi."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


@inlined
def logistic(x: float) -> float:
    return 1.0 / (1.0 + np.exp(-x))


@inlined
def softplus(x: float) -> float:
    """Give ``log(1 + exp(x))``, without overflow."""
    return max(x, 0.0) + np.log1p(np.exp(-abs(x)))
