"""An exponential that vectorises."""

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel

_LOG2_E = 1.4426950408889634
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves a double's biased exponent in the low bits
_TAYLOR = tuple(1.0 / np.cumprod([1.0, *range(1, 13)])[::-1])


@exact_kernel
def exp_in_place(values: Floats, lowest: float) -> None:
    """Exponentiate values up to 700, first raising finite ones to at least ``lowest``.

    Numba calls the scalar ``exp`` of the C library; this range-reduced polynomial is as
    accurate (two units in the last place) and vectorises. ``lowest`` must exceed -700.
    """
    for i in range(values.size):
        value = values[i]
        x = lowest if value < lowest else value
        rounded = x * _LOG2_E + _ROUNDER
        power = rounded - _ROUNDER
        remainder = (x - power * _LN2_HIGH) - power * _LN2_LOW
        series = _TAYLOR[0]
        for coefficient in _TAYLOR[1:]:
            series = series * remainder + coefficient
        two_to_power = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
        values[i] = 0.0 if value == -np.inf else series * two_to_power
