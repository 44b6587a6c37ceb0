"""The kernels of a conjugate regression. Each variance is InverseGamma(``a``, ``b``)."""

import math

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.densities import tabulate_normal
from pymc_regimes.kernels.numerics.linear import (
    cross_products,
    draw,
    factorise,
    included,
    predict,
    restore,
    scored_path,
    select,
    standardise,
)


@kernel
def tabulate(law: Fields) -> None:
    means = predict(law.design, standardise(law.design, law.coef[: law.count]))
    tabulate_normal(law.y, means, law.sigma[: law.count], law.power, law.table)


@inlined
def _add_intercept_prior(design: Fields, products: Floats) -> None:
    """Add the terms that the prior has because its mean is not at the design's offset."""
    pull = (design.mean[0] - design.offset) / design.scale[0]
    for a in range(design.scale.size):
        products[-1, a] += pull * design.precision[0, a]
    products[-1, -1] += pull**2


@kernel
def update(law: Fields) -> float:
    design, groups, shapes = law.design, scored_path(law.y, law.path), np.full(law.count, law.a)
    products = cross_products(
        design.matrix, law.y, np.full(groups.size, law.power), groups, law.count
    )
    for k in range(law.count):
        shapes[k] += 0.5 * products[k, 0, 0] / design.scale[0] ** 2  # the weighted count
        _add_intercept_prior(design, products[k])
    accepted = select(law.rng, design, products, shapes, law.b)
    prior = design.precision, design.centre, included(design)
    standard, sigma = draw(law.rng, products, *prior, shapes, law.b)
    restore(design, standard, law.coef)
    for k in range(law.count):
        law.sigma[k] = sigma[k]
    return accepted


@kernel
def weigh_segments(law: Fields) -> None:
    design, cuts, n_pieces = law.design, law.segments.cuts, law.segments.n_pieces
    pieces = law.path.copy()
    for i in range(n_pieces):
        pieces[cuts[i] : cuts[i + 1]] = i
    weights, used = np.full(pieces.size, law.power), np.flatnonzero(included(design))
    products = cross_products(design.matrix, law.y, weights, scored_path(law.y, pieces), n_pieces)
    total, work = products[0].copy(), np.empty((used.size + 1, used.size))
    log_norm = law.a * np.log(law.b) - math.lgamma(law.a)
    for i in range(n_pieces):
        total.fill(0.0)
        _add_intercept_prior(design, total)
        for j in range(i, n_pieces):
            for a in range(len(total)):
                for b in range(a + 1):
                    total[a, b] += products[j, a, b]
            half_log_det, residual = factorise(total, design.precision, design.centre, used, work)
            shape = law.a + 0.5 * total[0, 0] / design.scale[0] ** 2
            log_scale = shape * np.log(law.b + residual / 2)
            law.segments.evidence[i, j + 1] = (
                log_norm + math.lgamma(shape) - log_scale - half_log_det
            )


@kernel
def describe(law: Fields) -> None:
    """Give each regime's level at the average predictors, its log sigma, and its slopes."""
    standard, features = standardise(law.design, law.coef[: law.count]), law.features
    for k in range(law.count):
        features[0, k], features[1, k] = standard[k, 0] * law.design.scale[0], np.log(law.sigma[k])
        for a in range(1, standard.shape[1]):
            features[a + 1, k] = standard[k, a]
