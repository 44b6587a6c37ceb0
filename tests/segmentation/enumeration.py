"""The posterior over segmentations by listing them all, with SciPy's densities."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, pairwise

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def normal_segment(y, X, prior, trend, lags, start, stop):
    """Give a segment's log evidence, and the posterior mean of each row's expectation."""
    rows, seen = np.arange(start, stop), np.flatnonzero(~np.isnan(y))
    columns, scales = [np.ones(len(rows))], [prior.level_scale]
    if trend:
        columns, scales = [*columns, rows - start], [*scales, prior.slope_scale]
    if X is not None:
        columns += list((X - (prior.origin or 0.0))[rows].T)
        scales += list(np.broadcast_to(prior.coef_scale, X.shape[1]))
    for lag in range(1, lags + 1):
        columns.append(np.interp(rows - lag, seen, y[seen]) - prior.center)
        scales.append(prior.lag_scale)
    design, variances = np.column_stack(columns), np.square(scales)
    is_scored = np.array([t >= lags and not np.isnan(y[t - lags : t + 1]).any() for t in rows])
    if not is_scored.any():
        return 0.0, np.full(len(rows), prior.center)
    scored, values = design[is_scored], y[rows][is_scored] - prior.center
    noise = np.full(len(values), prior.sigma**2)
    noise[: lags if start else 0] += (prior.jump_scale or 0.0) ** 2
    shape = np.diag(noise) + scored * variances @ scored.T
    evidence = stats.multivariate_t(0 * values, shape, df=2 * prior.shape).logpdf(values)
    coef = variances * (scored.T @ np.linalg.solve(shape, values))
    return evidence, prior.center + design @ coef


def discrete_segment(y, prior, start, stop):
    """The same for counts or for zeros and ones, by predicting each value from those before."""
    (a, b), evidence = prior.rate or prior.probability, 0.0
    for value in y[start:stop][~np.isnan(y[start:stop])]:
        if prior.rate:
            evidence += stats.nbinom.logpmf(value, a, b / (b + 1))
            a, b = a + value, b + 1
        else:
            evidence += stats.bernoulli.logpmf(value, a / (a + b))
            a, b = a + value, b + 1 - value
    return evidence, np.full(stop - start, a / b if prior.rate else a / (a + b))


@dataclass
class Model:
    prior: object
    trend: bool = False
    lags: int = 0
    weight: float = 1.0
    unscored: object = 0.0  # by row, the log density of the values that lack their lags

    def segment_function(self, y, X):
        if self.prior.sigma is None:
            return cache(lambda *span: discrete_segment(y, self.prior, *span))
        return cache(lambda *span: normal_segment(y, X, self.prior, self.trend, self.lags, *span))


def _listed(n, models, segments, min_length, max_breaks, is_finished):
    """Yield each segmentation of n rows under each model: breaks, log prior and joint, curve."""
    for k in range(n if max_breaks is None else min(n, max_breaks + 1)):
        for breaks in combinations(range(1, n), k):
            spans = list(pairwise([0, *breaks, n]))
            if all(b - a >= min_length for a, b in (spans if is_finished else spans[:-1])):
                for model, segment in zip(models, segments, strict=True):
                    h = model.prior.hazard
                    log_prior = np.log(model.weight * h**k * (1 - h) ** (n - 1 - k))
                    evidences, curves = zip(*(segment(*span) for span in spans), strict=True)
                    evidence = sum(evidences) + np.sum(np.atleast_1d(model.unscored)[:n])
                    yield breaks, log_prior, log_prior + evidence, np.concatenate(curves)


def posterior(y, models, X=None, min_length=1, max_breaks=None):
    """Give the outputs of `find_breaks` by name; ``modes`` holds all the best segmentations."""
    n, segments = len(y), [model.segment_function(y, X) for model in models]
    rules = models, segments, min_length, max_breaks
    breaks, log_priors, joint, curves = zip(*_listed(n, *rules, True), strict=True)
    weights = np.exp(joint - logsumexp(joint))
    filtered = np.zeros(n)
    for t in range(1, n):
        so_far, _, joint_so_far, _ = zip(*_listed(t + 1, *rules, False), strict=True)
        filtered[t] = np.exp(joint_so_far - logsumexp(joint_so_far)) @ [t in x for x in so_far]
    return {
        "probability": weights @ [np.isin(np.arange(n), x) for x in breaks],
        "count": np.bincount([len(x) for x in breaks], weights),
        "fitted": weights @ curves,
        "filtered": filtered,
        "log_evidence": logsumexp(joint) - logsumexp(log_priors),
        "modes": {
            x for x, w in zip(breaks, weights, strict=True) if w > weights.max() * (1 - 1e-9)
        },
        "models": weights.reshape(-1, len(models)).sum(axis=0),
    }


def assert_matches(found, expected):
    for name in ("probability", "count", "fitted", "filtered", "log_evidence"):
        np.testing.assert_allclose(
            getattr(found, name), expected[name], rtol=1e-10, atol=1e-10, err_msg=name
        )
    assert tuple(found.positions) in expected["modes"]
    np.testing.assert_allclose(found.models["probability"], expected["models"], atol=1e-10)
