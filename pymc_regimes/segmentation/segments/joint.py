"""Segments of several columns at once, whose breaks need not touch every column."""

from collections.abc import Sequence

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.segmentation.segments.mixture import state_slices
from pymc_regimes.segmentation.segments.protocol import Segments

_CERTAIN = 30.0  # a log Bayes factor beyond which a column is surely touched


class JointSegments:
    """The product of the columns' evidences, each of which starts afresh or carries on.

    A break touches each column with a probability of its own, which is low, even or high, and
    touches at least one. A column that it spares carries on from the last break that touched it.
    Which break that was depends on the whole history, so each start takes the likeliest history
    that ends before it. That approximation keeps the evidence a function of start and end alone.

    Every column therefore has two lanes for each start: a fresh one, and the one carried on.
    """

    n_coefficients = 0

    def __init__(self, columns: Sequence[Segments], hazard: float) -> None:
        self.columns, self.log_odds = columns, np.log(hazard / (1 - hazard))
        self.odds = np.array([1 / len(columns), 1.0, 20.0])[:, None]
        # The log probability that a break touches no column, and that it touches some.
        log_none = -len(columns) * np.log1p(self.odds)
        self.log_priors = log_none - np.log(-np.expm1(log_none)) - np.log(len(self.odds))
        self.places = state_slices([*columns, *columns])

    def begin(self, count: int) -> Floats:
        """Stack the fresh lanes, the carried ones, four numbers for each column and two for all."""
        lanes = [column.begin(count) for column in self.columns]
        return np.vstack([*lanes, *lanes, np.zeros((4 * len(lanes) + 2, count))])

    def _log_terms(self, gains: Floats) -> Floats:
        """Sum over the columns touched, given what each gains by it; by odds and start."""
        ratios = np.exp(gains.clip(-200.0, _CERTAIN))
        beyond = np.maximum(gains - _CERTAIN, 0.0).sum(axis=0)
        any_or_none = beyond + [np.log1p(odds * ratios).sum(axis=0) for odds in self.odds]
        return np.asarray(self.log_priors + any_or_none + np.log(-np.expm1(-any_or_none)))

    def _touched(self, gains: Floats) -> Floats:
        """Mark the columns that one break likely touched, and always the likeliest."""
        odds = self.odds[self._log_terms(gains[:, None]).argmax()]
        return np.asarray((gains + np.log(odds) > 0) | (gains == gains.max()))

    def tabulate(
        self, starts: Ints, state: Floats, rows: range, with_means: bool
    ) -> tuple[Floats, Floats]:
        n, n_old, each = len(starts), len(starts) - len(rows), np.arange(len(self.columns))
        numbers = state[self.places[-1].stop : -2].reshape(4, len(each), n)
        # Where the carried lane began, and its evidence before the start; both lanes' latest.
        origins, before, *latest = numbers
        best, total = state[-2:]  # the likeliest history before a start; its segment's evidence
        begun = np.hstack([np.tile(starts, (len(each), 1)), origins[:, :n_old]]).astype(np.int64)
        pairs = list(zip(self.places[: len(each)], self.places[len(each) :], strict=True))
        lanes = [np.hstack([state[fresh], state[carried, :n_old]]) for fresh, carried in pairs]
        parts = zip(self.columns, begun, lanes, strict=True)
        tables = np.stack([x.tabulate(first, own, rows, False)[0] for x, first, own in parts], 1)

        carries = np.zeros((len(each), n), np.int64)  # the lane that each start carries on
        carries[:, :n_old] = n + np.arange(n_old)
        now, table = np.hstack([latest[0], latest[1][:, :n_old]]), np.zeros((len(rows), n))
        for i, new in enumerate(range(n_old, n)):
            if starts[new]:
                last = int((best + total)[:new].argmax())
                best[new] = best[last] + total[last] + self.log_odds
                gains = now[:, last] - now[each, carries[:, last]] + before[:, last]
                carries[:, new] = np.where(self._touched(gains), last, carries[:, last])
                before[:, new] = now[each, carries[:, new]]
            now, live = tables[i], slice(new + 1)
            carried = np.take_along_axis(now, carries[:, live], 1) - before[:, live]
            terms = self._log_terms(now[:, live] - carried)
            # The first segment carries on its own fresh lanes, and pays for no break.
            total[live] = carried.sum(axis=0) + (starts[live] > 0) * np.logaddexp.reduce(terms)
            table[i, live] = total[live]

        origins[:] = np.take_along_axis(begun, carries, 1)
        numbers[2:] = now[:, :n], np.take_along_axis(now, carries, 1)
        for (fresh, carried_on), own, lane in zip(pairs, lanes, carries, strict=True):
            state[fresh], state[carried_on] = own[:, :n], own[:, lane]
        return table, np.empty((0, *table.shape))

    def ceiling(self, starts: Ints, state: Floats, row: int) -> Floats:
        return np.full(len(starts), np.inf)  # no bound is known, so starts are only merged

    def curve(self, means: Floats) -> Floats:
        return np.zeros(means.shape[1])
