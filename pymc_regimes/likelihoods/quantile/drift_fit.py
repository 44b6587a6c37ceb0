"""Reading a fit of `DynamicQuantile`."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from pymc_regimes._evaluator import Evaluator
from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.inputs import Data
from pymc_regimes.likelihoods.quantile.model import check_loss
from pymc_regimes.posterior.fit.continuous_fit import ContinuousFit
from pymc_regimes.posterior.fit.draws import Posterior
from pymc_regimes.posterior.fit.series_fit import Drawn, Point, Unseen
from pymc_regimes.posterior.monitoring.filters import Filter, State, filter_of

_N_PARTICLES = 400
_N_NODES = 200
_LEVEL_NOW = "level now"  # among the draws of a monitor's forecast


class DriftFit(ContinuousFit):
    """A fitted `DynamicQuantile`.

    Its level is sampled, which answers every question that conditions on all the data. For
    the others a particle filter sums the level out.
    """

    @property
    def has_checkable_law(self) -> bool:
        return False

    def __init__(self, posterior: Posterior, rv: Tensor, *rows: Any, **new: Any) -> None:
        self._block: Any = rv.owner.op.structure.blocks[1]
        self._has_new_data = any(value is not None for value in new.values())
        self._rng = np.random.default_rng(0)
        super().__init__(posterior, rv, *rows, **new)

    def _variables(self) -> list[Tensor]:
        return [self.model[name] for name in self._block.variables.values()]

    @cached_property
    def _evaluate(self) -> Evaluator:
        return self.evaluator(self._variables())

    def _values(self, point: Point) -> tuple[float, float, Floats]:
        """Give the scale, the drift and the level."""
        values = dict(zip(self._block.variables, self._evaluate(point), strict=True))
        scale = values.get("scale", self._block.scale)
        return float(scale), float(values["drift"]), values["level"]

    def _sampled_level(self, point: Point) -> Floats:
        if self._has_new_data:
            raise ValueError(
                f"The level of {self.name!r} was sampled for the fitted data only. With new data, "
                "ask for filtered or one-step results, or refit."
            )
        return self._values(point)[2]

    def _filter(self, point: Point, particles: Floats | None = None) -> Floats:
        """Give the columns of `filter_walk`, along the first axis; also each series' particles."""
        from pymc_regimes.likelihoods.quantile.drift import filter_walk  # loads numba

        scale, drift, _ = self._values(point)
        series, (mean, sd) = self.by_series(self.data.values), map(float, self._block.initial)
        particles = np.empty((len(series), _N_PARTICLES)) if particles is None else particles
        particles[:] = mean
        parts = [
            filter_walk(self._rng, y.copy(), self._block.tau, scale, drift, sd, own)
            for y, own in zip(series, particles, strict=True)
        ]
        return np.moveaxis(self.padded(parts), -1, 0)

    def _log_density(self, point: Point, residuals: Floats) -> Floats:
        tau, scale = self._block.tau, self._values(point)[0]
        return np.log(tau * (1 - tau) / scale) - check_loss(residuals, tau) / scale

    def _emit(self, point: Point, level: Floats, rng: Generator) -> Drawn:
        tau, (above, below) = self._block.tau, rng.standard_exponential((2, *level.shape))
        return level + self._values(point)[0] * (above / tau - below / (1 - tau)), None

    def _ahead(self, point: Point) -> tuple[Floats, Floats]:
        """Give a draw of the level from which each series goes on, and the steps since then."""
        labels = self.data.labels
        last = labels.lengths[..., None] - self.steps - (not self._has_new_data)
        if _LEVEL_NOW in point:
            levels = point[_LEVEL_NOW]
        else:
            levels = self._filter(point)[6] if self._has_new_data else self._sampled_level(point)
        return np.take_along_axis(levels, last, -1), np.maximum(np.arange(labels.n_steps) - last, 0)

    def state_moments(self, point: Point, kind: str) -> tuple[Floats, Floats]:
        if kind == "smoothed":
            mean = np.where(self.data.labels.inside, self._sampled_level(point), np.nan)
            variance = 0 * mean
        else:
            columns = self._filter(point)
            mean, variance = columns[2:4] if kind == "predicted" else columns[4:6]
        return mean[..., None], variance[..., None, None]

    def terms(self, kind: str) -> Iterator[Floats]:
        for point in self.draws.points():
            if kind == "loo":
                yield self._log_density(point, self.data.values - self._sampled_level(point))
            else:
                yield self._filter(point)[0]

    def cdf_bounds(self) -> Iterator[tuple[Floats, Floats]]:
        for point in self.draws.points():
            cdf = self._filter(point)[1]
            yield cdf, cdf

    def draw_one_step(self, point: Point, rng: Generator) -> Drawn:
        self._rng = rng
        return self._emit(point, self._filter(point)[6], rng)

    def draw_future(self, point: Point, rng: Generator) -> Drawn:
        self._rng = rng
        start, elapsed = self._ahead(point)
        walk = np.cumsum(rng.standard_normal(elapsed.shape) * (elapsed > 0), axis=-1)
        return self._emit(point, start + self._values(point)[1] * walk, rng)

    def draw_unseen(
        self, point: Point, rng: Generator, is_recent: bool, n_tries: int = 0
    ) -> Unseen:
        if is_recent:
            raise ValueError(
                "DynamicQuantile takes no scenario. Give values that you know as later=."
            )
        drawn, values = self._emit(point, self._sampled_level(point), rng)[0], self.data.values
        return Unseen(np.where(np.isnan(values), drawn, values), None, 0.0)

    def future_terms(self, point: Point, drawn: Floats, actual: Floats) -> Floats:
        (start, elapsed), terms = self._ahead(point), np.zeros(actual.shape)
        is_future = self.data.labels.is_last(self.steps)
        nodes = scipy.special.ndtri((np.arange(_N_NODES) + 0.5) / _N_NODES)
        moves = self._values(point)[1] * np.sqrt(elapsed[is_future])[:, None] * nodes
        errors = np.nan_to_num(actual - start)[is_future]
        densities = self._log_density(point, errors[:, None] - moves)
        terms[is_future] = scipy.special.logsumexp(densities, axis=1) - np.log(_N_NODES)
        return terms


