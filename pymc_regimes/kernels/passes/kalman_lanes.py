"""Many Kalman steps side by side, and their derivatives.

Every array is (row, column, lane), and a vector is one column. The noise of the observations is
diagonal, so they are taken one at a time and nothing is inverted.
"""

from typing import NamedTuple

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined
from pymc_regimes.kernels.compiler.packs import LANES, get, put, zero


class Lanes(NamedTuple):
    """A step's parameters and states, or the derivatives for them.

    Attributes
    ----------
    errors : the observations less their intercepts
    old_mean, old_cov : the state before the step
    product : ``A @ old_cov``
    gains, variances, surprises : by observation: its covariance with the state, its variance, and
        its departure from its mean, each given the observations before it
    """

    A: Floats
    c: Floats
    Q: Floats
    C: Floats
    errors: Floats
    R: Floats
    old_mean: Floats
    old_cov: Floats
    mean: Floats
    cov: Floats
    product: Floats
    gains: Floats
    variances: Floats
    surprises: Floats


@exact_kernel
def make_lanes(m: int, d: int, count: int) -> Lanes:
    """Make room for at least ``count`` steps of ``m`` states and ``d`` variables."""
    n = -(-count // LANES) * LANES

    def room(rows: int, columns: int) -> Floats:
        return np.zeros((rows, columns, n))

    return Lanes(
        room(m, m), room(m, 1), room(m, m), room(d, m), room(d, 1), room(d, 1),
        room(m, 1), room(m, m), room(m, 1), room(m, m),
        room(m, m), room(d, m), room(d, 1), room(d, 1),
    )  # fmt: skip


@inlined
def _add(array: Floats, row: int, column: int, lane: int, value: float) -> None:
    put(array, row, column, lane, get(array, row, column, lane) + value)


@inlined
def predict(x: Lanes) -> None:
    """Move the old state on to ``mean`` and ``cov``."""
    m = len(x.A)
    for n in range(0, x.A.shape[2], LANES):
        for i in range(m):
            mean = get(x.c, i, 0, n)
            for j in range(m):
                mean += get(x.A, i, j, n) * get(x.old_mean, j, 0, n)
                total = zero()
                for k in range(m):
                    total += get(x.A, i, k, n) * get(x.old_cov, k, j, n)
                put(x.product, i, j, n, total)
            put(x.mean, i, 0, n, mean)
            for j in range(i + 1):
                total = get(x.Q, i, j, n)
                for k in range(m):
                    total += get(x.product, i, k, n) * get(x.A, j, k, n)
                put(x.cov, i, j, n, total)
                put(x.cov, j, i, n, total)


@inlined
def _absorb(x: Lanes, r: int, n: int, sign: float) -> None:
    """Change the state by observation ``r``; with a negative sign, undo that."""
    precision = sign / get(x.variances, r, 0, n)
    for i in range(len(x.A)):
        gain = get(x.gains, r, i, n) * precision
        _add(x.mean, i, 0, n, gain * get(x.surprises, r, 0, n))
        for j in range(i + 1):
            entry = get(x.cov, i, j, n) - gain * get(x.gains, r, j, n)
            put(x.cov, i, j, n, entry)
            put(x.cov, j, i, n, entry)


@inlined
def observe(x: Lanes, r: int) -> None:
    """Update the state by observation ``r``."""
    m = len(x.A)
    for n in range(0, x.A.shape[2], LANES):
        variance, surprise = get(x.R, r, 0, n), get(x.errors, r, 0, n)
        for i in range(m):
            gain = zero()
            for j in range(m):
                gain += get(x.cov, i, j, n) * get(x.C, r, j, n)
            put(x.gains, r, i, n, gain)
            variance += get(x.C, r, i, n) * gain
            surprise -= get(x.C, r, i, n) * get(x.mean, i, 0, n)
        put(x.variances, r, 0, n, variance)
        put(x.surprises, r, 0, n, surprise)
        _absorb(x, r, n, 1.0)


@inlined
def pull_back_observation(x: Lanes, slopes: Lanes, d_log_density: Floats, r: int) -> None:
    """Undo `observe`, and take the derivatives for the state back through it."""
    m = len(x.A)
    for n in range(0, x.A.shape[2], LANES):
        _absorb(x, r, n, -1.0)
        precision, weight = 1.0 / get(x.variances, r, 0, n), get(d_log_density, 0, 0, n)
        step, along_mean, along_cov = get(x.surprises, r, 0, n) * precision, zero(), zero()
        for i in range(m):
            total = zero()
            for j in range(m):
                total += get(slopes.cov, i, j, n) * get(x.gains, r, j, n)
            along_mean += get(slopes.mean, i, 0, n) * get(x.gains, r, i, n)
            along_cov += total * get(x.gains, r, i, n)
            put(slopes.gains, r, i, n, get(slopes.mean, i, 0, n) * step - 2.0 * precision * total)
        d_surprise = along_mean * precision - weight * step
        d_variance = (along_cov * precision - along_mean * step) * precision
        d_variance += 0.5 * weight * (step * step - precision)
        _add(slopes.R, r, 0, n, d_variance)
        _add(slopes.errors, r, 0, n, d_surprise)
        for i in range(m):
            _add(slopes.gains, r, i, n, d_variance * get(x.C, r, i, n))
        for i in range(m):
            loading, d_gain = get(x.C, r, i, n), get(slopes.gains, r, i, n)
            total = d_variance * get(x.gains, r, i, n) - d_surprise * get(x.mean, i, 0, n)
            for j in range(m):
                other = get(slopes.gains, r, j, n)
                total += get(x.cov, i, j, n) * other
                _add(slopes.cov, i, j, n, 0.5 * (d_gain * get(x.C, r, j, n) + loading * other))
            _add(slopes.C, r, i, n, total)
            put(slopes.mean, i, 0, n, get(slopes.mean, i, 0, n) - d_surprise * loading)


@inlined
def pull_back_prediction(x: Lanes, slopes: Lanes) -> None:
    """Take the derivatives for the state back through `predict`, to those for the old state."""
    m = len(x.A)
    for n in range(0, x.A.shape[2], LANES):
        for i in range(m):
            _add(slopes.c, i, 0, n, get(slopes.mean, i, 0, n))
            for j in range(m):
                _add(slopes.Q, i, j, n, get(slopes.cov, i, j, n))
                d_move, moved = zero(), zero()
                for k in range(m):
                    d_move += get(slopes.cov, i, k, n) * get(x.product, k, j, n)
                    moved += get(slopes.cov, i, k, n) * get(x.A, k, j, n)
                through_mean = get(slopes.mean, i, 0, n) * get(x.old_mean, j, 0, n)
                _add(slopes.A, i, j, n, 2.0 * d_move + through_mean)
                put(slopes.product, i, j, n, moved)
        for i in range(m):
            d_mean = zero()
            for j in range(m):
                d_mean += get(x.A, j, i, n) * get(slopes.mean, j, 0, n)
            put(slopes.old_mean, i, 0, n, d_mean)
            for j in range(i + 1):
                total = zero()
                for k in range(m):
                    total += get(x.A, k, i, n) * get(slopes.product, k, j, n)
                put(slopes.old_cov, i, j, n, total)
                put(slopes.old_cov, j, i, n, total)
