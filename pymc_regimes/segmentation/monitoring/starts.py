"""Where the current segment may have started, a row at a time (Adams and MacKay 2007)."""

from typing import Any, NamedTuple

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.segmentation.recursion.thinning import merge
from pymc_regimes.segmentation.segments.protocol import OnlineSegments

#: So many of the newest starts are never merged.
EXACT_STARTS = 50
_MOST_OLDER, _SLACK = 100, 24


class Rules(NamedTuple):
    """The prior over segmentations, and the chance that a row is an outlier."""

    hazards: Floats
    min_length: int
    outlier: float


class Starts(NamedTuple):
    """The possible starts of the current segment under one model.

    Attributes
    ----------
    rows : the first row of each
    state, evidence : those of their segments
    weights : by hazard and start, the log of their joint probability
    """

    rows: Ints
    state: Floats
    evidence: Floats
    weights: Floats

    @classmethod
    def first(cls, segments: OnlineSegments, log_weights: Floats) -> "Starts":
        """Begin before a series' first row, with a log weight for each hazard."""
        return cls(
            np.zeros(1, np.int64), segments.opening(0, True), np.zeros(1), log_weights[:, None]
        )

    @property
    def log_total(self) -> float:
        return _log_sum(self.weights)

    def opened(self, segments: OnlineSegments, place: int, row: int, rules: Rules) -> "Starts":
        """Let a segment start at a row, which is at ``place`` among those of ``segments``."""
        n_long = np.searchsorted(self.rows, row - rules.min_length, "right")
        ended = np.logaddexp.reduce(self.weights[:, :n_long], 1, initial=-np.inf)
        new = ended + np.log(rules.hazards / (1 - rules.hazards))
        weights = np.column_stack([self.weights, new]) + np.log1p(-rules.hazards)[:, None]
        state = np.hstack([self.state, segments.opening(place, False)])
        return Starts(np.append(self.rows, row), state, np.append(self.evidence, 0.0), weights)

    def scored(self, segments: OnlineSegments, place: int, rules: Rules) -> "Starts":
        """Weigh the starts by a row, at which the last of them is.

        An outlier has the law of a new segment's first row. A segment in which the row is more
        likely than not an outlier does not learn from it.
        """
        state = self.state.copy()
        evidence = segments.follow(state, place)
        terms = evidence - self.evidence
        if rules.outlier:
            usual, stray = terms + np.log1p(-rules.outlier), terms[-1] + np.log(rules.outlier)
            terms, is_stray = np.logaddexp(usual, stray), stray > usual
            state[:, is_stray], evidence[is_stray] = (
                self.state[:, is_stray],
                self.evidence[is_stray],
            )
        return Starts(self.rows, state, evidence, self.weights + terms)

    def thinned(self, row: int) -> "Starts":
        """Merge old neighbours once there are too many, as the forward sum does."""
        is_free = (self.rows > 0) & (self.rows <= row - EXACT_STARTS)
        if is_free.sum() < _MOST_OLDER + _SLACK:
            return self
        weights = self.weights.copy()
        merges = merge(self.rows, weights, np.zeros(is_free.size), row + 1, is_free, _MOST_OLDER)
        assert merges is not None
        by_start: tuple[Any, ...] = self.rows, self.state, self.evidence, weights
        return Starts(*(np.delete(x, merges.absorbed, -1) for x in by_start))

    def shifted(self, by: float) -> "Starts":
        return self._replace(weights=self.weights + by)


def _log_sum(logs: Floats) -> float:
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum()))


def advance(
    models: list[Starts],
    segments: list[OnlineSegments],
    can_score: list[bool],
    place: int,
    row: int,
    rules: Rules,
) -> tuple[list[Starts], float]:
    """Take one series' models through a row; also give its log score.

    A row that lacks its lags under some model leaves the models' weights as they are.
    """
    if row:
        models = [x.opened(y, place, row, rules) for x, y in zip(models, segments, strict=True)]
    before, after = np.array([x.log_total for x in models]), list(models)
    for i in np.flatnonzero(can_score):
        after[i] = models[i].scored(segments[i], place, rules)
    totals, score = np.array([x.log_total for x in after]), np.nan
    if any(can_score):
        score = _log_sum(totals[can_score]) - _log_sum(before[can_score])
    kept = totals if all(can_score) else before
    shifts = kept - totals - _log_sum(kept)
    return [x.shifted(by).thinned(row) for x, by in zip(after, shifts, strict=True)], score


def chances_from(models: list[Starts], first: int, stop: int) -> Floats:
    """Give the probability that the latest break was at each of some rows, of which none is 0."""
    chances = np.zeros(stop - first)
    for x in models:
        is_in = x.rows >= max(first, 1)
        chances[x.rows[is_in] - first] += np.exp(x.weights[:, is_in]).sum(0)
    return chances


def chance_since(models: list[Starts], first: int) -> float:
    """Give the probability of a break at or after a row."""
    return min(sum(float(np.exp(x.weights[:, x.rows >= max(first, 1)]).sum()) for x in models), 1.0)
