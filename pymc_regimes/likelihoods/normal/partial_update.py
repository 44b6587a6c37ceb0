"""The kernels of `SwitchingNormal` with a shared mean or sigma, or with Student tails.

``mu`` or ``sigma`` has one entry if it is shared, and ``nu`` none if the tails are normal.
"""

import numpy as np

from pymc_regimes._typing import Fields
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.priors import arguments_of, draw_variances
from pymc_regimes.kernels.numerics.tails import draw_weights, fill_column
from pymc_regimes.likelihoods.normal.update import draw_hyperparameters


@kernel
def tabulate(law: Fields) -> None:
    for k in range(law.count):
        mu, sigma = law.mu[k % law.mu.size], law.sigma[k % law.sigma.size]
        fill_column(law.table, k, law.y - mu, sigma, law.nu, law.power)


@kernel
def update(law: Fields) -> float:
    rng, y, path, mu, sigma = law.rng, law.y, law.path, law.mu, law.sigma
    n_means, n_sigmas, z = min(law.count, mu.size), min(law.count, sigma.size), np.empty(y.size)
    for t in range(y.size):
        z[t] = (y[t] - mu[min(path[t], n_means - 1)]) / sigma[min(path[t], n_sigmas - 1)]
    weights = draw_weights(rng, z, law.nu, law.priors.arguments[-1], law.power)

    center, precisions, pulls = law.prior[0], np.zeros(n_means), np.zeros(n_means)
    for t in range(y.size):
        i = min(path[t], n_means - 1)
        precision = weights[t] / sigma[min(path[t], n_sigmas - 1)] ** 2
        precisions[i] += precision
        pulls[i] += precision * (y[t] - center) if precision else 0.0
    for i in range(n_means):
        precision = precisions[i] + arguments_of(law.priors, law.mu_entries[i])[1] ** -2.0
        mu[i] = center + pulls[i] / precision + rng.standard_normal() / np.sqrt(precision)

    counts, squares = np.zeros(n_sigmas), np.zeros(n_sigmas)
    for t in range(y.size):
        if not np.isnan(y[t]):
            j = min(path[t], n_sigmas - 1)
            counts[j] += law.power
            squares[j] += weights[t] * (y[t] - mu[min(path[t], n_means - 1)]) ** 2
    draw_variances(law.priors, law.sigma_entries[:n_sigmas], counts, squares)
    draw_hyperparameters(law)
    return 1.0


@kernel
def describe(law: Fields) -> None:
    for k in range(law.count):
        law.features[0, k] = law.mu[k % law.mu.size]
        law.features[1, k] = np.log(law.sigma[k % law.sigma.size])
