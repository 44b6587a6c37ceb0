"""The engine: it lays out one chain with its likelihoods, and strings their kernels together.

This module and those it imports load numba, so the step methods import it on first use.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes._progress import Progress
from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.contract import Block, Observed, submodels_of
from pymc_regimes.blocks.pooling.pool import pool_record
from pymc_regimes.blocks.priors import places_of, prior_record
from pymc_regimes.kernels.compiler.record import Program, Randomness, Record, repeat
from pymc_regimes.kernels.numerics import priors
from pymc_regimes.sampling.engine import flips, moves, partitions, pooling
from pymc_regimes.sampling.engine.codec import Codec, Point
from pymc_regimes.sampling.engine.path_kernels import add_table, count_moves
from pymc_regimes.sampling.engine.path_sampler import PathSampler, read_series
from pymc_regimes.sampling.engine.state import State
from pymc_regimes.sampling.engine.trace import Trace
from pymc_regimes.sampling.steps.discovery import Group

_WORK_BETWEEN_TICKS = 5_000_000  # in cells of a table
#: The kernels that follow from a block's declared priors.
_DECLARED = {"log_prior": priors.log_prior, "draw_unused": priors.draw_unused}


class Engine:
    """Draws paths given the parameters, and parameters given the paths.

    Attributes
    ----------
    blocks : the submodels of the conjugate ones, the chain last
    holds_all : whether those are the chain and every likelihood
    symmetries : the only renumberings that are allowed, if a pattern rules any out
    work : roughly what a sweep costs, in cells of a table
    n_leaps : how often a redrawn partition has moved a regime clean away
    pools : by likelihood, the records of those whose offsets differ by regime, and the program
        that tabulates it
    shared : the record of the whole `State`, on which the moves work
    """

    def __init__(self, model: pm.Model, group: Group, given: Sequence[Any], point: Point) -> None:
        """``given`` evaluates, for each likelihood, the parts of its trellis that are not ours."""
        series = [read_series(model, rv) for rv in group.likelihoods]
        structures = [rv.owner.op.structure for rv in group.likelihoods]
        self.n_regimes = size = structures[0].layout.n_regimes
        self.blocks, self.is_ordered = submodels_of(group.sampled), structures[0].end is not None
        self.is_symmetric, self.is_closed = group.is_symmetric, group.is_closed
        self.symmetries = group.symmetries
        self.chain = group.chain if group.chain in self.blocks else None
        self.emissions = [block for block in self.blocks if block is not self.chain]
        self.holds_all = all(x in group.sampled for x in (group.chain, *group.emissions))
        self.codecs = {block: Codec(model, block) for block in self.blocks}
        self.kernels = {block: block.kernels() for block in self.blocks}
        even = np.full((size, size), 1 / size)
        self.state = State({x: x.pack(self.codecs[x].starts, even) for x in self.blocks}, size)
        self.randomness, self.power, self.n_leaps = Randomness(), np.array(1.0), np.array(0)
        self.progress = Progress()
        self.features = np.zeros((sum(len(block.features) for block in self.blocks), size))
        self.paths = np.zeros(sum(data.y.size for data in series), np.int64)
        self._added: dict[tuple[Block, str], list[tuple[Any, Record]]] = {}  # to a block's kernels
        self._before: dict[tuple[Block, str], Program] = {}
        self._make_records(model, group, series, given, point)

        self.work = self.paths.size * sum(block.work for block in self.blocks)
        self.work += sum(sampler.arrays.table.size for sampler in self.samplers)
        self.work += partitions.WORK * len(self._partitions)
        self._dynamics = self.program("tabulate", [self.chain]) + self._of_samplers("lift")
        self.tabulate = self._dynamics + self.program("tabulate", self.emissions)
        self._add_pools(group)
        self._followers = [block for block in self.emissions if block.uses_chain]
        matrix = self._dynamics if self._followers else Program()  # what their kernels read
        recount = self.program("recount", [self.chain]) + matrix
        self.shared = Record(
            **{
                name: getattr(self.state, name)
                for name in ("values", "count", "kinds", "rests", "cells")
            },
            **{name: self.program(name) for name in ("tidy", "log_ending")},
            **{name: matrix + self.program(name) for name in ("describe", "draw_unused")},
            recount=recount + self.program("recount", self.emissions),
            rng=self.randomness,
            features=self.features,
            fit=0.0,
            is_symmetric=self.is_symmetric,
            symmetries=np.empty((0, size), int) if self.symmetries is None else self.symmetries,
            holds_all=self.holds_all,
            likelihood=self.tabulate + self._of_samplers("likelihood"),
            prior=matrix + self.program("log_prior"),
        )

    def _make_records(
        self,
        model: pm.Model,
        group: Group,
        series: list[Observed],
        given: Sequence[Any],
        point: Point,
    ) -> None:
        """Give each block the record that `Kernels` describes, and each likelihood a sampler."""
        size, common = self.n_regimes, {"rng": self.randomness, "count": self.state.count}
        counts, share = np.zeros((size + 1, size)), np.array(0.5)
        features = np.split(self.features, np.cumsum([len(x.features) for x in self.blocks]))
        self.records: dict[Block, Record] = {}
        self.samplers: list[PathSampler] = []
        self._partitions: dict[Block, dict[str, Any]] = {}

        def add_record(block: Block, data: list[Observed], **fields: Any) -> Record:
            values, rows = self.state.views[block], features[self.blocks.index(block)]
            fields |= common | {"features": rows, "share": share} | values
            if block.has_compiled_priors or block.pool:
                vector = self.state.vectors[block]
                fields["priors"] = prior_record(block.packed, vector, **common)
                fields["pool"] = pool_record(block.pool, places_of(values), vector)
            fields |= block.fields(model, data, values)
            self.records[block] = Record(**{name: x for name, x in fields.items() if x is not None})
            return self.records[block]

        chain = self.chain and add_record(self.chain, series, paths=self.paths, moves=counts)
        paths = np.split(self.paths, np.cumsum([data.y.size for data in series]))
        for i, (rv, block) in enumerate(zip(group.likelihoods, group.emissions, strict=True)):
            data, is_ours = series[i], block in group.sampled
            own = {"paths": paths[i].reshape(data.y.shape), "moves": counts, "is_first": i == 0}
            self.samplers.append(
                sampler := PathSampler(rv, data, given[i], chain, is_ours, point, **common | own)
            )
            if block is None or not is_ours:
                continue
            own = {"path": paths[i], "likelihood": sampler.likelihood}
            own |= {"histories": np.ascontiguousarray(sampler.histories, np.int64)}
            own |= {"segments": partitions.make_segments(size), "power": self.power}
            own |= {"P": self._matrix()} if block.uses_chain else {}
            for j, part in enumerate(block.submodels):
                seen, table = part.observations(data), sampler.by_regime
                if j:  # the first writes the table, and the others add to it
                    table = np.zeros(table.shape)
                    tables = Record(total=sampler.by_regime, part=table)
                    self._added[part, "tabulate"] = [(add_table, tables)]
                add_record(part, [seen], y=seen.y.ravel(), table=table, **own)
            self._before |= block.couplings(self.records)
            is_free = len(data.y) == 1 and rv.owner.op.structure.known is None
            can_weigh = block in self.kernels and self.kernels[block].weigh_segments
            if self.is_ordered and chain and is_free and can_weigh:
                own = {
                    "trellis": sampler.arrays,
                    "segments": own["segments"],
                    "n_leaps": self.n_leaps,
                }
                self._partitions[block] = own | {"weigh": self.program("weigh_segments", [block])}

    def _add_pools(self, group: Group) -> None:
        """Give each block that has a pool its update, and a likelihood its flips."""
        pools: dict[Block | None, Record] = {}
        for pooled in (x for x in self.blocks if x.pool):
            fit = self.program("fit_cells", [pooled])
            pools[pooled] = pooling.make_record(pooled, self.records[pooled], fit)
            self._added[pooled, "update"] = [(pooling.update, pools[pooled])]
        # The chain's offsets bear on every likelihood, so they join in only if there is one.
        chain = pools.get(self.chain) if len(self.samplers) == 1 else None
        self.pools: dict[int, tuple[list[Record], Program]] = {}
        for i, (block, sampler) in enumerate(zip(group.emissions, self.samplers, strict=True)):
            parts = submodels_of([block])
            if own := [x for x in parts if x in pools and x.pool and x.pool.differs.any()]:
                self.pools[i] = [pools[x] for x in own], self.program("tabulate", parts)
                tabulate = self.tabulate if chain else self.pools[i][1]
                program = flips.program(self.pools[i][0], chain, tabulate, sampler)
                self._added[own[0], "explore"] = program.calls

    def _matrix(self) -> Floats:
        sampler = self.samplers[0]
        return sampler.arrays.weights.reshape(sampler.layout.n_states, -1)  # it may be padded

    def _of_samplers(self, name: str) -> Program:
        return sum((getattr(sampler, name) for sampler in self.samplers), Program())

    def program(self, name: str, blocks: Collection[Block | None] | None = None) -> Program:
        """String together one kind of kernel, from each block that has it."""
        chosen = self.blocks if blocks is None else [x for x in blocks if x in self.blocks]
        return Program(call for block in chosen for call in self._calls(block, name))

    def _calls(self, block: Block, name: str) -> list[tuple[Any, Record]]:
        record, own = self.records[block], getattr(self.kernels[block], name)
        added = self._added.get((block, name), [])
        if own is not None:
            kernels = own if isinstance(own, tuple) else [own]
            before = self._before.get((block, name), Program()).calls
            return [*before, *((x, record) for x in kernels), *added]
        if name in _DECLARED and block.has_compiled_priors:
            return [(_DECLARED[name], record.priors)]
        return added

    def provides(self, name: str) -> bool:
        """Tell whether every block has a kernel."""
        return all(self._calls(block, name) for block in self.blocks)

    def load(self, point: Point, rng: Generator) -> None:
        """Take the values from a point, and all randomness from a generator."""
        if rng is not getattr(self.randomness, "generator", None):
            self.randomness.use(rng)
        for sampler in self.samplers:
            sampler.load(point)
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
        size = self.n_regimes
        used = self._matrix()[:size, :size] * (np.arange(size) < self.state.values[0])
        return used / used.sum(1, keepdims=True)

    def update(self, blocks: Collection[Block]) -> Program:
        """Give the program that redraws some blocks given the paths."""
        program = self.program("update", [x for x in self.emissions if x in blocks])
        if self.chain not in blocks:
            return program
        update = self.program("update", [self.chain])
        if self._followers:
            prior = self._dynamics + self.program("log_prior", self._followers)
            update = Program([(moves.vet, Record(shared=self.shared, move=update, judge=prior))])
        return program + self._of_samplers("count_moves") + update

    @property
    def explore_chain(self) -> Program:
        """The chain's moves with the paths summed out, once all is tabulated."""
        if self.chain is None:
            return Program()
        likelihood = self._of_samplers("lift") + self._of_samplers("likelihood")
        own = Record(chain=self.records[self.chain], likelihood=likelihood)
        return Program([(self.kernels[self.chain].explore, own)])

    def sweep(
        self,
        blocks: Collection[Block] | None = None,
        is_collapsed: bool = False,
        recounts: bool = False,
        extra: Program | None = None,
    ) -> "Sweep":
        """Give a whole Gibbs sweep over some blocks, by default all.

        A collapsed one adds the costlier moves that integrate something out: it redraws all the
        breaks, and if it ``recounts`` also their number, and it lets the chain explore. Any
        ``extra`` moves run once all is tabulated, and must leave it so.
        """
        blocks = self.blocks if blocks is None else blocks
        before = self.tabulate + self.program("explore", set(blocks) - {self.chain})
        before += extra or Program()
        before += self.explore_chain if is_collapsed and self.chain in blocks else Program()
        before += self._of_samplers("complete")
        redrawn = [
            own for block, own in self._partitions.items() if is_collapsed and block in blocks
        ]
        most = self.n_regimes if recounts and len(self.samplers) == 1 else 0
        chain = {"dynamics": self._dynamics, "log_ending": self.program("log_ending"), "most": most}
        between = Program((partitions.redraw_partition, Record(**own | chain)) for own in redrawn)
        return Sweep(self, before, self._of_samplers("draw"), between, self.update(blocks))

    def renumber(self, order: Ints) -> None:
        """Make regime ``order[i]`` regime ``i``."""
        moves.permute(self.shared, order)

    def collect(self, program: Program, n_draws: int, thin: int = 1) -> Trace:
        """Run a program repeatedly, keeping the state after every ``thin`` runs."""
        shapes = self.state.values.shape, self.features.shape, (), ()
        trace = Trace(*(np.empty((n_draws, *shape)) for shape in shapes))
        calls = np.tile(program.addresses, (thin, 1))
        batch = max(_WORK_BETWEEN_TICKS // (self.work * thin), 1)
        for start in range(0, n_draws, batch):
            moves.collect(self.shared, calls, *vars(trace[start : start + batch]).values())
            self.progress.tick()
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
        means, samplers = np.zeros(len(self.calls)), self._engine.samplers
        if not any(sampler.is_large_panel for sampler in samplers):
            repeat(self.addresses, n_sweeps, means)
            return min(means[self._updates])
        before, _, between, update = self._stages
        for _ in range(n_sweeps):  # compiled code starts no threads
            before()
            for sampler in samplers:
                sampler.draw_on_threads(self._engine.randomness.generator)
            between()
            repeat(update.addresses, 1, means[-len(update.calls) :])
        return min(means[self._updates]) / n_sweeps
