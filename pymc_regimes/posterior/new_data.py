"""Pointing a fitted process at data it has not seen: other series, or the future."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, Self, TypedDict, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_regimes._graph import NUMPY_MODE, substitute
from pymc_regimes._typing import Tensor
from pymc_regimes.inputs import (
    Data,
    Labels,
    Predictors,
    check_aligned,
    line_up,
    read_data,
    read_predictors,
)


class NewData(TypedDict, total=False):
    """The arguments with which a function after the fit takes new data."""

    observed: Any
    later: Any
    X: Any
    Z: Any
    data: Mapping[str, Any] | None


class Movable(Protocol):
    """A model of a series that can be pointed at other data."""

    @property
    def tensors(self) -> list[Tensor]: ...
    @property
    def event_ndim(self) -> int: ...
    @property
    def predictors(self) -> Mapping[str, tuple[str, tuple[str, ...]]]: ...
    def moved_to(
        self, tensors: Sequence[Tensor], labels: Labels, continues: Labels | None
    ) -> Self: ...


M = TypeVar("M", bound=Movable)
Covariates = dict[Tensor, Predictors | np.ndarray]


def time_axes(model: pm.Model, process: Movable, labels: Labels) -> dict[Tensor, int]:
    """Find the model's data variables that run over time, each with its time axis."""
    used = set(ancestors(process.tensors, blockers=model.basic_RVs))
    used -= {model.rvs_to_values[rv] for rv in model.observed_RVs}
    found = {}
    for variable in filter(used.__contains__, model.data_vars):
        shape = variable.eval(mode=NUMPY_MODE).shape
        if shape[: len(labels.shape)] == labels.shape:
            found[variable] = len(labels.shape) - 1
        elif labels.n_steps in shape:
            found[variable] = shape.index(labels.n_steps)
    return found


def _read_covariates(
    model: pm.Model, process: Movable, needed: Any, new: NewData, need: str
) -> Covariates:
    """Read replacements for X, Z and other data variables, requiring those in ``needed``."""
    given: Covariates = {}
    for argument, table in (("X", new.get("X")), ("Z", new.get("Z"))):
        if table is not None:
            if argument not in process.predictors:
                raise ValueError(f"{argument} was given, but the model has no {argument}.")
            name, columns = process.predictors[argument]
            given[model[name]] = read_predictors(table, argument).in_order_of(columns)
    for name, values in (new.get("data") or {}).items():
        if name not in [variable.name for variable in model.data_vars]:
            raise ValueError(f"data has the key {name!r}, but the model has no such pm.Data.")
        array = np.asarray(values, dtype=np.float64)
        is_exact = np.isfinite(array).all() and np.allclose(array, array.astype(model[name].dtype))
        if array.ndim != model[name].ndim or not is_exact:
            raise ValueError(
                f"data[{name!r}] has shape {array.shape}, but must have {model[name].ndim} axes "
                f"and finite {model[name].dtype} values, like the model's. It needs {need}."
            )
        given[model[name]] = array
    arguments = {name: (key, columns) for key, (name, columns) in process.predictors.items()}
    for variable in needed:
        if variable.name in arguments and variable not in given:
            argument, columns = arguments[variable.name]
            raise ValueError(
                f"{argument}= is missing: give the columns {list(columns)}, with {need}."
            )
        if variable not in given:
            raise ValueError(
                f"The model varies with {variable.name!r} over time. Give its new values as "
                f"data={{{variable.name!r}: ...}}, with {need}."
            )
    return given


def append(past: np.ndarray, future: np.ndarray, axis: int, labels: Labels) -> np.ndarray:
    """Put future rows after each series' own last one."""
    joined = np.concatenate([past, future], axis)
    if labels.is_ragged and axis == 1:
        joined[:, past.shape[1] :] = past[:, -1:]
        for row, length, rows in zip(joined, labels.lengths, future, strict=True):
            row[length : length + len(rows)] = rows
    return joined


def _continued(old: Data, later: Data) -> Data:
    """Append later observations, keeping their own dates if they have any."""
    labels, axis = old.labels, len(old.labels.shape) - 1
    wanted = (*labels.shape[:-1], later.labels.n_steps, *old.values.shape[axis + 1 :])
    if later.values.shape != wanted or len(set(later.labels.lengths.flat)) > 1:
        raise ValueError(
            f"later has shape {later.values.shape}, but needs {wanted}: the same number of new "
            "steps for every series. Otherwise give the whole series as observed=."
        )
    extended = labels.extended(later.labels.n_steps)
    if (
        labels.times
        and later.labels.times
        and not isinstance(later.labels.time_of(0), pd.RangeIndex)
    ):
        count = max(len(labels.times), len(later.labels.times))
        times = tuple(labels.time_of(n).append(later.labels.time_of(n)) for n in range(count))
        for index in times:
            read_data(pd.Series(0.0, index), "the sample followed by later")  # must run forwards
        extended = replace(extended, times=times)
    values = append(old.values, later.values, axis, labels)
    values[~extended.inside] = np.nan
    return Data(values, extended)


