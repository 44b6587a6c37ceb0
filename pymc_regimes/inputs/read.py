"""Reading series from NumPy, lists, pandas, polars and xarray."""

import re
import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.arguments import users_level
from pymc_regimes.inputs.calendars import as_kind_of, is_dated
from pymc_regimes.inputs.categories import all_categories, find_categories, widest_of
from pymc_regimes.inputs.labels import Data, Labels
from pymc_regimes.inputs.ordering import holds_dates, read_index
from pymc_regimes.inputs.symbols import Codebook, Ledger, as_symbols, is_number
from pymc_regimes.inputs.text_dates import IS_DAY_FIRST, complete_readings, is_text

_FEW_STEPS = 12


class _InfiniteError(ValueError):
    """A value is infinite, which does no harm in a column that is not used."""


def panel(table: Any, *, id: Hashable, time: Hashable | None = None) -> pd.DataFrame:
    """Index a long table by series and time, so that its columns can be given to a model.

    Parameters
    ----------
    table : pandas or polars DataFrame
        One row per series and time. Without ``time``, each series' rows must be in time order.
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
    frame = from_polars(table)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"table must be a pandas or polars DataFrame, not {type(table).__name__}.")
    for argument, column in (("id", id), ("time", time)):
        if column is not None and column not in frame.columns:
            raise ValueError(f"{argument}={column!r} is not among the columns {list(frame)}.")
    times = frame.groupby(id, sort=False).cumcount().rename("time") if time is None else time
    return frame.set_index([id, times])


def read_data(
    data: Any,
    argument: str,
    *,
    multivariate: bool = False,
    like: Labels | None = None,
    sort_numbers: bool = False,
) -> Data:
    """Read one or several series in time order, or raise an error that names the row.

    ``like`` holds the series, columns, calendar and categories that the data should have, and
    settles what the data alone leave open. ``sort_numbers`` is as for `read_index`.
    """
    if isinstance(data, Data):
        return data
    if multivariate and like is not None and like.stream_symbols:
        return encode_streams(read_cells(data, argument, like, sort_numbers), like, argument)
    if not multivariate and (like is None or len(like.shape) == 1):
        _warn_if_on_its_side(data, argument)
    data, like = from_polars(data), like or Labels((0,))
    categories = find_categories(data, argument) if like.categories is None else like.categories
    codebook = None if like.symbols is None else Codebook(like.symbols)
    like = replace(like, categories=categories)
    reader = _Reader(argument, multivariate, like, sort_numbers, codebook)
    result = reader.read(_as_table(data, like, multivariate))
    return Data(result.values, replace(result.labels, categories=categories))


def read_symbols(data: Any, argument: str) -> Data:
    """Read series of symbols as codes: of their categories, or else of the sorted values."""
    data = from_polars(data)
    symbols: Any = widest_of(list(all_categories(data)), argument)
    if symbols is None:
        codebook, like = Codebook(), Labels((0,))
        with warnings.catch_warnings(action="ignore"):  # the second reading gives them
            _Reader(argument, False, like, False, codebook).read(_as_table(data, like, False))
        symbols = codebook.met()
    return read_data(data, argument, like=Labels((0,), categories=as_symbols(symbols)))


def read_cells(
    data: Any, argument: str, like: Labels | None = None, sort_numbers: bool = True
) -> Data:
    """Read a table as `read_data` does, but as objects unless all its cells are finite numbers."""
    like = (like or Labels((0,))).of_numbers
    data = _as_table(from_polars(data), like, True)
    if isinstance(data, pd.DataFrame) and len(data) and data.columns.empty:  # it may give times
        read = read_cells(data.assign(filler=0.0), argument, like)
        return Data(read.values[..., :0], replace(read.labels, columns=data.columns))
    with suppress(TypeError, _InfiniteError):
        return _Reader(argument, True, like, sort_numbers, None).read(data)
    ledger = Ledger()
    read = _Reader(argument, True, like, sort_numbers, ledger).read(data)
    return Data(ledger.decode(read.values), read.labels)


def in_stream_order(cells: Data, streams: pd.Index, argument: str) -> np.ndarray:
    """Pick the streams' columns by name, leaving any others out; or else take all by position."""
    given = cells.labels.columns
    if given is not None and given.is_unique and streams.isin(given).all():
        return cells.values[..., given.get_indexer(streams)]
    if (given is None or isinstance(given, pd.RangeIndex)) and cells.values.shape[-1] == len(
        streams
    ):
        return cells.values
    found = (
        f"{cells.values.shape[-1]} column(s)" if given is None else f"the columns {given.tolist()}"
    )
    raise ValueError(
        f"{argument} has {found}, but the streams are {streams.tolist()}. Give a data frame with "
        "one column of each name."
    )


