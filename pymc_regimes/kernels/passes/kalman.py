"""The Kalman filter and smoother, with the gradient that the smoother gives for free.

The model is ``x[t] = A[t] x[t - 1] + N(0, Q[t])`` and ``y[t] = C[t] x[t] + N(0, R[t])``, with
``x[0] ~ N(mean, cov)``. Each matrix has a first axis of length one or of time. A missing
variable is made a standard normal observed at zero, unrelated to all else, and then left out
of the density.
"""

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel
from pymc_regimes.kernels.numerics.matrices import inverse, log_diagonal

_LOG_TWO_PI = 1.8378770664093453


@exact_kernel
def _times(left: Floats, right: Floats) -> Floats:
    product = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            for j in range(right.shape[1]):
                product[i, j] += left[i, k] * right[k, j]
    return product


@exact_kernel
def _add(out: Floats, factor: float, other: Floats) -> Floats:
    """Add a multiple of ``other`` to ``out`` in place, and return ``out``."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += factor * other[i, j]
    return out


@exact_kernel
def _turn(matrix: Floats) -> Floats:
    return matrix.T.copy()


@exact_kernel
def _sandwich(outer: Floats, inner: Floats) -> Floats:
    return _times(_times(outer, inner), _turn(outer))


@exact_kernel
def square_root(cov: Floats) -> Floats:
    """Give the Cholesky factor; a direction without variance gets a column of zeros."""
    root = np.zeros(cov.shape)
    for j in range(cov.shape[0]):
        for i in range(j, cov.shape[0]):
            value = cov[i, j]
            for k in range(j):
                value -= root[i, k] * root[j, k]
            if i == j and not value > 1e-14 * cov[j, j]:
                break
            root[i, j] = np.sqrt(value) if i == j else value / root[j, j]
    return root


@exact_kernel
def _invert(cov: Floats) -> tuple[Floats, float]:
    """Give the inverse and the log determinant, which is -inf unless it is positive definite."""
    root = square_root(cov)
    whiten = inverse(root)
    return _times(_turn(whiten), whiten), 2.0 * log_diagonal(root, 0, len(root))


@exact_kernel
def _update(
    y: Floats, C: Floats, R: Floats, mean: Floats, cov: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats, float]:
    """Give C and R without the missing rows, the error, its precision, the gain and the term."""
    C, R, error, n_seen = C.copy(), R.copy(), _times(C, mean), 0
    for i in range(y.size):
        error[i, 0] = y[i] - error[i, 0]
        if np.isnan(y[i]):
            C[i], R[i], R[:, i], R[i, i], error[i, 0] = 0.0, 0.0, 0.0, 1.0, 0.0
        else:
            n_seen += 1
    precision, log_det = _invert(_add(_sandwich(C, cov), 1.0, R))
    term = -0.5 * (n_seen * _LOG_TWO_PI + log_det + _sandwich(_turn(error), precision)[0, 0])
    gain = _times(_times(cov, _turn(C)), precision)
    return C, R, error, precision, gain, term if np.isfinite(log_det) else -np.inf


@exact_kernel
def forward(
    A: Floats, C: Floats, Q: Floats, R: Floats, mean: Floats, cov: Floats, y: Floats
) -> tuple[Floats, Floats, Floats]:
    """Give means and covariances, predicted at [0] and filtered at [1], and one-step terms."""
    n_steps, size = y.shape[0], mean.size
    means, covs = np.zeros((2, n_steps, size, 1)), np.zeros((2, n_steps, size, size))
    terms, now, spread = np.empty(n_steps), mean.copy().reshape(size, 1), cov.copy()
    for t in range(n_steps):
        if t > 0:
            now = _times(A[t % len(A)], now)
            spread = _add(_sandwich(A[t % len(A)], spread), 1.0, Q[t % len(Q)])
        _add(means[0, t], 1.0, now)
        _add(covs[0, t], 1.0, spread)
        seen, noise, error, _, gain, terms[t] = _update(
            y[t], C[t % len(C)], R[t % len(R)], now, spread
        )
        # Joseph's form stays symmetric and positive under a vague start.
        kept = _add(np.eye(size), -1.0, _times(gain, seen))
        now = _add(_times(gain, error), 1.0, now)
        spread = _add(_sandwich(kept, spread), 1.0, _sandwich(gain, noise))
        _add(means[1, t], 1.0, now)
        _add(covs[1, t], 1.0, spread)
    return means, covs, terms


@exact_kernel
def advance(
    A: Floats, C: Floats, Q: Floats, R: Floats, means: Floats, covs: Floats, y: Floats
) -> tuple[Floats, Floats, Floats]:
    """Take many filtered states through one more observation; each has a row of every array."""
    means, covs, terms = means.copy(), covs.copy(), np.empty(len(y))
    rows = np.full((2, y.shape[1]), np.nan)  # the state is that of a gap before the observation
    for n in range(len(y)):
        own, rows[1] = slice(n, n + 1), y[n]
        mean, cov, term = forward(A[own], C[own], Q[own], R[own], means[n], covs[n], rows)
        means[n], covs[n], terms[n] = mean[1, 1, :, 0], cov[1, 1], term[1]
    return means, covs, terms


@exact_kernel
def backward(
    A: Floats, C: Floats, R: Floats, y: Floats, means: Floats, covs: Floats,
    d_A: Floats, d_C: Floats, d_Q: Floats, d_R: Floats, d_mean: Floats, d_cov: Floats, d_y: Floats,
) -> Floats:  # fmt: skip
    """Add the gradients, turn the filtered moments into smoothed ones; give leave-one-out terms.

    ``r`` and ``N`` are the score and the information of the later data for the state
    (Durbin and Koopman), so no noise covariance is inverted and any may be singular.
    """
    n_steps, size = y.shape[0], means.shape[2]
    r, N, left_out = np.zeros((size, 1)), np.zeros((size, size)), np.empty(n_steps)
    for t in range(n_steps - 1, -1, -1):
        if t < n_steps - 1:
            move, later_r, later_N = A[(t + 1) % len(A)], r, N
            r, N = _times(_turn(move), r), _sandwich(_turn(move), N)
            _add(means[1, t], 1.0, _times(covs[1, t], r))
            _add(d_A[(t + 1) % len(A)], 1.0, _times(later_r, _turn(means[1, t])))
            _add(d_A[(t + 1) % len(A)], -1.0, _times(later_N, _times(move, covs[1, t])))
            _add(d_Q[(t + 1) % len(d_Q)], 0.5, _add(_times(later_r, _turn(later_r)), -1.0, later_N))
            _add(covs[1, t], -1.0, _sandwich(covs[1, t], N))
        seen, _, error, precision, gain, _ = _update(
            y[t], C[t % len(C)], R[t % len(R)], means[0, t], covs[0, t]
        )
        kept = _add(np.eye(size), -1.0, _times(gain, seen))
        u = _add(_times(precision, error), -1.0, _times(_turn(gain), r))
        D = _add(_sandwich(_turn(gain), N), 1.0, precision)
        variance, log_det = _invert(D)
        left_out[t] = 0.5 * (log_det - _sandwich(_turn(u), variance)[0, 0])
        for i in range(y.shape[1]):
            d_y[t, i] = -u[i, 0]
            if np.isnan(y[t, i]):
                D[i, i] = 0.0
            else:
                left_out[t] -= 0.5 * _LOG_TWO_PI
        coupling = _add(_times(precision, seen), -1.0, _times(_turn(gain), _times(N, kept)))
        by_state = _add(_times(u, _turn(means[1, t])), -1.0, _times(coupling, covs[0, t]))
        _add(d_C[t % len(C)], 1.0, by_state)
        _add(d_R[t % len(R)], 0.5, _add(_times(u, _turn(u)), -1.0, D))
        r = _add(_times(_turn(seen), u), 1.0, r)
        N = _add(_sandwich(_turn(seen), precision), 1.0, _sandwich(_turn(kept), N))
    _add(d_mean.reshape(size, 1), 1.0, r)
    _add(d_cov, 0.5, _add(_times(r, _turn(r)), -1.0, N))
    return left_out


@exact_kernel
def _check_shapes(A: Floats, C: Floats, Q: Floats, R: Floats, y: Floats) -> None:
    for matrix in (A, C, Q, R):
        if len(matrix) not in (1, len(y)) or matrix.shape[1] not in (1, y.shape[1]):
            raise ValueError("A varying matrix needs one entry per series and observation.")
    if C.shape[2] != y.shape[2]:
        raise ValueError("C needs one row per observed variable.")


@exact_kernel
def likelihoods(
    A: Floats, C: Floats, Q: Floats, R: Floats, mean: Floats, cov: Floats, y: Floats
) -> tuple[Floats, ...]:
    """Give each series' log-likelihood and gradients; all inputs have a first axis of series."""
    _check_shapes(A, C, Q, R, y)
    count = len(y)
    values, d_y = np.empty(count), np.zeros(y.shape)
    d_A, d_C = np.zeros((count, *A.shape[1:])), np.zeros((count, *C.shape[1:]))
    d_Q, d_R = np.zeros((count, *Q.shape[1:])), np.zeros((count, *R.shape[1:]))
    d_mean, d_cov = np.zeros((count, *mean.shape[1:])), np.zeros((count, *cov.shape[1:]))
    for n in range(count):
        own_A, own_C, own_R = A[n % len(A)], C[n % len(C)], R[n % len(R)]
        means, covs, terms = forward(
            own_A, own_C, Q[n % len(Q)], own_R, mean[n % len(mean)], cov[n % len(cov)], y[n]
        )
        values[n] = -np.inf if np.isinf(terms).any() else terms.sum()
        if np.isfinite(values[n]):
            gradients = d_A[n], d_C[n], d_Q[n], d_R[n], d_mean[n], d_cov[n], d_y[n]
            backward(own_A, own_C, own_R, y[n], means, covs, *gradients)
    return values, d_A, d_C, d_Q, d_R, d_mean, d_cov, d_y


@exact_kernel
def simulate(
    A: Floats,
    C: Floats,
    Q: Floats,
    R: Floats,
    mean: Floats,
    cov: Floats,
    shocks: Floats,
    noise: Floats,
) -> Floats:
    """Turn standard normal shocks to the state and noise into series, each along a first axis."""
    _check_shapes(A, C, Q, R, noise)
    y = np.zeros_like(noise)
    for n in range(len(y)):
        state = mean[n % len(mean)].copy().reshape(-1, 1)
        for t in range(y.shape[1]):
            if t > 0:
                state = _times(A[n % len(A), t % A.shape[1]], state)
            spread = Q[n % len(Q), t % Q.shape[1]] if t > 0 else cov[n % len(cov)]
            _add(state, 1.0, _times(square_root(spread), shocks[n, t].reshape(-1, 1)))
            value, root = y[n, t].reshape(-1, 1), square_root(R[n % len(R), t % R.shape[1]])
            _add(value, 1.0, _times(C[n % len(C), t % C.shape[1]], state))
            _add(value, 1.0, _times(root, noise[n, t].reshape(-1, 1)))
    return y
