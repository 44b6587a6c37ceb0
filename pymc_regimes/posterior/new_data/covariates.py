"""New values for a model's data variables: reading them, and matching them to new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_regimes._graph import shape_of
from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.inputs import (
    TABLES,
    Coded,
    Coding,
    Data,
    Labels,
    Predictors,
    TableKey,
    TableKind,
    TimesError,
    are_unnamed,
    arrange,
    as_pandas,
    by_position,
    by_stream,
    extended_by,
    holds_dates,
    is_positions,
    is_row_numbers,
    match_names,
    read_data,
    repeated_over_time,
    split_key,
    warn_of_position,
)
from pymc_regimes.posterior.new_data.timing import clock_of


@dataclass(frozen=True, eq=False)
class Covariate:
    """New values for a data variable that runs over time.

    Attributes
    ----------
    axis : the variable's axis of time
    by_series : whether the axes before that are the series
    table : the values as (series,) time and then the variable's other axes
    coded : the fitted predictors, if ``table`` holds raw columns that must be coded like them
    stream : the column of the observations that it is for; None if it is for all
    """

    argument: str
    axis: int
    by_series: bool
    table: Data
    coded: Coded | None = None
    stream: int | None = None

    def check_shape(self, variable: Tensor, rows: tuple[int, ...], need: str, steps: int) -> None:
        """Refuse the wrong shape for (series, time) ``rows``, unless matching will say more."""
        labels, shape = self.table.labels, shape_of(variable)
        rest = (*(() if self.by_series else shape[: self.axis]), *shape[self.axis + 1 :])
        rest = (rest or (1,)) if isinstance(self.table, Predictors) else rest
        rest = rest if self.coded is None else self.coded.given.shape[-1:]
        batch = rows[:-1] if self.by_series else ()
        if (
            self.table.values.shape[len(labels.shape) :] != rest
            or (labels.n_steps != rows[-1] and (steps or not _has_times(labels)))
            or (labels.shape[:-1] not in ((), batch) and not (batch and labels.series is not None))
        ):
            raise ValueError(
                f"{self.argument} has shape {self.table.values.shape}, but needs "
                f"{(*batch, rows[-1], *rest)}: {need}."
            )

    def require_series_names(self) -> None:
        """Refuse a bare axis of series beside later observations in an order of their own."""
        if self.table.labels.series is None:
            raise ValueError(
                f"later holds the series in another order than the sample, and {self.argument} "
                "has no names to show which order it follows. Give it as a dict by series."
            )

    def fit_for(self, before: Labels, seen: Labels, steps: int) -> "Covariate":
        """Drop times that are not those of the rows ``seen`` and ``steps`` more after ``before``.

        That lets old rows serve as a scenario. Beside new observations, only ``data`` may do so:
        lagging it by slicing leaves it with other dates.
        """
        labels, n_rows = self.table.labels, seen.n_steps + steps
        is_strict = seen.rows or (seen.n_steps and isinstance(self.table, Predictors))
        if is_strict or not labels.times or labels.n_steps != n_rows:
            return self
        try:
            if not all(map(is_positions, seen.times)):
                arrange(self.table, extended_by(seen, steps, {"data": labels}), self.argument)
            else:
                rows = extended_by(before, n_rows, {self.argument: labels}).tail(n_rows)
                if labels.rows and is_row_numbers(labels.time_of(0)):
                    arrange(self.table, rows, self.argument)
        except TimesError:
            return replace(self, table=by_position(self.table, self.argument))
        return self

    def arranged(self, rows: Labels, seen: Labels, *, is_strict: bool) -> Floats:
        """Put the values in the order of the new rows, of which the first are those ``seen``."""
        labels = self.table.labels
        is_one_sided = _has_times(labels) != _has_times(seen) or not seen.times
        is_in_doubt = labels.rows or (seen.rows and rows.n_steps > seen.n_steps)
        if seen.n_steps and is_one_sided and is_in_doubt:
            raise ValueError(
                f"Only one of {self.argument} and the new observations has dates, and its rows "
                "are not in time order. Give both an index, or put both in time order."
            )
        if len(labels.shape) == 1 and len(set(rows.lengths.flat)) > 1:
            if _has_times(labels):
                raise ValueError(
                    f"{self.argument} is one table of dates, but the series have times of their "
                    "own. Give a table for each series."
                )
            rows = Labels(rows.shape)  # each series takes as many rows as it has
        values = arrange(self.table, rows, self.argument, "the new data", is_strict=is_strict)
        rest = self.table.values.shape[len(labels.shape) :]
        return np.broadcast_to(values, (*rows.shape, *rest)) if self.by_series else values

    def as_table(self, values: Floats, labels: Labels, start: Labels, fitted: Labels) -> Predictors:
        """Code and label predictors for all the rows, whose first times are those of ``start``."""
        assert isinstance(self.table, Predictors)
        own = labels if self.by_series else Labels(labels.shape[-1:], labels.times[:1])
        if self.coded is None:
            own = replace(own, columns=self.table.labels.columns)
            return replace(self.table, values=values, labels=own)
        starts = self.coded.coding.starts(start, fitted)
        if not self.by_series and np.ptp(starts):
            raise ValueError(
                f"The fitted series share one {self.argument}, which follows the rows, but these "
                "start at different times. Give them the same times, with NaN where one has none."
            )
        first = starts if self.by_series else starts.flat[0]
        return self.coded.coding.apply(values, own, self.argument, first)

    def as_variable(self, values: Floats, ndim: int) -> Floats:
        """Give values laid out like the table the axes of the variable."""
        values = np.nan_to_num(values if self.by_series else np.moveaxis(values, 0, self.axis))
        return values.reshape(values.shape[:ndim])  # a lone predictor may have no axis of columns


class Omitted(Covariate):
    """Stands for raw columns that were not given, since a formula may do without them."""

    def arranged(self, rows: Labels, seen: Labels, *, is_strict: bool) -> Floats:
        shape = rows.shape if self.by_series else rows.shape[-1:]
        return np.full((*shape, self.table.values.shape[-1]), np.nan)


def missing_table(kind: TableKind, columns: Sequence[str], n_rows: int) -> ValueError:
    """Ask for a table that the new steps need."""
    argument, what = kind.argument, kind.ask_for(columns)
    return ValueError(
        f"{argument}= is missing: give {what} with one row for each of the {n_rows} new steps."
    )


def _coding_of(process: Any, key: TableKey) -> tuple[Coded | None, Coding]:
    """Give any coded table of the model's, and the raw columns that an argument must bring."""
    columns = process.predictors[key][1]
    coded = process.coded.get(key)
    return coded, Coding(None, columns, {}) if coded is None else coded.coding


