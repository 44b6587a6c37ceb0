"""A logarithm that vectorises."""

import numpy as np

from pymc_regimes.kernels.jit import inlined

_LN2 = 0.6931471805599453
_ROOT_HALF, _ONE, _TWO_TO_52 = (int(np.float64(x).view(np.int64)) for x in (0.5**0.5, 1, 2.0**52))
_ATANH = tuple(2.0 / np.arange(19, 0, -2))


@inlined
def plain_log(x: float) -> float:
    """Take the logarithm of a positive number that is neither subnormal nor infinite.

    Numba calls the scalar ``log`` of the C library. This is as accurate, and several times faster
    in a loop.
    """
    bits = np.float64(x).view(np.int64)
    exponent = (bits + (_ONE - _ROOT_HALF)) >> 52  # biased; it leaves a factor near one
    factor = np.int64(bits + _ONE - (exponent << 52)).view(np.float64)
    power = np.int64(exponent | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    ratio = (factor - 1.0) / (factor + 1.0)
    square, series = ratio * ratio, _ATANH[0]
    for coefficient in _ATANH[1:]:
        series = series * square + coefficient
    return power * _LN2 + ratio * series
