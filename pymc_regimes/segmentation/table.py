"""The table of one series' breaks."""

from itertools import pairwise

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats, Ints

DATE_COLUMNS = ["date", "lower", "upper"]


def tabulate_breaks(
    positions: Ints, probability: Floats, y: Floats | None, time: pd.Index, prob: float
) -> pd.DataFrame:
    """Describe each break by the rows that are nearer to it than to any other."""
    edges = [0, *(positions[:-1] + positions[1:] + 1) // 2, len(time)]
    bounds, masses = np.empty((2, len(positions)), np.int64), np.empty(len(positions))
    for i, (position, (low, high)) in enumerate(zip(positions, pairwise(edges), strict=False)):
        masses[i] = min(probability[low:high].sum(), 1.0)
        bounds[:, i] = low + _shortest(probability[low:high], position - low, prob * masses[i])
    columns = {"position": positions, "date": time[positions]}
    columns |= {"lower": time[bounds[0]], "upper": time[bounds[1]], "probability": masses}
    segment = np.searchsorted(positions, np.arange(len(time)), side="right")
    moments = {} if y is None else pd.Series(y).groupby(segment).agg(mean="mean", sd="std")
    for name, values in moments.items():
        columns |= {
            f"{name}_before": values.to_numpy()[:-1],
            f"{name}_after": values.to_numpy()[1:],
        }
    return pd.DataFrame(columns, pd.RangeIndex(1, len(positions) + 1, name="break"))


def _shortest(masses: Floats, inside: int, wanted: float) -> Ints:
    """Find the ends of the shortest run with a row and the wanted mass; the fullest if tied."""
    before = np.r_[0.0, np.cumsum(masses)]
    firsts = np.arange(inside + 1)
    stops = np.maximum(np.searchsorted(before, before[firsts] + wanted), inside + 1)
    firsts, stops = firsts[stops < len(before)], stops[stops < len(before)]
    best = np.lexsort((before[firsts] - before[stops], stops - firsts))[0]
    return np.array([firsts[best], stops[best] - 1])
