"""The recursion ``x[t] = drive[t] + carry[t] * x[t - 1]``, on arrays of (series, time, column)."""

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel


@exact_kernel
def accumulate(drive: Floats, carry: Floats) -> Floats:
    """Run it from zero."""
    if drive.shape != carry.shape:
        raise ValueError("The terms of a recurrence must have one shape.")
    values = np.empty(drive.shape)
    for n in range(drive.shape[0]):
        for k in range(drive.shape[2]):
            x = 0.0
            for t in range(drive.shape[1]):
                x = values[n, t, k] = drive[n, t, k] + carry[n, t, k] * x
    return values


@exact_kernel
def pull_back(carry: Floats, values: Floats, d_values: Floats) -> tuple[Floats, Floats]:
    """Turn a gradient for the values into those for ``drive`` and ``carry``."""
    d_drive, d_carry = np.empty(carry.shape), np.zeros(carry.shape)
    for n in range(carry.shape[0]):
        for k in range(carry.shape[2]):
            total = factor = 0.0
            for step in range(carry.shape[1]):
                t = np.uint64(carry.shape[1] - 1 - step)
                total = d_drive[n, t, k] = d_values[n, t, k] + factor * total
                factor = carry[n, t, k]
                if t:
                    d_carry[n, t, k] = total * values[n, t - np.uint64(1), k]
    return d_drive, d_carry
