"""Copying a model for a longer series. The priors keep their numbers, since nothing is rebuilt."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_regimes._compat import new_rng, observed_variables
from pymc_regimes._graph import NUMPY_MODE, shape_of, substitute
from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.distributions.process import Process
from pymc_regimes.distributions.recording import streams_of
from pymc_regimes.distributions.registration import (
    add_series,
    needs_floats,
    record_names,
    register_variable,
)
from pymc_regimes.inputs import Labels, is_positions, plain_index, snapshot, split_key
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.new_data.moving import Continuation, NewData, continuation


def _holder(fit: SeriesFit) -> Tensor | None:
    """Find the data variable that holds the observations, if one does."""
    behind = set(ancestors([fit.model.rvs_to_values[fit.rv]]))
    held = (x for x in fit.model.data_vars if x in behind and isinstance(x, SharedVariable))
    return next((x for x in held if np.array_equal(x.get_value(), fit.fitted.values, True)), None)


def _new_values(fit: SeriesFit, later: Continuation) -> dict[Tensor, Floats]:
    holder = _holder(fit)
    return later.arrays if holder is None else later.arrays | {holder: later.data.values}


def _time_dims(fit: SeriesFit, arrays: Mapping[Tensor, Floats]) -> set[str]:
    """Name the dimensions that grow: the series' own, and those of its covariates."""
    dims_of, axis = fit.model.named_vars_to_dims, len(fit.fitted.labels.shape) - 1
    found = set(dims_of.get(fit.name, ())[axis : axis + 1])
    for variable, values in arrays.items():
        lengths = zip(
            dims_of.get(variable.name, ()), shape_of(variable), values.shape, strict=False
        )
        found |= {dim for dim, old, new in lengths if new != old}
    return found - {None}


def _require_growth_alone(fit: SeriesFit, later: Continuation) -> None:
    """Refuse a model in which more than the series would have to follow the new rows."""
    model, arrays = fit.model, _new_values(fit, later)
    sources, dims = {*arrays, fit.rv}, _time_dims(fit, arrays)
    for name, x in model.named_vars.items():
        if x in sources:
            continue
        behind = sources.intersection(ancestors([x, model.rvs_to_values.get(x, x)]))
        if behind and x in model.deterministics and fit.rv not in behind:
            continue
        shared = dims.intersection(model.named_vars_to_dims.get(name, ()))
        for cause in [*sorted(y.name for y in behind), *sorted(shared)]:
            raise ValueError(
                f"{name!r} follows {cause!r}, but only {fit.name!r} and its covariates get new "
                "rows. Build the model on all the rows, and sample it again."
            )


def _empty_copy(model: pm.Model, time_dims: set[str], labels: Labels) -> pm.Model:
    """Start a model with the same name and coordinates, of which some have grown."""
    copy = pm.Model(model.name, check_bounds=model.check_bounds, model=None)
    for dim, length in model.dim_lengths.items():
        values = model.coords.get(dim)
        if values is not None:
            copy.add_coord(dim, plain_index(labels.time) if dim in time_dims else values)
        else:
            size = labels.n_steps if dim in time_dims else int(length.eval(mode=NUMPY_MODE))
            copy.add_coord(dim, length=size)
    return copy


def _new_inputs(
    model: pm.Model, copy: pm.Model, arrays: Mapping[Tensor, Floats]
) -> dict[Tensor, Tensor]:
    """Give the copy data, lengths and generators of its own, so that neither moves the other."""
    inputs = {x: copy.dim_lengths[dim] for dim, x in model.dim_lengths.items()}
    inputs = {x: new for x, new in inputs.items() if isinstance(x, SharedVariable)}
    for x in ancestors(model.named_vars.values()):
        if x in arrays:
            if "float" not in x.dtype and (arrays[x] % 1 != 0).any():
                raise ValueError(
                    f"{x.name!r} holds whole numbers, but its new rows have a gap or a fraction. "
                    "Give pm.Data floats when you build the model."
                )
            values = arrays[x].astype(x.dtype)
            shape = [1 if is_one else None for is_one in x.type.broadcastable]
            inputs[x] = pytensor.shared(values, x.name, shape=shape)
        elif isinstance(x, SharedVariable) and isinstance(x.type, RandomType):
            inputs[x] = new_rng()
        elif isinstance(x, SharedVariable) and x not in inputs:
            inputs[x] = pytensor.shared(x.get_value(), x.name, shape=x.type.shape)
    return inputs


