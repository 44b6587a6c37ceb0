"""How far apart the rows of a series lie, and which seasons their calendar suggests."""

import datetime
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.calendars import is_dated, wall_clock

_YEAR = 365.2425
_CYCLES = 1 / 24, 1.0, 7.0, _YEAR  # in days
_LONG_UNITS = {"year": _YEAR, "quarter": _YEAR / 4, "month": _YEAR / 12, "week": 7.0, "day": 1.0}


class Spacing(NamedTuple):
    """The times of some rows, counted from the first in steps.

    The step is the least gap if all others are multiples of it, and else the median one.

    Attributes
    ----------
    periods : the calendar's cycles, in steps
    row_periods : the same in rows, if those are regular enough to have any
    step : the step in words
    """

    time: Floats
    periods: tuple[float, ...]
    row_periods: tuple[float, ...]
    step: str

    @property
    def is_even(self) -> bool:
        return bool(np.allclose(np.diff(self.time), 1.0, atol=0.02))


def spacing_of(index: pd.Index) -> Spacing | None:
    """Measure an index of dates, durations or rising numbers; None for any other."""
    cycles: tuple[float, ...] = _CYCLES
    if is_dated(index):
        dates = wall_clock(index)
        values, unit = ((dates - dates[0]) / pd.Timedelta(days=1)).to_numpy(), "day"
        months = (12 * dates.year + dates.month).to_numpy()
        is_anchored = dates.day.nunique() == 1 or dates.day.min() > 24 or dates.day.max() < 5
        if is_anchored and (np.diff(months) > 0).all():
            values, unit, cycles = months - months[0], "month", (12.0,)
    elif isinstance(index, pd.TimedeltaIndex):
        values, unit = ((index - index[0]) / pd.Timedelta(days=1)).to_numpy(), "day"
    elif index.dtype.kind in "iuf" and index.is_monotonic_increasing:
        # Fractions are often of years.
        values, unit, cycles = (index - index[0]).to_numpy(float), "unit", (1.0,)
    else:
        return None
    gaps = np.diff(values)
    step = _step_of(gaps[gaps > 0])
    time = np.maximum.accumulate(values / step)  # clocks that are put back repeat an hour
    periods = tuple(_whole(x / step) for x in cycles if x / step > 1.999)
    words = f"{step:g} {unit}{'s' * int(step != 1)}"
    if unit == "day" and step < 1:
        words = str(pd.Timedelta(days=step).round("us").to_pytimedelta())
    found = Spacing(time, periods, periods, words)
    if found.is_even:
        return found
    is_weekdays = is_dated(index) and step == 1 and unit == "day" and dates.day_of_week.max() < 5
    return found._replace(row_periods=(5.0, _YEAR * len(time) / time[-1]) if is_weekdays else ())


def read_unit(unit: Any) -> Any:
    """Read a unit of time: a duration, a number, or None for the index's own."""
    if isinstance(unit, str) and unit.lower().removesuffix("s") in _LONG_UNITS:
        return pd.Timedelta(days=_LONG_UNITS[unit.lower().removesuffix("s")])
    if unit is None or (isinstance(unit, Real) and 0 < float(unit) < np.inf):
        return unit and float(unit)
    if isinstance(unit, str | datetime.timedelta | np.timedelta64):
        with suppress(ValueError):
            is_bare = isinstance(unit, str) and unit[:1].isalpha()
            if (duration := pd.Timedelta(f"1{unit}" if is_bare else unit)) > pd.Timedelta(0):
                return duration
    raise ValueError(
        f'unit must be a duration such as "year" or "6h", or a positive number; not {unit!r}.'
    )


def elapsed(index: pd.Index, unit: Any, argument: str) -> Floats:
    """Give the time from each label to the next, in a unit from `read_unit`."""
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    is_timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if not is_timed and index.dtype.kind not in "iuf":
        raise ValueError(
            f"{argument} is labelled {index[0]!r}, which is no time. Give it an index of numbers, "
            "dates or durations."
        )
    if unit is not None and is_timed != isinstance(unit, pd.Timedelta):
        kind, fix = ("dates", 'a duration such as "year"') if is_timed else ("numbers", "a number")
        raise ValueError(f"The times of {argument} are {kind}, so give unit as {fix}, or none.")
    if is_timed:
        return np.asarray((index[1:] - index[:-1]) / (unit or pd.Timedelta(days=1)), np.float64)
    steps = np.diff(index.to_numpy(np.int64 if index.dtype.kind in "iu" else np.float64))
    if not np.isfinite(steps).all():
        raise ValueError(f"The times of {argument} are not all finite. Correct them.")
    return np.asarray(steps / (unit or 1.0))


def _step_of(gaps: Floats) -> float:
    if not gaps.size:
        return 1.0
    counts = (gaps / gaps.min()).round()
    if abs(gaps / gaps.min() - counts).max() < 0.05 and np.mean(counts == 1) > 0.05:
        return float(gaps.sum() / counts.sum())
    return float(np.median(gaps))


def _whole(period: float) -> float:
    return float(round(period)) if abs(period - round(period)) < 2e-4 * period else float(period)
