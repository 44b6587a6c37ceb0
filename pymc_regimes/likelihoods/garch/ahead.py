"""Kernels that carry the variances beyond the last return, by simulation and in expectation.

``recursion`` is (1 or time, 1 or regime, 4), and holds omega, alpha, gamma and beta.
"""

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.jit import inlined, kernel


@inlined
def next_variance(
    variance: float, error: float, omega: float, alpha: float, gamma: float, beta: float
) -> float:
    """Take one step. At a gap the variance stands in for the squared error."""
    if np.isnan(error):
        return omega + (alpha + gamma / 2 + beta) * variance
    return omega + error * (alpha * error + gamma * (error - abs(error)) / 2) + beta * variance


@kernel
def simulate_from(
    given: Floats, regimes: Ints, shocks: Floats, recursions: Floats, starts: Floats
) -> Floats:
    """Fill the NaNs among each series' errors, from shocks that may differ by regime.

    Those before its last known error are gaps, and enter the variances as in the likelihood.
    ``starts`` holds the variances in the first row.
    """
    n_series, n_steps = given.shape
    if recursions.shape[0] not in (1, n_series) or recursions.shape[1] not in (1, n_steps):
        raise ValueError("A parameter that varies needs one value for each series and time.")
    errors, variances = given.copy(), np.empty(recursions.shape[2])
    for n in range(n_series):
        recursion, last, before = recursions[n % len(recursions)], n_steps - 1, np.nan
        while last >= 0 and np.isnan(given[n, last]):
            last -= 1
        for t in range(n_steps):
            row = min(t, len(recursion) - 1)
            for k in range(variances.size):
                omega, alpha = recursion[row, k, 0], recursion[row, k, 1]
                gamma, beta = recursion[row, k, 2], recursion[row, k, 3]
                if t == 0:
                    variances[k] = starts[n % len(starts), k]
                else:
                    variances[k] = next_variance(variances[k], before, omega, alpha, gamma, beta)
            if np.isnan(given[n, t]):
                shock = shocks[n, t, min(regimes[n, t], shocks.shape[2] - 1)]
                errors[n, t] = shock * np.sqrt(variances[min(regimes[n, t], variances.size - 1)])
            before = errors[n, t] if t > last else given[n, t]
    return errors


@kernel
def expected_variances(
    chances: Floats,
    variances: Floats,
    recursion: Floats,
    weights: Floats,
    edges: Ints,
    regimes: Ints,
) -> Floats:
    """Give the expected squared error of steps of which none is observed.

    The states' ``chances`` and the regimes' ``variances`` are those of the first. ``recursion``
    and the ``weights`` of the edges have a row for every step. A regime's next variance is linear
    in its own and in that of the regime that held, so their means within each state will do.
    """
    means, expected = np.empty((chances.size, variances.size)), np.zeros(len(weights))
    for state, k in np.ndindex(means.shape):
        means[state, k] = chances[state] * variances[k]
    for t in range(expected.size):
        if t:
            earlier, before = chances, means
            chances, means = np.zeros(earlier.size), np.zeros(before.shape)
            for edge in range(edges.shape[1]):
                source, target, weight = edges[0, edge], edges[1, edge], weights[t, edge]
                chances[target] += weight * earlier[source]
                for k in range(variances.size):
                    omega, alpha, gamma, beta = recursion[t, k]
                    shock = (alpha + gamma / 2) * before[source, regimes[source]]
                    own = omega * earlier[source] + beta * before[source, k]
                    means[target, k] += weight * (own + shock)
        for state in range(chances.size):
            expected[t] += means[state, regimes[state]]
    return expected


@kernel
def simulate(given: Floats, regimes: Ints, shocks: Floats, recursions: Floats) -> Floats:
    """Do as `simulate_from`, from the variances of the long run."""
    starts = np.empty((recursions.shape[0], recursions.shape[2]))
    for n, k in np.ndindex(starts.shape):
        omega, alpha, gamma, beta = recursions[n, 0, k]
        starts[n, k] = omega / (1.0 - alpha - gamma / 2 - beta)
    return simulate_from(given, regimes, shocks, recursions, starts)
