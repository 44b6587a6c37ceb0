"""Reading one step of a series, which people give without an axis of time."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes.inputs.arguments import users_level
from pymc_regimes.inputs.calendars import as_kind_of
from pymc_regimes.inputs.labels import Data, Labels
from pymc_regimes.inputs.matching import is_positions
from pymc_regimes.inputs.ordering import holds_dates, is_row_numbers, read_index
from pymc_regimes.inputs.text_dates import is_text


def _is_one_value(x: Any) -> bool:
    return x is None or pd.api.types.is_scalar(x)


def as_record(given: Any, like: Labels, names: pd.Index | None = None) -> pd.DataFrame | None:
    """Turn one row of a table, as a Series or a dict, into a frame; None if it is not one."""
    if isinstance(given, Mapping) and given and all(map(_is_one_value, given.values())):
        given = pd.Series(given, dtype=object)
    if not isinstance(given, pd.Series) or given.index.nlevels > 1 or holds_dates(given.index):
        return None
    is_named = names is not None and set(given.index) == set(names) and not is_positions(names)
    if not (is_named or (is_text(given.index) and not is_text(like.time_of(0)))):
        return None
    times = like.time_of(0)
    is_timed = given.name is not None and not is_row_numbers(times)
    is_timed &= holds_dates(pd.Index([given.name])) or not isinstance(given.name, str | tuple)
    index = pd.Index([given.name], name=times.name) if is_timed else None
    return pd.DataFrame([given.to_numpy()], index, given.index).infer_objects()


def one_column(given: Any, like: Labels, column: Any) -> Any:
    """Pick a single series' values from a table or its row; ``column`` is its name, if known."""
    frame = as_record(given, like) if not isinstance(given, pd.DataFrame) else given
    if frame is None:
        return given
    if column in frame.columns and not any(holds_dates(x) for _, x in frame.items()):
        return frame[column]
    kept = [name for name, x in frame.items() if name == column or holds_dates(x)]
    frame = frame[kept] if column in kept else frame
    others = [name for name, x in frame.items() if not holds_dates(x)]
    if len(others) != 1:
        raise ValueError(f"y has the columns {list(frame)}, but the series is one. Pick it.")
    if isinstance(column, str) and isinstance(others[0], str) and others[0] != column:
        message = f"y has the column {others[0]!r}, but the series was {column!r}."
        warnings.warn(f"{message} It is taken to be that.", stacklevel=users_level())
    return frame


def as_rows(given: Any, n_axes: int, like: Labels) -> Any:
    """Give one step an axis of time; ``n_axes`` is that of its variables, 0 or 1."""
    batch, one_series = like.shape[:-1], replace(like, shape=like.shape[-1:], series=None)
    if _is_one_value(given) and pd.isna(given):
        width = [len(like.columns)] if n_axes and like.columns is not None else [1] * n_axes
        return np.full((*batch, 1, *width), np.nan)
    series = [] if like.series is None else list(like.series)
    is_by_series = isinstance(given, pd.DataFrame) and series and n_axes
    if is_by_series and set(given.index) == set(series) and not is_positions(given.index):
        given = {name: row.rename(None) for name, row in given.iterrows()}
    if (n_axes or batch) and not (n_axes and batch):
        record = as_record(given, like, like.columns if n_axes else like.series)
        if record is not None:
            return record
    if isinstance(given, Mapping) and batch:
        return {name: as_rows(x, n_axes, one_series) for name, x in given.items()}
    if _is_one_value(given) or isinstance(given, list | tuple | np.ndarray):
        array = given if isinstance(given, np.ndarray) else np.array(given, object)
        array = array[0] if batch and array.shape == (1, *batch) and not n_axes else array
        if array.ndim <= len(batch) + n_axes and array.shape[: len(batch)] == batch:
            return array.reshape(*batch, 1, *[-1] * n_axes)
    return given


def with_times(data: Data, time: Any) -> Data:
    """Label rows by ``time``: one label, or one for each."""
    if time is None:
        return data
    index = pd.Index([time] if np.ndim(time) == 0 else time)
    if len(index) != data.labels.n_steps:
        raise ValueError(
            f"time has {len(index)} label(s), but y has {data.labels.n_steps} row(s). Give one "
            "for each."
        )
    timeline = read_index(index, "time")
    if (np.diff(timeline.rows) < 0).any():
        raise ValueError("time runs backwards. Give the rows in time order, oldest first.")
    for own in (x for x in data.labels.times if not is_positions(x)):
        if not as_kind_of(timeline.index, own).equals(own):
            raise ValueError("y has times of its own, and time differs from them. Leave it out.")
    return Data(
        data.values, replace(data.labels, times=(index if is_text(index) else timeline.index,))
    )
