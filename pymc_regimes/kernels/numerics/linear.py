"""Gaussian linear models in several groups that share one choice of predictors.

A ``design`` is the record of `blocks.design.LinearBlock`. Its ``precision`` and ``centre`` give
the prior of the standard coefficients, which has a pivot of at least one in each.
"""

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Bools, Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.random import accepts, gamma_draw
from pymc_regimes.kernels.numerics.selection import flip, is_in, proposed_flips

#: Work that passes over a design many times takes this many times at once.
TIMES_IN_CACHE = 2000


@kernel
def included(design: Fields) -> Bools:
    """Mark the coefficients that are in."""
    return np.array([is_in(design, a) for a in range(design.scale.size)])


@kernel
def standardise(design: Fields, coef: Floats) -> Floats:
    """Give each group's standard coefficients, with zeros for those left out."""
    standard, scale = np.zeros(coef.shape), design.scale
    for g in range(coef.shape[0]):
        standard[g, 0] = -design.offset / scale[0]
        for a in range(scale.size):
            if is_in(design, a):
                standard[g, a] += coef[g, a] / scale[a]
                standard[g, 0] += coef[g, a] * design.levels[a] / scale[0]
    return standard


@kernel
def restore(design: Fields, standard: Floats, coef: Floats) -> None:
    """Write standard coefficients back in the user's units, also those left out."""
    for g in range(standard.shape[0]):
        coef[g, 0] = design.offset + standard[g, 0] * design.scale[0]
        for a in range(1, design.scale.size):
            coef[g, a] = standard[g, a] * design.scale[a]
            coef[g, 0] -= coef[g, a] * design.levels[a] * is_in(design, a)


@kernel
def predict(design: Fields, standard: Floats) -> Floats:
    """Give the linear predictor less the design's ``offset``, group by time."""
    matrix = design.matrix
    result = np.zeros((standard.shape[0], matrix.shape[1]))
    for g in range(standard.shape[0]):
        for a in range(matrix.shape[0]):
            factor = standard[g, a]
            for t in range(matrix.shape[1] if is_in(design, a) else 0):
                result[g, t] += factor * matrix[a, t]
    return result


@kernel
def scored_path(y: Floats, path: Ints) -> Ints:
    """Give each time's regime, or -1 where it has no likelihood term."""
    groups = path.copy()
    for t in range(path.size):
        groups[t] = -1 if np.isnan(y[t]) else path[t]
    return groups


@kernel
def cross_products(
    design: Floats, y: Floats, weights: Floats, groups: Ints, n_groups: int
) -> Floats:
    """Give each group's weighted products of the design's rows and ``y``, which comes last.

    Only lower triangles are filled. A time whose group is negative is left out.
    """
    size = design.shape[0] + 1
    products = np.zeros((n_groups, size, size))
    room = min(y.size, TIMES_IN_CACHE)
    members, rows = np.empty(room + 1, np.uint64), np.empty((size + 1, room))
    for start in range(0, y.size, TIMES_IN_CACHE):
        own = groups[start : start + room]
        for g in range(n_groups):
            count = 0
            for t in range(own.size):
                members[count] = start + t
                count += own[t] == g
            for a in range(size if count else 0):
                source = design[a] if a < size - 1 else y
                for i in range(count):
                    rows[a, i] = source[members[i]]
                    rows[size, i] = source[members[i]] * weights[members[i]]
                for b in range(a + 1):
                    total = 0.0
                    for i in range(count):
                        total += rows[size, i] * rows[b, i]
                    products[g, a, b] += total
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
def triangularise(rows: Floats) -> Floats:
    """Give the Cholesky factor of ``rows @ rows.T`` by Gram-Schmidt, which spoils the rows.

    Forming that product would lose twice as many digits where rows are nearly collinear.
    """
    factor = np.zeros((len(rows), len(rows)))
    for a in range(len(rows)):
        pivot = rows[a]
        for b in range(a, len(rows)):
            row, product = rows[b], 0.0
            for t in range(row.size):
                product += pivot[t] * row[t]
            if product == 0.0:
                continue
            factor[b, a] = np.sqrt(product) if a == b else product / factor[a, a]
            share = factor[b, a] / factor[a, a]
            for t in range(row.size if b > a else 0):
                row[t] -= share * pivot[t]
    return factor


@inlined
def copy(source: Floats, target: Floats) -> None:
    """Copy as many entries as both have, which numba's slices would take long to compile."""
    for i in range(min(source.size, target.size)):
        target[i] = source[i]


@inlined
def solve_upper(factor: Floats, vector: Floats) -> None:
    """Divide a vector in place by the transpose of a Cholesky factor."""
    for a in range(vector.size - 1, -1, -1):
        for b in range(a + 1, vector.size):
            vector[a] -= factor[b, a] * vector[b]
        vector[a] /= factor[a, a]


@inlined
def squared_length(factor: Floats, vector: Floats) -> float:
    """Give a vector's squared length under the precision that has this Cholesky factor."""
    total = 0.0
    for a in range(vector.size):
        whitened = 0.0
        for b in range(a, vector.size):
            whitened += factor[b, a] * vector[b]
        total += whitened**2
    return total


@kernel
def _log_evidence(design: Fields, products: Floats, shapes: Floats, rate: float) -> float:
    used, total = np.flatnonzero(included(design)), 0.0
    work = np.empty((used.size + 1, used.size))
    for g in range(products.shape[0]):
        half_log_det, residual = factorise(products[g], design.precision, design.centre, used, work)
        total -= half_log_det + (
            shapes[g] * np.log(rate + residual / 2) if rate > 0 else residual / 2
        )
    return total


@kernel
def select(rng: Generator, design: Fields, products: Floats, shapes: Floats, rate: float) -> float:
    """Select predictors, and return the share of proposals accepted.

    The coefficients are integrated out, and so are the variances if ``rate`` is positive.
    """
    if design.included.size == 0:
        return 1.0
    pairs, n_accepted = proposed_flips(rng, design), 0
    current = _log_evidence(design, products, shapes, rate)
    for pair in pairs:
        log_prior_ratio = flip(design, pair)
        proposed = _log_evidence(design, products, shapes, rate)
        if accepts(rng, log_prior_ratio + proposed - current):
            current, n_accepted = proposed, n_accepted + 1
        else:
            flip(design, pair)
    return n_accepted / max(len(pairs), 1)


@kernel
def draw(
    rng: Generator,
    products: Floats,
    precision: Floats,
    centre: Floats,
    is_used: Bools,
    shapes: Floats,
    rate: float,
) -> tuple[Floats, Floats]:
    """Draw each group's coefficients and sigma; those left out come from the prior.

    Variances are inverse gamma, with ``shapes`` already updated, or one if ``rate`` is zero.
    """
    used, n_groups = np.flatnonzero(is_used), products.shape[0]
    standard, sigma = np.empty((n_groups, is_used.size)), np.ones(n_groups)
    factor = np.empty((used.size + 1, used.size))
    for g in range(n_groups):
        _, residual = factorise(products[g], precision, centre, used, factor)
        if rate > 0:
            sigma[g] = gamma_draw(rng, shapes[g], rate + residual / 2) ** -0.5
        for a in range(is_used.size):
            standard[g, a] = centre[a] * (not is_used[a]) + sigma[g] * rng.standard_normal()
        for a in range(used.size):
            factor[-1, a] += standard[g, used[a]]
        solve_upper(factor, factor[-1])
        for a in range(used.size):
            standard[g, used[a]] = factor[-1, a]
    return standard, sigma
