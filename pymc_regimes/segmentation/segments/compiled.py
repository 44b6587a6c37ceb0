"""The compiled loops that tabulate the evidence of segments.

Entry ``[i, j]`` of a table is the log evidence of the segment that runs from row ``starts[j]``
through row ``first + i``. Every inner loop of `regress` runs over all starts, and masks those
that are too late, so that it vectorises.
"""

from math import lgamma

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined
from pymc_regimes.kernels.numerics.densities import HALF_LOG_TWO_PI
from pymc_regimes.kernels.numerics.logarithm import fast_log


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
        log_precision[j] += fast_log(weight[j] if weight[j] > 0 else 1.0)


@exact_kernel
def rotate(room: Floats) -> None:
    """Do as `_rotate`, for Python."""
    _rotate(room)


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
    time: Floats,
    n_before: Ints,
    n_loose: int,
    loose_weight: float,
    shape: float,
    least_square: float,
    constants: Floats,
    starts: Ints,
    start_times: Floats,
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
                x, value, slope, now = room[-1, k], rows[t, k], slopes[k], time[t]
                for j in range(len(out)):
                    x[j] = value + slope * (now - start_times[j])
            weight = room[-2, 0]
            for j in range(len(out)):
                n = n_through - n_skipped[j]
                is_firm = (n > n_loose) | (starts[j] == 0)
                weight[j] = 1.0 if is_firm else loose_weight if n > 0 else 0.0
                squares[j] += least_square if n > 0 else 0.0
            _rotate(room)
        for j in range(len(out)):
            out[j] = constants[np.uint64(max(n_through - n_skipped[j], 0))]
        for j in range(len(out)):
            power = shape + 0.5 * np.int32(n_through - n_skipped[j])
            out[j] += 0.5 * log_precision[j] - power * fast_log(squares[j])
        _solve(room, means, i)


@inlined
def _half_deviance(count: float, expected: float) -> float:
    """Give ``count * log(count / expected) + expected - count``, to full relative precision."""
    if count == 0:
        return expected
    z = (count - expected) / (count + expected)
    if abs(z) > 0.02:
        return count * fast_log(count / expected) + expected - count
    tail = 1 / 3 + z * z * (1 / 5 + z * z * (1 / 7 + z * z / 9))
    return (count - expected) * z + 2 * count * z * z * z * tail


@inlined
def _pooling_loss(total: float, exposure: float, count: float, own: float) -> float:
    """Give the log likelihood that is lost when two Poisson counts must share one rate."""
    rate = (total + count) / (exposure + own)
    return _half_deviance(total, rate * exposure) + _half_deviance(count, rate * own)


@inlined
def _stirling_rest(x: float) -> float:
    """Give ``lgamma(x) - x * log(x) + x``, which stays small where its terms are huge."""
    if x < 20:
        return lgamma(x) - x * fast_log(x) + x
    square = 1 / (x * x)
    series = 1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))
    return HALF_LOG_TWO_PI - fast_log(x) / 2 + series / x


@exact_kernel
def log_peaks(counts: Floats, sizes: Floats, is_poisson: bool) -> Floats:
    """Give each count's log probability under the law whose mean it is."""
    peaks = np.zeros(len(counts))
    for t, count in enumerate(counts):
        if count > 0:
            peaks[t] = -_stirling_rest(count) - fast_log(count)
            if not is_poisson:
                peaks[t] += _stirling_rest(count + sizes[t]) - _stirling_rest(sizes[t])
    return peaks


@exact_kernel
def pool_counts(
    counts: Floats,
    sizes: Floats,
    peaks: Floats,
    is_poisson: bool,
    starts: Ints,
    first: int,
    state: Floats,
    table: Floats,
    means: Floats,
) -> None:
    """Extend the sums of `CountSegments`; fill ``table``, and ``means`` unless empty."""
    for i in range(len(table)):
        t = first + i
        count, size = counts[t], sizes[t]
        for j in range(len(starts)):
            total, summed = state[0, j], state[1, j]
            if starts[j] <= t and not np.isnan(count):
                if is_poisson:
                    loss = _pooling_loss(total, summed, count, size)
                else:
                    loss = _pooling_loss(total, total + summed, count, count + size)
                    loss += _pooling_loss(summed, total + summed, size, count + size)
                total, summed = total + count, summed + size
                state[0, j], state[1, j] = total, summed
                state[2, j] += peaks[t] - loss
            table[i, j] = state[2, j] + _stirling_rest(total)
            if not is_poisson:
                table[i, j] += _stirling_rest(summed) - _stirling_rest(total + summed)
            if means.size:
                means[0, i, j] = total / (summed if is_poisson else summed - 1)
