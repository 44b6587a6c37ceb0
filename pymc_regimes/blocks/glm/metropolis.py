"""The update of any law with a smooth log density.

Given the path, Newton's method finds the mode of a group's coefficients, from a start that owes
nothing to their present values. A Student law there is then an independence proposal.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.blocks.glm.gaussian import (
    columns_in,
    draw_line,
    expand,
    is_angle,
    log_evidence,
    posterior,
    select_predictors,
)
from pymc_regimes.blocks.glm.lines import (
    Points,
    batch_density,
    cell_parameters,
    gathered,
    group_line,
    group_points,
    load_batch,
    n_groups,
    n_series,
    predict,
    predict_along_path,
    store_line,
    times_by_cell,
)
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.densities import log_normal, log_von_mises
from pymc_regimes.kernels.numerics.priors import arguments_of, draw_unused, log_prior_of
from pymc_regimes.kernels.numerics.random import accepts, gamma_draw
from pymc_regimes.kernels.numerics.special import shortest_turn

_MOST_STEPS, _MOST_HALVINGS = 50, 30
_CLOSE = 0.5  # the squared length of a last Newton step, in standard deviations
_N_PROPOSALS = 2
_SLICE_WIDTH = 8.0  # in the logarithm of a law's parameter


@kernel
def log_likelihood(block: Fields, points: Points, line: Floats, is_whole: bool) -> float:
    """Give the log likelihood of some points; unless ``is_whole``, only what the line changes."""
    eta, total = predict(points.offsets, line, points.matrix), 0.0
    for i in range(len(points.parameters)):
        own = slice(points.bounds[i], points.bounds[i + 1])
        load_batch(block, points.times[own], eta[own], points.parameters[i], is_whole)
        total += batch_density(block, points.repeats[own])
    return total


@kernel
def _log_posterior(
    block: Fields, g: int, used: Ints, points: Points, line: Floats, is_whole: bool
) -> float:
    total = log_likelihood(block, points, line, is_whole)
    for j in used:
        first, second = arguments_of(block.priors, block.members[g, j])
        if block.is_logged:
            total += first * line[j] - second * np.exp(line[j])
        elif is_angle(block, block.members[g, j]):
            total += log_von_mises(line[j], first, second)
        else:
            total += log_normal(line[j], first, second)
    return total


@kernel
def _newton(block: Fields, g: int, points: Points, line: Floats, is_first: bool) -> Floats:
    """Expand a group's law about a line, and give its `posterior` with every column in.

    The first time, the derivatives are taken where each observation by itself would put ``eta``.
    """
    at_line, batch = predict(points.offsets, line, points.matrix), block.batch
    eta = gathered(block.guesses, points.times) if is_first else at_line
    weights, scores, power = np.empty(eta.size), np.empty(eta.size), block.power
    for i in range(len(points.parameters)):
        own = slice(points.bounds[i], points.bounds[i + 1])
        load_batch(block, points.times[own], eta[own], points.parameters[i], False)
        run(block.derivatives)
        repeats = points.repeats[own]
        for source, target in ((batch.weights, weights[own]), (batch.scores, scores[own])):
            for t in range(target.size):
                target[t] = power * repeats[t] * source[t]
    for t in range(eta.size if is_first else 0):
        scores[t] += weights[t] * (eta[t] - at_line[t])
    expand(block, g, line, points.matrix, weights, scores)
    return posterior(block, g, np.arange(line.size))


@kernel
def expand_at_mode(block: Fields, g: int, points: Points) -> None:
    """Keep the normal law that matches a group's posterior near its mode, with every column in."""
    line, every = np.empty(len(points.matrix)), np.arange(len(points.matrix))
    for j in every:
        first, second = arguments_of(block.priors, block.members[g, j])
        line[j] = np.log(first / second) if block.is_logged else first
    line, height = draw_line(block, g, every, _newton(block, g, points, line, True), 0.0), np.nan
    for step in range(_MOST_STEPS):
        factor, length = _newton(block, g, points, line, False), 0.0
        for j in every:
            length += factor[-1, j] ** 2
        if not length > _CLOSE:
            return
        before = height if step else _log_posterior(block, g, every, points, line, False)
        new = draw_line(block, g, every, factor, 0.0)
        for _ in range(_MOST_HALVINGS):
            height = _log_posterior(block, g, every, points, new, False)
            if height >= before:
                break
            for j in every:
                new[j] = (new[j] + line[j]) / 2
        line = new


@inlined
def _freedom(size: int) -> float:
    return 4.0 + 2.0 * size  # in many dimensions, heavy tails would waste most proposals


@kernel
def propose(block: Fields, g: int, used: Ints, factor: Floats) -> Floats:
    """Draw a line from the Student law with the centre and shape of a `posterior`."""
    half = _freedom(used.size) / 2
    return draw_line(block, g, used, factor, gamma_draw(block.rng, half, half) ** -0.5)


