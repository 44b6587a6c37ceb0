"""The kernels of `SwitchingCategorical`, whose ``y`` holds the symbols' codes."""

import math

import numpy as np

from pymc_regimes._typing import Fields
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.densities import log_dirichlet
from pymc_regimes.kernels.numerics.random import dirichlet_draw


@kernel
def tabulate(law: Fields) -> None:
    y, table, n_symbols = law.y, law.table, law.concentration.size
    terms = np.zeros(n_symbols + 1)  # the last is for gaps
    for k in range(law.count):
        for code in range(n_symbols):
            terms[code] = law.power * np.log(law.p[k, code])
        for t in range(np.uint64(y.size)):
            table[t, k] = terms[np.uint32(n_symbols if np.isnan(y[t]) else y[t])]


@kernel
def update(law: Fields) -> float:
    y, path, power, concentration = law.y, law.path, law.power, law.concentration
    weights = np.zeros(law.p.shape)
    for t in range(y.size):
        if y[t] == y[t]:
            weights[path[t], int(y[t])] += power
    for k in range(law.count):
        for code in range(concentration.size):
            weights[k, code] += concentration[code]
        dirichlet_draw(law.rng, weights[k], law.p[k])
    return 1.0


@kernel
def draw_unused(law: Fields) -> None:
    for k in range(law.count, len(law.p)):
        dirichlet_draw(law.rng, law.concentration, law.p[k])


@kernel
def log_prior(law: Fields) -> float:
    total = 0.0
    for k in range(law.count):
        total += log_dirichlet(law.p[k], law.concentration)
    return total


@kernel
def weigh_segments(law: Fields) -> None:
    y, cuts, n_pieces, prior = law.y, law.segments.cuts, law.segments.n_pieces, law.concentration
    counts = np.zeros((n_pieces, prior.size))
    for i in range(n_pieces):
        for value in y[cuts[i] : cuts[i + 1]]:
            if value == value:
                counts[i, int(value)] += law.power
    # A segment grows piece by piece, and only the symbols of the new piece change their terms.
    weights, terms, total = np.empty(prior.size), np.empty(prior.size), prior.sum()
    constants = np.array([math.lgamma(weight) for weight in prior])
    for i in range(n_pieces):
        for code in range(prior.size):
            weights[code], terms[code] = prior[code], 0.0
        for j in range(i, n_pieces):
            for code in range(prior.size):
                if counts[j, code] > 0.0:
                    weights[code] += counts[j, code]
                    terms[code] = math.lgamma(weights[code]) - constants[code]
            log_norm = math.lgamma(total) - math.lgamma(weights.sum())
            law.segments.evidence[i, j + 1] = terms.sum() + log_norm


@kernel
def describe(law: Fields) -> None:
    """The mean and sigma are those of the codes, which number the regimes and are never shown."""
    for k in range(law.count):
        p, mean, variance = law.p[k], 0.0, 0.0
        for code in range(p.size):
            mean += code * p[code]
            law.features[2 + code, k] = p[code]
        for code in range(p.size):
            variance += (code - mean) ** 2 * p[code]
        law.features[0, k], law.features[1, k] = mean, 0.5 * np.log(variance)
