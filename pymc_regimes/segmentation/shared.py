"""One segmentation for many columns, and the columns that each of its breaks touched."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.segmentation.analysis import Analysis, models_for, posterior_of
from pymc_regimes.segmentation.defaults.measures import FINEST, spreads, steady_sd
from pymc_regimes.segmentation.observations import Observations
from pymc_regimes.segmentation.recursion.averaging import (
    BreakPosterior,
    Candidate,
    filter_breaks,
)
from pymc_regimes.segmentation.recursion.forward import BLOCK
from pymc_regimes.segmentation.recursion.layers import Layers
from pymc_regimes.segmentation.segments.joint import JointSegments
from pymc_regimes.segmentation.segments.mixture import MixedSegments
from pymc_regimes.segmentation.segments.model import SegmentModel
from pymc_regimes.segmentation.segments.protocol import Segments

_MOST_STARTS = 192
_FAINT = 0.35  # the prior sd of a level under a faint shift, in noise sds
_LEAST_OWN_NOISE = 0.05  # the share of a column's variance that others never explain


@dataclass(frozen=True)
class _Column:
    """A column's own analysis, with the part of its noise that earlier columns explain.

    Attributes
    ----------
    noise_left : the sd of the rest, as a share of the whole noise's
    is_unsure : the rows that are left out, since a column that explains much has a gap there
    """

    analysis: Analysis
    shocks: Floats | float = 0.0
    noise_left: float = 1.0
    is_unsure: Any = False

    def segments(self, data: Observations, with_faint: bool = True) -> Segments:
        """Average over its own best model, a constant one, and one for faint shifts."""
        own, settings, data = self.analysis, self.analysis.settings, data.without(self.is_unsure)
        models = models_for(settings, own.given, data, own.typical, own.lasting)
        best = models[own.posterior.best]
        is_alike = [np.array_equal(x.changing(data), best.changing(data)) for x in models]
        simplest = models[is_alike.index(True)]
        chosen = [best] if best is simplest else [best, simplest]
        if with_faint and (settings.follows_the_data or _is_open_bernoulli(own)):
            chosen.append(_faint(simplest, own))
        parts = [self._quieter(model).segments(data, self.shocks) for model in chosen]
        return MixedSegments(parts) if len(parts) > 1 else parts[0]

    def _quieter(self, model: SegmentModel) -> SegmentModel:
        if model.prior.sigma is None:
            return model
        sigma = self.noise_left * np.asarray(model.prior.sigma)
        return replace(model, prior=replace(model.prior, sigma=sigma))


def _is_open_bernoulli(analysis: Analysis) -> bool:
    return analysis.settings.family == "bernoulli" and not analysis.settings.prior.probability


def _faint(model: SegmentModel, analysis: Analysis) -> SegmentModel:
    """Tighten a prior about the column's own level and noise, so that a break costs it little."""
    prior, data = model.prior, analysis.typical
    if prior.probability:
        strength = _FAINT**-2 / sum(prior.probability)
        return replace(
            model, prior=replace(prior, probability=np.multiply(prior.probability, strength))
        )
    if prior.rate:
        rate = prior.rate[0] / prior.rate[1]
        mean = rate * data.exposure[data.is_seen].mean()
        shape = 1 + _FAINT**-2 / (1 / mean + 1 / (prior.alpha or np.inf))
        return replace(model, prior=replace(prior, rate=(shape, shape / rate)))
    errors = (data.y - analysis.posterior.fitted)[data.is_seen]
    sd = max(
        float(errors.std()), FINEST * float(spreads(data.y[data.is_seen])), prior.rounding or 0
    )
    return replace(model, prior=replace(prior, sigma=sd, shape=100.0, level_scale=_FAINT * sd))


def _columns(analyses: Sequence[Analysis]) -> list[_Column]:
    """Predict each column's noise from that of those before it, so a common shock counts once."""
    settings = analyses[0].settings
    if not settings.follows_the_data or len(analyses[0].given) < 10:
        return [_Column(x) for x in analyses]
    # Columns with fewer gaps come first, so that those which predict are seldom missing.
    order = np.argsort([np.isnan(x.given.y).sum() for x in analyses], kind="stable")
    fitted = np.array([analyses[j].posterior.fitted for j in order])
    errors = np.array([analyses[j].typical.y for j in order]) - fitted
    is_gap, sds = np.isnan(errors), np.ones(errors.shape)
    for sd, own, is_seen in zip(sds, errors, ~is_gap, strict=True):
        sd[is_seen] = steady_sd(own[is_seen], FINEST * float(spreads(own[is_seen])))
    standard = np.nan_to_num(errors / sds)
    factor = _correlation_factor(standard.clip(-6, 6))
    noise_left = factor.diagonal()
    weights = np.eye(len(order)) - noise_left[:, None] * np.linalg.inv(factor)
    shocks = sds * (weights @ standard)
    if settings.family != "normal":
        shocks = np.nan_to_num(shocks / fitted).clip(-2, 2)
    is_unsure = weights**2 @ is_gap > noise_left[:, None] ** 2 / 2
    is_unsure[(is_unsure | is_gap).all(axis=1)] = False
    return [
        _Column(analyses[j], shocks[k], noise_left[k], is_unsure[k])
        for j, k in enumerate(np.argsort(order))
    ]


