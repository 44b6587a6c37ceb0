"""Choosing episodes, and dates for them, that together make one possible history."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pymc_regimes._typing import Floats

#: A step within an episode, its regime, and the probability that an episode covers the step.
Anchor = tuple[int, int, float]
_LEAST_MASS = 1e-300  # keeps every date open, so that some history always fits


@dataclass(frozen=True)
class Date:
    """The distribution of a date: ``masses`` from the step ``first`` on."""

    first: int
    masses: Floats

    def log_masses(self, low: int, high: int) -> Floats:
        """Give them for the steps from ``low`` to ``high``, inclusive."""
        places = np.arange(low, high + 1) - self.first
        is_inside = (places >= 0) & (places < self.masses.size)
        return np.log(np.maximum(self.masses.take(places, mode="clip") * is_inside, _LEAST_MASS))

    def interval(self, prob: float, date: int) -> list[int]:
        """Give the equal-tailed interval, stretched if need be to hold ``date``."""
        tails = np.array([1 - prob, 1 + prob]) / 2 * self.masses.sum()
        bounds = np.minimum(np.searchsorted(np.cumsum(self.masses), tails), self.masses.size - 1)
        return [min(self.first + bounds[0], date), max(self.first + bounds[1], date)]


@dataclass(frozen=True)
class Episode:
    """One still going at the last step is taken to end there."""

    regime: int
    probability: float
    start: Date
    end: Date


def _ending(first: int, masses: Floats, probability: float, n_steps: int) -> Date:
    still_going = probability - masses.sum()
    if still_going > 1e-9:
        masses = np.pad(masses, (0, n_steps - first - masses.size))
        masses[-1] += still_going
    return Date(first, masses)


def around(anchor: Anchor, before: Floats, after: Floats, n_steps: int) -> Episode:
    """Describe the episode that covers an anchor, from how far it reaches each way."""
    step, regime, probability = anchor
    start = Date(step - before.size + 1, before[::-1])
    return Episode(regime, probability, start, _ending(step, after, probability, n_steps))


def one_each(marginals: Floats, threshold: float, min_run: int) -> list[Episode]:
    """Describe the episodes of a chain that never returns, from (time, regime, side) marginals."""
    episodes = []
    for regime, (starts, ends) in enumerate(marginals.transpose(1, 2, 0)):
        if (probability := min(float(starts.sum()), 1.0)) > threshold:
            end = _ending(0, ends, probability, len(ends))
            episodes.append(Episode(regime, probability, Date(0, starts), end))
    fitting = sorted(episodes, key=lambda x: -x.probability)[: len(marginals) // min_run]
    return sorted(fitting, key=lambda x: x.regime)


def _cover(marginals: Floats) -> Floats:
    starts, ends = marginals[..., 0], marginals[..., 1]
    return np.minimum(np.cumsum(starts - ends, axis=0) + ends, 1.0)


def _surest(cover: Floats, first: int, stop: int, regime: int) -> Anchor:
    step = int(first + cover[first:stop, regime].argmax())
    return step, int(regime), float(cover[step, regime])


def find_anchors(marginals: Floats, regimes: list[int], threshold: float) -> list[Anchor]:
    """Find the surest step of each stretch that is probably within an episode, in time order."""
    cover, anchors = _cover(marginals), []
    for regime in regimes:
        # A dip that stays above one half must not split an episode in two.
        edges = np.diff(cover[:, regime] > min(threshold, 0.5), prepend=False, append=False)
        anchors += [_surest(cover, i, j, regime) for i, j in np.flatnonzero(edges).reshape(-1, 2)]
    return sorted(anchor for anchor in anchors if anchor[2] > threshold)


def tiling_anchors(marginals: Floats, threshold: float) -> list[Anchor]:
    """Find the surest step of each stretch in which one regime is the most probable."""
    cover = _cover(marginals)
    path = cover.argmax(1)

    def stretches() -> list[tuple[int, int]]:
        return list(pairwise([0, *np.flatnonzero(np.diff(path)) + 1, len(path)]))

    for first, stop in stretches():
        # A doubtful stretch goes to a neighbour, unless both are out of the question there.
        own = cover[first:stop, path[first]]
        rival = max(
            path[[max(first - 1, 0), min(stop, len(path) - 1)]],
            key=lambda x: (x != path[first], cover[first:stop, x].sum()),
        )
        if own.max() <= min(threshold, 0.5) and (2 * cover[first:stop, rival] >= own).all():
            path[first:stop] = rival
    return [_surest(cover, first, stop, path[first]) for first, stop in stretches()]


def _best_steps(windows: list[tuple[int, Floats]], gaps: list[int]) -> list[int]:
    """Take a step from each (first step, log masses), at least the gaps apart, for most mass."""
    totals = [windows[0]]
    for (low, scores), gap in zip(windows[1:], gaps, strict=True):
        first, previous = totals[-1]
        best = np.r_[-np.inf, np.maximum.accumulate(previous)]
        latest = low + np.arange(scores.size) - gap - first
        totals.append((low, scores + best.take(latest + 1, mode="clip")))
    steps = [totals[-1][0] + int(totals[-1][1].argmax())]
    for (low, scores), gap in zip(totals[-2::-1], gaps[::-1], strict=True):
        steps.append(low + int(scores[: steps[-1] - gap - low + 1].argmax()))
    return steps[::-1]


def with_room(anchors: list[Anchor], min_run: int, n_steps: int) -> list[Anchor]:
    """Drop any anchor whose episode could only overlap an earlier one."""
    kept: list[Anchor] = []
    end = -1
    for step, regime, probability in anchors:
        start = end + 1 + bool(kept and kept[-1][1] == regime)
        if start <= step and start + min_run <= n_steps:
            kept.append((step, regime, probability))
            end = max(start + min_run - 1, step)
    return kept


def choose_dates(
    episodes: list[Episode], anchors: list[Anchor], min_run: int, n_steps: int, tiles: bool
) -> list[tuple[int, int]]:
    """Give the starts and ends with the greatest product of probabilities that do not overlap.

    Each episode covers its anchor, if there are any. If they tile, each ends as the next starts.
    """
    if not episodes:
        return []
    last, dates = n_steps - 1, [date for x in episodes for date in (x.start, x.end)]
    ranges = [(0, last)] * len(dates)
    if anchors:
        steps = [0, *(anchor[0] for anchor in anchors), last]
        ranges = [pair for pair in pairwise(steps) for _ in range(2)][1:-1]
    windows = [(low, x.log_masses(low, high)) for x, (low, high) in zip(dates, ranges, strict=True)]
    if not tiles:
        gaps = [
            gap for x, y in pairwise(episodes) for gap in (min_run - 1, 1 + (x.regime == y.regime))
        ]
        found = _best_steps(windows, [*gaps, min_run - 1])
        return list(zip(found[::2], found[1::2], strict=True))
    pairs = zip(windows[1:-1:2], windows[2::2], strict=True)
    changes = [(low + 1, ends[:-1] + starts[1:]) for (low, ends), (_, starts) in pairs]
    found = _best_steps([(0, np.zeros(1)), *changes], [1] * len(changes))
    return [(start, stop - 1) for start, stop in pairwise([*found, n_steps])]
