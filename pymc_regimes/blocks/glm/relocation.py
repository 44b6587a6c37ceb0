"""Moving a spare break, which sweeps cannot do and no integral over a regime is at hand for.

If the path runs from left to right, one regime gives its stretch to a neighbour, and a new one
takes the start or the end of any other's. Short regimes are favoured on both sides, since a
break that the data do not need makes one. It is a Metropolis move on the path and the values.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.blocks.glm.gaussian import columns_in, posterior
from pymc_regimes.blocks.glm.lines import Points, gathered, group_line, points_at, store_line
from pymc_regimes.blocks.glm.metropolis import expand_at_mode, log_likelihood, log_weight, propose
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.priors import draw_from_prior
from pymc_regimes.kernels.numerics.random import accepts
from pymc_regimes.kernels.passes.inference import pick

_N_MOVES = 16


@kernel
def _find_cuts(path: Ints, count: int) -> Ints:
    """Give the start of each regime and the path's end; nothing unless they come in turn."""
    cuts, k = np.zeros(count + 1, np.int64), 0
    for t in range(path.size):
        if path[t] != k:
            if path[t] != k + 1 or t == 0:
                return cuts[:0]
            k += 1
            cuts[k] = t
    cuts[count] = path.size
    return cuts if k == count - 1 else cuts[:0]


@kernel
def _removal_chances(cuts: Ints) -> Floats:
    chances = np.empty(cuts.size - 1)
    for k in range(chances.size):
        chances[k] = 1.0 / (cuts[k + 1] - cuts[k])
    return chances / chances.sum()


@inlined
def _log_length_chance(length: int, room: int) -> float:
    """Give the log probability of ``int(room ** uniform)``."""
    return np.log(np.log1p(1.0 / length) / np.log(room))


@kernel
def _stretch(block: Fields, cuts: Ints, k: int) -> Points:
    """Gather the observations between the first two cuts, with the parameters of regime ``k``."""
    times, bounds = np.empty(cuts[1] - cuts[0], np.int64), np.zeros(2, np.int64)
    for t in range(cuts[0], cuts[1]):
        times[bounds[1]] = t
        bounds[1] += not np.isnan(block.y[t])
    return points_at(block, times[: bounds[1]], np.ones(bounds[1]), bounds, k)


@kernel
def _log_gain(block: Fields, cuts: Ints, k: int, host: int, is_new: bool) -> float:
    """Weigh a stretch under regime ``k``, whose values are drawn if new, against the host.

    The law's parameters are drawn from their prior, which then cancels.
    """
    for entry in block.law_entries[k, : block.law_entries.shape[1] * is_new]:
        block.priors.values[entry] = draw_from_prior(block.priors, entry)
    points, used = _stretch(block, cuts, k), columns_in(block)
    hosts = gathered(block.priors.values, block.law_entries[host]).reshape(points.parameters.shape)
    as_hosted = Points(
        points.times, points.repeats, points.bounds, hosts, points.matrix, points.offsets
    )
    hosted = log_likelihood(block, as_hosted, group_line(block, host), True)
    expand_at_mode(block, k, points)
    factor = posterior(block, k, used)
    if is_new:
        store_line(block, k, propose(block, k, used, factor))
    return log_weight(block, k, used, factor, points, group_line(block, k), True) - hosted


@kernel
def _log_path_prior(block: Fields, cuts: Ints) -> float:
    """Ask the chain, through a table that allows no other path."""
    table = block.table
    table.fill(-np.inf)
    for k in range(cuts.size - 1):
        for t in range(cuts[k], cuts[k + 1]):
            table[t, k] = 0.0
    return run(block.likelihood)


@kernel
def _try_move(block: Fields, cuts: Ints, gains: Floats) -> None:
    """Try one move of the values, the path and its ``cuts``.

    ``gains`` keeps each regime's `_log_gain` over either neighbour, until a move is accepted.
    """
    rng, count, values = block.rng, block.count, block.priors.values
    chances = _removal_chances(cuts)
    old, heir_is_next = pick(chances.copy(), count, rng.random()), int(rng.random() < 0.5)
    heir = old - 1 + 2 * heir_is_next
    if not 0 <= heir < count:
        return
    merged = np.empty(count, np.int64)
    for i in range(count):
        merged[i] = cuts[i + (i >= old + heir_is_next)]

    place, takes_end = int(rng.random() * (count - 1)), int(rng.random() < 0.5)
    room, new, host = merged[place + 1] - merged[place], place + takes_end, place + (place >= old)
    if room < 2:
        return
    length, moved = min(int(room ** rng.random()), room - 1), np.empty(count + 1, np.int64)
    for i in range(count + 1):
        moved[i] = merged[i - (i > place)]
    moved[place + 1] = merged[place + 1] - length if takes_end else merged[place] + length

    if np.isnan(gains[old, heir_is_next]):
        gains[old, heir_is_next] = _log_gain(block, cuts[old:], old, heir, False)
    kept = values.copy()  # the new regime takes the old one's place, until it is accepted
    log_ratio = _log_gain(block, moved[new:], old, host, True) - gains[old, heir_is_next]
    old_length = cuts[old + 1] - cuts[old]
    log_ratio += _log_length_chance(old_length, old_length + cuts[heir + 1] - cuts[heir])
    log_ratio += np.log(_removal_chances(moved)[new] / chances[old])
    log_ratio -= _log_length_chance(length, room)
    # The test is in two stages, so that the chain is seldom asked.
    if accepts(rng, log_ratio) and accepts(
        rng, _log_path_prior(block, moved) - _log_path_prior(block, cuts)
    ):
        for k in range(count):
            cuts[k] = moved[k]
            block.path[moved[k] : moved[k + 1]] = k
        gains.fill(np.nan)
        _shift(values, block.entries, old, new)
        _shift(values, block.law_entries, old, new)
    else:
        for i in range(values.size):
            values[i] = kept[i]


@inlined
def _shift(values: Floats, entries: Ints, old: int, new: int) -> None:
    """Move regime ``old`` to stand at ``new``, past those between."""
    step = 1 if new > old else -1
    for k in range(old, new, step):
        for a in range(entries.shape[1]):
            here, there = entries[k, a], entries[k + step, a]
            values[here], values[there] = values[there], values[here]


@kernel
def relocate(block: Fields) -> float:
    """Try several moves, if the path passes once through each regime. It spoils the table."""
    cuts, gains = _find_cuts(block.path, block.count), np.full((block.count, 2), np.nan)
    for _ in range(_N_MOVES if block.is_one_series and cuts.size > 2 else 0):
        _try_move(block, cuts, gains)
    return 1.0
