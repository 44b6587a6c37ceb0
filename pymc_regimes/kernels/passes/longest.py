"""The distribution of the longest run, where each regime is one state.

The chain is as in `runs`, whose `longest_run` serves any trellis. Here the chance of holding on
from one step to another is a ratio of two running products, so no table of ages is needed.
"""

import numpy as np

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined
from pymc_regimes.kernels.compiler.lanes import GROUP, mix
from pymc_regimes.kernels.passes.runs import NEGLIGIBLE

#: How many lengths are followed at once.
N_LENGTHS = 4 * GROUP
#: Steps are crossed this many at once where no run is long enough to matter. It is odd.
LEAP = 31
_RESCALED, EARLIEST, LATEST = range(3)
_RESCALE_BELOW, _LEAST_STAY = 2.0**-256, 1e-30


@exact_kernel
def follow_stays(present: Floats, stays: Floats, held: Floats, bounds: Ints) -> None:
    """Write, for one regime, the running product of ``stays`` into ``held``.

    The rows of ``bounds`` say when that was last rescaled, and the earliest start and the latest
    end of a run that covers each step, bar negligible mass.
    """
    product, rescaled, start = 1.0, 0, 0
    for t in range(present.size):
        product *= min(max(stays[t], _LEAST_STAY), 1.0)
        if product < _RESCALE_BELOW:
            product, rescaled = product / _RESCALE_BELOW, t
        held[t], bounds[_RESCALED, t], bounds[LATEST, t] = product, rescaled, present.size - 1
        while start <= t:
            scale = _RESCALE_BELOW if start < rescaled else 1.0
            if present[start] * product * scale > NEGLIGIBLE * held[start]:
                break
            bounds[LATEST, start] = t - 1
            start += 1
        bounds[EARLIEST, t] = start


@inlined
def _remove(
    mass: Floats, to: int, factor: float, ring: Floats, at: int, low: int, high: int
) -> None:
    """Take from each lane what entered it one step later than from the lane before."""
    wrap = np.uint64(ring.size - 1)
    for lane in range(np.uint64(low), np.uint64(max(high, low))):
        place = (np.uint64(at) + lane * np.uint64(N_LENGTHS + 1)) & wrap
        mass[np.uint64(to) + lane] -= factor * ring[place]


@inlined
def _follow(
    steps: tuple[int, int],
    longest: int,
    moves: Floats,
    arrivals: Ints,
    counted: Bools,
    held: Floats,
    bounds: Ints,
    mass: Floats,
    rings: Floats,
) -> None:
    size, wrap = counted.size * N_LENGTHS, rings.shape[1] // N_LENGTHS - 1
    for t in range(steps[0], steps[1]):
        now, before, first, adds = (t & 1) * size, (~t & 1) * size, t - longest + 1, t == 0
        for n in range(len(arrivals)):
            move, i, j = moves[np.uint64(arrivals[n, 0]), t], arrivals[n, 1], arrivals[n, 2]
            to, own = now + j * N_LENGTHS, np.uint64(j)
            is_counted = i == j and counted[own]
            if is_counted and bounds[own, LATEST, t] - t >= longest - N_LENGTHS:
                factor = 1.0 / held[own, t] if adds else 0.0
                mix(rings[own], (t & wrap) * N_LENGTHS, False, factor, mass, to, N_LENGTHS)
            mix(mass, to, adds, move, mass, before + i * N_LENGTHS, N_LENGTHS)
            adds = i != j or t == 0
            if is_counted and bounds[own, EARLIEST, t] < first + N_LENGTHS:
                low = max(bounds[own, EARLIEST, t] - first, 0)
                at, ring = (first & wrap) * N_LENGTHS, rings[own]
                cut = min(max(bounds[own, _RESCALED, t] - first, low), N_LENGTHS)
                _remove(mass, to, held[own, t] * _RESCALE_BELOW, ring, at, low, cut)
                _remove(mass, to, held[own, t], ring, at, cut, N_LENGTHS)


@exact_kernel
def leaps(moves: Floats, edges: Ints, n_regimes: int) -> Floats:
    """Multiply up the moves within each whole `LEAP`: (leap, target, source)."""
    found = np.zeros((moves.shape[1] // LEAP, n_regimes, n_regimes))
    product = np.empty((2, n_regimes, n_regimes))
    for n in range(len(found)):
        for i in range(n_regimes):
            for j in range(n_regimes):
                product[0, i, j] = i == j
        for step in range(LEAP):
            before, now = product[step & 1], found[n] if step == LEAP - 1 else product[~step & 1]
            now.fill(0.0)
            for e in range(edges.shape[1]):
                move, source, target = moves[e, n * LEAP + step], edges[0, e], edges[1, e]
                for i in range(n_regimes):
                    now[np.uint64(target), i] += move * before[np.uint64(source), i]
    return found


@exact_kernel
def no_run_reaches(
    longest: int,
    moves: Floats,
    arrivals: Ints,
    counted: Bools,
    held: Floats,
    bounds: Ints,
    crossings: Floats,
    is_busy: Bools,
    mass: Floats,
    rings: Floats,
) -> None:
    """Follow the mass in which no run has reached ``longest - lane`` steps.

    ``mass`` is (parity of the step, regime, lane), flat. Each lane removes a run's mass at the
    step when it gets too long: what entered then, which each regime's ring of a power of two
    rows recalls, times the chance of having held on since. ``arrivals`` lists (edge, source,
    target) by target, with staying last. A leap that is not busy is crossed by its `leaps`.
    """
    size = counted.size
    for n in range(is_busy.size):
        if is_busy[n]:
            steps = n * LEAP, min(n * LEAP + LEAP, moves.shape[1])
            _follow(steps, longest, moves, arrivals, counted, held, bounds, mass, rings)
            continue
        for j in range(size):
            for i in range(size):
                to, source = ((n & 1) * size + j) * N_LENGTHS, ((~n & 1) * size + i) * N_LENGTHS
                mix(mass, to, i > 0, crossings[n, j, i], mass, source, N_LENGTHS)
