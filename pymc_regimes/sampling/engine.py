"""The engine: it lays out one chain with its likelihoods, and strings their kernels together.

This module and those it imports load numba, so the step methods import it on first use.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.contract import Block
from pymc_regimes.kernels.record import Program, Randomness, Record, repeat
from pymc_regimes.sampling import moves
from pymc_regimes.sampling.codec import Codec, Point
from pymc_regimes.sampling.discovery import Group
from pymc_regimes.sampling.state import State
from pymc_regimes.sampling.stream import Stream, read_series


@dataclass(frozen=True)
class Trace:
    """What the engine held after each of some sweeps."""

    values: Floats
    features: Floats  # draw by feature by regime
    density: Floats

    def __getitem__(self, rows: Any) -> "Trace":
        return Trace(self.values[rows], self.features[rows], self.density[rows])


class Engine:
    """Draws paths given the parameters, and parameters given the paths.

    Attributes
    ----------
    blocks : the conjugate ones, the chain last
    shared : the record of the whole `State`, on which the moves work
    """

    def __init__(self, model: pm.Model, group: Group, given: Sequence[Any], point: Point) -> None:
        """``given`` evaluates, for each likelihood, the parts of its trellis that are not ours."""
        series = [read_series(model, rv) for rv in group.likelihoods]
        self.n_regimes = size = group.likelihoods[0].owner.op.structure.layout.n_regimes
        self.blocks, self.is_symmetric = group.sampled, group.is_symmetric
        self.is_ordered = group.likelihoods[0].owner.op.structure.end is not None
        self.chain = group.chain if group.chain in self.blocks else None
        self.emissions = [block for block in self.blocks if block is not self.chain]
        self.codecs = {block: Codec(model, block) for block in self.blocks}
        self.kernels = {block: block.kernels() for block in self.blocks}
        self.feature_names = [name for block in self.blocks for name in block.features]
        self.randomness, self.power = Randomness(), np.array(1.0)
        self.features = np.zeros((len(self.feature_names), size))
        self.paths = np.zeros(sum(data.y.size for data in series), np.int64)

        even = np.full((size, size), 1 / size)
        self.state = State({x: x.pack(self.codecs[x].starts, even) for x in self.blocks}, size)
        common = {"rng": self.randomness, "count": self.state.count}
        counts, share = np.zeros((size + 1, size)), np.array(0.5)
        ends = np.cumsum([len(block.features) for block in self.blocks])
        features = dict(zip(self.blocks, np.split(self.features, ends), strict=False))
        self.records: dict[Block, Record] = {}

        def add_record(block: Block, data: Any, **fields: Any) -> None:
            values = self.state.views[block]
            fields |= common | {"features": features[block], "share": share} | values
            self.records[block] = Record(**fields | block.fields(model, data, values))

        if self.chain:
            add_record(self.chain, series, paths=self.paths, moves=counts)
        chain, self.streams = self.records.get(self.chain), []  # type: ignore[arg-type]
        paths = np.split(self.paths, np.cumsum([data.y.size for data in series]))
        for i, (rv, block, data) in enumerate(
            zip(group.likelihoods, group.emissions, series, strict=True)
        ):
            own = {"paths": paths[i].reshape(data.y.shape), "moves": counts, "is_first": i == 0}
            self.streams.append(
                stream := Stream(
                    rv, data, given[i], chain, block in self.blocks, point, **common, **own
                )
            )
            if block in self.blocks:
                arrays = {"y": data.y.ravel(), "path": paths[i], "table": stream.by_regime}
                arrays |= {"P": self._matrix()} if block.uses_chain else {}
                add_record(block, [data], power=self.power, likelihood=stream.likelihood, **arrays)

        self._dynamics = self.program("tabulate", [self.chain]) + self._of_streams("lift")
        self._tabulate = self._dynamics + self.program("tabulate", self.emissions)
        self._followers = [block for block in self.emissions if block.uses_chain]
        self.shared = Record(
            values=self.state.values,
            kinds=self.state.kinds,
            rests=self.state.rests,
            cells=self.state.cells,
            features=self.features,
            fit=0.0,
            is_symmetric=self.is_symmetric,
            likelihood=self._tabulate + self._of_streams("likelihood"),
            prior=self.program("log_prior"),
            describe=(self._dynamics if self._followers else Program()) + self.program("describe"),
            **{name: self.program(name) for name in ("tidy", "draw_unused", "recount")},
            **common,
        )

    def _matrix(self) -> Floats:
        return self.streams[0].arrays.weights.reshape(self.n_regimes, self.n_regimes)

    def _of_streams(self, name: str) -> Program:
        return sum((getattr(stream, name) for stream in self.streams), Program())

    def program(self, name: str, blocks: Collection[Block | None] | None = None) -> Program:
        """String together one kernel of each block that has it."""
        chosen = self.blocks if blocks is None else [x for x in blocks if x in self.blocks]
        return Program((getattr(self.kernels[x], name), self.records[x]) for x in chosen)

    def provides(self, name: str) -> bool:
        """Tell whether every block has a kernel."""
        return all(getattr(own, name) for own in self.kernels.values())

    def load(self, point: Point, rng: Generator) -> None:
        """Take the values from a point, and all randomness from a generator."""
        if rng is not getattr(self.randomness, "rng", None):
            self.randomness.use(rng)
        for stream in self.streams:
            stream.load(point)
        for block in self.blocks[::-1]:
            values = block.pack(self.codecs[block].read(point), self._matrix_for(block))
            for role, view in self.state.views[block].items():
                view[...] = values[role]

    def store(self, point: Point) -> None:
        """Put the values into a point."""
        for block, values in self.state.views.items():
            self.codecs[block].write(block.unpack(values, self._matrix_for(block)), point)

    def _matrix_for(self, block: Block) -> Floats | None:
        if block not in self._followers:
            return None
        self._dynamics()
        return self._matrix()

    def update(self, blocks: Collection[Block]) -> Program:
        """Give the program that redraws some blocks given the paths."""
        program = self.program("update", [x for x in self.emissions if x in blocks])
        if self.chain not in blocks:
            return program
        update = self.program("update", [self.chain])
        if self._followers:
            prior = self._dynamics + self.program("log_prior", self._followers)
            update = Program([(moves.vet, Record(shared=self.shared, move=update, judge=prior))])
        return program + self._of_streams("count_moves") + update

    def sweep(self, blocks: Collection[Block] | None = None) -> "Sweep":
        """Give a whole Gibbs sweep over some blocks, by default all."""
        blocks = self.blocks if blocks is None else blocks
        before = self._tabulate + self.program("explore", blocks) + self._of_streams("complete")
        return Sweep(self, before, self._of_streams("draw"), self.update(blocks))

    def renumber(self, order: Ints) -> None:
        """Make regime ``order[i]`` regime ``i``."""
        moves.permute(self.shared, order)

    def collect(self, program: Program, n_draws: int) -> Trace:
        """Run a program repeatedly, keeping the state after each run."""
        trace = Trace(
            *(np.empty((n_draws, *x)) for x in (self.state.values.shape, self.features.shape, ()))
        )
        moves.collect(self.shared, program.addresses, trace.values, trace.features, trace.density)
        return trace


class Sweep(Program):
    """A program that tabulates the densities, draws the paths, and updates given them."""

    def __init__(self, engine: Engine, before: Program, draw: Program, after: Program) -> None:
        super().__init__((before + draw + after).calls)
        self._engine, self._stages = engine, (before, after)
        counting = engine.streams[0].count_moves.calls[0][0]
        is_update = [False] * (before + draw).addresses.shape[0]
        self._is_update = np.array(is_update + [x is not counting for x, _ in after.calls])

    def run(self, n_sweeps: int) -> float:
        """Sweep, and return the lowest of the updates' acceptance rates."""
        means, streams = np.zeros(len(self.calls)), self._engine.streams
        if not any(stream.is_large_panel for stream in streams):
            repeat(self.addresses, n_sweeps, means)
            return min(means[self._is_update])
        before, after = self._stages
        for _ in range(n_sweeps):  # compiled code starts no threads
            before()
            for stream in streams:
                stream.draw_on_threads(self._engine.randomness.rng)
            repeat(after.addresses, 1, means[-len(after.calls) :])
        return min(means[self._is_update]) / n_sweeps
