"""Switching linear models by brute force: one joint normal for every path."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from tests.oracles import stationary


class Linear(NamedTuple):
    """Each has a first axis of regimes."""

    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    c: np.ndarray
    d: np.ndarray
    init_mean: np.ndarray
    init_cov: np.ndarray


def joint_normal(x, path):
    """Give the mean and covariance of all the observations, and then of all the states."""
    m, first = x.A.shape[-1], path[0]
    means, loadings = [x.init_mean[first]], [np.eye(m, m * len(path))]
    for t, k in enumerate(path[1:], 1):
        means.append(x.c[k] + x.A[k] @ means[-1])
        loadings.append(x.A[k] @ loadings[-1] + np.eye(m, m * len(path), m * t))
    mean, loadings = np.concatenate(means), np.vstack(loadings)
    cov = loadings @ linalg.block_diag(x.init_cov[first], *x.Q[path[1:]]) @ loadings.T
    both = np.vstack([linalg.block_diag(*x.C[path]), np.eye(mean.size)])
    noise = linalg.block_diag(*x.R[path], np.zeros_like(cov))
    return both @ mean + np.r_[x.d[path].ravel(), 0 * mean], both @ cov @ both.T + noise


class Exact:
    """The posterior given time-by-variable values with NaN, by a sum over the paths."""

    def __init__(self, x, P, y, regimes=None, init=None):
        seen, n_steps = np.flatnonzero(~np.isnan(y)), len(y)
        self.paths = np.array(list(product(range(len(P)), repeat=n_steps)))
        start, found = stationary(P) if init is None else init, []
        for path in self.paths:
            mean, cov = joint_normal(x, path)
            within, errors = cov[np.ix_(seen, seen)], y.ravel()[seen] - mean[seen]
            gain = np.linalg.solve(within, cov[seen]).T
            mass = start[path[0]] * P[path[:-1], path[1:]].prod()
            mass *= all(path[t] == k for t, k in (regimes or {}).items())
            density = stats.multivariate_normal(cov=within).pdf(errors)
            found.append(
                (mass * density, mean + gain @ errors, (cov - gain @ cov[seen]).diagonal())
            )
        weights, means, variances = map(np.array, zip(*found, strict=True))
        self.log_likelihood, weights = np.log(weights.sum()), weights / weights.sum()
        self.probabilities = np.tensordot(weights, np.eye(len(P))[self.paths], 1)
        mean = weights @ means
        sd = np.sqrt((weights @ (variances + (means - mean) ** 2)).clip(0))
        self.mean, self.state_mean = (z.reshape(n_steps, -1) for z in np.split(mean, [y.size]))
        self.sd, self.state_sd = (z.reshape(n_steps, -1) for z in np.split(sd, [y.size]))


def kim_filter(x, P, y):
    """Give the log likelihood and the filtered probabilities as in Kim (1994), step for step."""
    size, total, filtered = len(P), 0.0, []
    chances, means, covs = stationary(P), x.init_mean, x.init_cov
    for t, row in enumerate(y):
        seen, joint = ~np.isnan(row), chances[:, None] * (P if t else np.eye(size))
        new_means, new_covs = np.zeros((size, *means.shape)), np.zeros((size, *covs.shape))
        for i, j in product(range(size), repeat=2):
            mean = x.c[j] + x.A[j] @ means[i] if t else means[j]
            cov = x.A[j] @ covs[i] @ x.A[j].T + x.Q[j] if t else covs[j]
            if seen.any():
                C, error = x.C[j][seen], (row - x.d[j] - x.C[j] @ mean)[seen]
                spread = C @ cov @ C.T + x.R[j][np.ix_(seen, seen)]
                gain = cov @ C.T @ np.linalg.inv(spread)
                joint[i, j] *= stats.multivariate_normal(cov=spread).pdf(error)
                mean, cov = mean + gain @ error, cov - gain @ C @ cov
            new_means[i, j], new_covs[i, j] = mean, cov
        total, chances, weights = (
            total + np.log(joint.sum()),
            joint.sum(0) / joint.sum(),
            joint / joint.sum(0),
        )
        means = np.einsum("ij,ija->ja", weights, new_means)
        shifts = new_means - means
        covs = np.einsum("ij,ijab->jab", weights, new_covs + shifts[..., None] * shifts[:, :, None])
        filtered.append(chances)
    return total, np.array(filtered)


def assert_moments_match(draws, mean, sd, n_effective=None, limit=4.5):
    """Compare draws, along the first axis, with their exact moments."""
    error = sd / np.sqrt(n_effective or len(draws)) + 1e-7
    assert (abs(draws.mean(0) - mean) < limit * error).all()
    assert (
        abs(draws.std(0) - sd) < limit * error
    ).all()  # a mixture's sd varies more than a normal's
