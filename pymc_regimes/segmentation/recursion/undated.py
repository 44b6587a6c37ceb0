"""Breaks that the most probable segmentation lacks only because their dates are unsure.

That segmentation must name a row for each break. A break that is near certain, but could lie on
any of ten rows, has a tenth of the probability on each, and may lose to having none.
"""

from dataclasses import replace

import numpy as np

from pymc_regimes.segmentation.recursion.averaging import Posterior
from pymc_regimes.segmentation.recursion.layers import Layers

_LIKELY = 0.6
_ROWS_PER_REACH, _LONGEST_REACH = 25, 15


def with_undated_breaks(posterior: Posterior, layers: Layers) -> Posterior:
    """Add the likeliest row of every short stretch that more probably than not holds a break."""
    reach = min(layers.n_steps // _ROWS_PER_REACH, _LONGEST_REACH)
    left, positions = posterior.probability.copy(), posterior.positions.tolist()
    apart = max(2 * reach, layers.min_length - 1)
    for row in positions:
        left[max(row - apart, 0) : row + apart + 1] = 0.0
    while reach and len(positions) < min(layers.most_breaks, round(posterior.probability.sum())):
        masses = np.convolve(left, np.ones(2 * reach + 1), "same")
        if masses[middle := int(masses.argmax())] < _LIKELY:
            break
        first = max(middle - reach, 0)
        positions.append(row := first + int(left[first : middle + reach + 1].argmax()))
        left[max(row - apart, 0) : row + apart + 1] = 0.0
    if len(positions) == len(posterior.positions):
        return posterior
    likeliest = int(posterior.weights.sum(axis=1).argmax())
    return replace(posterior, positions=np.sort(positions), best=likeliest)
