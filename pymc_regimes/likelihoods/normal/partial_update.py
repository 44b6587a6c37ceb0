"""The kernels of `SwitchingNormal` with a shared mean or sigma, or with Student tails.

``mu`` or ``sigma`` has one entry if it is shared. A shared mean has ``unit`` in place of sigma in
its prior. ``prior`` is as for the plain kernels.
"""

import numpy as np

from pymc_regimes._typing import Fields
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.densities import log_gamma, log_inverse_gamma, log_normal
from pymc_regimes.kernels.numerics.random import gamma_draw, slice_scale
from pymc_regimes.kernels.numerics.tails import draw_weights, fill_column, log_tail_prior


@inlined
def _mean_unit(law: Fields, k: int) -> float:
    return law.unit if law.unit else law.sigma[k % law.sigma.size]


@kernel
def tabulate(law: Fields) -> None:
    for k in range(law.count):
        mu, sigma = law.mu[k % law.mu.size], law.sigma[k % law.sigma.size]
        fill_column(law.table, k, law.y - mu, sigma, law.nu, law.power)


@kernel
def update(law: Fields) -> float:
    rng, y, path, mu, sigma = law.rng, law.y, law.path, law.mu, law.sigma
    center, shape, f, h, q, r, floor = law.prior
    n_means, n_sigmas, z = min(law.count, mu.size), min(law.count, sigma.size), np.empty(y.size)
    for t in range(y.size):
        z[t] = (y[t] - mu[min(path[t], n_means - 1)]) / sigma[min(path[t], n_sigmas - 1)]
    weights = draw_weights(rng, z, law.nu, law.nu_prior, law.power)

    precisions, pulls = np.zeros(n_means), np.zeros(n_means)
    for t in range(y.size):
        i, precision = (
            min(path[t], n_means - 1),
            weights[t] / sigma[min(path[t], n_sigmas - 1)] ** 2,
        )
        precisions[i] += precision
        pulls[i] += precision * (y[t] - center) if precision else 0.0
    shapes, rates = np.full(n_sigmas, shape), np.full(n_sigmas, law.zeta + floor)
    for i in range(n_means):
        precision = precisions[i] + 1.0 / (law.kappa * _mean_unit(law, i) ** 2)
        mu[i] = center + pulls[i] / precision + rng.standard_normal() / np.sqrt(precision)
        if not law.unit:
            shapes[i % n_sigmas] += 0.5
            rates[i % n_sigmas] += (mu[i] - center) ** 2 / (2.0 * law.kappa)
    for t in range(y.size):
        if not np.isnan(y[t]):
            j = min(path[t], n_sigmas - 1)
            shapes[j] += law.power / 2
            rates[j] += weights[t] * (y[t] - mu[min(path[t], n_means - 1)]) ** 2 / 2

    total_precision = distances = 0.0
    for j in range(n_sigmas):
        sigma[j] = gamma_draw(rng, shapes[j], rates[j]) ** -0.5
        total_precision += sigma[j] ** -2.0
    for i in range(n_means):
        distances += ((mu[i] - center) / _mean_unit(law, i)) ** 2
    law.zeta = slice_scale(rng, law.zeta, f, h + total_precision, 0.0, floor, n_sigmas * shape)
    law.kappa = 1.0 / gamma_draw(rng, q + n_means / 2, r + distances / 2)
    return 1.0


@kernel
def draw_unused(law: Fields) -> None:
    center, shape, floor = law.prior[0], law.prior[1], law.prior[6]
    for j in range(law.count, law.sigma.size):
        law.sigma[j] = gamma_draw(law.rng, shape, law.zeta + floor) ** -0.5
    for i in range(law.count, law.mu.size):
        law.mu[i] = center + np.sqrt(law.kappa) * _mean_unit(law, i) * law.rng.standard_normal()


@kernel
def log_prior(law: Fields) -> float:
    center, shape, f, h, q, r, floor = law.prior
    total = log_gamma(law.zeta, f, h) + log_inverse_gamma(law.kappa, q, r)
    for sigma in law.sigma[: law.count]:
        total += log_inverse_gamma(sigma**2, shape, law.zeta + floor) + np.log(2.0 * sigma)
    for i, mu in enumerate(law.mu[: law.count]):
        total += log_normal(mu, center, np.sqrt(law.kappa) * _mean_unit(law, i))
    return total + log_tail_prior(law.nu, law.nu_prior)


@kernel
def describe(law: Fields) -> None:
    for k in range(law.count):
        law.features[0, k] = law.mu[k % law.mu.size]
        law.features[1, k] = np.log(law.sigma[k % law.sigma.size])