def _has_times(labels: Labels) -> bool:
    return any(not is_positions(index) and not is_row_numbers(index) for index in labels.times)


def time_axes(model: pm.Model, process: Any, labels: Labels) -> dict[Tensor, int]:
    """Find the model's data variables that run over time, each with its time axis."""
    used = set(ancestors(process.tensors, blockers=model.basic_RVs))
    used -= {model.rvs_to_values[rv] for rv in model.observed_RVs}
    if clock := clock_of(process):  # the gaps follow from the times
        used.discard(model[clock.variable])
    tables = [name for name, _ in process.predictors.values()]
    found = {}
    for variable in filter(used.__contains__, model.data_vars):
        shape = shape_of(variable)
        if variable.name in tables:
            found[variable] = max(variable.ndim - 2, 0)
        elif shape[: len(labels.shape)] == labels.shape:
            found[variable] = len(labels.shape) - 1
        elif labels.n_steps in shape:
            found[variable] = shape.index(labels.n_steps)
    return found


def _by_table(process: Any, fitted: Labels, new: Mapping[str, Any]) -> dict[TableKey, Any]:
    """Share the new tables out among the model's; one that is not by stream goes to them all."""
    streams = [] if fitted.columns is None else fitted.columns.tolist()
    found: dict[TableKey, Any] = {}
    for argument in (x for x in TABLES if new.get(x) is not None):
        keys = [key for key in process.predictors if split_key(key)[0] == argument]
        if not keys:
            raise ValueError(f"{argument} was given, but the model has no {argument}.")
        each = None if keys == [argument] else by_stream(new[argument], streams, argument)
        if each is None:
            found |= dict.fromkeys(keys, new[argument])
        for i, given in enumerate(each or ()):
            if given is not None and (argument, i) not in keys:
                raise ValueError(
                    f"{argument} was given for {streams[i]!r}, which has no {argument}."
                )
            found |= {} if given is None else {(argument, i): given}
    return found


