"""The kernels of `SwitchingQuantile`, with moves that keep it mixing in the far tail.

Each scale is InverseGamma(``a``, ``b``), or fixed if ``a`` is zero.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.densities import log_inverse_gamma, log_normal
from pymc_regimes.kernels.numerics.linear import (
    cross_products,
    describe_lines,
    draw,
    draw_unused_coefficients,
    factorise,
    included,
    log_coefficient_prior,
    predict,
    restore,
    scored_path,
    solve_upper,
    squared_length,
    standardise,
)
from pymc_regimes.kernels.numerics.random import accepts, gamma_draw
from pymc_regimes.likelihoods.quantile.laplace import fill_column, loss_of, make_normal, total_loss

_WORK_PER_MOVE = 30_000  # table cells that each extra move may touch in a sweep


@kernel
def _residuals(law: Fields) -> Floats:
    """Give the data less each regime's quantile, regime by time."""
    y, residuals = law.y, predict(law.design, standardise(law.design, law.coef[: law.count]))
    for k in range(law.count):
        for t in range(y.size):
            residuals[k, t] = y[t] - residuals[k, t]
    return residuals


@kernel
def tabulate(law: Fields) -> None:
    residuals = _residuals(law)
    for k in range(law.count):
        fill_column(law.table, k, residuals[k], law.scale[k], law.tau, law.power)


@kernel
def update(law: Fields) -> float:
    design, path, by_regime = law.design, law.path, _residuals(law)
    for k in range(law.count if law.a else 0):
        count, loss = total_loss(by_regime[k][path == k], law.tau)
        law.scale[k] = 1 / gamma_draw(law.rng, law.a + law.power * count, law.b + law.power * loss)
    residuals, scales = np.empty(path.size), np.empty(path.size)
    for t in range(path.size):
        residuals[t], scales[t] = by_regime[path[t], t], law.scale[path[t]] / law.power
    shifts, precisions = make_normal(law.rng, residuals, scales, law.tau)
    groups = scored_path(law.y, path)
    products = cross_products(design.matrix, law.y - shifts, precisions, groups, law.count)
    prior = design.precision, design.centre, included(design)
    restore(design, draw(law.rng, products, *prior, np.empty(0), 0.0)[0], law.coef)
    return 1.0


@kernel
def draw_unused(law: Fields) -> None:
    for k in range(law.count, law.scale.size if law.a else 0):
        law.scale[k] = 1.0 / gamma_draw(law.rng, law.a, law.b)
    draw_unused_coefficients(law.rng, law.design, law.coef, np.ones(law.scale.size), law.count)


@kernel
def log_prior(law: Fields) -> float:
    total = log_coefficient_prior(law.design, law.coef[: law.count], np.ones(law.count))
    for k in range(law.count if law.a else 0):
        total += log_inverse_gamma(law.scale[k], law.a, law.b)
    return total


@kernel
def describe(law: Fields) -> None:
    describe_lines(law.design, law.coef[: law.count], law.features)
    sd_per_scale = np.hypot(law.tau, 1.0 - law.tau) / (law.tau * (1.0 - law.tau))
    for k in range(law.count):
        law.features[1, k] = np.log(sd_per_scale * law.scale[k])


@kernel
def _surroundings(
    law: Fields, rows: Floats, coefficients: Floats, scale: float, factor: Floats
) -> float:
    """Factorise a precision that grows towards each nearby point; ``rows`` is the design, then y.

    Returns the log posterior plus half the log determinant.
    """
    tau, precision, centre = law.tau, law.design.precision, law.design.centre
    size, residuals = coefficients.size, rows[-1].copy()
    for a in range(size):
        for t in range(residuals.size):
            residuals[t] -= coefficients[a] * rows[a, t]
    total, weights, products = 0.0, np.empty(residuals.size), np.zeros((size + 1, size + 1))
    for t in range(residuals.size):
        total -= loss_of(residuals[t], tau) / scale
        weights[t] = 1.0 / (residuals[t] ** 2 + scale**2)
    for a in range(size):
        total += coefficients[a] * centre[a]
        for b in range(size):
            total -= 0.5 * coefficients[a] * precision[a, b] * coefficients[b]
        for b in range(a + 1):
            product = 0.0
            for t in range(residuals.size):
                product += weights[t] * rows[a, t] * rows[b, t]
            products[a, b] = product
    return total + factorise(products, precision, centre, np.arange(size), factor)[0]


