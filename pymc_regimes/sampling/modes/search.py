"""Finding a posterior's modes, by short runs from scattered starts."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.contract import Observed
from pymc_regimes.sampling.engine.engine import Engine
from pymc_regimes.sampling.engine.labels import align
from pymc_regimes.sampling.engine.spreads import occam_penalty
from pymc_regimes.sampling.engine.trace import Trace
from pymc_regimes.sampling.modes.membership import in_mode, indicators, same_mode

_FIRST_SWEEPS, _SECOND_SWEEPS, _RUN_SWEEPS = 8, 16, 40
_FEWEST_STARTS, _MOST_STARTS, _CELLS_FOR_STARTS = 16, 48, 120_000
_RUNS_PER_ROUND, _MOST_RUNS, _REREADINGS = 8, 20, 16
_TIED_STARTS, _STARTS_PER_DRIVER, _UPDATES_TO_SETTLE = 3, 3, 20
_SHARE_WITHIN_SERIES = 0.8  # of the starts of a pooled likelihood
_SHARE_IN_TIME_ORDER = 0.25  # of the starts of a chain whose pattern tells its regimes apart
_FAR_BELOW = 25.0  # in log likelihood below the best run
_PENALTY_PER_SLOPE = 2.0  # in log likelihood; its prior density would depend on the units


def guess_path(rng: Generator, series: Observed, n_regimes: int, is_ordered: bool) -> Ints:
    """Cut the data into regimes at random: by time, by local level or by local spread."""
    y, is_seen, n_steps = series.y, ~np.isnan(series.y), series.y.shape[1]
    if (size := series.observed.size // y.size) > 1:  # any variable may tell the regimes apart
        column = series.observed[..., rng.integers(size)].reshape(y.shape)
        is_seen = is_seen & ~np.isnan(column)
        y = np.where(is_seen, column, np.nan)
    cuts = np.cumsum(rng.dirichlet(np.full(n_regimes, 1 + 2 * rng.integers(2))))[:-1]
    if is_ordered or not is_seen.any() or rng.random() < 0.15:
        path = np.searchsorted(cuts, np.arange(n_steps) / series.lengths[:, None])
        return np.minimum(path, np.arange(n_steps))
    feature = y - y[is_seen].mean() if rng.random() < 0.8 else np.diff(y, prepend=np.nan)
    feature = np.where(np.isnan(feature), 0.0, abs(feature) if rng.random() < 0.5 else feature)
    reach = (0, 0, 2, 10)[rng.integers(4)]
    totals = feature[:, np.arange(-reach - 1, n_steps + reach).clip(0, n_steps - 1)].cumsum(1)
    smooth = totals[:, 2 * reach + 1 :] - totals[:, :n_steps]
    seen = np.sort(smooth[is_seen])
    # Cutting the range rather than the ranks can isolate a rare regime.
    by_rank, span = seen[(cuts * (seen.size - 1)).astype(int)], seen[-1] - seen[0]
    bounds = by_rank if rng.random() < 0.5 else seen[0] + cuts * span
    return np.searchsorted(bounds + 1e-9 * span, smooth)


def _standardised(series: Observed) -> Observed:
    """Put each series on its own scale, so that one cut gives all the same order of regimes."""
    y, observed = (np.ma.masked_invalid(x) for x in (series.y, series.observed))
    y, observed = (
        ((x - x.mean(1, keepdims=True)) / x.std(1, keepdims=True)).filled(np.nan)
        for x in (y, observed)
    )
    return Observed(y, series.lengths, observed)


class Search:
    """Makes starts of several kinds, screens them with a few sweeps, and runs the best.

    A start is a state. The methods leave the engine at any state.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine, self.rng = engine, engine.randomness.generator
        self.values = engine.state.values
        self.sweep, self._update = engine.sweep(is_collapsed=True), engine.update(engine.blocks)
        self._default = self.values.copy()
        self.n_starts = int(np.clip(_CELLS_FOR_STARTS // engine.work, _FEWEST_STARTS, _MOST_STARTS))

    def _restart(self, count: int) -> Floats:
        """Draw the parameters given the paths that the engine holds."""
        engine = self.engine
        if count != engine.state.count:
            engine.shared.draw_unused()
            engine.state.count[()] = count
            engine.shared.recount()
        engine.tabulate()
        self._update()
        return self.values.copy()

    def _guess_path(self, series: Observed, count: int) -> Ints:
        if self.engine.symmetries is None:
            return guess_path(self.rng, series, count, self.engine.is_ordered)
        if self.rng.random() < _SHARE_IN_TIME_ORDER:  # stages that advance are the usual pattern
            return guess_path(self.rng, series, count, True)
        return self.rng.permutation(count)[guess_path(self.rng, series, count, False)]

    def random_start(self, count: int) -> Floats:
        """Start from a random partition of the data."""
        self.values[:] = self._default
        is_pooled = any(block.pool for block in self.engine.emissions)
        for sampler in self.engine.samplers:
            is_within = is_pooled and self.rng.random() < _SHARE_WITHIN_SERIES
            series = _standardised(sampler.series) if is_within else sampler.series
            sampler.arrays.paths[:] = self._guess_path(series, count)
        # Until its offsets have found each series' level, a pool would only lose the path.
        return self._settle(count) if is_pooled else self._restart(count)

    def divide(self, state: Floats, count: int) -> Floats:
        """Cut one of a state's regimes in two. If ``count`` leaves no room, another makes way."""
        engine, size = self.engine, int(state[0])
        self.values[:] = state
        self.sweep.run(1)
        parent, *others = self.rng.permutation(size)
        child = size if count > size else others[0]
        for sampler in engine.samplers:
            path = sampler.arrays.paths
            if engine.is_ordered:
                path += (
                    np.arange(path.shape[1]) > self.rng.integers(sampler.series.lengths)[:, None]
                )
                continue
            path[path == child] = self.rng.choice([parent, *others[1:]])
            members = replace(sampler.series, y=np.where(path == parent, sampler.series.y, np.nan))
            path[(path == parent) & (guess_path(self.rng, members, 2, False) == 1)] = child
        return self._restart(count)

    def isolate_ties(self, count: int) -> list[Floats]:
        """Start with a regime that holds only the commonest value, if that is tied often.

        Such a mode can outweigh all others, yet be too narrow for any other start to reach.
        """
        engine, first = self.engine, self.engine.samplers[0]
        y = first.series.y
        values, repeats = np.unique(y[~np.isnan(y)], return_counts=True)
        if engine.is_ordered or count == 1 or repeats.max(initial=0) < max(5, y.size / 100):
            return []
        self.random_start(count)
        path = guess_path(self.rng, first.series, count - 1, False)
        first.arrays.paths[:] = np.where(y == values[repeats.argmax()], count - 1, path)
        for _ in range(_UPDATES_TO_SETTLE):  # shared parameters must shrink with its sd
            self._update()
        return [self.values.copy()]

    def follow_drivers(self, count: int) -> list[Floats]:
        """Start with regimes that a driver decides: a predictor of the chain's transitions.

        Regimes that differ little can be held apart by their drivers alone, and no cut of the
        data leads there.
        """
        states = []
        for score in self._blurred_drivers(count):
            cuts = np.quantile(score, np.cumsum(self.rng.dirichlet(np.full(count, 4)))[:-1])
            self.values[:], self.engine.paths[:] = self._default, np.searchsorted(cuts, score)
            states.append(self._settle(count))
        return states

    def impose_drivers(self, runs: list[Trace]) -> list[Floats]:
        """Start from the paths of known runs, but let a driver impose a regime at one extreme."""
        rng, count, states = self.rng, runs[0].count, []
        for score in self._blurred_drivers(count):
            self.values[:], signed = self._pick(runs), score * rng.choice([-1, 1])
            self.sweep.run(1)
            is_extreme = signed > np.quantile(signed, rng.uniform(0.3, 0.8))
            self.engine.paths[is_extreme] = rng.integers(count)
            states.append(self._settle(count))
        return states

    def _blurred_drivers(self, count: int) -> Iterator[Floats]:
        """Give each of the chain's drivers, blurred by another and by noise."""
        engine, rng = self.engine, self.rng
        if engine.chain is None or count < 2:
            return
        table = engine.chain.drivers(engine.records[engine.chain])
        drivers = [x / x.std() for x in table if x.std() > 0]
        for i in rng.permutation(len(drivers))[: self.n_starts]:
            blur = drivers[rng.integers(len(drivers))] + rng.standard_normal(drivers[i].size)
            yield np.resize(drivers[i] + rng.normal(0, 0.3) * blur, engine.paths.size)

    def _settle(self, count: int) -> Floats:
        """Draw the parameters many times given the paths, for updates that only take a step."""
        self._restart(count)
        for _ in range(_UPDATES_TO_SETTLE):
            self._update()
        return self.values.copy()

    def anneal(self, state: Floats) -> Floats:
        """Let a state wander under a tempered likelihood, whose power rises back to one."""
        self.values[:] = state
        for power in np.geomspace(self.rng.uniform(0.05, 0.6), 1, 6):
            self.engine.power[()] = power
            self.sweep.run(4)
        return self.values.copy()

    def screen(self, states: Iterable[Floats], n_sweeps: int, known: list[Trace]) -> Trace:
        """Sweep some states, and keep those that fit well enough and are new, the best first.

        The best by likelihood alone would all be in one mode, which need not even be the heaviest.
        """
        ends = []
        for self.values[:] in states:
            ends.append(self.engine.collect(self.sweep, 1, n_sweeps))
        found = Trace.joined(ends)
        best = max(found.likelihood.max(), *(run.likelihood.mean() for run in known), -np.inf)
        found = found[np.argsort(-self._score(found), kind="stable")]
        return self._outside(found[~(found.likelihood < best - 2 * _FAR_BELOW)], known)

    def _outside(self, states: Trace, runs: list[Trace]) -> Trace:
        for run in runs:
            if len(states):
                states = states[~in_mode(self.engine, states, run)]
        return states

    def _score(self, states: Trace) -> Floats:
        """Give the log likelihood of states, less penalties for its predictors and offsets."""
        n_slopes = states.values[:, 0] * indicators(self.engine, states).sum(1)
        penalty = _PENALTY_PER_SLOPE * n_slopes + occam_penalty(self.engine.state, states.values)
        return states.likelihood - penalty

    def runs_from(self, states: list[Floats], known: list[Trace], effort: int = 1) -> list[Trace]:
        """Add to the known runs those from these states that end up somewhere new; best first."""
        runs, left = list(known), self.screen(states, effort * _FIRST_SWEEPS, known)
        left = self.screen(left.values, effort * _SECOND_SWEEPS, known) if len(left) else left
        for _ in range(_RUNS_PER_ROUND * min(effort, 2)):
            if not len(left):
                break
            self.values[:] = left.values[0]
            run = self.engine.collect(self.sweep, _RUN_SWEEPS, effort)
            align(self.engine, run)
            left = self._outside(left[1:], [run])
            if not any(same_mode(self.engine, run, other) for other in runs):
                runs.append(run)
        runs.sort(key=lambda run: -self._score(run).mean())
        least = self._score(runs[0]).mean() - _FAR_BELOW
        return [run for run in runs[:_MOST_RUNS] if not self._score(run).mean() < least]

    def survey(self, count: int, smaller: list[Trace]) -> list[Trace]:
        """Look for modes at a count, also by dividing the regimes of runs at one less."""
        n_starts = self.n_starts if count > 1 else 1
        states = [self.random_start(count) for _ in range(n_starts // (1 + bool(smaller)))]
        if smaller:
            states += [self.divide(self._pick(smaller), count) for _ in range(n_starts)]
        given = [self._default] if self._default[0] == count else []  # the user's initial values
        tied = [state for _ in range(_TIED_STARTS) for state in self.isolate_ties(count)]
        return self.runs_from(states + given + tied + self.follow_drivers(count), [])

    def deepen(self, runs: list[Trace], effort: int) -> list[Trace]:
        """Look harder, and near the runs already found."""
        count, states = runs[0].count, []
        for _ in range(self.n_starts // 2):
            states += [self.random_start(count), self.anneal(self._pick(runs))]
            if count > 1 and not self.engine.is_ordered:
                states.append(self.divide(self._pick(runs), count))
        states += self.follow_drivers(count)
        states += [state for _ in range(_STARTS_PER_DRIVER) for state in self.impose_drivers(runs)]
        return self.runs_from(states, runs, effort)

    def reread(self, run: Trace) -> list[Trace]:
        """Make short runs from a run's end, with its pools' offsets drawn from their prior."""
        runs, is_offset = [], self.engine.state.is_offset
        for _ in range(_REREADINGS):
            self.values[:] = run.values[-1]
            self.values[is_offset] = self.rng.standard_normal(is_offset.sum())
            self.sweep.run(_SECOND_SWEEPS)
            runs.append(self.engine.collect(self.sweep, _SECOND_SWEEPS))
            align(self.engine, runs[-1], run.typical)
        return [run[-_SECOND_SWEEPS:], *runs]

    def missed(self, modes: Iterable[Trace], runs: list[Trace]) -> list[Trace]:
        """Give the modes that none of the runs has been in."""
        return [x for x in modes if not any(in_mode(self.engine, run, x).any() for run in runs)]

    def _pick(self, runs: list[Trace]) -> Floats:
        """Give the last state of a random run, favouring the first ones."""
        return runs[int(len(runs) * self.rng.random() ** 2)].values[-1]
