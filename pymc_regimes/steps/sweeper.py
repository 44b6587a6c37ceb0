"""Gibbs sweeps over one chain and the likelihoods on it."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes import kernels
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes._threads import map_over_slices
from pymc_regimes._typing import Floats, Ints, Tensor
from pymc_regimes.blocks.base import Block
from pymc_regimes.blocks.breaks import BreakBlock
from pymc_regimes.blocks.dirichlet import DirichletBlock
from pymc_regimes.blocks.dynamic_quantile import DriftBlock
from pymc_regimes.blocks.logit import LogitBlock
from pymc_regimes.blocks.mixture import MixtureBlock
from pymc_regimes.blocks.normal import NormalBlock
from pymc_regimes.blocks.quantile import QuantileBlock
from pymc_regimes.blocks.regression import RegressionBlock
from pymc_regimes.distributions.process import Process
from pymc_regimes.steps.chains import BreakPart, DirichletPart
from pymc_regimes.steps.codec import Point
from pymc_regimes.steps.discovery import Group
from pymc_regimes.steps.emissions import NormalPart, RegressionPart
from pymc_regimes.steps.logit import LogitPart
from pymc_regimes.steps.mixture import MixturePart
from pymc_regimes.steps.parts import ChainPart, Compiled, EmissionPart, Part, Series
from pymc_regimes.steps.quantile import DriftPart, QuantilePart
from pymc_regimes.steps.tuning import (
    FEWEST_SWEEPS,
    TOO_STICKY,
    WINDOW,
    autocorrelation,
    choose_key,
    guess_path,
)

PARTS: dict[type[Block], Any] = {
    BreakBlock: BreakPart,
    DirichletBlock: DirichletPart,
    LogitBlock: LogitPart,
    DriftBlock: DriftPart,
    MixtureBlock: MixturePart,
    NormalBlock: NormalPart,
    QuantileBlock: QuantilePart,
    RegressionBlock: RegressionPart,
}
_N_STARTS, _SWEEPS_PER_START = 8, 8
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
        accepted = kernels.sweeps.sweep(
            rng, n_sweeps, *families, self.series.lengths, mask, layout.edges, layout.width
        )
        chain.unpack(families[0])
        self.part.unpack(families[1])
        return accepted

    def log_likelihood(self, dynamics: Any, P: Floats | None) -> float:
        total = kernels.batched.forward(*self.trellis(dynamics, P), self.layout.width)
        if self._mask is not None:
            total -= kernels.batched.forward(*self.frame(dynamics), self.layout.width)
        return total.sum()


class Sweeper:
    """Draws paths given the parameters, and parameters given the paths.

    It has a part for every conjugate block of the group, so that it can start and renumber
    them together, but its sweeps update only the parts in `owned`.
    """

    def __init__(self, model: pm.Model, group: Group, owned: list[Block], options: Any) -> None:
        series = [Series.of(model, rv) for rv in group.likelihoods]
        structures = [rv.owner.op.structure for rv in group.likelihoods]
        self.n_regimes = structures[0].layout.n_regimes

        def make_part(block: Any, *details: Any) -> Any:
            return PARTS[type(block)](model, block, *details) if group.is_conjugate(block) else None

        self.chain: ChainPart | None = make_part(group.chain, series)
        self.streams = [
            Stream(
                model,
                rv,
                data,
                make_part(block, data, self.n_regimes),
                self.chain is not None,
                options,
            )
            for rv, block, data in zip(group.likelihoods, group.emissions, series, strict=True)
        ]
        self.emissions = [stream.part for stream in self.streams if stream.part is not None]
        self.parts: list[Part] = [*self.emissions, *([self.chain] if self.chain else [])]
        self.owned = [part for part in self.parts if part.block in owned]
        self._needs_matrix = any(part.block.uses_chain for part in self.emissions)
        self._is_ordered = structures[0].end is not None
        self.is_exchangeable = (
            len(self.parts) == len(self.streams) + 1
            and all(part.block.is_exchangeable for part in self.parts)
            and all(structure.known is None for structure in structures)
        )
        self.is_compiled = (
            len(self.streams) == 1
            and not self.streams[0].is_large_panel
            and len(self.parts) == 2
            and all(isinstance(part, Compiled) for part in self.parts)
        )
        self.key: str | None = None
        self.mixes_quickly = False

    def load(self, point: Point) -> None:
        for part in self.parts:
            part.values = part.codec.read(point)
        for stream in self.streams:
            stream.load(point)

    def store(self, point: Point) -> None:
        for part in self.parts:
            part.codec.write(part.values, point)

    def begin(self, rng: Generator, point: Point, is_tuning: bool) -> None:
        """Give a new chain a start of its own, unless the user chose one."""
        if is_tuning and not any(part.codec.moved(point) for part in self.parts):
            self.disperse(rng)

    def _matrix(self) -> Floats | None:
        if not self._needs_matrix:
            return None
        weights = self.chain.values["P"] if self.chain else self.streams[0].given[1]
        return weights.reshape(self.n_regimes, self.n_regimes)

    def sweep(self, rng: Generator, n_sweeps: int, parts: list[Part]) -> float:
        """Sweep some of the parts, and return the mean of each sweep's lowest acceptance rate."""
        if self.is_compiled and len(parts) == len(self.parts):
            return self.streams[0].sweep_with(self.chain, rng, n_sweeps)
        return sum(self._sweep_once(rng, parts) for _ in range(n_sweeps)) / n_sweeps

    def _sweep_once(self, rng: Generator, parts: list[Part]) -> float:
        dynamics, P = self.chain and self.chain.dynamics(), self._matrix()
        paths = []
        for stream in self.streams:
            if stream.part is not None and stream.part in parts:
                stream.part.explore(rng, partial(stream.frame, dynamics), stream.layout)
            paths.append(stream.draw_path(rng, dynamics, P))
        return self._update(rng, paths, parts)

    def _update(self, rng: Generator, paths: list[Ints], parts: list[Part]) -> float:
        P, accepted = self._matrix(), 1.0
        for stream, path in zip(self.streams, paths, strict=True):
            if stream.part is not None and stream.part in parts:
                accepted = min(accepted, stream.part.update(rng, path.ravel(), P))
        if self.chain is not None and self.chain in parts:
            before = dict(self.chain.values)
            accepted = min(accepted, self.chain.update(rng, paths))
            if P is not None and not self._emissions_follow(rng, P):
                self.chain.values, accepted = before, 0.0
        return accepted

    def _emissions_follow(self, rng: Generator, old: Floats) -> bool:
        """Accept or reject a new matrix on behalf of likelihoods that depend on it."""
        new = self._matrix()
        assert new is not None
        followed = [part.follow_chain(old, new) for part in self.emissions]
        if not -rng.standard_exponential() < sum(log_ratio for _, log_ratio in followed):
            return False
        for part, (values, _) in zip(self.emissions, followed, strict=True):
            part.values = values
        return True

    def disperse(self, rng: Generator) -> None:
        """Move to the best of several random starts, each after a few sweeps."""
        default, found = [part.values for part in self.parts], []
        for _ in range(_N_STARTS if self.emissions else 1):
            for part, values in zip(self.parts, default, strict=True):
                part.values = dict(values)
            if self.emissions:
                paths = [
                    guess_path(rng, x.series, self.n_regimes, self._is_ordered)
                    for x in self.streams
                ]
                self._update(rng, paths, self.parts)
            self.sweep(rng, _SWEEPS_PER_START, self.parts)
            dynamics = self.chain and self.chain.dynamics()
            fit = sum(stream.log_likelihood(dynamics, self._matrix()) for stream in self.streams)
            found.append((fit, [part.values for part in self.parts]))
        for part, values in zip(self.parts, max(found, key=lambda x: x[0])[1], strict=True):
            part.values = values

    def keys(self) -> dict[str, Floats]:
        return self.emissions[0].keys(self._matrix())

    def prepare(self, rng: Generator, point: Point, order: str) -> None:
        """Run a pilot: it loads the kernels, gauges the mixing and settles the regimes' order."""
        self.load(point)
        self.disperse(rng)
        is_sorted, history, window = (
            self.is_exchangeable and self.emissions[0] in self.owned,
            [],
            [],
        )
        for _ in range(WINDOW):
            self.sweep(rng, FEWEST_SWEEPS, self.parts)
            window.append(self.trace())
            history.append(self.keys() if is_sorted else {})
        self.key = choose_key(history, order) if is_sorted else None
        self.mixes_quickly = autocorrelation(window) < TOO_STICKY

    def sort(self) -> None:
        """Renumber the regimes by the chosen key, which leaves an exchangeable posterior intact."""
        for emission in self.emissions:
            emission.tidy()
        if self.key is not None:
            key = self.keys()[self.key].tolist()
            if key != sorted(key):
                order, P = np.argsort(key), self._matrix()
                for part in self.parts:
                    part.permute(order, P)

    def run(self, rng: Generator, n_sweeps: int) -> float:
        """Sweep and renumber, and return the mean acceptance rate."""
        accepted = self.sweep(rng, n_sweeps, self.owned)
        self.sort()
        return accepted

    def trace(self) -> Floats:
        """List the owned values, for judging how well they mix."""
        return np.concatenate([np.ravel(x) for part in self.owned for x in part.values.values()])
