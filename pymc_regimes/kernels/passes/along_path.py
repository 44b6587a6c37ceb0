"""A switching linear model along one path, where it is exactly Gaussian.

A ``system`` holds A, c, Q, C, d and the diagonal of R, each as (time, component, row, column),
where the first two may have length one. ``path`` gives each row's component, and ``scales``
multiplies its Q. Observations are taken one at a time, so any covariance may be singular.
"""

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined
from pymc_regimes.kernels.numerics.densities import HALF_LOG_TWO_PI
from pymc_regimes.kernels.passes.kalman import square_root

System = tuple[Floats, Floats, Floats, Floats, Floats, Floats]


@exact_kernel
def _at(array: Floats, t: int, component: int) -> Floats:
    return array[min(t, len(array) - 1), min(component, array.shape[1] - 1)]


@inlined
def multiply(out: Floats, left: Floats, right: Floats) -> None:
    """Set ``out`` to ``left @ right``, sparing the many zeros that a matrix of lags has."""
    out.fill(0.0)
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            if left[i, k] != 0.0:
                for j in range(right.shape[1]):
                    out[i, j] += left[i, k] * right[k, j]


@inlined
def sandwich(inner: Floats, outer: Floats, room: Floats) -> None:
    """Replace a symmetric ``inner`` by ``outer @ inner @ outer.T``."""
    multiply(room, outer, inner)
    for i in range(len(room)):
        for j in range(i):
            room[i, j], room[j, i] = room[j, i], room[i, j]
    multiply(inner, outer, room)


@inlined
def condition_cov(cov: Floats, loadings: Floats, noise: float, gain: Floats) -> float:
    """Take one observation into a covariance. Write its gain, and give its variance."""
    variance = noise
    for i in range(len(cov)):
        gain[i] = 0.0
        for j in range(len(cov)):
            gain[i] += cov[i, j] * loadings[j]
        variance += loadings[i] * gain[i]
    for i in range(len(cov)):
        gain[i] = gain[i] / variance if variance > 0.0 else 0.0
    for i in range(len(cov)):
        for j in range(len(cov)):
            cov[i, j] -= gain[i] * gain[j] * variance
    return variance


@inlined
def _dot(row: Floats, columns: Floats, column: int) -> float:
    total = 0.0
    for i in range(row.size):
        total += row[i] * columns[i, column]
    return total


@exact_kernel
def _roots(Q: Floats) -> Floats:
    roots = np.empty(Q.shape)
    for t, component in np.ndindex(Q.shape[:2]):
        roots[t, component] = square_root(Q[t, component])
    return roots


@exact_kernel
def _forward(
    system: System, mean: Floats, cov: Floats, y: Floats, path: Ints, scales: Floats, shocks: Floats
) -> tuple[Floats, ...]:
    """Filter the data, and beside them a simulated series, of which only the error is kept.

    That error stays small even if the model explodes.
    """
    A, c, Q, C, d, R = system
    (n_steps, size), m, roots = y.shape, len(cov), _roots(Q)
    starts, covs, terms = np.empty((n_steps, m)), np.empty((n_steps, m, m)), np.zeros(n_steps)
    gains, precisions, scores = np.zeros((n_steps, size, m)), np.zeros(y.shape), np.zeros(y.shape)
    state, before, cov, room = np.zeros((m, 2)), np.empty((m, 2)), cov.copy(), np.empty((m, m))
    for t in range(n_steps):
        k, root = path[t], _at(roots, t, path[t]) if t else square_root(cov)
        if t:
            state, before = before, state
            multiply(state, _at(A, t, k), before)
            sandwich(cov, _at(A, t, k), room)
        shift, spread, scale = _at(c, t, k) if t else mean, _at(Q, t, k), scales[t] if t else 1.0
        for i in range(m):
            state[i, 0] += shift[i, 0]
            for j in range(m):
                state[i, 1] += np.sqrt(scale) * root[i, j] * shocks[t, j]
                cov[i, j] += scale * spread[i, j] if t else 0.0
                covs[t, i, j] = cov[i, j]
            starts[t, i] = state[i, 0] + state[i, 1]
        for r in range(size):
            if np.isnan(y[t, r]):
                continue
            loadings, noise = _at(C, t, k)[r], _at(R, t, k)[r, 0]
            variance = condition_cov(cov, loadings, noise, gains[t, r])
            surprise = y[t, r] - _at(d, t, k)[r, 0] - _dot(loadings, state, 0)
            simulated = _dot(loadings, state, 1) + np.sqrt(noise) * shocks[t, m + r]
            for i in range(m):
                state[i, 0] += gains[t, r, i] * surprise
                state[i, 1] -= gains[t, r, i] * simulated
            if variance > 0.0:
                precisions[t, r], scores[t, r] = 1 / variance, (surprise - simulated) / variance
                terms[t] -= HALF_LOG_TWO_PI + 0.5 * (np.log(variance) + surprise**2 / variance)
    return starts, covs, terms, gains, precisions, scores


