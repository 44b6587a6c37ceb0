"""Measures of a series that its breaks hardly move, from which default priors are set."""

from dataclasses import dataclass

import numpy as np

from pymc_regimes._typing import Floats

#: Of the size of a step in white noise of sd one.
UPPER_QUARTILE_OF_A_STEP = 1.6268
_LARGEST_STEP = 4 * np.sqrt(2)  # in noise sds; what goes beyond is a jump
_FINEST = 1e-6  # in sds of the series; what is finer is rounding


@dataclass(frozen=True)
class Scales:
    """Summaries of a series, in its units.

    Attributes
    ----------
    drift : the typical step from one row to the next
    noise : the sd of white noise whose steps would vary as much
    wander : the sd about a straight line, once jumps are taken out
    """

    mean: float
    sd: float
    drift: float
    noise: float
    wander: float


def unexplained(y: Floats, X: Floats) -> Floats:
    """Take out the predictors' effect, as estimated from steps so that shifts do not mislead."""
    is_seen = ~np.isnan(y)
    if not 0 < 4 * X.shape[1] < is_seen.sum():
        return y
    centred = X - X[is_seen].mean(axis=0)
    standard = centred / spreads(X[is_seen])
    steps = np.diff(standard[is_seen], axis=0)
    coef = np.linalg.lstsq(steps - steps.mean(axis=0), np.diff(y[is_seen]), rcond=1e-9)[0]
    return y - standard @ coef


def spreads(values: Floats) -> Floats:
    """Give each column's sd; for a constant one its size, or else one."""
    size = abs(values).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    relative = ((values - values[0]) / size).std(axis=0)
    return size * np.where(relative > 4 * np.finfo(float).eps, relative, 1.0)


def scales_of(y: Floats, residuals: Floats) -> Scales:
    """Measure the level and spread of ``y``, and the movements of its ``residuals``."""
    rows = np.flatnonzero(~np.isnan(y))
    mean, sd = float(y[rows].mean()), float(spreads(y[rows]))
    if len(rows) < 3:
        return Scales(mean, sd, 0.0, sd, 0.0)
    values, spans = (residuals[rows] - mean) / sd, np.diff(rows)
    drift = float(np.median(np.diff(values) / spans))
    steps = np.diff(values) - drift * spans
    noise = float(np.quantile(abs(steps), 0.75)) / UPPER_QUARTILE_OF_A_STEP
    if noise < _FINEST:  # most values are tied
        noise = max(steps.std() / np.sqrt(2), _FINEST)
    calm = np.r_[0.0, np.cumsum(steps.clip(-_LARGEST_STEP * noise, _LARGEST_STEP * noise))]
    wander = min(_sd_about_a_line(rows - rows.mean(), x) for x in (calm, values))
    return Scales(mean, sd, sd * drift, sd * noise, sd * wander)


def _sd_about_a_line(centred_rows: Floats, values: Floats) -> float:
    slope = (centred_rows @ values) / (centred_rows @ centred_rows)
    return float((values - slope * centred_rows).std())
