"""Matching one table to another by dates, series names and columns."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.inputs.arguments import users_level
from pymc_regimes.inputs.calendars import (
    as_kind_of,
    continued,
    format_time,
    is_dated,
    may_follow,
    wall_clock,
)
from pymc_regimes.inputs.labels import Data, Labels
from pymc_regimes.inputs.ordering import is_row_numbers, read_index
from pymc_regimes.inputs.read import read_data
from pymc_regimes.inputs.text_dates import complete_readings, is_text

_MOST_NAMED = 5
_OBSERVATIONS = "later", "y"  # the arguments that bring new ones


class TimesError(ValueError):
    """The labels of some rows are not the times wanted, though their order may be right."""


def by_position(given: Data, argument: str) -> Data:
    """Drop labels that cannot be matched, and put the rows back as they were given."""
    labels, values = given.labels, given.values.copy()
    names = format_time(labels.time_of(0))
    warn_of_position(argument, f"{names[0]} to {names[-1]}")
    rest = values.shape[len(labels.shape) - 1 :]
    for n, series in enumerate(values.reshape(labels.lengths.size, *rest)):
        series[labels.rows_of(n)] = series[: len(labels.time_of(n))].copy()
    is_uneven = len(set(labels.lengths.flat)) > 1
    times = tuple(pd.RangeIndex(len(index)) for index in labels.times) if is_uneven else ()
    return replace(given, values=values, labels=replace(labels, times=times, rows=()))


def warn_of_position(argument: str, labels: str) -> None:
    """Say that labels were ignored."""
    warnings.warn(
        f"{argument} is labelled {labels}, unlike the steps or columns that it is for, so its "
        "values are taken by position. Give it their labels, or pass bare values with .to_numpy().",
        stacklevel=users_level(),
    )


def is_positions(index: pd.Index | None) -> bool:
    """Tell whether labels are absent, or just count from zero."""
    return index is None or (
        is_integer_dtype(index) and np.array_equal(index, np.arange(len(index)))
    )


def are_unnamed(first: pd.Index | None, second: pd.Index | None) -> bool:
    """Tell whether one of two axes has no names; beside other numbers, 0, 1, ... can be ids."""
    return any(
        own is None
        or (is_positions(own) and (isinstance(own, pd.RangeIndex) or not is_integer_dtype(other)))
        for own, other in ((first, second), (second, first))
    )


def listed(labels: Sequence[Any]) -> str:
    more = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
    return ", ".join(map(repr, labels[:_MOST_NAMED])) + more


def _mismatch(argument: str, kind: str, missing: Sequence[Any], unknown: Sequence[Any]) -> str:
    faults = [f"lacks the {kind} {listed(missing)}"] if missing else []
    faults += [f"has the unknown {kind} {listed(unknown)}"] if unknown else []
    return f"{argument} {' and '.join(faults)}."


def match_names(
    given: pd.Index | None, wanted: pd.Index | None, argument: str, kind: str
) -> Ints | None:
    """Find each wanted series or column among those given; None if positions must do."""
    if given is None:
        return None
    ours, theirs = given.tolist(), list(range(len(given))) if wanted is None else wanted.tolist()
    if ours == theirs:
        return np.arange(len(ours))
    places, known = {name: i for i, name in enumerate(ours)}, set(theirs)
    if places.keys() == known and len(ours) == len(known) == len(theirs):
        return np.array([places[name] for name in theirs])
    if are_unnamed(given, wanted):
        return None
    missing, unknown = [x for x in theirs if x not in places], [x for x in ours if x not in known]
    fault = _mismatch(argument, kind, missing, unknown)
    if not missing and not unknown:
        fault = f"{argument} holds the {kind} {listed(ours)}, and a name repeats."
    raise ValueError(f"{fault} It needs the {kind} {listed(theirs)}, each once, in any order.")


def _last(dates: pd.Index) -> pd.Timestamp:
    return wall_clock(dates)[-1]


def _match_times(
    given: pd.Index, wanted: pd.Index, argument: str, owner: str, is_strict: bool, columns: Any
) -> Ints | None:
    """Find each wanted time among those given; None if positions must do."""
    ours = as_kind_of(given, wanted)
    theirs = as_kind_of(wanted, ours) if not is_dated(wanted) else wanted
    if ours.equals(theirs):
        return np.arange(len(ours))
    is_comparable = all(is_kind(ours) == is_kind(theirs) for is_kind in (is_dated, is_text))
    if is_comparable and ours.is_unique and len(ours) == len(theirs):
        found = ours.get_indexer(theirs)
        if (found >= 0).all():
            return found
    if is_positions(given) or is_positions(wanted):
        return None
    if not is_comparable and len(ours) != len(theirs):
        return None  # the lengths say more than the labels
    is_counted = not is_comparable and any(isinstance(x, pd.RangeIndex) for x in (given, wanted))
    if not is_strict and (is_counted or is_row_numbers(given) or is_row_numbers(wanted)):
        return None
    if not is_strict and not is_comparable and is_text(ours):
        warn_of_position(argument, listed(given.tolist()))
        return None
    missing, unknown = (
        [name for name, is_found in zip(format_time(a), b, strict=True) if not is_found]
        for a, b in ((wanted, theirs.isin(ours)), (given, ours.isin(theirs)))
    )
    fault = _mismatch("It", "dates" if is_dated(wanted) else "times", missing, unknown)
    if not missing and not unknown:
        fault = f"It has several rows within {ours[ours.duplicated()][0]}."
    pairs = enumerate(zip(ours, theirs, strict=False))
    row = next((i for i, (a, b) in pairs if a != b), min(len(ours), len(theirs)))
    texts = [[*format_time(index), "nothing"][row] for index in (given, wanted)]
    named = "" if columns is None else f" (columns {columns.tolist()})"
    # Dates that run ahead, as shift(freq=...) leaves them, would by position look into the future.
    is_ahead = is_dated(ours) and is_dated(theirs) and _last(ours) > _last(theirs)
    raise (ValueError if is_ahead else TimesError)(
        f"The index of {argument}{named} differs from that of {owner} at row {row}: {texts[0]} "
        f"against {texts[1]}. {fault} Give one row for each time, for example with .reindex()."
    )


def _rows_of(
    given: Labels, m: int, wanted: Labels, n: int, argument: str, owner: str, is_strict: bool
) -> Ints:
    """Find the rows of series ``m`` that belong to the rows of the wanted series ``n``."""
    ours, theirs = given.time_of(m), wanted.time_of(n)
    if len(wanted.shape) == 2 and (given.is_ragged or wanted.is_ragged):
        argument = f"{argument} for series {wanted.name_of(n)!r}"
    rows = None
    if given.times and wanted.times:
        rows = _match_times(ours, theirs, argument, owner, is_strict, given.columns)
    if rows is not None:
        return rows
    is_padded = not given.times and given.shape == wanted.shape
    if len(ours) != len(theirs) and not is_padded:
        raise ValueError(
            f"{argument} has {len(ours)} rows, but {owner} has {len(theirs)} rows. "
            "Row t belongs to time t, so they must match."
        )
    if given.is_sorted(m) and (is_strict or is_row_numbers(ours)):
        raise TimesError(
            f"The rows of {argument} are not in time order, and {owner} has no such labels to "
            "match them by. Give both the same index, or put both in time order."
        )
    return wanted.rows_of(n)


def arrange(
    given: Data, wanted: Labels, argument: str, owner: str = "observed", *, is_strict: bool = True
) -> Floats:
    """Put values in the order of the wanted series and times; one series may serve for all.

    Rows without labels follow the wanted ones as those were given, before any sorting. Unless
    ``is_strict``, row numbers count as no labels, and dates order rows that have none to match.
    """
    labels, batch = given.labels, wanted.shape[:-1]
    is_shared = len(labels.shape) == 1
    order = None
    if len(labels.shape) == len(wanted.shape) == 2:
        order = match_names(labels.series, wanted.series, argument, "series")
    if not is_shared and labels.shape[:-1] != batch:
        raise ValueError(
            f"{argument} has {_extent(labels)}, but {owner} has {_extent(wanted)}. "
            "Row t belongs to time t, so they must match. A dict holds series; give columns as a "
            "data frame."
        )
    order = np.arange(int(np.prod(batch))) if order is None else order
    is_each_its_own = labels.is_ragged or wanted.is_ragged or len(labels.rows + wanted.rows) > 1
    rows = [
        _rows_of(labels, 0 if is_shared else m, wanted, n, argument, owner, is_strict)
        for n, m in enumerate(order if is_each_its_own else order[:1])
    ]
    if is_shared:
        if any(not np.array_equal(x, rows[0]) for x in rows):
            raise ValueError(
                f"{argument} has no dates, and the series of {owner} came in different orders of "
                "time. Give it an index, or put every series in time order."
            )
        return given.values[rows[0]]
    rest = given.values.shape[len(labels.shape) :]
    values = given.values.reshape(len(order), labels.n_steps, *rest)
    arranged = np.full((len(order), wanted.n_steps, *rest), np.nan)
    for n, m in enumerate(order):
        own = rows[n % len(rows)]
        arranged[n, : len(own)] = values[m, own]
    return arranged.reshape(*wanted.shape, *rest)


def extended_by(labels: Labels, steps: int, sources: Mapping[str, Labels]) -> Labels:
    """Add steps, timed by the last rows of the first source that has times, or by the calendar."""
    for argument, source in sources.items() if steps and labels.times else ():
        count = labels.lengths.size if labels.is_ragged or source.is_ragged else 1
        order = None
        if len(source.shape) == len(labels.shape) == 2:
            order = match_names(source.series, labels.series, argument, "series")
        owns = map(source.time_of, range(count) if order is None else order[:count])
        times: list[Any] = [
            _followed_by(labels.time_of(n), own, steps, argument, labels.day_first)
            for n, own in enumerate(owns)
        ]
        if all(index is not None for index in times):
            times = times[:1] if all(index.equals(times[0]) for index in times) else times
            shape = (*labels.shape[:-1], labels.n_steps + steps)
            return replace(labels, shape=shape, times=tuple(times), rows=())
    return labels.extended(steps) if steps else labels


def _followed_by(
    index: pd.Index, new: pd.Index, steps: int, argument: str, day_first: bool | None
) -> pd.Index | None:
    """Append the last ``steps`` new labels; None if they say nothing about this index's times."""
    if is_positions(new) or (is_row_numbers(index) and not is_numeric_dtype(new)):
        return None
    if isinstance(new, pd.RangeIndex) and not is_numeric_dtype(index):
        return None
    future = as_kind_of(new, index, day_first)[-steps:]
    if isinstance(future, pd.DatetimeIndex):  # which may settle whether the sample's day is first
        readings = [as_kind_of(x, future) for x in complete_readings(index).values()]
        index = max((x for x in readings if x[-1] < future[0]), key=pd.Index.max, default=index)
    is_numeric = [is_numeric_dtype(x) for x in (index, future)]
    if is_row_numbers(future) and not (is_numeric[0] and future[0] > index[-1]):
        # Row numbers of another table; but later ones that overlap the sample's are a mistake.
        is_foreign = (
            argument not in _OBSERVATIONS or isinstance(new, pd.RangeIndex) or not is_numeric[0]
        )
        if is_foreign and (is_row_numbers(index) or not is_numeric[0] or future[-1] < index[0]):
            return None
    joined, first, last = index.append(future), format_time(future)[0], format_time(index)[-1]
    if is_numeric[0] != is_numeric[1] or is_dated(joined) != (is_dated(index) or is_dated(future)):
        raise TimesError(
            f"{argument} is labelled {first!r}, which is not the kind of time that the sample ends "
            f"with, {last!r}. Give it an index like the sample's, or none."
        )
    timeline = (
        read_index(joined, f"the sample followed by {argument}", sort_numbers=True)
        if joined.is_unique
        else None
    )
    if timeline is None or (np.diff(timeline.rows) < 0).any():
        # Bare observations would count the repeated ones twice.
        is_seen = argument in _OBSERVATIONS
        fix = "leave out the rows that it has" if is_seen else "pass bare values with .to_numpy()"
        raise TimesError(
            f"{argument} repeats the sample or runs backwards: its new steps start at {first}, but "
            f"the observations before them end at {last}. Give it the times that follow, or {fix}."
        )
    return timeline.index.rename(index.name)


