"""Pointing a fitted process at data it has not seen: other series, or the future."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_regimes._graph import NUMPY_MODE, substitute
from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.build import read_observed
from pymc_regimes.distributions.process import Process
from pymc_regimes.inputs import Data, Labels, Predictors, read_data, read_predictors


class NewData(TypedDict, total=False):
    """The arguments with which a function after the fit takes new data."""

    observed: Any
    X: Any
    Z: Any
    data: Mapping[str, Any] | None


def covariates(model: pm.Model, process: Process, labels: Labels) -> dict[Tensor, int]:
    """Find the model's data variables that run over time, each with its time axis."""
    used = set(ancestors(process.tensors, blockers=model.basic_RVs))
    used -= {model.rvs_to_values[rv] for rv in model.observed_RVs}
    found = {}
    for variable in model.data_vars:
        if variable in used:
            shape = variable.eval(mode=NUMPY_MODE).shape
            if shape[: len(labels.shape)] == labels.shape:
                found[variable] = len(labels.shape) - 1
            elif labels.n_steps in shape:
                found[variable] = shape.index(labels.n_steps)
    return found


def read_covariates(
    model: pm.Model,
    process: Process,
    labels: Labels,
    given: Mapping[str, Any],
    data: Mapping[str, Any] | None,
    need: str,
) -> dict[Tensor, Predictors | np.ndarray]:
    """Read replacements for X, Z and other data variables, requiring all that run over time."""
    predictors = process.structure.predictors
    new: dict[Tensor, Predictors | np.ndarray] = {}
    for argument, table in given.items():
        if table is not None:
            if argument not in predictors:
                raise ValueError(f"{argument} was given, but the model has no {argument}.")
            name, columns = predictors[argument]
            new[model[name]] = read_predictors(table, argument).in_order_of(columns)
    for name, values in (data or {}).items():
        if name not in model.named_vars or model[name] not in model.data_vars:
            raise ValueError(f"data has the key {name!r}, but the model has no such pm.Data.")
        new[model[name]] = array = np.asarray(values, dtype=model[name].dtype)
        if array.ndim != model[name].ndim or not np.isfinite(array).all():
            raise ValueError(
                f"data[{name!r}] must be finite and have {model[name].ndim} axes, like the "
                f"model's; it has shape {array.shape}. It needs {need}."
            )
    arguments = {name: (argument, columns) for argument, (name, columns) in predictors.items()}
    for variable in covariates(model, process, labels):
        if variable.name in arguments and variable not in new:
            argument, columns = arguments[variable.name]
            raise ValueError(
                f"{argument}= is missing: give the columns {list(columns)}, with {need}."
            )
        if variable not in new:
            raise ValueError(
                f"The model varies with {variable.name!r} over time. Give its new values as "
                f"data={{{variable.name!r}: ...}}, with {need}."
            )
    return new


def _rebuild(process: Process, values: Mapping[Tensor, np.ndarray], **changes: Any) -> Process:
    constants = {
        variable: variable.type.filter_variable(pt.constant(array.astype(variable.dtype)))
        for variable, array in values.items()
    }
    structure = replace(process.structure, **changes)
    return Process.from_tensors(structure, substitute(process.tensors, constants))


def with_new_data(
    model: pm.Model,
    process: Process,
    old: Data,
    observed: Any = None,
    X: Any = None,
    Z: Any = None,
    data: Mapping[str, Any] | None = None,
) -> tuple[Process, Data]:
    """Replace the observations, with the covariates that go with them."""
    if observed is None:
        raise ValueError("X, Z and data go with new observations: give observed= as well.")
    emission = process.structure.emission
    new = read_data(observed, "observed", multivariate=emission.event_ndim > 0)
    need = f"one row for each of the {new.labels.n_steps} new observations"
    given = read_covariates(model, process, old.labels, {"X": X, "Z": Z}, data, need)
    new = read_observed(new, emission, [x for x in given.values() if isinstance(x, Predictors)])
    values = {key: x.filled if isinstance(x, Predictors) else x for key, x in given.items()}
    if len(new.labels.shape) < len(old.labels.shape) and not new.labels.is_ragged:
        new = Data(new.values[None], replace(new.labels, shape=(1, *new.labels.shape)))
    changes: dict[str, Any] = {"labels": new.labels, "known": None}
    if _begins_with(new, old):
        changes |= _kept_conditions(process, old.labels, new.labels)
    return _rebuild(process, values, **changes), new


def _begins_with(new: Data, old: Data) -> bool:
    """Tell whether the new data are the old with later observations appended."""
    if new.labels.shape[:-1] != old.labels.shape[:-1] or new.labels.n_steps < old.labels.n_steps:
        return False
    start = new.values[(slice(None),) * (len(old.labels.shape) - 1) + (slice(old.labels.n_steps),)]
    inside = old.labels.inside
    return np.array_equal(start[inside], old.values[inside], equal_nan=True)


def _kept_conditions(process: Process, old: Labels, new: Labels) -> dict[str, Any]:
    """Keep the ending and the known regimes at the times they were stated for."""
    structure = process.structure
    known = structure.known
    if known is not None:
        widths = [(0, 0)] * (known.ndim - 1) + [(0, new.n_steps - old.n_steps)]
        known = np.pad(known, widths, constant_values=-1)
    return {"known": known, "ends_at": structure.end_steps(old)}


def append(past: np.ndarray, future: np.ndarray, axis: int, labels: Labels) -> np.ndarray:
    """Put future rows after each series' own last one."""
    joined = np.concatenate([past, future], axis)
    if labels.is_ragged and axis == 1:
        steps = future.shape[1]
        joined[:, past.shape[1] :] = past[:, -1:]
        for row, length, rows in zip(joined, labels.lengths, future, strict=True):
            row[length : length + steps] = rows
    return joined


def with_future(
    model: pm.Model,
    process: Process,
    old: Data,
    steps: int,
    X: Any,
    Z: Any,
    data: Mapping[str, Any] | None,
) -> tuple[Process, Data]:
    """Extend every series by ``steps`` gaps, with the covariates of those steps."""
    labels = old.labels
    need = f"one row for each of the {steps} future steps"
    given = read_covariates(model, process, labels, {"X": X, "Z": Z}, data, need)
    axes = covariates(model, process, labels)
    values = {}
    for variable, new in given.items():
        if isinstance(new, Predictors):
            new.require(np.ones(new.labels.shape, dtype=bool))
        future = new.values if isinstance(new, Predictors) else new
        if variable not in axes:
            values[variable] = future
            continue
        past, axis = variable.eval(mode=NUMPY_MODE), axes[variable]
        wanted = (*past.shape[:axis], steps, *past.shape[axis + 1 :])
        if future.shape != wanted:
            name = new.argument if isinstance(new, Predictors) else f"data[{variable.name!r}]"
            raise ValueError(f"{name} has shape {future.shape}, but needs {wanted}: {need}.")
        values[variable] = append(past, future, axis, labels)
    widths = [(0, 0)] * old.values.ndim
    widths[len(labels.shape) - 1] = (0, steps)
    extended = Data(np.pad(old.values, widths, constant_values=np.nan), labels.extended(steps))
    kept = _kept_conditions(process, labels, extended.labels)
    return _rebuild(process, values, labels=extended.labels, **kept), extended
