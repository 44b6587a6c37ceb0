"""The kernels of `SwitchingMixture`: the sampler of Geweke and Amisano, after a `trajectory`.

Parameters are regime by component. In place of the regimes' contrasts they hold each regime's
``level``, intercept included, so that a new transition matrix moves no mean and only the
prior has a say in it. The paper holds the contrasts, which is seldom accepted on long series.
"""

import math

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel, kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.densities import log_dirichlet, log_gamma, log_normal
from pymc_regimes.kernels.numerics.exponential import exp_in_place
from pymc_regimes.kernels.numerics.linear import (
    copy,
    cross_products,
    draw,
    predict,
    restore,
    scored_path,
    standardise,
)
from pymc_regimes.kernels.numerics.logarithm import log_in_place
from pymc_regimes.kernels.numerics.random import (
    accepts,
    dirichlet_draw,
    gamma_draw,
    shuffled,
    slice_scale,
)
from pymc_regimes.kernels.numerics.stationary import stationary
from pymc_regimes.kernels.passes.inference import pick
from pymc_regimes.likelihoods.mixture.trajectory import (
    LOG_SD,
    LOG_WEIGHT,
    MEAN,
    read_weights,
    travel,
)

_CHUNK = 512  # keeps the working arrays in the fastest cache
_STRETCHES, _RISE_OF_THE_LOWEST = 2, 0.3


@kernel
def _complement(p: Floats) -> Floats:
    """Do as `model.complement`."""
    basis, norm = np.zeros((p.size, p.size - 1)), max(p[0], 1e-100)
    for c in range(p.size - 1):
        longer = np.hypot(norm, max(p[c + 1], 1e-100))
        for j in range(c + 1):
            basis[j, c] = max(p[j], 1e-100) / norm * max(p[c + 1], 1e-100) / longer
        basis[c + 1, c], norm = -norm / longer, longer
    return basis


@kernel
def _zero_mean(p: Floats, contrasts: Floats) -> Floats:
    basis, values = _complement(p), np.zeros(p.size)
    for j, c in np.ndindex(basis.shape):
        values[j] += basis[j, c] * contrasts[c]
    return values


@kernel
def _shares(law: Fields) -> Floats:
    """Give the stationary law of the regimes in use."""
    return stationary(law.P[: law.count, : law.count].copy())


@kernel
def _centred(law: Fields) -> tuple[Floats, Floats]:
    """Give the row of coefficients with its intercept, and the regimes' means about that."""
    coef, means = law.coef.copy().reshape(1, -1), np.zeros(law.count)
    if law.level.size:
        coef[0, 0] = (_shares(law) * law.level[: law.count]).sum()
        for i in range(law.count):
            means[i] = law.level[i] - coef[0, 0]
    return coef, means


@kernel
def _cells(law: Fields) -> tuple[Floats, Floats, Floats]:
    """Give the standard coefficients, and each component's mean about their line and its sd."""
    coef, by_regime = _centred(law)
    means, sigma = np.empty(law.weights.shape), np.empty(law.weights.shape)
    for i in range(law.count):
        within = _zero_mean(law.weights[i], law.component_contrasts[i])
        for j in range(within.size):
            means[i, j] = by_regime[i] + within[j]
            sigma[i, j] = (
                law.precision * law.regime_precision[i] * law.component_precision[i, j]
            ) ** -0.5
    return standardise(law.design, coef), means, sigma


@exact_kernel
def _component_masses(
    y: Floats, weights: Floats, means: Floats, sigma: Floats, power: float
) -> Floats:
    """Give one regime's weighted densities, component by time, over the largest."""
    masses, largest = np.empty((weights.size, y.size)), np.full(y.size, -np.inf)
    for j in range(weights.size):
        mean, factor = means[j], -0.5 * power / sigma[j] ** 2
        constant = np.log(weights[j]) + power * log_normal(0.0, 0.0, sigma[j])
        for t in range(y.size):
            masses[j, t] = factor * (y[t] - mean) ** 2 + constant
            largest[t] = max(largest[t], masses[j, t])
    for j in range(weights.size):
        for t in range(y.size):
            masses[j, t] -= largest[t]
    exp_in_place(masses.ravel(), -690.0)
    return masses


