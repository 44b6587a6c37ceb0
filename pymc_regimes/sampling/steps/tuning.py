"""How many sweeps a draw needs."""

from collections.abc import Sequence

import numpy as np

from pymc_regimes._typing import Floats

WINDOW = 80
FEWEST_SWEEPS = 2  # PyMC spends more on recording a draw than one sweep takes
TOO_STICKY, _WASTEFUL = 0.4, 0.1


def autocorrelation(window: Sequence[Floats] | Floats) -> float:
    """Give the worst correlation of successive draws, by the side of the median they fall on."""
    draws = np.array(window)
    is_high = draws > np.median(draws, axis=0)  # unlike the values, blind to heavy tails
    centred = (is_high - is_high.mean(0))[:, is_high.sum(0) > len(draws) / 5]
    return ((centred[1:] * centred[:-1]).sum(0) / (centred**2).sum(0)).max(initial=0.0)


def autocorrelation_times(draws: Floats) -> Floats:
    """Estimate each column's, from its ranks; zero for one that hardly varies."""
    ranks = np.array([np.searchsorted(np.sort(x), x) for x in draws.T], float).T
    spectrum = np.fft.rfft(ranks - ranks.mean(0), 2 * len(draws), axis=0)
    covariances = np.fft.irfft(abs(spectrum) ** 2, axis=0)[: len(draws) // 4]
    correlations = covariances / np.maximum(covariances[0], 1e-300)
    is_counted = np.logical_and.accumulate(correlations > len(draws) ** -0.5)
    return np.maximum(2 * (correlations * is_counted).sum(0) - 1, 0)


def next_sweep_count(window: Sequence[Floats], n_sweeps: int, fewest: int, most: int) -> int:
    """Double or halve the sweeps per draw, by how a window of draws has mixed."""
    worst = autocorrelation(window)
    if worst > TOO_STICKY:
        return max(min(2 * n_sweeps, most), n_sweeps)
    return max(n_sweeps // 2, fewest) if worst < _WASTEFUL else n_sweeps
