"""Exact distributions of runs of a regime (Aston, Peng and Martin, 2008).

Given the data, the trellis states are a Markov chain with start ``first`` and moves
``moves[edge, t]`` into each step. Run lengths are imbedded in that chain. ``regimes``
maps states to regimes, and ``counted`` marks the states whose runs are of interest.
"""

import numpy as np

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.kernels.jit import inlined, kernel

#: Mass below this is dropped from a recursion, at most twice per step.
NEGLIGIBLE = 1e-19
FREE, FORBIDDEN, REQUIRED = 0, 1, 2
_BLOCK = 256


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
            starts, before, move, after = (
                result[0, regimes[j], 1:],
                present[i],
                moves[e, 1:],
                will_last[j, 1:],
            )
            for t in range(n_steps - 1):
                starts[t] += before[t] * move[t] * after[t]
            _add_product(result[1, regimes[i], :-1], move, lasted[i])
    return result


@kernel
def imbed(
    first: Floats,
    moves: Floats,
    edges: Ints,
    regimes: Ints,
    counted: Bools,
    min_run: int,
    rules: Ints,
    by_occurrence: Floats,
    is_counting: bool,
) -> Floats:
    """Follow the state, the present run's length and the number of runs through time.

    ``rules[0, t]`` and ``rules[1, t]`` forbid or require a start and an end at ``t``. The
    probabilities of the i-th start and end are added to ``by_occurrence[0 or 1, t, i]`` as
    far as it reaches. Returns the probability of obeying the rules, by number of runs if
    ``is_counting``.
    """
    n_steps, n_states, full = moves.shape[1], first.size, min_run - 1
    n_lanes = n_steps // min_run + 2 if is_counting else 1
    n_kept = by_occurrence.shape[2]
    mass = np.zeros((min_run, n_states, n_lanes))
    following = np.zeros_like(mass)
    low, high = 0, min(2, n_lanes)
    for j in range(n_states):
        starts = counted[j] and min_run == 1
        if min_run > 1 or rules[0, 0] != (FORBIDDEN if starts else REQUIRED):
            mass[0, j, int(starts and is_counting)] = first[j]
        if starts and n_kept > 0:
            by_occurrence[0, 0, 0] += first[j]

    for t in range(1, n_steps):
        # A run is known to have started only once it has lasted, ``full`` steps later.
        start_rule = rules[0, t - full] if t >= full else FREE
        end_rule, top = rules[1, t - 1], min(high + 1, n_lanes)
        for age in range(min_run):
            for j in range(n_states):
                following[age, j, low:top] = 0.0
        for e in range(edges.shape[1]):
            i, j, move = edges[0, e], edges[1, e], moves[e, t]
            stays = regimes[i] == regimes[j]
            for age in range(min(min_run, t) if counted[i] else 1):
                new_age = min(age + 1, full) if stays and counted[i] else 0
                starts = counted[j] and new_age == full and not (stays and age == full)
                ends = counted[i] and age == full and not stays
                if start_rule == (FORBIDDEN if starts else REQUIRED):
                    continue
                if end_rule == (FORBIDDEN if ends else REQUIRED):
                    continue
                lanes, shift = mass[age, i], int(starts and is_counting)
                _add_multiple(
                    following[new_age, j], shift, move, lanes, low, min(high, top - shift)
                )
                if starts and n_kept > 0:
                    _add_multiple(
                        by_occurrence[0, t - full], 0, move, lanes, low, min(high, n_kept)
                    )
                if ends and n_kept > 0:
                    row = by_occurrence[1, t - 1]
                    _add_multiple(row, 0, move, lanes[1:], max(low - 1, 0), min(high - 1, n_kept))
        mass, following, high = following, mass, top
        while high - low > 1 and mass[:, :, high - 1].sum() < NEGLIGIBLE:
            high -= 1
        while high - low > 1 and mass[:, :, low].sum() < NEGLIGIBLE:
            low += 1

    totals = np.zeros(high)
    for lane in range(low, high):
        totals[lane] = mass[:, :, lane].sum()
    return totals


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
                    mass[j, lane] -= (
                        entered[slot - age, regimes[j], door, lane] * held[j, door, age]
                    )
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


@kernel
def run_through(
    smoothed: Floats,
    moves: Floats,
    edges: Ints,
    regimes: Ints,
    regime: int,
    anchor: int,
    out: Floats,
) -> tuple[int, int]:
    """Write when the run of ``regime`` that covers ``anchor`` starts and ends, whatever its length.

    ``out[0, d]`` is for a start ``d`` steps before, ``out[1, d]`` for an end ``d`` steps after.
    Returns how many entries of each were written.
    """
    n_steps, n_states = smoothed.shape
    lengths = np.zeros(2, np.int64)
    for side in range(2):
        # Backwards, the chance of holding on until the anchor; forwards, the mass that has.
        held, following = np.zeros(n_states), np.zeros(n_states)
        remaining = 0.0
        for j in range(n_states):
            if regimes[j] == regime:
                held[j] = smoothed[anchor, j] if side else 1.0
                remaining += smoothed[anchor, j]
        for t in range(anchor + 1, n_steps) if side else range(anchor, -1, -1):
            following.fill(0.0)
            continuing = 0.0
            for e in range(edges.shape[1] if t > 0 else 0):
                i, j = edges[0, e], edges[1, e]
                if regimes[i] == regime == regimes[j]:
                    flow = moves[e, t] * held[i if side else j]
                    following[j if side else i] += flow
                    continuing += flow if side else flow * smoothed[t - 1, i]
            out[side, lengths[side]] = max(remaining - continuing, 0.0)
            lengths[side] += 1
            held, following, remaining = following, held, continuing
            if remaining < 1e-13:
                break
    return lengths[0], lengths[1]
