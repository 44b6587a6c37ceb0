"""The forward sum over segmentations, which drops the starts that can no longer matter."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.segmentation.layers import Layers

#: Rows are taken, and starts are dropped, this many at a time.
BLOCK = 64
#: The most posterior mass that dropping one block of starts may lose.
TOLERANCE = 1e-9
_FAINT = np.log(TOLERANCE) - 12
_HUGE = 1e300  # stands for infinity where two might meet


class Segments(Protocol):
    """What the recursions need from a family."""

    @property
    def n_coefficients(self) -> int: ...

    def begin(self, count: int) -> Floats:
        """Make the state of segments that hold no rows yet, with a last axis of ``count``."""

    def tabulate(
        self, starts: Ints, state: Floats, rows: range, with_means: bool
    ) -> tuple[Floats, Floats]:
        """Carry the state through some rows; give log evidences and coefficients, row by start."""

    def ceiling(self, starts: Ints, state: Floats, row: int) -> Floats:
        """Bound, over all later ends, a start's log evidence less that of a start at ``row``."""

    def curve(self, means: Floats) -> Floats:
        """Turn coefficients, by row, into expected values."""


@dataclass(frozen=True)
class Forward:
    """The result of a forward pass.

    Attributes
    ----------
    reached : by layer and row, the log weight of the rows before it and a break there
    horizons : for each block of starts, the row before which its segments must end
    dropped : a bound on the posterior mass of the segmentations that this leaves out
    opened, ongoing : by layer and row, the log weight of the rows through it, with a start there
        and in all; empty unless asked for
    """

    reached: Floats
    horizons: Ints
    dropped: float
    opened: Floats
    ongoing: Floats


def blocks(n_steps: int) -> list[range]:
    return [range(first, min(first + BLOCK, n_steps)) for first in range(0, n_steps, BLOCK)]


def forward(
    segments: Segments, layers: Layers, ticks: Iterator[int], is_filter: bool = False
) -> Forward:
    """Sum over the segmentations of the rows before each row, taking a tick for each block."""
    from pymc_regimes.segmentation import compiled

    n_steps, all_rows = layers.n_steps, blocks(layers.n_steps)
    reached = np.full((len(layers) + layers.is_counting, n_steps + 1), -np.inf)
    reached[layers.entries, 0] = 0.0
    opened, ongoing = np.empty((2, len(layers), n_steps * is_filter))
    horizons, dropped = np.full(len(all_rows), n_steps), 0.0
    starts, state = np.empty(0, np.int64), segments.begin(0)
    for rows in all_rows:
        is_live = horizons[starts // BLOCK] > rows.start
        starts = np.concatenate([starts[is_live], np.arange(rows.start, rows.stop)])
        state = np.concatenate([state.compress(is_live, -1), segments.begin(len(rows))], axis=-1)
        table, _ = segments.tabulate(starts, state, rows, False)
        live = reached.take(starts, axis=1)
        prior = layers.min_length, layers.following, layers.log_odds
        room = np.zeros((len(layers) + 3, len(starts)))
        compiled.advance(table, starts, rows.start, *prior, reached, live, room, ongoing)
        if is_filter:
            opened[:, rows] = live[: len(layers), -len(rows) :] + table[:, -len(rows) :].diagonal()
        # A new segment can stand in for an old one only once it is long enough to end.
        horizon = rows.stop + BLOCK * -((1 - layers.min_length) // BLOCK)
        if horizon < n_steps - BLOCK:
            numbers = starts[::BLOCK] // BLOCK
            is_open = horizons[numbers] == n_steps
            lead = _lead(live[: len(layers)], reached[: len(layers), rows.stop])
            masses = _masses(segments, starts, state, rows.stop, lead, table[-1], is_open)
            horizons[numbers[masses < TOLERANCE]] = horizon
            dropped += masses[masses < TOLERANCE].sum()
        next(ticks, None)
    if is_filter:
        finished = reached[layers.following, 1:] - layers.log_odds[:, None]
        ongoing = np.logaddexp(ongoing, finished)
    return Forward(reached, horizons, float(dropped), opened, ongoing)


def _lead(live: Floats, newest: Floats) -> Floats:
    """Give each start's forward sum less that of the newest, in the layer kindest to it."""
    return (live - np.maximum(newest, -_HUGE)[:, None]).max(axis=0)


def _masses(
    segments: Segments,
    starts: Ints,
    state: Floats,
    row: int,
    lead: Floats,
    evidence: Floats,
    is_open: Bools,
) -> Floats:
    """Bound the posterior mass of each open block's segments that run on past a row.

    Breaking such a segment at the row gives another segmentation, and all those together have a
    mass of at most one. So the largest ratio between the two is a bound.
    """
    masses = np.ones(len(is_open))
    # The evidence so far lies well below the ceiling, and is far cheaper.
    is_faint = is_open & ((lead + evidence).reshape(-1, BLOCK).max(axis=1) < _FAINT)
    if is_faint.any():
        chosen = is_faint.repeat(BLOCK)
        ceiling = segments.ceiling(starts[chosen], state.compress(chosen, -1), row)
        log_masses = np.minimum(lead[chosen] + np.minimum(ceiling, _HUGE), 0.0)
        masses[is_faint] = np.exp(log_masses).reshape(-1, BLOCK).sum(axis=1)
    return masses
