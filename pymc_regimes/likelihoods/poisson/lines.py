"""The conditional law of one regime of counts, and proposals for it.

A regime's *line* is its standard coefficients, as in `numerics.linear`, or else its log rate.
Given the path its log density is concave. So Newton's method finds the mode, from a start that
owes nothing to the present value, and a Student law there is an independence proposal.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.exponential import exp_in_place
from pymc_regimes.kernels.numerics.linear import factorise, solve_upper, squared_length
from pymc_regimes.kernels.numerics.random import gamma_draw

#: Some times' design matrix, counts and log exposures.
Points = tuple[Floats, Floats, Floats]

_MOST_STEPS, _MOST_HALVINGS = 50, 30
_CLOSE = 0.1  # the squared length of a last Newton step, in standard deviations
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
def add_log_rising(y: Floats, dispersion: float, terms: Floats) -> None:
    """Add the part of each log density that has the dispersion but not the mean."""
    if dispersion == 0.0:
        return
    known = np.full(_N_REMEMBERED, np.nan)
    for t in range(y.size):
        if 0 <= y[t] < _N_REMEMBERED:
            count = int(y[t])
            if np.isnan(known[count]):
                known[count] = _log_rising(y[t], dispersion)
            terms[t] += known[count]
        else:
            terms[t] += _log_rising(y[t], dispersion)


@kernel
def write_terms(law: Fields, points: Points, line: Floats, dispersion: float, work: Floats) -> None:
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
def log_likelihood(
    law: Fields, points: Points, line: Floats, dispersion: float, work: Floats
) -> float:
    """Give the log likelihood of some points, but for the factorials of their counts."""
    write_terms(law, points, line, dispersion, work)
    add_log_rising(points[1], dispersion, work[1])
    return law.power * work[1].sum()


@inlined
def dispersion_of(law: Fields, k: int) -> float:
    return law.dispersion[k] if law.dispersion.size else 0.0


@kernel
def points_of(law: Fields, start: int, stop: int, k: int) -> Points:
    """Gather the observations of a stretch that are in one regime, or all if ``k`` is negative."""
    y, path, matrix, log_exposure = law.y, law.path, law.design.matrix, law.log_exposure
    members, size = np.empty(stop - start + 1, np.uint64), 0
    for t in range(start, stop):
        members[size] = t
        size += ((path[t] == k) | (k < 0)) & (y[t] == y[t])
    rows, counts, offsets = np.empty((len(matrix), size)), np.empty(size), np.empty(size)
    for i in range(size):
        counts[i], offsets[i] = y[members[i]], log_exposure[members[i]]
    for a in range(len(matrix)):
        for i in range(size):
            rows[a, i] = matrix[a, members[i]]
    return rows, counts, offsets


@kernel
def log_density(
    law: Fields, points: Points, line: Floats, dispersion: float, work: Floats
) -> float:
    """Give a line's log density up to a constant, and leave its means in ``work``."""
    write_terms(law, points, line, dispersion, work)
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
def find_mode(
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
    height, step = log_density(law, points, mode, dispersion, work), factor[-1]
    for _ in range(_MOST_STEPS):
        _newton_step(law, points, mode, dispersion, work, factor)
        for a in range(mode.size):
            mode[a] += step[a]
        if squared_length(factor, step) < _CLOSE:
            break
        before = height
        for _ in range(_MOST_HALVINGS):
            height = log_density(law, points, mode, dispersion, work)
            if height >= before:
                break
            for a in range(mode.size):
                step[a] /= 2
                mode[a] -= step[a]
    return mode


@inlined
def _freedom(size: int) -> float:
    return 4.0 + 2.0 * size  # in many dimensions, heavy tails would waste most proposals


@kernel
def propose(rng: Generator, mode: Floats, factor: Floats) -> Floats:
    """Draw a line from the Student law at a mode."""
    line, half = np.empty(mode.size), _freedom(mode.size) / 2
    reach = gamma_draw(rng, half, half) ** -0.5
    for a in range(mode.size):
        line[a] = reach * rng.standard_normal()
    solve_upper(factor, line)
    for a in range(mode.size):
        line[a] += mode[a]
    return line


@kernel
def log_proposal(line: Floats, mode: Floats, factor: Floats) -> float:
    """Give the log density of `propose`, up to a constant that depends on the line's size alone."""
    offset, total, freedom = np.empty(mode.size), 0.0, _freedom(mode.size)
    for a in range(mode.size):
        offset[a] = line[a] - mode[a]
        total += np.log(factor[a, a])
    return total - 0.5 * (freedom + mode.size) * np.log1p(squared_length(factor, offset) / freedom)
