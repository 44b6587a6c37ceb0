"""Telling the series that a pooled fit has seen from newcomers, and giving each its offsets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._graph import shape_of
from pymc_regimes._typing import Floats, Ints, Tensor
from pymc_regimes.blocks.contract import Block, submodels_of
from pymc_regimes.blocks.pooling.offsets import find_offsets, with_offsets
from pymc_regimes.distributions.process import Process
from pymc_regimes.inputs import Data, Labels, is_positions
from pymc_regimes.posterior.new_data.members import with_data

_NAME_THEM = (
    "Give observed as a dict by name: a series of the fit keeps its parameters, and any other is "
    "drawn from the population."
)


def pooled_blocks(process: Any) -> list[Block]:
    """List those of a series' blocks that vary by series."""
    blocks = process.structure.blocks if isinstance(process, Process) else ()
    return [x for x in submodels_of(blocks) if x.pool]


def _with_offsets(
    process: Process, tensors: Sequence[Tensor], function: Callable[[str, Tensor], Tensor]
) -> list[Tensor]:
    """Replace offsets within the pooled blocks; a user's own use of them goes by `members`."""
    is_chain, is_likelihood = (bool(x and x.is_pooled) for x in process.structure.blocks)
    is_pooled = [False, is_chain, is_chain, *[is_likelihood] * len(process.inputs)]
    is_pooled += [is_chain] * (process.rates is not None)
    triples = zip(is_pooled, with_offsets(tensors, function), tensors, strict=True)
    return [new if is_replaced else old for is_replaced, new, old in triples]


def at_population(process: Process) -> Process:
    """Give every series the population's parameters."""
    tensors = _with_offsets(process, process.tensors, lambda _, x: pt.zeros(shape_of(x)))
    return Process.from_tensors(process.structure, tensors)


def new_name(variable: str) -> str:
    """Name the newcomers' offsets among the draws."""
    return f"{variable} of new series"


def _unknown(variable: str, fitted: Tensor, count: int) -> Tensor:
    return pt.tensor(new_name(variable), dtype=fitted.dtype, shape=(count, *shape_of(fitted)[1:]))


@dataclass(frozen=True, eq=False)
class Newcomers:
    """The series of new data that a pooled fit has not seen. Their offsets are yet to be drawn.

    Attributes
    ----------
    rows : their places in the new panel
    process : the fitted one
    arrays : the new values of data variables, of which those ``by_series`` have that axis first
    """

    rows: Ints
    process: Process
    arrays: Mapping[Tensor, Floats]
    by_series: Sequence[Tensor]

    def alone(self, rows: Ints, data: Data) -> Process:
        """Give the process of some rows of the new panel, which spares evaluating the others."""
        arrays = {x: y[rows] if x in self.by_series else y for x, y in self.arrays.items()}
        tensors = with_data(self.process.tensors, arrays)
        tensors = _with_offsets(self.process, tensors, partial(_unknown, count=len(rows)))
        return self.process.moved_to(tensors, Labels((len(rows), data.labels.n_steps)), None)


def match_offsets(
    model: pm.Model, process: Process, tensors: Sequence[Tensor], fitted: Labels, new: Labels
) -> tuple[list[Tensor], Ints]:
    """Give each series its own offsets in a process's new tensors; also list the newcomers."""
    members, n_fitted = _find_members(new, fitted), fitted.shape[0]
    [rows] = np.nonzero(members < 0)
    if np.array_equal(members, np.arange(n_fitted)):
        return list(tensors), rows
    _require_offsets(model, process)
    members[rows] = n_fitted + np.arange(rows.size)

    def chosen(variable: str, own: Tensor) -> Tensor:
        every = pt.concatenate([own, _unknown(variable, own, rows.size)]) if rows.size else own
        return every[members]

    return _with_offsets(process, tensors, chosen), rows


def _find_members(new: Labels, fitted: Labels) -> Ints:
    """Number new series among the fitted ones, or -1; refuse to guess."""
    if len(new.shape) != 2:
        raise ValueError(
            f"observed has shape {new.shape}, but by_series needs one axis of series. {_NAME_THEM}"
        )
    names, known = ([x.name_of(n) for n in range(x.shape[0])] for x in (new, fitted))
    places = {name: n for n, name in enumerate(known)}
    is_reordered = new.series is not None and set(names) == places.keys()
    if names == known or (_are_bare(new.series, known) and not is_reordered):
        if len(names) != len(known):
            raise ValueError(
                f"observed has {len(names)} series without names, but the fit has parameters for "
                f"each of {len(known)}, such as {known[0]!r}. {_NAME_THEM}"
            )
        return np.arange(len(known))
    if len(places) < len(known):
        raise ValueError(
            "The names of the fitted series repeat, so those in observed cannot be matched to "
            "them. Give all the fitted series, in their order."
        )
    spellings = {str(name).strip(): name for name in known}
    for name in names:
        if name not in places and str(name).strip() in spellings:
            raise ValueError(
                f"observed has the series {name!r}, and the fit {spellings[str(name).strip()]!r}. "
                "Write it as the fit does, or give a new series a name unlike the others."
            )
    members = np.array([places.get(name, -1) for name in names])
    if fitted.series is None and len(names) == len(known) and (members < 0).all():
        raise ValueError(
            f"The {len(known)} fitted series have no names, so those in observed may be the same "
            f"or new. If the same, number them from 0; if new, give them in two calls."
        )
    return members


def _are_bare(series: pd.Index | None, known: list[Any]) -> bool:
    """Tell whether labels are mere positions; beside numbered series, 0, 1, ... can be ids."""
    if series is None:
        return True
    are_ids = all(isinstance(name, int) for name in known)
    return is_positions(series) and (isinstance(series, pd.RangeIndex) or not are_ids)


def _require_offsets(model: pm.Model, process: Process) -> None:
    """Refuse a model in which ``pm.do`` has put other values in place of each series' own."""
    for block in pooled_blocks(process):
        for name in (x for x in block.derived if x.startswith(f"{block.name}_series_")):
            if name not in model.named_vars or not find_offsets([model[name]]):
                raise ValueError(
                    f"pm.do has set {name!r} for the fitted series, so observed must hold just "
                    f"those. For others, set {block.variables['offset']!r} and its spread instead."
                )
