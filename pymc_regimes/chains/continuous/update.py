"""The kernels of `ContinuousChain`. ``coef`` has a row for each move, source by source.

Constant rates are drawn given the regimes at the visits. For rates that vary, that would take an
exponential for each visit and trial. So the unseen ``jumps`` and the time ``spent`` in each regime
are drawn first, given which the rates are a Poisson regression. Like the predictors ``rows`` and
the rates ``Q``, those are by series and time, and either axis is one if nothing varies along it.
"""

from typing import Any

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.chains.continuous.bridge import add_path, count_jumps, most_jumps, pick
from pymc_regimes.chains.continuous.visits import log_moves
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined
from pymc_regimes.kernels.numerics.departures import departure, span
from pymc_regimes.kernels.numerics.priors import log_prior
from pymc_regimes.kernels.numerics.random import TINY, accepts, normal_draw
from pymc_regimes.kernels.numerics.stationary import stationary
from pymc_regimes.kernels.passes.exponential import uniformise, write_exponentials

_WIDTH, _MOST_SHRINKS = 2.5, 60  # of a slice, in prior sds
_SHARE_OF_LEAPS = 0.5
_ABSURD = 1e8  # jumps between two visits; only values that are not finite come near it


@inlined
def _ends(move: Any, size: int) -> tuple[int, int]:
    source, other = divmod(move, size - 1)
    return source, other + (other >= source)


@inlined
def _shift(chain: Fields, series: int, move: Any) -> float:
    return departure(chain.pool, series, move, 0) if chain.pool.targets.size else 0.0


@exact_kernel
def _fill_rates(chain: Fields) -> None:
    Q, rows, coef, ceiling = chain.Q, chain.rows, chain.coef, chain.ceiling
    Q.fill(0.0)
    for move in np.flatnonzero(chain.is_allowed):
        i, j = _ends(move, Q.shape[2])
        for n in range(rows.shape[0]):
            shift = _shift(chain, n, move)
            for t in range(rows.shape[1]):
                line = shift
                for a in range(rows.shape[2]):
                    line += coef[move, a] * rows[n, t, a]
                Q[n, t, i, j] = np.exp(min(line, ceiling))
                Q[n, t, i, i] -= Q[n, t, i, j]


@exact_kernel
def tabulate(chain: Fields) -> None:
    Q, P, is_timed, is_now, size = chain.Q, chain.P, chain.is_timed, chain.is_now, chain.count
    weights, gaps = chain.weights.reshape(P.shape), chain.gaps
    _fill_rates(chain)
    write_exponentials(Q, gaps, P)
    for n, t in np.ndindex(gaps.shape):
        if gaps[n, t] == 0.0:  # the padding stays put
            continue
        a, b = min(n, Q.shape[0] - 1), min(t, Q.shape[1] - 1)
        for j in range(size):
            for i in range(size):
                weights[n, t, i, j] = 0.0 if is_timed[n, t, j] and i != j else P[n, t, i, j]
                for k in range(size if is_now[n, t, j] and i != j else 0):
                    weights[n, t, i, j] += P[n, t, i, k] * Q[a, b, k, j]
    if chain.is_stationary:
        for i, share in enumerate(stationary(Q[0, 0])):
            chain.init[0, i] = share


@exact_kernel
def _log_density_at_visits(chain: Fields) -> float:
    paths, size, total = chain.paths, chain.count, log_prior(chain.priors)
    weights = chain.weights.reshape(chain.gaps.size, -1)
    for time in chain.times:  # a random start may hold moves that cannot happen
        total += np.log(
            max(weights[time % len(weights), paths[time - 1] * size + paths[time]], TINY)
        )
    return total


@exact_kernel
def _leap(chain: Fields) -> None:
    """Scale one rate, one with its reverse, or all, given the regimes at the visits alone.

    Where visits are too far apart to bound a rate, its many unseen jumps would hold it in place.
    """
    rng, coef, size = chain.rng, chain.coef, chain.count
    moves, kept, before = (
        np.flatnonzero(chain.is_allowed),
        coef.copy(),
        _log_density_at_visits(chain),
    )
    i, j = _ends(moves[int(rng.random() * moves.size)], size)
    kind, step = int(3 * rng.random()), 2.0 * np.exp(-3.0 * rng.random()) * normal_draw(rng)
    for move in moves:
        ends = _ends(move, size)
        if ends == (i, j) or (kind == 1 and ends == (j, i)) or kind == 2:
            coef[move, 0] += step
    tabulate(chain)
    if not accepts(rng, _log_density_at_visits(chain) - before):
        for move in moves:
            coef[move, 0] = kept[move, 0]
        tabulate(chain)