@exact_kernel
def _log_densities(
    y: Floats, weights: Floats, means: Floats, sigma: Floats, power: float
) -> Floats:
    """Give one regime's log densities. The largest term at each time needs no exponential."""
    others, largest = np.empty((weights.size, y.size)), np.full(y.size, -np.inf)
    for j in range(weights.size):
        mean, factor = means[j], -0.5 * power / sigma[j] ** 2
        constant = np.log(weights[j]) + power * log_normal(0.0, 0.0, sigma[j])
        for t in range(y.size):
            term, before = factor * (y[t] - mean) ** 2 + constant, largest[t]
            others[j, t], largest[t] = (term, before) if term < before else (before, term)
    totals = others[0]
    totals.fill(1.0)
    for j in range(1, weights.size):
        row = others[j]
        for t in range(y.size):
            row[t] -= largest[t]
        exp_in_place(row, -690.0)
        for t in range(y.size):
            totals[t] += row[t]
    log_in_place(totals)
    for t in range(y.size):
        largest[t] += totals[t]
    return largest


@kernel
def tabulate(law: Fields) -> None:
    """Sum the components out. It is their densities that are raised to the power."""
    (standard, means, sigma), weights, table = _cells(law), law.weights, law.table
    y = law.y - predict(law.design, standard)[0]
    for start in range(0, y.size, _CHUNK):
        chunk, rows = y[start : start + _CHUNK], table[start : start + _CHUNK]
        for i in range(law.count):
            densities = _log_densities(chunk, weights[i], means[i], sigma[i], law.power)
            for t in range(chunk.size):
                rows[t, i] = 0.0 if np.isnan(chunk[t]) else densities[t]


@kernel
def _log_posterior(law: Fields, i: int, points: Floats, means: Floats, sigma: Floats) -> float:
    """Give that of a regime's components given its points, per unit of a position."""
    total = _log_densities(points, law.weights[i], means, sigma, law.power).sum()
    total += _log_prior_of_means(law, i)
    for j in range(means.size):
        total += law.concentration[j] * np.log(law.weights[i, j])
        total += np.log(law.component_precision[i, j])
    return total


@kernel
def _move_components(law: Fields, i: int, points: Floats, means: Floats, sigma: Floats) -> None:
    """Try one trajectory for a regime's components; ``means`` and ``sigma`` follow them."""
    weights, h_ij, level = law.weights[i], law.component_precision[i], law.level[i : i + 1]
    moving = weights, h_ij, level, law.component_contrasts[i], means, sigma
    kept, position, old_centre = np.empty((len(moving), means.size)), np.empty((3, means.size)), 0.0
    for k in range(len(moving)):
        copy(moving[k], kept[k])
    for j in range(means.size):
        position[MEAN, j], position[LOG_SD, j] = means[j], np.log(sigma[j])
        position[LOG_WEIGHT, j] = np.log(weights[j])
        old_centre += weights[j] * means[j]

    log_ratio = travel(law, i, points, position) - _log_posterior(law, i, points, means, sigma)
    centre = read_weights(position, weights)
    for j in range(means.size):
        means[j] = position[MEAN, j] - (0.0 if level.size else centre)
        sigma[j] = np.exp(position[LOG_SD, j])
        h_ij[j] = 1.0 / (law.precision * law.regime_precision[i] * sigma[j] ** 2)
        position[MEAN, j] -= old_centre
    _set_means(law, i, position[MEAN])
    if not accepts(law.rng, log_ratio + _log_posterior(law, i, points, means, sigma)):
        for k in range(len(moving)):
            copy(kept[k], moving[k])


@kernel
def _draw_components(law: Fields) -> Ints:
    """Move the components, then draw each time's, numbered through all regimes; -1 at a gap."""
    (standard, means, sigma), width, rng = _cells(law), law.weights.shape[1], law.rng
    y, regimes = law.y - predict(law.design, standard)[0], scored_path(law.y, law.path)
    cells = np.full(y.size, -1)
    members, values, work = np.empty(y.size + 1, np.int64), np.empty(y.size + 1), np.empty(width)
    for i in range(law.count):
        count = 0
        for t in range(y.size):
            members[count], values[count] = t, y[t]
            count += regimes[t] == i
        if count and width > 1:
            _move_components(law, i, values[:count], means[i], sigma[i])
        masses = _component_masses(values[:count], law.weights[i], means[i], sigma[i], law.power)
        for n in range(count):
            for j in range(width):
                work[j] = masses[j, n]
            cells[members[n]] = i * width + pick(work, width, rng.random())
    return cells


