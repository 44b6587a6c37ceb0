"""From a chain, an emission and the user's data to a variable of the model."""

import types
import warnings
import zlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims
from pymc.printing import str_for_dist
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle

from pymc_regimes._graph import NUMPY_MODE, shape_of
from pymc_regimes._typing import Ints, Tensor
from pymc_regimes.distributions.chain import Chain
from pymc_regimes.distributions.checks import broadcast_shape, check_shapes, check_values
from pymc_regimes.distributions.emission import Emission
from pymc_regimes.distributions.process import Process, Structure
from pymc_regimes.inputs import Data, Labels, Predictors, check_aligned, plain_index, read_data
from pymc_regimes.trellis import add_memory, check_size

#: The layout of a saved fit. Raise it, and add a migration, when a variable changes meaning.
FORMAT_VERSION = 1
_REGIME_COORDINATES = ("state", "regime", "states", "regimes")


def make_process(
    chain: Chain, emission: Emission, inputs: Sequence[Tensor], n_points: int, **details: Any
) -> Process:
    """Join a chain and an emission; ``details`` are further fields of the `Structure`."""
    dynamics = chain.dynamics()
    init, weights, layout = dynamics.init, dynamics.weights, dynamics.layout
    n_states = layout.n_states * layout.n_regimes**emission.memory
    lags = f" and {emission.memory} lags" if emission.memory else ""
    check_size(n_states, n_points, f"A model with {layout.n_regimes} regimes{lags}")
    if emission.memory and layout.n_regimes > 1:
        layout, starts, base_edges = add_memory(layout, emission.memory)
        init = pt.zeros((*tuple(init.shape)[:-1], layout.n_states))[..., starts].set(init)
        weights, details["lift"] = weights[..., base_edges], (starts, base_edges)
    details.setdefault("dtype", emission.dtype(inputs))
    structure = Structure(layout, emission, end=chain.end, **details)
    return Process(structure, dynamics.is_valid, init, weights, tuple(inputs))


def make_dist(
    chain: Chain,
    emission: Emission,
    inputs: Sequence[Tensor],
    shape: Any = None,
    size: Any = None,
    **details: Any,
) -> Tensor:
    """Make the unnamed random variable, taking from the parameters what ``shape`` leaves open."""
    if shape is not None and size is not None:
        raise ValueError("Give shape or size, not both.")
    if shape is not None:
        shape = tuple(convert_shape(shape))
        if len(shape) <= emission.event_ndim:
            raise ValueError(f"shape={shape} has no axis for time; it comes before the variables.")
        shape = shape[: len(shape) - emission.event_ndim]
    else:
        shape = broadcast_shape(chain, emission, inputs)
        shape = shape if size is None else (*convert_shape(size), shape[-1])
    lengths = [None if n is None else shape_of(pt.empty((n,)))[0] for n in shape]
    check_shapes(chain, emission, inputs, lengths)
    n_points = int(np.prod([n or 1 for n in lengths]))
    process = make_process(chain, emission, inputs, n_points, **details)
    if shape[-1] is None:
        # The density takes its length from the value, so only drawing needs to be told.
        refuse = CheckAndRaise(ValueError, "Give shape= to say how long a series to draw.")
        shape = (*shape[:-1], refuse(pytensor.shared(1), pytensor.shared(False)))
    return process.random_variable(shape)


def read_observed(
    observed: Any, emission: Emission, predictors: Sequence[Predictors]
) -> Data | Tensor | None:
    """Read the data, making a gap of each row whose predictors have not begun."""
    if observed is None or isinstance(observed, Variable):
        for table in predictors:
            table.require(table.labels.inside)
        return observed
    if not isinstance(observed, Data):
        observed = read_data(observed, "observed", multivariate=emission.event_ndim > 0)
    values = observed.values.copy()
    for table in predictors:
        check_aligned(table.labels, observed.labels, table.argument)
        is_early = np.broadcast_to(table.is_leading_gap, observed.labels.shape)
        # A move is made at every step, but an emission only where there is an observation.
        is_used = observed.labels.inside if table.argument == "Z" else ~observed.is_gap
        table.require(is_used & ~is_early)
        values[is_early] = np.nan
    return Data(values, observed.labels)


def register(
    name: str,
    chain: Chain,
    emission: Emission,
    inputs: Sequence[Tensor],
    *,
    observed: Any = None,
    known: Any = None,
    dims: Any = None,
    shape: Any = None,
    size: Any = None,
    predictors: tuple[Predictors, Tensor] | None = None,
    block: Any = None,
    **options: Any,
) -> Tensor:
    """Add a switching likelihood to the model in context; ``options`` go to PyMC."""
    model = pm.modelcontext(None)
    if not isinstance(name, str):
        raise TypeError(f"The first argument is the variable's name, not {name!r}.")
    if "total_size" in options:
        raise ValueError("total_size cannot be used: a time series does not split in minibatches.")
    tables = [pair for pair in (predictors, chain.predictors) if pair is not None]
    observed = read_observed(observed, emission, [table for table, _ in tables])
    regime_names = find_regime_names(model, chain, emission, inputs)
    details: dict[str, Any] = {
        "regime_names": regime_names,
        "predictors": {table.argument: (data.name, table.names) for table, data in tables},
        "blocks": (chain.block, block),
    }
    data = observed if isinstance(observed, Data) else None
    if data is not None:
        details["labels"] = data.labels
        if np.isnan(data.values).any():
            details["dtype"] = "float64"  # integers cannot mark a gap
        observed = pt.constant(data.values)
    elif observed is not None:
        details["dtype"] = observed.dtype
    if known is not None:
        if data is None:
            raise ValueError("known needs observed as an array or a pandas object, to line up.")
        details["known"] = read_known(known, data.labels, regime_names or range(chain.n_states))

    dims = convert_dims(dims)
    if shape is None and size is None:
        if dims is not None and all(dim in model.dim_lengths for dim in dims):
            shape = shape_from_dims(dims, model)
        elif observed is not None:
            shape = tuple(observed.shape) if data is None else data.values.shape
    rv = make_dist(chain, emission, inputs, shape, size, **details)
    if observed is not None and shape_of(rv) != shape_of(observed):
        raise ValueError(
            f"observed has shape {shape_of(observed)}, but {name!r} has shape {shape_of(rv)}. "
            "Check its dims or shape, and the number of variables that the emission has."
        )
    check_values(model, chain, Process.of(rv), observed, trust_emission=block is not None)
    if data is not None:
        _warn_of_lost_terms(name, emission, data)
        dims = dims or add_coordinates(model, name, data)
        observed = pt.constant(data.values.astype(rv.dtype), name=name)
    rv = register_variable(model, rv, name, observed=observed, dims=dims, **options)
    if observed is not None:
        record_format(model, name, fingerprint(Process.of(rv)))
    return rv


