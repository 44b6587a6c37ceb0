"""Finding the lone points that would otherwise be given segments of their own."""

import numpy as np

from pymc_regimes._typing import Bools, Floats
from pymc_regimes.segmentation.defaults.measures import UPPER_QUARTILE_OF_A_STEP, spreads

_NEIGHBOURS = 2  # on each side; so many outliers in a row are found
_WINDOW = 25  # steps in a rough measure of drift or noise
_REACH = 50  # steps on each side in a fine one
_FEWEST = 10  # points from which noise can be judged
_SUSPECT = 2.5  # rough sds, beyond which a point is left out of the fine measure
_ROUNDING = 1e-14  # relative to the values


def find_outliers(
    values: Floats, threshold: float, least_noise: Floats | float, predictors: Floats
) -> Bools:
    """Mark values far from the median of the five around them, which follows shifts and slopes.

    A value is spared if some predictor explains it, by the effect that it has at about that time.
    """
    from scipy.ndimage import median_filter  # slow to import

    is_outlier, rows = np.zeros(len(values), bool), np.flatnonzero(~np.isnan(values))
    if len(rows) < _FEWEST or threshold == np.inf:
        return is_outlier
    unit, spans = float(spreads(values[rows])), np.diff(rows)
    scaled, window = values[rows] / unit, min(_WINDOW, (len(rows) - 2) | 1)
    drift = spans * median_filter(np.diff(scaled) / spans, window, mode="mirror")
    level = scaled - np.r_[0.0, np.cumsum(drift)]
    departures = _departures(level)
    distance = abs(departures)
    rounding = _ROUNDING * np.quantile(abs(scaled), 0.9, method="lower")
    sizes, least = (
        abs(np.diff(level)),
        np.maximum(np.broadcast_to(least_noise, len(values))[rows] / unit, rounding),
    )
    # Among many tied values, a point stands out only if the whole series has few like it.
    usual = np.sort(sizes)[: -2 * _NEIGHBOURS]
    if usual[len(usual) // 4] <= rounding:
        least = np.maximum(least, np.sqrt(np.mean(usual**2) / 2))
    rough = _rough_noise(sizes, window)
    noise = np.maximum(_fine_noise(sizes, rough, distance > _SUSPECT * rough), rough / 1.5)
    # Noise judged from few rows, some of them spent on predictors, is often too small.
    noise *= 1 + (6 + 2 * predictors.shape[1]) / len(rows)
    limit = threshold * np.maximum(noise, least)
    for column in predictors[rows].T if (distance > limit).any() else ():
        distance = np.minimum(distance, abs(_unexplained(departures, column)))
    is_outlier[rows] = distance > np.maximum(limit, _steps_across(level))
    return is_outlier


def _departures(values: Floats) -> Floats:
    from scipy.ndimage import median_filter

    return np.asarray(values - median_filter(values, 2 * _NEIGHBOURS + 1, mode="mirror"))


def _steps_across(level: Floats) -> Floats:
    """Give the shift of level across each value. One that overshoots by less is part of it."""
    from scipy.ndimage import median_filter

    medians, reach = median_filter(level, 3, mode="mirror"), _NEIGHBOURS + 1
    places = np.arange(len(level))
    after, before = (medians.take(places + x, mode="clip") for x in (reach, -reach))
    return np.asarray(abs(after - before))


def _unexplained(departures: Floats, column: Floats) -> Floats:
    """Take out a column's effect where it stands out too, as the nearest such rows show it."""
    from scipy.ndimage import median_filter

    own, left = _departures(column), departures.copy()
    rows = np.flatnonzero(abs(own) > max(np.quantile(abs(own), 0.75), abs(own).max() / 4))
    if len(rows) > _NEIGHBOURS:
        effects = median_filter(departures[rows] / own[rows], 2 * _NEIGHBOURS + 1, mode="mirror")
        left[rows] -= effects * own[rows]
    return left


def _rough_noise(sizes: Floats, window: int) -> Floats:
    """Measure noise by a quartile of the steps before or after each point, whichever is larger."""
    from scipy.ndimage import percentile_filter

    quartiles = percentile_filter(sizes, 75, window)[window // 2 : -(window // 2)]
    places, shifts = np.arange(len(sizes) + 1), (-window - _NEIGHBOURS, _NEIGHBOURS)
    before, after = (quartiles.take(places + shift, mode="clip") for shift in shifts)
    return np.maximum(before, after) / UPPER_QUARTILE_OF_A_STEP


def _fine_noise(sizes: Floats, rough: Floats, is_suspect: Bools) -> Floats:
    """Measure it by the mean square of the ordinary steps around each point."""
    is_used = ~(is_suspect[1:] | is_suspect[:-1]) & (sizes <= 2 * _SUSPECT * rough[1:])
    padded = np.pad([is_used * sizes**2 / 2, is_used], [(0, 0), (_REACH, _REACH)])
    squares, counts = (np.convolve(x, np.ones(_REACH), "valid") for x in padded)
    before, after = slice(-_REACH), slice(_REACH, None)
    pooled = (squares[before] + squares[after]) / np.maximum(counts[before] + counts[after], 1)
    # Where the variance changes, the noisier side counts.
    sides = squares / np.maximum(counts, _REACH / 4)
    return np.sqrt(np.maximum(pooled, np.maximum(sides[before], sides[after]) / 1.3))


def log_density_of_outliers(outliers: Floats, others: Floats, are_counts: bool) -> float:
    """Score outliers by a wide law about the other values, so that evidence covers them all."""
    if are_counts:
        mean = (others.sum() + 0.5) / len(others)
        return float(np.sum(-outliers * np.log1p(1 / mean) - np.log1p(mean)))
    return float(log_student(outliers - others.mean(), spreads(others)).sum())


def log_student(errors: Floats, widths: Floats) -> Floats:
    """Give the log density of Student's law of two degrees."""
    return np.asarray(-3 * np.log(np.hypot(np.sqrt(2), errors / widths)) - np.log(widths))
