"""Bounding the work: which starts the forward sum stops following after a block of rows.

A start is *pruned* once a bound shows that its segments hold next to no posterior mass. Without
a break none ever is, so when too many remain, old neighbours are *merged*: the likelier one takes
the weight of both, and predicts the later rows for both. That is an approximation, but a close
one, since two long segments that differ in a few early rows predict nearly alike.
"""

from dataclasses import dataclass

import numpy as np

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.segmentation.segments.protocol import Segments

#: The most posterior mass that pruning one start may lose.
TOLERANCE = 1e-11
_FAINT = -12.0  # below the log tolerance; only such starts are worth the cost of a bound
_HUGE = 1e300  # stands for infinity where two might meet


@dataclass(frozen=True)
class Merges:
    """Pairs of starts that became one, as places among a block's starts.

    Attributes
    ----------
    shares : by layer and pair, the absorbed start's part in their weight
    lead : the absorbed start's log evidence less the survivor's
    errors : a rough size of the relative error in the absorbed start's probability
    """

    absorbed: Ints
    survivors: Ints
    shares: Floats
    lead: Floats
    errors: Floats


def lead_of(weights: Floats, newest: Floats) -> Floats:
    """Give each start's log weight less that of the newest, in the layer kindest to it."""
    return (weights - np.maximum(newest, -_HUGE)[:, None]).max(axis=0)


def prune(
    segments: Segments, starts: Ints, state: Floats, row: int, lead: Floats, evidence: Floats
) -> tuple[Ints, float]:
    """Find the starts whose segments need not run on past a row; bound the mass of those that do.

    Breaking such a segment at the row gives another segmentation, and all those together have a
    mass of at most one. So the largest ratio between the two is a bound.
    """
    with np.errstate(divide="ignore"):
        faint = np.flatnonzero(lead + evidence < np.log(TOLERANCE) + _FAINT)
    if not faint.size:
        return faint, 0.0
    ceiling = segments.ceiling(starts[faint], state.take(faint, -1), row)
    masses = np.exp(np.minimum(lead[faint] + np.minimum(ceiling, _HUGE), 0.0))
    return faint[masses < TOLERANCE], float(masses[masses < TOLERANCE].sum())


def merge(
    starts: Ints, weights: Floats, evidence: Floats, row: int, is_free: Bools, most: int
) -> Merges | None:
    """Merge the free starts that lie closest for their age, down to ``most``, in ``weights``."""
    free = np.flatnonzero(is_free)
    if len(free) <= most:
        return None
    rows, joint = starts[free], weights[:, free] + evidence[free]
    standing = lead_of(joint, joint.max(axis=1))
    # Each stands for the rows about it, up to half way to its neighbours.
    around = np.r_[2 * rows[0] - rows[1], rows, 2 * rows[-1] - rows[-2]]
    closeness = (around[3:] - around[:-3] + np.diff(rows)) / 2 / (row - rows[1:])
    lesser = np.exp(np.minimum(standing[1:], standing[:-1]) / 2)
    costs = closeness * (1 + 100 * lesser)  # a pair that holds much mass is kept apart for longer
    # Pairs must not overlap, so they begin at even places or at odd ones.
    excess = len(free) - most
    options = [first + 2 * np.argsort(costs[first::2], kind="stable")[:excess] for first in (0, 1)]
    left = min(options, key=lambda chosen: costs[chosen].mean())
    is_left_kept = standing[left] >= standing[left + 1]
    absorbed, survivors = free[left + is_left_kept], free[left + ~is_left_kept]
    lead = evidence[absorbed] - evidence[survivors]
    weights[:, survivors] = np.logaddexp(weights[:, survivors], weights[:, absorbed] + lead)
    shares = np.exp(weights[:, absorbed] + lead - np.maximum(weights[:, survivors], -_HUGE))
    return Merges(absorbed, survivors, shares, lead, np.sqrt((2 * closeness[left]).clip(max=1.0)))
