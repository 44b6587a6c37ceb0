"""Reading series from NumPy, lists, pandas, polars and xarray."""

import datetime
import numbers
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes._typing import Bools, Floats
from pymc_regimes.inputs.labels import Labels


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


def panel(table: Any, *, id: Hashable, time: Hashable | None = None) -> pd.DataFrame:
    """Index a long table by series and time, so that its columns can be given to a model.

    Parameters
    ----------
    table : pandas or polars DataFrame
        One row per series and time. Each series' rows must be in time order.
    id : column name
        Says which series a row belongs to.
    time : column name, optional
        Labels the rows within a series; by default they are counted from 0.

    Returns
    -------
    pandas.DataFrame
        Any of its columns will do as ``observed``, ``X``, ``Z`` or ``known``.

    Examples
    --------
    >>> table = pd.DataFrame({"who": ["a", "a", "a", "b"], "steps": [0.3, 2.1, 1.8, 0.2]})
    >>> tracks = pr.panel(table, id="who")
    >>> with pm.Model():
    ...     emission = pm.Exponential.dist([4.0, 0.5])
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=tracks["steps"])
    ...     pr.state_probabilities().dims
    ('series', 'time', 'state')
    """
    frame = _from_polars(table)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"table must be a pandas or polars DataFrame, not {type(table).__name__}.")
    for argument, column in (("id", id), ("time", time)):
        if column is not None and column not in frame.columns:
            raise ValueError(f"{argument}={column!r} is not among the columns {list(frame)}.")
    times = frame.groupby(id, sort=False).cumcount().rename("time") if time is None else time
    return frame.set_index([id, times])


def read_data(data: Any, argument: str, *, multivariate: bool = False) -> Data:
    """Read one or several series, or raise an error that names ``argument`` and the row."""
    result = _read(_from_polars(data), argument, multivariate)
    if result.values.size == 0:
        raise ValueError(f"{argument} is empty: its shape is {result.values.shape}.")
    infinite = np.argwhere(np.isinf(result.values))
    if infinite.size:
        raise ValueError(
            f"{argument} is infinite at {result.labels.place(infinite[0])}. "
            "Correct the value, or make it NaN if it is missing."
        )
    return result


def _from_polars(data: Any) -> Any:
    if type(data).__module__.split(".")[0] != "polars":
        return data
    if hasattr(data, "columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    values = data.to_numpy() if data.dtype.is_numeric() else data.to_list()
    return pd.Series(values, name=data.name or None)


def _read(data: Any, argument: str, multivariate: bool) -> Data:
    if isinstance(data, xr.DataArray):
        return _read_xarray(data, argument, multivariate)
    if isinstance(data, pd.Series | pd.DataFrame):
        return _read_pandas(data, argument, multivariate)
    if isinstance(data, Mapping):
        return _read_several(data, argument, multivariate)
    if isinstance(data, list | tuple) and _holds_series(data, multivariate):
        return _read_several(dict(enumerate(data)), argument, multivariate)

    array = np.array(data, dtype=object) if isinstance(data, list | tuple) else np.asanyarray(data)
    if array.ndim == 0:
        raise ValueError(f"{argument} must be a series, not the single value {data!r}.")
    if multivariate and array.ndim == 1:
        array = array[:, None]
    labels = Labels(array.shape[: array.ndim - multivariate])
    return Data(_to_floats(array, argument, labels), labels)


def _holds_series(items: Any, multivariate: bool) -> bool:
    """Tell a list of series from a nested list that is simply an array."""
    if not items or np.ndim(items[0]) <= multivariate:
        return False
    is_labelled = any(isinstance(item, pd.Series | pd.DataFrame | xr.DataArray) for item in items)
    is_masked = any(np.ma.isMaskedArray(item) for item in items)
    return is_labelled or is_masked or len({np.shape(item) for item in items}) > 1


def _to_floats(array: np.ndarray, argument: str, labels: Labels) -> Floats:
    missing = np.ma.getmaskarray(array) | np.asarray(pd.isna(np.ma.getdata(array)))
    array = np.ma.getdata(array)
    if array.dtype.kind not in "biuf":
        for position in np.argwhere(~missing):
            value = array[tuple(position)]
            if array.dtype.kind in "mM" or not isinstance(value, numbers.Real | Decimal | np.bool_):
                kind = "the text" if isinstance(value, str | bytes) else type(value).__name__
                raise TypeError(
                    f"{argument} holds {kind} {str(value)!r} at {labels.place(position)}, not a "
                    "number. Convert numbers held as text with pd.to_numeric; put dates in the "
                    "index; pass a long table with an id column through pr.panel."
                )
    values = np.full(array.shape, np.nan)
    values[~missing] = array[~missing]
    return values


def _read_pandas(data: pd.Series | pd.DataFrame, argument: str, multivariate: bool) -> Data:
    if data.index.nlevels > 2:
        raise ValueError(f"{argument} has {data.index.nlevels} index levels; use (series, time).")
    if data.index.nlevels == 2:
        unnamed = np.flatnonzero(pd.isna(data.index.get_level_values(0)))
        if unnamed.size:
            raise ValueError(f"{argument} has no series id at row {unnamed[0]}.")
        if isinstance(data.index.levels[0], pd.DatetimeIndex | pd.PeriodIndex):
            data = data.swaplevel()
        groups = data.groupby(level=0, sort=False, observed=True)
        return _read_several({key: x.droplevel(0) for key, x in groups}, argument, multivariate)

    frame = data.to_frame() if isinstance(data, pd.Series) else _dates_to_index(data)
    labels = Labels((len(frame),), (_read_index(frame.index, argument),), columns=frame.columns)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in frame.dtypes):
        values = frame.to_numpy(np.float64, copy=True)
    else:
        values = _to_floats(frame.astype(object).to_numpy(), argument, labels)
    if multivariate:
        return Data(np.ascontiguousarray(values), labels)
    if frame.shape[1] == 1:
        return Data(values[:, 0], replace(labels, columns=None))
    return Data(np.ascontiguousarray(values.T), Labels(values.T.shape, labels.times, frame.columns))


