"""A predictive law that is a known mixture over posterior draws and hidden states."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice

import numpy as np
import scipy

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.posterior.fit.components import Normals, Predictive
from pymc_regimes.posterior.fit.draws import Draws
from pymc_regimes.posterior.forecasting.histograms import Histograms
from pymc_regimes.posterior.forecasting.inversion import invert
from pymc_regimes.posterior.forecasting.tabulation import Table, tabulate

#: For each component, the weights and the parameters at some draws.
Chunk = list[tuple[Floats, list[np.ndarray]]]

_VALUES_PER_CHUNK = 10**6
_VALUES_KEPT = 5 * 10**7  # 400 MB; further chunks are worked out again at each use
_PILOT_DRAWS, _FEWEST_DRAWS = 16, 100
_CHEAP = 10**7  # evaluations of a distribution function that take about a second
_POINTS_PER_TABLE, _NORMAL_SPEEDUP = 200, 40
_MOST_EVALUATIONS = 25 * _CHEAP


class MixtureLaw:
    """The laws of some cells, each an equal mixture of its predictive laws at some draws.

    Nothing is computed until it is asked for. ``cells`` indexes (series, time, variable), and
    ``place`` is a rough location and scale. No random number is used.
    """

    def __init__(
        self,
        predictive: Predictive,
        draws: Draws,
        chosen: Ints,
        cells: tuple[Ints, ...],
        place: tuple[float, float],
    ) -> None:
        self._predictive, self._draws, self._chosen = predictive, draws, chosen
        self._cells, self._place, self._n_cells = cells, place, cells[0].size
        self._is_normal = all(isinstance(x, Normals) for x in predictive.components)
        self._is_discrete = all(x.is_discrete for x in predictive.components)
        self._kept: list[Chunk] = []
        self._quantiles: dict[float, Floats] = {}

    def _pick(self, array: np.ndarray) -> np.ndarray:
        """Take a parameter's values at the cells; one row if it is the same at all of them."""
        n_axes = len(self._cells)
        if array.shape[:n_axes] == (1,) * n_axes:
            return array.reshape(1, *array.shape[n_axes:])
        index = tuple(i if n > 1 else 0 for i, n in zip(self._cells, array.shape, strict=False))
        return array[index]

    def _evaluate(self, chosen: Ints) -> Iterator[tuple[Floats, list[list[np.ndarray]]]]:
        return self._predictive.evaluate(self._draws.chosen(chosen))

    def _read(self, evaluated: Iterable[tuple[Floats, list[list[np.ndarray]]]]) -> Chunk:
        by_draw = []
        for weights, parameters in evaluated:
            picked = [[self._pick(array) for array in own] for own in parameters]
            by_draw.append((weights[self._cells[:-1]] / len(self._chosen), picked))
        weights = np.stack([own for own, _ in by_draw], 1)
        return [
            (
                weights[..., component.states],
                [np.stack(x, 1) for x in zip(*(own[n] for _, own in by_draw), strict=True)],
            )
            for n, component in enumerate(self._predictive.components)
        ]

    @cached_property
    def _first(self) -> Chunk:
        return self._read(self._evaluate(self._chosen[:1]))

    def _chunks(self, keep: bool = True) -> Iterator[Chunk]:
        size = sum(x.size for weights, own in self._first for x in (weights, *own))
        step = max(_VALUES_PER_CHUNK // size, 1)
        yield from self._draws.progress.over(self._kept, -(-len(self._chosen) // step))
        evaluated = self._evaluate(self._chosen[len(self._kept) * step :])
        for start in range(len(self._kept) * step, len(self._chosen), step):
            chunk = self._read(islice(evaluated, step))
            if keep and (start + step) * size <= _VALUES_KEPT:
                self._kept.append(chunk)
            yield chunk

    @cached_property
    def _histograms(self) -> Histograms | None:
        """Sum many laws of counts in one pass over the draws, unless the counts are too large."""
        are_counts = all(x.is_plain_count for x in self._predictive.components)
        if self._pilot is self or not are_counts or self._is_shared:
            return None
        sums = Histograms(self._n_cells, _VALUES_KEPT // 2, len(self._chosen))
        parts = (part for chunk in self._chunks(keep=False) for part in chunk)
        return sums if all(sums.add(*part) for part in parts) else None

    def _total(self, method: str, x: Floats) -> Floats:
        """Add up a method of the components, skipping cells whose points are all NaN."""
        if method == "cdf" and self._histograms is not None:
            return self._histograms.cdf(x)
        is_wanted = ~np.isnan(x).all(1)
        rows = slice(None) if is_wanted.mean() > 0.5 else is_wanted
        points, total = np.nan_to_num(x[rows]), np.zeros((1, 1))
        for chunk in self._chunks() if len(points) else ():
            for component, (weights, own) in zip(self._predictive.components, chunk, strict=True):
                own = [array[rows] if len(array) > 1 else array for array in own]
                total = total + getattr(component, method)(weights[rows], own, points)
        result = np.full((self._n_cells, total.shape[1]), np.nan)
        result[rows] = total
        result[np.broadcast_to(~is_wanted, self._n_cells)] = np.nan
        return result

    def cdf(self, x: Floats) -> Floats:
        """Give probabilities at points that are cell by point, or one row for all cells."""
        return self._total("cdf", x) / self._mass

    @cached_property
    def _mass(self) -> Floats | float:
        """The total probability. Weights in single precision miss one, which looks like a tail."""
        if self._is_normal:
            return 1.0
        mass = self._total("cdf", np.full((1, 1), 1e100))
        return np.where(abs(mass - 1) < 1e-4, mass, 1.0)

    def _thinned(self, n_draws: int) -> "MixtureLaw":
        if n_draws >= len(self._chosen):
            return self
        chosen = self._chosen[np.arange(n_draws) * len(self._chosen) // n_draws]
        return MixtureLaw(self._predictive, self._draws, chosen, self._cells, self._place)

    @cached_property
    def _pilot(self) -> "MixtureLaw":
        return self._thinned(_PILOT_DRAWS)

    @cached_property
    def _is_shared(self) -> bool:
        """Whether the cells differ in their weights alone, so that one table serves them all."""
        return all(len(array) == 1 for _, own in self._first for array in own)

    @cached_property
    def _n_states(self) -> int:
        return sum(weights.shape[-1] for weights, _ in self._first)

    def _search(self, levels: Floats) -> tuple[Floats, Floats]:
        cdf, cost = self.cdf, self._n_cells * len(self._chosen) * self._n_states
        if self._pilot is self:
            slope = np.full((self._n_cells, levels.size), self._place[1])
            start = self._place[0] + slope * scipy.special.ndtri(levels)
            return invert(cdf, levels, start, slope, self._is_discrete)
        rarest = np.minimum(levels, 1 - levels).min()
        if self._is_shared and rarest >= 1e-4 and not self._is_normal and 10 * cost > _CHEAP:
            is_exact = not self._is_discrete or self._table.values.shape[-1] == 1
            cdf = self._table.cdf if is_exact and self._table.is_smooth else cdf
        return invert(cdf, levels, *self._pilot._search(levels), self._is_discrete)

    def quantiles(self, levels: Floats) -> Floats:
        """Give the least values with at least these probabilities below: level by cell."""
        if new := sorted(set(levels.tolist()) - self._quantiles.keys()):
            self._quantiles.update(zip(new, self._search(np.array(new))[0].T, strict=True))
        return np.array([self._quantiles[level] for level in levels.tolist()])

    @cached_property
    def _cost_per_draw(self) -> float:
        """The evaluations for one point of a table, counted in those of a PyMC ``logcdf``."""
        if self._is_shared:
            return self._n_states * (1 + self._n_cells / 1000)
        return self._n_states * self._n_cells / (_NORMAL_SPEEDUP if self._is_normal else 1)

    @cached_property
    def n_integrated(self) -> int:
        """How many draws enter the integrals that have no closed form."""
        affordable = int(_MOST_EVALUATIONS / _POINTS_PER_TABLE / self._cost_per_draw)
        if affordable >= len(self._chosen) or self._histograms is not None:
            return len(self._chosen)
        return min(len(self._chosen), max(affordable, _FEWEST_DRAWS))

    @cached_property
    def _outline(self) -> tuple[Floats, Floats]:
        """Give a rough centre and scale for each cell, as columns."""
        levels = np.array([0.16, 0.5, 0.84])
        lower, centre, upper = self._pilot.quantiles(levels)[..., None]
        scale = np.maximum((upper - lower) / 2, 0.5 * self._is_discrete)
        return centre, np.where(scale > 1e-12 * self._place[1], scale, self._place[1])

    @cached_property
    def _table(self) -> Table:
        centre, scale = self._outline
        if self._is_shared:
            centre, scale = (np.median(x, keepdims=True) for x in (centre, scale))
        most_points = int(_CHEAP / self._cost_per_draw / self.n_integrated)
        if self._histograms is not None:  # whose points are looked up
            most_points = _CHEAP // 4 // self._n_cells
        cdf = self._thinned(self.n_integrated).cdf
        coarse = 1e-3 if self._is_normal else 1e-5  # a normal's table serves one whole integral
        return tabulate(cdf, centre, scale, self._is_discrete, most_points, coarse)

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        if not self._is_normal:
            return self._table.moments()
        centre = self._outline[0]
        shift, square = self._total("moments", centre).T
        return centre[:, 0] + shift, square - shift**2

    def distances(self, x: Floats) -> tuple[Floats, Floats]:
        """Give the means of ``max(x - X, 0)`` and of ``max(X - x, 0)``."""
        if self._is_normal:
            below = self._total("shortfall", x[:, None])[:, 0]
            return below, below + self.moments[0] - x
        below, above = self._table.distances(x)
        return below + self._table.tails[0, 0], above + self._table.tails[1, 0]

    def tail_mean(self, level: float, tail: str) -> Floats:
        """Give the mean of the lowest or highest ``level`` of outcomes."""
        [edge] = self.quantiles(np.array([level if tail == "lower" else 1 - level]))
        below, above = self.distances(edge)
        return edge + (-below if tail == "lower" else above) / level

    def errors(self, actual: Floats) -> tuple[Floats, Floats]:
        """Give the mean absolute error of a draw, and the CRPS."""
        error = np.add(*self.distances(actual))
        # Tails too heavy for a mean add equally to both terms of the score, and so cancel.
        inner = error if self._is_normal else np.add(*self._table.distances(actual))
        return error, inner - self._table.half_spread()
