"""Exact evidences of small conjugate models."""

from itertools import combinations, pairwise

import numpy as np
from scipy import special, stats

import pymc_regimes as pr

PRIOR = pr.RegressionPrior((3.0, 1.5), 1.5)


def log_regression(y, X):
    """The conjugate closed form under `PRIOR`."""
    (a, b), design = PRIOR.variance, np.column_stack([np.ones(len(y)), X])
    shape = b / a * (np.eye(len(y)) + PRIOR.coef_scale**2 * design @ design.T)
    return stats.multivariate_t(np.zeros(len(y)), shape, df=2 * a).logpdf(y)


def log_breaks(y, n_breaks, stay, log_segment=lambda y: log_regression(y, np.empty((len(y), 0)))):
    """Sum over the partitions, and integrate over the stays given that all breaks happen."""
    cuts = [(0, *x, len(y)) for x in combinations(range(1, len(y)), n_breaks)]
    fits = [sum(log_segment(y[i:j]) for i, j in pairwise(x)) for x in cuts]
    nodes, weights = special.roots_sh_jacobi(30, sum(stay) - 1, stay[0])
    grid = np.array(list(np.ndindex((30,) * n_breaks)), int).reshape(30**n_breaks, n_breaks)
    chances = np.prod(nodes[grid][:, None] ** (np.diff(cuts)[:, :-1] - 1), -1)
    prior = np.prod((weights / weights.sum())[grid], -1) @ (chances / chances.sum(1)[:, None])
    return special.logsumexp(fits, b=prior)
