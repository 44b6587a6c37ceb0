"""The posterior over segmentations by listing them all, with SciPy's densities."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, pairwise

import numpy as np
from scipy import stats
from scipy.special import betaln, logsumexp, softmax


def normal_segment(y, X, prior, trend, lags, start, stop, time=None):
    """Give a segment's log evidence, and the posterior mean of each row's expectation."""
    if np.ndim(prior.sigma):
        arguments = trend, lags, start, stop, time
        parts = [normal_segment(y, X, replace(prior, sigma=x), *arguments) for x in prior.sigma]
        evidences, curves = map(np.array, zip(*parts, strict=True))
        return logsumexp(evidences, b=1 / len(parts)), softmax(evidences) @ curves
    rows, seen = np.arange(start, stop), np.flatnonzero(~np.isnan(y))
    time = np.arange(len(y)) if time is None else time
    base = prior.center + (prior.slope_mean or 0.0) * time
    columns, scales = [np.ones(len(rows))], [prior.level_scale]
    if trend:
        columns, scales = [*columns, time[rows] - time[start]], [*scales, prior.slope_scale]
    if X is not None:
        centred = X - (prior.origin or 0.0)
        base = base + centred @ np.broadcast_to(prior.coef_mean or 0.0, X.shape[1])
        columns += list(centred[rows].T)
        scales += list(np.broadcast_to(prior.coef_scale, X.shape[1]))
    listed, lags = (lags, max(lags)) if np.ndim(lags) else (range(1, lags + 1), lags)
    expected, means = base[rows], np.r_[prior.lag_mean or 0.0, np.zeros(lags)]
    for i, lag in enumerate(listed):
        columns.append(np.interp(rows - lag, seen, (y - base)[seen]))
        scales.append(prior.lag_scale)
        expected = expected + means[i] * columns[-1]
    design, variances = np.column_stack(columns), np.square(scales)
    is_scored = np.array([t >= lags and not np.isnan(y[t - lags : t + 1]).any() for t in rows])
    if not is_scored.any():
        return 0.0, expected
    scored, values = design[is_scored], (y[rows] - expected)[is_scored]
    noise, n_loose = np.full(len(values), prior.sigma**2), lags if prior.lag_scale else min(lags, 1)
    noise[: n_loose if start else 0] += (prior.jump_scale or 0.0) ** 2
    shape = np.diag(noise) + scored * variances @ scored.T
    evidence = stats.multivariate_t(0 * values, shape, df=2 * prior.shape).logpdf(values)
    if prior.rounding:  # each row has the factor exp(-rounding**2 / (12 v)), averaged over v
        power, scale = prior.shape + len(values) / 2, values @ np.linalg.solve(shape, values) / 2
        added = len(values) * (prior.rounding / prior.sigma) ** 2 / 12
        evidence -= power * np.log1p(added / (prior.shape + scale))
    coef = variances * (scored.T @ np.linalg.solve(shape, values))
    return evidence, expected + design @ coef


def discrete_segment(y, prior, start, stop, exposure=None):
    """The same for counts or for zeros and ones, by predicting each value from those before."""
    (a, b), evidence = prior.rate or prior.probability, 0.0
    exposure = np.ones(len(y)) if exposure is None else exposure
    b = b * prior.alpha + 1 if prior.alpha else b
    for t in start + np.flatnonzero(~np.isnan(y[start:stop])):
        if prior.alpha:
            evidence += betaln(a + y[t], b + prior.alpha) - betaln(a, b)
            evidence -= betaln(y[t] + 1, prior.alpha) + np.log(y[t] + prior.alpha)
            a, b = a + y[t], b + prior.alpha
        elif prior.rate:
            evidence += stats.nbinom.logpmf(y[t], a, b / (b + exposure[t]))
            a, b = a + y[t], b + exposure[t]
        else:
            evidence += stats.bernoulli.logpmf(y[t], a / (a + b))
            a, b = a + y[t], b + 1 - y[t]
    mean = prior.alpha * a / (b - 1) if prior.alpha else a / b if prior.rate else a / (a + b)
    return evidence, mean * exposure[start:stop]


@dataclass
class Model:
    prior: object
    trend: bool = False
    lags: int = 0
    weight: float = 1.0
    unscored: object = 0.0  # by row, the log density of the values that lack their lags
    time: object = None
    exposure: object = None

    def segment_function(self, y, X):
        if self.prior.sigma is None:
            return cache(lambda *span: discrete_segment(y, self.prior, *span, self.exposure))
        return cache(
            lambda *span: normal_segment(y, X, self.prior, self.trend, self.lags, *span, self.time)
        )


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
