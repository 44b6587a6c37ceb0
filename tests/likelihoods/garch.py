"""Switching GARCH written plainly, to test against."""

import numpy as np
from scipy import special, stats

from tests import oracles

P = np.array([[0.9, 0.1], [0.3, 0.7]])
NORMAL = {"mu": 0.2, "omega": [0.1, 1.0], "alpha": [0.05, 0.2], "beta": [0.8, 0.5]}
STUDENT = NORMAL | {"gamma": [0.1, 0.3], "nu": [9.0, 6.0]}


def variances(y, mu, omega, alpha, beta, gamma=0.0, nu=None):
    """Time by regime; the parameters broadcast to that, and mu to time."""
    omega, alpha, beta, gamma, _ = np.broadcast_arrays(omega, alpha, beta, gamma, y[:, None])
    rows = [omega[0] / (1 - alpha[0] - gamma[0] / 2 - beta[0])]
    for t, e in enumerate((y - mu)[:-1], start=1):
        news = (alpha[t] + gamma[t] * (e < 0)) * e**2
        if np.isnan(e):
            news = (alpha[t] + gamma[t] / 2) * rows[-1]
        rows.append(omega[t] + news + beta[t] * rows[-1])
    return np.array(rows)


def laws(y, mu, nu=None, **recursion):
    sd, mu = variances(y, mu, **recursion) ** 0.5, np.asarray(mu)[..., None]
    return stats.norm(mu, sd) if nu is None else stats.t(nu, mu, sd / stats.t(nu).std())


def table(y, **parameters):
    found = np.nan_to_num(laws(y, **parameters).logpdf(y[:, None]))
    found[np.isfinite(y).argmax()] = 0.0
    return found


def filtered(y, P=P, **parameters):
    """Give the predicted and the filtered probabilities, and the log one-step densities."""
    chances, rows = oracles.stationary(P), []
    for row in table(y, **parameters):
        term = special.logsumexp(row, b=chances)
        rows.append((chances, chances * np.exp(row - term), term))
        chances = rows[-1][1] @ P
    return tuple(map(np.array, zip(*rows, strict=True)))


def log_likelihood(y, P=P, **parameters):
    return filtered(y, P, **parameters)[2].sum()
