"""The prior over segmentations, in the form that the recursions use."""

from collections.abc import Mapping

import numpy as np

from pymc_regimes._typing import Floats, Ints

#: A series of up to so many rows never has starts merged; a longer one follows so many at once.
EXACT_ROWS, MOST_STARTS = 2000, 320


class Layers:
    """Copies of the recursion that share one table of evidences.

    A segmentation of n rows with k breaks has the weight ``h**k * (1 - h)**(n - 1 - k)`` under the
    hazard h. Each hazard has a layer, which a break leads back to. If the breaks are limited,
    each count has one instead, a break leads to the next, and hazards enter only at the end.

    Attributes
    ----------
    following : for each layer, that of the next segment; one beyond the last leads nowhere
    log_odds : for each layer, what the end of a segment adds to the log weight
    entries : the layers in which the first segment lies
    most_starts : how many starts are followed at once; beyond that, neighbours are merged
    """

    following: Ints
    log_odds: Floats
    entries: Ints

    def __init__(
        self,
        hazards: Mapping[float, float],
        n_steps: int,
        min_length: int,
        max_breaks: int | None,
        most_starts: int | None = None,
    ) -> None:
        self.most_starts = most_starts or (n_steps if n_steps <= EXACT_ROWS else MOST_STARTS)
        self.n_steps, self.min_length = n_steps, min_length
        self.hazards, self._log_weights = np.array(list(hazards)), np.log(list(hazards.values()))
        self._hazard_odds = np.log(self.hazards) - np.log1p(-self.hazards)
        room = n_steps // min_length - 1
        self.most_breaks = room if max_breaks is None else min(max_breaks, room)
        # The filter has room for one more, since its last segment may be unfinished.
        self.is_counting = max_breaks is not None and max_breaks < (n_steps - 1) // min_length
        if self.is_counting:
            counts = np.arange(self.most_breaks + 1)
            self.following, self.log_odds, self.entries = (
                counts + 1,
                np.zeros(len(counts)),
                counts[:1],
            )
            self._pairing = self._hazard_odds[:, None] * counts
        else:
            self.following = self.entries = np.arange(len(hazards))
            self.log_odds = self._hazard_odds
            self._pairing = np.where(np.eye(len(hazards)), 0.0, -np.inf)

    def __len__(self) -> int:
        return len(self.following)

    def log_prior(self, row: int) -> Floats:
        """Give the rest of the weight of segmentations through a row, as hazard by layer."""
        return (self._log_weights + row * np.log1p(-self.hazards))[:, None] + self._pairing

    def log_prior_by_row(self) -> Floats:
        """Give `log_prior` summed over hazards, as layer by row."""
        total, rows = np.full((len(self), self.n_steps), -np.inf), np.arange(self.n_steps)
        for hazard, at_first in zip(self.hazards, self.log_prior(0), strict=True):
            total = np.logaddexp(total, at_first[:, None] + rows * np.log1p(-hazard))
        return total

    def log_total(self) -> float:
        """Add up the weights of all the segmentations that are allowed."""
        from scipy.special import gammaln  # slow to import

        counts = np.arange(self.most_breaks + 1)
        spare = self.n_steps - (counts + 1) * self.min_length
        ways = gammaln(spare + counts + 1) - gammaln(spare + 1) - gammaln(counts + 1)
        unbroken = self._log_weights + (self.n_steps - 1) * np.log1p(-self.hazards)
        weights = unbroken[:, None] + self._hazard_odds[:, None] * counts + ways
        return float(weights.max() + np.log(np.exp(weights - weights.max()).sum()))
