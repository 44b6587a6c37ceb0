"""PyMC's simplex transform, row by row."""

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel
from pymc_regimes.kernels.numerics.random import TINY
from pymc_regimes.kernels.passes.logspace import normalise


@exact_kernel
def from_simplex(free: Floats) -> Floats:
    """Undo `to_simplex`."""
    rows = np.empty((free.shape[0], free.shape[1] + 1))
    for i in range(rows.shape[0]):
        for j in range(free.shape[1]):
            rows[i, j] = free[i, j]
        rows[i, -1] = -free[i].sum()
        normalise(rows[i])
        for j in range(rows.shape[1]):
            rows[i, j] = max(np.exp(rows[i, j]), TINY)
    return rows


@exact_kernel
def to_simplex(rows: Floats) -> Floats:
    """Give centred logs, without the last."""
    free = np.empty((rows.shape[0], rows.shape[1] - 1))
    for i in range(rows.shape[0]):
        mean = 0.0
        for probability in rows[i]:
            mean += np.log(probability) / rows.shape[1]
        for j in range(free.shape[1]):
            free[i, j] = np.log(rows[i, j]) - mean
    return free
