"""The kernels of counts with predictors or overdispersion."""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.densities import log_gamma
from pymc_regimes.kernels.numerics.linear import (
    describe_lines,
    draw_unused_coefficients,
    log_coefficient_prior,
    restore,
    standardise,
)
from pymc_regimes.kernels.numerics.random import accepts, gamma_draw
from pymc_regimes.likelihoods.poisson.lines import (
    Points,
    add_log_rising,
    dispersion_of,
    find_mode,
    log_density,
    log_likelihood,
    log_proposal,
    points_of,
    propose,
    write_terms,
)
from pymc_regimes.likelihoods.poisson.relocation import relocate
from pymc_regimes.likelihoods.poisson.update import write_moments

_N_PROPOSALS, _N_RELOCATIONS = 2, 16
_SLICE_WIDTH = 8.0  # in log dispersion


@kernel
def _lines(law: Fields) -> Floats:
    if law.coef.size:
        return standardise(law.design, law.coef[: law.count])
    lines = np.empty((law.count, 1))
    for k in range(law.count):
        lines[k, 0] = np.log(law.rate[k])
    return lines


@kernel
def tabulate(law: Fields) -> None:
    y, table, log_factorial, power = law.y, law.table, law.log_factorial, law.power
    lines, work = _lines(law), np.empty((2, y.size))
    for k in range(law.count):
        dispersion = dispersion_of(law, k)
        write_terms(law, (law.design.matrix, y, law.log_exposure), lines[k], dispersion, work)
        add_log_rising(y, dispersion, work[1])
        for t in range(y.size):
            table[t, k] = 0.0 if np.isnan(y[t]) else power * (work[1, t] - log_factorial[t])


@kernel
def _draw_line(law: Fields, points: Points, line: Floats, dispersion: float, work: Floats) -> float:
    """Redraw a line in place, and return the share of proposals accepted."""
    factor, accepted = np.zeros((line.size + 1, line.size)), 0.0
    mode = find_mode(law, points, dispersion, work, factor)
    weight = log_density(law, points, line, dispersion, work) - log_proposal(line, mode, factor)
    for _ in range(_N_PROPOSALS):
        new = propose(law.rng, mode, factor)
        proposed = log_density(law, points, new, dispersion, work) - log_proposal(new, mode, factor)
        if accepts(law.rng, proposed - weight):
            weight, accepted = proposed, accepted + 1.0 / _N_PROPOSALS
            for a in range(line.size):
                line[a] = new[a]
    return accepted


@kernel
def _log_dispersion_density(
    law: Fields, points: Points, line: Floats, log_dispersion: float, work: Floats
) -> float:
    dispersion, (shape, rate) = np.exp(log_dispersion), law.dispersion_prior
    fit = log_likelihood(law, points, line, dispersion, work)
    return fit + shape * log_dispersion - rate * dispersion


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
        points = points_of(law, 0, law.y.size, k)
        work = np.empty((2, points[1].size))
        accepted += _draw_line(law, points, lines[k], dispersion_of(law, k), work)
        if law.dispersion.size:
            law.dispersion[k] = _draw_dispersion(law, points, lines[k], law.dispersion[k], work)
    for _ in range(_N_RELOCATIONS if law.is_one_series else 0):
        relocate(law, lines)
    if law.coef.size:
        restore(law.design, lines, law.coef)
    for k in range(min(law.count, law.rate.size)):
        law.rate[k] = np.exp(lines[k, 0])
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
        write_moments(law.features, k, mean, mean * (1.0 + dispersion_of(law, k) * mean))
