"""Splitting a normal regime in two, and merging two (Castellano and Scaccia).

Both keep the stationary law and the first two moments. Regime 0 splits into regimes 0
and 1. ``mu`` and ``sigma`` are likelihood by regime. A split's random numbers are, in order:

- ``w``: the first child's share of the stationary probability;
- ``c``: where the flow from the first child to the second lies in its feasible range;
- for each other regime, the first child's share of the flow to it, and then of the flow from it;
- for each likelihood, ``z1`` in (-1, 1), which parts the means, and ``z2``, the first
  child's share of the remaining variance.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.jit import kernel
from pymc_regimes.kernels.normal import HALF_LOG_TWO_PI
from pymc_regimes.kernels.random import beta_density, beta_draw
from pymc_regimes.kernels.stationary import eliminate, stationary


@kernel
def _proposal(index: int, w: float, n_regimes: int) -> tuple[float, float]:
    """Give the Beta law that each number follows half of the time; otherwise it is uniform."""
    if index == 0:
        return 2.0, 2.0
    if index == 1:
        return 1.0, 30.0  # persistent regimes seldom exchange
    if index < 2 * n_regimes:
        return 1.0 + 4.0 * w, 1.0 + 4.0 * (1.0 - w)
    if index % 2 == 0:
        return 50.0, 50.0  # regimes of volatility share a mean
    return 1.0 + 6.0 * w, 1.0 + 6.0 * (1.0 - w)


@kernel
def draw_numbers(rng: Generator, n_regimes: int, n_likelihoods: int) -> Floats:
    """Draw the numbers, all in (0, 1), for splitting one of ``n_regimes`` regimes."""
    numbers = np.zeros(2 * n_regimes + 2 * n_likelihoods)
    for i in range(numbers.size):
        a, b = _proposal(i, numbers[0], n_regimes)
        numbers[i] = beta_draw(rng, a, b) if rng.random() < 0.5 else rng.random()
    return numbers


@kernel
def log_density_of(numbers: Floats, n_regimes: int) -> float:
    """Give the log density with which `draw_numbers` draws."""
    total = 0.0
    for i in range(numbers.size):
        a, b = _proposal(i, numbers[0], n_regimes)
        total += np.log(0.5 + 0.5 * beta_density(numbers[i], a, b))
    return total


@kernel
def _flow_range(P: Floats, numbers: Floats) -> tuple[float, float, float]:
    """Give the least and greatest flow from the first child to the second, and the excess back.

    Flows are per unit of the parent's stationary probability.
    """
    law, w = stationary(P), numbers[0]
    first_out = second_out = first_in = 0.0
    for j in range(1, P.shape[0]):
        first_out += numbers[2 * j] * P[0, j]
        second_out += (1.0 - numbers[2 * j]) * P[0, j]
        first_in += numbers[2 * j + 1] * P[j, 0] * law[j] / law[0]
    excess = first_out - first_in
    return max(0.0, -excess), min(w - first_out, 1.0 - w - second_out - excess), excess


@kernel
def split(
    P: Floats, mu: Floats, sigma: Floats, numbers: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """Split regime 0; also return the log Jacobian, which is NaN if no such split exists.

    The Jacobian is for the off-diagonal probabilities, the means and the variances.
    """
    size, w = P.shape[0], numbers[0]
    low, high, excess = _flow_range(P, numbers)
    new_P, flow = np.zeros((size + 1, size + 1)), low + (high - low) * numbers[1]
    new_P[0, 1], new_P[1, 0] = flow / w, (flow + excess) / (1.0 - w)
    log_jacobian = np.log(high - low) - np.log(w)
    for j in range(1, size):
        to_share, from_share = numbers[2 * j], numbers[2 * j + 1]
        new_P[0, j + 1], new_P[1, j + 1] = (
            P[0, j] * to_share / w,
            P[0, j] * (1 - to_share) / (1 - w),
        )
        new_P[j + 1, 0], new_P[j + 1, 1] = P[j, 0] * from_share, P[j, 0] * (1 - from_share)
        log_jacobian += np.log(P[j, 0]) + np.log(P[0, j] / (w * (1.0 - w)))
        for i in range(1, size):
            new_P[i + 1, j + 1] = P[i, j]
    for child in range(2):
        new_P[child, child] = max(1.0 - new_P[child].sum(), 1e-300)
    # Watched only in the two children, the chain has w = back / (forth + back). Of the new
    # entries, P[1, 0] adds to `back` one for one, so this is its derivative in w.
    back = eliminate(new_P)[1][1]
    log_jacobian += np.log(back / (w * (1.0 - w)))

    new_mu, new_sigma = np.empty((mu.shape[0], size + 1)), np.empty((mu.shape[0], size + 1))
    for n in range(mu.shape[0]):
        z1, z2 = 2.0 * numbers[2 * (size + n)] - 1.0, numbers[2 * (size + n) + 1]
        for j in range(1, size):
            new_mu[n, j + 1], new_sigma[n, j + 1] = mu[n, j], sigma[n, j]
        new_mu[n, 0] = mu[n, 0] - z1 * sigma[n, 0] * np.sqrt((1.0 - w) / w)
        new_mu[n, 1] = mu[n, 0] + z1 * sigma[n, 0] * np.sqrt(w / (1.0 - w))
        new_sigma[n, 0] = sigma[n, 0] * np.sqrt(z2 * (1.0 - z1**2) / w)
        new_sigma[n, 1] = sigma[n, 0] * np.sqrt((1.0 - z2) * (1.0 - z1**2) / (1.0 - w))
        log_jacobian += (
            np.log(2 * (1 - z1**2)) + 3 * np.log(sigma[n, 0]) - 1.5 * np.log(w * (1 - w))
        )
    return new_P, new_mu, new_sigma, log_jacobian


@kernel
def merge(P: Floats, mu: Floats, sigma: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Merge regimes 0 and 1; also return the numbers with which `split` undoes it."""
    size, law = P.shape[0] - 1, stationary(P)
    numbers, new_P = np.empty(2 * (size + mu.shape[0])), np.empty((size, size))
    w = numbers[0] = law[0] / (law[0] + law[1])
    new_P[0, 0] = w * (P[0, 0] + P[0, 1]) + (1.0 - w) * (P[1, 0] + P[1, 1])
    for j in range(1, size):
        new_P[0, j] = w * P[0, j + 1] + (1.0 - w) * P[1, j + 1]
        new_P[j, 0] = P[j + 1, 0] + P[j + 1, 1]
        numbers[2 * j], numbers[2 * j + 1] = (
            w * P[0, j + 1] / new_P[0, j],
            P[j + 1, 0] / new_P[j, 0],
        )
        for i in range(1, size):
            new_P[i, j] = P[i + 1, j + 1]
    low, high, _ = _flow_range(new_P, numbers)
    numbers[1] = (w * P[0, 1] - low) / (high - low)

    new_mu, new_sigma = np.empty((mu.shape[0], size)), np.empty((mu.shape[0], size))
    for n in range(mu.shape[0]):
        for j in range(1, size):
            new_mu[n, j], new_sigma[n, j] = mu[n, j + 1], sigma[n, j + 1]
        apart = (mu[n, 1] - mu[n, 0]) * np.sqrt(w * (1.0 - w))
        within = w * sigma[n, 0] ** 2 + (1.0 - w) * sigma[n, 1] ** 2
        new_mu[n, 0], new_sigma[n, 0] = (
            w * mu[n, 0] + (1.0 - w) * mu[n, 1],
            np.sqrt(within + apart**2),
        )
        numbers[2 * (size + n)] = 0.5 + 0.5 * apart / new_sigma[n, 0]
        numbers[2 * (size + n) + 1] = w * sigma[n, 0] ** 2 / within
    return new_P, new_mu, new_sigma, numbers


