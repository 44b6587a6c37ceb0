"""The kernels of `BreakChain`. They hold ``stay`` as log odds; the last regime in use has none."""

import math

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined
from pymc_regimes.kernels.numerics.densities import log_sigmoid
from pymc_regimes.kernels.numerics.random import accepts, log_odds_draw


@exact_kernel
def tabulate(chain: Fields) -> None:
    size, weights = chain.init.size, chain.weights[0, 0]
    for i in range(size - 1):
        leave = max(1.0 / (1.0 + np.exp(chain.stay[i])), chain.least_leave) * (i < chain.count - 1)
        weights[i], weights[size + i] = 1.0 - leave, leave


@inlined
def _multiply_upper(left: Floats, right: Floats) -> None:
    """Set ``left`` to ``left @ right``. Both are upper triangular, and may be the same matrix."""
    for i in range(left.shape[0]):
        for j in range(left.shape[1] - 1, i - 1, -1):
            total = 0.0
            for k in range(i, j + 1):
                total += left[i, k] * right[k, j]
            left[i, j] = total


@exact_kernel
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


@exact_kernel
def _log_endings(chain: Fields) -> float:
    total, stay = 0.0, chain.stay[: chain.count - 1]
    for k in range(chain.lengths.size):
        total += chain.repeats[k] * _log_ending_per_leave(stay, chain.lengths[k])
    return total


@exact_kernel
def log_ending(chain: Fields) -> float:
    total = _log_endings(chain)
    for x in chain.stay[: chain.count - 1]:
        total += chain.repeats.sum() * max(log_sigmoid(-x), np.log(chain.least_leave))
    return total


@exact_kernel
def update(chain: Fields) -> float:
    """The likelihood is divided by the probability of the ending, so Beta draws are proposals.

    The textbook one counts each series' exit, and cannot reach the stays near one that the
    division leaves plausible; the other does not count them, and can.
    """
    rng, counts, n_series = chain.rng, chain.moves, chain.repeats.sum()
    stay = chain.stay[: chain.count - 1]
    current, n_accepted = _log_endings(chain), 0
    for i in range(stay.size):
        for n_exits in (float(n_series), 0.0):
            kept = stay[i]
            n_stays = counts[i, i] if n_exits > 0 else counts[i, i] / n_series * rng.random()
            stay[i] = log_odds_draw(rng, chain.a + n_stays, chain.b + n_exits)
            proposed = _log_endings(chain)
            log_ratio = current - proposed + n_exits * (log_sigmoid(-kept) - log_sigmoid(-stay[i]))
            log_ratio += (counts[i, i] - n_stays) * (log_sigmoid(stay[i]) - log_sigmoid(kept))
            if accepts(rng, log_ratio):
                current, n_accepted = proposed, n_accepted + 1
            else:
                stay[i] = kept
    draw_unused(chain)  # a redrawn partition may bring them into use
    return n_accepted / (2 * stay.size) if stay.size else 1.0


@exact_kernel
def draw_unused(chain: Fields) -> None:
    for i in range(chain.count - 1, chain.stay.size):
        chain.stay[i] = log_odds_draw(chain.rng, chain.a, chain.b)


@exact_kernel
def log_prior(chain: Fields) -> float:
    a, b, total = chain.a, chain.b, -log_ending(chain)
    for x in chain.stay[: chain.count - 1]:
        total += a * log_sigmoid(x) + b * log_sigmoid(-x)
    return total + (chain.count - 1) * (math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b))
