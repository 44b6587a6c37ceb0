"""Fits whose hidden state is continuous."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy
from numpy.random import Generator

from pymc_regimes import kernels
from pymc_regimes._evaluator import Evaluator
from pymc_regimes._typing import Floats
from pymc_regimes.distributions.emission import LinearForm
from pymc_regimes.ops.kalman import CORE_NDIMS
from pymc_regimes.posterior.fit.components import Normals, Predictive, marginals
from pymc_regimes.posterior.fit.gaussian_rows import condition
from pymc_regimes.posterior.fit.series_fit import Drawn, Point, SeriesFit, Unseen, share_out

NO_SPREAD = 1e-100  # the sd of a value that is certain, kept fit to divide by


def normal_terms(errors: Floats, covs: Floats) -> Floats:
    """Give the log densities of vectors of normal errors, with their NaNs summed out."""
    is_seen, filled = ~np.isnan(errors), np.nan_to_num(errors)[..., None]
    covs = np.where(is_seen[..., None, :] & is_seen[..., None], covs, np.eye(errors.shape[-1]))
    squares = (filled.mT @ np.linalg.solve(covs, filled))[..., 0, 0]
    return -0.5 * (squares + np.linalg.slogdet(covs)[1] + is_seen.sum(-1) * np.log(2 * np.pi))


class ContinuousFit(SeriesFit):
    """A fitted series with a continuous hidden state, whether or not it has regimes too."""

    @abstractmethod
    def state_moments(self, point: Point, kind: str) -> tuple[Floats, Floats]:
        """Give the state's mean and covariance at each time."""


