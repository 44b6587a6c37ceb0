"""Warnings about series that the chosen model suits badly."""

import warnings

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.inputs import users_level
from pymc_regimes.segmentation.grid import Grid
from pymc_regimes.segmentation.normal import has_lags
from pymc_regimes.segmentation.series import Series

_FEWEST_STEPS, _MOST_DISPERSION = 40, 2.0


def warn_of_misfit(panel: list[Series], grid: Grid) -> None:
    """Warn of terms lost to gaps, and of values that look like another family's."""
    problems, values = [], [x.typical[~np.isnan(x.typical)] for x in panel]
    if (lags := grid.lags) != "auto":
        n_lost = sum(has_lags(x.y, 0).sum() - has_lags(x.y, lags).sum() - lags for x in panel)
        if n_lost:
            problems.append(
                f"With lags={lags} a gap in y cannot be summed out. The {lags} point(s) after each "
                f"are taken as given, which leaves out {n_lost} term(s) besides the gaps."
            )
    is_default = not (grid.prior.sigma or grid.prior.rate)
    if is_default and grid.family == "normal" and any(map(_are_small_counts, values)):
        problems.append(
            "y holds small counts, and a run of zeros will be read as a fall in variance. Use "
            "family='poisson', or 'bernoulli' for zeros and ones."
        )
    if is_default and grid.family == "poisson":
        dispersion = max(map(_dispersion, values))
        if dispersion > _MOST_DISPERSION:
            problems.append(
                f"The counts in y have about {dispersion:.0f} times a Poisson law's variance, and "
                "the excess will be read as breaks. Use family='normal', on their square roots."
            )
    for problem in problems:
        warnings.warn(problem, stacklevel=users_level())


def _are_small_counts(values: Floats) -> bool:
    """Tell counts that are often zero from a series that steps between whole numbers."""
    is_zero = values == 0
    is_often_zero = is_zero.mean() > 0.25 and np.diff(is_zero).sum() >= 10
    return bool(is_often_zero and (values == abs(values).round()).all())


def _dispersion(counts: Floats) -> float:
    """Estimate variance over mean from the smaller steps, which are no breaks; one if unsure."""
    sums = counts[1:] + counts[:-1]
    ratios = np.sort(np.diff(counts)[sums > 0] ** 2 / sums[sums > 0])
    if len(ratios) < _FEWEST_STEPS:
        return 1.0
    # The lower nine tenths of a chi-squared law of one degree have this mean.
    return float(ratios[: len(ratios) * 9 // 10].mean() / 0.623)
