"""What a chain does before its first draw: it finds the modes, and learns to cross between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import NamedTuple

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.record import Program
from pymc_regimes.sampling.engine import flips, moves
from pymc_regimes.sampling.engine.engine import Engine, Sweep
from pymc_regimes.sampling.engine.labels import align
from pymc_regimes.sampling.engine.trace import Trace
from pymc_regimes.sampling.modes import hops, jumps, proposals
from pymc_regimes.sampling.modes.membership import in_mode
from pymc_regimes.sampling.modes.search import Search
from pymc_regimes.sampling.modes.tempering import Ladder, tune_ladder
from pymc_regimes.sampling.steps.tuning import FEWEST_SWEEPS, autocorrelation_times

_QUICK = 8.0  # an autocorrelation time, in sweeps, that needs no help
_RUN_DRAWS, _ROUND_DRAWS, _POOL_DRAWS = 150, 400, 2000
_ROUNDS, _EXTRA_ROUNDS, _EXTRA_SEARCHES = 4, 2, 2
_NEGLIGIBLE = 12.0  # in log evidence below the best mode
_HEAVY = 0.02  # of the best mode's mass
_MOST_MODES, _MOST_VALUES = 16, 500  # no short run can fit a law to more values
_WORK_PER_DRAW, _WORK_PER_CALL = 6e5, 1500  # in cells of a table


@dataclass
class Plan:
    """All that a chain has tuned.

    Attributes
    ----------
    modes, chances : the components and weights of its jumps' proposal; empty if it needs none
    ladder : for tempering, if jumps were not enough
    n_sweeps : the fewest that a draw should have
    is_collapsed : whether its sweeps redraw all the breaks, even without jumps
    series_hops : for each pooled likelihood whose series have modes of their own, by its number
    """

    modes: list[proposals.Mode] = field(default_factory=list)
    chances: Floats = field(default_factory=lambda: np.empty(0))
    ladder: Ladder | None = None
    n_sweeps: int = FEWEST_SWEEPS
    is_collapsed: bool = False
    series_hops: dict[int, hops.Hops] = field(default_factory=dict)

    def hop(self, engine: Engine) -> Program:
        """Give the program in which single series jump."""
        return sum((hops.program(engine, *x) for x in self.series_hops.items()), Program())

    def sweeps_for(self, wanted: int | None) -> int:
        """Give the sweeps of a draw. A number that the user wants counts those of every replica."""
        n_replicas = self.ladder.powers.size if self.ladder else 1
        return ceil(wanted / n_replicas) if wanted else self.n_sweeps

    def jumps(self, engine: Engine, n_tries: int = 2) -> Program:
        """Give the program that jumps, once the likelihood has been measured."""
        if not self.modes:
            return Program([(moves.stay, engine.shared)])
        mixture = proposals.make_mixture(engine, self.modes, self.chances, n_tries)
        return Program([(jumps.jump, mixture)])

    def sweep(self, engine: Engine, local_moves: Program | None = None) -> Sweep:
        """Give a sweep over all blocks that begins with every move between modes."""
        before = self.ladder.program(engine) if self.ladder else Program()
        before += Program([(moves.measure, engine.shared)]) + (local_moves or Program())
        sweep = engine.sweep(is_collapsed=True, recounts=local_moves is not None)
        return sweep.after(before + self.jumps(engine))


class _Weighed(NamedTuple):
    """A run, its pool, and the log of that pool's estimated mass."""

    run: Trace
    pool: Trace
    evidence: float


class _Mixing(NamedTuple):
    """How a plan did: the longest autocorrelation time, and whether a heavy mode was missed."""

    time: float
    misses_a_mode: bool

    def is_within(self, n_sweeps: float) -> bool:
        return self.time < n_sweeps and not self.misses_a_mode


