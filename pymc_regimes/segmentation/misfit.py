"""Signs that the chosen model suits a series badly, and what to try."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.inputs import Spacing, shown_lags
from pymc_regimes.posterior.checking.residuals import sample_autocorrelation
from pymc_regimes.segmentation.analysis import Analysis, linear_scale
from pymc_regimes.segmentation.defaults.measures import dispersion_of, spreads
from pymc_regimes.segmentation.lasting.periods import suggest_periods
from pymc_regimes.segmentation.observations import Observations
from pymc_regimes.segmentation.segments.normal import has_lags
from pymc_regimes.segmentation.settings import Settings

_MOST_DISPERSION = 1.5
_FEWEST_ROWS, _LONGEST_LAG = 20, 400
_PLAIN = 4.0  # standard errors, beyond which a sign is not put down to chance
_LEAST_CORRELATION = 0.2


def warnings_about(panel: Sequence[Observations], settings: Settings) -> Iterator[str]:
    """Name terms lost to gaps, and values that look like another family's."""
    if (lags := settings.lags) != "auto":
        n_lost = sum(x.is_seen.sum() - has_lags(x.y, lags).sum() - lags for x in panel)
        if n_lost:
            shown = shown_lags(tuple(x for x in range(1, lags + 1) if x not in settings.skipped))
            yield (
                f"With lags={shown} a gap in y cannot be summed out. The {lags} point(s) after "
                f"each are taken as given, which leaves out {n_lost} term(s) besides the gaps."
            )
    if not settings.follows_the_data:
        return
    if settings.family == "normal" and any(_are_small_counts(x.y[x.is_seen]) for x in panel):
        yield (
            "y holds small counts, and a run of zeros will be read as a fall in variance. Use "
            "family='poisson', or 'bernoulli' for zeros and ones."
        )
    if settings.family == "poisson" and (excess := [x for x in map(_excess, panel) if x]):
        yield (
            f"The counts in y have about {max(excess):.2g} times a Poisson law's variance, and the "
            "excess will be read as breaks. Use family='negative_binomial'."
        )


def _are_small_counts(values: Floats) -> bool:
    """Tell counts that are often zero from a series that steps between whole numbers."""
    is_zero = values == 0
    is_often_zero = is_zero.mean() > 0.25 and np.diff(is_zero).sum() >= 10
    return bool(is_often_zero and (values == abs(values).round()).all())


def _excess(data: Observations) -> float | None:
    """Give the counts' variance over their mean, if that is plainly above one."""
    n_telling = max(int((data.y > 0).sum()), 1)
    # The cube root of the estimate is near normal (Wilson and Hilferty).
    bar = max(_MOST_DISPERSION, (1 + _PLAIN / np.sqrt(3 * n_telling)) ** 3)
    return dispersion if (dispersion := dispersion_of(data)) > bar else None


def problems_of(
    analysis: Analysis, fitted: Floats, positions: Ints, ignored: Spacing | None
) -> list[str]:
    """Describe what the best model leaves in its residuals; ``ignored`` are dates not followed."""
    data, family = analysis.typical, analysis.settings.family
    residuals = _standardised(analysis, fitted, positions)
    n, problems = int((~np.isnan(residuals)).sum()), []
    if family == "poisson" and _excess(data):
        problems.append("The counts vary more than Poisson ones. Try family='negative_binomial'.")
    if n < _FEWEST_ROWS or not np.nanstd(residuals):
        return problems
    problems += _of_the_mean(analysis, residuals, n)
    is_coarse = (analysis.best.prior.rounding or 0.0) > np.nanstd(data.y - fitted)
    if family == "normal" and not is_coarse:
        problems += _of_the_noise(residuals, n, int(analysis.is_outlier.sum()))
    if len(positions) >= 10 and n < 15 * len(positions) and not problems:
        problems.append(
            "Breaks are so many that they may be the series' ordinary movement. Try min_length, "
            "or the series' differences."
        )
    if ignored is not None and _would_matter(analysis, ignored, bool(problems)):
        problems.append("The dates are uneven, but each row counts as a step. Try spacing='dates'.")
    return problems