def register_variable(model: pm.Model, rv: Tensor, name: str, **options: Any) -> Tensor:
    """Add a random variable to a model so that it prints as PyMC's own do."""
    rv = model.register_rv(rv, name, **options)
    rv.str_repr = types.MethodType(str_for_dist, rv)
    rv._repr_latex_ = types.MethodType(partial(str_for_dist, formatting="latex"), rv)
    return rv


def fingerprint(process: Process) -> str:
    """Describe what two models with the same variables could still differ in."""
    structure = process.structure
    return f"{structure.emission.fingerprint(process.inputs)} end={structure.end}"


def format_stamp(description: str) -> Ints:
    """Give the format version and a checksum of a model's description."""
    return np.array([FORMAT_VERSION, zlib.crc32(description.encode()) >> 1], dtype=np.int64)


def record_format(model: pm.Model, name: str, description: str) -> None:
    """Put the stamp among the model's data, from where every sampler copies it into the fit."""
    stamp = pt.constant(format_stamp(description), name=model.name_for(f"{name}_format"))
    model.register_data_var(stamp)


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


def find_regime_dim(model: pm.Model, n_regimes: int, preferred: Sequence[str] = ()) -> str | None:
    """Find a model coordinate that can name the regimes."""
    candidates = (*preferred, *_REGIME_COORDINATES)
    return next((dim for dim in candidates if len(model.coords.get(dim) or ()) == n_regimes), None)


def find_regime_names(
    model: pm.Model, chain: Chain, emission: Emission, inputs: Sequence[Tensor]
) -> tuple[Any, ...] | None:
    """Take names from the dims of P or of an emission parameter, or from a coordinate "state"."""
    by_regime = [(chain.P, 1), (chain.P, 0), (chain.init, 0)]
    for x, extra_axes in emission.parameters(inputs).values():
        is_family = (
            extra_axes == 0 and x.name is None and hasattr(x.owner and x.owner.op, "ndim_supp")
        )
        by_regime += [(y, 0) for y in x.owner.inputs[2:]] if is_family else [(x, extra_axes)]
    dims = [chain.dim] if chain.dim else []
    for x, extra_axes in by_regime:
        while x.owner and isinstance(x.owner.op, DimShuffle) and x.owner.op.is_left_expand_dims:
            x = x.owner.inputs[0]
        named = model.named_vars_to_dims.get(x.name, ())
        if 0 <= extra_axes < len(named):
            dims.append(named[-1 - extra_axes])
    dim = find_regime_dim(model, chain.n_states, dims)
    return None if dim is None else tuple(np.asarray(model.coords[dim]).tolist())


def read_known(known: Any, labels: Labels, names: Sequence[Any]) -> Ints:
    """Read regimes known at some times, by name or number; NaN, None or -1 means unknown."""
    numbers = {name: i for i, name in enumerate(names)}

    def encode(x: Any) -> Any:
        if isinstance(x, pd.Series | pd.DataFrame):
            return x.astype(object).map(encode)
        if isinstance(x, dict):
            return {key: encode(item) for key, item in x.items()}
        if isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.dtype.kind in "OU"):
            return [encode(item) for item in x]
        if isinstance(x, str) and x not in numbers:
            raise ValueError(f"known holds {x!r}, which is none of the regimes {list(names)}.")
        return numbers[x] if isinstance(x, str) else x

    data = read_data(encode(known), "known")
    check_aligned(data.labels, labels, "known")
    regimes = np.nan_to_num(data.values, nan=-1)
    wrong = np.argwhere(~np.isin(regimes, np.arange(-1, len(names))))
    if wrong.size:
        raise ValueError(
            f"known is {regimes[tuple(wrong[0])]:g} at {data.labels.place(wrong[0])}. Regimes "
            f"count from 0 to {len(names) - 1}; use NaN where the regime is not known."
        )
    return np.broadcast_to(regimes, labels.shape).astype(np.int64)


def _warn_of_lost_terms(name: str, emission: Emission, data: Data) -> None:
    if not emission.lags or not data.is_gap.any():
        return
    is_lost = ~data.is_gap & ~emission.is_scored(pt.constant(data.values)).eval(mode=NUMPY_MODE)
    after_start = np.cumsum(~data.is_gap, axis=-1) > emission.lags
    if n_lost := int((is_lost & after_start).sum()):
        warnings.warn(
            f"{name!r} is an autoregression and cannot sum a gap out. It conditions on the "
            f"{emission.lags} point(s) after each gap, which leaves out {n_lost} likelihood "
            "term(s) besides the gaps themselves.",
            stacklevel=4,
        )
