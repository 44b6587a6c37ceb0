"""The kernels of counts with predictors or overdispersion.

A regime's *line* is its standard coefficients, as in `kernels.linear`, or else its log rate.
Given the path its log density is concave. So Newton's method finds the mode, from a start that
owes nothing to the present value, and a Student law there is an independence proposal.
"""

import math

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.densities import log_gamma
from pymc_regimes.kernels.exponential import exp_in_place
from pymc_regimes.kernels.jit import inlined, kernel
from pymc_regimes.kernels.linear import (
    describe_lines,
    draw_unused_coefficients,
    factorise,
    log_coefficient_prior,
    restore,
    solve_upper,
    squared_length,
    standardise,
)
from pymc_regimes.kernels.random import accepts, gamma_draw
from pymc_regimes.likelihoods.poisson.update import write_moments

#: Some times' design matrix, counts and log exposures.
Points = tuple[Floats, Floats, Floats]

_MOST_STEPS, _MOST_HALVINGS = 50, 30
_CLOSE = 0.1  # the squared length of a last Newton step, in standard deviations
_N_PROPOSALS = 2
_SLICE_WIDTH = 8.0  # in log dispersion
_N_REMEMBERED = 256
_STIRLING_FROM = 20.0


@inlined
def _stirling_error(x: float) -> float:
    square = 1.0 / (x * x)
    return (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / x


@inlined
def _log_rising(count: float, dispersion: float) -> float:
    """Give the sum of ``log(1 + j * dispersion)`` over ``j < count``, however small that is."""
    size = 1.0 / dispersion
    if size < _STIRLING_FROM:
        return math.lgamma(size + count) - math.lgamma(size) + count * np.log(dispersion)
    error = _stirling_error(size + count) - _stirling_error(size)
    return (size + count - 0.5) * np.log1p(count * dispersion) - count + error


@kernel
def _add_log_rising(y: Floats, dispersion: float, terms: Floats) -> None:
    """Add the part of each log density that has the dispersion but not the mean."""
    known = np.full(_N_REMEMBERED, np.nan)
    for t in range(y.size):
        if y[t] < _N_REMEMBERED:
            count = int(y[t])
            if np.isnan(known[count]):
                known[count] = _log_rising(y[t], dispersion)
            terms[t] += known[count]
        else:
            terms[t] += _log_rising(y[t], dispersion)


@kernel
def _write_terms(
    law: Fields, points: Points, line: Floats, dispersion: float, work: Floats
) -> None:
    """Write the means, and below them the part of each log density that has the mean."""
    (matrix, y, log_exposure), means, terms = points, work[0], work[1]
    level, most = law.design.mean[0], law.most_log_mean
    for t in range(y.size):
        means[t] = level + log_exposure[t]
    for a in range(line.size):
        for t in range(y.size):
            means[t] += line[a] * matrix[a, t]
    for t in range(y.size):
        means[t] = min(means[t], most)
        terms[t] = y[t] * means[t]
    exp_in_place(means, -690.0)
    if dispersion == 0.0:
        for t in range(y.size):
            terms[t] -= means[t]
        return
    last = log_odds = 0.0
    for t in range(y.size):
        if means[t] != last:  # without predictors or exposure, one logarithm serves all
            last, log_odds = means[t], np.log1p(dispersion * means[t])
        terms[t] -= (y[t] + 1.0 / dispersion) * log_odds


@kernel
def _lines(law: Fields) -> Floats:
    if law.coef.size:
        return standardise(law.design, law.coef[: law.count])
    lines = np.empty((law.count, 1))
    for k in range(law.count):
        lines[k, 0] = np.log(law.rate[k])
    return lines


@inlined
def _dispersion(law: Fields, k: int) -> float:
    return law.dispersion[k] if law.dispersion.size else 0.0


@kernel
def tabulate(law: Fields) -> None:
    y, table, log_factorial, power = law.y, law.table, law.log_factorial, law.power
    lines, work = _lines(law), np.empty((2, y.size))
    for k in range(law.count):
        dispersion = _dispersion(law, k)
        _write_terms(law, (law.design.matrix, y, law.log_exposure), lines[k], dispersion, work)
        if dispersion > 0.0:
            _add_log_rising(y, dispersion, work[1])
        for t in range(y.size):
            table[t, k] = 0.0 if np.isnan(y[t]) else power * (work[1, t] - log_factorial[t])


@kernel
def _points_of(law: Fields, k: int) -> Points:
    """Gather the observations of one regime."""
    y, path, matrix, log_exposure = law.y, law.path, law.design.matrix, law.log_exposure
    members, size = np.empty(y.size + 1, np.uint64), 0
    for t in range(y.size):
        members[size] = t
        size += (path[t] == k) & (y[t] == y[t])
    rows, counts, offsets = np.empty((len(matrix), size)), np.empty(size), np.empty(size)
    for i in range(size):
        counts[i], offsets[i] = y[members[i]], log_exposure[members[i]]
    for a in range(len(matrix)):
        for i in range(size):
            rows[a, i] = matrix[a, members[i]]
    return rows, counts, offsets


@kernel
def _log_density(
    law: Fields, points: Points, line: Floats, dispersion: float, work: Floats
) -> float:
    """Give a line's log density up to a constant, and leave its means in ``work``."""
    _write_terms(law, points, line, dispersion, work)
    total, precision = law.power * work[1].sum(), law.design.precision
    if law.rate.size:
        total += law.rate_prior[0] * line[0] - law.rate_prior[1] * np.exp(line[0])
    for a in range(line.size):
        total += law.design.centre[a] * line[a]
        for b in range(line.size):
            total -= 0.5 * line[a] * precision[a, b] * line[b]
    return total


@kernel
def _newton_step(
    law: Fields, points: Points, line: Floats, dispersion: float, work: Floats, factor: Floats
) -> None:
    """From the means in ``work``, write the curvature's Cholesky factor and the step below it."""
    (matrix, y, _), design, size, power = points, law.design, line.size, law.power
    weights, scores, products = work[0], work[1], np.zeros((size + 1, size + 1))
    for t in range(y.size):
        mean = weights[t]
        damping = 1.0 / (1.0 + dispersion * mean)
        scores[t] = power * (y[t] - mean) * damping
        weights[t] = power * mean * (1.0 + dispersion * y[t]) * damping**2
    for a in range(size):
        slope = 0.0
        for t in range(y.size):
            slope += scores[t] * matrix[a, t]
        for b in range(size):
            slope -= design.precision[a, b] * line[b]
        products[size, a] = slope
        for b in range(a + 1):
            curvature = 0.0
            for t in range(y.size):
                curvature += weights[t] * matrix[a, t] * matrix[b, t]
            products[a, b] = curvature
    if law.rate.size:
        pull = law.rate_prior[1] * np.exp(line[0])
        products[0, 0] += pull
        products[1, 0] += law.rate_prior[0] - pull
    factorise(products, design.precision, design.centre, np.arange(size), factor)
    solve_upper(factor, factor[size])


@kernel
def _find_mode(
    law: Fields, points: Points, dispersion: float, work: Floats, factor: Floats
) -> Floats:
    """Climb from a flat line, and leave the curvature's Cholesky factor in ``factor``."""
    (matrix, y, log_exposure), design = points, law.design
    events, exposed, mode = 0.5 + law.rate_prior[0], law.rate_prior[1], np.zeros(len(matrix))
    for t in range(y.size):
        work[0, t] = log_exposure[t]
    exp_in_place(work[0], -690.0)
    events, exposed = events + law.power * y.sum(), exposed + law.power * work[0].sum()
    if exposed > 0.0:
        mode[0] = (np.log(events / exposed) - design.mean[0]) / design.scale[0]
    height, step = _log_density(law, points, mode, dispersion, work), factor[-1]
    for _ in range(_MOST_STEPS):
        _newton_step(law, points, mode, dispersion, work, factor)
        for a in range(mode.size):
            mode[a] += step[a]
        if squared_length(factor, step) < _CLOSE:
            break
        before = height
        for _ in range(_MOST_HALVINGS):
            height = _log_density(law, points, mode, dispersion, work)
            if height >= before:
                break
            for a in range(mode.size):
                step[a] /= 2
                mode[a] -= step[a]
    return mode


@inlined
def _log_student(factor: Floats, offset: Floats, freedom: float) -> float:
    return -0.5 * (freedom + offset.size) * np.log1p(squared_length(factor, offset) / freedom)


@kernel
def _draw_line(law: Fields, points: Points, line: Floats, dispersion: float, work: Floats) -> float:
    """Redraw a line in place, and return the share of proposals accepted."""
    size, rng, accepted = line.size, law.rng, 0.0
    factor, offset, proposal = np.zeros((size + 1, size)), np.empty(size), np.empty(size)
    mode = _find_mode(law, points, dispersion, work, factor)
    freedom = 4.0 + 2.0 * size  # in many dimensions, heavy tails would waste most proposals
    for a in range(size):
        offset[a] = line[a] - mode[a]
    weight = _log_density(law, points, line, dispersion, work)
    weight -= _log_student(factor, offset, freedom)
    for _ in range(_N_PROPOSALS):
        reach = gamma_draw(rng, freedom / 2, freedom / 2) ** -0.5
        for a in range(size):
            offset[a] = reach * rng.standard_normal()
        solve_upper(factor, offset)
        for a in range(size):
            proposal[a] = mode[a] + offset[a]
        proposed = _log_density(law, points, proposal, dispersion, work)
        proposed -= _log_student(factor, offset, freedom)
        if accepts(rng, proposed - weight):
            weight, accepted = proposed, accepted + 1.0 / _N_PROPOSALS
            for a in range(size):
                line[a] = proposal[a]
    return accepted


@kernel
def _log_dispersion_density(
    law: Fields, points: Points, line: Floats, log_dispersion: float, work: Floats
) -> float:
    dispersion, (shape, rate) = np.exp(log_dispersion), law.dispersion_prior
    _write_terms(law, points, line, dispersion, work)
    _add_log_rising(points[1], dispersion, work[1])
    return law.power * work[1].sum() + shape * log_dispersion - rate * dispersion


@kernel
def _draw_dispersion(
    law: Fields, points: Points, line: Floats, dispersion: float, work: Floats
) -> float:
    """Slice-sample its logarithm, whose density has a long shelf where Poisson counts would do."""
    start, rng = np.log(dispersion), law.rng
    level = _log_dispersion_density(law, points, line, start, work) + np.log1p(-rng.random())
    below = _SLICE_WIDTH * rng.random()
    above = _SLICE_WIDTH - below
    while below + above > 1e-12:
        move = (below + above) * rng.random() - below
        if _log_dispersion_density(law, points, line, start + move, work) >= level:
            return np.exp(start + move)
        below, above = (-move, above) if move < 0.0 else (below, move)
    return dispersion


@kernel
def update(law: Fields) -> float:
    lines, accepted = _lines(law), 0.0
    for k in range(law.count):
        points = _points_of(law, k)
        work = np.empty((2, points[1].size))
        accepted += _draw_line(law, points, lines[k], _dispersion(law, k), work)
        if law.dispersion.size:
            law.dispersion[k] = _draw_dispersion(law, points, lines[k], law.dispersion[k], work)
        if law.rate.size:
            law.rate[k] = np.exp(lines[k, 0])
    if law.coef.size:
        restore(law.design, lines, law.coef)
    return accepted / law.count


@kernel
def draw_unused(law: Fields) -> None:
    for values, prior in ((law.rate, law.rate_prior), (law.dispersion, law.dispersion_prior)):
        for k in range(law.count, values.size):
            values[k] = gamma_draw(law.rng, prior[0], prior[1])
    draw_unused_coefficients(law.rng, law.design, law.coef, np.ones(len(law.coef)), law.count)


@kernel
def log_prior(law: Fields) -> float:
    total = log_coefficient_prior(law.design, law.coef[: law.count], np.ones(law.count))
    for values, prior in ((law.rate, law.rate_prior), (law.dispersion, law.dispersion_prior)):
        for value in values[: law.count]:
            total += log_gamma(value, prior[0], prior[1])
    return total


@kernel
def describe(law: Fields) -> None:
    describe_lines(law.design, law.coef[: law.count], law.features)
    for k in range(law.count):
        rate = law.rate[k] if law.rate.size else np.exp(law.features[0, k] + law.design.mean[0])
        mean = rate * law.mean_exposure
        write_moments(law.features, k, mean, mean * (1.0 + _dispersion(law, k) * mean))
