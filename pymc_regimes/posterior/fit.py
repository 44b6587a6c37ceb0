"""A model and its draws, read as one trellis per draw and series."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_regimes._graph import NUMPY_MODE, Evaluator, parents
from pymc_regimes._typing import Bools, Floats, InferenceData, Tensor
from pymc_regimes.distributions.build import fingerprint
from pymc_regimes.distributions.process import Process, RegimeRV
from pymc_regimes.inputs import Data
from pymc_regimes.posterior.draws import Draws, find_variable, observed_data
from pymc_regimes.posterior.labelling import label, pad
from pymc_regimes.posterior.new_data import NewData, with_new_data
from pymc_regimes.trellis import Trellis

# Beyond this many table cells, compiling the emission repays its cost.
_CELLS_WORTH_COMPILING = 1e8
_OVERHEAD_IN_CELLS = 1e4


class Fit:
    """One switching variable of a model, with the draws of its parameters.

    Attributes
    ----------
    process : the variable's structure and tensors, pointed at ``data``
    data : the observations
    draws : the posterior draws of the free variables that the process depends on
    """

    def __init__(
        self,
        idata: InferenceData | None,
        model: pm.Model | None,
        var_name: str | None,
        **new: Unpack[NewData],
    ) -> None:
        self.model, self.rv = find_variable(idata, model, var_name, RegimeRV)
        self.name: str = self.rv.name
        self.process = Process.of(self.rv)
        structure = self.process.structure
        self.data: Data = observed_data(self.model, self.rv, structure.labels)
        variables = parents(self.model, self.process.tensors)
        self.draws = Draws(idata, self.model, self.rv, variables, fingerprint(self.process))
        self.layout, self.emission = structure.layout, structure.emission
        self.n_regimes = self.draws.n_regimes or self.layout.n_regimes
        self.regime_names = list(structure.regime_names or range(self.n_regimes))[: self.n_regimes]
        if any(value is not None for value in new.values()):
            self.process, self.data = with_new_data(self.model, self.process, self.data, **new)

    @property
    def value(self) -> Tensor:
        return pt.constant(self.data.values)

    @property
    def observed(self) -> xr.DataArray:
        """The observations, labelled."""
        return self.label(self.data.values, self.name, per_draw=False, **self.variable_axis)

    @property
    def variable_axis(self) -> dict[str, Any]:
        """The last axis of a multivariate series; empty for a scalar one."""
        columns = self.data.labels.columns
        if not self.emission.event_ndim:
            return {}
        return {"variable": range(self.data.values.shape[-1]) if columns is None else columns}

    @cached_property
    def is_scored(self) -> Bools:
        """Which observations have a likelihood term."""
        return self.emission.is_scored(self.value).eval(mode=NUMPY_MODE)

    def find_regime(self, state: Any) -> int:
        """Number a regime given by name or number."""
        if isinstance(state, str | int | np.integer) and not isinstance(state, bool):
            if state in self.regime_names:
                return self.regime_names.index(state)
            if not isinstance(state, str) and 0 <= state < self.n_regimes:
                return int(state)
        raise ValueError(
            f"state={state!r} is not a regime of {self.name!r}. Its regimes are "
            f"{self.regime_names}; give a name, or a number from 0 to {self.n_regimes - 1}."
        )

    def evaluator(self, outputs: Sequence[Tensor], **options: Any) -> Evaluator:
        """Prepare to evaluate tensors at every draw, compiling only if the job is large."""
        cells = self.data.values.size * self.layout.n_states + _OVERHEAD_IN_CELLS
        mode = None if cells * len(self.draws) > _CELLS_WORTH_COMPILING else NUMPY_MODE
        return Evaluator(self.model, outputs, mode=mode, **options)

    @cached_property
    def _evaluate_trellis(self) -> Evaluator:
        process = self.process
        return self.evaluator([process.init, process.weights, process.table(self.value)])

    def trellises(self, point: Mapping[str, Any]) -> list[Trellis]:
        """Give the trellis of each series at one draw."""
        if not point:
            return self._fixed_trellises
        return self._trellises(point)

    @cached_property
    def _fixed_trellises(self) -> list[Trellis]:
        return self._trellises({})

    def _trellises(self, point: Mapping[str, Any]) -> list[Trellis]:
        init, weights, table = self._evaluate_trellis(point)
        labels, end = self.data.labels, self.process.structure.end
        *batch, n_steps = labels.shape
        if weights.shape[-2] not in (1, n_steps) or table.shape[:-1] != labels.shape:
            raise ValueError(
                f"The data have {n_steps} time steps, but P has {weights.shape[-2]} and the "
                f"emission {table.shape[-2]}. Give new covariates for every step."
            )
        parts = (
            np.require(np.broadcast_to(x, (*batch, *x.shape[-n:])), np.float64, ["C", "W"]).reshape(
                -1, *x.shape[-n:]
            )
            for x, n in ((init, 1), (weights, 2), (table, 2))
        )
        ends = self.process.structure.end_steps(labels).ravel()
        return [
            Trellis(
                start,
                moves[:length],
                rows[:length],
                self.layout,
                None if end is None else (last, end),
            )
            for start, moves, rows, length, last in zip(
                *parts, labels.lengths.ravel(), ends, strict=True
            )
        ]

    def each_draw(
        self, function: Callable[[Trellis], Any], progress: str | None = None
    ) -> Iterator[list[Any]]:
        """Apply a function to every series' trellis, one draw at a time."""
        for point in self.draws.points(progress):
            yield [function(trellis) for trellis in self.trellises(point)]

    def collect(
        self,
        function: Callable[[Trellis], np.ndarray],
        *,
        per_draw: bool,
        progress: str | None = None,
        fill: float = np.nan,
    ) -> np.ndarray:
        """Average a function of the trellis over draws, or keep it by chain and draw.

        The function's result has time as its first axis; that of short series is padded.
        """
        return self.combine(self.each_draw(function, progress), per_draw=per_draw, fill=fill)

    def combine(
        self, results: Iterator[list[np.ndarray]], *, per_draw: bool, fill: float = np.nan
    ) -> np.ndarray:
        """Average results by series over draws, holding one draw at a time, or keep them all."""
        shape = self.data.labels.shape
        first = next(results)
        if not per_draw:
            totals = [np.array(part, dtype=np.float64) for part in first]
            for parts in results:
                for total, part in zip(totals, parts, strict=True):
                    total += part
            return pad([total / len(self.draws) for total in totals], shape, fill)
        padded = pad(first, shape, fill)
        kept = self.draws.allocate(padded.shape, padded.dtype)
        kept[0] = padded
        for i, parts in enumerate(results, start=1):
            kept[i] = pad(parts, shape, fill)
        return kept.reshape(*self.draws.shape, *padded.shape)

    def by_regime(self, by_state: Floats) -> Floats:
        """Add up a last axis of states within the regimes in use."""
        return self.layout.by_regime(by_state)[..., : self.n_regimes]

    def label(
        self, values: np.ndarray, name: str, *, per_draw: bool, **axes: Sequence[Any] | pd.Index
    ) -> xr.DataArray:
        """Label an array of (chain, draw), series, time and then the given axes."""
        return label(values, name, self.data.labels, self.draws.coords if per_draw else {}, axes)
