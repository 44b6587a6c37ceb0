"""Random draws that the samplers share. All randomness comes from the generator passed in."""

import math

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel

#: Probabilities are kept above this so that their logarithms stay finite.
TINY = 1e-300


@exact_kernel
def normal_draw(rng: Generator) -> float:
    """Draw a standard normal variable, by code that need not be compiled for each caller."""
    return rng.standard_normal()


@exact_kernel
def log_gamma_draw(rng: Generator, shape: float) -> float:
    """Draw the logarithm of a Gamma variable, which for a small shape would underflow."""
    if not shape >= 0.0:  # numba's sampler never returns from a NaN
        return np.nan
    if shape >= 1.0:
        return np.log(rng.standard_gamma(shape))
    return np.log(rng.standard_gamma(shape + 1.0)) + np.log1p(-rng.random()) / shape


@exact_kernel
def gamma_draw(rng: Generator, shape: float, rate: float) -> float:
    """Draw a Gamma variable that is never zero."""
    return max(np.exp(log_gamma_draw(rng, shape)), 1e-100) / rate


@exact_kernel
def dirichlet_draw(rng: Generator, concentration: Floats, out: Floats) -> None:
    """Write a Dirichlet draw, made in log space."""
    largest = -np.inf
    for j in range(out.size):
        out[j] = log_gamma_draw(rng, concentration[j])
        largest = max(largest, out[j])
    total = 0.0
    for j in range(out.size):
        out[j] = np.exp(out[j] - largest)
        total += out[j]
    for j in range(out.size):
        out[j] = max(out[j] / total, TINY)


@exact_kernel
def log_odds_draw(rng: Generator, a: float, b: float) -> float:
    """Draw the log odds of a Beta variable."""
    return log_gamma_draw(rng, a) - log_gamma_draw(rng, b)


@exact_kernel
def fraction_draw(rng: Generator, a: float, b: float) -> float:
    """Draw a Beta variable half of the time, and otherwise a uniform one."""
    return 1.0 / (1.0 + np.exp(-log_odds_draw(rng, a, b))) if rng.random() < 0.5 else rng.random()


@exact_kernel
def log_fraction_density(x: float, a: float, b: float) -> float:
    """Give the log density of `fraction_draw`."""
    log_norm = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    return np.log(0.5 + 0.5 * np.exp(log_norm) * x ** (a - 1.0) * (1.0 - x) ** (b - 1.0))


@exact_kernel
def accepts(rng: Generator, log_ratio: float) -> bool:
    """Make the Metropolis decision; a NaN ratio rejects."""
    return np.log1p(-rng.random()) < log_ratio


@exact_kernel
def shuffled(rng: Generator, n: int) -> Ints:
    """Draw a permutation."""
    order = np.empty(n, np.int64)
    for i in range(n):
        j = int(rng.random() * (i + 1))
        order[i] = order[j] if j < i else i
        order[j] = i
    return order


@exact_kernel
def slice_scale(
    rng: Generator,
    x: float,
    power: float,
    rate: float,
    inverse_rate: float,
    shift: float,
    count: float,
) -> float:
    """Slice-sample a positive ``x`` with a density, per unit of its logarithm, proportional to

    ``x**power * (x + shift)**count * exp(-rate * x - inverse_rate / x)``.
    """

    def log_density(u: float) -> float:
        y = np.exp(u)
        return power * u + count * np.log(y + shift) - rate * y - inverse_rate / y

    start = np.log(x)
    level = log_density(start) + np.log1p(-rng.random())
    low = start - 2.0 * rng.random()
    high = low + 2.0
    while log_density(low) > level:
        low -= 2.0
    while log_density(high) > level:
        high += 2.0
    for _ in range(200):
        candidate = low + (high - low) * rng.random()
        if log_density(candidate) >= level:
            return np.exp(candidate)
        low, high = (candidate, high) if candidate < start else (low, candidate)
    return x


@exact_kernel
def von_mises_draw(rng: Generator, concentration: float) -> float:
    """Draw an angle about zero, by rejection from a uniform or a normal envelope."""
    angle = 0.0
    for _ in range(200):  # either accepts nearly half, or more
        z = 0.0 if concentration < 1.0 else normal_draw(rng)
        angle = np.pi * (
            2 * rng.random() - 1 if concentration < 1.0 else z / 2 / concentration**0.5
        )
        if abs(angle) <= np.pi and accepts(rng, concentration * (np.cos(angle) - 1.0) + z * z / 2):
            break
    return angle
