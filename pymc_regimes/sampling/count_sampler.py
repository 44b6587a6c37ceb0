"""The work of `SplitMerge` on one chain of unknown size."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_regimes._typing import Floats
from pymc_regimes.blocks.contract import Block
from pymc_regimes.kernels.random import accepts
from pymc_regimes.kernels.record import Program, Record, repeat
from pymc_regimes.sampling import counts, jumps, moves
from pymc_regimes.sampling.codec import Point
from pymc_regimes.sampling.discovery import Group
from pymc_regimes.sampling.engine import Trace
from pymc_regimes.sampling.modes import Mode, fit_mode, log_evidence, make_library
from pymc_regimes.sampling.sampler import Sampler
from pymc_regimes.sampling.search import Search

_N_KEPT, _PILOT_SWEEPS, _SWEEPS_BEFORE_RESCUE = 2, 500, 100
_HOPELESS = 10.0  # in log evidence below the best count


class CountSampler(Sampler):
    """Sweeps, and then tries each move between counts. If it owns no block, it only moves.

    With thousands of observations a split or a birth almost never lands on a good fit. So a
    pilot explores each count, and jumps propose whole states from what it found.
    """

    def __init__(self, model: pm.Model, group: Group, owned: list[Block], *settings: Any) -> None:
        others = list(dict.fromkeys(x for terms in group.dependants.values() for x in terms))
        self._other_terms = model.compile_logp(others, **settings[-1]) if others else None
        super().__init__(model, group, owned, *settings)

    def pilot(self) -> Trace:
        engine, search, runs, evidence = self.engine, Search(self.engine), [], []
        self._modes: list[Mode] = []
        found = [search.start(1)]
        while True:
            for engine.state.values[:] in found:
                runs.append(engine.collect(search.sweep, _PILOT_SWEEPS))
                self._modes.append(fit_mode(engine, runs[-1]))
                evidence.append(log_evidence(engine, self._modes[-1]))
            is_hopeless = max(evidence[-2 * _N_KEPT :]) < max(evidence) - _HOPELESS
            if is_hopeless or found[0][0] == engine.n_regimes:
                break
            found = search.grow(found)[:_N_KEPT]
        roots = np.exp((np.array(evidence) - max(evidence)) / 2)
        self._chances = 0.98 * roots / roots.sum() + 0.02 / len(evidence)
        self._likeliest = runs[int(np.argmax(evidence))]
        return self._likeliest

    def make_programs(self) -> list[Program]:
        """Give the sweep, and then the three kinds of move."""
        engine, shared = self.engine, self.engine.shared
        halves = {x: engine.program(x, engine.blocks[::-1]) for x in ("split", "merge")}
        n_tries = 2 if self._is_alone else 1
        calls = [
            (
                counts.split_or_merge if engine.provides("split") else moves.stay,
                Record(shared=shared, **halves),
            ),
            (counts.birth_or_death, shared),
            (jumps.jump, make_library(engine, self._modes, self._chances, n_tries)),
        ]
        sweep = engine.sweep() if self.owned else Program()
        return [sweep + Program([(moves.measure, shared)]), *(Program([x]) for x in calls)]

    @property
    def _is_alone(self) -> bool:
        return bool(self.owned) and self._other_terms is None

    def begin(self, point: Point) -> None:
        """Start at a random count, unless the user chose one, and leave any poor local mode."""
        engine, moved = self.engine, self.moved(point)
        rng, values = engine.randomness.rng, engine.state.values
        if self.owned and moved <= {"n_states"}:
            is_free = self._is_alone and not moved  # a potential may rule counts out
            count = rng.integers(engine.n_regimes) + 1 if is_free else values[0]
            values[:] = Search(engine).start(int(count))
        if self._is_alone:  # no jump is accepted from where the proposal is thin
            self.draw(point, _SWEEPS_BEFORE_RESCUE)
            own, merits = values.copy(), []
            for values[:] in (own, self._likeliest.values[rng.integers(_PILOT_SWEEPS)]):
                merits.append((engine.shared.likelihood(), engine.state.in_use().sum()))
            gain, extra_parameters = np.subtract(merits[0], merits[1])
            if gain > 2 * max(extra_parameters, 0) - 5:
                values[:] = own

    def draw(self, point: Point, n_sweeps: int) -> Floats:
        """Return the share of each kind of move that was accepted."""
        if self._is_alone:
            program = np.vstack([x.addresses for x in self.programs])
            repeat(program, n_sweeps, accepted := np.zeros(len(program)))
            self.store(point)
            return accepted[-3:]
        accepted = np.zeros(3)
        for _ in range(n_sweeps):
            self.programs[0]()
            if self.owned:
                self.store(point)
            accepted += [self._try(move, point) for move in self.programs[1:]]
        return accepted / n_sweeps

    def _try(self, move: Program, point: Point) -> bool:
        """Make a move, and put it to a second Metropolis test for the rest of the model."""
        shared, rng = self.engine.shared, self.engine.randomness.rng
        saved, candidate = (shared.values.copy(), float(shared.fit)), dict(point)
        if move():
            self.store(candidate)
            terms = self._other_terms
            if terms is None or accepts(rng, float(terms(candidate) - terms(point))):
                point.update(candidate)
                return True
        shared.values[:], shared.fit[()] = saved
        return False

    def store(self, point: Point) -> None:
        """Draw afresh whatever is not in use, which follows its prior."""
        engine = self.engine
        engine.shared.draw_unused()
        if self.key is None:
            engine.renumber(engine.randomness.rng.permutation(int(engine.state.count)))
        super().store(point)

    def trace(self) -> Floats:
        count = self.engine.state.values[0]
        return np.array([count, -count, self.engine.shared.fit])
