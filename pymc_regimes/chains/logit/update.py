"""The kernels of `LogitChain`. ``coef`` has a row for each move, source by source.

The design ``every`` has all rows of ``Z``, and ``design`` those of the moves made at ``times``.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.record import run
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
    chosen = np.empty((n_moves, sources.size))
    for move in range(n_moves):
        for t in range(sources.size):
            chosen[move, t] = every[np.uint64(sources[t] * n_moves + move), t] + offset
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
    for t in range(sources.size):
        rest = _log_normaliser(log_odds, t, move)
        z[t], response[t] = log_odds[move, t] - rest, rest - offset
        if not np.isfinite(z[t]):  # no Pólya-Gamma draw would ever be accepted
            raise ValueError("The log odds of a LogitChain are not finite. Check Z and scale.")
    run(chain.draw_omega)
    for t in range(sources.size):
        response[t] += ((moves[t] == move) - 0.5) / omega[t]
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

    ``data`` holds ``x``, the log odds without it, the moves made and the source's times.
    ``prior`` holds their linear terms and then their precision. The last row of ``factor``
    becomes Newton's step.
    """
    (x, base, moves, times), size = data, slopes.size
    system, log_odds, total = np.zeros((size + 1, size + 1)), np.empty((size, 1)), 0.0
    for j in range(size):
        total += slopes[j] * (prior[j] - 0.5 * prior[-1] * slopes[j])
        system[j, j], system[size, j] = prior[-1], prior[j] - prior[-1] * slopes[j]
    for t in times:
        for j in range(size):
            log_odds[j, 0] = base[j, t] + slopes[j] * x[t]
        normaliser = _log_normaliser(log_odds, 0, -1)
        total += (log_odds[moves[t], 0] if moves[t] >= 0 else 0.0) - normaliser
        for j in range(size):
            share = log_odds[j, 0] = np.exp(log_odds[j, 0] - normaliser)
            system[size, j] += ((moves[t] == j) - share) * x[t]
            for k in range(j + 1):
                system[j, k] += share * ((j == k) - log_odds[k, 0]) * x[t] ** 2
    factorise(system, np.zeros((size, size)), np.zeros(size), np.arange(size), factor)
    solve_upper(factor, factor[-1])
    return total


@kernel
def select_and_update(chain: Fields) -> float:
    """Add or remove one predictor, proposing its slopes from a Laplace approximation.

    With three or more regimes no one augmentation makes all the moves Gaussian at once,
    so the slopes cannot be integrated out as they are with two.
    """
    design, rng, size = chain.design, chain.rng, chain.count - 1
    optional = np.flatnonzero(np.isfinite(design.log_odds))
    column, (sources, moves) = optional[int(rng.random() * optional.size)], _moves_made(chain)
    standard, was_in = standardise(design, chain.coef), design.included[column - 1] > 0
    slopes = standard[:, column].copy().reshape(-1, size)
    standard[:, column] = 0.0
    base, (factor, work) = _log_odds(chain, standard, sources), np.zeros((2, size + 1, size))
    log_ratio = design.log_odds[column] - 0.5 * slopes.size * design.centre[column] ** 2
    for source in range(size + 1):
        mode, data = (
            np.zeros(size),
            (design.matrix[column], base, moves, np.flatnonzero(sources == source)),
        )
        prior = np.full(size + 1, design.precision[column, column])
        for j in range(size):  # given the other coefficients, the prior of these is normal
            prior[j] = design.centre[column]
            for a in range(standard.shape[1]):
                prior[j] -= standard[source * size + j, a] * design.precision[column, a]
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
        design.included[column - 1] = not was_in
        for g in range(slopes.size):
            standard[g, column] = slopes[g // size, g % size]
        restore(design, standard, chain.coef)
    update(chain)
    return 1.0 if is_accepted else 0.0
