"""Exact distributions of runs of a regime (Aston, Peng and Martin, 2008).

Given the data, the trellis states are a Markov chain with start ``first`` and moves
``moves[edge, t]`` into each step. Run lengths are imbedded in that chain. ``regimes``
maps states to regimes, and ``counted`` marks the states whose runs are of interest.
"""

import numpy as np

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.lanes import GROUP, mix
from pymc_regimes.kernels.compiler.simd import prefetch

#: Mass below this is dropped from a recursion, at most twice per step.
NEGLIGIBLE = 1e-19
FREE, FORBIDDEN, REQUIRED = 0, 1, 2
_BLOCK, _LOOK_AHEAD = 256, 2


@kernel
def conditional_moves(smoothed: Floats, pairs: Floats, edges: Ints) -> Floats:
    """Divide the probability of each edge by that of its source; time becomes the last axis."""
    moves = np.empty((edges.shape[1], pairs.shape[0]))
    for e in range(edges.shape[1]):
        source = np.uint64(edges[0, e])
        moves[e, 0] = 0.0
        for t in range(pairs.shape[0] - 1):
            moves[e, t + 1] = pairs[t + 1, e] / max(smoothed[t, source], 1e-300)
    return moves


@kernel
def _add_product(out: Floats, left: Floats, right: Floats) -> None:
    for i in range(out.size):
        out[i] += left[i] * right[i]


@inlined
def _add_multiple(
    out: Floats, offset: int, factor: float, values: Floats, low: int, high: int
) -> None:
    for i in range(np.uint64(low), np.uint64(max(high, low))):
        out[i + np.uint64(offset)] += factor * values[i]


@kernel
def starts_and_ends(
    smoothed: Floats, moves: Floats, edges: Ints, regimes: Ints, n_regimes: int, min_run: int
) -> Floats:
    """Give the probabilities that a long enough run starts and ends: (2, regime, time)."""
    n_steps, n_states = smoothed.shape
    present = smoothed.T.copy()
    lasted, will_last = present, np.ones((n_states, n_steps))
    for _ in range(min(min_run, n_steps + 1) - 1):
        longer_past, longer_future = np.zeros_like(present), np.zeros_like(present)
        for e in range(edges.shape[1]):
            i, j = edges[0, e], edges[1, e]
            if regimes[i] == regimes[j]:
                _add_product(longer_past[j, 1:], moves[e, 1:], lasted[i])
                _add_product(longer_future[i, :-1], moves[e, 1:], will_last[j, 1:])
        lasted, will_last = longer_past, longer_future

    result = np.zeros((2, n_regimes, n_steps))
    for j in range(n_states):
        result[0, regimes[j], 0] += present[j, 0] * will_last[j, 0]
    for e in range(edges.shape[1]):
        i, j = edges[0, e], edges[1, e]
        if regimes[i] != regimes[j]:
            starts, move = result[0, regimes[j], 1:], moves[e, 1:]
            before, after = present[i], will_last[j, 1:]
            for t in range(n_steps - 1):
                starts[t] += before[t] * move[t] * after[t]
            _add_product(result[1, regimes[i], :-1], move, lasted[i])
    return result


@inlined
def _add_lanes(out: Floats, factor: float, mass: Floats, source: int, low: int, high: int) -> None:
    for i in range(np.uint64(low), np.uint64(max(min(high, out.size), low))):
        out[i] += factor * mass[np.uint64(source) + i]


@inlined
def _lanes_total(mass: Floats, start: int, stop: int, stride: int, n_lanes: int) -> float:
    total = 0.0
    for row in range(start, stop, stride):
        for lane in range(np.uint64(row), np.uint64(row + n_lanes)):
            total += mass[lane]
    return total


