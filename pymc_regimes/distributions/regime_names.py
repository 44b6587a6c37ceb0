"""The users' names for regimes, and regimes that they already know."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor.elemwise import DimShuffle

from pymc_regimes._graph import is_distribution
from pymc_regimes._typing import Ints, Tensor
from pymc_regimes.distributions.chain import Chain
from pymc_regimes.distributions.emission import Emission
from pymc_regimes.inputs import Data, Labels, arrange, read_data

REGIME_COORDINATES = ("state", "regime", "states", "regimes")


def find_regime_dim(model: pm.Model, n_regimes: int, preferred: Sequence[str] = ()) -> str | None:
    """Find a model coordinate that can name the regimes."""
    candidates = (*preferred, *REGIME_COORDINATES)
    return next((dim for dim in candidates if len(model.coords.get(dim) or ()) == n_regimes), None)


def find_regime_names(
    model: pm.Model, chain: Chain, emission: Emission, inputs: Sequence[Tensor]
) -> tuple[Any, ...] | None:
    """Take names from the dims of P or of an emission parameter, or from a coordinate "state"."""
    by_regime = [(chain.P, 1), (chain.P, 0), (chain.init, 0)]
    for x, extra_axes in emission.parameters(inputs).values():
        is_family = extra_axes == 0 and x.name is None and is_distribution(x)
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
    like = replace(labels, categories=pd.Index(list(names), dtype=object, tupleize_cols=False))
    data = read_data(known, "known", like=like, sort_numbers=True)
    is_lone = isinstance(known, pd.DataFrame) and data.labels.shape[:-1] == (1,)
    if is_lone and labels.series is not None and data.labels.name_of(0) not in labels.series:
        # A single column under some other name holds for every series.
        data = Data(data.values[0], replace(data.labels, shape=data.labels.shape[1:], series=None))
    regimes = np.nan_to_num(data.values, nan=-1)
    wrong = np.argwhere(~np.isin(regimes, np.arange(-1, len(names))))
    if wrong.size:
        raise ValueError(
            f"known is {regimes[tuple(wrong[0])]:g} at {data.labels.place(wrong[0])}. Regimes "
            f"count from 0 to {len(names) - 1}; use NaN where the regime is not known."
        )
    regimes = np.nan_to_num(arrange(data, labels, "known"), nan=-1)
    return np.broadcast_to(regimes, labels.shape).astype(np.int64)
