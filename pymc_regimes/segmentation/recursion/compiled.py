"""The compiled loops of the forward and backward sums.

They work on tables whose entry ``[i, j]`` is the log evidence of the segment that runs from row
``starts[j]`` through row ``first + i``. Every inner loop runs over all starts, and masks those
that are too late: it then vectorises.
"""

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined, kernel
from pymc_regimes.kernels.numerics.exponential import exp_in_place

_LOWEST = -200.0  # a log share that counts for nothing, and whose products do not underflow
_UNSAFE = 1e-60  # a sum so small that raising its terms to the lowest might show
_NO_MASS = 1e-20
_HUGE = 1e300  # stands for infinity where two might meet
_ALL_BUT_SIGN = 0x7FFFFFFFFFFFFFFF


@kernel
def _exponentiate(left: Floats, right: Floats, low: int, high: int, terms: Floats) -> float:
    """Set ``terms`` to ``exp(left + right - top)`` from ``low`` up to ``high``; give that top."""
    # The largest is found among integers that sort like the floats, since that vectorises.
    key = -_ALL_BUT_SIGN
    for j in range(terms.size):
        term = left[j] + right[j]
        terms[j] = term = term if (low <= j) & (j < high) else -np.inf
        bits = np.float64(term).view(np.int64)
        key = max(key, int(bits ^ (bits >> 63 & _ALL_BUT_SIGN)))
    top = max(np.int64(key ^ (key >> 63 & _ALL_BUT_SIGN)).view(np.float64), -_HUGE)
    for j in range(terms.size):
        terms[j] -= top
    exp_in_place(terms, _LOWEST)
    return float(top)


@kernel
def advance(
    table: Floats,
    starts: Ints,
    first: int,
    min_length: int,
    following: Ints,
    log_odds: Floats,
    reached: Floats,
    live: Floats,
    room: Floats,
    unfinished: Floats,
) -> None:
    """Sum over the start of the segment that ends at each row of the table.

    The last starts must be the table's own rows. ``live`` holds each start's log weight, and gets
    those of the new ones. ``unfinished``, unless empty, gets the sum over the segments that are too
    short to end.
    ``room`` is zero, with a row for each layer and three more.

    Layers share one row of exponentials, which each weighs by its ratio to their envelope. A
    layer whose sum is then too small to trust takes exponentials of its own.
    """
    n_layers, n_older = len(following), len(starts) - len(table)
    envelope, shared, own = room[-1], room[-2], room[-3]
    n_long = n_weighed = none = int(np.int64(0))  # a literal would compile callees twice
    for i in range(len(table)):
        end, n = first + i + 1, n_older + i + 1
        while n_long < n and starts[n_long] <= end - min_length:
            n_long += 1
        for j in range(n_weighed, n):
            envelope[j] = -_HUGE
            for layer in range(n_layers):
                room[layer, j] = live[layer, j] - _level(reached[layer, first])
                envelope[j] = max(envelope[j], room[layer, j])
            for layer in range(n_layers):
                room[layer, j] -= envelope[j]
        for layer in range(n_layers):
            exp_in_place(room[layer, n_weighed:n], _LOWEST)
        n_weighed = n
        top = _exponentiate(envelope, table[i], none, n_long, shared)
        for layer in range(n_layers):
            offset, total = top + _level(reached[layer, first]), 0.0
            for j in range(len(shared)):
                total += room[layer, j] * shared[j]
            if 0 < total < _UNSAFE:
                offset, total = _exponentiate(live[layer], table[i], none, n_long, own), _sum(own)
            reached[following[layer], end] = log_odds[layer] + offset + np.log(total)
            if n < len(starts):
                live[following[layer], n] = reached[following[layer], end]
            if unfinished.size:
                offset = _exponentiate(live[layer], table[i], n_long, n, own)
                unfinished[layer, end - 1] = offset + np.log(_sum(own))


@inlined
def _level(log_weight: float) -> float:
    return log_weight if log_weight > -np.inf else 0.0


@kernel
def _sum(terms: Floats) -> float:
    total = 0.0
    for j in range(terms.size):
        total += terms[j]
    return total


@exact_kernel
def retreat(
    table: Floats,
    starts: Ints,
    first: int,
    min_length: int,
    log_odds: float,
    live: Floats,
    onward: Floats,
    own: Floats,
    then: Floats,
    reached: Floats,
    shares: Floats,
    masses: Floats,
) -> None:
    """Pass probability back from the ends of segments, at the table's rows, to their starts.

    ``onward`` holds for each start its probability, the log weight of the best way on from it, and
    where that way's first segment ends. ``own`` holds the same by row, and gets it for the table's
    own rows, which are the last starts. ``then`` and ``reached`` belong to the following layer.
    ``shares`` gets each start's probability given the end; ``masses`` adds each segment's.
    """
    mass, best, chosen, n = onward[0], onward[1], onward[2], len(starts)
    for i in range(len(table)):
        end, scores, share = first + i + 1, table[i], shares[i]
        latest = end - min_length if reached[end] > -np.inf else -1
        offset = log_odds - reached[end]
        for j in range(n):
            log_share = live[j] + scores[j] + offset
            share[j] = log_share if starts[j] <= latest else -np.inf
    exp_in_place(shares.reshape(-1), _LOWEST)
    for i in range(len(table) - 1, -1, -1):
        end, scores, share, total = first + i + 1, table[i], shares[i], masses[i]
        later_mass, later_best = then[0, end], log_odds + then[1, end]
        for j in range(n):
            is_better = (scores[j] + later_best > best[j]) & (starts[j] <= end - min_length)
            best[j] = scores[j] + later_best if is_better else best[j]
            chosen[j] = end if is_better else chosen[j]
        for j in range(n):
            passed = later_mass * share[j]
            mass[j] += passed
            total[j] += passed
        for k in range(3):
            own[k, first + i] = onward[k, n - len(table) + i]


@exact_kernel
def tally(shares: Floats, tallies: Floats) -> None:
    """Add the segments that start and end within a block to ``tallies``, which is count by row.

    Its last column is the row after the block.
    """
    n = len(shares)
    for k in range(1, len(tallies)):
        earlier = tallies[k]
        for end in range(1, n + 1):
            later, share = tallies[k - 1, end], shares[end - 1]
            if later > _NO_MASS:
                for j in range(n):
                    earlier[j] += later * share[j]
