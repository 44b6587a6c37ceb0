"""From a chain, an emission and the user's data to a variable of the model."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_shape
from pytensor.graph.basic import Variable

from pymc_regimes._graph import NUMPY_MODE, shape_of
from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.chain import Chain
from pymc_regimes.distributions.checks import (
    broadcast_shape,
    check_shapes,
    check_values,
    varying_over_time,
    warn_of_two_readings,
)
from pymc_regimes.distributions.emission import Emission
from pymc_regimes.distributions.process import Process, Structure
from pymc_regimes.distributions.recording import History, rows_of
from pymc_regimes.distributions.regime_names import find_regime_names, read_known
from pymc_regimes.distributions.registration import (
    add_series,
    check_columns,
    check_observed_shape,
    check_order,
    needs_floats,
    resolve_shape,
    unknown_length,
    without_column_axis,
)
from pymc_regimes.inputs import (
    Coded,
    Data,
    Labels,
    Predictors,
    TableKey,
    in_column_order,
    read_data,
    users_level,
)
from pymc_regimes.inputs.categories import all_categories
from pymc_regimes.trellis import add_memory, check_size


def make_process(
    chain: Chain, emission: Emission, inputs: Sequence[Tensor], n_points: int, **details: Any
) -> Process:
    """Join a chain and an emission; ``details`` are further fields of the `Structure`."""
    dynamics = chain.dynamics()
    init, weights, layout = dynamics.init, dynamics.weights, dynamics.layout
    n_states = layout.n_states * layout.n_regimes**emission.memory
    lags = f" and {emission.memory} lags" if emission.memory else ""
    check_size(n_states, n_points, f"A model with {layout.n_regimes} regimes{lags}")
    if chain.clock:
        _require_no_steps(emission)
        details["clock"] = chain.clock.with_known(details.get("known"))
    if emission.memory and layout.n_regimes > 1:
        layout, starts, base_edges = add_memory(layout, emission.memory)
        if chain.block and chain.block.pool:  # zeros would fix the number of series
            init = init @ (starts[:, None] == np.arange(layout.n_states)).astype(np.float64)
        else:
            init = pt.zeros((*tuple(init.shape)[:-1], layout.n_states))[..., starts].set(init)
        weights, details["lift"] = weights[..., base_edges], (starts, base_edges)
    details["is_markov"] = dynamics.layout.n_states == layout.n_regimes
    details.setdefault("dtype", emission.dtype(inputs))
    structure = Structure(layout, emission, end=chain.end, **details)
    return Process(structure, dynamics.is_valid, init, weights, tuple(inputs), rates=dynamics.rates)


def _require_no_steps(emission: Emission) -> None:
    if emission.lags or emission.memory or emission.uses_chain:
        raise ValueError(
            f"This {emission.title} carries the past forward by equal steps, which has no meaning "
            "over the uneven gaps of a chain in continuous time. Use a likelihood without lags, or "
            "put the rows on an even calendar, with NaN for those missing, and use another chain."
        )


def make_dist(
    chain: Chain,
    emission: Emission,
    inputs: Sequence[Tensor],
    shape: Any = None,
    size: Any = None,
    **details: Any,
) -> Tensor:
    """Make the unnamed random variable, taking from the parameters what ``shape`` leaves open."""
    chain.require_lined_up()
    if shape is not None and size is not None:
        raise ValueError("Give shape or size, not both.")
    if shape is not None:
        shape = tuple(convert_shape(shape))
        if len(shape) <= emission.event_ndim:
            raise ValueError(f"shape={shape} has no axis for time; it comes before the variables.")
        if emission.columns and isinstance(shape[-1], int) and shape[-1] != len(emission.columns):
            raise ValueError(
                f"shape={shape} must end in an axis for the streams {list(emission.columns)}."
            )
        shape = shape[: len(shape) - emission.event_ndim]
    else:
        shape = broadcast_shape(chain, emission, inputs)
        shape = shape if size is None else (*convert_shape(size), shape[-1])
    lengths = [None if n is None else shape_of(pt.empty((n,)))[0] for n in shape]
    check_shapes(chain, emission, inputs, lengths)
    if chain.predictors is None:
        warn_of_two_readings(chain.P, lengths)
    n_points = int(np.prod([n or 1 for n in lengths]))
    process = make_process(chain, emission, inputs, n_points, **details)
    if shape[-1] is None:
        shape = (*shape[:-1], unknown_length())
    return process.random_variable(shape)


def read_observed(observed: Any, is_multivariate: bool, chain: Chain) -> Data | Tensor | None:
    """Read the data and line the chain's predictors up with it; a tensor or None passes through."""
    if isinstance(observed, Data):
        return observed  # a block has read it already
    if observed is not None and not isinstance(observed, Variable):
        return chain.line_up(read_data(observed, "observed", multivariate=is_multivariate))
    chain.require_lined_up()
    if chain.predictors is not None:
        table = chain.predictors[0]
        table.require(table.labels.inside)
        if table.labels.rows:
            raise ValueError(
                "The rows of Z are not in time order, and there is no observed index to match "
                "them by. Put them in time order, oldest first."
            )
    return observed if is_multivariate else without_column_axis(observed)


