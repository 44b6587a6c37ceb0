"""The normal models that are weighed, and their default priors."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pymc_regimes._typing import Bools, Floats
from pymc_regimes.segmentation.defaults.measures import Measures, measure, spreads
from pymc_regimes.segmentation.defaults.outliers import log_student
from pymc_regimes.segmentation.defaults.steady import Steady, steady_forms
from pymc_regimes.segmentation.lasting.terms import Lasting, can_estimate_X
from pymc_regimes.segmentation.observations import Observations
from pymc_regimes.segmentation.prior import BreakPrior
from pymc_regimes.segmentation.segments.model import SegmentModel
from pymc_regimes.segmentation.segments.normal import has_lags
from pymc_regimes.segmentation.settings import Settings

_MOST_LAGS, _MOST_FORMS, _ROWS_PER_TERM = 2, 4, 8
_LAG_SCALE = 0.35
#: The share of a smooth series' wander below which the prior doubts that noise can be. Without
#: it, such a series has so little noise that every bend is a break.
_RESOLUTION = 0.3
_ROUGH, _SMOOTH = -0.6, -0.5  # the smoothness at which that doubt begins, and is whole
_NOISE_RATIO = 8  # of one prior scale of noise to the next, where noise changes by that much
_NARROW, _WIDE = 2.0, 6.0  # prior sds of a level, in sds of the series
_RISE, _LONGEST_RISE = 16.0, 400  # a slope's prior sd rises so many sds over at most so many rows
_UNSEEN = 4.0  # the least sd of a series that is still running, in noise sds
_JUMP = 5.0  # the prior sd of a random walk's jump, in its typical steps
_WALK = 0.5  # how far steps must drift, beside their noise, for a walk to be weighed
_WALK_MOMENTUM = 0.15  # or else, how nearly independent they must be
_NOISY = -0.4  # the momentum below which only its shifts can make a series seem persistent
#: A series is a curve if it is smoother than this, or its noise changes by more than this factor.
_CURVE, _UNEVEN = -0.25, 5.0


class _Form(NamedTuple):
    trend: bool
    lags: int
    is_walk: bool = False
    steady: Steady | None = None


def normal_models(
    settings: Settings, data: Observations, basis: Observations, lasting: Lasting, rounding: float
) -> list[SegmentModel]:
    """List models for ``data``, with priors that suit ``basis``: its first rows, less outliers."""
    measures = measure(basis.y, basis.y - lasting.of_X[: len(basis)], rounding)
    if len(basis) < len(data):  # shifts that are yet to come are no part of its sd
        measures = replace(measures, sd=max(measures.sd, _UNSEEN * measures.noise))
    defaults = _Defaults(settings, basis, lasting, measures, rounding)
    effects = _changing_effects(settings, basis, lasting)
    forms = _forms(settings, basis, lasting, measures)
    unexplained = data.y - lasting.of_X[: len(data)]
    densities = _step_densities(data.y, unexplained, measures) if settings.lags == "auto" else None
    models = []
    for is_changing in effects:
        own_forms = [
            form for form in forms if not ((form.is_walk or form.steady) and is_changing.any())
        ]
        for form in own_forms:
            unscored = None
            if form.lags and densities is not None:
                unscored = np.where(has_lags(data.y, form.lags), 0.0, densities)
            # Lags carry most of the level, and leave less to the intercept.
            widths = [_NARROW] if form.lags else [_WIDE] if form.trend else [_NARROW, _WIDE]
            widths = widths[:1] if settings.prior.level_scale else widths
            log_weight = -np.log(len(effects) * len(own_forms) * len(widths))
            log_weight -= lasting.cost_of_X(~is_changing) + (form.steady.cost if form.steady else 0)
            for width in widths:
                prior = defaults.completed(form, width, is_changing)
                parts = form.trend, form.lags, unscored, settings.skipped
                models.append(SegmentModel(prior, log_weight, *parts))
    return models


def _forms(
    settings: Settings, basis: Observations, lasting: Lasting, measures: Measures
) -> list[_Form]:
    """List the forms that the series is long enough for."""
    n_scored = [has_lags(basis.y, lags).sum() for lags in range(_MOST_LAGS + 1)]
    trends = [False, True][: 1 + (n_scored[0] >= _ROWS_PER_TERM)]
    orders = [lags for lags, n in enumerate(n_scored) if n >= lags * _ROWS_PER_TERM]
    trends = trends if settings.trend == "auto" else [settings.trend]
    orders = orders if settings.lags == "auto" else [settings.lags]
    forms = [_Form(*pair) for pair in product(trends, orders)]
    if len(forms) > _MOST_FORMS:
        # The richest stands in for those just below it, which would double the cost.
        forms = [_Form(False, 0), _Form(False, 1), _Form(True, 0), forms[-1]]
    # More forms suit a series that wanders at an even pace. On a smooth curve, or where noise
    # comes and goes, they would make a break of every bend.
    is_open = settings.follows_the_data and settings.lags == "auto" and 2 in orders
    is_curve = measures.smoothness > _CURVE or measures.loudest > _UNEVEN * measures.quietest
    if is_open and measures.momentum > _NOISY:
        is_drifting = measures.step_wander > _WALK * measures.step_noise
        may_walk = is_drifting or abs(measures.momentum) < _WALK_MOMENTUM
        if settings.trend is not False and may_walk and not is_curve:
            forms.append(_Form(False, 1, is_walk=True))
        y = basis.y - lasting.of_X[: len(basis)]
        steady = steady_forms(y, basis.time, settings.trend is not False, is_curve)
        forms += [_Form(x.trend, 2, steady=x) for x in steady if x.trend in trends]
    return forms


def _changing_effects(settings: Settings, basis: Observations, lasting: Lasting) -> list[Bools]:
    """List the sets of columns of ``X`` that may change: all, none, and the least steady one."""
    n_columns = basis.X.shape[1]
    every = np.ones(n_columns, bool)
    if settings.prior.coef_scale is not None or not can_estimate_X(basis):
        return [every]
    if n_columns == 1:
        return [every, ~every]
    rows = basis.is_seen
    steps = np.diff((basis.y - lasting.of_X[: len(basis)])[rows])
    scores = np.diff(basis.X[rows], axis=0) * (steps - steps.mean())[:, None]
    # An effect that changes makes the running sum of its score stray far from a straight line.
    scores -= scores.mean(axis=0)
    straying = abs(scores.cumsum(axis=0)).max(axis=0, initial=0.0) / spreads(scores)
    return [every, ~every, np.arange(n_columns) == straying.argmax()]


@dataclass(frozen=True)
class _Defaults:
    settings: Settings
    basis: Observations
    lasting: Lasting
    measures: Measures
    rounding: float

    def completed(self, form: _Form, width: float, is_changing: Bools) -> BreakPrior:
        """Fill in the fields that a form uses and the user has not given."""
        given, measures, basis = self.settings.prior, self.measures, self.basis
        fields: dict[str, Any] = {
            "center": measures.mean,
            "sigma": self._sigmas(),
            "shape": 1.0,
            "level_scale": width * measures.sd,
            "outlier": self.settings.outlier,
            "rounding": self.rounding or None,
        }
        if form.trend:
            duration = min(basis.time[-1] + 1, _LONGEST_RISE)
            fields["slope_scale"] = _RISE * measures.sd / duration
        if form.lags:
            fields["lag_scale"] = _LAG_SCALE
            fields["jump_scale"] = 0.0 if given.lag_scale else _NARROW * measures.sd
        if form.is_walk:
            pace = np.hypot(np.hypot(measures.drift, measures.step_wander), measures.step_noise)
            fields |= {"lag_mean": 1.0, "lag_scale": 0.0, "sigma": measures.step_noise}
            fields |= {"level_scale": 2 * pace, "jump_scale": _JUMP * pace}
        if form.steady:
            fields |= form.steady.fields
        if basis.X.size:
            X = basis.X[basis.is_seen]
            fields["coef_scale"] = is_changing * width / 2 * measures.sd / spreads(X)
            fields["origin"] = X.mean(axis=0) if given.coef_scale is None else 0.0
            if not is_changing.all():
                fields["coef_mean"] = ~is_changing * self.lasting.coef_of_X
        return BreakPrior(**fields | {k: x for k, x in vars(given).items() if x is not None})

    def _sigmas(self) -> float | tuple[float, ...]:
        """Give one scale of noise, or several if it changes far more than a segment can learn."""
        measures = self.measures
        doubt = float(np.interp(measures.smoothness, [_ROUGH, _SMOOTH], [0.0, _RESOLUTION]))
        if measures.wander > 2 * measures.loudest > 2 * _UNEVEN * measures.quietest:
            doubt = _RESOLUTION  # its noise comes and goes, but is slight beside its movements
        low, usual, high = np.hypot(
            [measures.quietest, measures.noise, measures.loudest], doubt * measures.wander
        )
        n_ratios = np.log(high / low) / np.log(_NOISE_RATIO)
        if n_ratios < 1:
            return float(usual)
        return tuple(np.geomspace(1.5 * low, high / 1.5, min(int(n_ratios + 1), 5)))


def _step_densities(y: Floats, unexplained: Floats, measures: Measures) -> Floats:
    """Score each value by Student's law, of two degrees, about the last one observed.

    Values that lack their lags get this density, so that every order explains the same values.
    """
    rows, densities = np.flatnonzero(~np.isnan(y)), np.zeros(len(y))
    spans, values = np.diff(rows), unexplained[rows]
    errors = np.r_[y[rows[0]] - measures.mean, np.diff(values) - measures.drift * spans]
    widths = np.r_[measures.sd, measures.noise * np.sqrt(1 + spans)]
    densities[rows] = log_student(errors, widths)
    return densities
