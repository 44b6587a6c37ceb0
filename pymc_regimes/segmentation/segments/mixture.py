"""Segments that each take one of several models."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.segmentation.segments.protocol import OnlineSegments, Segments


def state_slices(parts: Sequence[Segments]) -> list[slice]:
    """Say where each part's state lies, when all are stacked."""
    edges = np.cumsum([0, *(len(part.begin(0)) for part in parts)])
    return [slice(low, high) for low, high in pairwise(edges)]


class MixedSegments:
    """The average of some models' evidences, segment by segment."""

    def __init__(self, parts: Sequence[OnlineSegments]) -> None:
        self.parts, self.places = parts, state_slices(parts)
        # Each part has a probability, and its coefficients times that.
        self.edges = np.cumsum([0, *(1 + part.n_coefficients for part in parts)])
        self.n_coefficients = int(self.edges[-1])

    def begin(self, count: int) -> Floats:
        return np.vstack([part.begin(count) for part in self.parts])

    def tabulate(
        self, starts: Ints, state: Floats, rows: range, with_means: bool
    ) -> tuple[Floats, Floats]:
        found = [
            part.tabulate(starts, state[place], rows, with_means)
            for part, place in zip(self.parts, self.places, strict=True)
        ]
        shares = np.array([table for table, _ in found])
        top = shares.max(axis=0)
        shares = np.exp(np.maximum(shares - top, -200.0))  # underflow is slow
        total = shares.sum(axis=0)
        means = np.empty((self.n_coefficients * with_means, *top.shape))
        if with_means:
            for (low, high), share, (_, own) in zip(
                pairwise(self.edges), shares / total, found, strict=True
            ):
                means[low], means[low + 1 : high] = share, share * own
        return top + np.log(total / len(self.parts)), means

    def opening(self, row: int, is_first: bool) -> Floats:
        return np.vstack([part.opening(row, is_first) for part in self.parts])

    def follow(self, state: Floats, row: int) -> Floats:
        """The parts must be of one form, so that their states have one size."""
        pairs = zip(self.parts, np.split(state, len(self.parts)), strict=True)
        evidences = [part.follow(own, row) for part, own in pairs]
        return np.asarray(np.logaddexp.reduce(evidences) - np.log(len(self.parts)))

    def ceiling(self, starts: Ints, state: Floats, row: int) -> Floats:
        # A ratio of two sums is at most the largest ratio of their terms.
        pairs = zip(self.parts, self.places, strict=True)
        ceilings = np.array([part.ceiling(starts, state[place], row) for part, place in pairs])
        return np.asarray(ceilings.max(axis=0))

    def curve(self, means: Floats) -> Floats:
        # A curve is affine in its coefficients, so the part at zero is weighed apart.
        total = np.zeros(means.shape[1])
        for part, (low, high) in zip(self.parts, pairwise(self.edges), strict=True):
            own = means[low + 1 : high]
            total += part.curve(own) + (means[low] - 1) * part.curve(np.zeros_like(own))
        return total
