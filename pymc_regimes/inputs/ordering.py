"""Putting the rows of a series in time order, wherever their labels say what that is."""

import datetime
import re
import warnings
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_regimes._typing import Ints
from pymc_regimes.inputs.arguments import users_level
from pymc_regimes.inputs.calendars import frequency, is_dated
from pymc_regimes.inputs.text_dates import (
    IS_DAY_FIRST,
    complete_readings,
    date_readings,
    is_text,
)

_TIME_NAMES = r"t|.*(time|date|year|quarter|month|week|day|hour|minute|second|period|step).*"
_YEARS = (1700, 2100)
_LEAST_STAMP = 10**7  # such as 20230403, and beyond any number of rows


class Timeline(NamedTuple):
    """An index in time order.

    Attributes
    ----------
    rows : where each label stood as given
    day_first : for dates read from text such as 03/04/2023, whether the day came first
    """

    index: pd.Index
    rows: Ints
    day_first: bool | None = None


def names_time(name: object) -> bool:
    """Tell whether a column's or an index's name says that it holds times."""
    return bool(re.fullmatch(_TIME_NAMES, str(name), re.IGNORECASE))


def holds_dates(values: pd.Series | pd.Index) -> bool:
    """Tell dates, also as text; four digits alone are a year only under a name that says so."""
    if not len(values) or isinstance(values.array[0], datetime.date | pd.Period):
        return len(values) > 0
    if not isinstance(values.array[0], str):
        return False
    text = pd.Index(np.asarray(values)).dropna().unique()
    is_number = pd.to_numeric(text, errors="coerce").notna().all()
    return bool(complete_readings(text)) and (not is_number or names_time(values.name))


def is_row_numbers(index: pd.Index) -> bool:
    """Tell whole numbers that may be no more than a table's rows from years and other times."""
    if not pd.api.types.is_integer_dtype(index) or names_time(index.name):
        return False
    least, most = index.min(), index.max()
    return not (_YEARS[0] <= least <= most <= _YEARS[1] or least >= _LEAST_STAMP)


def read_index(
    index: pd.Index, argument: str, *, sort_numbers: bool = False, quarters: str = "Q"
) -> Timeline:
    """Read the labels of a series' rows as times, and sort them.

    Row numbers say nothing of time, so they must rise already, unless ``sort_numbers``. Text that
    is not dates stays as it is.
    """
    index = index.get_level_values(0)  # a MultiIndex may have just one
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist(), name=index.name)
    if index.hasnans:
        row = np.flatnonzero(index.isna())[0]
        raise ValueError(f"The index of {argument} has no label at row {row}. Fill it in.")
    if not is_dated(index) and not is_text(index) and holds_dates(index):
        index = _from_objects(index)
    key, day_first = index, None
    if is_text(index):
        index, key, day_first = _from_text(index, argument, quarters)
    if not index.is_unique:
        row = np.flatnonzero(index.duplicated())[0]
        raise ValueError(
            f"The index of {argument} repeats {index[row]} at row {row}. Keep one row per time; "
            "if these are several series in one table, pass it through pr.panel."
        )
    if key is None or key.is_monotonic_increasing:
        return Timeline(index, np.arange(len(index)), day_first)
    if key.dtype == object or (is_row_numbers(key) and not sort_numbers):
        row = np.flatnonzero(np.asarray(key[1:] <= key[:-1]))[0] + 1
        raise ValueError(
            f"The index of {argument} runs backwards at row {row}: {index[row]} follows "
            f"{index[row - 1]}, and these may be mere row numbers. Use .sort_index() if they are "
            "times, or .reset_index(drop=True) if the rows are already in time order."
        )
    rows = key.argsort()
    return Timeline(index[rows], rows, day_first)


def _from_objects(index: pd.Index) -> pd.Index:
    found = pd.Index(index.tolist(), name=index.name)
    if is_dated(found):
        return found
    return pd.to_datetime(found, utc=getattr(found[0], "tzinfo", None) is not None)


def _from_text(
    text: pd.Index, argument: str, quarters: str
) -> tuple[pd.Index, pd.Index | None, bool | None]:
    """Give the labels, what to sort them by, and whether the day came first."""
    readings = complete_readings(text, quarters)
    if not readings:
        _refuse_stray_label(text, argument)
        _warn_if_counting_down(text, argument)
        return text, None, None
    if len(readings) > 1:  # rows are far likelier in order, or newest first, than shuffled
        readings = {
            name: x
            for name, x in readings.items()
            if x.is_monotonic_increasing or x.is_monotonic_decreasing
        } or readings
    (name, dates), *others = readings.items()
    for other_name, other in others:
        if not np.array_equal(dates.argsort(), other.argsort()):
            row = np.flatnonzero(dates != other)[0]
            raise ValueError(
                f"The order of the dates of {argument} is ambiguous: {text[row]!r} is "
                f"{dates[row].date()} {name}, but {other[row].date()} {other_name}. Say whether "
                "the day or the month is first, with pd.to_datetime(dates, format=...)."
            )
    if others:
        regular = [name for name, x in readings.items() if frequency(x.sort_values()) is not None]
        if len(regular) != 1:
            return text, dates, None  # the order is sure, but the dates are not
        [name] = regular
    return readings[name], readings[name], IS_DAY_FIRST.get(name)


def _warn_if_counting_down(text: pd.Index, argument: str) -> None:
    """Point out labels such as FY2021, FY2020, which may be times in a form that is not read."""
    numbers = ([int(x) for x in re.findall(r"\d+", label)] for label in text)
    if len(text) > 2 and all(b and a > b for a, b in pairwise(numbers)):
        warnings.warn(
            f"The labels of {argument} count down from {text[0]!r} to {text[-1]!r}, but cannot be "
            "read as dates, so the rows are taken in the order given. If the newest is first, "
            "reverse them or convert the labels with pd.to_datetime(labels, format=...).",
            stacklevel=users_level(),
        )


def _refuse_stray_label(text: pd.Index, argument: str) -> None:
    """Keep one label that is no date from hiding that the others are out of order."""
    readings = sorted(date_readings(text).values(), key=lambda dates: dates.isna().sum())
    if readings and not readings[0].dropna().is_monotonic_increasing:
        row = np.flatnonzero(readings[0].isna())[0]
        raise ValueError(
            f"The dates of {argument} are out of order, and cannot be sorted because "
            f"{text[row]!r} at row {row} is no date like the others. Correct it, or drop the row."
        )
