"""Normal regimes: their densities, and the conjugate updates of Castellano and Scaccia.

``prior`` holds center, precision_shape, f, h, q, r and floor; ``hyper`` holds zeta and kappa.
"""

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.jit import exact_kernel, kernel
from pymc_regimes.kernels.random import gamma_draw, slice_scale

HALF_LOG_TWO_PI = 0.9189385332046727


@exact_kernel
def tabulate(y: Floats, means: Floats, sigma: Floats, table: Floats) -> None:
    """Write log densities into the first columns; ``means`` is regime by (1 or time)."""
    stride = np.uint64(means.shape[1] > 1)
    for k in range(sigma.size):
        factor, constant = -0.5 / sigma[k] ** 2, -np.log(sigma[k]) - HALF_LOG_TWO_PI
        for t in range(np.uint64(y.size)):
            log_density = factor * (y[t] - means[k, t * stride]) ** 2 + constant
            table[t, k] = 0.0 if np.isnan(y[t]) else log_density


@kernel
def draw_regimes(
    rng: Generator, y: Floats, path: Ints, mu: Floats, sigma: Floats, hyper: Floats, prior: Floats
) -> None:
    """Redraw each regime's sigma and mu together, in place. With no data this is the prior."""
    center, shape, rate, kappa = prior[0], prior[1], hyper[0] + prior[6], hyper[1]
    for k in range(mu.size):
        # Sums are taken about the present mean, so that a large level costs no precision.
        count = total = squares = 0.0
        origin = mu[k]
        for t in range(y.size):
            is_in = (path[t] == k) & (y[t] == y[t])
            deviation = y[t] - origin if is_in else 0.0
            count += 1.0 if is_in else 0.0
            total += deviation
            squares += deviation * deviation
        average = total / max(count, 1.0)
        offset, weight = origin + average - center, count * kappa / (1.0 + count * kappa)
        spread = max(squares - total * average, 0.0) + weight * offset**2 / kappa
        sigma[k] = gamma_draw(rng, shape + count / 2, rate + spread / 2) ** -0.5
        noise = sigma[k] * np.sqrt(kappa / (1.0 + count * kappa)) * rng.standard_normal()
        mu[k] = center + weight * offset + noise


@kernel
def update(
    rng: Generator, y: Floats, path: Ints, mu: Floats, sigma: Floats, hyper: Floats, prior: Floats
) -> None:
    """Redraw the regimes and then the hyperparameters, in place."""
    draw_regimes(rng, y, path, mu, sigma, hyper, prior)
    center, shape, f, h, q, r, floor = prior
    precisions = squares = 0.0
    for k in range(mu.size):
        precisions += sigma[k] ** -2.0
        squares += ((mu[k] - center) / sigma[k]) ** 2
    hyper[0] = slice_scale(rng, hyper[0], f, h + precisions, 0.0, floor, mu.size * shape)
    hyper[1] = 1.0 / gamma_draw(rng, q + mu.size / 2, r + squares / 2)