def read_covariates(
    model: pm.Model,
    process: Any,
    fitted: Labels,
    like: Labels,
    steps: int,
    new: Mapping[str, Any],
    axes: Mapping[Tensor, int],
) -> tuple[dict[Tensor, Covariate], dict[Tensor, Floats]]:
    """Read the covariates: those that run over time, which are required, and the others.

    They must cover the new observations, whose labels are ``like``, and ``steps`` more.
    ``axes`` is a result of `time_axes`.
    """
    rows = (*like.shape[:-1], like.n_steps + steps)
    need = f"one row for each of the {rows[-1]} new steps"
    like = like if like.times else replace(like, times=fitted.times)  # for their calendar
    like = like.of_numbers
    arguments = {name: (key, columns) for key, (name, columns) in process.predictors.items()}
    timed: dict[Tensor, Covariate] = {}
    others: dict[Tensor, Floats] = {}
    for key, given in _by_table(process, fitted, new).items():
        name, (coded, coding) = process.predictors[key][0], _coding_of(process, key)
        variable, (argument, stream) = model[name], split_key(key)
        shape = rows if variable.ndim > 2 else rows[-1:]
        table = TABLES[argument].read_new(given, replace(like, columns=None), shape, coding)
        if variable.ndim > 2:
            table = repeated_over_time(table, Labels(rows, series=like.series), argument)
        if variable in timed and not np.array_equal(table.values, timed[variable].table.values):
            raise ValueError(f"X and Z differ, but are both the pm.Data {name!r}. Give just one.")
        lead = max(variable.ndim - 2, 0)
        timed[variable] = Covariate(argument, lead, lead > 0, table, coded, stream)
    for name, values in (new.get("data") or {}).items():
        if name not in [variable.name for variable in model.data_vars]:
            raise ValueError(f"data has the key {name!r}, but the model has no such pm.Data.")
        variable, axis, values = model[name], axes.get(model[name]), as_pandas(values)
        columns = arguments.get(name, ("", ()))[1]
        if isinstance(values, pd.DataFrame) and set(values.columns) == set(columns):
            values = values[list(columns)]  # a block's own table has no dims to name them
        if axis is None:
            others[variable] = _read_array(model, variable, values, like, None, need)[0]
        else:
            timed[variable] = _read_timed(model, variable, values, axis, fitted, like, need)
    omitted = {}
    for variable, lead in axes.items():
        if variable.name in arguments and variable not in timed:
            key = arguments[variable.name][0]
            (argument, stream), (coded, coding) = split_key(key), _coding_of(process, key)
            # The fitted rows may hold all the lags that the steps after them need.
            if coding.text is None or (coding.columns and new.get("observed") is not None):
                raise missing_table(TABLES[argument], coding.columns, rows[-1])
            blank = np.full((rows[-1], len(coding.columns)), np.nan)
            table = coding.raw(blank, Labels(rows[-1:]), argument)
            omitted[variable] = Omitted(argument, lead, lead > 0, table, coded, stream)
        elif variable not in timed:
            raise ValueError(
                f"The model varies with {variable.name!r} over time. Give its new values as "
                f"data={{{variable.name!r}: ...}}, with {need}."
            )
    for variable, covariate in timed.items():
        covariate.check_shape(variable, rows, need, steps)
    moved = [x.argument for x in timed.values() if x.table.labels.rows]
    bare = [x.argument for x in timed.values() if all(map(is_positions, x.table.labels.times))]
    if steps and (bare := [x for x in bare if x not in moved]) and moved:
        raise ValueError(
            f"The rows of {moved[0]} are not in time order, and {bare[0]} has no dates to show "
            "whether its own are. Give both an index, or put both in time order."
        )
    return timed | omitted, others


