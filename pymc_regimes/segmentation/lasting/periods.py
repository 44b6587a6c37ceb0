"""Which seasons are worth weighing: lines in the spectrum of a series' steps."""

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.segmentation.defaults.measures import FINEST, local_sd, spreads
from pymc_regimes.segmentation.lasting.terms import LONGEST_FREE, harmonics

_MOST_PERIODS, _HARMONICS = 3, 12
_FEWEST_CYCLES, _FEWEST_CALENDAR_CYCLES, _FEWEST_ROWS = 3.5, 2, 12
_BACKGROUND = 25  # frequencies whose median is the spectrum's level without a season
_PADDING = 4
_LONGEST_WHOLE = 400  # every whole period up to this is tried; others only as peaks
_USUAL = 52.0, 52.1775, 168.0, 365.0, 365.2425  # preferred even without dates
_SHORTEST_LEVEL = 10  # rows; a cycle between two flat levels this long is a run of breaks
_FEW_CYCLES = 8  # with fewer, a season's lines crowd the spectrum


def hurdle(period: float, calendar: tuple[float, ...], n_rows: int) -> float:
    """Give the log Bayes factor that a period needs: more if it was the best of many tried."""
    return 5.0 + (0.0 if period in calendar else float(np.log(n_rows)))


def suggest_periods(values: Floats, time: Floats, calendar: tuple[float, ...]) -> list[float]:
    """List a few periods, the strongest first. It errs towards too many, which evidence weeds."""
    time, values = time[~np.isnan(values)], values[~np.isnan(values)]
    if len(values) < _FEWEST_ROWS:
        return []
    span = time[-1] - time[0] + 1
    calendar = tuple(x for x in calendar if _FEWEST_CALENDAR_CYCLES * x <= span + 0.01 * x)
    if span > 20 * len(values):  # too uneven for a spectrum
        return list(calendar)
    steps = np.diff(values / spreads(values))
    steps -= np.median(steps)
    time = time[1:]
    short = (x for x in calendar if span < _FEW_CYCLES * x)
    found = [x for x in short if _differs_by_phase(steps, time, x)]
    for period in found:
        steps = _without(steps, time, period)
    for _ in range(_MOST_PERIODS - len(found)):
        sds = local_sd(steps, FINEST, 61)
        standard = (steps / sds).clip(-4, 4)
        standard -= standard.mean()
        rough = _strongest(standard, time, calendar) if standard.std() > 1e-3 else None
        if rough is None or any(_count_cycles(x, rough, span) for x in found):
            break
        usual = [*_USUAL, *(x * max(round(rough / x), 1) for x in found)]
        period = _sharpened(standard, time, rough, calendar, usual)
        if not (found or period in calendar) and _is_alternation(values[1:], time, period):
            break
        found.append(period)
        steps = _without(steps.clip(-8 * sds, 8 * sds), time, period)
    # A longer period holds all of one that divides it, but a day within a week is worth naming.
    within = (x for x in {*calendar, 24.0} if any(y > 4 * x and y % x == 0 for y in found))
    found += [x for x in within if x not in found and (x in calendar or 168 in found)]
    return [
        x
        for x in found
        if x in calendar or not any(1 < _count_cycles(other, x, span) < 5 for other in found)
    ]


def _count_cycles(long: float, short: float, span: float) -> int:
    """Count the times that one period goes into another, as far as the data tell; else zero."""
    count = round(long / short)
    return count if abs(span / short - count * span / long) < 1 and count <= LONGEST_FREE else 0