@kernel
def _draw_means(law: Fields, products: Floats) -> None:
    """Draw the coefficients and both kinds of contrast together, each in its prior sd."""
    design, size, width = law.design, law.count, law.weights.shape[1]
    n_coef, sigma = law.coef.size, _cells(law)[2]
    first_between, n_between = n_coef + size * (width - 1), size - 1 if law.level.size else 0
    n_all, between = first_between + n_between, (law.between * law.precision) ** -0.5
    by_regime = _complement(_shares(law) if n_between else np.ones(1))
    # In a cell, each unknown multiplies one row of the design: a contrast, the constant one.
    total, rows = np.zeros((1, n_all + 1, n_all + 1)), np.zeros(n_all + 1, np.int64)
    precision, centre, within = np.eye(n_all), np.zeros(n_all), np.empty(size)
    for a in range(n_coef):
        rows[a], rows[-1], centre[a] = a, n_coef, design.centre[a]
        for b in range(n_coef):
            precision[a, b] = design.precision[a, b]
    for i in range(size):
        within[i] = (law.within * law.precision * law.regime_precision[i]) ** -0.5
        basis, loads = _complement(law.weights[i]), np.zeros(n_all + 1)
        loads[:n_coef] = loads[-1] = 1.0
        for c in range(n_between):
            loads[first_between + c] = between * by_regime[i, c] / design.scale[0]
        for j in range(width):
            for c in range(width - 1):
                loads[n_coef + i * (width - 1) + c] = within[i] * basis[j, c] / design.scale[0]
            cell = products[i * width + j]
            for a in range(n_all + 1):
                for b in range(a + 1 if loads[a] else 0):
                    product = cell[max(rows[a], rows[b]), min(rows[a], rows[b])]
                    total[0, a, b] += loads[a] * loads[b] * product / sigma[i, j] ** 2
    drawn = draw(law.rng, total, precision, centre, np.ones(n_all, np.bool_), np.empty(0), 0.0)[0]
    restore(design, drawn[:, :n_coef].copy(), law.coef.reshape(1, -1))
    for i in range(size):
        for c in range(width - 1):
            law.component_contrasts[i, c] = within[i] * drawn[0, n_coef + i * (width - 1) + c]
        if law.level.size:
            law.level[i] = law.coef[0]
        for c in range(n_between):
            law.level[i] += between * by_regime[i, c] * drawn[0, first_between + c]


@kernel
def _draw_precisions(law: Fields, counts: Floats, squares: Floats) -> None:
    """Redraw the three levels of precision; ``pairs`` holds the s2 and nu of each.

    The data fix only the levels' product, so plain conditionals would creep along that
    ridge. Each level is therefore also traded against the one below it.
    """
    rng, h, h_ij = law.rng, law.precision, law.component_precision
    h_i, n_between = law.regime_precision[: law.count], law.count - 1 if law.level.size else 0
    (s2, nu), (s2_i, nu_i), (s2_ij, nu_ij) = law.pairs
    s2, nu = s2 + law.between * (_centred(law)[1] ** 2).sum(), nu + n_between
    (size, width), contrast_squares = counts.shape, np.empty(law.count)
    total_squares, total_count = s2, nu
    for i in range(size):
        weighted = contrast_squares[i] = law.within * (law.component_contrasts[i] ** 2).sum()
        for j in range(width):
            h_ij[i, j] = gamma_draw(
                rng, (nu_ij + counts[i, j]) / 2, (s2_ij + h * h_i[i] * squares[i, j]) / 2
            )
            weighted += h_ij[i, j] * squares[i, j]
        count = counts[i].sum() + width - 1
        h_i[i] = gamma_draw(rng, (nu_i + count) / 2, (s2_i + h * weighted) / 2)
        total_squares, total_count = total_squares + h_i[i] * weighted, total_count + count
    h = gamma_draw(rng, total_count / 2, total_squares / 2)

    for i in range(size):
        power, rate = (nu_i + width - 1 - width * nu_ij) / 2, (s2_i + h * contrast_squares[i]) / 2
        traded = slice_scale(rng, h_i[i], power, rate, s2_ij * h_i[i] * h_ij[i].sum() / 2, 0.0, 0.0)
        for j in range(width):
            h_ij[i, j] *= h_i[i] / traded
        h_i[i] = traded
    traded = slice_scale(rng, h, (nu - size * nu_i) / 2, s2 / 2, s2_i * h * h_i.sum() / 2, 0.0, 0.0)
    for i in range(size):
        h_i[i] *= h / traded
    law.precision = traded