def _longest_time(engine: Engine, trace: Trace) -> float:
    """Give the longest autocorrelation time, in a way that no switch of labels can hide."""
    least, values = int(trace.values[:, 0].min()), trace.values[:, :1]
    if (values == least).all():
        align(engine, trace)
        values = trace.values[:, ~engine.state.is_offset]  # of many, some are always slow
    features = np.sort(trace.features[..., :least]).reshape(len(trace), -1)
    return float(autocorrelation_times(np.column_stack([features, values, trace.likelihood])).max())


class Exploration:
    """Surveys the posterior, and spends more only as each remedy proves too little.

    One mode that mixes quickly ends it. Otherwise it looks harder, and fits jumps to what it
    finds. If they seldom reach a heavy mode, it adds tempering.

    Parameters
    ----------
    expected : runs in modes that it should find. It looks for longer while it lacks one, and
        only then borrows it
    local_moves : those that change the count, if it is unknown

    Attributes
    ----------
    plan : for the draws to come
    runs : one in each mode that it found, or the best at each count
    heavy : the pool of each heavy mode, if it needed jumps
    trace : draws under the plan, at the last of which it leaves the engine
    """

    def __init__(
        self, engine: Engine, expected: Sequence[Trace] = (), local_moves: Program | None = None
    ) -> None:
        self.engine, self.search, self.plan = engine, Search(engine), Plan()
        self.runs: list[Trace] = []
        self.heavy: list[Trace] = []
        self._heavy_runs: list[Trace] = []  # unlike the pools, with every choice of predictors
        self._local_moves = local_moves
        self._may_temper = engine.is_closed and local_moves is None
        # The sweeps that one draw can afford.
        self._budget = int(np.clip(_WORK_PER_DRAW // (engine.work + _WORK_PER_CALL), 16, 128))
        if local_moves is None:
            self._explore_one_count(expected)
        else:
            self._plan_jumps(self._weigh_counts())

    def _explore_one_count(self, expected: Sequence[Trace]) -> None:
        engine = self.engine
        self.runs = self.search.survey(engine.n_regimes, [])
        # No Student distribution fits a pool's offsets, so it can only start in its best mode.
        is_pooled = engine.state.is_offset.any()
        if is_pooled and len(self.runs) > 1:
            self.runs = self.search.deepen(self.runs, 2)
        self._plan_hops(self.runs[0])
        n_leaps = int(engine.n_leaps)
        self.trace = self._extend(self.runs[0], 1)
        time = _longest_time(engine, self.trace)
        can_jump = engine.n_regimes > 1 and engine.state.values.size <= _MOST_VALUES
        needs_jumps = bool(expected) or len(self.runs) > 1 or time > _QUICK
        if can_jump and needs_jumps and not is_pooled:
            effort = int(np.clip(time // 4, 3, self._budget // 5))
            borrowed = self._search_harder(expected, effort)
            self._plan_jumps(self._weigh(self.runs + borrowed, 2 * effort // 3), time)
            return
        self.plan.is_collapsed = bool(engine.n_leaps > n_leaps)
        if engine.n_regimes > 1 and time > _QUICK:  # only more sweeps can help
            thin = self._budget // 8
            self.trace = self._extend(self.trace, thin, _ROUND_DRAWS)
            self._set_sweeps(thin * _longest_time(engine, self.trace))

    def _plan_hops(self, run: Trace) -> None:
        """Look for modes of single series, if they are too long to cross those by themselves."""
        engine = self.engine
        if long := [i for i in engine.pools if engine.samplers[i].series.y.shape[1] >= flips.SHORT]:
            engine.progress.stage = "reading each series anew"
            runs = self.search.reread(run)
            found = {i: hops.learn(engine, i, runs) for i in long}
            self.plan.series_hops = {i: x for i, x in found.items() if x is not None}
            self.search.sweep = engine.sweep(is_collapsed=True, extra=self.plan.hop(engine))

    def _search_harder(self, expected: Sequence[Trace], effort: int) -> list[Trace]:
        """Add to the runs, and give the expected modes that they still lack."""
        self.engine.progress.stage = "searching harder"
        self.runs = self.search.deepen(self.runs, effort // 3)
        for _ in range(1 + _EXTRA_SEARCHES):
            self.runs = self.search.deepen(self.runs, effort)
            if not (missed := self.search.missed(expected, self.runs)):
                break
        return missed

    def _extend(self, run: Trace, thin: int, n_draws: int = _RUN_DRAWS) -> Trace:
        self.engine.state.values[:] = run.values[-1]
        return self.engine.collect(self.search.sweep, n_draws, thin)

    def _weigh(self, runs: list[Trace], thin: int) -> list[_Weighed]:
        weighed = []
        for run in [self._extend(x, thin) for x in runs]:
            pool = run.commonest(self.engine.state)
            align(self.engine, run)
            weighed.append(_Weighed(run, pool, proposals.log_evidence(self.engine, pool)))
        return weighed

    def _weigh_counts(self) -> list[_Weighed]:
        """Go up through the counts, until two in a row have negligible mass."""
        weighed: list[_Weighed] = []
        found: list[Trace] = []
        by_count = []
        for count in range(1, self.engine.n_regimes + 1):
            self.engine.progress.stage = f"at {count} of at most {self.engine.n_regimes} regimes"
            found = self.search.survey(count, found)
            found = self.search.deepen(found, 1)[:4] if len(found) > 1 else found
            weighed += (new := self._weigh(found, 2))
            best = max(new, key=lambda x: x.evidence)
            by_count.append(best.evidence)
            self.runs.append(best.pool)
            if max(by_count[-2:]) < max(by_count) - _NEGLIGIBLE:
                break
        return weighed

    def _plan_jumps(self, weighed: list[_Weighed], time_without_jumps: float = 0.0) -> None:
        """Tune jumps between the modes that matter, and add tempering if they fail."""
        weighed.sort(key=lambda x: -x.evidence)
        least = weighed[0].evidence - _NEGLIGIBLE
        weighed = [x for x in weighed if not x.evidence < least][:_MOST_MODES]
        shares = np.exp(np.nan_to_num([x.evidence - weighed[0].evidence for x in weighed]))
        heavy = [x for x, share in zip(weighed, shares, strict=True) if share > _HEAVY]
        self.heavy, self._heavy_runs = [x.pool for x in heavy], [x.run for x in heavy]
        mixing = self._tune_jumps([x.pool for x in weighed], shares)
        # Where the proposal has little density, a chain waits as long as plain sweeps would.
        mixing = mixing._replace(time=max(mixing.time, time_without_jumps / 2))
        self._set_sweeps(mixing.time)
        if self._may_temper and not mixing.is_within(16 * self._budget):
            self._add_tempering()
        self.engine.state.values[:] = self.trace.values[-1]

    def _tune_jumps(self, pools: list[Trace], shares: Floats) -> _Mixing:
        """In each round, fit the proposal to the pools, sample with it, and add to the pools."""
        self.trace, thin = pools[0], 1
        for n_rounds in range(1, _ROUNDS + _EXTRA_ROUNDS + 1):
            self.engine.progress.stage = f"tuning jumps, round {n_rounds}"
            start, shares = self.trace.values[-1].copy(), shares / shares.sum()
            chances = np.sqrt(shares) + 0.05  # light modes are proposed more than their share
            modes = [proposals.fit_mode(self.engine, pool) for pool in pools]
            self.plan = Plan(modes, chances / chances.sum())
            mixing = _Mixing(self._try_plan(start, thin), self._misses_a_mode())
            is_affordable = mixing.is_within(4 * self._budget)
            if n_rounds > 1 and is_affordable and self._never_jumps():
                self.plan = Plan(is_collapsed=True)
                break
            is_quick = n_rounds > 1 and mixing.is_within(_QUICK / 2)
            # Tempering is costly, so extra rounds make sure of the need.
            may_need_tempering = self._may_temper and not is_affordable
            if is_quick or n_rounds >= _ROUNDS + (_EXTRA_ROUNDS if may_need_tempering else 0):
                break
            pools, shares = self._regroup(pools, shares, mixing.misses_a_mode)
            wanted = max(mixing.time // 4, 2 * thin if mixing.misses_a_mode else thin)
            thin = int(min(wanted, self._budget // 8)) if n_rounds < _ROUNDS else self._budget // 2
        return mixing

    def _set_sweeps(self, time: float) -> None:
        """Take two draws to an autocorrelation time if that is cheap, and otherwise four."""
        wanted = max(min(time / 2, self._budget), time / 4)
        self.plan.n_sweeps = ceil(np.clip(wanted, 4, 2 * self._budget))

    def _add_tempering(self) -> None:
        engine = self.engine
        engine.progress.stage = "adding tempering, the last stage"
        engine.state.values[:] = self.trace.values[-1]
        self.plan.ladder = ladder = tune_ladder(engine, [x.values[-1] for x in self.heavy])
        self.plan.n_sweeps = ceil(2 * self._budget / ladder.powers.size)
        self._try_plan(engine.state.values.copy(), 1)

    def _try_plan(self, start: Floats, thin: int) -> float:
        """Replace the trace with draws under the plan, and give their autocorrelation time."""
        self.engine.state.values[:] = start
        sweep = self.plan.sweep(self.engine, self._local_moves)
        self.trace = self.engine.collect(sweep, _ROUND_DRAWS, thin)
        return thin * _longest_time(self.engine, self.trace)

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

    def _misses_a_mode(self) -> bool:
        """Tell whether the last draws neither stayed in a heavy mode nor entered it three times."""
        if self._local_moves is not None or len(self.heavy) == 1:
            return False
        insides = (in_mode(self.engine, self.trace, run) for run in self._heavy_runs)
        return any(x.mean() < 0.97 and (x[1:] & ~x[:-1]).sum() < 3 for x in insides)

    def _regroup(
        self, pools: list[Trace], shares: Floats, misses_a_mode: bool
    ) -> tuple[list[Trace], Floats]:
        """Give each pool its new draws and its new share, and halve the busy ones.

        While a mode is missed, the visits neither fill the pools nor measure their shares.
        """
        state, trace, new_pools, new_shares = self.engine.state, self.trace, [], []
        owners = proposals.assign(self.engine, self.plan.modes, self.plan.chances, trace)
        for i, (pool, share) in enumerate(zip(pools, shares, strict=True)):
            draws, visits = [pool, trace[owners == i]], (owners == i).mean()
            needs_draws = misses_a_mode and max(share, visits) > 0.05
            draws += [self._extend(pool, 2, 2 * _ROUND_DRAWS)] if needs_draws else []
            parts = [Trace.joined(draws).commonest(state)[-_POOL_DRAWS:]]
            if (needs_draws or visits > 0.2) and len(pools) < _MOST_MODES:
                parts = self._halves(parts[0])
            new_pools += parts
            weight = share if misses_a_mode else (share + 2 * visits) / 3
            new_shares += [weight / len(parts)] * len(parts)
        unowned = trace[owners < 0]  # at a count or choice of predictors that no pool has
        if len(unowned) and len(pool := unowned.commonest(state)) >= 20:
            new_pools.append(pool)
            new_shares.append(len(pool) / len(trace))
        return new_pools, np.array(new_shares)

    def _halves(self, pool: Trace) -> list[Trace]:
        """Cut a pool across its slowest coordinate, unless it mixes well or is too small."""
        mode = proposals.fit_mode(self.engine, pool)
        points = proposals.coordinates(self.engine, pool)[:, mode.used]
        times = autocorrelation_times(points)
        if times.max() < 3 or len(pool) < 12 * mode.used.size:
            return [pool]
        slowest = points[:, times.argmax()]
        is_high = slowest > slowest.mean()
        return [pool[is_high], pool[~is_high]] if 0.15 < is_high.mean() < 0.85 else [pool]