class KalmanFit(ContinuousFit):
    """A fitted `StateSpace`."""

    @cached_property
    def _evaluate(self) -> Evaluator:
        return self.evaluator(self.process.tensors)

    def _as_vectors(self, values: Floats) -> list[Floats]:
        return [np.array(x.reshape(len(x), -1)) for x in self.by_series(values)]

    def _as_data(self, parts: list[Floats]) -> Floats:
        return self.padded(parts).reshape(self.data.values.shape)

    def _systems(self, point: Point) -> list[tuple[Floats, ...]]:
        """Give each series' six arrays and its observations."""
        arrays, labels = self._evaluate(point), self.data.labels
        if any(x.shape[-3] not in (1, labels.n_steps) for x in arrays[:4]):
            raise ValueError(self.misfit())
        parts = (
            share_out(x, n, labels.shape[:-1]) for x, n in zip(arrays, CORE_NDIMS, strict=True)
        )
        return [
            (*(x[: len(y)] for x in system[:4]), *system[4:], y)
            for *system, y in zip(*parts, self._as_vectors(self.data.values), strict=True)
        ]

    @staticmethod
    def _filter(system: tuple[Floats, ...]) -> tuple[Floats, Floats, Floats]:
        means, covs, terms = kernels.passes.kalman.forward(*system)
        if not np.isfinite(terms).all():
            raise ValueError("An observation has no variance at these parameters; check Q and R.")
        return means, covs, terms

    def _smooth(self, system: tuple[Floats, ...]) -> tuple[Floats, Floats, Floats]:
        A, C, _, R, _, _, y = system
        means, covs, _ = self._filter(system)
        gradients = map(np.zeros_like, system)  # the pass fills them in, but we need none
        return means, covs, kernels.passes.kalman.backward(A, C, R, y, means, covs, *gradients)

    def _predictions(self, point: Point) -> list[tuple[Floats, Floats]]:
        """Give the one-step means and covariances of each series' observations."""
        found = []
        for system in self._systems(point):
            (means, covs, _), C, R = self._filter(system), system[1], system[3]
            found.append(((C @ means[0])[..., 0], C @ covs[0] @ C.mT + R))
        return found

    def state_moments(self, point: Point, kind: str) -> tuple[Floats, Floats]:
        run, which = self._smooth if kind == "smoothed" else self._filter, int(kind != "predicted")
        results = [run(system) for system in self._systems(point)]
        means = self.padded([x[0][which, ..., 0] for x in results])
        return means, self.padded([x[1][which] for x in results])

    def terms(self, kind: str) -> Iterator[Floats]:
        run = self._smooth if kind == "loo" else self._filter
        for point in self.draws.points():
            yield self.padded([run(system)[2] for system in self._systems(point)])

    def _means_and_sds(self, point: Point) -> tuple[Floats, Floats]:
        means, sds = map(list, zip(*(marginals(*x) for x in self._predictions(point)), strict=True))
        return self._as_data(means), self._as_data(sds)

    def cdf_bounds(self) -> Iterator[tuple[Floats, Floats]]:
        for mean, sd in map(self._means_and_sds, self.draws.points()):
            cdf = scipy.special.ndtr((self.data.values - mean) / sd)
            yield cdf, cdf

    def predictives(self) -> list[Predictive]:
        return [self.law_of_sum(None)]

    def law_of_sum(self, weights: Floats | None) -> Predictive:
        shape = self.data.labels.shape

        def evaluate(point: Point) -> tuple[Floats, list[list[np.ndarray]]]:
            each = zip(*(marginals(*x, weights) for x in self._predictions(point)), strict=True)
            mean, sd = (self.padded(x)[..., None, None] for x in each)
            sd = np.maximum(sd, NO_SPREAD)
            return np.ones((*shape, 1)), [[np.ones((1,) * mean.ndim), mean, sd]]

        laws, inside = [Normals(slice(None))], self.data.labels.inside
        return Predictive(laws, lambda draws: map(evaluate, draws.points()), inside)

    def draw_one_step(self, point: Point, rng: Generator) -> Drawn:
        parts = [
            mean + (np.linalg.cholesky(cov) @ rng.standard_normal((*mean.shape, 1)))[..., 0]
            for mean, cov in self._predictions(point)
        ]
        return self._as_data(parts), None

    def draw_future(self, point: Point, rng: Generator) -> Drawn:
        parts, steps = [], self.steps
        for system in self._systems(point):
            (means, covs, _), y = self._filter(system), system[-1]
            start = means[0, -steps, :, 0].copy(), covs[0, -steps]
            noises = (rng.standard_normal((steps, n)) for n in (start[0].size, y.shape[1]))
            arrays = (*(x[-steps:] for x in system[:4]), *start, *noises)
            [future] = kernels.passes.kalman.simulate(*(x[None] for x in arrays))
            parts.append(np.vstack([y[:-steps], future]))
        return self._as_data(parts), None

    def future_terms(self, point: Point, drawn: Floats, actual: Floats) -> Floats:
        parts = []
        for (mean, cov), y in zip(self._predictions(point), self._as_vectors(actual), strict=True):
            parts.append(normal_terms(y - mean, cov))
        return self.padded(parts)

    def draw_unseen(
        self, point: Point, rng: Generator, is_recent: bool, n_tries: int = 0
    ) -> Unseen:
        parts = []
        for system in self._systems(point):
            A, C, Q, R, mean, cov, y = system
            # The noise joins the state, so that it may be correlated.
            state, noise = (
                np.eye(len(cov) + y.shape[1], len(cov)),
                np.eye(len(cov) + y.shape[1], y.shape[1], -len(cov)),
            )
            R, zeros = noise @ R @ noise.T, np.zeros((1, y.shape[1], 1))
            matrices = state @ A @ state.T, 0 * state[None, :, :1], state @ Q @ state.T + R
            form = LinearForm(
                *(x[:, None] for x in (*matrices, C @ state.T + noise.T, zeros, zeros))
            )._replace(mean=state @ mean[:, None], cov=state @ cov @ state.T + R[0])
            parts.append(condition(form, y, np.zeros(len(y), int), rng).values)
        return Unseen(self._as_data(parts), None, 0.0)
