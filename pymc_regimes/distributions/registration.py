"""Putting a series into a model: its shape, coordinates, observations and format stamp."""

import types
import warnings
import zlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, shape_from_dims
from pymc.printing import str_for_dist
from pymc.pytensorf import intX
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_regimes._graph import shape_of
from pymc_regimes._typing import Ints, Tensor
from pymc_regimes.distributions.regime_names import REGIME_COORDINATES
from pymc_regimes.inputs import Data, Labels, holds_dates, plain_index, read_index, users_level

#: The layout of a saved fit. Raise it, and add a migration, when a variable changes meaning.
FORMAT_VERSION = 1


def unknown_length() -> Tensor:
    """Stand in for a length that only drawing needs, since a density takes it from the value."""
    refuse = CheckAndRaise(ValueError, "Give shape= to say how long a series to draw.")
    return refuse(pytensor.shared(1), pytensor.shared(False))


def without_column_axis(observed: Tensor | None) -> Tensor | None:
    """Read a tensor of one column as one series, as an array is."""
    if observed is not None and observed.ndim > 1 and shape_of(observed)[-1] == 1:
        return observed[..., 0]
    return observed


def resolve_shape(model: pm.Model, observed: Any, dims: Any, shape: Any, size: Any) -> Any:
    """Take the shape from the first of ``shape`` or ``size``, ``dims`` and ``observed``."""
    if shape is not None or size is not None:
        return shape
    dims = convert_dims(dims)
    if dims is not None and all(dim in model.dim_lengths for dim in dims):
        return shape_from_dims(dims, model)
    if observed is None:
        return None
    return observed.values.shape if isinstance(observed, Data) else tuple(observed.shape)


def check_observed_shape(rv: Tensor, name: str, observed: Any) -> None:
    """Refuse observations, given as `Data` or a tensor, that are not of the variable's shape."""
    shape = observed.values.shape if isinstance(observed, Data) else shape_of(observed)
    if shape != shape_of(rv):
        raise ValueError(
            f"observed has shape {shape}, but {name!r} has shape {shape_of(rv)}. Check its dims "
            "or shape, and the number of variables that each observation has."
        )


def check_columns(model: pm.Model, streams: Sequence[Any], dims: Any) -> None:
    """Refuse a last dimension that would put other names on the streams."""
    for dim in (convert_dims(dims) or ())[-1:]:
        if (names := model.coords.get(dim)) is not None and list(names) != list(streams):
            raise ValueError(
                f"dims ends in {dim!r}, which lists {list(names)}, but emission has the streams "
                f"{list(streams)}. Give both the same names in the same order."
            )


def check_order(model: pm.Model, labels: Labels, varying: Sequence[str], dims: Any) -> None:
    """Keep sorted observations from parting with what varies over time, or with their dims."""
    coords = dict(enumerate(model.coords.get(dim) for dim in convert_dims(dims) or ()))
    series, time = coords.get(len(labels.shape) - 2), coords.get(len(labels.shape) - 1)
    if series is not None and labels.series is not None:
        names = labels.series.tolist()
        if list(series) != names and set(series) == set(names):
            warnings.warn(
                f"observed holds the series {names}, but its dims list them as {list(series)}. "
                "Parameters by series follow observed: put its series in the order of the dims.",
                stacklevel=users_level(),
            )
    if time is not None and _runs_backwards(pd.Index(list(time)), bool(labels.rows)):
        raise ValueError(
            "The time coordinate in dims is not in time order, and the model's coordinates "
            "cannot be sorted. Put it and observed in time order, oldest first."
        )
    if labels.rows and varying:
        raise ValueError(
            f"The rows of observed are not in time order, and {varying[0]} varies over time but "
            "cannot be sorted with them. Put both in time order, oldest first."
        )


def _runs_backwards(coordinate: pd.Index, is_sorted: bool) -> bool:
    """Tell dates out of order; beside observations that had to be sorted, numbers count too."""
    if not coordinate.is_unique or not (is_sorted or holds_dates(coordinate)):
        return False
    return bool((np.diff(read_index(coordinate, "dims", sort_numbers=True).rows) < 0).any())


def add_series(
    model: pm.Model,
    rv: Tensor,
    name: str,
    observed: Any,
    dims: Any,
    fingerprint: str,
    **options: Any,
) -> Tensor:
    """Add a series to the model; ``options`` go to PyMC."""
    if not isinstance(name, str):
        raise TypeError(f"The first argument is the variable's name, not {name!r}.")
    if "total_size" in options:
        raise ValueError("total_size cannot be used: a time series does not split in minibatches.")
    labels = observed.labels if isinstance(observed, Data) else None
    if isinstance(observed, Data):
        dims = dims or add_coordinates(model, name, observed)
        # As a constant, NaN is kept from PyMC's imputation.
        observed = pt.constant(observed.values.astype(rv.dtype), name=name)
    rv = register_variable(model, rv, name, observed=observed, dims=convert_dims(dims), **options)
    if observed is not None:
        _record(model, rv, name, fingerprint)
    if labels is not None:
        _warn_of_other_orders(model.root, rv, labels)
    return rv


