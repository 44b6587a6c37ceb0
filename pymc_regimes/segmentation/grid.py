"""The models that are averaged over, for whatever the user leaves open."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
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
_MOST_LAGS, _MOST_FORMS, _ROWS_PER_TERM = 2, 4, 8
_OUTLIER, _LAG_SCALE = 4.0, 0.35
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

    def __post_init__(self) -> None:
        if self.prior.outlier is None and self.family != "bernoulli":
            threshold = np.inf if self.prior.sigma or self.prior.rate else _OUTLIER
            object.__setattr__(self, "prior", replace(self.prior, outlier=threshold))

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
        threshold = self.prior.outlier or np.inf
        if self.family == "poisson":
            return find_outliers(2 * np.sqrt(y + 3 / 8), threshold, least_noise=1.0)
        return find_outliers(unexplained(y, X), threshold)

    def log_density_of(self, outliers: Floats, others: Floats) -> float:
        """Score outliers by a wide law about the other values, so that evidence covers them all."""
        if self.family == "normal":
            return float(_log_student(outliers - others.mean(), spreads(others)).sum())
        mean = (others.sum() + 0.5) / len(others)
        return float(np.sum(outliers * np.log(mean) - (outliers + 1) * np.log1p(mean)))

    def candidates(self, y: Floats, X: Floats, typical: Floats) -> list[Candidate]:
        """List models for ``y``, with priors that suit ``typical``, its copy without outliers."""
        if self.family == "normal":
            return self._regressions(y, X, typical)
        total, n = np.nansum(typical), np.count_nonzero(~np.isnan(typical))
        segments: Any
        pairs: list[Any]
        if self.family == "poisson":
            field, segments = "rate", PoissonSegments
            pairs = [(shape, shape * n / (total + 0.5)) for shape in (1.0, 8.0)]
        else:
            field, segments, mean = "probability", BernoulliSegments, (total + 0.5) / (n + 1)
            pairs = [(strength / (1 - mean), strength / mean) for strength in (0.5, 4.0)]
        pairs = [given] if (given := getattr(self.prior, field)) else pairs
        return [
            Candidate(replace(self.prior, **{field: x}), partial(segments, y, x), 1 / len(pairs))
            for x in pairs
        ]

    def _forms(self, y: Floats) -> list[tuple[bool, int]]:
        """List the pairs of a trend and an order of lags that the series is long enough for."""
        n_scored = [has_lags(y, lags).sum() for lags in range(_MOST_LAGS + 1)]
        trends = [False, True][: 1 + (n_scored[0] >= _ROWS_PER_TERM)]
        orders = [lags for lags, n in enumerate(n_scored) if n >= lags * _ROWS_PER_TERM]
        trends = trends if self.trend == "auto" else [self.trend]
        orders = orders if self.lags == "auto" else [self.lags]
        forms = list(product(trends, orders))
        if len(forms) > _MOST_FORMS:
            # The richest stands in for those just below it, which would double the cost.
            return [(False, 0), (False, 1), (True, 0), forms[-1]]
        return forms

    def _regressions(self, y: Floats, X: Floats, typical: Floats) -> list[Candidate]:
        scales, forms = scales_of(typical, unexplained(typical, X)), self._forms(typical)
        densities = _step_densities(y, X, scales) if self.lags == "auto" else 0.0
        candidates = []
        for trend, lags in forms:
            unscored = np.where(has_lags(y, lags), 0.0, densities) if lags else 0.0
            # Lags carry most of the level, and leave less to the intercept.
            widths = [_NARROW] if lags else [_WIDE] if trend else [_NARROW, _WIDE]
            widths = widths[:1] if self.prior.level_scale else widths
            for width in widths:
                prior = self._completed(scales, X[~np.isnan(typical)], len(y), trend, lags, width)
                make = partial(NormalSegments, y, X, prior, trend, lags)
                weight = 1 / (len(forms) * len(widths))
                candidates.append(Candidate(prior, make, weight, trend, lags, unscored))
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
            defaults["lag_scale"] = _LAG_SCALE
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
    densities[rows] = _log_student(errors, widths)
    return densities


def _log_student(errors: Floats, widths: Floats) -> Floats:
    return -3 * np.log(np.hypot(np.sqrt(2), errors / widths)) - np.log(widths)
