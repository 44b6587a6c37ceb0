"""Choices that the steps make for themselves: where to start, how to order, how long to sweep."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.inputs import require_choice
from pymc_regimes.steps.parts import Series

CLEARLY_APART = 5.0  # in posterior standard deviations of the gap between neighbours
WINDOW = 80
FEWEST_SWEEPS = 2  # PyMC spends more on recording a draw than one sweep takes
TOO_STICKY, _WASTEFUL = 0.4, 0.1


def guess_path(rng: Generator, series: Series, n_regimes: int, is_ordered: bool) -> Ints:
    """Cut the data into regimes at random: by time, by local level or by local spread."""
    y = series.y
    n_series, n_steps = y.shape
    cuts = np.cumsum(rng.dirichlet(np.full(n_regimes, 3.0)))[:-1]
    if is_ordered or np.isnan(y).all():
        path = np.searchsorted(cuts, np.arange(n_steps) / series.lengths[:, None])
        return np.minimum(path, np.arange(n_steps))
    feature = np.nan_to_num(y - np.nanmedian(y))
    feature = abs(feature) if rng.random() < 0.4 else feature
    reach = int(rng.choice([0, 0, 2, 10]))
    totals = np.cumsum(np.pad(feature, [(0, 0), (reach + 1, reach)], mode="edge"), axis=1)
    smooth = totals[:, 2 * reach + 1 :] - totals[:, :n_steps]
    # Cutting the range rather than the ranks can isolate a rare regime.
    seen = smooth[~np.isnan(y)]
    bounds = np.quantile(seen, cuts) if rng.random() < 0.5 else seen.min() + cuts * np.ptp(seen)
    return np.searchsorted(bounds, smooth).reshape(n_series, n_steps)


def separation(draws: Floats) -> float:
    """Say how clearly a (draw, regime) quantity tells the two closest regimes apart."""
    gaps = np.diff(np.sort(draws, axis=1), axis=1)
    return float((gaps.mean(0) / np.maximum(gaps.std(0), 1e-300)).min(initial=np.inf))


def choose_key(history: Sequence[Mapping[str, Floats]], order: str = "auto") -> str:
    """Take the first key that clearly separates the regimes, or else the one that does best."""
    names = list(history[0])
    require_choice("order", order, ["auto", *names])
    if order != "auto":
        return order
    scores = [separation(np.array([keys[name] for keys in history])) for name in names]
    scores[0] *= 1.25  # leave the natural order only for a real gain
    return names[int(np.argmax(np.minimum(scores, CLEARLY_APART)))]


def autocorrelation(window: Sequence[Floats]) -> float:
    """Give the worst correlation of successive draws, by the side of the median they fall on."""
    draws = np.array(window)
    is_high = draws > np.median(draws, axis=0)  # unlike the values, blind to heavy tails
    centred = (is_high - is_high.mean(0))[:, is_high.sum(0) > len(draws) / 5]
    return ((centred[1:] * centred[:-1]).sum(0) / (centred**2).sum(0)).max(initial=0.0)


def next_sweep_count(window: Sequence[Floats], n_sweeps: int, most: int) -> int:
    """Double or halve the sweeps per draw, by how a window of draws has mixed."""
    worst = autocorrelation(window)
    if worst > TOO_STICKY:
        return min(2 * n_sweeps, most)
    return max(n_sweeps // 2, FEWEST_SWEEPS) if worst < _WASTEFUL else n_sweeps