def _record(model: pm.Model, rv: Tensor, name: str, fingerprint: str) -> None:
    """Say what the series is, in constants that every sampler copies into its fit."""
    graph = set(ancestors([rv, model.rvs_to_values[rv]]))
    held = [x for x in model.root.data_vars if x in graph and isinstance(x, SharedVariable)]
    rv.owner.op.built_with = data = {x.name: x.get_value() for x in held}
    records = {"format": format_stamp(fingerprint)} | ({"inputs": data_stamp(data)} if data else {})
    for role, stamp in records.items():
        model.register_data_var(pt.constant(stamp, name=model.name_for(record_names(name)[role])))


def record_names(name: str) -> dict[str, str]:
    """Name the constants that say what a series is, by their roles."""
    return {role: f"{name}_{role}" for role in ("format", "inputs")}


def needs_floats(data: Data) -> bool:
    """Tell data that integers cannot hold: PyMC narrows those to intX, and none marks a gap."""
    return not (abs(data.values) <= np.iinfo(intX(np.array(0)).dtype).max).all()


def _warn_of_other_orders(model: pm.Model, rv: Tensor, labels: Labels) -> None:
    """Point out a variable whose dims list the series, or the columns, in another order."""
    graph = list(ancestors(rv.owner.inputs))
    picked = [x for x in graph if x.owner and "AdvancedSubtensor" in type(x.owner.op).__name__]
    dims_of = model.named_vars_to_dims
    for x in ancestors(rv.owner.inputs, blockers=picked):  # an index may have put those right
        for dim in dims_of.get(x.name, ()) if model.named_vars.get(x.name) is x else ():
            listed = list(model.coords.get(dim) or ())
            for kind, index in (("series", labels.series), ("columns", labels.columns)):
                names = [] if index is None or _is_of_regimes(dim, rv) else index.tolist()
                if listed != names and len(listed) == len(names) and set(listed) == set(names):
                    warnings.warn(
                        f"observed holds the {kind} {names}, but the dims of {x.name!r} list them "
                        f"as {listed}, and its values are taken by position. Put {x.name!r} and "
                        f"the coordinate {dim!r} in the order of observed.",
                        stacklevel=users_level(),
                    )


def _is_of_regimes(dim: str, rv: Tensor) -> bool:
    """Tell a dimension that numbers regimes or a block's parts, as ids may number series."""
    blocks = getattr(getattr(rv.owner.op, "structure", None), "blocks", ())
    own = [f"{x.name}_" for x in blocks if x and x.parameters]
    return dim in REGIME_COORDINATES or dim.startswith(tuple(own))


def register_variable(model: pm.Model, rv: Tensor, name: str, **options: Any) -> Tensor:
    """Add a random variable to a model so that it prints as PyMC's own do."""
    rv = model.register_rv(rv, name, **options)
    rv.str_repr = types.MethodType(str_for_dist, rv)
    rv._repr_latex_ = types.MethodType(partial(str_for_dist, formatting="latex"), rv)
    return rv


def format_stamp(description: str) -> Ints:
    """Give the format version and a checksum of a model's description."""
    return np.array([FORMAT_VERSION, zlib.crc32(description.encode()) >> 1], dtype=np.int64)


def data_stamp(data: Mapping[str, np.ndarray]) -> Ints:
    """Give checksums of the names, and of the values, of some data variables."""
    names = sorted(data)
    values = b"".join(np.asarray(data[name], np.float64).tobytes() for name in names)
    return np.array([zlib.crc32(x) >> 1 for x in (" ".join(names).encode(), values)], np.int64)


def add_coordinates(model: pm.Model, name: str, data: Data) -> tuple[str, ...] | None:
    """Give labelled data dimensions of its own in the model."""
    labels = data.labels
    if (not labels.times and labels.series is None) or len(labels.shape) > 2:
        return None
    indexes = {"series": labels.series} if len(labels.shape) == 2 else {}
    indexes["time"] = labels.time
    if data.values.ndim > len(labels.shape):
        indexes["variable"] = labels.columns
    dims = tuple(model.name_for(f"{name}_{axis}") for axis in indexes)
    for dim, index, length in zip(dims, indexes.values(), data.values.shape, strict=True):
        model.add_coord(dim, range(length) if index is None else plain_index(index))
    return dims
