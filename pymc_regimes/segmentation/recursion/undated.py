"""Breaks that the most probable segmentation lacks only because their dates are unsure.

That segmentation must name a row for each break. A break that is near certain, but could lie on
any of ten rows, has a tenth of the probability on each, and may lose to having none.
"""

from dataclasses import replace

import numpy as np

from pymc_regimes.segmentation.recursion.averaging import BreakPosterior
from pymc_regimes.segmentation.recursion.layers import Layers

_LIKELY = 0.6
_ROWS_PER_REACH = 20  # a stretch reaches at most this part of the series to either side


def with_undated_breaks(posterior: BreakPosterior, layers: Layers) -> BreakPosterior:
    """Add the likeliest row of every stretch that probably holds a break; short stretches first."""
    positions, reach = posterior.positions.tolist(), 2
    most = min(layers.most_breaks, round(posterior.probability.sum()))
    while len(positions) < most and reach <= layers.n_steps // _ROWS_PER_REACH:
        left, apart = posterior.probability.copy(), max(3 * reach, layers.min_length - 1)
        for row in positions:
            left[max(row - apart, 0) : row + apart + 1] = 0.0
        before, width = np.r_[0.0, np.cumsum(left)], 2 * reach + 1
        masses = before[width:] - before[:-width]
        if masses[first := int(masses.argmax())] > _LIKELY:
            positions.append(first + int(left[first : first + width].argmax()))
        else:
            reach += (reach + 1) // 2
    if len(positions) == len(posterior.positions):
        return posterior
    likeliest = int(posterior.weights.sum(axis=1).argmax())
    return replace(posterior, positions=np.sort(positions), best=likeliest)