def _extent(labels: Labels) -> str:
    series = " by ".join(map(str, labels.shape[:-1]))
    return (f"{series} series of " if series else "") + f"{labels.n_steps} rows"


def in_column_order(data: Data, columns: pd.Index | None, argument: str) -> Floats:
    """Give the values of a multivariate series with its variables in the order of ``columns``."""
    order = match_names(data.labels.columns, columns, argument, "columns")
    return data.values if order is None else data.values[..., order]


def _with_real_times(guessed: Labels, given: Labels, past: pd.Index, argument: str) -> Labels:
    """Let the times that came to pass replace a guess at them, which knew of no holidays."""
    times, n_steps = as_kind_of(given.time, past), guessed.n_steps
    is_guess = continued(past, n_steps)[-n_steps:].equals(guessed.time)
    if not is_guess or len(times) != n_steps or times.equals(guessed.time):
        return guessed
    if not given.times or not may_follow(past, times):
        return guessed
    row = np.flatnonzero(times != guessed.time)[0]
    warnings.warn(
        f"{argument} has {format_time(times)[row]} where the forecast guessed "
        f"{format_time(guessed.time)[row]} from an uneven calendar, so its rows are taken as the "
        "next steps. If none is missing, pass bare values with .to_numpy(); else add it as NaN.",
        stacklevel=users_level(),
    )
    return replace(guessed, times=(times,))


