"""A fit whose series has both regimes and a continuous state."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.random import Generator

from pymc_regimes._typing import Bools, Floats, Ints, Tensor
from pymc_regimes.distributions.emission import LinearForm
from pymc_regimes.distributions.kim import KimEmission
from pymc_regimes.ops.kim import KimGraph
from pymc_regimes.posterior.fit.components import Normals, Predictive, marginals
from pymc_regimes.posterior.fit.continuous_fit import NO_SPREAD, ContinuousFit, normal_terms
from pymc_regimes.posterior.fit.gaussian_rows import condition, rows_from, whole_runs
from pymc_regimes.posterior.fit.regime_fit import PATH_TYPE, Fit
from pymc_regimes.posterior.fit.series_fit import Drawn, Point, Unseen
from pymc_regimes.trellis import Trellis

_SMOOTHED_PATHS = 1000  # over all the draws


class _Run(NamedTuple):
    """One series at one draw: its form, what the filter found, and each row with its lags."""

    form: LinearForm
    found: KimGraph
    history: Floats
    trellis: Trellis


class _Lanes(NamedTuple):
    """A normal for each row, previous regime and component, given the rows before it."""

    weights: Floats
    means: Floats
    covs: Floats


def _mixed(weights: Floats, means: Floats, covs: Floats) -> tuple[Floats, Floats]:
    """Give the moments of mixtures, whose members follow the axis of time."""
    mean = np.einsum("tl,tli->ti", weights, means)
    shifts = means - mean[:, None]
    return mean, np.einsum("tl,tlij->tij", weights, covs + shifts[..., None] * shifts[:, :, None])


def _with_lags_as_states(form: LinearForm, recent: Floats, sample: Floats) -> LinearForm:
    """Put each variable and its own lags behind the state, so that gaps among them are drawn too.

    ``recent`` holds them for the first row, as variable by lag. One that is missing there is taken
    to be like any of the ``sample``.
    """
    (size, n_lags), m = form.own.shape, len(form.cov)
    whole = m + size * n_lags
    state, newest = np.eye(whole, m), np.eye(whole, size, -m)
    spread = state + newest @ form.C
    lags = np.zeros((whole, whole))
    lags[m:, m:] = np.eye(whole - m, k=-size)
    lags[m : m + size, m:] = np.hstack([np.diag(x) for x in form.own.T])
    A, c = spread @ form.A @ state.T + lags, spread @ form.c + newest @ form.d
    Q = spread @ form.Q @ spread.mT + newest @ (form.R * newest.T)
    usual = np.ma.masked_invalid(sample)
    values, is_gap = recent[:, :n_lags].T, np.isnan(recent[:, :n_lags].T)
    mean = np.r_[form.mean[:, 0], np.where(is_gap, usual.mean(0).filled(0), values).ravel()]
    cov = scipy.linalg.block_diag(form.cov, np.diag((is_gap * usual.var(0).filled(1)).ravel()))
    nothing = np.zeros((1, 1, size, 1))
    return LinearForm(A, c, Q, newest.T[None, None], nothing, nothing, mean[:, None], cov)


class KimFit(Fit, ContinuousFit):
    """A fitted `SwitchingStateSpace`, or a block that is built on one."""

    emission: KimEmission

    def __init__(self, *arguments: Any, **new: Any) -> None:
        super().__init__(*arguments, **new)
        self.lags = max(self.lags, 1)  # through the state, each row depends on those before it

    def _filter_graph(self, value: Tensor) -> list[Tensor]:
        inputs, process = self.process.law_inputs, self.process
        found, history = (
            self.emission.filter(inputs, value, self.layout),
            self.emission.history(inputs, value),
        )
        return [
            process.init,
            process.weights,
            process.table(value),
            history,
            *found,
            *self._form_graph(),
        ]

    def _runs(self, point: Point, values: Floats | None = None) -> list[_Run]:
        """Filter each series, or other ``values`` in its place."""
        values = self.data.values if values is None else values
        arrays = self._evaluate(self._filter_graph, point, values)
        n_found = 4 + len(KimGraph._fields)
        parts = self._forms(arrays[n_found:]), self._share_out(*arrays[:3])
        each = zip(*parts, *map(self.by_series, arrays[3:n_found]), strict=True)
        return [
            _Run(rows_from(own, 0, len(history)), KimGraph(*found), history, trellis)
            for own, trellis, history, *found in each
        ]

    @cached_property
    def _pairs(self) -> Floats:
        """By state, previous regime and present one: whether those are the state's."""
        history, ones = self.layout.history, np.eye(self.layout.n_regimes)
        return ones[history[:, min(1, history.shape[1] - 1)], :, None] * ones[history[:, 0], None]

    def _state_lanes(self, run: _Run) -> _Lanes:
        form, found, (n_steps, n_regimes, n_components) = (
            run.form,
            run.found,
            run.found.shares.shape,
        )
        regimes = np.arange(n_components) * n_regimes // n_components
        weights = np.tensordot(run.trellis.predict(), self._pairs, 1)[..., regimes]
        weights = weights if form.log_shares is None else weights * np.exp(form.log_shares)
        A, c, Q = (x[:, None] for x in form[:3])
        old_means, old_covs = (np.roll(x, 1, 0)[:, :, None] for x in (found.means, found.covs))
        shape = n_steps, n_regimes, n_components, len(form.cov[0, 0])
        means = np.array(np.broadcast_to(c + A @ old_means, (*shape, 1)))
        covs = np.array(np.broadcast_to(Q + A @ old_covs @ A.mT, (*shape, shape[-1])))
        means[0], covs[0] = form.mean[0, regimes], form.cov[0, regimes]
        return _Lanes(weights, means, covs)

    def _lanes(self, run: _Run) -> _Lanes:
        """Give the laws of the observations, with NaN for the mean of one that lacks its lags."""
        form, (weights, means, covs) = run.form, self._state_lanes(run)
        C, d, R = (x[:, None] for x in form[3:6])
        means, covs = (d + C @ means)[..., 0], C @ covs @ C.mT + R * np.eye(self.emission.size)
        if form.own is not None:
            means += (form.own * run.history[..., 1:]).sum(-1)[:, None, None]
        return _Lanes(*(x.reshape(len(x), -1, *x.shape[3:]) for x in (weights, means, covs)))

    def _marginals(
        self, point: Point, summed: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Give the lanes' weights, and by variable and lane their means and sds."""
        weights, means, covs = (
            self.padded(x) for x in zip(*map(self._lanes, self._runs(point)), strict=True)
        )
        means, sds = marginals(means, covs, summed)
        return weights, means.mT, sds.clip(NO_SPREAD).mT

    def cdf_bounds(self) -> Iterator[tuple[Floats, Floats]]:
        values = self.data.values.reshape(*self.data.labels.shape, -1, 1)
        for weights, means, sds in map(self._marginals, self.draws.points()):
            cdf = scipy.special.ndtr((values - means) / sds) @ weights[..., None]
            yield (cdf := cdf.reshape(self.data.values.shape)), cdf

    def predictives(self) -> list[Predictive]:
        return [self.law_of_sum(None)]

    def law_of_sum(self, weights: Floats | None) -> Predictive:
        def evaluate(point: Point) -> tuple[Floats, list[list[np.ndarray]]]:
            chances, means, sds = self._marginals(point, weights)
            ones = np.ones((1,) * (means.ndim + 1))
            return chances, [[ones, means[..., None], sds[..., None]]]

        labels, means = self.data.labels, self._marginals(self.draws.point(0), weights)[1]
        is_known: Bools = ~np.isnan(means).any((-2, -1)) & ~labels.is_last(max(self.steps - 1, 0))
        laws = [Normals(slice(None))]
        return Predictive(laws, lambda draws: map(evaluate, draws.points()), is_known)

    def draw_one_step(self, point: Point, rng: Generator) -> Drawn:
        values, regimes = [], []
        for run in self._runs(point):
            (weights, means, covs), n_components = self._lanes(run), run.found.shares.shape[-1]
            cells = np.arange(len(weights)), _choose(weights, rng)
            noise = np.linalg.cholesky(covs[cells]) @ rng.standard_normal((*means[cells].shape, 1))
            values.append(means[cells] + noise[..., 0])
            regimes.append(cells[1] % n_components * self.layout.n_regimes // n_components)
        drawn = self.padded(values).reshape(self.data.values.shape)
        return drawn, self.padded(regimes, 0).astype(PATH_TYPE)

    def future_terms(self, point: Point, drawn: Floats, actual: Floats) -> Floats:
        parts = []
        for run, y in zip(self._runs(point, drawn), self.by_series(actual), strict=True):
            weights, means, covs = (x[-self.steps :] for x in self._lanes(run))
            terms = normal_terms(y[-self.steps :].reshape(self.steps, 1, -1) - means, covs)
            parts.append(
                np.r_[np.zeros(len(y) - self.steps), scipy.special.logsumexp(terms, 1, weights)]
            )
        return self.padded(parts)

    def _components(self, run: _Run, rng: Generator) -> tuple[Ints, Ints, Floats]:
        """Draw a path: its regimes, its components, and their log densities in the filter."""
        regimes, (n_steps, n_regimes, n_components) = (
            run.trellis.sample(rng),
            run.found.shares.shape,
        )
        size, rows, before = (
            n_components // n_regimes,
            np.arange(n_steps),
            np.r_[regimes[0], regimes[:-1]],
        )
        shares = run.found.shares.reshape(n_steps, n_regimes, n_regimes, size)[
            rows, before, regimes
        ]
        components = regimes * size + _choose(shares, rng)
        return regimes, components, run.found.densities[rows, before, components]

    def state_moments(self, point: Point, kind: str) -> tuple[Floats, Floats]:
        """The smoothed ones are exact given a path, and are averaged over paths of the filter."""
        found, shown = [], self.emission.n_shown
        for run in self._runs(point):
            if kind == "smoothed":
                weights, means, covs = self._smoothed(run)
            elif kind == "filtered":
                weights = self.layout.by_regime(np.exp(run.trellis.filter()[1]))
                means, covs = run.found.means[..., 0], run.found.covs
            else:
                lanes = self._state_lanes(run)
                weights, means, covs = (x.reshape(len(x), -1, *x.shape[3:]) for x in lanes)
                means = means[..., 0]
            found.append(_mixed(weights, means[..., :shown], covs[..., :shown, :shown]))
        return self.padded([x for x, _ in found]), self.padded([x for _, x in found])

    def _smoothed(self, run: _Run) -> _Lanes:
        y, n_paths = run.history[..., 0], -(-_SMOOTHED_PATHS // len(self.draws))
        if run.form.own is not None:
            y = y - (run.form.own * run.history[..., 1:]).sum(-1)
        rng, each = np.random.default_rng(abs(run.found.table[-1]).view(np.int64)), []
        for _ in range(n_paths):
            regimes, components, _ = self._components(run, rng)
            start = {"mean": run.form.mean[0, regimes[0]], "cov": run.form.cov[0, regimes[0]]}
            each.append(condition(run.form._replace(**start), y, components, None))
        means, covs = (np.stack([getattr(x, name) for x in each], 1) for name in ("states", "covs"))
        return _Lanes(np.full((len(y), n_paths), 1 / n_paths), means, covs)

    def draw_unseen(
        self, point: Point, rng: Generator, is_recent: bool, n_tries: int = 0
    ) -> Unseen:
        values, paths, excess = [], [], 0.0
        for run in self._runs(point):  # the filter has seen every row, so its first try will do
            (regimes, components, densities), y = self._components(run, rng), run.history[..., 0]
            starts = whole_runs(y[: len(y) - self.steps], self.emission.lags)
            first = starts[-1] if is_recent and len(starts) else 0
            moments = {"mean": run.found.means, "cov": run.found.covs}
            form = run.form._replace(
                **{key: x[first, regimes[first]] for key, x in moments.items()}
            )
            form, rows = rows_from(form, first, len(y)), y[first:].copy()
            if form.own is not None:
                sample = self.representative.values.reshape(-1, y.shape[1])
                form, rows[0] = _with_lags_as_states(form, run.history[first], sample), np.nan
            elif first or is_recent:
                rows[0] = np.nan  # the state has it already
            else:
                form = form._replace(
                    mean=run.form.mean[0, regimes[0]], cov=run.form.cov[0, regimes[0]]
                )
            found = condition(form, rows, components[first:], rng)
            values.append(
                np.vstack([y[:first], np.where(np.isnan(y[first:]), found.values, y[first:])])
            )
            paths.append(regimes)
            excess += (found.terms - densities[first:])[1:].sum()
        drawn = self.padded(values).reshape(self.data.values.shape)
        return Unseen(drawn, self.padded(paths, 0).astype(PATH_TYPE), excess)


def _choose(weights: Floats, rng: Generator) -> Ints:
    cumulative = weights.cumsum(-1)
    return np.asarray((cumulative < rng.random((len(weights), 1)) * cumulative[:, -1:]).sum(-1))