@kernel
def _set_means(law: Fields, i: int, means: Floats) -> None:
    """Give a regime the contrasts that put its components this far apart, at its weights."""
    basis, centre = _complement(law.weights[i]), 0.0
    for j in range(means.size):
        centre += law.weights[i, j] * means[j]
    for c in range(means.size - 1):
        law.component_contrasts[i, c] = 0.0
        for j in range(means.size):
            law.component_contrasts[i, c] += basis[j, c] * (means[j] - centre)
    if law.level.size:
        law.level[i] += centre


@kernel
def _log_prior_of_means(law: Fields, i: int) -> float:
    """Give the log prior per unit of a regime's component means, apart from its weights' own."""
    weights, squares = law.weights[i], 0.0
    for weight in weights:
        squares += weight**2
    return log_prior(law) + 0.5 * np.log(squares) - log_dirichlet(weights, law.concentration)


@kernel
def _draw_weights(law: Fields, counts: Floats, totals: Floats) -> float:
    """Propose Dirichlet weights.

    If the regime has a level of its own, the components stay put and only the prior has a say.
    Otherwise their mean is tied down, so they move, and the test pays for that.
    """
    (size, width), sigma, n_accepted = counts.shape, _cells(law)[2], 0
    posterior = np.empty(width)
    for i in range(size):
        weights, contrasts = law.weights[i], law.component_contrasts[i]
        kept, before = weights.copy(), _zero_mean(weights, contrasts)
        log_ratio = -_log_prior_of_means(law, i) if law.level.size else 0.0
        for j in range(width):
            posterior[j] = law.concentration[j] + counts[i, j] / law.power
        dirichlet_draw(law.rng, posterior, weights)
        if law.level.size:
            _set_means(law, i, before)
            log_ratio += _log_prior_of_means(law, i)
        after = _zero_mean(weights, contrasts)
        for j in range(0 if law.level.size else width):
            shift = after[j] - before[j]
            log_ratio += shift * (totals[i, j] - counts[i, j] * shift / 2) / sigma[i, j] ** 2
        if accepts(law.rng, log_ratio):
            n_accepted += 1
        else:
            copy(kept, weights)
            if law.level.size:
                _set_means(law, i, after)
    return n_accepted / size


@kernel
def _renumber_components(law: Fields, i: int, order: Ints) -> None:
    weights, precision = law.weights[i], law.component_precision[i]
    means = _zero_mean(weights, law.component_contrasts[i])
    old = weights.copy(), precision.copy(), means.copy()
    for j in range(order.size):
        weights[j], precision[j], means[j] = old[0][order[j]], old[1][order[j]], old[2][order[j]]
    _set_means(law, i, means)


@kernel
def update(law: Fields) -> float:
    """After the components are drawn, only their sums are needed."""
    size, width, unit = law.count, law.weights.shape[1], law.design.scale[0]
    for i in range(size):  # the weights' move depends on the numbering, which `tidy` has fixed
        _renumber_components(law, i, shuffled(law.rng, width))
    cells, weights = _draw_components(law), np.full(law.y.size, law.power)
    products = cross_products(law.design.matrix, law.y, weights, cells, size * width)
    _draw_means(law, products)

    (standard, means, _), (counts, totals, squares) = _cells(law), np.zeros((3, size, width))
    residual = np.ones(law.coef.size + 1)  # as a combination of the design's rows and y
    for i, j in np.ndindex(size, width):
        cell = products[i * width + j]
        for a in range(law.coef.size):
            residual[a] = -standard[0, a] - (a == 0) * means[i, j] / unit
        for a, b in np.ndindex(cell.shape):
            squares[i, j] += residual[a] * residual[b] * cell[max(a, b), min(a, b)]
            totals[i, j] += (b == 0) * residual[a] * cell[a, 0] / unit
        counts[i, j], squares[i, j] = cell[0, 0] / unit**2, max(squares[i, j], 0.0)
    _draw_precisions(law, counts, squares)
    return _draw_weights(law, counts, totals)


@kernel
def tidy(law: Fields) -> float:
    n_changed = 0.0
    for i in range(law.count):
        precision, order = law.component_precision[i], np.zeros(law.weights.shape[1], np.int64)
        is_sorted = True
        for j in range(order.size):
            rank = 0
            for k in range(order.size):
                rank += precision[k] > precision[j] or (precision[k] == precision[j] and k < j)
            order[rank], is_sorted = j, is_sorted and rank == j
        if not is_sorted:
            _renumber_components(law, i, order)
            n_changed += 1.0
    return n_changed