@kernel
def log_weight(
    block: Fields, g: int, used: Ints, factor: Floats, points: Points, line: Floats, is_whole: bool
) -> float:
    """Give a line's log posterior, less the log density with which `propose` draws it.

    An angle counts only within half a turn of the centre, so that each has one density.
    """
    for j in used:
        if is_angle(block, block.members[g, j]) and abs(line[j] - block.centres[g, j]) > np.pi:
            return -np.inf
    size, freedom, length = used.size, _freedom(used.size), 0.0
    log_proposal = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
    for i in range(size):
        whitened = -factor[-1, i]
        for c in range(i, size):
            j = used[c]
            whitened += factor[c, i] * (line[j] - block.centres[g, j]) / block.sds[g, j]
        length += whitened**2
        log_proposal += np.log(factor[i, i] / block.sds[g, used[i]] / np.sqrt(freedom * np.pi))
    log_proposal -= (freedom + size) / 2 * np.log1p(length / freedom)
    return _log_posterior(block, g, used, points, line, is_whole) - log_proposal


@kernel
def draw_lines(block: Fields) -> float:
    """Redraw each group's coefficients, and return the share of proposals accepted."""
    used, n_accepted = columns_in(block), 0
    for g in range(n_groups(block)):
        points = group_points(block, g)
        expand_at_mode(block, g, points)
        factor = posterior(block, g, used)
        line, centre = group_line(block, g), block.centres[g]
        for j in used:
            if is_angle(block, block.members[g, j]):
                line[j] = centre[j] + shortest_turn(line[j] - centre[j])
        current = log_weight(block, g, used, factor, points, line, False)
        for _ in range(_N_PROPOSALS):
            line = propose(block, g, used, factor)
            proposed = log_weight(block, g, used, factor, points, line, False)
            if accepts(block.rng, proposed - current):
                store_line(block, g, line)
                current, n_accepted = proposed, n_accepted + 1
    return n_accepted / (_N_PROPOSALS * n_groups(block))


@kernel
def _weigh_choice(block: Fields, is_new: bool) -> float:
    """Weigh the predictors that are in, and their coefficients, which are drawn if new."""
    used, total = columns_in(block), 0.0
    for g in range(n_groups(block)):
        factor = posterior(block, g, used)
        if is_new:
            store_line(block, g, propose(block, g, used, factor))
        points, line = group_points(block, g), group_line(block, g)
        total += log_weight(block, g, used, factor, points, line, False)
        total -= log_evidence(block, g, factor)
    return total


@kernel
def select(block: Fields) -> float:
    """Select predictors under the normal laws that `draw_lines` left, and correct for their error.

    That selection is reversible, so with new coefficients it is a Metropolis proposal.
    """
    values, kept = block.priors.values, block.priors.values.copy()
    current = _weigh_choice(block, False)
    accepted = select_predictors(block)
    if not accepts(block.rng, _weigh_choice(block, True) - current):
        accepted = 0.0
        for i in range(values.size):
            values[i] = kept[i]
    draw_unused(block.priors)
    return accepted


class Seen(NamedTuple):
    """All the observations as `times_by_cell` lists them, with their linear predictors."""

    times: Ints
    repeats: Floats
    bounds: Ints
    eta: Floats


@kernel
def _log_conditional(block: Fields, entry: int, seen: Seen) -> float:
    """Give the log density of the logarithm of a law's parameter, up to a constant."""
    values, bounds = block.priors.values, seen.bounds
    total = log_prior_of(block.priors, entry) + np.log(values[entry])
    for c in range(bounds.size - 1):
        own, k = slice(bounds[c], bounds[c + 1]), c // n_series(block)
        for other in block.law_entries[k]:
            if other == entry:
                parameters = cell_parameters(block, k, c % n_series(block))
                load_batch(block, seen.times[own], seen.eta[own], parameters, True)
                total += batch_density(block, seen.repeats[own])
    return total


@kernel
def _slice_sample(block: Fields, entry: int, seen: Seen) -> None:
    """The interval is wide, since a density may have a long shelf, as a dispersion's has."""
    values, rng, start = block.priors.values, block.rng, block.priors.values[entry]
    level = _log_conditional(block, entry, seen) + np.log1p(-rng.random())
    below = _SLICE_WIDTH * rng.random()
    above = _SLICE_WIDTH - below
    while below + above > 1e-12:
        move = (below + above) * rng.random() - below
        values[entry] = start * np.exp(move)
        if _log_conditional(block, entry, seen) >= level:
            return
        below, above = (-move, above) if move < 0.0 else (below, move)
    values[entry] = start


@kernel
def draw_parameters(block: Fields) -> float:
    """Redraw each of the law's parameters, given the lines."""
    entries, (times, repeats, bounds) = block.law_entries, times_by_cell(block, 0, block.count)
    seen = Seen(times, repeats, bounds, gathered(predict_along_path(block), times))
    for i in range(entries.shape[1]):
        is_shared = entries[0, i] == entries[-1, i]
        for k in range(1 if is_shared else block.count):
            _slice_sample(block, entries[k, i], seen)
    return 1.0
