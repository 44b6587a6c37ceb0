"""The table of episodes that `ChangePoints.summary` prints."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats

DATE_COLUMNS = [f"{side}{part}" for side in ("start", "end") for part in ("", "_lower", "_upper")]


def find_anchors(
    marginals: Floats, regimes: list[int], threshold: float
) -> list[tuple[int, int, float]]:
    """Find the surest step of each stretch that is probably within an episode.

    ``marginals`` is (time, regime, side). Returns (step, regime, probability) in time order.
    """
    starts, ends = marginals[..., 0], marginals[..., 1]
    inside = np.cumsum(starts - ends, axis=0) + ends
    anchors = []
    for regime in regimes:
        # A dip that stays above one half must not split an episode in two.
        edges = np.diff(inside[:, regime] > min(threshold, 0.5), prepend=False, append=False)
        for first, stop in np.flatnonzero(edges).reshape(-1, 2):
            step = int(first + inside[first:stop, regime].argmax())
            anchors.append((step, regime, min(float(inside[step, regime]), 1.0)))
    return sorted(anchor for anchor in anchors if anchor[2] > threshold)


def describe(
    step: int, probability: float, before: Floats, after: Floats, index: pd.Index, prob: float
) -> dict[str, Any]:
    """Give an episode's most probable dates, with equal-tailed intervals."""
    still_going = max(probability - after.sum(), 0.0)
    sides = {
        "start": (step - np.arange(before.size)[::-1], before[::-1]),
        "end": (np.append(step + np.arange(after.size), -1), np.append(after, still_going)),
    }
    row = {}
    for side, (steps, masses) in sides.items():
        bounds = np.searchsorted(np.cumsum(masses) / masses.sum(), [(1 - prob) / 2, (1 + prob) / 2])
        chosen = steps[[masses.argmax(), *np.minimum(bounds, steps.size - 1)]]
        for part, found in zip(("", "_lower", "_upper"), chosen, strict=True):
            row[side + part] = index[found] if found >= 0 else None
    return row