def _read_streams(observed: Any, columns: pd.Index, chain: Chain) -> Data | Tensor | None:
    """Do as `read_observed`, with the variables in the order of the streams."""
    if observed is None or isinstance(observed, Variable | Data):
        return read_observed(observed, True, chain)
    if len(found := {tuple(x) for x in all_categories(observed) if x.dtype.kind == "O"}) > 1:
        raise ValueError(
            f"The columns of observed have different categories, {sorted(found, key=str)}. Give "
            "them one pd.CategoricalDtype, or give codes from 0 with NaN for gaps."
        )
    data = read_data(observed, "observed", multivariate=True, like=Labels((0,), columns=columns))
    values = in_column_order(data, columns, "observed")
    if values.shape[-1] != len(columns):
        raise ValueError(
            f"observed has {values.shape[-1]} column(s), but emission has the streams "
            f"{columns.tolist()}. Give a data frame with a column of each name."
        )
    return chain.line_up(Data(values, replace(data.labels, columns=columns)))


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
    tables: Mapping[TableKey, tuple[Predictors, Tensor] | None] | None = None,
    block: Any = None,
    **options: Any,
) -> Tensor:
    """Add a switching likelihood to the model in context; ``options`` go to PyMC."""
    model, history = pm.modelcontext(None), History(rows=rows_of(observed))
    offered = {**(tables or {}), "Z": chain.predictors}
    held = {key: pair for key, pair in offered.items() if pair is not None}
    if emission.columns:
        check_columns(model, emission.columns, dims)
        observed = _read_streams(observed, pd.Index(emission.columns, tupleize_cols=False), chain)
    else:
        observed = read_observed(observed, emission.event_ndim > 0, chain)
    regime_names = find_regime_names(model, chain, emission, inputs)
    details: dict[str, Any] = {
        "regime_names": regime_names,
        "predictors": {key: (data.name, table.names) for key, (table, data) in held.items()},
        "blocks": (chain.block, block),
        "coded": {key: table for key, (table, _) in held.items() if isinstance(table, Coded)},
    }
    data = observed if isinstance(observed, Data) else None
    if data is not None:
        details["labels"] = data.labels
        blank = [np.isnan(x.values).any(-1) for key, (x, _) in held.items() if key != "Z"]
        if any(x.any() for x in blank):
            details["lacks_predictors"] = reduce(
                np.logical_or, blank, np.zeros(data.labels.shape, bool)
            )
        varying = varying_over_time(chain, emission, inputs, is_block=block is not None)
        check_order(model, data.labels, varying, dims)
        if needs_floats(data):
            details["dtype"] = "float64"
        observed = pt.constant(data.values)
    elif observed is not None:
        details["dtype"] = observed.dtype
        check_order(
            model, Labels(shape_of(observed)[: observed.ndim - emission.event_ndim]), [], dims
        )
    if known is not None:
        if data is None:
            raise ValueError("known needs observed as an array or a pandas object, to line up.")
        details["known"] = read_known(known, data.labels, regime_names or range(chain.n_states))

    rv = make_dist(
        chain, emission, inputs, resolve_shape(model, observed, dims, shape, size), size, **details
    )
    process, rv.owner.op.history = Process.of(rv), history
    if observed is not None:
        check_observed_shape(rv, name, observed)
    check_values(model, chain, process, observed, trust_emission=block is not None)
    if data is not None:
        _warn_of_lost_terms(name, emission, data)
    return add_series(model, rv, name, data or observed, dims, process.fingerprint, **options)


def _warn_of_lost_terms(name: str, emission: Emission, data: Data) -> None:
    if not emission.lags or not np.isnan(data.values).any():
        return
    is_lost = ~data.is_gap & ~emission.is_scored(pt.constant(data.values)).eval(mode=NUMPY_MODE)
    is_whole = ~np.isnan(data.values).reshape(*data.is_gap.shape, -1).any(-1)
    after_start = np.cumsum(is_whole, axis=-1) > emission.lags
    is_lost &= is_whole  # a ragged edge is no surprise, and results make use of it
    if n_lost := int((is_lost & after_start).sum()):
        warnings.warn(
            f"{name!r} is an autoregression and cannot sum a gap out. It conditions on the "
            f"{emission.lags} point(s) after each gap, which leaves out {n_lost} likelihood "
            "term(s) besides the gaps themselves.",
            stacklevel=users_level(),
        )
