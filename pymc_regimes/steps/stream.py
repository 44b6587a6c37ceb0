"""One likelihood as a sweep sees it: a trellis to draw paths from."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes import kernels
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes._threads import map_over_slices
from pymc_regimes._typing import Floats, Ints, Tensor
from pymc_regimes.distributions.process import Process
from pymc_regimes.steps.codec import Point
from pymc_regimes.steps.parts import Compiled, EmissionPart, Series

_CELLS_WORTH_THREADS = 300_000
_NO_MASK = np.empty(0)


class Stream:
    """One likelihood's trellis. What no part of ours supplies comes from the model's graph."""

    def __init__(
        self,
        model: pm.Model,
        rv: Tensor,
        series: Series,
        part: EmissionPart | None,
        has_chain: bool,
        options: Any,
    ) -> None:
        process = Process.of(rv)
        self.series, self.part, self.layout = series, part, process.structure.layout
        self._lift = process.structure.lift
        outputs = [] if has_chain else [process.init, process.weights]
        if part is None:
            outputs.append(process.table(model.rvs_to_values[rv]))
        self._evaluate = None
        if outputs:
            graph = model.replace_rvs_by_values(outputs)
            self._evaluate = model.compile_fn(
                graph, inputs=model.value_vars, on_unused_input="ignore", **options
            )
        self._shape = (*series.y.shape, self.layout.n_states)
        self.is_large_panel = len(series.y) > 1 and np.prod(self._shape) > _CELLS_WORTH_THREADS
        self._mask = None
        if process.structure.end is not None or process.structure.known is not None:
            shape = series.observed.shape[
                : series.observed.ndim - process.structure.emission.event_ndim
            ]
            self._mask = process.path_mask(shape).eval(mode=NUMPY_MODE).reshape(self._shape)
        self.given: list[Floats] = []
        self._call = kernels.jit.Settled()

    def load(self, point: Point) -> None:
        """Evaluate the pieces that stay fixed while the step runs."""
        if self._evaluate is not None:
            arrays = self._evaluate(point)
            core_ndims = [1, 2, 2] if len(arrays) > 1 else [2]
            self.given = [
                np.array(x, dtype=np.float64, order="C").reshape(-1, *x.shape[-n:])
                for x, n in zip(arrays, core_ndims, strict=False)
            ]

    def _dynamics(self, dynamics: tuple[Floats, Floats] | None) -> tuple[Floats, Floats]:
        if dynamics is None:
            return self.given[0], self.given[1]
        if self._lift is None:
            return dynamics
        init = np.zeros((len(dynamics[0]), self.layout.n_states))
        init[:, self._lift[0]] = dynamics[0]
        return init, dynamics[1].take(self._lift[1], -1)

    def frame(self, dynamics: Any) -> tuple[Any, ...]:
        """Give the trellis without the data, as `trellis` does with it."""
        mask = np.zeros(self._shape) if self._mask is None else self._mask
        return *self._dynamics(dynamics), mask, self.layout.edges

    def trellis(self, dynamics: Any, P: Floats | None) -> tuple[Any, ...]:
        """Give ``init``, ``weights``, ``table`` and ``edges`` with a first axis of series."""
        table = self.given[-1] if self.part is None else self.part.table(P)
        if table.shape[-1] != self.layout.n_states:
            table = table.take(self.layout.regimes, -1)
        table = table.reshape(self._shape)
        table = table if self._mask is None else table + self._mask
        return *self._dynamics(dynamics), table, self.layout.edges

    def draw_path(self, rng: Generator, dynamics: Any, P: Floats | None) -> Ints:
        uniforms, layout = rng.random(self._shape[:2]), self.layout
        *arrays, edges = self.trellis(dynamics, P)

        def draw(series: slice) -> Ints:
            own = (x if len(x) == 1 else x[series] for x in arrays)
            return kernels.batched.sample_paths(*own, edges, uniforms[series], layout.width)

        states = (
            np.vstack(map_over_slices(draw, len(uniforms)))
            if self.is_large_panel
            else draw(slice(None))
        )
        return states if layout.n_states == layout.n_regimes else layout.regimes[states]

    def sweep_with(self, chain: Any, rng: Generator, n_sweeps: int) -> float:
        """Sweep this likelihood and its chain, both `Compiled`, in one call."""
        assert isinstance(self.part, Compiled)
        families, layout = (chain.pack(), self.part.pack()), self.layout
        mask = _NO_MASK if self._mask is None else self._mask.ravel()
        accepted = self._call(
            kernels.sweeps.sweep,
            rng,
            n_sweeps,
            *families,
            self.series.lengths,
            mask,
            layout.edges,
            layout.width,
        )
        chain.unpack(families[0])
        self.part.unpack(families[1])
        return accepted

    def log_likelihood(self, dynamics: Any, P: Floats | None) -> float:
        total = kernels.batched.forward(*self.trellis(dynamics, P), self.layout.width)
        if self._mask is not None:
            total -= kernels.batched.forward(*self.frame(dynamics), self.layout.width)
        return total.sum()
