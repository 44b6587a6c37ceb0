"""Writing data as JSON beside one buffer of numbers, and reading them back. Nothing is pickled.

Anything but a number, a text or a list is an object whose one key says what it is. These keys are
part of the file's format.
"""

import datetime
import numbers
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_TIMES = datetime.datetime | datetime.timedelta | np.datetime64 | np.timedelta64 | pd.Period
_HOLIDAYS = pd.offsets.CustomBusinessDay


class UnsavableError(TypeError):
    """A value is of no kind that the format holds. The message names it."""


class ValueWriter:
    """Turns values into what JSON holds, and gathers their arrays' bytes in ``buffer``."""

    def __init__(self) -> None:
        self.buffer = bytearray()

    def write(self, x: Any) -> Any:
        """Give the JSON of a value."""
        kind, parts = self.take_apart(x)
        return parts if kind is None else {kind: [self.write(part) for part in parts]}

    def take_apart(self, x: Any) -> tuple[str | None, Any]:
        """Give a value's kind, and the arguments of that kind's reader; or None and plain JSON."""
        if x is None or x is pd.NA or x is pd.NaT:
            return None, None
        if isinstance(x, _TIMES):
            return "time", [pd.Index([x])]
        if isinstance(x, datetime.date):
            return "date", [x.isoformat()]
        if isinstance(x, np.generic):
            return self.take_apart(x.item())
        if isinstance(x, bool | int | str):
            return None, x
        if isinstance(x, numbers.Real | Decimal):
            return (None, float(x)) if np.isfinite(float(x)) else ("float", [str(float(x))])
        if isinstance(x, list | set | frozenset):
            return None, [self.write(item) for item in x]
        if isinstance(x, tuple | range):
            return "tuple", x
        if isinstance(x, np.ndarray):
            return self._array(x)
        if isinstance(x, xr.DataArray):
            coords = {name: (y.dims, y.variable.data) for name, y in x.coords.items()}
            coords |= {name: index for name, index in x.indexes.items() if name in x.dims}
            return "data_array", [x.to_numpy(), coords, x.dims, x.name]
        if isinstance(x, Mapping):
            return "dataset" if isinstance(x, xr.Dataset) else "dict", [list(x), list(x.values())]
        return _of_pandas(x)

    def _array(self, x: np.ndarray) -> tuple[str, Any]:
        if np.ma.isMaskedArray(x):
            return "masked", [np.ma.getdata(x), np.ma.getmaskarray(x)]
        if x.dtype.names:
            return _of_pandas(pd.DataFrame(x))
        if x.dtype.kind not in "biufmM":
            return "objects", [x.ravel().tolist(), x.shape]
        start = len(self.buffer)
        self.buffer += x.tobytes()
        return "array", [x.dtype.str, x.shape, start]


def _column(x: pd.Series | pd.Index) -> Any:
    # The two generations of pandas hold text differently, and both read objects.
    is_plain = isinstance(x.dtype, np.dtype | pd.StringDtype)
    return x.to_numpy() if is_plain else x.array


def _of_pandas(x: Any) -> tuple[str, Any]:
    if isinstance(x, pd.DataFrame):
        return "frame", [[_column(column) for _, column in x.items()], x.index, x.columns]
    if isinstance(x, pd.Series):
        return "series", [_column(x), x.index, x.name]
    if isinstance(x, pd.RangeIndex):
        return "range_index", [x.start, x.stop, x.step, x.name]
    if isinstance(x, pd.MultiIndex):
        return "multi_index", [x.get_level_values(i) for i in range(x.nlevels)]
    if isinstance(x, pd.DatetimeIndex | pd.TimedeltaIndex):
        return "index", [_column(x), x.name, x.freq]
    if isinstance(x, pd.Index):
        return "index", [_column(x), x.name, None]
    if isinstance(x, _HOLIDAYS):
        return "business_days", [x.n, x.weekmask, np.array(x.holidays, "datetime64[D]")]
    if isinstance(x, pd.offsets.BaseOffset):
        return "frequency", [x.freqstr]
    if isinstance(x, pd.Categorical):
        return "categorical", [x.codes, x.categories, x.ordered]
    if isinstance(x, pd.arrays.PeriodArray):
        return "periods", [x.asi8, str(x.dtype)]
    if isinstance(x, pd.arrays.DatetimeArray) and x.tz is not None:
        return "zoned_times", [x.tz_convert(None).to_numpy(), str(x.tz)]
    if isinstance(x, pd.api.extensions.ExtensionArray):
        return "nullable", [x.tolist(), str(x.dtype)]
    raise UnsavableError(f"a {type(x).__name__}")


def _objects(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _index(values: Any, name: Any, frequency: Any) -> pd.Index:
    index = pd.Index(values, name=name, tupleize_cols=False)
    return index if frequency is None else type(index)(index, freq=frequency)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1)


_READERS: dict[str, Callable[..., Any]] = {
    "time": lambda index: index[0],
    "date": datetime.date.fromisoformat,
    "float": float,
    "tuple": lambda *items: items,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "masked": np.ma.masked_array,
    "objects": _objects,
    "data_array": xr.DataArray,
    "dataset": lambda keys, values: xr.Dataset(dict(zip(keys, values, strict=True))),
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": _index,
    "business_days": lambda n, days, holidays: _HOLIDAYS(n, weekmask=days, holidays=[*holidays]),
    "frequency": pd.tseries.frequencies.to_offset,
    "categorical": pd.Categorical.from_codes,
    "periods": lambda x, dtype: pd.arrays.PeriodArray(x, dtype=pd.api.types.pandas_dtype(dtype)),
    "zoned_times": lambda times, zone: pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).array,
    "nullable": lambda items, dtype: pd.array(items, dtype),
}


def read_value(
    x: Any, buffer: bytes, others: Mapping[str, Callable[..., Any]] | None = None
) -> Any:
    """Undo `ValueWriter.write`. ``others`` are the readers of a subclass's kinds."""

    def array(dtype: str, shape: tuple[int, ...], start: int) -> np.ndarray:
        return np.frombuffer(buffer, dtype, int(np.prod(shape)), start).reshape(shape).copy()

    readers = {**_READERS, "array": array, **(others or {})}

    def read(item: Any) -> Any:
        if not isinstance(item, dict):
            return list(map(read, item)) if isinstance(item, list) else item
        [(kind, parts)] = item.items()
        return readers[kind](*map(read, parts))

    return read(x)