def _of_the_mean(analysis: Analysis, residuals: Floats, n: int) -> Iterator[str]:
    family, n_lags = analysis.settings.family, min(len(residuals) // 3, _LONGEST_LAG)
    correlations = sample_autocorrelation(residuals.clip(-4, 4), n_lags)
    # Where a few residuals are all that is large, chance can line up most of them.
    n_large = np.nansum(residuals**2) ** 2 / np.nansum(residuals**4)
    bar = max(_LEAST_CORRELATION, _PLAIN / np.sqrt(n), min(7 / n_large, 0.7))
    if period := _period_left(correlations, 1.07 * bar):
        cycles = np.array(analysis.lasting.periods) / period
        if ((cycles > 0.9) & (abs(cycles - cycles.round()) < 0.05)).any():
            fix = "The season changes over time; if it grows with the level, try logarithms"
        else:
            fix = "Try sums over it" if family == "bernoulli" else f"Try season={period}"
        yield f"The residuals repeat every {period} rows. {fix}."
    elif (worst := abs(correlations[:3]).max()) > bar:
        fix = "more lags, or the series' differences" if family == "normal" else "family='normal'"
        yield f"The residuals are autocorrelated ({worst:.2f}). Try {fix}."


def _of_the_noise(residuals: Floats, n: int, n_outliers: int) -> Iterator[str]:
    clustering = sample_autocorrelation(abs(residuals).clip(0, 4), 5).mean()
    if clustering > max(_LEAST_CORRELATION / 2, 1.2 * _PLAIN / np.sqrt(5 * n)):
        yield (
            "Large residuals come in clusters. If they grow with the level, try logarithms; if "
            "volatile spells recur, SwitchingGARCH or SwitchingNormal."
        )
    elif n_outliers + (abs(residuals) > 4).sum() > max(0.02 * n, 4):
        yield (
            "The noise has far heavier tails than a normal law. Try logarithms if it is skewed, "
            "or a BreakChain with tails='student'."
        )


def _would_matter(analysis: Analysis, dates: Spacing, is_misfit: bool) -> bool:
    """Tell whether following the dates would likely change the result."""
    if dates.is_even or analysis.settings.family == "bernoulli":
        return False
    if is_misfit or (analysis.best.has_slope and not dates.row_periods):
        return True
    values = linear_scale(analysis.typical, analysis.settings)
    return bool({*dates.periods} & {*suggest_periods(values, dates.time, dates.periods)})


def _standardised(analysis: Analysis, fitted: Floats, positions: Ints) -> Floats:
    """Give residuals in units of their segment's noise; NaN where there is next to none."""
    data, model = analysis.typical, analysis.best
    errors = np.where(has_lags(data.y, model.lags), data.y - fitted, np.nan)
    if model.prior.probability:
        errors /= np.sqrt(fitted * (1 - fitted))
    if model.prior.rate:
        errors /= np.sqrt(fitted + fitted**2 / (model.prior.alpha or np.inf))
    for lag in range(model.lags):  # a jump is no residual
        errors[np.minimum(positions + lag, len(errors) - 1)] = np.nan
    segment = np.searchsorted(positions, np.arange(len(errors)), side="right")
    groups = pd.DataFrame({"y": data.y, "error": errors}).groupby(segment)
    means, sds = (groups.transform(x)["error"].to_numpy() for x in ("mean", "std"))
    least = 1e-4 * spreads(analysis.given.y[data.is_seen]) if model.prior.sigma else 0.0
    is_noisy = (sds > least) & (groups["y"].transform("std").to_numpy() > least)
    return np.where(is_noisy, (errors - means) / np.where(is_noisy, sds, 1.0), np.nan)


def _period_left(correlations: Floats, bar: float) -> int | None:
    """Find the first lag, beyond the short ones, at which correlation peaks plainly."""
    lowest_before = np.minimum.accumulate(correlations)
    rises = np.minimum(correlations, correlations - lowest_before)
    twice = correlations[1::2]  # a season shows again after two cycles
    rises[: len(twice)] = np.minimum(rises[: len(twice)], 3 * twice)
    if rises.max() < bar:
        return None
    is_peak = rises >= np.r_[rises[1:], 0.0]
    return int(np.argmax(is_peak & (rises > 0.8 * rises.max()))) + 1
