"""The kernels of `DirichletChain`. The regimes in use have the leading block of ``P``.

Where a move is not ``allowed``, ``P`` has a share that follows the prior, and the chain moves by
the rest of the row. An empty ``start`` stands for the stationary law.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel
from pymc_regimes.kernels.numerics.densities import log_dirichlet
from pymc_regimes.kernels.numerics.random import TINY, accepts, dirichlet_draw, gamma_draw, shuffled
from pymc_regimes.kernels.numerics.stationary import stationary

_SPARE_WEIGHT = 1e-10  # spare regimes emit nothing; zeros into them would only slow the pass
_MANY_STARTS = 5  # from this many series on, their first regimes can outweigh the moves
_MOST_SHRINKS = 60


@exact_kernel
def _matrix(chain: Fields) -> Floats:
    P = chain.P[: chain.count, : chain.count].copy()
    for i in range(len(P)):
        total, is_whole = 0.0, True
        for j in range(len(P)):
            P[i, j] *= chain.allowed[i, j]
            total, is_whole = total + P[i, j], is_whole and chain.allowed[i, j]
        for j in range(0 if is_whole else len(P)):
            P[i, j] /= total
    return P


@exact_kernel
def _law(chain: Fields) -> Floats:
    return chain.start if chain.start.size else stationary(_matrix(chain))


@exact_kernel
def tabulate(chain: Fields) -> None:
    P, law, width = _matrix(chain), _law(chain), chain.init.size
    for i in range(width):
        chain.init[0, i] = law[i] if i < law.size else 0.0
        for j in range(width):
            is_used = max(i, j) < law.size
            chain.weights[0, 0, i * width + j] = P[i, j] if is_used else _SPARE_WEIGHT


@exact_kernel
def _log_start(chain: Fields) -> float:
    law, total = _law(chain), 0.0
    for i in range(0 if chain.start.size else law.size):
        if chain.moves[-1, i] > 0:
            total += chain.moves[-1, i] * np.log(law[i])
    return total


@exact_kernel
def _put_row(chain: Fields, i: int, row: Floats) -> float:
    """Write the allowed entries of a row, and give the new `_log_start`."""
    for k, j in enumerate(np.flatnonzero(chain.allowed[i, : chain.count])):
        chain.P[i, j] = row[k]
    return _log_start(chain)


@exact_kernel
def _slice_sample(chain: Fields, i: int, row: Floats, posterior: Floats, log_start: float) -> float:
    """Redraw one entry of a row, with the others in proportion, and give the new `_log_start`."""
    rng = chain.rng
    j, kept, rest, rest_power = int(rng.random() * row.size), row.copy(), 0.0, -1.0
    for k in range(row.size):
        if k != j:
            rest, rest_power = rest + row[k], rest_power + posterior[k]
    level, low, high = log_start + np.log1p(-rng.random()), 0.0, 1.0
    for _ in range(_MOST_SHRINKS):
        chance = low + (high - low) * rng.random()
        for k in range(row.size):
            row[k] = max(chance if k == j else kept[k] / rest * (1.0 - chance), TINY)
        rise = (posterior[j] - 1.0) * np.log(row[j] / kept[j])
        proposed = _put_row(chain, i, row)
        if proposed + rise + rest_power * np.log((1.0 - chance) / rest) > level:
            return proposed
        low, high = (chance, high) if chance < kept[j] else (low, chance)
    for k in range(row.size):
        row[k] = kept[k]
    return _put_row(chain, i, row)


@exact_kernel
def _draw_forbidden(chain: Fields, i: int) -> None:
    """Draw the shares of forbidden moves from their prior, given that the others add up to one."""
    shares, kept = np.empty(chain.count), 0.0
    dirichlet_draw(chain.rng, chain.concentration[i], shares)
    for j in range(shares.size):
        kept += shares[j] * chain.allowed[i, j]
    for j in range(shares.size):
        chain.P[i, j] = max(chain.P[i, j] * kept if chain.allowed[i, j] else shares[j], TINY)


@exact_kernel
def update(chain: Fields) -> float:
    """The Dirichlet conditional ignores the stationary start, so it is only a proposal.

    With many short series it is seldom accepted, so a slice step goes before and after it.
    Rows go in random order, which makes the update reversible and blind to the labels.
    """
    P, size, current, n_accepted = _matrix(chain), chain.count, _log_start(chain), 0
    has_many_starts = not chain.start.size and chain.moves[-1].sum() >= _MANY_STARTS
    for i in shuffled(chain.rng, size):
        targets = np.flatnonzero(chain.allowed[i, :size])
        row, drawn, posterior = np.empty((3, targets.size))
        for k, j in enumerate(targets):
            row[k], posterior[k] = P[i, j], chain.concentration[i, j] + chain.moves[i, j]
        if has_many_starts and row.size > 1:
            current = _slice_sample(chain, i, row, posterior, current)
        dirichlet_draw(chain.rng, posterior, drawn)
        if accepts(chain.rng, _put_row(chain, i, drawn) - current):
            row, n_accepted = drawn, n_accepted + 1
        current = _put_row(chain, i, row)
        if has_many_starts and row.size > 1:
            current = _slice_sample(chain, i, row, posterior, current)
        if row.size < size:
            _draw_forbidden(chain, i)
    return n_accepted / size


@exact_kernel
def log_prior(chain: Fields) -> float:
    size, total = chain.count, 0.0
    for i in range(size):
        total += log_dirichlet(chain.P[i, :size], chain.concentration[i, :size])
    return total


@exact_kernel
def describe(chain: Fields) -> None:
    for i, row in enumerate(_matrix(chain)):
        chain.features[0, i] = np.sqrt(max(1.0 - row[i], 0.0))


@exact_kernel
def draw_gammas(chain: Fields) -> None:
    """Draw the Gamma weights from their prior, given that their leading block normalises to P."""
    gammas, size = chain.gammas, chain.count
    for i in range(len(gammas)):
        for j in range(len(gammas)):
            gammas[i, j] = gamma_draw(chain.rng, chain.concentration[i, j], 1.0)
        total = gammas[i, :size].sum()
        for j in range(size if i < size else 0):
            gammas[i, j] = max(chain.P[i, j] * total, TINY)


@exact_kernel
def normalise_gammas(chain: Fields) -> None:
    for i in range(chain.count):
        total = chain.gammas[i, : chain.count].sum()
        for j in range(chain.count):
            chain.P[i, j] = max(chain.gammas[i, j] / total, TINY)
