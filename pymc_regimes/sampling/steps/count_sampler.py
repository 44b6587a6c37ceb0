"""The work of `SplitMerge` on one chain of unknown size."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_regimes._typing import Floats
from pymc_regimes.blocks.contract import Block
from pymc_regimes.kernels.compiler.record import Program, Record, repeat
from pymc_regimes.kernels.numerics.random import accepts
from pymc_regimes.sampling.engine import counts, moves
from pymc_regimes.sampling.engine.codec import Point
from pymc_regimes.sampling.modes.exploration import Exploration, Plan
from pymc_regimes.sampling.steps.discovery import Group
from pymc_regimes.sampling.steps.sampler import Sampler


class CountSampler(Sampler):
    """Sweeps, and then tries each move between counts. If it owns no block, it only moves.

    With thousands of observations a split or a birth almost never lands on a good fit. So each
    chain explores every count, and jumps propose whole states from what it found.
    """

    def __init__(self, model: pm.Model, group: Group, owned: list[Block], *settings: Any) -> None:
        others = list(dict.fromkeys(x for terms in group.dependants.values() for x in terms))
        self._other_terms = model.compile_logp(others, **settings[-1]) if others else None
        super().__init__(model, group, owned, *settings)

    def _local_moves(self) -> list[Program]:
        engine, shared = self.engine, self.engine.shared
        halves = {x: engine.program(x, engine.blocks[::-1]) for x in ("split", "merge")}
        split = counts.split_or_merge if engine.provides("split") else moves.stay
        return [
            Program([(split, Record(shared=shared, **halves))]),
            Program([(counts.birth_or_death, shared)]),
        ]

    def _needed(self) -> list[Program]:
        return super()._needed() + self._local_moves()

    def explore(self) -> Exploration | None:
        if not self.engine.holds_all:
            return None
        return Exploration(self.engine, local_moves=sum(self._local_moves(), Program()))

    def follow(self, plan: Plan) -> None:
        """Make the sweep, and then the three kinds of move."""
        engine, self.plan = self.engine, plan
        sweep = (
            engine.sweep(is_collapsed=True, recounts=self._is_alone) if self.owned else Program()
        )
        self.programs = [
            sweep + Program([(moves.measure, engine.shared)]),
            *self._local_moves(),
            plan.jumps(engine, 2 if self._is_alone else 1),
        ]

    @property
    def _is_alone(self) -> bool:
        return bool(self.owned) and self._other_terms is None

    def begin(self, point: Point) -> None:
        given = self.engine.state.values.copy()
        super().begin(point)
        if not self._is_alone:  # the rest of the model may rule counts out
            self.engine.state.values[:] = given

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
        shared, rng = self.engine.shared, self.engine.randomness.generator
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
        if self.key is None and engine.is_symmetric:
            engine.renumber(engine.randomness.generator.permutation(int(engine.state.count)))
        super().store(point)

    def trace(self) -> Floats:
        count = self.engine.state.values[0]
        return np.array([count, -count, self.engine.shared.fit])
