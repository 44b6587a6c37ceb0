"""Numbers with the labels of their times, series and columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.inputs.calendars import continued, format_time, locate_time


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
    rows : where each row stood before sorting, for all series or for each; empty if none moved
    categories : what the values 0, 1, ... stand for, if the data were categorical
    day_first : for dates read from text such as 03/04/2023, whether the day came first
    stream_symbols : if the columns are a block's streams, the symbols of each; None for numbers
    """

    shape: tuple[int, ...]
    times: tuple[pd.Index, ...] = ()
    series: pd.Index | None = None
    columns: pd.Index | None = None
    rows: tuple[Ints, ...] = ()
    categories: pd.Index | None = None
    day_first: bool | None = None
    stream_symbols: tuple[pd.Index | None, ...] = ()

    @property
    def n_steps(self) -> int:
        return self.shape[-1]

    @property
    def symbols(self) -> pd.Index | None:
        """The categories, if they are symbols: a number among those is a name, and not a code."""
        return self.categories if isinstance(self.categories, pd.CategoricalIndex) else None

    @property
    def of_numbers(self) -> "Labels":
        """The same rows and series, for other values that stand for themselves."""
        return replace(self, categories=None, stream_symbols=())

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

    def name_of(self, series: int) -> Any:
        """The name of one series, or else its number."""
        return series if self.series is None else self.series[[series]].tolist()[0]

    def rows_of(self, series: int) -> Ints:
        """Where each row of one series stood as it was given."""
        if self.rows:
            return self.rows[series % len(self.rows)]
        return np.arange(len(self.time_of(series)))

    def is_sorted(self, series: int) -> bool:
        """Tell whether the rows of one series had to be put in time order."""
        return bool((np.diff(self.rows_of(series)) < 0).any())

    def locate(
        self, label: Any, argument: str, after: bool | None = None, series: int = 0
    ) -> slice:
        """Find the rows of one series that a label covers, as `locate_time` does."""
        return locate_time(self.time_of(series), label, argument, after, self.day_first)

    def place(self, position: Any) -> str:
        """Describe a cell for an error message."""
        *batch, row = (int(i) for i in position[: len(self.shape)])
        text = f"row {row}"
        if self.times:
            index = self.time_of(batch[0] if self.is_ragged else 0)
            if row < len(index) and str(index[row]) != str(row):
                text += f" ({format_time(index)[row]})"
        if batch:
            name = self.name_of(batch[0])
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
        return replace(self, shape=(*self.shape[:-1], steps), times=times, rows=())

    def extended(self, steps: int) -> "Labels":
        """Add future steps to every series."""
        times = tuple(continued(index, steps) for index in self.times)
        return replace(self, shape=(*self.shape[:-1], self.n_steps + steps), times=times, rows=())


@dataclass(frozen=True, eq=False)
class Data:
    """Numbers as series by time (by variable), with NaN for gaps and padding."""

    values: Floats
    labels: Labels

    @property
    def is_gap(self) -> Bools:
        """Which times hold no value at all."""
        variable_axes = tuple(range(len(self.labels.shape), self.values.ndim))
        return np.asarray(np.isnan(self.values).all(axis=variable_axes))

    def stream(self, column: int | None) -> "Data":
        """Give one variable by itself; with None, all."""
        if column is None:
            return self
        symbols = self.labels.stream_symbols[column] if self.labels.stream_symbols else None
        labels = replace(self.labels.of_numbers, columns=None, categories=symbols)
        return Data(self.values[..., column], labels)

    def with_stream(self, column: int | None, new: "Data") -> "Data":
        """Put other values in the place of a `stream`."""
        values = self.values.copy()
        values[... if column is None else (..., column)] = new.values
        return Data(values, self.labels)

    def take_series(self, order: Ints) -> "Data":
        """Put the series of a panel in another order."""
        old = self.labels
        times, rows = (
            tuple(x[n] for n in order) if len(x) > 1 else x for x in (old.times, old.rows)
        )
        series = None if old.series is None else old.series[order]
        return Data(self.values[order], replace(old, times=times, series=series, rows=rows))


def are_same_data(first: Any, second: Any) -> bool:
    """Tell whether two arrays differ by no more than rounding to ten digits, or to their types."""
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape:
        return False
    coarsest = max(np.finfo(x.dtype).eps if x.dtype.kind == "f" else 0.0 for x in (first, second))
    first, second = first.astype(np.float64), second.astype(np.float64)
    # Ten decimal places would be all the digits that very small numbers have.
    largest = abs(first[np.isfinite(first)]).max(initial=0.0)
    return np.allclose(first, second, max(1e-9, coarsest), min(1e-10, 1e-6 * largest), True)
