"""The kernels of Poisson counts without predictors."""

import math

import numpy as np

from pymc_regimes._typing import Fields
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.random import gamma_draw


@kernel
def tabulate(law: Fields) -> None:
    y, exposure, log_base, table, power = law.y, law.exposure, law.log_base, law.table, law.power
    for k in range(law.count):
        rate, log_rate = law.rate[k], np.log(law.rate[k])
        for t in range(np.uint64(y.size)):
            term = y[t] * log_rate - rate * exposure[t] + log_base[t]
            table[t, k] = 0.0 if np.isnan(y[t]) else power * term


@kernel
def update(law: Fields) -> float:
    y, path, exposure, (shape, rate) = law.y, law.path, law.exposure, law.priors.arguments[0]
    for k in range(law.count):
        events = exposed = 0.0
        for t in range(y.size):
            is_in = (path[t] == k) & (y[t] == y[t])
            events += y[t] if is_in else 0.0
            exposed += exposure[t] if is_in else 0.0
        law.rate[k] = gamma_draw(law.rng, shape + law.power * events, rate + law.power * exposed)
    return 1.0


@kernel
def weigh_segments(law: Fields) -> None:
    y, exposure, cuts, n_pieces = law.y, law.exposure, law.segments.cuts, law.segments.n_pieces
    (shape, rate), evidence = law.priors.arguments[0], law.segments.evidence
    events, exposed = np.zeros(n_pieces), np.zeros(n_pieces)
    for i in range(n_pieces):
        for t in range(cuts[i], cuts[i + 1]):
            if y[t] == y[t]:
                events[i] += law.power * y[t]
                exposed[i] += law.power * exposure[t]
    constant = shape * np.log(rate) - math.lgamma(shape)
    for i in range(n_pieces):
        a, b = shape, rate
        for j in range(i, n_pieces):
            a, b = a + events[j], b + exposed[j]
            evidence[i, j + 1] = constant + math.lgamma(a) - a * np.log(b)


@kernel
def describe(law: Fields) -> None:
    for k in range(law.count):
        law.features[0, k], law.features[1, k] = law.rate[k], np.log(law.rate[k]) / 2
