"""Moving a spare break, which sweeps cannot do and no integral over a regime is at hand for.

If the path runs from left to right, one regime gives its stretch to a neighbour, and a new one
takes the start or the end of any other's. Short regimes are favoured on both sides, since a
break that the data do not need makes one. It is a Metropolis move on the path and the values.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.random import accepts, gamma_draw
from pymc_regimes.kernels.passes.inference import pick
from pymc_regimes.likelihoods.poisson.lines import (
    add_log_rising,
    dispersion_of,
    find_mode,
    log_density,
    log_likelihood,
    log_proposal,
    points_of,
    propose,
)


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
def _log_gain(
    law: Fields,
    stretch: Ints,
    line: Floats,
    dispersion: float,
    lines: Floats,
    host: int,
    is_new: bool,
) -> float:
    """Weigh a stretch under a line of its own, which is drawn if new, against the host's."""
    points, factor = (
        points_of(law, stretch[0], stretch[1], -1),
        np.zeros((line.size + 1, line.size)),
    )
    work = np.empty((2, points[1].size))
    mode = find_mode(law, points, dispersion, work, factor)
    if is_new:
        for a, value in enumerate(propose(law.rng, mode, factor)):
            line[a] = value
    gain = log_density(law, points, line, dispersion, work) - log_proposal(line, mode, factor)
    work.fill(0.0)
    add_log_rising(points[1], dispersion, work[1])
    gain += law.power * work[1].sum()
    return gain - log_likelihood(law, points, lines[host], dispersion_of(law, host), work)


@kernel
def _log_path_prior(law: Fields, cuts: Ints) -> float:
    """Ask the chain, through a table that allows no other path."""
    table = law.table
    table.fill(-np.inf)
    for k in range(cuts.size - 1):
        for t in range(cuts[k], cuts[k + 1]):
            table[t, k] = 0.0
    return run(law.likelihood)


@kernel
def relocate(law: Fields, lines: Floats) -> None:
    """Try one move, of the path, the ``lines`` and any dispersions. It spoils the table."""
    rng, count, cuts = law.rng, law.count, _find_cuts(law.path, law.count)
    if cuts.size < 3:
        return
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

    line, dispersion = np.empty(lines.shape[1]), 0.0
    if law.dispersion.size:  # from its prior, which then cancels
        dispersion = gamma_draw(rng, law.dispersion_prior[0], law.dispersion_prior[1])
    log_ratio = _log_gain(law, moved[new:], line, dispersion, lines, host, True)
    log_ratio -= _log_gain(law, cuts[old:], lines[old], dispersion_of(law, old), lines, heir, False)
    old_length = cuts[old + 1] - cuts[old]
    log_ratio += _log_length_chance(old_length, old_length + cuts[heir + 1] - cuts[heir])
    log_ratio += np.log(_removal_chances(moved)[new] / chances[old])
    # The test is in two stages, so that the chain is seldom asked.
    if not accepts(rng, log_ratio - _log_length_chance(length, room)):
        return
    if accepts(rng, _log_path_prior(law, moved) - _log_path_prior(law, cuts)):
        for k in range(count):
            law.path[moved[k] : moved[k + 1]] = k
        for a in range(line.size):
            _shift(lines[:, a], old, new, line[a])
        if law.dispersion.size:
            _shift(law.dispersion, old, new, dispersion)


@inlined
def _shift(values: Floats, old: int, new: int, value: float) -> None:
    """Remove the entry at ``old``, and insert a value so that it stands at ``new``."""
    step = 1 if new > old else -1
    for k in range(old, new, step):
        values[k] = values[k + step]
    values[new] = value
