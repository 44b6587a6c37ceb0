"""What a chain does before its first draw: it finds the modes, and learns to cross between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.record import Program
from pymc_regimes.sampling.engine import moves
from pymc_regimes.sampling.engine.engine import Engine, Sweep
from pymc_regimes.sampling.engine.labels import align, is_near
from pymc_regimes.sampling.engine.trace import Trace
from pymc_regimes.sampling.modes import jumps
from pymc_regimes.sampling.modes.proposals import Mode, assess, fit_mode, log_evidence, make_library
from pymc_regimes.sampling.modes.search import Search
from pymc_regimes.sampling.modes.tempering import Ladder, tune_ladder
from pymc_regimes.sampling.steps.tuning import FEWEST_SWEEPS, autocorrelation_times

_QUICK = 8.0  # an autocorrelation time, in sweeps, that needs no help
_RUN, _ROUND, _N_ROUNDS, _POOL = 150, 400, 4, 2000  # in draws
_EXTRA_SEARCHES, _LONG_ROUNDS = 2, 2
_NEGLIGIBLE = 12.0  # in log evidence below the best mode
_MOST_MODES, _MOST_VALUES = 16, 500  # no short run can fit a law to more values
_WORK_PER_DRAW, _WORK_PER_CALL = 6e5, 1500  # in cells of a table


@dataclass
class Plan:
    """All that a chain has tuned.

    Attributes
    ----------
    modes, chances : the proposal of its jumps; empty if it needs none
    ladder : for tempering, if jumps were not enough
    n_sweeps : the fewest that a draw should have
    is_collapsed : whether its sweeps redraw all the breaks, even without jumps
    """

    modes: list[Mode] = field(default_factory=list)
    chances: Floats = field(default_factory=lambda: np.empty(0))
    ladder: Ladder | None = None
    n_sweeps: int = FEWEST_SWEEPS
    is_collapsed: bool = False

    def sweeps_for(self, wanted: int | None) -> int:
        """Give the sweeps of a draw. A number that the user wants counts those of every replica."""
        n_replicas = self.ladder.powers.size if self.ladder else 1
        return ceil(wanted / n_replicas) if wanted else self.n_sweeps

    def jumps(self, engine: Engine, n_tries: int = 2) -> Program:
        """Give the program that jumps, once the likelihood has been measured."""
        if not self.modes:
            return Program([(moves.stay, engine.shared)])
        return Program([(jumps.jump, make_library(engine, self.modes, self.chances, n_tries))])

    def sweep(self, engine: Engine, local_moves: Program | None = None) -> Sweep:
        """Give a sweep over all blocks that begins with every move between modes."""
        before = self.ladder.program(engine) if self.ladder else Program()
        before += Program([(moves.measure, engine.shared)]) + (local_moves or Program())
        sweep = engine.sweep(is_collapsed=True, recounts=local_moves is not None)
        return sweep.after(before + self.jumps(engine))


def _slowness(engine: Engine, trace: Trace) -> float:
    """Give the longest autocorrelation time, in a way that no switch of labels can hide."""
    least, values = int(trace.values[:, 0].min()), trace.values[:, :1]
    if (values == least).all():
        align(engine, trace)
        values = trace.values
    features = np.sort(trace.features[..., :least]).reshape(len(trace), -1)
    return float(autocorrelation_times(np.column_stack([features, values, trace.likelihood])).max())


class Exploration:
    """Surveys the posterior, and spends more only as each remedy proves too little.

    One mode that mixes quickly ends it. Otherwise it looks harder, and fits jumps to what it
    finds. If they leave a mode stranded, it adds tempering.

    Attributes
    ----------
    plan : for the draws to come
    runs : the distinct ones that it found, or the best at each count
    heavy : a run in each mode with mass, if it needed jumps
    trace : draws under the plan, at the last of which it leaves the engine
    """

    def __init__(
        self, engine: Engine, expected: Sequence[Trace] = (), local_moves: Program | None = None
    ) -> None:
        """``local_moves`` change the count, if it is unknown.

        It looks for longer while it lacks a mode that is ``expected``, and only then borrows it.
        """
        self.engine, self.search, self.plan = engine, Search(engine), Plan()
        self.heavy: list[Trace] = []
        self._local_moves = local_moves
        self._most_sweeps = int(np.clip(_WORK_PER_DRAW // (engine.work + _WORK_PER_CALL), 16, 128))
        if local_moves is not None:
            self._adapt(self._weigh_counts())
            return
        self.runs, n_leaps = self.search.survey(engine.n_regimes, []), int(engine.n_leaps)
        self.trace = self._extend(self.runs[0], 1)
        slowness = _slowness(engine, self.trace)
        can_jump = engine.n_regimes > 1 and engine.state.values.size <= _MOST_VALUES
        if not (can_jump and (expected or len(self.runs) > 1 or slowness > _QUICK)):
            self.plan.is_collapsed = bool(engine.n_leaps > n_leaps)
            if engine.n_regimes > 1 and slowness > _QUICK:  # only more sweeps can help
                self.trace = self._extend(self.trace, thin := self._most_sweeps // 8, _ROUND)
                self._set_sweeps(thin * _slowness(engine, self.trace))
            return
        engine.progress.stage = "searching harder"
        effort = int(np.clip(slowness // 4, 3, self._most_sweeps // 5))
        self.runs = self.search.deepen(self.search.deepen(self.runs, effort // 3), effort)
        missed = self.search.missed(expected, self.runs)
        for _ in range(_EXTRA_SEARCHES):
            if not missed:
                break
            self.runs = self.search.deepen(self.runs, effort)
            missed = self.search.missed(expected, self.runs)
        self._adapt(self._weigh(self.runs + missed, 2 * effort // 3), slowness)

    def _extend(self, run: Trace, thin: int, n_draws: int = _RUN) -> Trace:
        self.engine.state.values[:] = run.values[-1]
        return self.engine.collect(self.search.sweep, n_draws, thin)

    def _weigh(self, runs: list[Trace], thin: int) -> list[tuple[float, Trace]]:
        pools = [self._extend(run, thin).commonest(self.engine.state) for run in runs]
        return [(log_evidence(self.engine, pool), pool) for pool in pools]

    def _weigh_counts(self) -> list[tuple[float, Trace]]:
        """Go up through the counts, until two in a row have no chance."""
        weighed: list[tuple[float, Trace]] = []
        found: list[Trace] = []
        self.runs, best = [], []
        for count in range(1, self.engine.n_regimes + 1):
            self.engine.progress.stage = f"at {count} of at most {self.engine.n_regimes} regimes"
            found = self.search.survey(count, found)
            found = self.search.deepen(found, 1)[:4] if len(found) > 1 else found
            weighed += (new := self._weigh(found, 2))
            evidence, run = max(new, key=lambda pair: pair[0])
            best.append(evidence)
            self.runs.append(run)
            if max(best[-2:]) < max(best) - _NEGLIGIBLE:
                break
        return weighed

    def _adapt(self, weighed: list[tuple[float, Trace]], plain_slowness: float = 0.0) -> None:
        """Jump between the modes for a while, and refit each to the draws that fall to it."""
        engine = self.engine
        weighed.sort(key=lambda pair: -pair[0])
        weighed = [x for x in weighed if not x[0] < weighed[0][0] - _NEGLIGIBLE][:_MOST_MODES]
        pools, evidence = [pool for _, pool in weighed], np.array([x for x, _ in weighed])
        shares = np.exp(np.nan_to_num(evidence - evidence[0]))
        heavy = [pool for pool, share in zip(pools, shares, strict=True) if share > 0.02]
        self.trace, self.heavy, thin = pools[0], heavy, 1
        most, may_temper = self._most_sweeps, engine.is_closed and self._local_moves is None
        for n_rounds in range(1, _N_ROUNDS + _LONG_ROUNDS + 1):
            engine.progress.stage = f"tuning jumps, round {n_rounds}"
            state, chances = self.trace.values[-1].copy(), np.sqrt(shares / shares.sum()) + 0.05
            self.plan = Plan([fit_mode(engine, pool) for pool in pools], chances / chances.sum())
            slowness = self._try_plan(state, thin)
            is_stranded = self._strands(heavy)
            is_in_doubt = may_temper and (is_stranded or slowness > 4 * most)
            if n_rounds > 1 and not is_stranded and slowness < 4 * most and self._never_jumps():
                self.plan = Plan(is_collapsed=True)
                break
            if n_rounds >= _N_ROUNDS + _LONG_ROUNDS * is_in_doubt or (
                n_rounds > 1 and slowness < _QUICK / 2 and not is_stranded
            ):
                break
            pools, shares = self._regroup(pools, shares / shares.sum(), is_stranded)
            thin = int(np.clip(max(slowness // 4, 2 * thin * is_stranded), thin, most // 8))
            if n_rounds >= _N_ROUNDS:  # replicas share a draw's sweeps, so be sure of the need
                thin = most // 2
        # Where the proposal is thin, a chain waits as long as plain sweeps would.
        self._finish_plan(max(slowness, plain_slowness / 2), heavy, is_stranded)

    def _set_sweeps(self, slowness: float) -> None:
        """Take two draws to an autocorrelation time if that is cheap, and otherwise four."""
        most = self._most_sweeps
        self.plan.n_sweeps = ceil(np.clip(max(min(slowness / 2, most), slowness / 4), 4, 2 * most))

    def _finish_plan(self, slowness: float, heavy: list[Trace], is_stranded: bool) -> None:
        """Set the sweeps of a draw, and add tempering if the jumps fail."""
        engine, most = self.engine, self._most_sweeps
        self._set_sweeps(slowness)
        is_failing = is_stranded or slowness > 16 * most
        if engine.is_closed and self._local_moves is None and is_failing:
            engine.progress.stage = "adding tempering, the last stage"
            engine.state.values[:] = self.trace.values[-1]
            self.plan.ladder = ladder = tune_ladder(engine, [x.values[-1] for x in heavy])
            self.plan.n_sweeps = ceil(2 * most / ladder.powers.size)
            self._try_plan(engine.state.values.copy(), 1)
        engine.state.values[:] = self.trace.values[-1]

    def _try_plan(self, state: Floats, thin: int) -> float:
        self.engine.state.values[:] = state
        self.trace = self.engine.collect(
            self.plan.sweep(self.engine, self._local_moves), _ROUND, thin
        )
        return thin * _slowness(self.engine, self.trace)

    def _never_jumps(self) -> bool:
        """Tell whether jumps from the last draws are too seldom accepted to have helped them."""
        engine, accepted = self.engine, 0.0
        if self._local_moves is not None:
            return False
        program = Program([(moves.measure, engine.shared)]) + self.plan.jumps(engine)
        for engine.state.values[:] in self.trace.values:
            if (accepted := accepted + program()) > 1:
                return False
        return True

    def _strands(self, heavy: list[Trace]) -> bool:
        """Tell whether the last draws came near any of these runs less than three times."""
        if self._local_moves is not None or len(heavy) == 1:
            return False
        nearness = (is_near(self.engine, self.trace, run.typical) for run in heavy)
        return any(x.mean() < 0.97 and (x[1:] > x[:-1]).sum() < 3 for x in nearness)

    def _regroup(
        self, pools: list[Trace], shares: Floats, is_stranded: bool
    ) -> tuple[list[Trace], Floats]:
        """Give each mode its new draws, and halve the busy ones along their slowest direction."""
        engine, trace, new_pools, new_shares = self.engine, self.trace, [], []
        owners = assess(engine, self.plan.modes, self.plan.chances, trace)
        for i, (pool, share) in enumerate(zip(pools, shares, strict=True)):
            draws, visits = [pool, trace[owners == i]], (owners == i).mean()
            # A stranded mode would wait in vain for visits, which say nothing of its share either.
            needs_draws = is_stranded and max(share, visits) > 0.05
            draws += [self._extend(pool, 2, 2 * _ROUND)] if needs_draws else []
            parts = [Trace.joined(draws).commonest(engine.state)[-_POOL:]]
            if (needs_draws or visits > 0.2) and len(pools) < _MOST_MODES:
                parts = self._halves(parts[0])
            new_pools += parts
            weight = share if is_stranded else (share + 2 * visits) / 3
            new_shares += [weight / len(parts)] * len(parts)
        if len(strays := trace[owners < 0]) and len(strays := strays.commonest(engine.state)) >= 20:
            new_pools.append(strays)
            new_shares.append(len(strays) / len(trace))
        return new_pools, np.array(new_shares)

    def _halves(self, pool: Trace) -> list[Trace]:
        mode = fit_mode(self.engine, pool)
        points = jumps.coordinates(pool.values, self.engine.state.kinds)[:, mode.used]
        times = autocorrelation_times(points)
        if times.max() < 3 or len(pool) < 12 * mode.used.size:
            return [pool]
        slowest = points[:, times.argmax()]
        is_high = slowest > slowest.mean()
        return [pool[is_high], pool[~is_high]] if 0.15 < is_high.mean() < 0.85 else [pool]
