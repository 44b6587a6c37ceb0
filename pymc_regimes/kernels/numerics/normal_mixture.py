"""The distribution function of a normal mixture with very many components."""

import math

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import kernel

_LOWEST, _HIGHEST, _PER_UNIT = -38, 9, 128


def _cubic_pieces() -> Floats:
    """Interpolate the normal law from its values and slopes: within 1e-11, and far faster."""
    z = np.arange(_LOWEST * _PER_UNIT, _HIGHEST * _PER_UNIT + 2) / _PER_UNIT
    values = np.array([math.erfc(-x / math.sqrt(2)) / 2 for x in z])
    slopes = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) / _PER_UNIT
    values[z < -30], slopes[z < -30] = 0.0, 0.0  # arithmetic near underflow is slow
    rise, left, right = np.diff(values), slopes[:-1], slopes[1:]
    return np.column_stack(
        [values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    )


PIECES = _cubic_pieces()


@kernel
def cdf(
    weights: Floats, shares: Floats, mu: Floats, sd: Floats, x: Floats, pieces: Floats
) -> Floats:
    """Sum weighted normal distribution functions at each cell's points ``x``.

    ``weights`` is cell by state. The others are cell by state by component, where one row
    may serve all cells. ``pieces`` is `PIECES`.
    """
    total, last = np.zeros(x.shape), pieces.shape[0] - 1.0
    places = np.empty(x.shape[1], np.uint32)
    offsets = np.empty(x.shape[1])
    for cell in range(x.shape[0]):
        share, mean = shares[cell * (len(shares) > 1)], mu[cell * (len(mu) > 1)]
        spread, points, sums = sd[cell * (len(sd) > 1)], x[cell], total[cell]
        for i in range(mean.shape[0]):
            for j in range(mean.shape[1]):
                weight, centre = weights[cell, i] * share[i, j], mean[i, j]
                if weight == 0.0:
                    continue
                stretch = _PER_UNIT / spread[i, j]
                for n in range(points.size):  # by itself, this loop vectorises
                    z = (points[n] - centre) * stretch - _LOWEST * _PER_UNIT
                    z = z if z > 0.0 else 0.0
                    z = z if z < last else last
                    places[n] = np.int32(z)
                    offsets[n] = z - np.int32(z)
                for n in range(points.size):
                    k, u = places[n], offsets[n]
                    cubic = pieces[k, 0] + u * (
                        pieces[k, 1] + u * (pieces[k, 2] + u * pieces[k, 3])
                    )
                    sums[n] += weight * cubic
    return total
