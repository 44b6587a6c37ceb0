"""The step method for an unknown number of regimes."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes._typing import Floats
from pymc_regimes.blocks.dirichlet import UnknownCountBlock
from pymc_regimes.steps.base import BlockStep
from pymc_regimes.steps.codec import Codec, Point
from pymc_regimes.steps.counts import State, Target
from pymc_regimes.steps.discovery import Group
from pymc_regimes.steps.jumps import Jumps
from pymc_regimes.steps.parts import Series, accepts
from pymc_regimes.steps.tuning import choose_key

_SWEEPS_BEFORE_RESCUE = 100


class CountSampler:
    """Moves between counts on the likelihood with paths summed out, so nothing is reallocated.

    The moves see only the regimes in use. Whatever else the point holds follows its prior
    given them, and is drawn afresh on the way out.
    """

    def __init__(self, model: pm.Model, group: Group, owns_all: bool, options: Any) -> None:
        chain, *emissions = blocks = group.blocks
        self._codecs, self._owns_all = [Codec(model, block) for block in blocks], owns_all
        series = [Series.of(model, rv) for rv in group.likelihoods]
        priors = np.array([block.prior for block in emissions])  # type: ignore[attr-defined]
        self.target = Target(series, priors, chain.concentration)  # type: ignore[attr-defined]
        self.moves = [self.target.split_or_merge, self.target.birth_or_death]
        others = list(dict.fromkeys(x for terms in group.dependants.values() for x in terms))
        self._other_terms = model.compile_logp(others, **options) if others else None
        self.key: str | None = None
        self.mixes_quickly = False

    def prepare(self, rng: Generator, point: Point, order: str) -> None:
        """Run the pilot, which also settles the regimes' order."""
        self.load(point)
        jumps = self._jumps = Jumps(rng, self.target, self.state.hyper)
        self.moves += [jumps.propose] * 2
        if self._owns_all:
            self.key = choose_key([state.keys() for state in jumps.likeliest], order)

    def load(self, point: Point) -> None:
        chain, *emissions = (codec.read(point) for codec in self._codecs)
        count = int(chain["n_states"])
        weights = chain["weights"][:count, :count]
        mu, sigma = (np.array([x[role][:count] for x in emissions]) for role in ("mu", "sigma"))
        hyper = np.array([[x["zeta"], x["kappa"]] for x in emissions])
        self.state, self._point = (
            State(weights / weights.sum(1, keepdims=True), mu, sigma, hyper),
            point,
        )

    def store(self, point: Point) -> None:
        point.update(self._point)

    def _as_point(self, rng: Generator, state: State) -> Point:
        size, point = self.target.max_states, dict(self._point)
        state = state.sorted_by(self.key) if self.key else state.take(rng.permutation(state.count))
        weights = self.target.weights(rng, state.P, size)
        self._codecs[0].write({"n_states": np.int64(state.count), "weights": weights}, point)
        spare = self.target.from_prior(rng, state.hyper, size - state.count)
        mu, sigma = np.hstack([state.mu, spare[0]]), np.hstack([state.sigma, spare[1]])
        for n, codec in enumerate(self._codecs[1:]):
            zeta, kappa = state.hyper[n]
            codec.write({"mu": mu[n], "sigma": sigma[n], "zeta": zeta, "kappa": kappa}, point)
        return point

    def begin(self, rng: Generator, point: Point, is_tuning: bool) -> None:
        """Give a new chain a start of its own, at a random count unless the user chose one."""
        moved = set().union(*(codec.moved(point) for codec in self._codecs))
        if is_tuning and self._owns_all and moved <= {"n_states"}:
            is_free = not moved and self._other_terms is None  # a potential may rule counts out
            count = int(rng.integers(self.target.max_states)) + 1 if is_free else self.state.count
            self.state = self.target.start(rng, self.state.hyper, count)
        if is_tuning and self._owns_all and self._other_terms is None:
            self.run(rng, _SWEEPS_BEFORE_RESCUE)
            self.state = self._jumps.rescue(rng, self.state)

    def run(self, rng: Generator, n_sweeps: int) -> Floats:
        """Sweep and try every move; return the share of each kind that was accepted."""
        accepted = np.zeros(len(self.moves))
        for _ in range(n_sweeps):
            if self._owns_all:
                self.state = self.target.sweep(rng, self.state)
            self._log_likelihood = self.target.log_likelihood(self.state)
            accepted += [self._try(rng, move) for move in self.moves]
        if self._owns_all:
            self._point = self._as_point(rng, self.state)
        return accepted / n_sweeps

    def _try(self, rng: Generator, move: Any) -> bool:
        proposal = move(rng, self.state)
        if proposal is None:
            return False
        candidate, log_ratio = proposal
        log_likelihood, point = self.target.log_likelihood(candidate), self._point
        if not accepts(rng, log_ratio + log_likelihood - self._log_likelihood):
            return False
        if self._other_terms is not None or not self._owns_all:
            point = self._as_point(rng, candidate)
        if self._other_terms is not None:  # a second Metropolis test, for the rest of the model
            change = self._other_terms(point) - self._other_terms(self._point)
            if not accepts(rng, change):
                return False
        self.state, self._log_likelihood, self._point = candidate, log_likelihood, point
        return True

    def trace(self) -> Floats:
        return np.array([self.state.count, -self.state.count, self._log_likelihood])


class SplitMerge(BlockStep):
    """Reversible jump over the number of regimes of a `DirichletChain` with ``max_states``.

    Each sweep updates the parameters by Gibbs sampling, then tries a split or merge, a birth
    or death, and two jumps to states proposed from a pilot run. ``pm.sample`` assigns it by
    itself, and starts chains at random counts. Anything else in the model that depends on
    the blocks, such as a potential on the count, enters the acceptance ratio.

    Parameters
    ----------
    vars, sweeps, order
        As for `RegimeGibbs`.

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("y", pr.DirichletChain("regime", max_states=2), observed=flow)
    ...     step = pr.SplitMerge(sweeps=2)
    >>> step.vars[0].name
    'regime_n_states'
    """

    name = "split_merge"
    most_sweeps = 8
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        f"{move}_acceptance": (np.float64, []) for move in ("split_merge", "birth_death", "jump")
    }

    @classmethod
    def claims(cls, group: Group) -> list[str]:
        if not isinstance(group.chain, UnknownCountBlock) or None in group.emissions:
            return []
        count, *others = (name for block in group.blocks for name in block.variables.values())
        return [count] if any(map(group.dependants.get, others)) else [count, *others]

    @classmethod
    def make_worker(
        cls, model: pm.Model, group: Group, names: set[str], options: Any
    ) -> CountSampler:
        every = {name for block in group.blocks for name in block.variables.values()}
        if not (names >= every or names & every == {cls.claims(group)[0]}):
            raise ValueError(f"Give SplitMerge the count alone, or all of {sorted(every)}.")
        return CountSampler(model, group, names >= every, options)

    def report(self, results: list[Floats]) -> dict[str, Any]:
        split, birth, *jumps = np.mean(results, axis=0)
        return dict(zip(self.stats_dtypes_shapes, (split, birth, np.mean(jumps)), strict=True))
