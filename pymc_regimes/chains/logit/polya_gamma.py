"""Pólya-Gamma draws, from the polyagamma package wherever it has a wheel.

Elsewhere, so that installing needs no compiler, they come from Devroye's alternating series
(Polson, Scott and Windle, 2013).
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Fields
from pymc_regimes.kernels.compiler.jit import exact_kernel

try:
    from polyagamma import random_polyagamma
except ImportError:
    random_polyagamma = None

# polyagamma's quicker method goes wrong once |z| passes about 175, and at last the other hangs.
_LARGE, _HUGE = 50.0, 1e4
_CUT = 0.64  # the envelope is inverse Gaussian below, and exponential above
_LEVY_MASS = 2.0 * math.erfc((2.0 * _CUT) ** -0.5)


def draw_omega(chain: Fields) -> None:
    """Draw each of ``chain.omega`` from PG(1, z), at its entry of ``chain.z``, which is finite."""
    largest = abs(chain.z).max(initial=0)
    if random_polyagamma is None or largest > _HUGE:
        _draw_by_series(chain)
    else:
        method = "devroye" if largest < _LARGE else "alternate"
        options = {"method": method, "disable_checks": True}
        random_polyagamma(1, chain.z, out=chain.omega, random_state=chain.rng.generator, **options)


@exact_kernel
def _draw_by_series(chain: Fields) -> None:
    for t in range(chain.z.size):
        chain.omega[t] = _series_draw(chain.rng, chain.z[t])


@exact_kernel
def _series_draw(rng: Generator, z: float) -> float:
    """Draw PG(1, z). Each piece of the envelope is enlarged to one whose mass is simple."""
    z = abs(z) / 2.0
    rate, is_flat = np.pi**2 / 8.0 + z * z / 2.0, z < 1.0 / _CUT
    odds = np.pi / (2.0 * rate) * np.exp(z * (not is_flat) - rate * _CUT)
    odds /= _LEVY_MASS if is_flat else 2.0
    while True:
        if rng.random() * (1.0 + odds) < odds:
            x = _CUT + rng.standard_exponential() / rate
        elif is_flat:
            excess = rng.standard_exponential()
            while excess**2 * _CUT > 2.0 * rng.standard_exponential():
                excess = rng.standard_exponential()
            x = _CUT / (1.0 + _CUT * excess) ** 2
            if rng.standard_exponential() < z * z * x / 2.0:
                continue
        else:
            y = rng.standard_normal() ** 2 / z
            x = 1.0 / (1.0 + y / 2.0 + np.sqrt(y + y * y / 4.0))
            x = (x if rng.random() * (1.0 + x) <= 1.0 else 1.0 / x) / z
            if x > _CUT:
                continue
        # Over its first term the series is 1 - 3 q^2 + 5 q^6 - ..., always above 0.99.
        uniform, total = rng.random(), 1.0
        for n in range(1, 6 if uniform > 0.99 else 1):
            log_q = -2.0 / x if x <= _CUT else -(np.pi**2) * x / 2.0
            total += (-1.0) ** n * (2 * n + 1) * np.exp(n * (n + 1) * log_q)
        if uniform <= total:
            return x / 4.0
