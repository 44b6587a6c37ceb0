"""What each regime of a fit is like: what it emits, how much of the time, and for how long."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_regimes._angles import unwrapped
from pymc_regimes._typing import Floats
from pymc_regimes.blocks.ordering import Key
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.states.coefficients import regime_coefficients
from pymc_regimes.posterior.states.moments import probe, regime_moments
from pymc_regimes.posterior.states.transitions import moves_of, regime_matrices
from pymc_regimes.trellis import Trellis

QUANTITIES = ("mean", "sigma", "share", "duration")
# Long series are read at fewer draws; a pass costs its cells, and as much as 1,000 more.
_CELLS, _CELLS_PER_PASS, _FEWEST_PASSES, _MOST_PASSES = 2 * 10**7, 1000, 100, 1000
_CELLS_PER_SOLVE = 50_000  # for the long-run moves of a chain with durations


def with_intervals(name: str, estimate: Floats, draws: Floats, prob: float) -> dict[str, Floats]:
    """Give a quantity's columns; a long tail may stretch the interval out to the estimate."""
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], 0, method="nearest")
    lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
    return {name: estimate, f"{name}_lower": lower, f"{name}_upper": upper}


@dataclass(frozen=True)
class Profile:
    """Draws that describe the regimes, with an axis of regimes after that of draws.

    Attributes
    ----------
    parameters : the mean and sigma of each variable, then any coefficients; if the fit is pooled,
        those of its population
    counts : by series and regime, the steps that a sampled path spends there, and the expected
        steps and exits
    densities : log densities of some observations, along a last axis
    probabilities : (time, regime), over all series end to end and all draws
    """

    fit: Fit
    parameters: dict[str, Floats]
    counts: tuple[Floats, Floats, Floats]
    densities: Floats
    probabilities: Floats

    @classmethod
    def of(cls, fit: Fit) -> "Profile":
        n_points = int(fit.data.labels.lengths.sum())
        most = max(_CELLS // n_points, _FEWEST_PASSES)
        parameters = _parameters(fit.thinned(most).typical())
        cells = n_points * fit.layout.n_states + _CELLS_PER_PASS * fit.data.labels.lengths.size
        if not fit.structure.is_markov:
            cells += _CELLS_PER_SOLVE * fit.data.labels.lengths.size
        n_passes = int(np.clip(_CELLS // cells, _FEWEST_PASSES, _MOST_PASSES))
        fit = fit.thinned(n_passes)
        if len(fit.draws) < _FEWEST_PASSES:  # paths differ even where parameters do not
            fit.draws.spread(len(fit.draws.coords["draw"]) * (n_passes // len(fit.draws)))
        return cls(fit, parameters, *_over_paths(fit))

    @property
    def visits(self) -> Floats:
        """The steps that the sampled paths of all series spend in each regime."""
        return self.counts[0].sum(1)

    @property
    def series_shares(self) -> Floats:
        """Each regime's expected part of each series: series by regime."""
        lengths = self.fit.data.labels.lengths.ravel()
        return np.add.reduceat(self.probabilities, lengths.cumsum() - lengths) / lengths[:, None]

    def table(self, prob: float) -> pd.DataFrame:
        """Tabulate the `columns` by regime."""
        return pd.DataFrame(self.columns(prob), pd.Index(self.fit.regime_names, name="regime"))

    def columns(self, prob: float, by_series: bool = False) -> dict[str, Floats]:
        """Give posterior means, but medians of durations, whose tails are long."""
        (visits, time, exits), chain = self.counts, self.fit.structure.blocks[0]
        if by_series:
            parameters, share = _parameters(self.fit, by_series), self.series_shares
            if self.fit.process.clock:
                time, exits = _expected_exits(self.fit, self.probabilities, by_series)
        else:
            parameters, share = self.parameters, self.probabilities.mean(0)
            visits, time, exits = (x.sum(1) for x in self.counts)
            if (chain and chain.pool) or self.fit.process.clock:
                time, exits = _expected_exits(self.fit.typical(), self.probabilities, by_series)
        durations = np.divide(time, exits, out=np.where(time > 0, np.inf, 0.0), where=exits > 0)
        columns = {name: (x.mean(0), x) for name, x in parameters.items()} | {
            "share": (share, visits / visits.sum(-1, keepdims=True)),
            "duration": (np.median(durations, 0), durations),
        }
        n_own = 2 * self.fit.data.values.size // self.fit.is_scored.size
        names = list(parameters)
        names[n_own:n_own] = ["share", "duration"]
        found = [with_intervals(name, columns[name][0], columns[name][1], prob) for name in names]
        return {name: x for part in found for name, x in part.items()}


def _parameters(fit: Fit, by_series: bool = False) -> dict[str, Floats]:
    labels = [f"[{name}]" for name in fit.variable_axis.get("variable", ())] or [""]
    means, sds = regime_moments(fit, by_series)
    for i, measure in enumerate(fit.measures):
        if measure.symbols is not None:
            means[..., i] = sds[..., i] = np.nan
        elif measure.is_angle:
            means[..., i] = unwrapped(means[..., i])
    found = {
        name + label: x[..., i]
        for name, x in (("mean", means), ("sigma", sds))
        for i, label in enumerate(labels)
    }
    coefficients = regime_coefficients(fit, by_series)
    for key, x in coefficients.items():
        name = key.name
        is_taken = name.removesuffix("_lower").removesuffix("_upper") in (*QUANTITIES, *found)
        is_taken |= key.kind == "slope" and Key(name, "quantity") in coefficients
        found[f"coef[{name}]" if is_taken else name] = x
    is_silent = np.isin(np.arange(fit.n_regimes), fit.silent_regimes)
    return {name: np.where(is_silent, np.nan, x) for name, x in found.items()}


def _expected_exits(fit: Fit, probabilities: Floats, by_series: bool) -> tuple[Floats, Floats]:
    """Give the steps in each regime, and the exits in so many steps or units of time."""
    labels = fit.data.labels
    before = np.zeros((*labels.shape, fit.n_regimes))
    before[labels.inside] = np.roll(probabilities, 1, 0) + 1e-12
    axes, exits = -2 if by_series else tuple(range(before.ndim - 1)), []
    for [moves] in fit.evaluate([moves_of(fit)]):
        P = regime_matrices(moves, fit.layout, fit.structure.is_markov)
        exits.append((before * (P * (1 - np.eye(fit.n_regimes))).sum(-1)).sum(axes))
    return np.broadcast_to(before.sum(axes), np.shape(exits)), np.array(exits)


def _over_paths(fit: Fit) -> tuple[tuple[Floats, Floats, Floats], Floats, Floats]:
    layout, structure, size = fit.layout, fit.structure, fit.n_regimes
    rng = np.random.default_rng(0)

    def read(_: int, trellis: Trellis) -> tuple[np.ndarray, ...]:
        smoothed, path = fit.by_regime(trellis.smooth()), trellis.sample(rng)
        visits = np.bincount(path, minlength=size)
        time: np.ndarray
        exits: np.ndarray
        if structure.end is not None:  # the sample's length then decides, and the matrix does not
            time, exits = visits, np.bincount(path[np.diff(path, append=-1) != 0], minlength=size)
        else:
            P = regime_matrices(trellis.weights, layout, structure.is_markov)[:, :size, :size]
            leaves = (P * (1 - np.eye(size))).sum(-1)
            weights = (
                np.roll(smoothed, 1, 0) + 1e-12 if len(P) > 1 else np.full((1, size), len(path))
            )
            time, exits = weights.sum(0), (weights * leaves).sum(0)
        return smoothed, probe(fit, trellis), visits, time, exits

    total, densities, sums = np.zeros(()), [], []
    for parts in fit.each_draw(read, in_turn=True):
        smoothed, probes, *counts = zip(*parts, strict=True)
        total = total + np.concatenate(smoothed)
        densities.append(np.concatenate(probes).T)
        sums.append(np.array(counts, np.float64))
    visits, time, exits = np.swapaxes(sums, 0, 1)
    return (visits, time, exits), np.array(densities), total / len(fit.draws)