def read_grid(model: pm.Model, process: Any, values: Any) -> tuple[Tensor, Predictors]:
    """Read values of ``Z`` that belong to no series; also give the variable that they are for."""
    if "Z" not in process.predictors:
        raise ValueError("Z was given, but the model has no Z.")
    variable, (coded, coding) = model[process.predictors["Z"][0]], _coding_of(process, "Z")
    if isinstance(values, Predictors):  # a plot has made it, from the coded columns
        return variable, values
    columns = coding.columns
    if isinstance(values, pd.Series | pd.DataFrame) and not _is_timeline(values.index):
        is_row = isinstance(values, pd.Series) and values.index.isin(columns).any()
        values = values if is_row else values.reset_index(drop=True)
    elif (
        np.ndim(values) < 2 and np.size(values) == len(columns) and not isinstance(values, Mapping)
    ):
        values = np.reshape(np.asarray(values, object), (1, -1))
    grid = TABLES["Z"].read_new(values, Labels((0,)), (), coding)
    if len(grid.labels.shape) > 1:
        raise ValueError(
            f"Z has shape {grid.values.shape}. By itself it is one table, with the columns "
            f"{list(columns)}; for several series give their observed= too."
        )
    if coded is not None:
        is_timeline = _is_timeline(grid.labels.time)
        starts = coding.starts(grid.labels, process.labels or coded.labels) if is_timeline else None
        grid = coding.apply(grid.values, grid.labels, "Z", starts)
    grid.require(~grid.is_leading_gap)
    return variable, grid


def _is_timeline(index: pd.Index) -> bool:
    return holds_dates(index) and index.is_unique


def _read_timed(
    model: pm.Model,
    variable: Tensor,
    values: Any,
    axis: int,
    fitted: Labels,
    like: Labels,
    need: str,
) -> Covariate:
    argument = f"data[{variable.name!r}]"
    by_series = axis == len(fitted.shape) - 1 > 0
    is_panel = isinstance(values, Mapping) or (
        isinstance(values, pd.Series | pd.DataFrame) and values.index.nlevels > 1
    )
    if is_panel:
        has_columns = variable.ndim > axis + 1
        columns = _coordinate(model, variable, -1) if has_columns else None
        like = replace(like, columns=columns)
        table = read_data(values, argument, multivariate=has_columns, like=like, sort_numbers=True)
        if (order := match_names(table.labels.columns, columns, argument, "columns")) is not None:
            table = Data(table.values[..., order], table.labels)
        _check_values(variable, table.values[table.labels.inside], table.values.shape, need)
        return Covariate(argument, axis, by_series, table)

    array, indexes = _read_array(model, variable, values, like, axis, need, by_series)
    array, lead = (array, axis) if by_series else (np.moveaxis(array, axis, 0), 0)
    labels = Labels(array.shape[: lead + 1], series=indexes[0] if lead == 1 else None)
    if (index := indexes[axis]) is not None and not index.is_unique:
        warn_of_position(argument, f"{index[index.duplicated()][0]} more than once")
    elif index is not None:
        rows = pd.Series(np.arange(len(index)), index)
        read = read_data(rows, argument, like=replace(like, series=None), sort_numbers=True)
        array = array.take(read.values.astype(int), lead)
        labels = replace(labels, times=read.labels.times, rows=read.labels.rows)
    return Covariate(argument, axis, by_series, Data(array, labels))