def read_like(
    data: Any, labels: Labels, argument: str, *, multivariate: bool, past: pd.Index | None = None
) -> Floats:
    """Read values that cover exactly ``labels``: by their own labels, or else by position.

    ``past`` holds the times before those, if they are a forecast's.
    """
    given = read_data(data, argument, multivariate=multivariate, like=labels, sort_numbers=True)
    if past is not None:
        labels = _with_real_times(labels, given.labels, past, argument)
    if multivariate:
        given = Data(in_column_order(given, labels.columns, argument), given.labels)
    if len(given.labels.shape) == 1 and np.prod(labels.shape[:-1]) > 1:
        raise ValueError(
            f"{argument} has shape {given.values.shape}, which is one series, but needs "
            f"{_extent(labels)}."
        )
    if len(labels.shape) == 1 and given.labels.shape[:-1] == (1,):
        given = Data(given.values[0], Labels(given.labels.shape[1:], given.labels.times))
    values = arrange(given, labels, argument, "what it is compared with", is_strict=False)
    values = values.reshape(*labels.shape, *values.shape[values.ndim - multivariate :])
    if multivariate and labels.columns is not None and values.shape[-1] != len(labels.columns):
        raise ValueError(
            f"{argument} has {values.shape[-1]} columns, but needs {labels.columns.tolist()}."
        )
    return values
