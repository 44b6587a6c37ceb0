"""How far apart the rows of a series lie, and which seasons their calendar suggests."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.calendars import is_dated, wall_clock

_YEAR = 365.2425
_CYCLES = 1 / 24, 1.0, 7.0, _YEAR  # in days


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


def _step_of(gaps: Floats) -> float:
    if not gaps.size:
        return 1.0
    counts = (gaps / gaps.min()).round()
    if abs(gaps / gaps.min() - counts).max() < 0.05 and np.mean(counts == 1) > 0.05:
        return float(gaps.sum() / counts.sum())
    return float(np.median(gaps))


def _whole(period: float) -> float:
    return float(round(period)) if abs(period - round(period)) < 2e-4 * period else float(period)
