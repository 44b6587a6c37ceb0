"""A logarithm that vectorises."""

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel

_LN2 = 0.6931471805599453
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_ARTANH = tuple(2.0 / np.arange(19, 0, -2))


@exact_kernel
def log_in_place(values: Floats) -> None:
    """Take the logarithms of positive, finite and normal numbers, to a few units in the last place.

    Each is a power of two times a number near one, for which a short series will do.
    """
    for i in range(values.size):
        bits = np.float64(values[i]).view(np.int64)
        power = (bits - _ROOT_HALF_BITS) >> 52
        rest = np.int64(bits - (power << 52)).view(np.float64)
        ratio, series = (rest - 1.0) / (rest + 1.0), 0.0
        for coefficient in _ARTANH:
            series = series * (ratio * ratio) + coefficient
        values[i] = np.int32(power) * _LN2 + series * ratio + 0.0 * values[i]  # keeps a NaN