@inlined
def _add_information(
    N: Floats, loadings: Floats, gain: Floats, precision: float, room: Floats
) -> None:
    """Take the later rows' information on the state back through an observation."""
    weight = precision
    for i in range(len(N)):
        room[i] = 0.0
        for j in range(len(N)):
            room[i] += N[i, j] * gain[j]
        weight += gain[i] * room[i]
    for i in range(len(N)):
        for j in range(len(N)):
            N[i, j] += (weight * loadings[i] - room[i]) * loadings[j] - loadings[i] * room[j]


@exact_kernel
def condition(
    system: System, mean: Floats, cov: Floats, y: Floats, path: Ints, scales: Floats,
    shocks: Floats, wants_covs: bool,
) -> tuple[Floats, ...]:  # fmt: skip
    """Draw the states and the NaNs of ``y`` given all its values (Durbin and Koopman 2002).

    ``mean`` and ``cov`` are of the first row's state. ``shocks`` has a standard normal for each
    state and then each variable; zeros give the means. Also gives each row's one-step log density
    and, if wanted, the states' covariances.
    """
    A, _, _, C, d, R = system
    states, covs, terms, gains, precisions, scores = _forward(
        system, mean, cov, y, path, scales, shocks
    )
    (n_steps, size), m, filled = y.shape, len(cov), y.copy()
    r, later, N, room = np.zeros((m, 1)), np.empty((m, 1)), np.zeros((m, m)), np.empty((3, m, m))
    for t in range(n_steps - 1, -1, -1):
        k, loadings = path[t], _at(C, t, path[t])
        for j in range(size - 1, -1, -1):
            weight = scores[t, j] - _dot(gains[t, j], r, 0)
            for i in range(m):
                r[i, 0] += weight * loadings[j, i]
            if wants_covs:
                _add_information(N, loadings[j], gains[t, j], precisions[t, j], room[0, 0])
        for i in range(m):
            states[t, i] += _dot(covs[t, i], r, 0)
        for j in range(size):
            if np.isnan(y[t, j]):
                filled[t, j] = _at(d, t, k)[j, 0] + np.sqrt(_at(R, t, k)[j, 0]) * shocks[t, m + j]
                for i in range(m):
                    filled[t, j] += loadings[j, i] * states[t, i]
        for i in range(m):
            for j in range(m):
                room[1, i, j], room[2, i, j] = _at(A, t, k)[j, i], N[i, j]
        r, later = later, r
        multiply(r, room[1], later)
        if wants_covs:
            sandwich(N, room[1], room[0])
            sandwich(room[2], covs[t], room[0])
            for i in range(m):
                for j in range(m):
                    covs[t, i, j] -= room[2, i, j]
    return filled, states, terms, covs


@exact_kernel
def simulate(
    A: Floats, c: Floats, Q: Floats, C: Floats, d: Floats, R: Floats, means: Floats, covs: Floats,
    paths: Ints, regimes: Ints, shocks: Floats, noise: Floats,
) -> Floats:  # fmt: skip
    """Draw series; every input has a first axis for them, and the first state is by regime."""
    y, ones = np.full(noise.shape, np.nan), np.ones(paths.shape[1])
    for n in range(len(y)):
        own = (
            A[n % len(A)],
            c[n % len(c)],
            Q[n % len(Q)],
            C[n % len(C)],
            d[n % len(d)],
            R[n % len(R)],
        )
        mean, cov = (
            _at(means[n % len(means)], 0, regimes[n, 0]),
            _at(covs[n % len(covs)], 0, regimes[n, 0]),
        )
        both = np.hstack((shocks[n], noise[n]))
        y[n] = condition(own, mean, cov, y[n], paths[n], ones, both, False)[0]
    return y