def _dates_to_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Use a frame's one column of dates as its index, as a polars user would expect."""
    dated = [name for name, column in frame.items() if _holds_dates(column)]
    if len(dated) == 1 and frame.shape[1] > 1 and not _holds_dates(frame.index):
        return frame.set_index(dated[0])
    return frame


def _holds_dates(values: pd.Series | pd.Index) -> bool:
    return len(values) > 0 and isinstance(values.array[0], datetime.date | pd.Period)


def _read_index(index: pd.Index, argument: str) -> pd.Index:
    """Check that time runs forwards."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and _holds_dates(index):
        index = pd.Index(index.tolist())
        index = index if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)
    if index.hasnans:
        row = np.flatnonzero(index.isna())[0]
        raise ValueError(f"The index of {argument} has no label at row {row}. Fill it in.")
    if not index.is_unique:
        row = np.flatnonzero(index.duplicated())[0]
        raise ValueError(
            f"The index of {argument} repeats {index[row]} at row {row}. Keep one row per time; "
            "if these are several series in one table, pass it through pr.panel."
        )
    order = _as_dates(index) if pd.api.types.is_string_dtype(index) else index
    if order is not None and not order.is_monotonic_increasing:
        row = np.flatnonzero(np.asarray(order[1:] <= order[:-1]))[0] + 1
        raise ValueError(
            f"The index of {argument} runs backwards at row {row}: {index[row]} follows "
            f"{index[row - 1]}. Use .sort_index(), or .reset_index(drop=True) if the rows "
            "are already in time order."
        )
    return index


def _as_dates(index: pd.Index) -> pd.Index | None:
    """Parse text labels that start with a year, whose order is not in doubt."""
    if not index.astype(str).str.match(r"\d{4}([-Q/]|$)").all():
        return None
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(index, errors="coerce", format="mixed", utc=True)
    return None if dates.hasnans else dates


def _read_xarray(data: xr.DataArray, argument: str, multivariate: bool) -> Data:
    dated = [dim for dim in data.dims if dim in data.indexes and _holds_dates(data.indexes[dim])]
    by_position = data.dims[max(data.ndim - 1 - multivariate, 0)]
    time = "time" if "time" in data.dims else dated[0] if len(dated) == 1 else by_position
    others = [dim for dim in data.dims if dim != time]
    if "series" in others:
        others.insert(0, others.pop(others.index("series")))
    variable = [others.pop()] if multivariate and others else []
    read = _read(data.transpose(*others, time, *variable).to_numpy(), argument, multivariate)
    labels = Labels(
        read.labels.shape,
        (_read_index(data.indexes[time], argument),) if time in data.indexes else (),
        data.indexes.get(others[0]) if len(others) == 1 else None,
        data.indexes.get(variable[0]) if variable else None,
    )
    return Data(read.values, labels)


def _read_several(items: Mapping[Any, Any], argument: str, multivariate: bool) -> Data:
    if not items:
        raise ValueError(f"{argument} is empty: it holds no series.")
    parts = [
        read_data(item, f"series {key!r} of {argument}", multivariate=multivariate)
        for key, item in items.items()
    ]
    first = parts[0]
    for key, part in zip(items, parts, strict=True):
        if len(part.labels.shape) > 1 or part.values.shape[1:] != first.values.shape[1:]:
            raise ValueError(
                f"Series {key!r} of {argument} has shape {part.values.shape}. Each must be one "
                "series, with the same variables as the others."
            )
        columns = part.labels.columns, first.labels.columns
        if columns[0] is not None and columns[1] is not None and not columns[0].equals(columns[1]):
            raise ValueError(
                f"Series {key!r} of {argument} has the columns {list(columns[0])}, "
                f"but the first has {list(columns[1])}. Give them the same, in one order."
            )
    n_steps = max(len(part.values) for part in parts)
    values = np.full((len(parts), n_steps, *first.values.shape[1:]), np.nan)
    for row, part in zip(values, parts, strict=True):
        row[: len(part.values)] = part.values
    times = tuple(part.labels.time for part in parts)
    if all(index.equals(times[0]) for index in times):
        times = first.labels.times
    return Data(
        values, Labels(values.shape[:2], times, pd.Index(list(items)), first.labels.columns)
    )