def _surprises(steps: Floats, time: Floats) -> Floats:
    """Give the periodogram over its local median: without a season, standard exponentials."""
    from scipy.fft import next_fast_len, rfft  # slow to import
    from scipy.ndimage import median_filter

    gridded = np.bincount((time - time[0]).round().astype(np.int64), steps)
    power = abs(rfft(gridded, 2 * _PADDING * next_fast_len(len(gridded) // 2 + 1))) ** 2
    stride = _PADDING - 1  # a stride of the padding could meet only the zeros between sidelobes
    level = median_filter(power[::stride], _BACKGROUND * _PADDING // stride, mode="mirror")
    level = np.maximum(level / np.log(2), 1e-6 * power.mean()).repeat(stride)[: len(power)]
    # The level is itself an estimate, which gives the ratio a heavier tail.
    degrees = min(_BACKGROUND, len(gridded) / 2) * 0.6
    return np.asarray(degrees * np.log1p(power / level / degrees))


def _scores(surprises: Floats, periods: Floats) -> Floats:
    """Give each period the log likelihood ratio of its most surprising number of harmonics."""
    orders = np.arange(1, _HARMONICS + 1)
    places = (2 * (len(surprises) - 1) * orders / periods[:, None]).round().astype(np.int64)
    is_inside = places < len(surprises)
    sums = np.cumsum(surprises.take(places, mode="clip") * is_inside, axis=1)
    counts = np.cumsum(is_inside, axis=1)
    means = np.maximum(sums / counts, 1.0)
    return np.asarray((counts * (means - 1 - np.log(means))).max(axis=1))


def _strongest(steps: Floats, time: Floats, calendar: tuple[float, ...]) -> float | None:
    surprises, span = _surprises(steps, time), time[-1] - time[0] + 2
    size, longest = 2 * (len(surprises) - 1), span / _FEWEST_CYCLES
    lowest = int(np.ceil(size / longest))
    peak = size / (lowest + surprises[lowest:].argmax())
    wholes = np.arange(2.0, int(min(longest, _LONGEST_WHOLE)) + 1)
    others = [peak * k for k in (1, 2, 3) if peak * k <= longest]
    periods = np.r_[calendar, wholes, others]
    log_n = np.log(len(steps))
    bars = np.repeat([3.0, log_n + 2, log_n + 3], [len(calendar), len(wholes), len(others)])
    scores = _scores(surprises, periods) - bars
    return float(periods[scores.argmax()]) if scores.max() > 0 else None


def _sharpened(
    steps: Floats, time: Floats, rough: float, calendar: tuple[float, ...], usual: list[float]
) -> float:
    """Choose the period near a rough one: the calendar's, a usual or whole one, or the best fit."""
    from scipy.optimize import minimize_scalar  # slow to import
    from scipy.signal import lfilter

    reach = 0.5 * rough**2 / (time[-1] - time[0])  # half a cycle over the whole series
    # Steps hide slow waves, so they are summed again, with a memory of about a radian.
    level = lfilter([1.0], [1.0, -max(1 - 2 * np.pi / rough, 0.0)], steps)
    count = min(int(rough // 2), 4)

    def residuals(period: float) -> Floats:
        columns = np.column_stack([np.ones(len(time)), harmonics(time, period, count)])
        coef = np.linalg.lstsq(columns.T @ columns, level @ columns, rcond=1e-9)[0]
        return np.asarray(level - columns @ coef)

    def loss(period: float) -> float:
        return float(np.log(np.mean(residuals(period) ** 2) + 1e-12) / 2)

    bounds, options = (max(rough - reach, 2.0), rough + reach), {"xatol": 1e-3 * reach}
    best = float(minimize_scalar(loss, bounds=bounds, options=options).x)
    left = residuals(best)
    rho = np.clip(left[1:] @ left[:-1] / (left @ left + 1e-12), 0.0, 0.99)
    n_effective = len(left) * (1 - rho) / (1 + rho)
    handicaps = {best: 14.0, round(2 * best) / 2: 8.0, float(round(best)): 6.0}
    if dated := [x for x in calendar if abs(x - rough) < 2 * reach]:
        # Only a year of 52 weeks or 365 days may stand in for the calendar's.
        handicaps = {float(round(dated[0])): 3.0, dated[0]: 0.0}
    else:
        handicaps |= {x: 0.0 for x in usual if abs(x - rough) < 2 * reach}
    period = min(handicaps, key=lambda x: n_effective * loss(x) + handicaps[x])
    return 2 * period if period % 1 == 0.5 else period  # a second harmonic may be the strongest


def _phase_means(values: Floats, phases: Ints) -> Floats:
    return np.bincount(phases, values) / np.maximum(np.bincount(phases), 1)


def _differs_by_phase(steps: Floats, time: Floats, period: float) -> bool:
    """Test by an analysis of variance whether the steps depend on the place in a short cycle."""
    from scipy.special import fdtrc  # slow to import

    if not (period.is_integer() and period <= 24 and len(steps) > period + 3):
        return False
    within = np.sum(_without(steps, time, period) ** 2) + FINEST**2
    between, degrees = len(steps) * steps.var() - within, (period - 1, len(steps) - period)
    return bool(fdtrc(*degrees, max(between, 0.0) / degrees[0] / (within / degrees[1])) < 0.01)


def _without(steps: Floats, time: Floats, period: float) -> Floats:
    if period.is_integer() and period <= LONGEST_FREE:
        phases = (time.round() % period).astype(np.int64)
        return np.asarray(steps - _phase_means(steps, phases)[phases])
    columns = harmonics(time, period, min(int(period // 2), _HARMONICS))
    coef = np.linalg.lstsq(columns.T @ columns, steps @ columns, rcond=1e-9)[0]
    return np.asarray(steps - columns @ coef)


def _is_alternation(values: Floats, time: Floats, period: float) -> bool:
    """Tell whether a cycle is better described by two flat levels than by a smooth wave."""
    if period < 2 * _SHORTEST_LEVEL or period == 24:  # that is more likely a working day
        return False
    centred, n_phases = time - time.mean(), min(int(period), 64)
    level = values - values.mean() - centred * (centred @ values) / (centred @ centred)
    profile = _phase_means(level, (time % period / period * n_phases).astype(np.int64))
    waves = abs(np.fft.rfft(profile)[1:3]) ** 2
    by_waves = 2 * waves.sum() / len(profile)
    sums, n_low = np.cumsum(np.sort(profile - profile.mean()))[:-1], np.arange(1, len(profile))
    by_levels = sums**2 * len(profile) / (n_low * (len(profile) - n_low))
    is_long = np.minimum(n_low, len(profile) - n_low) * period / n_phases >= _SHORTEST_LEVEL
    is_low = profile <= np.sort(profile)[by_levels.argmax()]
    n_shifts = np.count_nonzero(is_low != np.roll(is_low, 1))
    return bool(by_levels.max() > by_waves and is_long[by_levels.argmax()] and n_shifts <= 2)