@inlined
def _imbed(
    mass: Floats,
    stride: int,
    moves: Floats,
    links: Ints,
    full: int,
    rules: Ints,
    by_occurrence: Floats,
    is_counting: bool,
) -> tuple[int, int]:
    size, low, high = mass.size // 2, 0, GROUP
    for t in range(1, moves.shape[1]):
        # A run is known to have started only once it has lasted, ``full`` steps later.
        start_rule, end_rule = rules[0, t - full] if t >= full else FREE, rules[1, t - 1]
        now, before = (t & 1) * size + GROUP, (~t & 1) * size + GROUP
        top = before + high - 1
        if is_counting and _lanes_total(mass, top, before + size, stride, 1) > NEGLIGIBLE:
            high += GROUP
        for n in range(len(links)):
            move, starts, ends = moves[np.uint64(links[n, 0]), t], links[n, 3], links[n, 4]
            is_barred = (start_rule == REQUIRED - starts) | (end_rule == REQUIRED - ends)
            source, to = before + links[n, 1] * stride, now + links[n, 2] * stride + low
            adds, shift = n > 0 and links[n, 2] == links[n - 1, 2], starts * is_counting
            mix(mass, to, adds, 0.0 if is_barred else move, mass, source + low - shift, high - low)
            if starts and by_occurrence.size and t >= full:
                _add_lanes(by_occurrence[0, t - full], move, mass, source, low, high)
            if ends and by_occurrence.size:
                ended = by_occurrence[1, t - 1]
                _add_lanes(ended, move, mass, source + 1, max(low - 1, 0), high - 1)
        if by_occurrence.size and t + _LOOK_AHEAD < moves.shape[1]:
            # The table is far larger than the cache, and its rows are too short to be foreseen.
            for lane in range(low, min(high, by_occurrence.shape[2]), 8):
                prefetch(by_occurrence[0, max(t + _LOOK_AHEAD - full, 0)], lane, (0,))
                prefetch(by_occurrence[1, t + _LOOK_AHEAD], lane, (0,))
        if t == 1:  # no link leads to some of the rows in which the chain starts
            for row in range(before, before + size, stride):
                mix(mass, row, False, 0.0, mass, row, GROUP)
        is_due = t % GROUP == 0 and high - low > GROUP
        if is_due and _lanes_total(mass, now + low, now + size, stride, GROUP) < NEGLIGIBLE:
            for row in range(GROUP + low, 2 * size, stride):
                mix(mass, row, False, 0.0, mass, row, GROUP)
            low += GROUP
    return low, high


@kernel
def imbed(
    mass: Floats,
    stride: int,
    moves: Floats,
    links: Ints,
    full: int,
    rules: Ints,
    by_occurrence: Floats,
    is_counting: bool,
) -> tuple[int, int]:
    """Follow the state, the present run's age up to ``full`` and the number of runs through time.

    ``mass`` is (parity of the step, row, lane), flat, with rows ``stride`` apart. A row stands for
    a state and an age; after one empty group, its lanes count runs if ``is_counting``. ``links``
    lists, by target, an edge, its source and target rows, and whether it starts and ends a run.

    ``rules[0, t]`` and ``rules[1, t]`` forbid or require a start and an end at ``t``. The
    probabilities of the i-th start and end are added to ``by_occurrence[0 or 1, t, i]`` as
    far as it reaches. Returns the range of counts that have mass at the last step.
    """
    return _imbed(mass, stride, moves, links, full, rules, by_occurrence, is_counting)


@kernel
def _oldest_runs(
    smoothed: Floats, moves: Floats, edges: Ints, regimes: Ints, counted: Bools
) -> Ints:
    """Bound the length that the run in progress at each step can have."""
    n_steps, n_states = smoothed.shape
    by_age, following = np.zeros((n_states, n_steps + 1)), np.zeros((n_states, n_steps + 1))
    oldest = np.ones(n_steps, np.int64)
    for j in range(n_states):
        by_age[j, 0] = smoothed[0, j] * counted[j]
    for t in range(1, n_steps):
        length = oldest[t - 1] + 1
        for j in range(n_states):
            following[j, :length] = 0.0
        for e in range(edges.shape[1]):
            i, j = edges[0, e], edges[1, e]
            if counted[j] and regimes[i] == regimes[j]:
                _add_multiple(following[j], 1, moves[e, t], by_age[i], 0, length - 1)
            elif counted[j]:
                following[j, 0] += smoothed[t - 1, i] * moves[e, t]
        by_age, following = following, by_age
        while length > 1 and by_age[:, length - 1].sum() < NEGLIGIBLE:
            length -= 1
        oldest[t] = length
    return oldest


@kernel
def _number_doors(first: Floats, edges: Ints, regimes: Ints) -> Ints:
    """Number, within each regime, the states in which a run can begin; -1 for the others."""
    is_door = first > 0.0
    for e in range(edges.shape[1]):
        if regimes[edges[0, e]] != regimes[edges[1, e]]:
            is_door[edges[1, e]] = True
    doors, used = np.full(first.size, -1), np.zeros(regimes.max() + 1, np.int64)
    for j in range(first.size):
        if is_door[j]:
            doors[j] = used[regimes[j]]
            used[regimes[j]] += 1
    return doors


