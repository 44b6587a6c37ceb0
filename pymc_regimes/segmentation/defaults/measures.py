"""Measures of a series that its breaks hardly move, from which default priors are set."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.segmentation.observations import Observations
from pymc_regimes.segmentation.segments.normal import ROUNDING_VARIANCE

#: Of the size of a step in white noise of sd one.
UPPER_QUARTILE_OF_A_STEP = 1.6268
#: In sds of the series; what is finer is the arithmetic's own error.
FINEST = 1e-6
_LARGEST_STEP = 4 * np.sqrt(2)  # in noise sds; what goes beyond is a jump
_STRETCH = 20  # the fewest steps from which a stretch's own noise is judged
_FEWEST_FLICKERS = 4
_CHANCE = 0.3  # three standard errors of the log of a local sd


@dataclass(frozen=True)
class Measures:
    """Summaries of a series, in its units.

    Attributes
    ----------
    drift : the typical step from one row to the next
    noise : the sd of white noise whose steps would vary as much
    quietest, loudest : the same, in the stretches where it is least and most
    wander : the sd about a straight line, once jumps are taken out
    step_noise, step_wander : the like of ``noise`` and ``wander``, for the series of steps
    momentum : the correlation of neighbouring steps; -1/2 for white noise, 0 for a random walk
    smoothness : the correlation of neighbouring bends (second differences). It is -2/3 for white
        noise about any lines, -1/2 for a random walk, and higher for a smooth curve
    """

    mean: float
    sd: float
    drift: float
    noise: float
    quietest: float
    loudest: float
    wander: float = 0.0
    step_noise: float = 0.0
    step_wander: float = 0.0
    momentum: float = -1 / 2
    smoothness: float = -2 / 3


def spreads(values: Floats) -> Floats:
    """Give each column's sd; for a constant one its size, or else one."""
    size = abs(values).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    relative = ((values - values[0]) / size).std(axis=0)
    return size * np.where(relative > 4 * np.finfo(float).eps, relative, 1.0)


def running_mean(values: Floats, window: int) -> Floats:
    """Average about each value, over fewer at the ends. A huge value spoils no far average."""
    reach = min(window // 2, len(values) - 1)
    sums = np.convolve(values, np.ones(2 * reach + 1))[reach : reach + len(values)]
    before = np.minimum(np.arange(len(values)), reach)
    return np.asarray(sums / (before + 1 + before[::-1]))


def local_sd(residuals: Floats, least: float, window: int = 41) -> Floats:
    """Give the sd about each residual, which a few large ones do not raise by much."""
    sizes = abs(residuals)
    for _ in range(3):
        sd = np.maximum(running_mean(sizes, window) * np.sqrt(np.pi / 2), least)
        sizes = np.minimum(sizes, 3 * sd)
    return np.asarray(sd)


def steady_sd(residuals: Floats, least: float) -> Floats:
    """Give a local sd that is constant where chance would explain its changes."""
    sds = local_sd(residuals, least, 61)
    return np.asarray(sds * np.exp(-np.log(sds / np.median(sds)).clip(-_CHANCE, _CHANCE)))


def rounding_step(y: Floats) -> float:
    """Find the unit to which readings were rounded, if it is coarse enough to tie many of them."""
    values = y[~np.isnan(y)]
    sizes = abs(np.diff(values))
    moves = np.sort(sizes[sizes > 1e-12 * abs(values[1:])])
    if not _FEWEST_FLICKERS <= len(moves) < 0.95 * len(sizes):
        return 0.0
    # Levels that are merely free of noise do not move by the same least step again and again.
    return float(moves[0]) if moves[_FEWEST_FLICKERS - 1] < 1.5 * moves[0] else 0.0


def measure(y: Floats, residuals: Floats, rounding: float) -> Measures:
    """Measure the level and spread of ``y``, and the movements of its ``residuals``."""
    rows = np.flatnonzero(~np.isnan(y))
    least = np.sqrt(ROUNDING_VARIANCE) * rounding
    mean, sd = float(y[rows].mean()), max(float(spreads(y[rows])), least)
    if len(rows) < 3:
        return Measures(mean, sd, 0.0, sd, sd, sd)
    values, spans = (residuals[rows] - mean) / sd, np.diff(rows)
    drift = float(np.median(np.diff(values) / spans))
    steps, least = np.diff(values) - drift * spans, max(least / sd, FINEST)
    noise = _noise_of(steps, least)
    tame, bends = steps.clip(-_LARGEST_STEP * noise, _LARGEST_STEP * noise), np.diff(steps)
    calm = np.r_[0.0, np.cumsum(tame)]
    quietest, loudest = _noise_range(bends, noise, least)
    return Measures(
        mean,
        sd,
        drift=sd * drift,
        noise=sd * noise,
        quietest=sd * quietest,
        loudest=sd * loudest,
        wander=sd * min(_sd_about_a_line(rows - rows.mean(), x) for x in (calm, values)),
        step_noise=sd * _noise_of(bends, least),
        step_wander=sd * float(running_mean(tame, _STRETCH).std()),
        momentum=_correlation(steps, -1 / 2),
        smoothness=_correlation(bends, -2 / 3),
    )


def _noise_of(steps: Floats, least: float) -> float:
    noise = float(np.quantile(abs(steps), 0.75)) / UPPER_QUARTILE_OF_A_STEP
    if noise < FINEST:  # most values are tied
        noise = steps.std() / np.sqrt(2)
    return max(noise, least)


def _noise_range(bends: Floats, noise: float, least: float) -> tuple[float, float]:
    """Give the least and the most noise among stretches, judged from bends so that slopes pass."""
    length = max(_STRETCH, int(4 * np.log(len(bends))))  # the more there are, the more extreme
    if len(bends) < 2 * length:
        return noise, noise
    stretches = np.lib.stride_tricks.sliding_window_view(abs(bends), length)[:: length // 2]
    noises = np.sort(stretches)[:, 3 * length // 4] / (UPPER_QUARTILE_OF_A_STEP * np.sqrt(3))
    noises = noises[noises > FINEST]  # a flat stretch says nothing of noise
    return (max(noises.min(), least), max(noises.max(), least)) if noises.size else (noise, noise)


def _sd_about_a_line(centred_rows: Floats, values: Floats) -> float:
    slope = (centred_rows @ values) / (centred_rows @ centred_rows)
    return float((values - slope * centred_rows).std())


def _correlation(values: Floats, if_flat: float) -> float:
    """Correlate neighbours, in units of the local sd and with jumps cut down."""
    standard = (values / local_sd(values, FINEST)).clip(-3, 3)
    squares = standard @ standard
    return float(standard[1:] @ standard[:-1] / squares) if squares > 1 else if_flat


def dispersion_of(data: Observations) -> float:
    """Estimate the variance of counts over their mean, from neighbours; nan if they are too few.

    Given its sum, a pair of Poisson counts is binomial. Large steps may be breaks, and are cut.
    """
    counts, exposure = data.y[data.is_seen], data.exposure[data.is_seen]
    sums, shares = counts[1:] + counts[:-1], exposure[1:] / (exposure[1:] + exposure[:-1])
    used: Any = sums > 0
    ratios = (counts[1:] - sums * shares)[used] ** 2 / (sums * shares * (1 - shares))[used]
    if len(ratios) < 3:
        return np.nan
    dispersion = max(float(np.median(ratios)) / 0.455, 1.0)  # the median of chi-squared
    for _ in range(5):
        dispersion = float(np.minimum(ratios, 9 * dispersion).mean()) / 0.995
    return dispersion
