"""The chain of regimes given the data, and the questions about runs that it answers."""

import numpy as np

from pymc_regimes import kernels
from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.trellis import Trellis

SIDES = ("start", "end")
_STEPS_PER_PIECE = 2000


class Runs:
    """Runs of one regime, or of any, in one series at one draw."""

    def __init__(self, trellis: Trellis, regime: int | None, min_run: int) -> None:
        self.layout, self.min_run = trellis.layout, min_run
        self.smoothed, self._pairs = trellis.smooth_pairs()
        self.n_steps, self._regime = len(self.smoothed), regime

    def _chain_within(self, steps: slice) -> tuple[Floats, Ints, Ints]:
        edges = self.layout.edges
        moves = kernels.runs.conditional_moves(self.smoothed[steps], self._pairs[steps], edges)
        return moves, edges, self.layout.regimes

    @property
    def _chain(self) -> tuple[Floats, Ints, Ints]:
        return self._chain_within(slice(None))

    @property
    def _counted(self) -> Bools:
        return (self.layout.regimes == self._regime) | (self._regime is None)

    def starts_and_ends(self) -> Floats:
        """Give the probability of a start and of an end, for every regime: (time, regime, side)."""
        result = np.empty((2, self.layout.n_regimes, self.n_steps))
        # Each answer looks only `min_run` steps away, so pieces that fit the cache will do.
        size = max(_STEPS_PER_PIECE, 8 * self.min_run)
        for start in range(0, self.n_steps, size):
            piece = slice(max(start - self.min_run, 0), start + size + self.min_run)
            found = kernels.runs.starts_and_ends(
                self.smoothed[piece],
                *self._chain_within(piece),
                self.layout.n_regimes,
                self.min_run,
            )
            result[..., start : start + size] = found[..., start - piece.start :][..., :size]
        return result.T

    def _imbed(self, rules: Ints, table: Floats, is_counting: bool) -> Floats:
        return kernels.runs.imbed(
            self.smoothed[0], *self._chain, self._counted, self.min_run, rules, table, is_counting
        )

    def count(self, by_occurrence: Floats | None = None) -> Floats:
        """Give the distribution of the number of runs; add to a (side, time, occurrence) table."""
        table = np.empty((2, 0, 0)) if by_occurrence is None else by_occurrence
        return self._imbed(np.zeros((2, self.n_steps), np.int64), table, True)

    def probability(self, side: str, forbidden: slice, required: list[int]) -> float:
        """Give the probability of changes at the required steps, and at no forbidden one."""
        last = self.n_steps - (self.min_run if side == "start" else 2)
        if any(step > last for step in required):
            return 0.0
        rules = np.zeros((2, self.n_steps), np.int64)
        rules[SIDES.index(side), forbidden] = kernels.runs.FORBIDDEN
        rules[SIDES.index(side), required] = kernels.runs.REQUIRED
        return float(self._imbed(rules, np.empty((2, 0, 0)), False)[0])

    def longest(self) -> Floats:
        """Give the distribution of the longest run's length."""
        return kernels.runs.longest_run(self.smoothed, *self._chain, self._counted)

    def through(self, anchors: list[tuple[int, int]]) -> list[Floats]:
        """For each (step, regime), say how far before and after it a run that covers it reaches."""
        marginals, work = self.starts_and_ends(), np.empty((2, self.n_steps))
        chain, distances = self._chain, []
        for step, regime in anchors:
            sizes = kernels.runs.run_through(self.smoothed, *chain, regime, step, work)
            for side, direction in enumerate((-1, 1)):
                found = work[side, : sizes[side]].copy()
                # Any long enough run that starts or ends this near must cover the anchor.
                near = np.arange(min(self.min_run - 1, found.size))
                found[near] = marginals[step + direction * near, regime, side]
                distances.append(found)
        return distances


def add_padded(total: Floats, part: Floats) -> Floats:
    """Add vectors of unequal length, as if the shorter ended in zeros."""
    if part.size > total.size:
        total = np.pad(total, (0, part.size - total.size))
    total[: part.size] += part
    return total