@kernel
def _no_run_reaches(
    first: Floats,
    moves: Floats,
    edges: Ints,
    regimes: Ints,
    counted: Bools,
    oldest: Ints,
    shortest: int,
    out: Floats,
) -> None:
    """Write the probability that no run reaches ``shortest + i`` steps into ``out[i]``.

    Each lane follows the chain, and removes a run's mass at the step when it gets too
    long: the mass that entered then, times the chance of having held on since.
    """
    n_states, n_lanes = first.size, out.size
    longest = shortest + n_lanes - 1
    doors = _number_doors(first, edges, regimes)
    n_doors = doors.max() + 1
    mass, following = np.zeros((n_states, n_lanes)), np.zeros((n_states, n_lanes))
    held = np.zeros((n_states, n_doors, longest + 1))
    held_next = np.zeros_like(held)
    entered = np.zeros((longest, regimes.max() + 1, n_doors, n_lanes))
    for t in range(moves.shape[1]):
        n_ages, slot = min(oldest[t], longest), t % longest
        following.fill(0.0)
        entered[slot].fill(0.0)
        for j in range(n_states):
            if counted[j]:
                for door in range(n_doors):
                    held_next[j, door, :n_ages] = 0.0
                    held_next[j, door, 0] = doors[j] == door
            if t == 0 and doors[j] >= 0:
                following[j].fill(first[j])
                entered[0, regimes[j], doors[j]].fill(first[j])
        for e in range(edges.shape[1] if t > 0 else 0):
            i, j, move = edges[0, e], edges[1, e], moves[e, t]
            _add_multiple(following[j], 0, move, mass[i], 0, n_lanes)
            if counted[j] and regimes[i] != regimes[j]:
                _add_multiple(entered[slot, regimes[j], doors[j]], 0, move, mass[i], 0, n_lanes)
            elif counted[j]:
                for door in range(n_doors):
                    _add_multiple(held_next[j, door], 1, move, held[i, door], 0, n_ages - 1)
        mass, following, held, held_next = following, mass, held_next, held
        for j in range(n_states):
            for door in range(n_doors if counted[j] else 0):
                for lane in range(n_ages - shortest + 1):
                    age = shortest + lane - 1
                    began = entered[slot - age, regimes[j], door, lane]
                    mass[j, lane] -= began * held[j, door, age]
    for lane in range(n_lanes):
        out[lane] = mass[:, lane].sum()


@kernel
def longest_run(
    smoothed: Floats, moves: Floats, edges: Ints, regimes: Ints, counted: Bools
) -> Floats:
    """Give the distribution of the longest run's length, from 0."""
    oldest = _oldest_runs(smoothed, moves, edges, regimes, counted)
    top = int(oldest.max()) + 1
    shorter_than = np.zeros(top + 1)
    shorter_than[top] = 1.0
    while top > 1 and shorter_than[top] > 1e-14:
        bottom = max(top - _BLOCK, 1)
        block = shorter_than[bottom:top]
        _no_run_reaches(smoothed[0], moves, edges, regimes, counted, oldest, bottom, block)
        top = bottom
    for length in range(shorter_than.size - 1):
        shorter_than[length] = max(shorter_than[length + 1] - shorter_than[length], 0.0)
    return shorter_than[:-1]


@inlined
def _reach(
    smoothed: Floats, moves: Floats, stays: Ints, anchor: int, side: int, held: Floats, out: Floats
) -> int:
    """Backwards, ``held[0]`` is the chance of holding on until the anchor; forwards, its mass."""
    n_steps, n_states = smoothed.shape
    remaining = 0.0
    for j in range(n_states):
        remaining += held[0, j] * smoothed[anchor, j]
        held[0, j] *= smoothed[anchor, j] if side else 1.0
    n_distances = n_steps - 1 - anchor if side else anchor + 1
    for distance in range(n_distances):
        t = np.uint64(anchor + 1 + distance if side else anchor - distance)
        now, following, continuing = np.uint64(distance & 1), np.uint64(~distance & 1), 0.0
        for j in range(n_states):
            held[following, j] = 0.0
        for n in range(len(stays) if t > 0 else 0):
            source, target = np.uint64(stays[n, 1]), np.uint64(stays[n, 2])
            flow = moves[np.uint64(stays[n, 0]), t] * held[now, source if side else target]
            held[following, target if side else source] += flow
            continuing += flow if side else flow * smoothed[t - np.uint64(1), source]
        out[distance], remaining = max(remaining - continuing, 0.0), continuing
        if remaining < 1e-13:
            return distance + 1
    return n_distances


@kernel
def run_through(
    smoothed: Floats, moves: Floats, stays: Ints, states: Floats, anchor: int, out: Floats
) -> tuple[int, int]:
    """Write when the run of a regime that covers ``anchor`` starts and ends, whatever its length.

    ``states`` is one for the regime's states, and ``stays`` lists (edge, source, target) within it.
    ``out[0, d]`` is for a start ``d`` steps before, ``out[1, d]`` for an end ``d`` steps after.
    Returns how many entries of each were written.
    """
    held, lengths = np.empty((2, states.size)), np.empty(2, np.int64)
    for side in range(2):
        for j in range(states.size):
            held[0, j] = states[j]
        lengths[side] = _reach(smoothed, moves, stays, anchor, side, held, out[side])
    return lengths[0], lengths[1]
