"""One step method's work on one chain with its likelihoods."""

import logging
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from pytensor.compile import SharedVariable

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.contract import Block, submodels_of
from pymc_regimes.blocks.ordering import Key, choose_key, on_a_line
from pymc_regimes.blocks.pattern import most_rising
from pymc_regimes.distributions.process import Process
from pymc_regimes.kernels.compiler.record import Program
from pymc_regimes.sampling.engine import labels
from pymc_regimes.sampling.engine.codec import Codec, Point
from pymc_regimes.sampling.engine.engine import Engine
from pymc_regimes.sampling.engine.trace import Trace, Typical
from pymc_regimes.sampling.modes.exploration import Exploration, Plan
from pymc_regimes.sampling.modes.search import Search
from pymc_regimes.sampling.steps.discovery import Group
from pymc_regimes.sampling.steps.preparation import preparing

_log = logging.getLogger("pymc")


def compile_given(model: pm.Model, group: Group, i: int, options: Any) -> Any:
    """Compile the parts of a likelihood's trellis that no block of the engine supplies."""
    process = Process.of(rv := group.likelihoods[i])
    value = model.rvs_to_values[rv]
    outputs = [] if group.chain in group.sampled else [process.init, process.weights_given(value)]
    if group.emissions[i] not in group.sampled:
        outputs.append(process.table(value))
    if not outputs:
        return None
    graph = model.replace_rvs_by_values(outputs)
    return model.compile_fn(graph, inputs=model.value_vars, on_unused_input="ignore", **options)