def encode_streams(cells: Data, like: Labels, argument: str) -> Data:
    """Put cells in the order of the streams, as numbers and as codes of each one's symbols."""
    assert like.columns is not None
    values = in_stream_order(cells, like.columns, argument)
    labels = replace(cells.labels, columns=like.columns, stream_symbols=like.stream_symbols)
    encoded = np.empty(values.shape)
    for i, (name, symbols) in enumerate(zip(like.columns, like.stream_symbols, strict=True)):
        codebook = None if symbols is None else Codebook(symbols)
        reader = _Reader(f"{argument}[{name!r}]", False, Labels((0,)), False, codebook)
        encoded[..., i] = reader._floats(values[..., i], labels)
    for position in np.argwhere(np.isinf(encoded))[:1]:
        raise ValueError(
            f"{argument} is infinite at {labels.place(position)}. Correct the value, or make it "
            "NaN if it is missing."
        )
    return Data(encoded, labels)


def as_pandas(data: Any) -> Any:
    """Convert from polars, and index a frame by its one column of dates; leave the rest."""
    data = from_polars(data)
    return _dates_to_index(data) if isinstance(data, pd.DataFrame) else data


def _warn_if_on_its_side(data: Any, argument: str) -> None:
    """Point out an array that reads as very many series of very few points."""
    is_rows = isinstance(data, list | tuple) and all(isinstance(x, list | tuple) for x in data)
    shape = np.shape(np.array(data, object)) if is_rows else getattr(data, "shape", ())
    if (is_rows or isinstance(data, np.ndarray)) and len(shape) == 2:
        n_series, n_steps = shape
        if 1 < n_steps <= _FEW_STEPS and n_series >= max(10 * n_steps, 30):
            warnings.warn(
                f"{argument} has shape {shape}, and is read as {n_series} series of {n_steps} "
                f"points. If it is {n_steps} series of {n_series} points, transpose it. To keep "
                f"this reading, pass pd.DataFrame({argument}).T, whose columns are series.",
                stacklevel=users_level(),
            )


def from_polars(data: Any) -> Any:
    if type(data).__module__.split(".")[0] != "polars":
        return data
    if hasattr(data, "columns"):
        return pd.DataFrame({column.name: from_polars(column) for column in data})
    values = data.to_numpy() if data.dtype.is_numeric() else data.to_list()
    if type(data.dtype).__name__ == "Enum":
        values = pd.Categorical(values, data.dtype.categories.to_list(), ordered=True)
    return pd.Series(values, name=data.name or None)


