"""The chain of regimes given the data, and the questions about runs that it answers."""

from functools import lru_cache

import numpy as np

from pymc_regimes import kernels
from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.posterior.changes.longest import longest_of_single_states
from pymc_regimes.trellis import MAX_REGIMES, Layout, Trellis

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
        moves = kernels.passes.runs.conditional_moves(
            self.smoothed[steps], self._pairs[steps], edges
        )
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
            found = kernels.passes.runs.starts_and_ends(
                self.smoothed[piece],
                *self._chain_within(piece),
                self.layout.n_regimes,
                self.min_run,
            )
            result[..., start : start + size] = found[..., start - piece.start :][..., :size]
        return result.T

    def _imbed(self, steps: slice, rules: Ints, table: Floats, is_counting: bool) -> Floats:
        """Give the probability of obeying the rules, by number of runs if ``is_counting``."""
        moves, group = self._chain_within(steps)[0], kernels.compiler.lanes.GROUP
        first, n_steps = self.smoothed[steps][0], moves.shape[1]
        n_lanes = n_steps // self.min_run + 2 if is_counting else 0
        mass = kernels.compiler.lanes.zeros(
            2, self.min_run * first.size, (n_lanes // group + 3) * group
        )
        starts = self._counted & (self.min_run == 1)
        is_allowed = (rules[0, 0] != kernels.passes.runs.REQUIRED - starts) | (self.min_run > 1)
        mass[0, np.arange(first.size), group + starts * is_counting] = first * is_allowed
        table[0, :1, :1] += first @ starts
        links = _links(self.layout, self._regime, self.min_run)
        low, high = kernels.passes.runs.imbed(
            mass.ravel(), mass.shape[-1], moves, links, self.min_run - 1, rules, table, is_counting
        )
        totals = np.zeros(high)
        totals[low:] = mass[(n_steps - 1) % 2, :, group + low : group + high].sum(0)
        return totals[: np.flatnonzero(totals >= kernels.passes.runs.NEGLIGIBLE).max(initial=0) + 1]

    def count(self, by_occurrence: Floats | None = None) -> Floats:
        """Give the distribution of the number of runs; add to a (side, time, occurrence) table."""
        table = np.empty((2, 0, 0)) if by_occurrence is None else by_occurrence
        return self._imbed(slice(None), np.zeros((2, self.n_steps), np.int64), table, True)

    def probability(self, side: str, forbidden: slice, required: list[int]) -> float:
        """Give the probability of changes at the required steps, and at no forbidden one."""
        last = self.n_steps - (self.min_run if side == "start" else 2)
        if any(step > last for step in required):
            return 0.0
        rules = np.zeros((2, self.n_steps), np.int64)
        rules[SIDES.index(side), forbidden] = kernels.passes.runs.FORBIDDEN
        rules[SIDES.index(side), required] = kernels.passes.runs.REQUIRED
        ruled = np.flatnonzero(rules[SIDES.index(side)])
        if not ruled.size:
            return 1.0
        # Whether a step is a start or an end depends on none further than `min_run` from it.
        near = slice(max(ruled[0] - self.min_run, 0), ruled[-1] + self.min_run + 1)
        return float(self._imbed(near, rules[:, near].copy(), np.empty((2, 0, 0)), False)[0])

    def longest(self) -> Floats:
        """Give the distribution of the longest run's length."""
        sources, targets = self.layout.edges
        if self.layout.n_states == self.layout.n_regimes == np.sum(sources == targets):
            return longest_of_single_states(self.smoothed, *self._chain[:2], self._counted)
        return kernels.passes.runs.longest_run(self.smoothed, *self._chain, self._counted)

    def through(self, anchors: list[tuple[int, int]]) -> list[Floats]:
        """For each (step, regime), say how far before and after it a run that covers it reaches."""
        moves, work, distances = self._chain[0], np.empty((2, self.n_steps)), []
        marginals = self.starts_and_ends() if self.min_run > 1 else None
        for step, regime in anchors:
            stays = _stays(self.layout, regime)
            sizes = kernels.passes.runs.run_through(self.smoothed, moves, *stays, step, work)
            for side, direction in enumerate((-1, 1)):
                distances.append(found := work[side, : sizes[side]].copy())
                if marginals is not None:
                    # Any long enough run that starts or ends this near must cover the anchor.
                    near = found[: self.min_run - 1]
                    near[:] = marginals[step::direction, regime, side][: near.size]
        return distances


@lru_cache(MAX_REGIMES)
def _stays(layout: Layout, regime: int) -> tuple[Ints, Floats]:
    """List the (edge, source, target) within a regime, and mark its states with ones."""
    is_own = layout.regimes == regime
    within = np.flatnonzero(is_own[layout.edges].all(0))
    return np.column_stack([within, *layout.edges[:, within]]), is_own.astype(np.float64)


@lru_cache(4)
def _links(layout: Layout, regime: int | None, min_run: int) -> Ints:
    """List the moves between pairs of a state and its run's age, as `runs.imbed` asks."""
    counted, full = (layout.regimes == regime) | (regime is None), min_run - 1
    edge, age = np.nonzero(np.arange(min_run) <= full * counted[layout.edges[0], None])
    i, j = layout.edges[:, edge]
    stays = layout.regimes[i] == layout.regimes[j]
    new_age = np.minimum(age + 1, full) * (stays & counted[i])
    starts = counted[j] & (new_age == full) & ~(stays & (age == full))
    ends = counted[i] & (age == full) & ~stays
    sources, targets = age * layout.n_states + i, new_age * layout.n_states + j
    links = np.column_stack([edge, sources, targets, starts, ends])
    return links[np.argsort(targets, kind="stable")]


def add_padded(total: Floats, part: Floats) -> Floats:
    """Add vectors of unequal length, as if the shorter ended in zeros."""
    if part.size > total.size:
        total = np.pad(total, (0, part.size - total.size))
    total[: part.size] += part
    return total
