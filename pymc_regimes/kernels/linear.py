"""Gaussian linear models in several groups that share one choice of predictors.

A design is coefficient by time. ``precision`` and ``centre`` give the prior, which has unit
determinant and a pivot of at least one in every coefficient; see `steps.design.Design`.
"""

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.kernels.jit import kernel
from pymc_regimes.kernels.random import accepts, gamma_draw, shuffled


@kernel
def standardise(
    coefficients: Floats, included: Bools, scale: Floats, levels: Floats, offset: float
) -> Floats:
    """Express coefficients in prior scales, for predictors centred at ``levels``."""
    standard = np.zeros(coefficients.shape)
    for g in range(coefficients.shape[0]):
        standard[g, 0] = -offset / scale[0]
        for a in range(scale.size):
            if included[a]:
                standard[g, a] += coefficients[g, a] / scale[a]
                standard[g, 0] += coefficients[g, a] * levels[a] / scale[0]
    return standard


@kernel
def restore(
    standard: Floats, included: Bools, scale: Floats, levels: Floats, offset: float
) -> Floats:
    """Undo `standardise`, keeping the coefficients that are left out."""
    coefficients = np.zeros(standard.shape)
    for g in range(standard.shape[0]):
        coefficients[g, 0] = offset
        for a in range(scale.size):
            coefficients[g, a] += standard[g, a] * scale[a]
            coefficients[g, 0] -= standard[g, a] * scale[a] * levels[a] * included[a]
    return coefficients


@kernel
def predict(coefficients: Floats, included: Bools, design: Floats) -> Floats:
    """Multiply rows of coefficients by the design, skipping those left out."""
    result = np.zeros((coefficients.shape[0], design.shape[1]))
    for g in range(coefficients.shape[0]):
        for a in range(design.shape[0]):
            factor = coefficients[g, a]
            for t in range(design.shape[1] if included[a] else 0):
                result[g, t] += factor * design[a, t]
    return result


@kernel
def cross_products(
    design: Floats, y: Floats, weights: Floats, groups: Ints, n_groups: int
) -> Floats:
    """Give each group's weighted products of the design's rows and ``y``, which comes last.

    Only lower triangles are filled. A time whose group is negative is left out.
    """
    size = design.shape[0] + 1
    products = np.zeros((n_groups, size, size))
    members, rows = np.empty(y.size + 1, np.uint64), np.empty((size + 1, y.size))
    for g in range(n_groups):
        count = 0
        for t in range(y.size):
            members[count] = t
            count += groups[t] == g
        for a in range(size):
            source = design[a] if a < size - 1 else y
            for i in range(count):
                rows[a, i] = source[members[i]]
                rows[size, i] = source[members[i]] * weights[members[i]]
            for b in range(a + 1):
                total = 0.0
                for i in range(count):
                    total += rows[size, i] * rows[b, i]
                products[g, a, b] = total
    return products


@kernel
def factorise(
    products: Floats, precision: Floats, centre: Floats, used: Ints, factor: Floats
) -> tuple[float, float]:
    """Write the Cholesky factor of one group's posterior precision, and the whitened mean below it.

    Returns half the log determinant and the residual sum of squares.
    """
    size, last = used.size, products.shape[0] - 1
    half_log_det, residual = 0.0, products[last, last]
    for b in range(size):
        for a in range(b, size + 1):
            if a < size:
                value = products[used[a], used[b]] + precision[used[a], used[b]]
            else:
                value = products[last, used[b]] + centre[used[b]]
            for c in range(b):
                value -= factor[a, c] * factor[b, c]
            factor[a, b] = np.sqrt(max(value, 1.0)) if a == b else value / factor[b, b]
        half_log_det += np.log(factor[b, b])
        residual += centre[used[b]] ** 2 - factor[size, b] ** 2
    return half_log_det, max(residual, 0.0)


@kernel
def _log_evidence(
    products: Floats,
    precision: Floats,
    centre: Floats,
    included: Bools,
    shapes: Floats,
    rate: float,
    work: Floats,
) -> float:
    used, total = np.flatnonzero(included), 0.0
    for g in range(products.shape[0]):
        half_log_det, residual = factorise(products[g], precision, centre, used, work)
        total -= half_log_det + (
            shapes[g] * np.log(rate + residual / 2) if rate > 0 else residual / 2
        )
    return total


@kernel
def select(
    rng: Generator,
    products: Floats,
    precision: Floats,
    centre: Floats,
    included: Bools,
    log_odds: Floats,
    shapes: Floats,
    rate: float,
) -> float:
    """Propose to flip each optional predictor, and to swap two; return the share accepted.

    The coefficients are integrated out, and so are the variances if ``rate`` is positive.
    ``log_odds`` of inclusion is infinite for a coefficient that must stay. Both proposals
    are their own reverses, so the empty and the full model need no special care.
    """
    optional = np.flatnonzero(np.isfinite(log_odds))
    work = np.empty((included.size + 1, included.size))
    current = _log_evidence(products, precision, centre, included, shapes, rate, work)
    optional, n_accepted = optional[shuffled(rng, optional.size)], 0
    for i in range(optional.size + (optional.size > 1)):
        changed = (
            optional[i : i + 1] if i < optional.size else optional[shuffled(rng, optional.size)[:2]]
        )
        if (i < optional.size and rng.random() < 0.1) or (
            changed.size == 2 and included[changed[0]] == included[changed[1]]
        ):
            continue  # an occasional pause keeps an indifferent predictor from cycling
        log_ratio = -current
        for a in changed:
            included[a] = not included[a]
            log_ratio += log_odds[a] if included[a] else -log_odds[a]
        proposed = _log_evidence(products, precision, centre, included, shapes, rate, work)
        if accepts(rng, log_ratio + proposed):
            current, n_accepted = proposed, n_accepted + 1
        else:
            for a in changed:
                included[a] = not included[a]
    return n_accepted / (optional.size + 1)


@kernel
def draw(
    rng: Generator,
    products: Floats,
    precision: Floats,
    centre: Floats,
    included: Bools,
    shapes: Floats,
    rate: float,
) -> tuple[Floats, Floats]:
    """Draw each group's coefficients and sigma; those left out come from the prior.

    Variances are inverse gamma, with ``shapes`` already updated, or one if ``rate`` is zero.
    """
    used, n_groups = np.flatnonzero(included), products.shape[0]
    coefficients, sigma = np.empty((n_groups, included.size)), np.ones(n_groups)
    factor = np.empty((used.size + 1, used.size))
    for g in range(n_groups):
        _, residual = factorise(products[g], precision, centre, used, factor)
        if rate > 0:
            sigma[g] = gamma_draw(rng, shapes[g], rate + residual / 2) ** -0.5
        for a in range(included.size):
            coefficients[g, a] = sigma[g] * rng.standard_normal() + (
                0.0 if included[a] else centre[a]
            )
        for a in range(used.size - 1, -1, -1):
            value = coefficients[g, used[a]] + factor[used.size, a]
            for b in range(a + 1, used.size):
                value -= factor[b, a] * coefficients[g, used[b]]
            coefficients[g, used[a]] = value / factor[a, a]
    return coefficients, sigma
