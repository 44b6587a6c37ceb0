"""The kernels of `LogitChain`. ``coef`` has a row for each move, source by source.

The design ``every`` has all rows of ``Z``, and ``design`` those of the moves made at ``times``,
in the series ``owners``. Loops over a pool's terms are empty unless it varies by series. ``bars``
is added to each move's log odds, and is far below zero if that move is forbidden.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.departures import departure
from pymc_regimes.kernels.numerics.exponential import exp_in_place
from pymc_regimes.kernels.numerics.linear import (
    cross_products,
    draw,
    factorise,
    included,
    predict,
    restore,
    select,
    solve_upper,
    squared_length,
    standardise,
)
from pymc_regimes.kernels.numerics.random import accepts, shuffled

_NEWTON_STEPS = 4


@kernel
def tabulate(chain: Fields) -> None:
    log_odds, offset = (
        predict(chain.every, standardise(chain.every, chain.coef)),
        chain.every.mean[0],
    )
    n_states, n_moves, n_steps = chain.count, chain.count - 1, log_odds.shape[1]
    n_series = len(chain.pool.common)
    for g, series in np.ndindex(len(log_odds), n_series * chain.pool.targets.size):
        shift, length = departure(chain.pool, series, g, 0), n_steps // n_series
        for t in range(series * length, (series + 1) * length):
            log_odds[g, t] += shift
    for g in np.flatnonzero(chain.bars):
        log_odds[g] = chain.bars[g]
    weights, odds = chain.weights.reshape(n_steps, -1), np.empty((n_states, n_steps))
    largest, total = np.empty(n_steps), np.empty(n_steps)
    for i in range(n_states):
        largest.fill(0.0)
        for move in range(n_moves):
            for t in range(n_steps):
                largest[t] = max(largest[t], log_odds[i * n_moves + move, t] + offset)
        for j in range(n_states):
            move = min(j - (j > i), n_moves - 1)
            for t in range(n_steps):
                odds[j, t] = (
                    0.0 if j == i else log_odds[i * n_moves + move, t] + offset
                ) - largest[t]
        exp_in_place(odds.ravel(), -690.0)
        for move in range(n_moves):
            if chain.bars[i * n_moves + move]:
                odds[move + (move >= i)] = 0.0
        total.fill(0.0)
        for j in range(n_states):
            for t in range(n_steps):
                total[t] += odds[j, t]
        for j in range(n_states):
            for t in range(n_steps):
                weights[t, i * n_states + j] = odds[j, t] / total[t]


@kernel
def _log_odds(chain: Fields, standard: Floats, sources: Ints) -> Floats:
    """Give the log odds of each move out of the regime held before each time."""
    every, n_moves, offset = predict(chain.design, standard), chain.count - 1, chain.design.mean[0]
    chosen, bars = np.empty((n_moves, sources.size)), chain.bars
    for move in range(n_moves):
        for t in range(sources.size):
            g = np.uint64(sources[t] * n_moves + move)
            chosen[move, t] = every[g, t] + offset + bars[g]
        for t in range(sources.size * chain.pool.targets.size):
            chosen[move, t] += departure(
                chain.pool, chain.owners[t], sources[t] * n_moves + move, 0
            )
    return chosen


@kernel
def _moves_made(chain: Fields) -> tuple[Ints, Ints]:
    """Give each time's source, and the number of its move; -1 for staying."""
    paths, times = chain.paths, chain.times
    sources, moves = np.empty(times.size, np.int64), np.empty(times.size, np.int64)
    for i in range(times.size):
        sources[i], target = paths[times[i] - 1], paths[times[i]]
        moves[i] = -1 if target == sources[i] else target - (target > sources[i])
    return sources, moves


@inlined
def _log_normaliser(log_odds: Floats, t: int, without: int) -> float:
    """Give the log of one, for staying, plus the odds of all moves but one."""
    total = 0.0
    for move in range(log_odds.shape[0]):
        if move != without:
            total = np.logaddexp(total, log_odds[move, t])
    return total


@kernel
def _products(chain: Fields, standard: Floats, sources: Ints, moves: Ints, move: int) -> Floats:
    """Make one move Gaussian: against all the others it is a binary logit (Holmes and Held)."""
    log_odds, offset = _log_odds(chain, standard, sources), chain.design.mean[0]
    z, omega, response = chain.z, chain.omega, np.empty(sources.size)
    is_open = chain.bars[move :: chain.count - 1] == 0.0
    for t in range(sources.size):
        rest = _log_normaliser(log_odds, t, move)
        z[t], response[t] = (log_odds[move, t] - rest) * is_open[sources[t]], rest - offset
        if not np.isfinite(z[t]):  # no Pólya-Gamma draw would ever be accepted
            raise ValueError("The log odds of a LogitChain are not finite. Check Z and scale.")
    run(chain.draw_omega)
    for t in range(sources.size * chain.pool.targets.size):
        cell = sources[t] * (chain.count - 1) + move
        response[t] -= departure(chain.pool, chain.owners[t], cell, 0)
    for t in range(sources.size):
        response[t] += ((moves[t] == move) - 0.5) / omega[t]
        omega[t] *= is_open[sources[t]]  # so a forbidden move follows its prior
    return cross_products(chain.design.matrix, response, omega, sources, chain.count)


