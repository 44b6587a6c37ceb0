"""Keys by which a backtest recognises a model or an origin again, in any process."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise

from pymc_regimes._graph import NUMPY_MODE, transforms_of
from pymc_regimes._typing import Tensor
from pymc_regimes.blocks.builder import BlockRV
from pymc_regimes.distributions.process import Process, RegimeRV

#: For each point, how far the continuous values are scattered and the whole numbers moved.
_DEPARTURES = [(0.0, 0), (0.5, 1), (2.0, -1)]


def key_of(x: Any) -> str:
    """Hash numbers, text and tables in any nesting; other objects enter as their pickles."""
    if isinstance(x, Mapping):
        text = str(sorted((str(name), key_of(value)) for name, value in x.items()))
    elif isinstance(x, pd.Series | pd.DataFrame):
        text = key_of([x.to_numpy(), *([str(label) for label in axis] for axis in x.axes)])
    elif isinstance(x, np.ndarray | np.generic):
        text = key_of([x.shape, x.ravel().tolist()]) if x.ndim else repr(x.item())
    elif isinstance(x, list | tuple):
        text = str([y if isinstance(y, int | float | str) else key_of(y) for y in x])
    else:
        text = repr(x if x is None or isinstance(x, int | float | str) else cloudpickle.dumps(x))
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def model_key(model: pm.Model) -> str:
    """Recognise a model by its structure, its data and its log density at a few fixed points."""
    start = model.initial_point(random_seed=0)
    data = [model.rvs_to_values[rv].eval(mode=NUMPY_MODE) for rv in model.observed_RVs]
    given = {x.name: x.get_value() for x in model.data_vars if not isinstance(x, Constant)}
    densities = list(_log_densities(model, start))
    starts = {name: _rounded(x) for name, x in start.items()}
    return key_of([_structure(model), _own_parts(model), data, given, starts, densities])


def _rounded(values: Any) -> list[str]:
    """Drop the last digits, which differ from machine to machine."""
    return [f"{x:.9e}" for x in np.ravel(values)]


def _structure(model: pm.Model) -> dict[str, Any]:
    series = [Process.of(rv) for rv in model.basic_RVs if isinstance(rv.owner.op, RegimeRV)]
    return {
        "free": [[rv.name, *(x.name for x in transforms_of(model, rv))] for rv in model.free_RVs],
        "observed": [rv.name for rv in model.observed_RVs],
        "dims": dict(model.named_vars_to_dims),
        "coords": {dim: [str(x) for x in values or ()] for dim, values in model.coords.items()},
        "series": [x.fingerprint for x in series],
        "samplers": [(y.wants_gibbs, y.order) for x in series for y in x.structure.blocks if y],
    }


def _own_parts(model: pm.Model) -> list[str]:
    """List the constants and functions that the user wrote, where no block stands for them.

    They tell apart models that differ only far from the fixed points, as by a distant bound.
    """

    def is_by_blocks(rv: Tensor) -> bool:
        op = rv.owner.op
        return isinstance(op, BlockRV) or (isinstance(op, RegimeRV) and all(op.structure.blocks))

    own = [rv for rv in model.basic_RVs if not is_by_blocks(rv)]
    parts = set()
    for x in ancestors([*own, *model.potentials], list(filter(is_by_blocks, model.basic_RVs))):
        if isinstance(x, Constant) and isinstance(x.data, np.ndarray):
            parts.add(key_of(x.data))
        elif x.owner and isinstance(x.owner.op, Elemwise):
            parts.add(str(x.owner.op.scalar_op))
    return sorted(parts)


def _log_densities(model: pm.Model, start: Mapping[str, np.ndarray]) -> Iterator[list[str]]:
    """Give each term of the log density, at the initial point and at some around it."""
    terms, rng = model.compile_logp(sum=False, mode=NUMPY_MODE), np.random.RandomState(0)
    for spread, shift in _DEPARTURES:  # only the old generator promises the same draws for ever
        point = {
            name: x + (spread * rng.standard_normal(x.shape) if x.dtype.kind == "f" else shift)
            for name, x in sorted(start.items())
        }
        try:
            with np.errstate(all="ignore"):
                found = terms({name: np.asarray(x, start[name].dtype) for name, x in point.items()})
        except Exception:  # as when a whole number is an index, and has left its range
            if not spread:
                raise
        else:
            yield _rounded([np.sum(term) for term in found])