def _as_table(data: Any, like: Labels, multivariate: bool) -> Any:
    """Recognise labels in plainer containers, and a single step given by column or by series."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if isinstance(data, Mapping) and all(map(np.isscalar, data.values())):
        data = pd.Series(data) if holds_dates(pd.Index(list(data))) else data
    if isinstance(data, list | tuple) and like.series is not None and is_text(like.series):
        by_name = {x.name: x for x in data if isinstance(x, pd.Series)}
        if len(by_name) == len(data) > 0 and all(name in like.series for name in by_name):
            data = by_name
    names = like.columns if multivariate else like.series
    if names is None or pd.api.types.is_numeric_dtype(names):
        return data
    if isinstance(data, pd.Series) and data.index.nlevels == 1 and is_text(data.index):
        if data.index.isin(names).any():
            label = pd.Index([data.name])
            return pd.DataFrame(
                [data.to_numpy()], label if holds_dates(label) else None, data.index
            )
    elif isinstance(data, Mapping) and any(key in names for key in data):
        if all(np.isscalar(x) for x in data.values()):
            return pd.DataFrame([data])
        if multivariate and not any(key in like.series for key in data if like.series is not None):
            return pd.DataFrame(
                {
                    key: x.to_pandas() if isinstance(x, xr.DataArray) else x
                    for key, x in data.items()
                }
            )
    return data


def _holds_series(items: Any, multivariate: bool) -> bool:
    """Tell a list of series from a nested list that is simply an array."""
    if not items or np.ndim(items[0]) <= multivariate:
        return False
    is_labelled = any(isinstance(item, pd.Series | pd.DataFrame | xr.DataArray) for item in items)
    is_masked = any(np.ma.isMaskedArray(item) for item in items)
    return is_labelled or is_masked or len({np.shape(item) for item in items}) > 1


def _dates_to_index(frame: pd.DataFrame, expected: Any = None) -> pd.DataFrame:
    """Use a frame's one column of dates as its index, as a polars user would expect.

    A column that is ``expected``, or whose categories repeat, is a factor such as the year.
    """
    dated = [
        name
        for name, column in frame.items()
        if (expected is None or name not in expected)
        and (column.dtype != "category" or column.is_unique)
        and holds_dates(column)
    ]
    if len(dated) == 1 and frame.shape[1] > 1 and not holds_dates(frame.index):
        return frame.set_index(dated[0])
    return frame


@dataclass(frozen=True)
class _Reader:
    """The arguments of `read_data`, with a method for each kind of container."""

    argument: str
    multivariate: bool
    like: Labels
    sort_numbers: bool
    codebook: Codebook | None

    def read(self, data: Any) -> Data:
        if isinstance(data, xr.Dataset):
            data = data.to_dataarray("variable").transpose(..., "variable")
        if isinstance(data, xr.DataArray):
            result = self._xarray(data)
        elif isinstance(data, pd.Series | pd.DataFrame):
            result = self._long(data) if data.index.nlevels > 1 else self._pandas(data)
        elif isinstance(data, Mapping):
            result = self._several(data)
        elif isinstance(data, list | tuple) and _holds_series(data, self.multivariate):
            result = self._several(dict(enumerate(data)))
            result = Data(result.values, replace(result.labels, series=None))
        else:
            result = self._array(data)
        if result.values.size == 0:
            raise ValueError(f"{self.argument} is empty: its shape is {result.values.shape}.")
        infinite = np.argwhere(np.isinf(result.values))
        if infinite.size:
            raise _InfiniteError(
                f"{self.argument} is infinite at {result.labels.place(infinite[0])}. "
                "Correct the value, or make it NaN if it is missing."
            )
        return result

    def _is_column(self, shape: tuple[int, ...]) -> bool:
        """Tell a column that holds a series from one step of each of the expected series."""
        is_upright = not self.multivariate and len(shape) > 1 and shape[-1] == 1
        return is_upright and shape[:-1] != self.like.shape[:-1]

    def _array(self, data: Any) -> Data:
        is_listed = isinstance(data, list | tuple | pd.Categorical)
        array = np.array(data, dtype=object) if is_listed else np.asanyarray(data)
        array = np.asarray(array) if isinstance(array, np.matrix) else array
        if array.ndim == 0:
            raise ValueError(f"{self.argument} must be a series, not the single value {data!r}.")
        return self._unlabelled(array[..., 0] if self._is_column(array.shape) else array)

    def _unlabelled(self, array: np.ndarray) -> Data:
        if self.multivariate and array.ndim == 1:
            array = array[:, None]
        labels = Labels(array.shape[: array.ndim - self.multivariate])
        return Data(self._floats(array, labels), labels)

    def _floats(self, array: np.ndarray, labels: Labels) -> Floats:
        missing = np.ma.getmaskarray(array) | np.asarray(pd.isna(np.ma.getdata(array)))
        array = np.ma.getdata(array)
        values = np.full(array.shape, np.nan)
        if self.codebook is not None:
            values[~missing] = self.codebook.encode(array, ~missing, labels, self.argument)
            return values
        if array.dtype.kind in "biuf":
            values[~missing] = array[~missing]
            return values
        categories = [] if self.like.categories is None else self.like.categories.tolist()
        codes = {category: code for code, category in enumerate(categories)}
        for position in map(tuple, np.argwhere(~missing)):
            value = array[position]
            if is_number(value):
                values[position] = value
            elif isinstance(value, Hashable) and value in codes:
                values[position] = codes[value]
            elif codes:
                raise ValueError(
                    f"{self.argument} holds {str(value)!r} at {labels.place(position)}, which is "
                    f"none of the {'regimes' if 'known' in self.argument else 'categories'} "
                    f"{categories}."
                )
            else:
                kind = "the text" if isinstance(value, str | bytes) else type(value).__name__
                raise TypeError(
                    f"{self.argument} holds {kind} {str(value)!r} at {labels.place(position)}, not "
                    "a number. Convert numbers held as text with pd.to_numeric, and symbols with "
                    "pd.Categorical; put dates in the index; pass a long table with an id column "
                    "through pr.panel."
                )
        return values

    @property
    def _quarters(self) -> str:
        """The frequency of quarters written as text: fiscal, if the expected times are."""
        expected = self.like.time_of(0)
        is_quarterly = isinstance(expected, pd.PeriodIndex) and expected.freqstr.startswith("Q")
        return expected.freqstr if is_quarterly else "Q"

    def _in_time_order(self, values: Floats, labels: Labels, index: pd.Index) -> Data:
        index, rows, day_first = read_index(
            index, self.argument, sort_numbers=self.sort_numbers, quarters=self._quarters
        )
        moved = (rows,) if (np.diff(rows) < 0).any() else ()
        return Data(
            values.take(rows, len(labels.shape) - 1),
            replace(labels, times=(index,), rows=moved, day_first=day_first),
        )

    def _long(self, data: pd.Series | pd.DataFrame) -> Data:
        if data.index.nlevels > 2:
            raise ValueError(
                f"{self.argument} has {data.index.nlevels} index levels; use (series, time)."
            )
        unnamed = np.flatnonzero(pd.isna(data.index.get_level_values(0)))
        if unnamed.size:
            raise ValueError(f"{self.argument} has no series id at row {unnamed[0]}.")
        outer, inner = data.index.levels
        if re.fullmatch(r"year (quarter|month|week)", f"{outer.name} {inner.name}".lower()):
            warnings.warn(
                f"{self.argument} is indexed by {outer.name} and {inner.name}, and is read as a "
                "separate series for each year. For one series, give it an index of dates or "
                "periods; to keep this reading, rename the first level to 'series'.",
                stacklevel=users_level(),
            )
        if is_dated(outer) or (holds_dates(outer) and is_text(inner) and not holds_dates(inner)):
            data = data.swaplevel()
        data, day_first = self._with_dated_level(data)
        groups = data.groupby(level=0, sort=False, observed=True)
        # A level with a name was chosen as time; one without may be row numbers left over.
        reader = replace(self, sort_numbers=self.sort_numbers or data.index.names[1] is not None)
        read = reader._several({key: x.droplevel(0) for key, x in groups})
        day_first = read.labels.day_first if day_first is None else day_first
        return Data(read.values, replace(read.labels, day_first=day_first))

    def _with_dated_level(self, data: pd.Series | pd.DataFrame) -> tuple[Any, bool | None]:
        """Parse a long table's text dates all at once, which leaves the least doubt about them."""
        index = data.index.remove_unused_levels()
        readings = complete_readings(index.levels[1], self._quarters)
        if len(readings) != 1 or not next(iter(readings.values())).is_unique:
            return data, None
        [(name, dates)] = readings.items()
        return data.set_axis(index.set_levels(dates, level=1)), IS_DAY_FIRST.get(name)

    def _pandas(self, data: pd.Series | pd.DataFrame) -> Data:
        expected = self.like.columns if self.multivariate else None
        frame = data.to_frame() if isinstance(data, pd.Series) else _dates_to_index(data, expected)
        labels = Labels((len(frame),), (frame.index,), columns=frame.columns)
        is_numeric = all(isinstance(x, np.dtype) and x.kind in "iuf" for x in frame.dtypes)
        if is_numeric and self.codebook is None:
            values = frame.to_numpy(np.float64)
        else:
            values = self._floats(frame.astype(object).to_numpy(), labels)
        if self.multivariate:
            return self._in_time_order(values, labels, frame.index)
        is_of_panel = self.like.series is not None and len(self.like.series) > 1
        if frame.shape[1] == 1 and not (is_of_panel and isinstance(data, pd.DataFrame)):
            return self._in_time_order(values[:, 0], Labels(labels.shape), frame.index)
        return self._in_time_order(values.T, Labels(values.T.shape, (), frame.columns), frame.index)

    def _xarray(self, data: xr.DataArray) -> Data:
        dated = [dim for dim in data.dims if dim in data.indexes and holds_dates(data.indexes[dim])]
        time = "time" if "time" in data.dims else dated[0] if len(dated) == 1 else None
        # The axis of series is known by its name, or by holding the names that are expected.
        names = [] if self.like.series is None else self.like.series.tolist()
        series = [dim for dim in data.dims if dim == "series" or _names_any(data, dim, names)]
        if self._is_column(data.shape) and data.dims[-1] not in (time, *series):
            data = data.isel({data.dims[-1]: 0}, drop=True)
        if data.ndim == 0:
            return self._array(data.item())
        time = time or data.dims[max(data.ndim - 1 - self.multivariate, 0)]
        others = sorted((dim for dim in data.dims if dim != time), key=lambda x: x not in series)
        variable = [others.pop()] if self.multivariate and others else []
        read = self._unlabelled(data.transpose(*others, time, *variable).to_numpy())
        labels = Labels(
            read.labels.shape,
            series=data.indexes.get(others[0]) if len(others) == 1 else None,
            columns=data.indexes.get(variable[0]) if variable else None,
        )
        if time not in data.indexes:
            return Data(read.values, labels)
        return self._in_time_order(read.values, labels, data.indexes[time])

    def _several(self, items: Mapping[Any, Any]) -> Data:
        if not items:
            raise ValueError(f"{self.argument} is empty: it holds no series.")
        one = replace(self, like=replace(self.like, shape=(0,), series=None))
        parts = [
            replace(one, argument=f"series {key!r} of {self.argument}").read(from_polars(item))
            for key, item in items.items()
        ]
        columns = next((x.labels.columns for x in parts if x.labels.columns is not None), None)
        if all(isinstance(item, pd.Series) for item in items.values()):
            names = {item.name for item in items.values()}
            columns = columns if len(names) == 1 else None  # they name the series, not a column
        n_steps = max(len(part.values) for part in parts)
        values = np.full((len(parts), n_steps, *parts[0].values.shape[1:]), np.nan)
        for key, row, part in zip(items, values, parts, strict=True):
            own, order = part.labels.columns, slice(None)
            if own is not None and columns is not None and not own.equals(columns):
                if set(own) != set(columns):
                    raise ValueError(
                        f"Series {key!r} of {self.argument} has the columns {list(own)}, "
                        f"but the first has {list(columns)}. Give them the same."
                    )
                order = own.get_indexer(columns)
            if len(part.labels.shape) > 1 or part.values.shape[1:] != row.shape[1:]:
                raise ValueError(
                    f"Series {key!r} of {self.argument} has shape {part.values.shape}. Each must "
                    "be one series, with the same variables as the others."
                )
            row[: len(part.values)] = part.values[..., order]
        return Data(values, _joined([part.labels for part in parts], list(items), columns))


def _names_any(data: xr.DataArray, dim: Hashable, names: list[Any]) -> bool:
    return (
        dim in data.indexes and is_text(data.indexes[dim]) and data.indexes[dim].isin(names).any()
    )


def _joined(parts: list[Labels], names: list[Any], columns: pd.Index | None) -> Labels:
    """Label a panel from the labels of its series."""
    times = tuple(part.time for part in parts)
    dated = next((part for part in parts if is_dated(part.time)), parts[0])
    # One series' dates may show whether the day or the month is first in another's.
    times = tuple(
        as_kind_of(index, dated.time, dated.day_first) if is_text(index) else index
        for index in times
    )
    if all(index.equals(times[0]) for index in times):
        times = times[:1] if parts[0].times else ()
    return Labels(
        (len(parts), max(part.n_steps for part in parts)),
        times,
        pd.Index(names, tupleize_cols=False),
        columns,
        tuple(part.rows_of(0) for part in parts) if any(part.rows for part in parts) else (),
        day_first=dated.day_first,
    )
