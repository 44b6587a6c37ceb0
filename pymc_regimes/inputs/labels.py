"""Time and series labels: keeping them, printing them, finding them and continuing them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Bools, Ints


@dataclass(frozen=True, eq=False)
class Labels:
    """Where each value of a data array came from.

    Series of unequal length are stored from the left and padded with NaN.

    Attributes
    ----------
    shape : the series axes and the time axis
    times : one index for all series, or one for each; empty if the data had none
    series : the names along a single series axis, if it has any
    columns : the names of the variables of a multivariate series, if they have any
    """

    shape: tuple[int, ...]
    times: tuple[pd.Index, ...] = ()
    series: pd.Index | None = None
    columns: pd.Index | None = None

    @property
    def n_steps(self) -> int:
        return self.shape[-1]

    @property
    def is_ragged(self) -> bool:
        """Whether the series have time indexes of their own."""
        return len(self.times) > 1

    @property
    def lengths(self) -> Ints:
        """The length of each series, in the shape of the series axes."""
        if self.is_ragged:
            return np.array([len(index) for index in self.times])
        return np.full(self.shape[:-1], self.n_steps)

    @property
    def inside(self) -> Bools:
        """Which cells are not padding."""
        return np.arange(self.n_steps) < self.lengths[..., None]

    @property
    def time(self) -> pd.Index:
        """The time coordinate: the shared index, or else positions."""
        return self.times[0] if len(self.times) == 1 else pd.RangeIndex(self.n_steps)

    def time_of(self, series: int) -> pd.Index:
        """The index of one series, counted through all series axes."""
        return self.times[series] if self.is_ragged else self.time

    def place(self, position: Any) -> str:
        """Describe a cell for an error message."""
        *batch, row = (int(i) for i in position[: len(self.shape)])
        text = f"row {row}"
        if self.times:
            index = self.time_of(batch[0] if self.is_ragged else 0)
            if row < len(index) and str(index[row]) != str(row):
                text += f" ({format_time(index)[row]})"
        if batch:
            name = self.series.tolist()[batch[0]] if self.series is not None else batch[0]
            text += f" of series {name if len(batch) == 1 else tuple(batch)!r}"
        if len(position) > len(self.shape):
            column = int(position[len(self.shape)])
            text += (
                f", column {column if self.columns is None else self.columns.tolist()[column]!r}"
            )
        return text

    def is_last(self, steps: int) -> Bools:
        """Mark each series' last steps."""
        return self.inside & (np.arange(self.n_steps) >= self.lengths[..., None] - steps)

    def tail(self, steps: int) -> "Labels":
        """Keep each series' last steps."""
        times = tuple(index[-steps:] for index in self.times or (self.time,))
        return replace(self, shape=(*self.shape[:-1], steps), times=times)

    def extended(self, steps: int) -> "Labels":
        """Add future steps to every series."""
        times = tuple(_continued(index, steps) for index in self.times)
        return replace(self, shape=(*self.shape[:-1], self.n_steps + steps), times=times)


def plain_index(index: pd.Index) -> np.ndarray:
    """Give values that nutpie and netCDF accept: periods start, and zones become UTC."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    values = np.asarray(index.tolist())
    return values if values.dtype.kind in "iuf" else np.array([str(label) for label in index])


def format_time(index: pd.Index) -> list[str]:
    """Print dates no finer than their spacing: 1974Q4, 1974-10 or 1974-10-01."""
    if isinstance(index, pd.DatetimeIndex) and len(index) > 2 and index.tz is None:
        offset = _frequency(index)
        unit = "" if offset is None else offset.rule_code[0]
        if unit in ("Y", "Q", "M") and offset.n == 1:
            index = index.to_period(unit)
    return [str(label) for label in index.astype(str)]


def _frequency(index: pd.DatetimeIndex) -> Any:
    name = index.freq or (pd.infer_freq(index) if len(index) > 2 else None)
    return None if name is None else pd.tseries.frequencies.to_offset(name)


def _continued(index: pd.Index, steps: int) -> pd.Index:
    """Append future labels; where the spacing is irregular, count positions instead."""
    ahead = np.arange(1, steps + 1)
    if isinstance(index, pd.PeriodIndex):
        spacings = np.unique(np.diff(index.asi8))
        stride = int(spacings[0]) // index.freq.n if spacings.size == 1 else 1
        return index.append(pd.PeriodIndex([index[-1] + int(i) * stride for i in ahead]))
    if isinstance(index, pd.DatetimeIndex):
        offset = _frequency(index)
        if offset is None and _is_trading_calendar(index):
            offset = pd.offsets.BDay()
        if offset is not None:
            return index.append(pd.date_range(index[-1], periods=steps + 1, freq=offset)[1:])
    elif pd.api.types.is_numeric_dtype(index) or isinstance(index, pd.TimedeltaIndex):
        values = index.to_numpy()
        spacing = np.diff(values) if len(index) > 1 else np.ones(1, values.dtype)
        if np.allclose(spacing / spacing[0], 1) or values.dtype.kind in "iu":
            return index.append(pd.Index(values[-1] + spacing.min() * ahead))
    return pd.RangeIndex(len(index) + steps)


def _is_trading_calendar(index: pd.DatetimeIndex) -> bool:
    """Tell whether the dates are weekdays with a few holidays missing."""
    if len(index) < 3 or (index.day_of_week > 4).any() or not index.normalize().is_unique:
        return False
    return len(index) > 0.9 * len(pd.bdate_range(index[0], index[-1]))


def locate_time(index: pd.Index, label: Any, argument: str, after: bool | None = None) -> slice:
    """Find the positions that a label covers; "1974" covers four of a quarterly series.

    With ``after``, a date between two observations stands for the next one, or the last.
    """
    is_dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    key = label
    try:
        if is_dated and isinstance(label, int | np.integer):
            raise KeyError(label)
        if is_dated and (isinstance(label, pd.Period) or "Q" in str(label).upper()):
            period, dates = pd.Period(label), pd.DatetimeIndex(plain_index(index))
            key = period.start_time
            found = np.flatnonzero((dates >= period.start_time) & (dates <= period.end_time))
        else:
            found = np.atleast_1d(np.arange(len(index))[index.get_loc(key)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        found = np.array([])
    if found.size == 0 and after is not None and isinstance(index, pd.DatetimeIndex):
        with suppress(KeyError, TypeError, ValueError):
            following = index.slice_locs(key)[0]
            if 0 < following < len(index):
                found = np.array([following if after else following - 1])
    if found.size == 0:
        names = format_time(index)
        raise ValueError(
            f"{argument}={label!r} is not a time in the sample, which runs from "
            f"{names[0]} to {names[-1]}. Give one of the labels of the series' index."
        )
    return slice(int(found[0]), int(found[-1]) + 1)
