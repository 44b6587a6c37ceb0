"""Finding a series in a model, with its observations."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_regimes._compat import observed_variables
from pymc_regimes._graph import NUMPY_MODE, parents
from pymc_regimes._typing import InferenceData, Tensor
from pymc_regimes.distributions.process import Process, RegimeRV
from pymc_regimes.distributions.state_space import StateSpaceRV, System
from pymc_regimes.inputs import Data, Labels, read_index

#: The Ops of the series that results can read, and what describes each.
ANY_SERIES = RegimeRV | StateSpaceRV
AnyProcess = Process | System


def find_model(idata: InferenceData | None, model: pm.Model | None) -> pm.Model:
    """Take the model given, or else the one in context."""
    if isinstance(idata, pm.Model):
        raise TypeError("The first argument is the fit from pm.sample(); pass a model as model=.")
    model = model if model is not None else pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError("No model found. Call this inside `with model:`, or pass model=.")
    return model


def series_of(model: pm.Model, kind: Any = RegimeRV) -> list[Tensor]:
    """List the observed variables whose Op is of the given kind."""
    return [rv for rv in observed_variables(model) if isinstance(rv.owner.op, kind)]


def find_variable(
    idata: InferenceData | None, model: pm.Model | None, var_name: str | None, kind: Any
) -> tuple[pm.Model, Tensor]:
    """Find the model, and its observed variable whose Op is of the given kind."""
    model = find_model(idata, model)
    found = {rv.name: rv for rv in series_of(model, kind)}
    if var_name is None and len(found) == 1:
        return model.root, next(iter(found.values()))
    if var_name is not None and model.name_for(var_name) in found:
        return model.root, found[model.name_for(var_name)]
    if not found:
        raise ValueError(
            "The model has no observed variable that this applies to. Regimes belong to "
            "HiddenMarkov and the Switching likelihoods, a continuous state to StateSpace and "
            "DynamicQuantile; each needs observed=."
        )
    raise ValueError(f"var_name must be one of {list(found)}, not {var_name!r}.")


def sharing_chain(model: pm.Model, rv: Tensor) -> list[Tensor]:
    """List a series with regimes, and all others whose moves have parameters in common with it."""
    moves = {x: set(parents(model, [Process.of(x).weights])) for x in series_of(model)}
    return [x for x in moves if x is rv or moves[x] & moves[rv]]


def process_of(rv: Tensor) -> Any:
    """Recover the tensors and structure behind a series of either kind."""
    return Process.of(rv) if isinstance(rv.owner.op, RegimeRV) else System.of(rv)


def observed_data(model: pm.Model, rv: Tensor, labels: Labels | None) -> Data:
    """Read a variable's observations, labelled by their own index or else by its dims."""
    value = model.rvs_to_values[rv]
    values = np.asarray(value.eval(mode=NUMPY_MODE), dtype=np.float64)
    shape = values.shape[: values.ndim - rv.owner.op.ndim_supp + 1]
    if labels is not None and labels.shape == shape and labels.times:
        return Data(values, labels)
    dims = model.named_vars_to_dims.get(rv.name, (None,) * values.ndim)
    indexes = [model.coords.get(dim) for dim in dims]
    indexes = [
        pd.Index(list(index)) if index is not None and len(index) == length else None
        for index, length in zip(indexes, values.shape, strict=True)
    ]
    time = indexes[len(shape) - 1]
    series = indexes[0] if len(shape) == 2 else None
    columns = indexes[-1] if values.ndim > len(shape) else None
    if labels is not None and labels.shape == shape:
        series = labels.series if series is None else series
        columns = labels.columns if columns is None else columns
    times = () if time is None else (_as_times(time),)
    found = Labels(shape, times, series, columns)
    if labels is not None:
        found = replace(found, categories=labels.categories, stream_symbols=labels.stream_symbols)
    return Data(values, found)


def _as_times(coordinate: pd.Index) -> pd.Index:
    """Read dates from a coordinate, unless that would move rows that the model holds as given."""
    with suppress(ValueError):
        timeline = read_index(coordinate, "the time coordinate")
        if (np.diff(timeline.rows) > 0).all():
            return timeline.index
    return coordinate