@kernel
def _log_gamma_density(x: float, shape: float, rate: float) -> float:
    return shape * np.log(rate) - math.lgamma(shape) + (shape - 1.0) * np.log(x) - rate * x


@kernel
def log_prior(
    P: Floats, mu: Floats, sigma: Floats, hyper: Floats, priors: Floats, concentration: Floats
) -> float:
    """Give the log prior of the off-diagonal probabilities, means, variances, zeta and kappa."""
    size, total = P.shape[0], 0.0
    for i in range(size):
        total += math.lgamma(concentration[i, :size].sum())
        for j in range(size):
            total += (concentration[i, j] - 1.0) * np.log(P[i, j]) - math.lgamma(
                concentration[i, j]
            )
    for n in range(mu.shape[0]):
        center, shape, f, h, q, r, floor = priors[n]
        zeta, kappa = hyper[n]
        total += (
            _log_gamma_density(zeta, f, h) + _log_gamma_density(1 / kappa, q, r) - 2 * np.log(kappa)
        )
        for j in range(size):
            total += _log_gamma_density(sigma[n, j] ** -2.0, shape, zeta + floor)
            total -= 5.0 * np.log(sigma[n, j]) + 0.5 * np.log(kappa) + HALF_LOG_TWO_PI
            total -= 0.5 * ((mu[n, j] - center) / sigma[n, j]) ** 2 / kappa
    return total


@kernel
def merge_chances(mu: Floats, sigma: Floats) -> Floats:
    """Give the probability of proposing to merge each ordered pair, favouring similar ones."""
    size = mu.shape[1]
    chances = np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            distance = 0.1
            for n in range(mu.shape[0]):
                distance += np.log(sigma[n, i] / sigma[n, j]) ** 2
                distance += (mu[n, i] - mu[n, j]) ** 2 / (sigma[n, i] ** 2 + sigma[n, j] ** 2)
            chances[i, j] = (i != j) / distance
    total = chances.sum()
    for i in range(size):
        for j in range(size):
            chances[i, j] /= total
    return chances
