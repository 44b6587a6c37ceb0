"""The compiled loops of `find_breaks`.

They work on tables whose entry ``[i, j]`` is the log evidence of the segment that runs from row
``starts[j]`` through row ``first + i``. Every inner loop runs over all starts, and masks those
that are too late: it then vectorises, with no slow remainder.
"""

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.exponential import exp_in_place
from pymc_regimes.kernels.jit import exact_kernel, inlined, kernel

_LOWEST = -200.0  # a log share that counts for nothing, and whose products do not underflow
_UNSAFE = 1e-60  # a sum so small that raising its terms to the lowest might show
_NO_MASS = 1e-20
_HUGE = 1e300  # stands for infinity where two might meet
_LN2 = 0.6931471805599453
_BITS_OF_ROOT_HALF, _ALL_BUT_SIGN = 0x3FE6A09E667F3BCD, 0x7FFFFFFFFFFFFFFF
_ARTANH = tuple(2.0 / np.arange(19, 0, -2))


@inlined
def _log(x: float) -> float:
    """Take the logarithm of a positive number; the C library's does not vectorise."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = np.int64(bits - (power << 52)).view(np.float64)
    z = (mantissa - 1) / (mantissa + 1)
    square, even, odd = z * z, 0.0, 0.0
    for i in range(0, len(_ARTANH), 2):  # in two strands, since each step waits for the last
        odd, even = odd * square**2 + _ARTANH[i], even * square**2 + _ARTANH[i + 1]
    return float((even + odd * square) * z + np.int32(power) * _LN2)


@inlined
def _rotate(room: Floats) -> None:
    """Fold a row into each start's factor by Givens rotations, without roots (Gentleman 1973).

    The row's weight turns into the precision of its prediction.
    """
    factor, sine, cosine, weight, row = room, room[-4, 0], room[-3, 0], room[-2, 0], room[-1]
    last, n = len(row) - 1, len(weight)
    for i in range(last):
        pivot, x = factor[i, i], row[i]
        for j in range(n):
            old, value, left = pivot[j], x[j], weight[j]
            pivot[j] = grown = old + left * value * value
            inverse = 1 / grown
            cosine[j], sine[j] = old * inverse, left * value * inverse
            weight[j] = left * old * inverse
        for k in range(i + 1, last + 1):
            entry, later = factor[i, k], row[k]
            for j in range(n):
                old, value = entry[j], later[j]
                entry[j], later[j] = cosine[j] * old + sine[j] * value, value - x[j] * old
    squares, residual, log_precision = factor[last, last], row[last], factor[last, 0]
    for j in range(n):
        squares[j] += weight[j] * residual[j] * residual[j]
        log_precision[j] += _log(weight[j] if weight[j] > 0 else 1.0)


@inlined
def _solve(factor: Floats, means: Floats, i: int) -> None:
    """Put each start's posterior mean coefficients in ``means[:, i]``."""
    last, n = len(means), means.shape[2]
    for k in range(last - 1, -1, -1):
        mean, target = means[k, i], factor[k, last]
        for j in range(n):
            mean[j] = target[j]
        for other in range(k + 1, last):
            entry, known = factor[k, other], means[other, i]
            for j in range(n):
                mean[j] -= entry[j] * known[j]


@exact_kernel
def regress(
    rows: Floats,
    slopes: Floats,
    n_before: Ints,
    n_loose: int,
    loose_weight: float,
    shape: float,
    constants: Floats,
    starts: Ints,
    n_skipped: Ints,
    first: int,
    room: Floats,
    table: Floats,
    means: Floats,
) -> None:
    """Extend the regressions of `NormalSegments`; fill ``table``, and ``means`` unless empty.

    ``room`` holds their state and then four more entries; ``n_skipped`` is ``n_before[starts]``.
    """
    last = len(slopes) - 1
    squares, log_precision = room[last, last], room[last, 0]
    for i in range(len(table)):
        t, out = first + i, table[i]
        n_through = n_before[t + 1]
        if n_through > n_before[t]:
            for k in range(last + 1):
                x, value, slope = room[-1, k], rows[t, k], slopes[k]
                for j in range(len(out)):
                    x[j] = value + slope * np.int32(t - starts[j])
            weight = room[-2, 0]
            for j in range(len(out)):
                n = n_through - n_skipped[j]
                is_firm = (n > n_loose) | (starts[j] == 0)
                weight[j] = 1.0 if is_firm else loose_weight if n > 0 else 0.0
            _rotate(room)
        for j in range(len(out)):
            out[j] = constants[np.uint64(max(n_through - n_skipped[j], 0))]
        for j in range(len(out)):
            power = shape + 0.5 * np.int32(n_through - n_skipped[j])
            out[j] += 0.5 * log_precision[j] - power * _log(squares[j])
        _solve(room, means, i)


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

    The last starts must be the table's own rows. ``live`` is ``reached[:, starts]``, and is kept
    so. ``unfinished``, unless empty, gets the sum over the segments that are too short to end.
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
    first: int,
    min_length: int,
    log_odds: float,
    own: Floats,
    then: Floats,
    choice: Ints,
    shares: Floats,
    masses: Floats,
) -> None:
    """Pass probability back from the ends of segments to their starts, which run from ``first``.

    ``own`` is the starts' layer and ``then`` the following one. Each holds, by row, the forward
    sum, the probability of a start, and the log weight of the best way on, to ``choice``.
    ``shares`` gets each start's probability given the end; ``masses`` adds each segment's.
    """
    reached, mass, best, chosen = own[0, first:], own[1, first:], own[2, first:], choice[first:]
    n = table.shape[1]
    for i in range(len(table)):
        end, scores, share = first + i + 1, table[i], shares[i]
        n_long = i + 2 - min_length if then[0, end] > -np.inf else 0
        offset = log_odds - then[0, end]
        for j in range(n):
            log_share = reached[j] + scores[j] + offset
            share[j] = log_share if j < n_long else -np.inf
    exp_in_place(shares.reshape(-1), _LOWEST)
    for i in range(len(table) - 1, -1, -1):
        end, scores, share, total = first + i + 1, table[i], shares[i], masses[i]
        later_mass, onward = then[1, end], log_odds + then[2, end]
        for j in range(n):
            is_better = (scores[j] + onward > best[j]) & (j < i + 2 - min_length)
            best[j] = scores[j] + onward if is_better else best[j]
            chosen[j] = end if is_better else chosen[j]
        for j in range(n):
            passed = later_mass * share[j]
            mass[j] += passed
            total[j] += passed


@exact_kernel
def tally(shares: Floats, tallies: Floats) -> None:
    """Add the segments that end within a block to ``tallies``, which is count by start."""
    n = shares.shape[1]
    for k in range(1, len(tallies)):
        earlier = tallies[k]
        for end in range(1, n):
            later, share = tallies[k - 1, end], shares[end - 1]
            if later > _NO_MASS:
                for j in range(n):
                    earlier[j] += later * share[j]
