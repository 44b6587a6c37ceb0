"""Updates of a chain's parameters given the path."""

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.jit import inlined, kernel
from pymc_regimes.kernels.logspace import normalise
from pymc_regimes.kernels.random import TINY, accepts, dirichlet_draw, log_odds_draw, shuffled
from pymc_regimes.kernels.stationary import stationary


@kernel
def from_simplex(free: Floats) -> Floats:
    """Undo PyMC's simplex transform, row by row."""
    rows = np.empty((free.shape[0], free.shape[1] + 1))
    for i in range(rows.shape[0]):
        for j in range(free.shape[1]):
            rows[i, j] = free[i, j]
        rows[i, -1] = -free[i].sum()
        normalise(rows[i])
        for j in range(rows.shape[1]):
            rows[i, j] = max(np.exp(rows[i, j]), TINY)
    return rows


@kernel
def to_simplex(rows: Floats) -> Floats:
    """Apply PyMC's simplex transform, row by row: centred logs, without the last."""
    free = np.empty((rows.shape[0], rows.shape[1] - 1))
    for i in range(rows.shape[0]):
        mean = 0.0
        for probability in rows[i]:
            mean += np.log(probability) / rows.shape[1]
        for j in range(free.shape[1]):
            free[i, j] = np.log(rows[i, j]) - mean
    return free


@kernel
def count_moves(paths: Ints, lengths: Ints, counts: Floats) -> None:
    """Add each move to ``counts[source, target]``, and each first regime to its last row."""
    for n in range(paths.shape[0]):
        counts[-1, paths[n, 0]] += 1.0
        held = 0  # counting stays in a register avoids a chain of dependent stores
        for t in range(1, lengths[n]):
            source, target = np.uint64(paths[n, t - 1]), np.uint64(paths[n, t])
            if source == target:
                held += 1
            else:
                counts[source, source] += held
                counts[source, target] += 1.0
                held = 0
        counts[paths[n, lengths[n] - 1], paths[n, lengths[n] - 1]] += held


@kernel
def _log_start(P: Floats, firsts: Floats) -> float:
    law, total = stationary(P), 0.0
    for i in range(law.size):
        if firsts[i] > 0:
            total += firsts[i] * np.log(law[i])
    return total


@kernel
def update_dirichlet(rng: Generator, P: Floats, concentration: Floats, counts: Floats) -> float:
    """Redraw the rows of ``P`` in place, and return the share accepted.

    The Dirichlet conditional ignores the stationary start, so it is only a proposal. Rows go
    in random order, which makes the update reversible and blind to the labels.
    """
    n_states = P.shape[0]
    current, n_accepted = _log_start(P, counts[-1]), 0
    kept, posterior = np.empty(n_states), np.empty(n_states)
    for i in shuffled(rng, n_states):
        for j in range(n_states):
            kept[j], posterior[j] = P[i, j], concentration[i, j] + counts[i, j]
        dirichlet_draw(rng, posterior, P[i])
        proposed = _log_start(P, counts[-1])
        if accepts(rng, proposed - current):
            current, n_accepted = proposed, n_accepted + 1
        else:
            for j in range(n_states):
                P[i, j] = kept[j]
    return n_accepted / n_states


@inlined
def _multiply_upper(left: Floats, right: Floats) -> None:
    """Set ``left`` to ``left @ right``. Both are upper triangular, and may be the same matrix."""
    for i in range(left.shape[0]):
        for j in range(left.shape[1] - 1, i - 1, -1):
            total = 0.0
            for k in range(i, j + 1):
                total += left[i, k] * right[k, j]
            left[i, j] = total


@kernel
def _log_ending_per_leave(log_odds: Floats, length: int) -> float:
    """Give the log probability of reaching the last regime, less that of each chance of leaving.

    The matrix is raised to its power by squaring, with leaving chances large enough not to
    underflow; the result is proportional to each of them, so they divide out.
    """
    n_breaks = log_odds.size
    power, reached = np.zeros((n_breaks + 1, n_breaks + 1)), np.zeros((1, n_breaks + 1))
    power[n_breaks, n_breaks], reached[0, 0], correction = 1.0, 1.0, 0.0
    for i in range(n_breaks):
        power[i, i] = 1.0 / (1.0 + np.exp(-log_odds[i]))
        power[i, i + 1] = max(1.0 - power[i, i], n_breaks / (3.0 * length))
        correction -= np.log(power[i, i + 1])
    remaining = length - 1
    while remaining > 0:
        if remaining % 2:
            _multiply_upper(reached, power)
        _multiply_upper(power, power)
        remaining //= 2
    return np.log(reached[0, n_breaks]) + correction


@kernel
def update_stays(
    rng: Generator,
    log_odds: Floats,
    a: float,
    b: float,
    counts: Floats,
    lengths: Ints,
    repeats: Ints,
) -> float:
    """Redraw a break chain's log odds of staying in place, and return the share accepted.

    The likelihood is divided by the probability of the ending, so Beta draws are proposals.
    The textbook one counts each series' exit, and cannot reach the stays near one that the
    division leaves plausible; the other does not count them, and can.
    """
    n_series = repeats.sum()

    def log_endings() -> float:
        total = 0.0
        for k in range(lengths.size):
            total += repeats[k] * _log_ending_per_leave(log_odds, lengths[k])
        return total

    def log_leave(x: float) -> float:
        return -max(x, 0.0) - np.log1p(np.exp(-abs(x)))

    current, n_accepted = log_endings(), 0
    for i in range(log_odds.size):
        for n_exits in (float(n_series), 0.0):
            kept = log_odds[i]
            n_stays = counts[i, i] if n_exits > 0 else counts[i, i] / n_series * rng.random()
            log_odds[i] = log_odds_draw(rng, a + n_stays, b + n_exits)
            proposed = log_endings()
            log_ratio = current - proposed + n_exits * (log_leave(kept) - log_leave(log_odds[i]))
            log_ratio += (counts[i, i] - n_stays) * (log_leave(-log_odds[i]) - log_leave(-kept))
            if accepts(rng, log_ratio):
                current, n_accepted = proposed, n_accepted + 1
            else:
                log_odds[i] = kept
    return n_accepted / (2 * log_odds.size)