def _correlation_factor(standard: Floats) -> Floats:
    """Give the Cholesky factor of the correlations that stand out from chance.

    They are judged from steps, which a shared shift does not sway. Eigenvalues within the range
    of independent noise (Marchenko and Pastur) are replaced by their mean.
    """
    steps = np.diff(standard)
    steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), FINEST)
    correlations = steps @ steps.T
    np.fill_diagonal(correlations, 1.0)
    values, vectors = np.linalg.eigh(correlations)
    ratio = 1.5 * len(steps) / steps.shape[1]  # neighbouring steps share a value
    is_chance = np.ones(len(values), bool)
    for i in range(len(values) - 1, 0, -1):
        if values[i] < values[: i + 1].mean() * (1 + 1.15 * np.sqrt(ratio)) ** 2:
            break
        is_chance[i] = False
    if is_chance.all():
        return np.eye(len(values))
    values[is_chance] = max(values[is_chance].mean(), _LEAST_OWN_NOISE)
    return np.linalg.cholesky(vectors * values @ vectors.T)


class SharedAnalysis:
    """The posterior of shared breaks, built on each column's own season, outliers and forms.

    Attributes
    ----------
    affected : by break and column, the probability that the break touched the column
    fitted : for each column, its expected values given the breaks that likely touched it
    """

    def __init__(self, analyses: Sequence[Analysis], title: str | None) -> None:
        self.analyses, self._columns = analyses, _columns(analyses)
        n_steps = len(analyses[0].given)
        self._layers: Layers = analyses[0].settings.layers(n_steps, most_starts=_MOST_STARTS)
        candidates = self._candidates([x.typical for x in analyses])
        self.posterior: BreakPosterior = posterior_of(
            candidates, analyses[0].settings, self._layers, title
        )
        edges = np.r_[0, self.posterior.positions, n_steps]
        clear, faint = (
            [_Column(x).segments(x.typical, with_faint) for x in analyses]
            for with_faint in (False, True)
        )
        # Where a break is plain in the columns that it touches, faint shifts are not sought too.
        clearly, faintly = _touched(clear, edges), _touched(faint, edges)
        is_clear = 2 * (clearly > 0.999).sum(axis=1) >= np.maximum((clearly > 0.5).sum(axis=1), 1)
        self.affected = np.where(is_clear[:, None], clearly, faintly)
        self.fitted = [_fitted(x, self.positions_of(j), n_steps) for j, x in enumerate(clear)]

    def positions_of(self, column: int) -> Ints:
        return np.asarray(self.posterior.positions[self.affected[:, column] > 0.5])

    def _candidates(self, data: Sequence[Observations]) -> list[Candidate]:
        columns = [x.segments(own) for x, own in zip(self._columns, data, strict=True)]
        return [Candidate(partial(JointSegments, columns, self._layers.hazards[0]), 0.0)]

    @property
    def log_evidence(self) -> float:
        beside = sum(x.log_evidence - x.posterior.log_evidence for x in self.analyses)
        return self.posterior.log_evidence + beside

    def filtered(self, title: str | None) -> Floats:
        candidates = self._candidates([x.adjusted for x in self.analyses])
        return filter_breaks(candidates, self._layers, title)


def _through(segments: Segments, starts: Ints, state: Floats, low: int, high: int) -> list[Floats]:
    """Carry a state through some rows; give the evidences and coefficients at the last."""
    for first in range(low, high, 16 * BLOCK):
        rows = range(first, min(first + 16 * BLOCK, high))
        table, means = segments.tabulate(starts, state, rows, True)
    return [table[-1], means[:, -1]]


def _touched(columns: Sequence[Segments], edges: Ints) -> Floats:
    """Sum over the subsets of the breaks in each column; learn how many each break touches."""
    n = len(edges)
    evidence = np.full((len(columns), n, n), -np.inf)
    for own, segments in zip(evidence, columns, strict=True):
        state = segments.begin(n - 1)
        for end, span in enumerate(pairwise(edges), 1):
            own[:end, end] = _through(segments, edges[:-1], state, *span)[0][:end]
    shares = np.full(n, 0.5)
    for _ in range(20):
        weighed = evidence + np.log(shares / (1 - shares))
        before, after = np.zeros((2, len(columns), n))
        for k in range(1, n):
            before[:, k] = np.logaddexp.reduce(before[:, :k] + weighed[:, :k, k], axis=1)
            after[:, -1 - k] = np.logaddexp.reduce(weighed[:, -1 - k, -k:] + after[:, -k:], axis=1)
        touched = np.exp(np.minimum(before + after - before[:, -1:], 0.0))
        shares = (touched.sum(axis=0) + 1) / (len(columns) + 2)
    # Each is a break of the whole, so it touched at least one column.
    some = np.maximum(1 - np.prod(1 - touched, axis=0), touched.max(axis=0))
    return np.asarray(touched / np.maximum(some, np.finfo(float).tiny)).T[1:-1]


def _fitted(segments: Segments, positions: Ints, n_steps: int) -> Floats:
    edges = np.r_[0, positions, n_steps]
    means = [
        _through(segments, np.array([low]), segments.begin(1), low, high)[1]
        for low, high in pairwise(edges)
    ]
    return segments.curve(np.hstack(means).repeat(np.diff(edges), axis=1))