def _coordinate(model: pm.Model, variable: Tensor, axis: int) -> pd.Index | None:
    dims = model.named_vars_to_dims.get(variable.name) or (None,) * variable.ndim
    values = model.coords.get(dims[axis])
    return None if values is None else pd.Index(list(values))


def _read_array(
    model: pm.Model,
    variable: Tensor,
    values: Any,
    like: Labels,
    time_axis: int | None,
    need: str,
    by_series: bool = False,
) -> tuple[Floats, list[pd.Index | None]]:
    """Give values the variable's axes, and match each but series and time to its labels."""
    if isinstance(values, Mapping):
        values = pd.DataFrame(values).T if variable.ndim == 2 else pd.Series(values)
    if isinstance(values, pd.DataFrame) and time_axis is not None:
        if variable.ndim == 1 and values.shape[1] == 1:
            values = values.iloc[:, 0]
        elif time_axis == 1 and _are_series(values.columns, like):
            values = values.T
    indexes: list[pd.Index | None] = [None] * variable.ndim
    if isinstance(values, xr.DataArray):
        dims = model.named_vars_to_dims.get(variable.name, ())
        if set(dims) == set(values.dims):
            values = values.transpose(*dims)
        elif "time" in values.dims and time_axis is not None:
            order = [dim for dim in values.dims if dim != "time"]
            values = values.transpose(*order[:time_axis], "time", *order[time_axis:])
        indexes = [values.indexes.get(dim) for dim in values.dims]
    elif isinstance(values, pd.Series | pd.DataFrame):
        indexes = list(values.axes)
    array = np.asarray(values, dtype=np.float64)
    if time_axis == 0 and variable.ndim == 1 and array.shape[1:] == (1,):
        array = array[:, 0]
    _check_values(variable, array, array.shape, need)
    for axis, index in enumerate(indexes[: array.ndim]):
        if index is None or axis == time_axis or (by_series and axis == 0):
            continue
        is_series = _are_series(index, like)
        wanted = like.series if is_series else _coordinate(model, variable, axis)
        if wanted is not None and (is_series or index.isin(wanted).any()):
            kind = "series" if is_series else "labels"
            found = match_names(index, wanted, f"data[{variable.name!r}]", kind)
            array = array if found is None else array.take(found, axis)
        elif time_axis is not None and not are_unnamed(index, wanted):
            warn_of_position(f"data[{variable.name!r}]", str(index.tolist()))
    return array, indexes


def is_by_name(values: Any, like: Labels) -> bool:
    """Tell whether values are labelled by the names of the series."""
    if isinstance(values, xr.DataArray):
        return any(_are_series(index, like) for index in values.indexes.values())
    values = pd.Series(values) if isinstance(values, Mapping) else values
    return isinstance(values, pd.Series | pd.DataFrame) and _are_series(values.index, like)


def _are_series(index: pd.Index, like: Labels) -> bool:
    """Tell an axis that runs over the series by its names; mere positions could be anything."""
    if like.series is None or (isinstance(index, pd.RangeIndex) and index.step == 1):
        return False
    return set(like.series) == set(index) or (
        not pd.api.types.is_numeric_dtype(index) and bool(index.isin(like.series).any())
    )


def _check_values(variable: Tensor, values: Floats, shape: tuple[int, ...], need: str) -> None:
    is_exact = np.isfinite(values).all() and np.allclose(values, values.astype(variable.dtype))
    if len(shape) != variable.ndim or not is_exact:
        raise ValueError(
            f"data[{variable.name!r}] has shape {shape}, but must have {variable.ndim} axes "
            f"and finite {variable.dtype} values, like the model's. It needs {need}."
        )
