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
from pymc_regimes.sampling import moves, partitions
from pymc_regimes.sampling.codec import Codec, Point
from pymc_regimes.sampling.discovery import Group
from pymc_regimes.sampling.passes import count_moves
from pymc_regimes.sampling.state import WHOLE, State
from pymc_regimes.sampling.stream import Stream, read_series

#: The mean and sd of the features, by feature and regime.
Typical = tuple[Floats, Floats]


@dataclass(frozen=True)
class Trace:
    """What the engine held after each of some sweeps."""

    values: Floats
    features: Floats  # draw by feature by regime
    likelihood: Floats
    density: Floats

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Trace":
        return Trace(*(x[rows] for x in vars(self).values()))

    @classmethod
    def joined(cls, traces: Sequence["Trace"]) -> "Trace":
        return cls(*map(np.concatenate, zip(*(vars(x).values() for x in traces), strict=True)))

    @property
    def count(self) -> int:
        return int(self.values[-1, 0])

    @property
    def typical(self) -> Typical:
        features = self.features[..., : self.count]
        return features.mean(0), np.maximum(features.std(0), 1e-100)

    def commonest(self, engine: "Engine") -> "Trace":
        """Keep the draws with the most frequent count and choice of predictors."""
        choices = self.values[:, engine.state.kinds == WHOLE]
        _, which, counts = np.unique(choices, axis=0, return_inverse=True, return_counts=True)
        return self[which.ravel() == counts.argmax()]


class Engine:
    """Draws paths given the parameters, and parameters given the paths.

    Attributes
    ----------
    blocks : the conjugate ones, the chain last
    work : roughly what a sweep costs, in cells of a table
    n_leaps : how often a redrawn partition has moved a regime clean away
    shared : the record of the whole `State`, on which the moves work
    """

    def __init__(self, model: pm.Model, group: Group, given: Sequence[Any], point: Point) -> None:
        """``given`` evaluates, for each likelihood, the parts of its trellis that are not ours."""
        series = [read_series(model, rv) for rv in group.likelihoods]
        self.n_regimes = size = group.likelihoods[0].owner.op.structure.layout.n_regimes
        self.blocks, self.is_symmetric = group.sampled, group.is_symmetric
        self.is_closed = group.is_closed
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
                arrays: Any = {"y": data.y.ravel(), "path": paths[i], "table": stream.by_regime}
                arrays |= {"P": self._matrix()} if block.uses_chain else {}
                arrays["segments"] = Record(
                    cuts=np.zeros(room := size + partitions.MOST_CANDIDATES, np.int64),
                    evidence=np.zeros((room, room) if self.is_ordered else (0, 0)),
                    n_pieces=0,
                )
                add_record(block, [data], power=self.power, likelihood=stream.likelihood, **arrays)

        self.work = sum(x.arrays.table.size for x in self.streams) + self.paths.size * sum(
            x.work for x in self.blocks
        )
        self.work += 8 * partitions.N_CANDIDATES**2 * self.is_ordered
        self.n_leaps = np.array(0)
        self._likelihoods = dict(zip(group.emissions, group.likelihoods, strict=True))
        self._dynamics = self.program("tabulate", [self.chain]) + self._of_streams("lift")
        self.tabulate = self._dynamics + self.program("tabulate", self.emissions)
        self._followers = [block for block in self.emissions if block.uses_chain]
        self.shared = Record(
            values=self.state.values,
            kinds=self.state.kinds,
            rests=self.state.rests,
            cells=self.state.cells,
            features=self.features,
            fit=0.0,
            is_symmetric=self.is_symmetric,
            likelihood=self.tabulate + self._of_streams("likelihood"),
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

    def sweep(self, blocks: Collection[Block] | None = None, is_bold: bool = False) -> "Sweep":
        """Give a whole Gibbs sweep over some blocks, by default all; a bold one redraws breaks."""
        blocks = self.blocks if blocks is None else blocks
        before = self.tabulate + self.program("explore", blocks) + self._of_streams("complete")
        between = Program(self._partition(x) for x in self.emissions if is_bold and x in blocks)
        return Sweep(self, before, self._of_streams("draw"), between, self.update(blocks))

    def _partition(self, block: Block) -> tuple[Any, Record]:
        rv, law = self._likelihoods[block], self.records[block]
        own = self.streams[list(self._likelihoods).index(block)].arrays
        is_possible = (
            self.is_ordered
            and self.chain is not None
            and self.kernels[block].weigh_segments
            and len(own.paths) == 1
            and rv.owner.op.structure.known is None
        )
        if not is_possible:
            return None, law
        fields = {
            "path": law.path,
            "segments": law.segments,
            "edges": own.edges,
            "weights": own.weights,
        }
        weigh = self.program("weigh_segments", [block])
        return partitions.redraw_partition, Record(
            rng=self.randomness, weigh=weigh, n_leaps=self.n_leaps, **fields
        )

    def renumber(self, order: Ints) -> None:
        """Make regime ``order[i]`` regime ``i``."""
        moves.permute(self.shared, order)

    def collect(self, program: Program, n_draws: int, thin: int = 1) -> Trace:
        """Run a program repeatedly, keeping the state after every ``thin`` runs."""
        shapes = self.state.values.shape, self.features.shape, (), ()
        trace = Trace(*(np.empty((n_draws, *shape)) for shape in shapes))
        moves.collect(self.shared, np.tile(program.addresses, (thin, 1)), *vars(trace).values())
        return trace


class Sweep(Program):
    """A program that tabulates the densities, draws the paths, and updates given them."""

    def __init__(
        self, engine: Engine, before: Program, draw: Program, between: Program, update: Program
    ) -> None:
        super().__init__((before + draw + between + update).calls)
        self._engine, self._stages = engine, [before, draw, between, update]
        self._updates = [
            i - len(update.calls) for i, (x, _) in enumerate(update.calls) if x is not count_moves
        ]

    def after(self, moves: Program) -> "Sweep":
        """Put some moves before each sweep."""
        return Sweep(self._engine, moves + self._stages[0], *self._stages[1:])

    def run(self, n_sweeps: int) -> float:
        """Sweep, and return the lowest of the updates' acceptance rates."""
        means, streams = np.zeros(len(self.calls)), self._engine.streams
        if not any(stream.is_large_panel for stream in streams):
            repeat(self.addresses, n_sweeps, means)
            return min(means[self._updates])
        before, _, between, update = self._stages
        for _ in range(n_sweeps):  # compiled code starts no threads
            before()
            for stream in streams:
                stream.draw_on_threads(self._engine.randomness.rng)
            between()
            repeat(update.addresses, 1, means[-len(update.calls) :])
        return min(means[self._updates]) / n_sweeps