def _add_like(model: pm.Model, x: Tensor, copy: pm.Model, new: Mapping[Tensor, Tensor]) -> None:
    """Give the copy of a variable the role that it has in the model."""
    dims = model.named_vars_to_dims.get(x.name)
    if x in model.free_RVs:
        start = model.rvs_to_initial_values[x]
        options: dict[str, Any] = {"default_transform": model.rvs_to_transforms[x]}
        options["initval"] = new[start] if isinstance(start, Variable) else start
        register_variable(copy, new[x], x.name, dims=dims, **options)
    elif x in model.observed_RVs:
        register_variable(copy, new[x], x.name, dims=dims, observed=new[model.rvs_to_values[x]])
    elif x in model.data_vars:
        copy.register_data_var(new[x], dims)
    else:
        (copy.potentials if x in model.potentials else copy.deterministics).append(new[x])
        copy.add_named_variable(new[x], dims)


def _longer_series(fit: SeriesFit, tensors: list[Tensor], later: Continuation) -> Tensor:
    labels = later.data.labels
    process = fit.process.moved_to(tensors, labels, fit.fitted.labels)
    if isinstance(process, Process):
        structure = process.structure
        structure = replace(
            structure,
            ends_at=None,  # a last break may now come in the new rows
            coded={**structure.coded, **later.coded},
            dtype="float64" if needs_floats(later.data) else structure.dtype,
        )
        process = replace(process, structure=structure)
    return process.random_variable(labels.shape)


def _longer_model(fit: SeriesFit, later: Continuation) -> pm.Model:
    model, arrays, holder = fit.model, _new_values(fit, later), _holder(fit)
    copy = _empty_copy(model, _time_dims(fit, arrays), later.data.labels)

    skipped = {fit.name, *record_names(fit.name).values()}
    kept = [x for name, x in model.named_vars.items() if name not in skipped]
    values = [model.rvs_to_values[x] for x in observed_variables(model) if x is not fit.rv]
    starts = [x for x in model.rvs_to_initial_values.values() if isinstance(x, Variable)]
    old = [*kept, *values, *starts, *fit.process.tensors]
    new = dict(zip(old, substitute(old, _new_inputs(model, copy, arrays)), strict=True))
    for x in kept:
        _add_like(model, x, copy, new)
    rv = _longer_series(fit, [new[x] for x in fit.process.tensors], later)
    dims = model.named_vars_to_dims.get(fit.name)
    observed = later.data if holder is None else new[holder]
    add_series(copy, rv, fit.name, observed, dims, fit.process.fingerprint)
    return copy


def _columns_in_use(fit: SeriesFit, argument: str) -> Any:
    """Name the columns of an argument that a saved fit should keep; None keeps them all."""
    if argument == "later":
        return streams_of(fit.rv)
    process, found = fit.process, list[str]()
    for key, (_, names) in process.predictors.items():
        if split_key(key)[0] == argument:
            found += process.coded[key].coding.columns if key in process.coded else names
    return found or None


def _has_times(labels: Labels) -> bool:
    return bool(labels.times) and not any(map(is_positions, labels.times))


def continued_model(fit: SeriesFit, new: NewData) -> tuple[pm.Model, set[str]]:
    """Give the fit's model with new rows, and name the data variables that they change."""
    later = continuation(fit.model, fit.process, fit.fitted, 0, new, fit.check_data)
    if _has_times(fit.fitted.labels) and not _has_times(later.data.labels):
        raise ValueError(
            f"The times of {fit.name!r} are uneven, so those of the new rows cannot be guessed. "
            "Give later an index of times."
        )
    _require_growth_alone(fit, later)
    model, history = _longer_model(fit, later), fit.rv.owner.op.history
    noted = {key: snapshot(x, _columns_in_use(fit, key)) for key, x in new.items()}
    model[fit.name].owner.op.history = history._replace(updates=(*history.updates, noted))
    return model, {x.name for x in later.arrays}
