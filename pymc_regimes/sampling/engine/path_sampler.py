"""One likelihood as the engine sees it: a trellis to draw paths from."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes._threads import map_over_slices
from pymc_regimes._typing import Ints, Tensor
from pymc_regimes.blocks.contract import Observed
from pymc_regimes.distributions.chain import LAST_IN_USE
from pymc_regimes.distributions.process import Process
from pymc_regimes.inputs import Data, Labels, without_wild
from pymc_regimes.kernels.compiler.record import Program, Record
from pymc_regimes.kernels.passes.batched import sample_paths
from pymc_regimes.sampling.engine import path_kernels
from pymc_regimes.sampling.engine.codec import Point
from pymc_regimes.trellis import dense_layout

_CELLS_WORTH_THREADS = 300_000


def read_series(model: pm.Model, rv: Tensor) -> Observed:
    """Read a likelihood's observations as the model now has them."""
    structure, value = Process.of(rv).structure, model.rvs_to_values[rv].astype("float64")
    observed = np.array(value.eval(mode=NUMPY_MODE))
    is_scored = structure.emission.is_scored(value).eval(mode=NUMPY_MODE)
    labels = structure.labels or Labels(is_scored.shape)
    if structure.blocks[1] is not None:  # pm.observe may have put in what its kernels cannot take
        structure.emission.check_data(Data(observed, labels), "observed")
    first = observed.reshape(*is_scored.shape, -1)[..., 0]
    y = np.where(is_scored, first, np.nan).reshape(-1, is_scored.shape[-1])
    return Observed(y, labels.lengths.ravel().astype(np.int64), observed, structure.known)


def _without_wild(series: Observed) -> Observed:
    labels = Labels(series.y.shape)
    y, observed = (
        without_wild(Data(x.reshape(*labels.shape, -1), labels)).values.reshape(x.shape)
        for x in (series.y, series.observed)
    )
    return Observed(y, series.lengths, observed)


class PathSampler:
    """The arrays of one trellis, and the programs that pass over them.

    Attributes
    ----------
    series : the observations that starts are guessed from, with gaps for any wild values
    by_regime : where a block writes its log densities, with all series end to end. If they
        depend on earlier regimes, the columns are the rows of ``histories``
    lift, likelihood, draw : programs that take over the chain's weights, give the log
        likelihood from the table, and draw the paths from it
    """

    def __init__(
        self,
        rv: Tensor,
        series: Observed,
        given: Any,
        chain: Any,
        has_block: bool,
        point: Point,
        **shared: Any,
    ) -> None:
        """``given`` evaluates what no block of ours supplies; ``chain`` is ours, if it is."""
        process = Process.of(rv)
        structure, self._given, self._has_chain = process.structure, given, chain is not None
        layout, lift = structure.layout, structure.lift if chain else None
        if chain and layout.is_dense:
            layout = dense_layout(chain.init.shape[1])  # it may be padded
        elif lift is not None and chain.init.shape[1] > layout.n_regimes:
            sources, targets = np.divmod(lift[1], layout.n_regimes)
            lift = lift[0], sources * chain.init.shape[1] + targets
        init, weights = (chain.init, chain.weights) if chain else self._evaluate(point)[:2]
        if lift is not None:
            init, weights = np.zeros((len(init), layout.n_states)), weights.take(lift[1], -1)
        table, mask = np.zeros((*series.y.shape, layout.n_states)), np.empty(0)
        endings = np.arange(0)  # the rows at which the last regime in use must be reached
        if chain and structure.end == LAST_IN_USE:
            endings = series.y.shape[1] * np.arange(len(table)) + series.lengths - 1
            process = replace(process, structure=replace(structure, end=None))
        if process.structure.end is not None or structure.known is not None:
            shape = series.observed.shape[: series.observed.ndim - process.event_ndim]
            mask = np.array(process.path_mask(shape).eval(mode=NUMPY_MODE)).ravel()
        self.histories, columns = np.unique(layout.history, axis=0, return_inverse=True)
        self.by_regime = table.reshape(-1, layout.n_states)
        if has_block and layout.n_states > layout.n_regimes:
            self.by_regime = np.zeros((series.y.size, len(self.histories)))
        elif not has_block and endings.size:  # what is spare now may be needed by the next move
            self.by_regime, columns = self.by_regime.copy(), np.arange(layout.n_states)
        else:
            columns = columns[:0]
        self.series, self.layout = _without_wild(series), layout
        self.is_large_panel = len(table) > 1 and table.size > _CELLS_WORTH_THREADS
        self.arrays = Record(
            init=init,
            weights=weights,
            table=table,
            by_regime=self.by_regime,
            columns=columns.ravel().astype(np.int64),
            mask=mask,
            masses=np.zeros(len(table)),
            endings=endings,
            edges=layout.edges,
            regimes=layout.regimes,
            lengths=series.lengths,
            **shared,
        )
        fast = Record(trellis=self.arrays, width=layout.width)
        self.complete = Program([(path_kernels.complete_table, self.arrays)])
        self.count_moves = Program([(path_kernels.count_moves, self.arrays)])
        self.likelihood = self.complete + Program([(path_kernels.log_mass, fast)])
        self.draw, self.lift = Program([(path_kernels.draw_paths, fast)]), Program()
        if lift is not None:
            own = {"trellis": self.arrays, "starts": lift[0], "edges": lift[1]}
            lifting = Record(init=chain.init, weights=chain.weights, **own)
            self.lift = Program([(path_kernels.lift, lifting)])

    def _evaluate(self, point: Point) -> list[Any]:
        """Give those of the start, weights and table that are not ours, by series."""
        arrays = [] if self._given is None else self._given(point)
        core_ndims = [2] if self._has_chain else [1, 2, 2]
        return [
            np.array(x, dtype=np.float64, order="C").reshape(-1, *x.shape[-n:])
            for x, n in zip(arrays, core_ndims, strict=False)
        ]

    def load(self, point: Point) -> None:
        """Evaluate the pieces that stay fixed while the step runs."""
        if self._given is not None:
            own = self.arrays
            targets = [] if self._has_chain else [own.init, own.weights]
            targets.append(self.by_regime.reshape(*own.table.shape[:2], -1))
            for target, array in zip(targets, self._evaluate(point), strict=False):
                target[...] = array

    def draw_on_threads(self, rng: Generator) -> None:
        """Do as `draw`, sharing the series among the cores."""
        own, layout = self.arrays, self.layout
        uniforms = rng.random(own.paths.shape)

        def draw(series: slice) -> Ints:
            arrays = own.init, own.weights, own.table
            init, weights, table = (x if len(x) == 1 else x[series] for x in arrays)
            return sample_paths(init, weights, table, own.edges, uniforms[series], layout.width)

        own.paths[...] = layout.regimes[np.vstack(map_over_slices(draw, len(uniforms)))]