@kernel
def _dikin_walk(law: Fields, rows: Floats, coefficients: Floats, scale: float) -> None:
    """Move one regime's coefficients in place, by Metropolis steps shaped by the nearest points.

    At extreme ``tau`` the points act as walls, and the posterior is a narrow corner or edge
    between them, in which the mixing variables pin the coefficients.
    """
    size, rng = coefficients.size, law.rng
    factor, other = np.zeros((size + 1, size)), np.zeros((size + 1, size))
    current = _surroundings(law, rows, coefficients, scale, factor)
    for _ in range(min(max(_WORK_PER_MOVE // law.design.matrix.size, 2), 4 * size**2)):
        step, candidate = rng.standard_normal(size), coefficients.copy()
        solve_upper(factor, step)
        length = np.exp(2.0 * rng.random() - 0.7) / np.sqrt(size)
        for a in range(size):
            candidate[a] += length * step[a]
        proposed = _surroundings(law, rows, candidate, scale, other)
        return_trip = 0.5 * (squared_length(factor, step) - squared_length(other, step))
        if accepts(rng, proposed - current + return_trip):
            current, factor, other = proposed, other, factor
            for a in range(size):
                coefficients[a] = candidate[a]


@kernel
def update_and_walk(law: Fields) -> float:
    update(law)
    matrix, groups = law.design.matrix, scored_path(law.y, law.path)
    standard = standardise(law.design, law.coef[: law.count])
    for k in range(law.count):
        times = np.flatnonzero(groups == k)
        rows = np.empty((len(matrix) + 1, times.size))
        for a, i in np.ndindex(rows.shape):
            rows[a, i] = matrix[a, times[i]] if a < len(matrix) else law.y[times[i]]
        _dikin_walk(law, rows, standard[k], law.scale[k] / law.power)
    restore(law.design, standard, law.coef)
    return 1.0


@kernel
def shift_levels(law: Fields) -> None:
    """Move regimes' intercepts and scales by Metropolis, with the path summed out.

    Given the path, a far quantile cannot pass a point of its own regime.
    """
    rng, tau, a, b, scale, residuals = law.rng, law.tau, law.a, law.b, law.scale, _residuals(law)
    current, prior = run(law.likelihood), (law.design.mean[0], law.design.scale[0])
    for _ in range(min(max(_WORK_PER_MOVE // residuals.size, 2), 10 * law.count)):
        k = int(rng.random() * law.count)
        step = law.reach * np.exp(1.0 - 4.0 * rng.random() ** 2) * rng.standard_normal()
        new_scale, level = scale[k], law.coef[k, 0]
        log_ratio = log_normal(level + step, *prior) - log_normal(level, *prior)
        if a > 0.0:
            if rng.random() < 0.5:  # keep the regime's mean
                new_scale -= step * tau * (1.0 - tau) / (1.0 - 2.0 * tau)
            else:
                new_scale *= np.exp(0.7 * rng.standard_normal())
                log_ratio += np.log(new_scale / scale[k])
            if new_scale <= 0.0:
                continue
            log_ratio += log_inverse_gamma(new_scale, a, b) - log_inverse_gamma(scale[k], a, b)
        fill_column(law.table, k, residuals[k] - step, new_scale, tau, law.power)
        proposed = run(law.likelihood)
        if accepts(rng, log_ratio + proposed - current):
            current, scale[k], law.coef[k, 0] = proposed, new_scale, level + step
            for t in range(residuals.shape[1]):
                residuals[k, t] -= step
        else:
            fill_column(law.table, k, residuals[k], scale[k], tau, law.power)