class Sampler:
    """Sweeps the ``owned`` blocks. If it leads, it also moves and renumbers all the engine's.

    The engine holds addresses and copies of the data. So it is built anew in another process,
    and after ``pm.set_data``.

    Attributes
    ----------
    key : what rises with the regime's number
    typical : for each count, the regimes that draws are aligned with; without, they are sorted
    """

    def __init__(
        self,
        model: pm.Model,
        group: Group,
        owned: list[Block],
        point: Point,
        order: str,
        options: Any,
    ) -> None:
        self.model, self.group, self.owned, self.order = model, group, submodels_of(owned), order
        self._given = [
            compile_given(model, group, i, options) for i in range(len(group.likelihoods))
        ]
        self._data = [x for x in model.data_vars if isinstance(x, SharedVariable)]
        self._nuts_codec = group.nuts_chain and Codec(model, group.nuts_chain)
        self._seen: list[Any] | None = None
        self._engine: Engine | None = None
        self.key: Key | None = None
        self.typical: dict[int, Typical] = {}
        self.load(point, np.random.default_rng(0))
        if self.key is not None:
            _log.info(f"The regimes of {group.likelihoods[0].name} are in order of {self.key}.")

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_engine": None, "programs": None}

    @property
    def engine(self) -> Engine:
        assert self._engine is not None
        return self._engine

    @property
    def leads(self) -> bool:
        """Whether it owns the first likelihood, and every block can be moved between modes."""
        engine = self.engine
        is_first = bool(engine.emissions) and engine.emissions[0] in self.owned
        return is_first and engine.provides("log_prior") and bool(engine.emissions[0].features)

    @property
    def mixes_quickly(self) -> bool:
        """Whether it has settled by its first draw, and so needs little tuning."""
        return self.group.is_closed and self.engine.provides("log_prior")

    def load(self, point: Point, rng: Generator) -> None:
        """Take the state from a point."""
        data = [x.container.storage[0] for x in self._data]
        is_new = self._seen is None or any(
            x is not y for x, y in zip(data, self._seen, strict=True)
        )
        if is_new or self._engine is None:
            self._engine, self._seen = Engine(self.model, self.group, self._given, point), data
            if is_new:
                with preparing(self.engine, self._needed(), explores=self.leads):
                    with self._exploring("A pilot run"):
                        self._pilot(point)
                    # Parallel chains would each compile what the pilot did not run.
                    _ = sum(self._needed(), Program()).addresses
            self.follow(self.plan)
        self.engine.load(point, rng)

    def _needed(self) -> list[Program]:
        """List the programs that it will run whatever its plan."""
        return [self.engine.sweep(None if self.leads else self.owned, is_collapsed=self.leads)]

    def _exploring(self, who: str) -> AbstractContextManager[None]:
        name = self.group.likelihoods[0].name
        task = f"{who} is looking for the modes of {name}"
        return self.engine.progress.following(task, "trying scattered starts")

    def follow(self, plan: Plan) -> None:
        """Make the programs that carry out a plan."""
        engine, self.plan = self.engine, plan
        self.programs: Any = (
            plan.sweep(engine)
            if plan.modes
            else engine.sweep(self.owned, plan.is_collapsed, extra=plan.hop(engine))
        )

    def explore(self) -> Exploration | None:
        return Exploration(self.engine, self._expected) if self.leads else None

    def _pilot(self, point: Point) -> None:
        """Explore once for all chains, with a seed of its own, to agree on the labels.

        If it needs jumps, every chain looks hard for modes, and is given one of the pilot's
        only if it fails to find it. It keeps the pilot's plan only if it is given no tuning.
        """
        engine = self.engine
        engine.load(point, np.random.default_rng(0))
        self._expected: list[Trace] = []
        found = self.explore()
        self.plan = self._pilot_plan = found.plan if found else Plan()
        self._has_begun = False
        self._expected = found.heavy if found else []
        if found and self.leads and (engine.is_symmetric or self._nuts_codec):
            self._settle_labels(found.trace, found.runs)

    def _settle_labels(self, trace: Trace, runs: list[Trace]) -> None:
        engine, block, by_count = self.engine, self.group.sampled[0], {}
        counts = trace.values[:, 0]
        for run in runs[::-1]:
            is_visited = (counts == run.count).sum() > len(run) / 4
            by_count[run.count] = trace[counts == run.count] if is_visited else run
        for draws in by_count.values():
            labels.align(engine, draws, force=True)
        keys = {
            n: on_a_line(block, block.key_values(x.features[..., :n])) for n, x in by_count.items()
        }
        likeliest = max(keys, key=lambda n: (counts == n).sum())
        wanted = self.group.order if self.order == "auto" else self.order
        self.key = choose_key(block, wanted, keys[likeliest])
        self.typical = {}
        for n, draws in by_count.items() if self.order == "auto" else ():
            order = most_rising(keys[n][self.key].mean(0), self.group.symmetries)
            self.typical[n] = tuple(x.take(order, 1) for x in draws.typical)  # type: ignore[assignment]

    def begin(self, point: Point) -> None:
        """Give a new chain a start, and a plan, of its own."""
        engine, given, self._has_begun = self.engine, self.engine.state.values.copy(), True
        is_chosen = any(codec.moved(point) for codec in engine.codecs.values())
        with self._exploring("Before its first draw, a chain"):
            found = self.explore()
        if found:
            self.follow(found.plan)
        elif engine.blocks[0] in self.owned:
            search = Search(engine)
            search.screen([search.random_start(engine.n_regimes)], 8, [])
        if is_chosen and not self.group.is_closed:  # they may go with other initial values
            engine.state.values[:] = given

    def begin_untuned(self) -> None:
        """Give a new chain the pilot's plan, in place of any that an earlier chain left."""
        if self._has_begun:
            self.follow(self._pilot_plan)

    def draw(self, point: Point, n_sweeps: int) -> Any:
        """Sweep, put the state into the point, and return the acceptance rate."""
        accepted = self.programs.run(n_sweeps)
        self.store(point)
        return accepted

    def _numbering(self) -> Ints:
        engine = self.engine
        if typical := self.typical.get(count := int(engine.state.count)):
            return labels.numbering(engine.shared, *typical)
        engine.shared.describe()
        assert self.key is not None
        values = self.group.sampled[0].key_values(engine.features)[self.key][:count]
        return most_rising(values, self.group.symmetries)

    def store(self, point: Point) -> None:
        """Renumber the regimes, which leaves an exchangeable posterior intact, and record them."""
        self.engine.shared.tidy()
        if self.key is not None:
            self.engine.renumber(order := self._numbering())
            if self._nuts_codec and self.group.nuts_chain:
                values = self.group.nuts_chain.permute(self._nuts_codec.read(point), order, None)
                self._nuts_codec.write(values, point)
        self.engine.store(point)

    def trace(self) -> Floats:
        """List the owned values but for any series' own, for judging how well they mix."""
        views = self.engine.state.views
        own = ((block.packed[role], x) for block in self.owned for role, x in views[block].items())
        return np.concatenate([x.ravel() for held, x in own if "series" not in held.axes])
