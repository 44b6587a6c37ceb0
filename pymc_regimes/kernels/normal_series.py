"""A mixture of very many normals, condensed into a few Hermite series.

Posterior draws give nearly the same normals over and over. In the units of a nearby one, a
normal has mean ``d`` and variance ``1 + e``, and its density is the standard one times the sum of
``h[n] He[n](z) / n!``, where ``h[n]`` is the nth moment of a normal with mean ``d`` and variance
``e``. That is linear in ``h``, so one sum of moments stands for a whole cluster.
"""

import math

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.jit import exact_kernel, kernel

#: With these bounds on ``d`` and ``e``, the series gives a probability within 1e-11.
N_TERMS, _FURTHEST_MEAN, _FURTHEST_VARIANCE = 32, 0.5, 0.16
_REACH = 15.0  # in sds; beyond it no member of a cluster has any density


@kernel
def _add_moments(members: Floats, count: int, moments: Floats) -> None:
    """Add in some members, whose rows are ``d``, ``e``, the weight, and room to work."""
    d, e, current, before = members[0], members[1], members[2], members[3]
    before[:count] = 0.0
    for n in range(N_TERMS):
        total = 0.0
        for i in range(count):
            total += current[i]
            current[i], before[i] = d[i] * current[i] + n * e[i] * before[i], current[i]
        moments[n] += total


@exact_kernel
def condense(
    weights: Floats,
    shares: Floats,
    mu: Floats,
    sd: Floats,
    counts: Ints,
    places: Floats,
    moments: Floats,
) -> bool:
    """Add normals to each cell's clusters, or start new ones; false if there is no more room.

    The first four are as for `normal_mixture.cdf`. Each cell has ``counts`` clusters so far.
    ``places`` (a mean and an inverse sd) and ``moments`` are cluster by cell by value.
    """
    size = mu[0].size
    waiting, members = np.empty((3, size)), np.empty((4, size))
    for cell in range(len(weights)):
        share, mean = shares[cell * (len(shares) > 1)], mu[cell * (len(mu) > 1)]
        spread, n_waiting = sd[cell * (len(sd) > 1)], 0
        for j in range(mean.shape[1]):
            for i in range(mean.shape[0]):
                weight = weights[cell, i] * share[i, j]
                waiting[0, n_waiting], waiting[1, n_waiting] = mean[i, j], spread[i, j]
                waiting[2, n_waiting] = weight
                n_waiting += weight != 0.0
        for k in range(len(places)):
            if n_waiting == 0:
                break
            if k == counts[cell]:
                places[k, cell, 0], places[k, cell, 1] = waiting[0, 0], 1 / waiting[1, 0]
                counts[cell] += 1
            centre, stretch, n_near, n_far = places[k, cell, 0], places[k, cell, 1], 0, 0
            for i in range(n_waiting):  # each is written to both lists, to spare a branch
                m, s, weight = waiting[0, i], waiting[1, i], waiting[2, i]
                d, e = (m - centre) * stretch, (s * stretch) ** 2 - 1
                near, far = np.uint64(n_near), np.uint64(n_far)
                members[0, near], members[1, near], members[2, near] = d, e, weight
                waiting[0, far], waiting[1, far], waiting[2, far] = m, s, weight
                is_near = (abs(d) <= _FURTHEST_MEAN) & (abs(e) <= _FURTHEST_VARIANCE)
                n_near, n_far = n_near + is_near, n_far + 1 - is_near
            if n_near:
                _add_moments(members, n_near, moments[k, cell])
            n_waiting = n_far
        if n_waiting:
            return False
    return True


@kernel
def integral(counts: Ints, places: Floats, moments: Floats, x: Floats, order: int) -> Floats:
    """Integrate the density up to each cell's points: once for the probability, or twice."""
    total, size = np.zeros(x.shape), x.shape[1]
    z, current, before, series = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for cell in range(len(x)):
        for k in range(counts[cell]):
            own, stretch, factor = moments[k, cell], places[k, cell, 1], (-1.0) ** order
            for i in range(size):
                z[i] = min(max((x[cell, i] - places[k, cell, 0]) * stretch, -_REACH), _REACH)
                current[i], before[i], series[i] = 1.0, 0.0, 0.0
            for n in range(N_TERMS - order):
                factor /= n + order
                term = factor * own[n + order]
                for i in range(size):
                    series[i] += term * current[i]
                    current[i], before[i] = z[i] * current[i] - n * before[i], current[i]
            for i in range(size):
                below, density = 1.0 * (z[i] > 0), 0.0
                if abs(z[i]) < _REACH:
                    below = math.erfc(-z[i] / math.sqrt(2)) / 2
                    density = math.exp(-(z[i] ** 2) / 2) / math.sqrt(2 * math.pi)
                if order == 1:
                    total[cell, i] += own[0] * below + density * series[i]
                else:
                    beyond = own[0] * (x[cell, i] - places[k, cell, 0]) - own[1] / stretch
                    total[cell, i] += beyond * below + density * (own[0] + series[i]) / stretch
    return total
