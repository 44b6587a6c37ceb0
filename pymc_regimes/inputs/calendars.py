"""Time indexes: storing them, printing them, continuing them and finding dates in them."""

import datetime
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes.inputs.arguments import users_level
from pymc_regimes.inputs.text_dates import DAY_FIRST, MONTH_FIRST, complete_readings, is_text


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def period_starts(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """Do as ``to_timestamp``, which under pandas 2 holds only the years 1678 to 2261."""
    try:
        return periods.to_timestamp()
    except pd.errors.OutOfBoundsDatetime:
        seconds = periods.asfreq("s", "start").asi8.astype("datetime64[s]")
        return pd.DatetimeIndex(seconds, name=periods.name)


def plain_index(index: pd.Index) -> np.ndarray:
    """Give values that nutpie and netCDF accept: periods start, and zones become UTC."""
    if isinstance(index, pd.PeriodIndex):
        index = period_starts(index)
    if isinstance(index, pd.DatetimeIndex):
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    values = np.asarray(index.tolist(), dtype=object if index.nlevels > 1 else None)
    is_numeric = values.dtype.kind in "iuf" and values.ndim == 1
    return values if is_numeric else np.array([str(label) for label in index])


def wall_clock(index: pd.Index) -> pd.DatetimeIndex:
    """Give what local clocks showed at each date, or at the start of each period."""
    if isinstance(index, pd.PeriodIndex):
        return period_starts(index)
    return index if index.tz is None else index.tz_localize(None)


def in_zone(wall: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Place clock times in a zone; a skipped one moves on, and a repeated one is taken in turn."""
    return wall.tz_localize(zone, ambiguous=~wall.duplicated(), nonexistent="shift_forward")


def as_kind_of(index: pd.Index, other: pd.Index, day_first: bool | None = None) -> pd.Index:
    """Express dates as ``other`` does, so that the two compare; leave anything else as it is."""
    if not is_dated(other):
        return index
    if is_text(index) and (readings := complete_readings(index)):
        # Unless it is known which of day and month is first, take what lies closer to ``other``.
        index = min(readings.values(), key=lambda x: _distance(wall_clock(x), wall_clock(other)))
        if day_first is not None:
            index = readings.get(DAY_FIRST if day_first else MONTH_FIRST, index)
    if isinstance(other, pd.PeriodIndex):
        is_stamped = isinstance(index, pd.DatetimeIndex)
        return wall_clock(index).to_period(other.freq) if is_stamped else index
    if isinstance(index, pd.PeriodIndex):
        # A period stands for the date within it that the other index has, or would have next.
        dates = continued(other, len(index))
        dates = dates if is_dated(dates) else other
        periods = wall_clock(dates).to_period(index.freq)
        if periods.is_unique and (found := periods.get_indexer(index)).min() >= 0:
            return dates[found]
        index = period_starts(index)
    if not isinstance(index, pd.DatetimeIndex):
        return index
    if other.tz is None:
        return wall_clock(index)
    return in_zone(index, other.tz) if index.tz is None else index.tz_convert(other.tz)


def _distance(dates: pd.DatetimeIndex, others: pd.DatetimeIndex) -> tuple[bool, float]:
    """Rank dates as the same as ``others``, as following them closely, or as neither."""
    strays = dates[~dates.isin(others)]
    gaps = (strays - others.max()).total_seconds().to_numpy()
    return bool((gaps < 0).any()), float(abs(gaps).sum())


def format_time(index: pd.Index) -> list[str]:
    """Print dates no finer than their spacing: 1974Q4, 1974-10 or 1974-10-01."""
    if isinstance(index, pd.DatetimeIndex) and len(index) > 2 and index.tz is None:
        offset = frequency(index)
        unit = "" if offset is None else offset.rule_code[0]
        if unit in ("Y", "Q", "M") and offset.n == 1:
            index = index.to_period(unit)
    return [str(label) for label in index.astype(str)]


def frequency(index: pd.DatetimeIndex) -> Any:
    """Give the regular step of some dates, if they have one."""
    return index.freq or pd.DatetimeIndex(index, freq="infer").freq


def continued(index: pd.Index, steps: int) -> pd.Index:
    """Append future labels; where the spacing is irregular, count positions instead."""
    ahead = np.arange(1, steps + 1)
    if isinstance(index, pd.PeriodIndex):
        spacings = np.unique(np.diff(index.asi8))
        stride = int(spacings[0]) // index.freq.n if spacings.size == 1 else 1
        return index.append(pd.PeriodIndex([index[-1] + int(i) * stride for i in ahead]))
    if isinstance(index, pd.DatetimeIndex):
        if (future := _next_dates(index, steps)) is not None:
            return index.append(future)
    elif pd.api.types.is_numeric_dtype(index) or isinstance(index, pd.TimedeltaIndex):
        values = index.to_numpy()
        spacing = np.diff(values) if len(index) > 1 else np.ones(1, values.dtype)
        if np.allclose(spacing / spacing[0], 1) or values.dtype.kind in "iu":
            return index.append(pd.Index(values[-1] + spacing.min() * ahead, name=index.name))
        if values.dtype.kind == "f" and np.allclose(spacing, spacing.mean(), 0.01, 0):  # if rounded
            return index.append(pd.Index(values[-1] + spacing.mean() * ahead, name=index.name))
    return pd.RangeIndex(len(index) + steps)


def _next_dates(index: pd.DatetimeIndex, steps: int) -> pd.DatetimeIndex | None:
    """Step by the local calendar for days and longer, and by elapsed time for anything shorter."""

    def after(last: pd.Timestamp, offset: Any) -> pd.DatetimeIndex:
        return pd.date_range(last, periods=steps + 1, freq=offset)[1:]

    wall = wall_clock(index)
    offset = index.freq or frequency(wall)
    if index.tz is not None and (offset is None or _is_elapsed_time(offset)):
        elapsed = index.freq or frequency(index.tz_convert("UTC"))
        if elapsed is not None:
            return after(index[-1].tz_convert("UTC"), elapsed).tz_convert(index.tz)
    if index.tz is not None:  # undo the move of any time that the clocks skipped
        days = wall.normalize()
        usual = days + pd.Series(wall - days).mode()[0]
        if days.is_unique and (in_zone(usual, index.tz) == index).all():
            wall, offset = usual, offset or frequency(usual)
    if offset is None and _is_trading_calendar(wall):
        offset = pd.offsets.BDay()
    if offset is None:
        return None
    return (
        after(wall[-1], offset) if index.tz is None else in_zone(after(wall[-1], offset), index.tz)
    )


def _is_elapsed_time(offset: Any) -> bool:
    return isinstance(offset, pd.offsets.Tick) and not isinstance(offset, pd.offsets.Day)


def _is_trading_calendar(index: pd.DatetimeIndex) -> bool:
    """Tell whether the dates are weekdays with a few holidays missing."""
    if len(index) < 3 or (index.day_of_week > 4).any() or not index.normalize().is_unique:
        return False
    return len(index) > 0.9 * len(pd.bdate_range(index[0], index[-1]))


def may_follow(index: pd.Index, times: pd.Index) -> bool:
    """Tell whether times could be the very next rows of an index too uneven to say what is next."""
    if isinstance(index, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
        days, new = wall_clock(index), wall_clock(times)
        if frequency(days) is not None or not _is_trading_calendar(days) or new[0] <= days[-1]:
            return False
        n_holidays = len(pd.bdate_range(days[-1], new[-1])) - 1 - len(new)
        return bool((new.day_of_week < 5).all()) and n_holidays <= 2 + len(new) / 10
    if not (index.dtype.kind in "iu" and times.dtype.kind in "iu"):
        return False
    return np.unique(np.diff(index)).size > 1 and times[0] > index[-1]


def first_skipped(past: pd.Index, later: pd.Index) -> str | None:
    """Name the first time of a regular calendar that ``later`` leaves out, if it does."""
    is_known = len(past) > 2 or getattr(past, "freq", None) is not None
    if is_known and isinstance(past, pd.DatetimeIndex) and is_dated(later) and not frequency(past):
        months = wall_clock(past).to_period("M")
        if np.unique(np.diff(months.asi8)).size == 1 and months.is_unique:  # such as each 15th
            past = months
    if is_known and past.dtype.kind == "f" and later.dtype.kind in "iuf":
        step = (past[-1] - past[0]) / (len(past) - 1)
        due = past[-1] + step * np.arange(1, len(later) + 1)
        skipped = due[later > due + step / 2] if np.allclose(np.diff(past), step, 0.05) else []
        return f"{skipped[0]:.10g}" if len(skipped) else None
    is_even = is_dated(past) or (past.dtype.kind in "ium" and np.unique(np.diff(past)).size == 1)
    if not (is_known and is_even) or may_follow(past, later):
        return None
    expected = continued(past, len(later))
    if is_dated(expected) != is_dated(later) or not len(later):
        return None
    rows = np.flatnonzero(as_kind_of(later, expected) > expected[len(past) :])
    return format_time(expected)[len(past) + rows[0]] if rows.size else None


def locate_time(
    index: pd.Index,
    label: Any,
    argument: str,
    after: bool | None = None,
    day_first: bool | None = None,
) -> slice:
    """Find the positions that a label covers; "1974" covers four of a quarterly series.

    With ``after``, a date between two observations stands for the next one, or the last.
    ``day_first`` says how the index was written, if it was read from text such as 03/04/2023.
    """
    found = np.array([])
    with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        if not is_dated(index):
            found = np.atleast_1d(np.arange(len(index))[index.get_loc(label)])
        elif isinstance(label, str):
            found = _find_dates(index, _read_label(label, index, argument, day_first), after)
        elif isinstance(label, pd.Period | datetime.date | np.datetime64):
            found = _find_dates(index, label, after)
    if found.size == 0:
        names = format_time(index)
        raise ValueError(
            f"{argument}={label!r} is not a time in the sample, which runs from "
            f"{names[0]} to {names[-1]}. Give one of the labels of the series' index."
        )
    return slice(int(found[0]), int(found[-1]) + 1)


def _read_label(text: str, index: pd.Index, argument: str, day_first: bool | None) -> Any:
    """Turn text into the period that it names, in the index's own fiscal year, or an instant."""
    unit, _, month = index.freqstr.partition("-") if isinstance(index, pd.PeriodIndex) else [""] * 3
    fiscal = f"-{month}" if unit[-1:] in ("Q", "Y") else ""
    readings = complete_readings(pd.Index([text]), f"Q{fiscal}")
    if "years" in readings:
        return pd.Period(text, f"Y{fiscal}")
    if {DAY_FIRST, MONTH_FIRST} <= readings.keys() and day_first is None:
        warnings.warn(
            f"{argument}={text!r} is read month first, as {readings[MONTH_FIRST][0].date()}. "
            "Write dates as year-month-day to leave no doubt.",
            stacklevel=users_level(),
        )
    chosen = readings.get(DAY_FIRST) if day_first else None
    [label] = next(iter(readings.values()), [text]) if chosen is None else chosen
    if isinstance(label, pd.Period) or pd.Timestamp(label).tz is not None:
        return label
    if isinstance(label, str):
        return pd.Period(label)
    return (
        pd.Period(label, ("D", "min", "s")[min(text.count(":"), 2)])
        if label.microsecond == 0
        else label
    )


def _spans(periods: pd.PeriodIndex) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Give the first and the last instant of each period."""
    ends = period_starts(periods + 1)
    return period_starts(periods), ends - np.timedelta64(1, ends.unit)


def _find_dates(index: pd.Index, label: Any, after: bool | None) -> np.ndarray:
    """Find the rows within a period or at an instant; without a zone, it is on the local clock."""
    times = wall_clock(index)
    if isinstance(label, datetime.date) and not isinstance(label, datetime.datetime):
        label = pd.Period(label, "D")
    if isinstance(label, pd.Period):
        [first], [last] = _spans(pd.PeriodIndex([label]))
    else:
        first = last = pd.Timestamp(label)
        if first.tz is not None and getattr(index, "tz", None) is not None:
            times = index
        else:
            first = last = first.tz_localize(None)
    found = np.flatnonzero((times >= first) & (times <= last))
    if found.size == 0 and isinstance(index, pd.PeriodIndex):
        found = np.flatnonzero((times <= first) & (_spans(index)[1] >= last))
    if found.size == 0 and after is not None and times[0] < first < times[-1]:
        following = int(np.argmax(times > first))
        found = np.array([following if after else following - 1])
    return found