@kernel
def update(chain: Fields) -> float:
    design, n_moves, nothing, accepted = chain.design, chain.count - 1, np.empty(0), 1.0
    standard, (sources, moves) = standardise(design, chain.coef), _moves_made(chain)
    for move in shuffled(chain.rng, n_moves):
        products = _products(chain, standard, sources, moves, move)
        if n_moves == 1:
            accepted = select(chain.rng, design, products, nothing, 0.0)
        prior = design.precision, design.centre, included(design)
        drawn = draw(chain.rng, products, *prior, nothing, 0.0)[0]
        for source, a in np.ndindex(drawn.shape):
            standard[source * n_moves + move, a] = drawn[source, a]
    restore(design, standard, chain.coef)
    return accepted


@kernel
def _fit_slopes(
    data: tuple[Floats, Floats, Ints, Ints], slopes: Floats, prior: Floats, factor: Floats
) -> float:
    """Give the log posterior of one source's slopes on ``x``, and factorise its curvature.

    ``data`` holds the rows ``x`` of a term, the log odds without it, the moves made and the
    source's times. The slopes run move by move. ``prior`` holds their precision, and their linear
    terms below it. The last row of ``factor`` becomes Newton's step.
    """
    (x, base, moves, times), size = data, slopes.size
    n_moves, width = len(base), len(x)
    system, log_odds, total = np.zeros((size + 1, size + 1)), np.empty((n_moves, 1)), 0.0
    for i in range(size):
        system[size, i] = prior[size, i]
        for k in range(size):
            system[i, k] = prior[i, k]
            system[size, i] -= prior[i, k] * slopes[k]
        total += 0.5 * slopes[i] * (prior[size, i] + system[size, i])
    for t in times:
        for j in range(n_moves):
            log_odds[j, 0] = base[j, t]
            for a in range(width):
                log_odds[j, 0] += slopes[j * width + a] * x[a, t]
        normaliser = _log_normaliser(log_odds, 0, -1)
        total += (log_odds[moves[t], 0] if moves[t] >= 0 else 0.0) - normaliser
        for j in range(n_moves):
            share = log_odds[j, 0] = np.exp(log_odds[j, 0] - normaliser)
            for a in range(width):
                system[size, j * width + a] += ((moves[t] == j) - share) * x[a, t]
                for k in range(j + 1):
                    weight = share * ((j == k) - log_odds[k, 0]) * x[a, t]
                    for b in range(width):
                        system[j * width + a, k * width + b] += weight * x[b, t]
    factorise(system, np.zeros((size, size)), np.zeros(size), np.arange(size), factor)
    solve_upper(factor, factor[-1])
    return total


@kernel
def _prior_of_slopes(design: Fields, others: Floats, first: int, width: int) -> Floats:
    """Give the normal prior of a term's slopes, given the ``others`` of one source's moves."""
    prior = np.zeros((len(others) * width + 1, len(others) * width))
    for j, a in np.ndindex(len(others), width):
        precision = design.precision[first + a]
        prior[-1, j * width + a] = design.centre[first + a]
        for b in range(precision.size):
            prior[-1, j * width + a] -= others[j, b] * precision[b]
        for b in range(width):
            prior[j * width + a, j * width + b] = precision[first + b]
    return prior


@kernel
def select_and_update(chain: Fields) -> float:
    """Add or remove one term, proposing its slopes from a Laplace approximation.

    With three or more regimes no one augmentation makes all the moves Gaussian at once,
    so the slopes cannot be integrated out as they are with two.
    """
    design, rng, n_moves = chain.design, chain.rng, chain.count - 1
    optional = np.flatnonzero(np.isfinite(design.log_odds))
    term, (sources, moves) = optional[int(rng.random() * optional.size)], _moves_made(chain)
    columns = np.flatnonzero(design.flags == term)  # they lie side by side
    first, width, size = columns[0], columns.size, n_moves * columns.size
    standard, was_in = standardise(design, chain.coef), design.included[term] > 0
    slopes = standard[:, first : first + width].copy().reshape(-1, size)
    standard[:, first : first + width] = 0.0
    base, (factor, work) = _log_odds(chain, standard, sources), np.zeros((2, size + 1, size))
    log_ratio = design.log_odds[term]
    for a in columns:
        log_ratio -= 0.5 * len(standard) * design.centre[a] ** 2
    for source in range(chain.count):
        mode, times = np.zeros(size), np.flatnonzero(sources == source)
        data = design.matrix[first : first + width], base, moves, times
        others = standard[source * n_moves : (source + 1) * n_moves]
        prior = _prior_of_slopes(design, others, first, width)
        for step in range(_NEWTON_STEPS):
            log_ratio -= _fit_slopes(data, mode, prior, factor) * (step == 0)
            for j in range(size):
                mode[j] += factor[-1, j]
        if not was_in:
            noise = rng.standard_normal(size)
            solve_upper(factor, noise)
            for j in range(size):
                slopes[source, j] = mode[j] + noise[j]
        log_ratio += _fit_slopes(data, slopes[source], prior, work)
        for j in range(size):
            mode[j] -= slopes[source, j]
            log_ratio -= np.log(factor[j, j])
        log_ratio += 0.5 * squared_length(factor, mode)
    is_accepted = accepts(rng, -log_ratio if was_in else log_ratio)
    if is_accepted:
        design.included[term] = not was_in
        for g, a in np.ndindex(len(standard), width):
            standard[g, first + a] = slopes[g // n_moves, g % n_moves * width + a]
        restore(design, standard, chain.coef)
    update(chain)
    return 1.0 if is_accepted else 0.0