def _with_gaps(data: Data, steps: int) -> Data:
    widths = [(0, 0)] * data.values.ndim
    widths[len(data.labels.shape) - 1] = (0, steps)
    return Data(np.pad(data.values, widths, constant_values=np.nan), data.labels.extended(steps))


def _extends(new: Data, old: Data) -> bool:
    """Tell whether the new data are the old with later observations appended."""
    if new.labels.shape[:-1] != old.labels.shape[:-1] or new.labels.n_steps < old.labels.n_steps:
        return False
    start = new.values.take(range(old.labels.n_steps), len(old.labels.shape) - 1)
    return np.array_equal(start[old.labels.inside], old.values[old.labels.inside], equal_nan=True)


def _read_replacement(observed: Any, old: Data, is_multivariate: bool) -> Data:
    data = read_data(observed, "observed", multivariate=is_multivariate)
    if len(data.labels.shape) < len(old.labels.shape):  # a panel's parameters expect its axis
        data = Data(data.values[None], replace(data.labels, shape=(1, *data.labels.shape)))
    columns = old.labels.columns, data.labels.columns
    if columns[0] is not None and columns[1] is not None and not columns[0].equals(columns[1]):
        raise ValueError(f"observed needs the columns {list(columns[0])}, in that order.")
    return data


def move(model: pm.Model, process: M, old: Data, steps: int, new: NewData) -> tuple[M, Data, bool]:
    """Apply new data and then ``steps`` future gaps; also say if that continues the old data.

    Covariates must cover every step that is new.
    """
    observed, later = new.get("observed"), new.get("later")
    if (observed is None) == (later is None) and (observed is not None or not steps):
        raise ValueError("Give new observations as either observed= or later=, with their X and Z.")
    data = old
    if observed is not None:
        data = _read_replacement(observed, old, process.event_ndim > 0)
    elif later is not None:
        data = _continued(old, read_data(later, "later", multivariate=process.event_ndim > 0))
    seen, data = data, _with_gaps(data, steps) if steps else data
    n_rows = data.labels.n_steps - (old.labels.n_steps if observed is None else 0)
    need = f"one row for each of the {n_rows} new steps"
    axes = time_axes(model, process, old.labels)
    constants = {}
    for variable, given in _read_covariates(model, process, axes, new, need).items():
        values = given.filled if isinstance(given, Predictors) else given
        if variable in axes:
            past, axis = variable.eval(mode=NUMPY_MODE), axes[variable]
            series = (
                data.labels.shape[:-1]
                if axis == len(old.labels.shape) - 1 > 0
                else past.shape[:axis]
            )
            wanted = (*series, n_rows, *past.shape[axis + 1 :])
            if values.shape != wanted[-values.ndim :] or np.prod(wanted) != values.size:
                name = (
                    given.argument if isinstance(given, Predictors) else f"data[{variable.name!r}]"
                )
                raise ValueError(f"{name} has shape {values.shape}, but needs {wanted}: {need}.")
            values = values.reshape(wanted)
            if observed is None:
                values = append(past, values, axis, old.labels)
        if isinstance(given, Predictors):
            data = _check_predictors(given, data, seen, is_whole=observed is not None)
        constants[variable] = variable.type.filter_variable(
            pt.constant(values.astype(variable.dtype))
        )
    continues = observed is None or _extends(data, old)
    tensors = substitute(process.tensors, constants)
    return (
        process.moved_to(tensors, data.labels, old.labels if continues else None),
        data,
        continues,
    )


def _check_predictors(table: Predictors, data: Data, seen: Data, is_whole: bool) -> Data:
    """Require predictors to be complete and in line, apart from a new series' leading rows."""
    n_seen = table.labels.n_steps - (data.labels.n_steps - seen.labels.n_steps)
    if is_whole and n_seen == table.labels.n_steps:
        return line_up(data, [table])
    is_early = table.is_leading_gap & is_whole
    table.require(table.labels.inside & ~is_early)
    if n_seen and len(table.labels.times) == len(seen.labels.times) == 1:
        own, observed = table.labels.time[:n_seen], seen.labels.time[-n_seen:]
        check_aligned(Labels((n_seen,), (own,)), Labels((n_seen,), (observed,)), table.argument)
    values = data.values.copy()
    if is_whole:
        values[np.broadcast_to(is_early, data.labels.shape)] = np.nan
    return Data(values, data.labels)
