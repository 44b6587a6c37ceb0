"""Log densities that several families share."""

import math

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined
from pymc_regimes.kernels.numerics.special import scaled_bessel

HALF_LOG_TWO_PI = 0.9189385332046727


@inlined
def log_normal(x: float, mean: float, sd: float) -> float:
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - HALF_LOG_TWO_PI


@inlined
def log_gamma(x: float, shape: float, rate: float) -> float:
    return shape * np.log(rate) - math.lgamma(shape) + (shape - 1.0) * np.log(x) - rate * x


@inlined
def log_inverse_gamma(x: float, shape: float, rate: float) -> float:
    return log_gamma(1.0 / x, shape, rate) - 2.0 * np.log(x)


@inlined
def log_von_mises(x: float, direction: float, concentration: float) -> float:
    height = concentration * (np.cos(x - direction) - 1.0)
    return height - np.log(2 * np.pi * scaled_bessel(0, concentration))


@inlined
def log_dirichlet(x: Floats, concentration: Floats) -> float:
    total = weight = 0.0
    for j in range(x.size):
        total += (concentration[j] - 1.0) * np.log(x[j]) - math.lgamma(concentration[j])
        weight += concentration[j]
    return total + math.lgamma(weight)


@inlined
def log_sigmoid(x: float) -> float:
    return min(x, 0.0) - np.log1p(np.exp(-abs(x)))


@exact_kernel
def tabulate_normal(y: Floats, means: Floats, sigma: Floats, power: float, table: Floats) -> None:
    """Write ``power`` times the log densities; ``means`` is regime by (1 or time)."""
    stride = np.uint64(means.shape[1] > 1)
    for k in range(sigma.size):
        factor, constant = -0.5 * power / sigma[k] ** 2, power * log_normal(0.0, 0.0, sigma[k])
        for t in range(np.uint64(y.size)):
            log_density = factor * (y[t] - means[k, t * stride]) ** 2 + constant
            table[t, k] = 0.0 if np.isnan(y[t]) else log_density