@exact_kernel
def _draw_jumps(chain: Fields) -> None:
    """Fill in what happened between the visits."""
    Q, P, gaps, paths, rng, size = chain.Q, chain.P, chain.gaps, chain.paths, chain.rng, chain.count
    jumps, spent, jump, ahead = (
        chain.jumps,
        chain.spent,
        np.empty((size, size)),
        np.empty((0, size)),
    )
    jumps.fill(0.0)
    spent.fill(0.0)
    for time in chain.times:
        (n, t), source, target = (
            divmod(time % gaps.size, gaps.shape[1]),
            paths[time - 1],
            paths[time],
        )
        a, b = n % Q.shape[0], t % Q.shape[1]
        mean = uniformise(Q[a, b], jump) * gaps[n, t]
        if not (chain.weights[n, t, source * size + target] > 0.0 and mean < _ABSURD):
            continue
        if chain.is_now[n, t, target] and source != target:
            last = pick(rng, P[n, t, source], Q[a, b, :, target].copy())
            jumps[a, b, last, target], target = jumps[a, b, last, target] + 1.0, last
        if len(ahead) <= most_jumps(mean, size):
            ahead = np.empty((2 * most_jumps(mean, size), size))
        count = count_jumps(rng, jump, mean, (source, target), P[n, t, source, target], ahead)
        add_path(rng, jump, ahead[:count], source, gaps[n, t], jumps[a, b], spent[a, b])


@exact_kernel
def _fit_move(chain: Fields, move: int, series: int) -> float:
    """Give the log likelihood of one move's jumps, in one series or in all."""
    rows, coef, jumps, spent, total = chain.rows, chain.coef, chain.jumps, chain.spent, 0.0
    (i, j), ceiling = _ends(move, chain.count), chain.ceiling
    for n in range(*span(series, len(rows))):
        shift = _shift(chain, n, move)
        for t in range(rows.shape[1]):
            if spent[n, t, i] > 0.0:
                line = shift
                for a in range(rows.shape[2]):
                    line += coef[move, a] * rows[n, t, a]
                line = min(line, ceiling)
                total += jumps[n, t, i, j] * line - spent[n, t, i] * np.exp(line)
    return total


@exact_kernel
def _moves_made(chain: Fields) -> tuple[Floats, Ints]:
    """Give the gaps and the cells that `log_moves` takes."""
    paths, size, every = chain.paths, chain.count, chain.gaps.ravel()
    gaps, cells = np.empty(chain.times.size), np.empty(chain.times.size, np.int64)
    is_now = chain.is_now.reshape(-1, size)
    for i, time in enumerate(chain.times):
        source, target, row = paths[time - 1], paths[time], time % every.size
        is_exact = is_now[row, target] and source != target
        gaps[i], cells[i] = every[row], (is_exact * size + source) * size + target
    return gaps, cells


@exact_kernel
def _fit_visits(chain: Fields, gaps: Floats, cells: Ints) -> float:
    """Give the log likelihood of constant rates, with the jumps summed out."""
    _fill_rates(chain)
    total = log_moves(chain.Q[0, 0], gaps, cells)
    if chain.is_stationary:
        for i, share in enumerate(stationary(chain.Q[0, 0])):
            total += chain.moves[-1, i] * np.log(max(share, TINY))
    return total


@exact_kernel
def _log_conditional(chain: Fields, move: int, a: int, made: tuple[Floats, Ints]) -> float:
    z = (chain.coef[move, a] - chain.centre[a]) / chain.scale[a]
    fit = _fit_visits(chain, *made) if chain.is_constant else _fit_move(chain, move, -1)
    return fit - 0.5 * z**2


@exact_kernel
def _slice_sample(chain: Fields, move: int, a: int, made: tuple[Floats, Ints]) -> None:
    rng, kept, width = chain.rng, chain.coef[move, a], _WIDTH * chain.scale[a]
    level = _log_conditional(chain, move, a, made) + np.log1p(-rng.random())
    low = kept - width * rng.random()
    high = low + width
    for _ in range(_MOST_SHRINKS):
        chain.coef[move, a] = value = low + (high - low) * rng.random()
        if _log_conditional(chain, move, a, made) > level:
            return
        low, high = (value, high) if value < kept else (low, value)
    chain.coef[move, a] = kept


@exact_kernel
def update(chain: Fields) -> float:
    """It takes the matrices as the sweep has just tabulated them."""
    made = _moves_made(chain)
    if not chain.is_constant:
        if chain.rng.random() < _SHARE_OF_LEAPS:
            _leap(chain)
        _draw_jumps(chain)
    for move, a in np.ndindex(chain.coef.shape):
        if chain.is_allowed[move]:
            _slice_sample(chain, move, a, made)
        else:
            chain.coef[move, a] = chain.centre[a] + chain.scale[a] * normal_draw(chain.rng)
    return 1.0


@exact_kernel
def fit_cells(chain: Fields) -> float:
    total = 0.0
    for move in range(*span(chain.pool.cell, len(chain.coef))):
        total += _fit_move(chain, move, chain.pool.series) if chain.is_allowed[move] else 0.0
    return total
