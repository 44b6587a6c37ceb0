"""Hamiltonian trajectories for one regime's components, with the points' components summed out.

Overlapping components lie along a curved ridge, on which Gibbs sampling takes hundreds of sweeps
to cross. A trajectory follows it. Its forces come from a few dozen nodes that stand in for the
regime's points, so it costs little however long the series is. Leapfrog steps keep volume and are
reversible under any force, so the Metropolis test on all the points makes the move exact.

A ``position`` has a column for each component: its mean, its log sd, and its log weight up to a
constant.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.exponential import exp_in_place

MEAN, LOG_SD, LOG_WEIGHT = range(3)
_N_BINS, _BINS_PER_SD = 16, 2.0
_INERTIA = (1.0, 0.6, 0.1)  # for each point, in each row of a position; a mean's over the variance
_MOST_STEPS = 200


@kernel
def compress(points: Floats) -> tuple[Floats, float]:
    """Give nodes and their masses, which match three moments within each bin; and the variance."""
    centre, variance = points.sum() / points.size, 0.0
    for point in points:
        variance += (point - centre) ** 2 / points.size
    sums, unit = np.zeros((_N_BINS, 4)), np.sqrt(variance) / _BINS_PER_SD + 1e-300
    for point in points:
        x = (point - centre) / unit
        b = int(min(max(0.0, x + _N_BINS / 2), _N_BINS - 1.0))
        sums[b, 0] += 1.0
        sums[b, 1] += x
        sums[b, 2] += x * x
        sums[b, 3] += x * x * x
    nodes = np.empty((2, 2 * _N_BINS))
    for b in range(_N_BINS):
        count = max(sums[b, 0], 1.0)
        mean = sums[b, 1] / count
        second = max(sums[b, 2] / count - mean**2, 1e-6)
        lean = (sums[b, 3] / count - 3.0 * mean * second - mean**3) / (2.0 * second)
        lean *= second > 1e-6
        half = np.sqrt(second + lean**2)
        for side in range(2):  # Gauss's rule for the bin's own points
            sign = 2.0 * side - 1.0
            nodes[0, 2 * b + side] = centre + unit * (mean + lean + sign * half)
            nodes[1, 2 * b + side] = sums[b, 0] * (1.0 - sign * lean / half) / 2.0
    return nodes, variance


@inlined
def read_weights(position: Floats, weights: Floats) -> float:
    """Write a position's weights, and return the mean of its means."""
    total = centre = 0.0
    for j in range(weights.size):
        weights[j] = np.exp(position[LOG_WEIGHT, j])
        total += weights[j]
    for j in range(weights.size):
        weights[j] /= total
        centre += weights[j] * position[MEAN, j]
    return centre


@kernel
def travel(law: Fields, i: int, data: Floats, position: Floats) -> float:
    """Move regime ``i``'s position in place, and return the kinetic energy that it has lost.

    Nothing but the position may depend on the regime's components, or the move is not reversible.
    """
    width, power, is_tied = position.shape[1], law.power, law.level.size == 0
    h = law.precision * law.regime_precision[i]
    pull, rate, nu = law.within * h, law.pairs[2, 0] / h, law.pairs[2, 1]
    (nodes, variance), rng = compress(data), law.rng
    points, masses, concentration = nodes[0], nodes[1], law.concentration
    count = masses.sum() + 4.0 * width  # the prior is worth a few points
    velocity, force = np.empty((3, width)), np.empty((3, width))
    shares, totals = np.empty((width, points.size)), np.empty(points.size)
    weights, precisions, inertia = np.empty(width), np.empty(width), np.empty(3)
    lost = 0.0
    for a in range(3):
        inertia[a] = count * _INERTIA[a] / (variance + 1.0 / (count * h) if a == MEAN else 1.0)
        for j in range(width):
            velocity[a, j] = rng.standard_normal() / np.sqrt(inertia[a])
            lost += 0.5 * inertia[a] * velocity[a, j] ** 2
    step = np.exp(-(rng.random() ** 2))
    n_steps = min(int((0.5 + rng.random()) * np.sqrt(count) / step), _MOST_STEPS)

    for n in range(n_steps + 1):
        centre = read_weights(position, weights)
        totals.fill(-np.inf)
        for j in range(width):
            precisions[j] = np.exp(-2.0 * position[LOG_SD, j])
            mean, factor = position[MEAN, j] - is_tied * centre, -0.5 * power * precisions[j]
            constant = position[LOG_WEIGHT, j] - power * position[LOG_SD, j]
            for b in range(points.size):
                shares[j, b] = constant + factor * (points[b] - mean) ** 2
                totals[b] = shares[j, b] if shares[j, b] > totals[b] else totals[b]
        for j in range(width):
            for b in range(points.size):
                shares[j, b] -= totals[b]
        exp_in_place(shares.ravel(), -100.0)
        totals.fill(0.0)
        for j in range(width):
            for b in range(points.size):
                totals[b] += shares[j, b]
        for b in range(points.size):
            totals[b] = masses[b] / totals[b]

        on_centre = on_weights = 0.0
        for j in range(width):
            mean, members, first, second = position[MEAN, j] - is_tied * centre, 0.0, 0.0, 0.0
            for b in range(points.size):
                share, residual = shares[j, b] * totals[b], points[b] - mean
                members += share
                first += share * residual
                second += share * residual * residual
            offset = position[MEAN, j] - centre
            force[MEAN, j] = power * precisions[j] * first - pull * offset
            force[LOG_SD, j] = precisions[j] * (power * second + rate) - power * members - nu
            force[LOG_WEIGHT, j] = members + concentration[j]
            on_centre += pull * offset - is_tied * power * precisions[j] * first
            on_weights += force[LOG_WEIGHT, j]
        kick = step if 0 < n < n_steps else step / 2.0
        for j in range(width):
            force[MEAN, j] += weights[j] * on_centre
            force[LOG_WEIGHT, j] += weights[j] * (
                on_centre * (position[MEAN, j] - centre) - on_weights
            )
            for a in range(3):
                velocity[a, j] += kick * force[a, j] / inertia[a]
                position[a, j] += step * velocity[a, j] * (n < n_steps)

    for a in range(3):
        for j in range(width):
            lost -= 0.5 * inertia[a] * velocity[a, j] ** 2
    return lost
