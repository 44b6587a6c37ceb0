"""The forward sum over segmentations, a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from math import isqrt
from typing import Any

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.segmentation.recursion.layers import Layers
from pymc_regimes.segmentation.recursion.thinning import Merges, lead_of, merge, prune
from pymc_regimes.segmentation.segments.protocol import Segments

#: Rows are taken this many at a time.
BLOCK = 64
_THINNED_EVERY = 2  # blocks; more often would cost more than it saves
#: How many numbers a pass may keep for the backward one; beyond that, it keeps a few blocks.
MOST_KEPT = 4_000_000


@dataclass(frozen=True)
class Front:
    """The starts that are followed through a block. Its own rows are the last of them.

    Attributes
    ----------
    state : that of their segments, before the block
    weights : by layer and start, the log weight of the rows before it and a break there
    horizons : the row before which each one's segments must end
    """

    rows: range
    starts: Ints
    state: Floats
    weights: Floats
    horizons: Ints

    def only(self, kept: Ints) -> "Front":
        if len(kept) == len(self.starts):
            return self
        by_start: tuple[Any, ...] = self.starts, self.state, self.weights, self.horizons
        return Front(self.rows, *(x.take(kept, -1) for x in by_start))


@dataclass(frozen=True)
class Step:
    """A block's starts, and which of them the next block follows."""

    front: Front
    kept: Ints
    merges: Merges | None
    dropped: float


@dataclass(frozen=True)
class ForwardSums:
    """The result of a forward pass.

    Attributes
    ----------
    reached : by layer and row, the log weight of the rows before it and a break there
    saved, stride : one in so many steps, from which the others can be taken again
    dropped : a bound on the posterior mass of the segmentations that pruning left out
    opened, ongoing : by layer and row, the log weight of the rows through it, with a start there
        and in all; empty unless asked for
    """

    reached: Floats
    saved: list[Step]
    stride: int
    dropped: float
    opened: Floats
    ongoing: Floats

    def steps_in_reverse(self, segments: Segments, layers: Layers) -> Iterator[Step]:
        if self.stride == 1:
            yield from reversed(self.saved)
            return
        for step in reversed(self.saved):
            again = _steps(segments, layers, step.front, self.reached, self.opened, self.ongoing)
            yield from reversed(list(islice(again, self.stride)))


def blocks(n_steps: int) -> range:
    """Give the first row of each block."""
    return range(0, n_steps, BLOCK)


def forward(
    segments: Segments, layers: Layers, ticks: Iterator[int], is_filter: bool = False
) -> ForwardSums:
    """Sum over the segmentations of the rows before each row, taking a tick for each block."""
    n_steps, n_blocks = layers.n_steps, len(blocks(layers.n_steps))
    reached = np.full((len(layers) + layers.is_counting, n_steps + 1), -np.inf)
    reached[layers.entries, 0] = 0.0
    opened, ongoing = np.empty((2, len(layers), n_steps * is_filter))
    nothing = np.empty(0, np.int64)
    empty = Front(range(0), nothing, segments.begin(0), reached[:, :0], nothing)
    size = n_blocks * layers.most_starts * (len(empty.state) + len(reached))
    stride = 1 if size <= MOST_KEPT else isqrt(n_blocks)
    saved, dropped = [], 0.0
    first = _with_next_block(empty, segments, reached)
    for number, step in enumerate(_steps(segments, layers, first, reached, opened, ongoing)):
        if number % stride == 0 and not is_filter:
            saved.append(step)
        dropped += step.dropped
        next(ticks, None)
    if is_filter:
        finished = reached[layers.following, 1:] - layers.log_odds[:, None]
        ongoing = np.logaddexp(ongoing, finished)
    return ForwardSums(reached, saved, stride, dropped, opened, ongoing)


def _with_next_block(old: Front, segments: Segments, reached: Floats) -> Front:
    n_steps = reached.shape[1] - 1
    rows = range(old.rows.stop, min(old.rows.stop + BLOCK, n_steps))
    return Front(
        rows,
        np.concatenate([old.starts, np.arange(rows.start, rows.stop)]),
        np.hstack([old.state, segments.begin(len(rows))]),
        np.hstack([old.weights, reached[:, rows.start : rows.stop]]),
        np.concatenate([old.horizons, np.full(len(rows), n_steps)]),
    )


def _steps(
    segments: Segments,
    layers: Layers,
    front: Front,
    reached: Floats,
    opened: Floats,
    ongoing: Floats,
) -> Iterator[Step]:
    """Go from a block to the last, filling in the arrays of `ForwardSums`."""
    from pymc_regimes.segmentation.recursion import compiled

    n_steps, n_layers = layers.n_steps, len(layers)
    prior = layers.min_length, layers.following, layers.log_odds
    while True:
        rows, starts, state = front.rows, front.starts, front.state.copy()
        table, _ = segments.tabulate(starts, state, rows, False)
        room = np.zeros((n_layers + 3, len(starts)))
        compiled.advance(table, starts, rows.start, *prior, reached, front.weights, room, ongoing)
        if opened.size:
            new = slice(-len(rows), None)
            opened[:, rows] = front.weights[:n_layers, new] + table[:, new].diagonal()
        if rows.stop == n_steps:
            yield Step(front, starts[:0], None, 0.0)
            return

        after = Front(rows, starts, state, front.weights.copy(), front.horizons.copy())
        is_due = rows.start // BLOCK % _THINNED_EVERY == _THINNED_EVERY - 1
        merges, dropped = None, 0.0
        if is_due:
            merges, dropped = _thin(after, segments, layers, reached[:, rows.stop], table[-1])
        kept = np.flatnonzero(after.horizons > rows.stop)
        yield Step(front, kept, merges, dropped)
        front = _with_next_block(after.only(kept), segments, reached)


def _thin(
    front: Front, segments: Segments, layers: Layers, newest: Floats, evidence: Floats
) -> tuple[Merges | None, float]:
    """Prune and merge at the end of a block, by changing the front's horizons and weights."""
    n_steps, row, starts, horizons = layers.n_steps, front.rows.stop, front.starts, front.horizons
    weights, dropped = front.weights[: len(layers)], 0.0
    # A new segment can stand in for an old one only once it is long enough to end.
    horizon = row + BLOCK * -((1 - layers.min_length) // BLOCK)
    if horizon < n_steps - BLOCK:
        lead = np.where(horizons < n_steps, np.inf, lead_of(weights, newest[: len(layers)]))
        pruned, dropped = prune(segments, starts, front.state, row, lead, evidence)
        horizons[pruned] = horizon
    is_free = (horizons == n_steps) & (starts <= row - layers.min_length)
    if merges := merge(starts, weights, evidence, row, is_free, layers.most_starts):
        horizons[merges.absorbed] = 0
    return merges, dropped