@filter_of.register(DriftFit)
class DriftFilter(Filter):
    """Keeps each draw's particles. They are random, but the same rows give the same result."""

    fit: DriftFit

    @cached_property
    def _parameters(self) -> list[tuple[float, float]]:
        return [self.fit._values(point)[:2] for point in self.fit.draws.points()]

    def start(self) -> State:
        particles = self.fit.draws.allocate((self.n_series, _N_PARTICLES))
        for point, own in zip(self.fit.draws.points(), particles, strict=True):
            self.fit._filter(point, own)
        return {"particles": particles, "count": np.zeros(particles.shape[:2], np.int64)}

    def advance(self, state: State, y: Floats, covariates: Sequence[Any]) -> tuple[State, Floats]:
        from pymc_regimes.likelihoods.quantile.drift import filter_walk

        particles, tau = state["particles"].copy(), self.fit._block.tau
        rng, terms = np.random.default_rng(state["count"][0] + 1), np.empty(particles.shape[:2])
        for i, n in np.ndindex(terms.shape):
            (scale, drift), own = self._parameters[i], particles[i, n]
            terms[i, n] = filter_walk(rng, y[n].copy(), tau, scale, drift, drift, own)[0, 0]
        return {"particles": particles, "count": state["count"] + 1}, terms

    def moments(self, state: State) -> tuple[Floats, Floats]:
        particles = state["particles"][..., None]
        return particles.mean(2), particles.var(2)

    def resumed(self, state: State, process: Any, data: Data) -> tuple[Any, Data, State]:
        particles = state["particles"]
        chosen = np.arange(len(particles)) % _N_PARTICLES  # resampling leaves them in an order
        levels = particles[np.arange(len(particles)), :, chosen, None]
        return process, data, {_LEVEL_NOW: self.by_batch(levels)}
