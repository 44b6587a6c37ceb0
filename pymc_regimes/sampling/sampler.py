"""One step method's work on one chain with its likelihoods."""

import logging
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from pytensor.compile import SharedVariable

from pymc_regimes._typing import Floats
from pymc_regimes.blocks.contract import Block
from pymc_regimes.distributions.process import Process
from pymc_regimes.sampling.codec import Point
from pymc_regimes.sampling.discovery import Group
from pymc_regimes.sampling.engine import Engine, Trace
from pymc_regimes.sampling.labels import choose_key, keys_of
from pymc_regimes.sampling.search import Search
from pymc_regimes.sampling.tuning import TOO_STICKY, WINDOW, autocorrelation

_log = logging.getLogger("pymc")


def _compile_given(model: pm.Model, group: Group, i: int, options: Any) -> Any:
    """Compile the parts of a likelihood's trellis that no block of the engine supplies."""
    process = Process.of(rv := group.likelihoods[i])
    outputs = [] if group.chain in group.sampled else [process.init, process.weights]
    if group.emissions[i] not in group.sampled:
        outputs.append(process.table(model.rvs_to_values[rv]))
    if not outputs:
        return None
    graph = model.replace_rvs_by_values(outputs)
    return model.compile_fn(graph, inputs=model.value_vars, on_unused_input="ignore", **options)


class Sampler:
    """Sweeps the ``owned`` blocks, but starts and renumbers all the engine's together.

    The engine holds addresses and copies of the data. So it is built anew in another process,
    and after ``pm.set_data``.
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
        self.model, self.group, self.owned, self.order = model, group, owned, order
        self._given = [
            _compile_given(model, group, i, options) for i in range(len(group.likelihoods))
        ]
        self._data = [x for x in model.data_vars if isinstance(x, SharedVariable)]
        self._seen: list[Any] | None = None
        self._engine: Engine | None = None
        self.key: str | None = None
        self.mixes_quickly = False
        self.load(point, np.random.default_rng(0))
        if self.key is not None:
            _log.info(f"The regimes of {group.likelihoods[0].name} are in order of {self.key}.")

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_engine": None, "programs": None}

    @property
    def engine(self) -> Engine:
        assert self._engine is not None
        return self._engine

    def load(self, point: Point, rng: Generator) -> None:
        """Take the state from a point."""
        data = [x.container.storage[0] for x in self._data]
        is_new = self._seen is None or any(
            x is not y for x, y in zip(data, self._seen, strict=True)
        )
        if is_new or self._engine is None:
            self._engine, self._seen = Engine(self.model, self.group, self._given, point), data
            if is_new:  # the pilot has a seed of its own, so that every process gets the same
                self.engine.load(point, np.random.default_rng(0))
                self._settle_order(self.pilot())
            self.programs = self.make_programs()
        self.engine.load(point, rng)

    def make_programs(self) -> Any:
        return self.engine.sweep(self.owned)

    def pilot(self) -> Trace:
        """Make a short run, which gauges the mixing and shows what tells the regimes apart."""
        search, engine = Search(self.engine), self.engine
        engine.state.values[:] = search.start(engine.n_regimes)
        trace = engine.collect(search.sweep + search.sweep, WINDOW)
        self.mixes_quickly = autocorrelation(trace.values) < TOO_STICKY
        return trace

    def _settle_order(self, pilot: Trace) -> None:
        engine = self.engine
        if (
            engine.is_symmetric
            and engine.emissions[0] in self.owned
            and engine.emissions[0].features
        ):
            features = pilot.features[..., : int(pilot.values[0, 0])]
            self.key = choose_key(keys_of(engine.emissions[0].features, features), self.order)

    def moved(self, point: Point) -> set[str]:
        """List the roles for which the user chose initial values."""
        return set().union(*(codec.moved(point) for codec in self.engine.codecs.values()))

    def begin(self, point: Point) -> None:
        """Give a new chain a start of its own, unless the user chose one."""
        if not self.moved(point):
            self.engine.state.values[:] = Search(self.engine).start(self.engine.n_regimes)

    def draw(self, point: Point, n_sweeps: int) -> Any:
        """Sweep, put the state into the point, and return the acceptance rate."""
        accepted = self.programs.run(n_sweeps)
        self.store(point)
        return accepted

    def store(self, point: Point) -> None:
        """Renumber the regimes, which leaves an exchangeable posterior intact, and record them."""
        engine = self.engine
        engine.shared.tidy()
        if self.key is not None:
            engine.shared.describe()
            key = keys_of(engine.emissions[0].features, engine.features)[self.key]
            engine.renumber(key[: int(engine.state.count)].argsort())
        engine.store(point)

    def trace(self) -> Floats:
        """List the owned values, for judging how well they mix."""
        views = self.engine.state.views
        return np.concatenate([x.ravel() for block in self.owned for x in views[block].values()])
