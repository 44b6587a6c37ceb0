"""A logarithm that vectorises, which the C library's does not."""

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined

_LN2 = 0.6931471805599453
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_ARTANH = tuple(2.0 / np.arange(19, 0, -2))


@inlined
def fast_log(x: float) -> float:
    """Take the logarithm of a positive, finite and normal number, to a few units in the last place.

    It is a power of two times a number near one, for which a short series will do.
    """
    bits = np.float64(x).view(np.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (power << 52)).view(np.float64)
    z = (mantissa - 1) / (mantissa + 1)
    square, even, odd = z * z, 0.0, 0.0
    for i in range(0, len(_ARTANH), 2):  # in two partial sums, since each step waits for the last
        odd, even = odd * square**2 + _ARTANH[i], even * square**2 + _ARTANH[i + 1]
    return float((even + odd * square) * z + np.int32(power) * _LN2)


@exact_kernel
def log_in_place(values: Floats) -> None:
    """Apply `fast_log`, but keep any NaN."""
    for i in range(values.size):
        values[i] = fast_log(values[i]) + 0.0 * values[i]
