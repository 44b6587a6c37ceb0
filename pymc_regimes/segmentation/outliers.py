"""Finding the lone points that would otherwise be given segments of their own."""

import numpy as np

from pymc_regimes._typing import Bools, Floats
from pymc_regimes.segmentation.scales import UPPER_QUARTILE_OF_A_STEP, spreads

_NEIGHBOURS = 2  # on each side; so many outliers in a row are found
_WINDOW = 25  # steps over which the drift and the noise are measured
_FEWEST = 10  # points from which noise can be judged
_TIED = 1e-9  # relative differences that may be rounding


def find_outliers(values: Floats, threshold: float, least_noise: float = 0.0) -> Bools:
    """Mark values far from the median of the five around them, which follows shifts and slopes.

    The noise is the larger of that before and after a point, so a rise in variance is kept.
    """
    from scipy import ndimage  # slow to import

    is_outlier, rows = np.zeros(len(values), bool), np.flatnonzero(~np.isnan(values))
    if len(rows) < _FEWEST or threshold == np.inf:
        return is_outlier
    unit = float(spreads(values[rows]))
    steps, spans = np.diff(values[rows]) / unit, np.diff(rows)
    window = min(_WINDOW, (len(steps) - 1) | 1)
    steps = steps - spans * ndimage.median_filter(steps / spans, window, mode="mirror")
    level = np.r_[0.0, np.cumsum(steps)]
    distance = abs(level - ndimage.median_filter(level, 2 * _NEIGHBOURS + 1, mode="mirror"))
    sizes = ndimage.percentile_filter(abs(steps), 75, window, mode="mirror")
    places, reach = np.arange(len(rows)), window // 2 + _NEIGHBOURS
    before, after = (sizes.take(places + shift, mode="clip") for shift in (-reach - 1, reach))
    noise = np.maximum(before, after) / UPPER_QUARTILE_OF_A_STEP
    # Among tied values, a point stands out only if the whole series has few like it.
    usual = np.sort(abs(steps))[: -2 * _NEIGHBOURS]
    noise[noise <= _TIED * usual[-1]] = np.sqrt(np.mean(usual**2) / 2)
    is_outlier[rows] = distance > threshold * np.maximum(noise, least_noise / unit) + _TIED
    return is_outlier
