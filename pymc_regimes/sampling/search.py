"""Finding good states from scattered starts."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.contract import Series
from pymc_regimes.sampling.engine import Engine

_N_STARTS, _SWEEPS_PER_START = 8, 8
# The search at each count: how many candidates stay in each round, and their sweeps in it.
_ROUNDS = ((24, 15), (8, 40), (4, 80))


def guess_path(rng: Generator, series: Series, n_regimes: int, is_ordered: bool) -> Ints:
    """Cut the data into regimes at random: by time, by local level or by local spread."""
    y = series.y
    n_series, n_steps = y.shape
    cuts = np.cumsum(rng.dirichlet(np.full(n_regimes, 3.0)))[:-1]
    if is_ordered or np.isnan(y).all():
        path = np.searchsorted(cuts, np.arange(n_steps) / series.lengths[:, None])
        return np.minimum(path, np.arange(n_steps))
    feature = np.nan_to_num(y - np.nanmedian(y))
    feature = abs(feature) if rng.random() < 0.4 else feature
    reach = int(rng.choice([0, 0, 2, 10]))
    totals = np.cumsum(np.pad(feature, [(0, 0), (reach + 1, reach)], mode="edge"), axis=1)
    smooth = totals[:, 2 * reach + 1 :] - totals[:, :n_steps]
    # Cutting the range rather than the ranks can isolate a rare regime.
    seen = smooth[~np.isnan(y)]
    bounds = np.quantile(seen, cuts) if rng.random() < 0.5 else seen.min() + cuts * np.ptp(seen)
    return np.searchsorted(bounds, smooth).reshape(n_series, n_steps)


class Search:
    """Starts an engine afresh. Its methods take and give states, and leave the engine anywhere."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.rng, self._default = (
            engine,
            engine.randomness.rng,
            engine.state.values.copy(),
        )
        self.sweep, self._update = engine.sweep(), engine.update(engine.blocks)

    def _set_count(self, count: int) -> None:
        if count != self.engine.state.count:
            self.engine.shared.draw_unused()
            self.engine.state.count[()] = count
            self.engine.shared.recount()

    def scatter(self, count: int) -> Floats:
        """Start from a random partition of the data."""
        engine = self.engine
        engine.state.values[:] = self._default
        self._set_count(count)
        for stream in engine.streams:
            stream.arrays.paths[:] = guess_path(self.rng, stream.series, count, engine.is_ordered)
        if engine.emissions:
            engine.shared.describe()
            self._update()
        return engine.state.values.copy()

    def divide(self, state: Floats, regime: int) -> Floats:
        """Start at one more regime, by cutting a regime's observations in two at random."""
        engine, count = self.engine, int(state[0])
        engine.state.values[:] = state
        self.sweep.run(1)
        self._set_count(count + 1)
        for stream in engine.streams:
            path = stream.arrays.paths
            members = replace(stream.series, y=np.where(path == regime, stream.series.y, np.nan))
            path[(path == regime) & (guess_path(self.rng, members, 2, False) == 1)] = count
        self._update()
        return engine.state.values.copy()

    def race(self, states: list[Floats], rounds: tuple[tuple[int, int], ...]) -> list[Floats]:
        """Run many states, dropping the worse after each round; give the rest, best first."""
        values, likelihood = self.engine.state.values, self.engine.shared.likelihood
        for n_candidates, n_sweeps in rounds:
            runs = []
            for values[:] in states[:n_candidates]:
                self.sweep.run(n_sweeps)
                runs.append((likelihood(), values.copy()))
            states = [state for _, state in sorted(runs, key=lambda run: -run[0])]
        return states

    def start(self, count: int) -> Floats:
        """Give the best of several random starts, each after a few sweeps."""
        starts = [self.scatter(count) for _ in range(_N_STARTS if self.engine.emissions else 1)]
        return self.race(starts, ((_N_STARTS, _SWEEPS_PER_START),))[0]

    def grow(self, smaller: list[Floats]) -> list[Floats]:
        """Find good states with one more regime."""
        count = int(smaller[0][0])
        states = [self.scatter(count + 1) for _ in range(4)]
        states += [
            self.divide(smaller[i % len(smaller) * (i % 3 == 0)], i % count) for i in range(20)
        ]
        return self.race(states, _ROUNDS)
