"""The models that are averaged over, for whatever the user leaves open."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from pymc_regimes._typing import Bools, Floats
from pymc_regimes.segmentation.averaging import Candidate
from pymc_regimes.segmentation.discrete import BernoulliSegments, PoissonSegments
from pymc_regimes.segmentation.normal import NormalSegments, has_lags
from pymc_regimes.segmentation.outliers import find_outliers
from pymc_regimes.segmentation.prior import BreakPrior
from pymc_regimes.segmentation.scales import Scales, scales_of, spreads, unexplained

Family = Literal["normal", "poisson", "bernoulli"]

_FEWEST_BREAKS, _HAZARD_RATIO, _HIGHEST_HAZARD = 0.3, 8, 0.025
_SHORT = 100  # rows; a shorter series expects fewer breaks
_MOST_LAGS, _ROWS_PER_TERM = 2, 8
_OUTLIER = 4.0
#: The share of a series' wander below which the prior doubts that noise can be. Without it, a
#: smooth series has so little noise that every bend is a break.
_RESOLUTION = 0.3
_NARROW, _WIDE = 2.0, 6.0  # prior sds of a level, in sds of the series
_RISE, _LONGEST_RISE = 16.0, 400  # a slope's prior sd rises so many sds over at most so many rows


@dataclass(frozen=True)
class Grid:
    """What the user asked for, from which each series gets its own models."""

    family: Family
    trend: bool | Literal["auto"]
    lags: int | Literal["auto"]
    prior: BreakPrior

    def hazards(self, n_steps: int) -> dict[float, float]:
        """Give hazards from under one break in the series upwards, each half as likely."""
        if self.prior.hazard is not None:
            return {self.prior.hazard: 1.0}
        odds = [_FEWEST_BREAKS / max(n_steps, _SHORT)]
        while _HAZARD_RATIO * odds[-1] <= _HIGHEST_HAZARD:
            odds.append(_HAZARD_RATIO * odds[-1])
        total = 2 - 0.5 ** (len(odds) - 1)
        return {x / (1 + x): 0.5**i / total for i, x in enumerate(odds)}

    def outliers(self, y: Floats, X: Floats) -> Bools:
        threshold = self.prior.outlier
        if threshold is None:
            is_pinned = self.prior.sigma or self.prior.rate or self.family == "bernoulli"
            threshold = np.inf if is_pinned else _OUTLIER
        if self.family == "poisson":
            return find_outliers(2 * np.sqrt(y + 3 / 8), threshold, least_noise=1.0)
        return find_outliers(unexplained(y, X), threshold)

    def candidates(self, y: Floats, X: Floats, typical: Floats) -> list[Candidate]:
        """List models for ``y``, with priors that suit ``typical``, its copy without outliers."""
        if self.family == "normal":
            return self._regressions(y, X, typical)
        total, n = np.nansum(typical), np.count_nonzero(~np.isnan(typical))
        if self.family == "poisson":
            rates = [(shape, shape * n / (total + 0.5)) for shape in (1.0, 8.0)]
            return [
                Candidate(replace(self.prior, rate=x), partial(PoissonSegments, y, x))
                for x in ([self.prior.rate] if self.prior.rate else rates)
            ]
        mean = (total + 0.5) / (n + 1)
        shapes = [(strength / (1 - mean), strength / mean) for strength in (0.5, 4.0)]
        return [
            Candidate(replace(self.prior, probability=x), partial(BernoulliSegments, y, x))
            for x in ([self.prior.probability] if self.prior.probability else shapes)
        ]

    def _regressions(self, y: Floats, X: Floats, typical: Floats) -> list[Candidate]:
        scales = scales_of(typical, unexplained(typical, X))
        trends, orders = [self.trend], [self.lags]
        if self.trend == "auto":
            trends = [False, True][: 1 + (has_lags(typical, 0).sum() >= _ROWS_PER_TERM)]
        if self.lags == "auto":
            orders = range(_MOST_LAGS + 1)
            orders = [p for p in orders if has_lags(typical, p).sum() >= p * _ROWS_PER_TERM]
        unscored = dict.fromkeys(orders, 0.0)
        if len(orders) > 1:
            densities = _step_densities(y, X, scales)
            unscored = {p: np.where(has_lags(y, p), 0.0, densities) for p in orders}
        forms = [(trend, lags, _WIDE) for trend in trends for lags in orders]
        if len(trends) > 1 and len(orders) > 1:
            # The richest form stands in for those just below it, which would double the cost.
            forms = [form for form in forms[:-1] if form[0] + form[1] <= 1] + forms[-1:]
        if forms[0][:2] == (False, 0) and self.prior.level_scale is None:
            forms.insert(0, (False, 0, _NARROW))
        candidates = []
        for trend, lags, width in forms:
            prior = self._completed(scales, X[~np.isnan(typical)], len(y), trend, lags, width)
            make = partial(NormalSegments, y, X, prior, trend, lags)
            candidates.append(Candidate(prior, make, trend, lags, unscored[lags]))
        return candidates

    def _completed(
        self, scales: Scales, X: Floats, n_steps: int, trend: bool, lags: int, width: float
    ) -> BreakPrior:
        defaults: dict[str, Any] = {
            "center": scales.mean,
            "sigma": np.hypot(scales.noise, _RESOLUTION * scales.wander),
            "shape": 1.0,
            "level_scale": width * scales.sd,
        }
        if trend:
            defaults["slope_scale"] = _RISE * scales.sd / min(n_steps, _LONGEST_RISE)
        if lags:
            defaults["lag_scale"] = 0.35
            defaults["jump_scale"] = 0.0 if self.prior.lag_scale else _NARROW * scales.sd
        if X.size:
            defaults["coef_scale"] = width / 2 * scales.sd / spreads(X)
            defaults["origin"] = 0.0 if self.prior.coef_scale else X.mean(axis=0)
        given = {name: x for name, x in vars(self.prior).items() if x is not None}
        return BreakPrior(**defaults | given)


def _step_densities(y: Floats, X: Floats, scales: Scales) -> Floats:
    """Score each value by Student's law, of two degrees, about the last one observed.

    Values that lack their lags get this density, so that every order explains the same values.
    """
    rows, densities = np.flatnonzero(~np.isnan(y)), np.zeros(len(y))
    spans, values = np.diff(rows), unexplained(y, X)[rows]
    errors = np.r_[y[rows[0]] - scales.mean, np.diff(values) - scales.drift * spans]
    widths = np.r_[scales.sd, scales.noise * np.sqrt(1 + spans)]
    densities[rows] = -3 * np.log(np.hypot(np.sqrt(2), errors / widths)) - np.log(widths)
    return densities