@kernel
def draw_unused(law: Fields) -> None:
    """Also note the intercept and the contrasts, which `recount` keeps as the model does."""
    rng, size, h, halves = law.rng, law.count, law.precision, law.pairs / 2
    if law.level.size:
        (coef, means), basis = _centred(law), _complement(_shares(law))
        law.contrasts[0] = coef[0, 0]
        for i in range(1, size):
            law.contrasts[i] = (basis[:, i - 1] * means).sum()
    for i in range(size, len(law.weights)):
        law.regime_precision[i] = h_i = gamma_draw(rng, halves[1, 1], halves[1, 0])
        dirichlet_draw(rng, law.concentration, law.weights[i])
        for j in range(law.weights.shape[1]):
            law.component_precision[i, j] = gamma_draw(rng, halves[2, 1], halves[2, 0])
        for c in range(law.weights.shape[1] - 1):
            law.component_contrasts[i, c] = rng.standard_normal() / np.sqrt(law.within * h * h_i)
        if law.level.size:  # a regime that is never entered has its contrast to itself
            law.contrasts[i] = rng.standard_normal() / np.sqrt(law.between * h)
            law.level[i] = law.contrasts[0] - law.contrasts[i]


@kernel
def recount(law: Fields) -> None:
    if law.level.size:
        means = _zero_mean(_shares(law), law.contrasts[1 : law.count])
        for i in range(law.count):
            law.level[i] = law.contrasts[0] + means[i]


@kernel
def log_prior(law: Fields) -> float:
    (coef, means), h, size, halves = _centred(law), law.precision, law.count, law.pairs / 2
    total = size * math.lgamma(law.weights.shape[1] + 1.0)  # the components are sorted
    for a in range(coef.size):
        total += log_normal(coef[0, a], law.design.mean[a], law.design.scale[a])
    total += log_gamma(h, halves[0, 1], halves[0, 0])
    if law.level.size:  # with the Jacobian from the levels to the intercept and the contrasts
        total += (size - 1) * log_normal(0.0, 0.0, (law.between * h) ** -0.5)
        total += 0.5 * (np.log((_shares(law) ** 2).sum()) - law.between * h * (means**2).sum())
    for i in range(size):
        total += log_gamma(law.regime_precision[i], halves[1, 1], halves[1, 0])
        total += log_dirichlet(law.weights[i], law.concentration)
        for precision in law.component_precision[i]:
            total += log_gamma(precision, halves[2, 1], halves[2, 0])
        for contrast in law.component_contrasts[i]:
            total += log_normal(contrast, 0.0, (law.within * h * law.regime_precision[i]) ** -0.5)
    return total


@kernel
def describe(law: Fields) -> None:
    (_, means, sigma), levels = _cells(law), _centred(law)[1]
    for i in range(law.count):
        variance = 0.0
        for j in range(means.shape[1]):
            variance += law.weights[i, j] * (sigma[i, j] ** 2 + (means[i, j] - levels[i]) ** 2)
        law.features[0, i] = law.level[i] if law.level.size else 0.0
        law.features[1, i] = 0.5 * np.log(variance)


@kernel
def explore(law: Fields) -> None:
    """Stretch the gaps between the regimes' log sds by Metropolis, with the path summed out.

    Where regimes are grades of volatility, the borders between them can shift all together.
    Given the path they hardly move.
    """
    size, rng, h_i, contrasts = law.count, law.rng, law.regime_precision, law.component_contrasts
    if size == 1:
        return
    current, reach = run(law.likelihood) + log_prior(law), min(7.0 / np.sqrt(law.y.size), 0.5)
    for _ in range(_STRETCHES):
        describe(law)
        stretch, log_sd = reach * rng.standard_normal(), law.features[1]
        kept, lowest = (h_i.copy(), contrasts.ravel().copy(), law.table.ravel().copy()), np.inf
        for i in range(size):
            lowest = min(lowest, log_sd[i])
        log_jacobian = (size - 1) * stretch
        for i in range(size):
            rise = np.expm1(stretch) * (log_sd[i] - lowest) + _RISE_OF_THE_LOWEST * stretch
            h_i[i] *= np.exp(-2.0 * rise)
            for c in range(contrasts.shape[1]):
                contrasts[i, c] *= np.exp(rise)
            log_jacobian += (contrasts.shape[1] - 2) * rise
        tabulate(law)
        proposed = run(law.likelihood) + log_prior(law)
        if accepts(rng, proposed - current + log_jacobian):
            current = proposed
        else:
            copy(kept[0], h_i)
            copy(kept[1], contrasts.ravel())
            copy(kept[2], law.table.ravel())
