"""Slow and simple reference calculations that share no code with the package."""

import itertools

import numpy as np
from scipy import special, stats


class Enumeration:
    """Every path of a small chain, with its probability given the data.

    ``log_terms(path)`` gives the log emission density at each step.
    """

    def __init__(self, init, P, log_terms, n_steps, end=None):
        self.n_states = len(init)
        P = np.broadcast_to(P, (n_steps, self.n_states, self.n_states))
        self.paths = np.array(list(itertools.product(range(self.n_states), repeat=n_steps)))
        moves = P[np.arange(1, n_steps), self.paths[:, :-1], self.paths[:, 1:]]
        with np.errstate(divide="ignore"):
            self.log_prior = np.log(np.asarray(init)[self.paths[:, 0]]) + np.log(moves).sum(1)
        if end is not None:
            self.log_prior[self.paths[:, -1] != end] = -np.inf
            self.log_prior -= special.logsumexp(self.log_prior)
        self.terms = np.array([log_terms(path) for path in self.paths])
        self.reweigh(self.log_prior)

    def reweigh(self, log_prior):
        self.log_prior = np.asarray(log_prior)
        self.log_likelihood = self.log_density(slice(None))
        self.weights = self.given(slice(None))

    def log_density(self, steps):
        return special.logsumexp(self.log_prior + self.terms[:, steps].sum(1))

    def given(self, steps):
        return np.exp(self.log_prior + self.terms[:, steps].sum(1) - self.log_density(steps))

    def probabilities(self, kind="smoothed"):
        rows = []
        for t in range(self.paths.shape[1]):
            stop = {"smoothed": None, "filtered": t + 1, "predicted": t}[kind]
            rows.append(np.bincount(self.paths[:, t], self.given(slice(stop)), self.n_states))
        return np.array(rows)

    @property
    def viterbi(self):
        return self.paths[self.weights.argmax()]

    def assert_frequencies_match(self, sampled):
        codes = sampled @ self.n_states ** np.arange(sampled.shape[1])[::-1]
        assert_counts_match(np.bincount(codes, minlength=len(self.paths)), self.weights)


def assert_counts_match(counts, probabilities):
    """A chi-square test at the 1e-4 level, with rare cells pooled."""
    expected = probabilities * counts.sum()
    assert counts[expected == 0].sum() == 0
    common = expected >= 10
    observed = np.append(counts[common], counts[~common].sum())
    expected = np.append(expected[common], expected[~common].sum())
    statistic = ((observed - expected) ** 2 / np.maximum(expected, 1)).sum()
    assert stats.chi2.sf(statistic, max(common.sum(), 1)) > 1e-4


def from_table(table):
    return lambda path: table[np.arange(len(path)), path]


def normal_terms(y, mu, sigma):
    return from_table(np.nan_to_num(stats.norm.logpdf(np.asarray(y)[:, None], mu, sigma)))


def autoregressive_terms(y, mu, rho, sigma, form="mean", start="conditional"):
    """``mu`` and ``sigma`` are by regime, and ``rho`` is regime by lag."""
    n_lags = rho.shape[1]

    def terms(path):
        mean = mu[path].astype(float)
        past = y - mu[path] if form == "mean" else y
        for lag in range(1, n_lags + 1):
            mean[lag:] += rho[path[lag:], lag - 1] * past[:-lag]
        result = -0.5 * ((y - mean) / sigma[path]) ** 2 - np.log(sigma[path] * np.sqrt(2 * np.pi))
        if start == "conditional":
            result[:n_lags] = 0
        return np.nan_to_num(result)

    return terms


def stationary(P):
    values, vectors = np.linalg.eig(np.transpose(P))
    law = vectors[:, np.argmin(abs(values - 1))].real
    return law / law.sum()


def log_forward(init, P, table):
    """The textbook recursion in log space, for series too long to enumerate."""
    with np.errstate(divide="ignore"):
        log_P, message = np.log(P), np.log(init) + table[0]
    for row in table[1:]:
        message = np.logaddexp.reduce(message[:, None] + log_P, axis=0) + row
    return np.logaddexp.reduce(message)


def simulate_path(rng, P, n_steps, init=None):
    cumulative = np.cumsum(np.broadcast_to(P, (n_steps, *np.shape(P)[-2:])), axis=-1)
    path = np.empty(n_steps, dtype=int)
    path[0] = rng.choice(cumulative.shape[-1], p=stationary(P) if init is None else init)
    for t, uniform in enumerate(rng.random(n_steps - 1), start=1):
        path[t] = np.searchsorted(cumulative[t, path[t - 1], :-1], uniform)
    return path


def sticky(n_states, stay=0.95):
    if n_states == 1:
        return np.ones((1, 1))
    return np.where(np.eye(n_states, dtype=bool), stay, (1 - stay) / (n_states - 1))


def central_differences(function, x, step=1e-6):
    x = np.asarray(x, dtype=float)
    shifts = np.eye(x.size).reshape(-1, *x.shape) * step
    slopes = [(function(x + shift) - function(x - shift)) / (2 * step) for shift in shifts]
    return np.reshape(slopes, x.shape + np.shape(slopes[0]))
