"""What the rows of a vector autoregression say of the regime, despite gaps in or before them."""

import math

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel
from pymc_regimes.kernels.numerics.densities import HALF_LOG_TWO_PI
from pymc_regimes.kernels.passes.along_path import condition_cov, multiply, sandwich


@exact_kernel
def _follow(
    y: Floats, levels: Floats, A: Floats, cov: Floats, nu: float, first: int, out: Floats
) -> None:
    """Filter from a row whose lags are whole, and write the log density of each row from there."""
    size, m = y.shape[1], len(A)
    state, before, spread = np.empty((m, 1)), np.empty((m, 1)), np.zeros((m, m))
    ones, gain, room = np.eye(m), np.empty(m), np.empty((m, m))
    for i in range(m):
        state[i, 0] = y[first - 1 - i // size, i % size]
    for t in range(first, first + len(out)):
        state, before = before, state
        multiply(state, A, before)
        sandwich(spread, A, room)
        for i in range(size):
            state[i, 0] += levels[min(t, len(levels) - 1), i]
            for j in range(size):
                spread[i, j] += cov[i, j]
        count = squares = log_det = 0.0
        for i in range(size):
            if not np.isnan(y[t, i]):
                variance, surprise = (
                    condition_cov(spread, ones[i], 0.0, gain),
                    y[t, i] - state[i, 0],
                )
                for j in range(m):
                    state[j, 0] += gain[j] * surprise
                count, squares = count + 1, squares + surprise**2 / variance
                log_det += np.log(variance)
        term = -count * HALF_LOG_TWO_PI - squares / 2
        if np.isfinite(nu):
            term = (
                math.lgamma((nu + count) / 2) - math.lgamma(nu / 2) - count * np.log(nu * np.pi) / 2
            )
            term -= (nu + count) / 2 * np.log1p(squares / nu)
        out[t - first] = term - log_det / 2


@exact_kernel
def densities(y: Floats, levels: Floats, A: Floats, cov: Floats, nu: Floats, most: int) -> Floats:
    """Tabulate the rows from each first gap until the lags are whole again, for ``most`` at most.

    Each regime sums the gaps out as if it had held since then. Other rows get zero.
    """
    (count, n_steps, size), n_regimes = y.shape, A.shape[1]
    table, n_lags = np.zeros((count, n_regimes, n_steps)), A.shape[2] // size
    for n in range(count):
        run, first = 0, -1  # whole rows in succession, and the first of those to be filtered
        for t in range(n_steps):
            is_whole = not np.isnan(y[n, t].sum())
            first = t if run >= n_lags and not is_whole else first
            run = run + 1 if is_whole else 0
            if first >= 0 and (run >= n_lags or t - first + 1 == most or t == n_steps - 1):
                for k in range(n_regimes):
                    own = levels[n % len(levels), k], A[n % len(A), k], cov[n % len(cov), k]
                    _follow(y[n], *own, nu[n % len(nu)], first, table[n, k, first : t + 1])
                first = -1
    return table
