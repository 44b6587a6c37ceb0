"""Segments that are normal linear regressions."""

from math import lgamma, prod
from typing import Any

import numpy as np

from pymc_regimes._typing import Bools, Floats, Ints, Lags
from pymc_regimes.inputs import longest
from pymc_regimes.segmentation.observations import Observations

#: What rounding adds to each squared residual, in squared steps. It is twice a uniform error's,
#: since a run of equal readings would else gain more than it is improbable.
ROUNDING_VARIANCE = 1 / 6
_ROUNDING = 1e-12  # relative to a pivot's size before the prior is taken out of it


def has_lags(y: Floats, lags: int) -> Bools:
    """Mark the observed rows whose lags are observed too."""
    rows = np.arange(len(y))
    return rows - np.maximum.accumulate(np.where(np.isnan(y), rows, -1)) > lags


class NormalSegments:
    """The evidence of any stretch of a series, under a `BreakPrior` with its fields filled in.

    Regressors are scaled so that their coefficients' prior is standard, and the response so that
    ``sigma`` is one. A start's state is the factor U'DU of its cross-products, prior included,
    with the response last: D on the diagonal and U above it. Its lower left corner holds the
    summed log precisions of the predictions.
    """

    def __init__(
        self,
        data: Observations,
        prior: Any,
        trend: bool,
        lags: Lags,
        unscored: Floats | None = None,
        shocks: Floats | float = 0.0,
    ) -> None:
        """Take also the log densities of rows that lack their lags, and known parts of noise."""
        self.sigma, self.shape, self.time = prior.sigma, prior.shape, data.time
        self.trend, n_steps, order = trend, len(data), longest(lags)
        self.n_loose = order if prior.lag_scale else min(order, 1)
        self.n_before = np.r_[0, np.cumsum(has_lags(data.y, order))]
        self.unscored_before = None if unscored is None else np.r_[0.0, np.cumsum(unscored)]
        self.baseline = prior.center + (prior.slope_mean or 0.0) * data.time
        columns = [np.full(n_steps, prior.level_scale), *[np.zeros(n_steps)] * trend]
        if data.X.size:
            X = data.X - np.asarray(prior.origin)
            self.baseline += (X * np.asarray(prior.coef_mean or 0.0)).sum(axis=1)
            scales = np.broadcast_to(prior.coef_scale, X.shape[1])
            columns += list((X * scales).T[scales > 0])
        response = data.y - self.baseline
        if lags:
            # What is missing is filled in for the fitted curve alone: those rows are not scored.
            rows = np.flatnonzero(data.is_seen | ~data.is_seen.any())
            filled = np.interp(np.arange(-order, n_steps), rows, response[rows])
            lagged = [filled[order - lag : -lag] for lag in lags]
            columns += [prior.lag_scale * x for x in lagged if prior.lag_scale]
            means = np.ravel(prior.lag_mean or 0.0)
            carried = sum(mean * x for mean, x in zip(means, lagged, strict=False))
            self.baseline, response = self.baseline + carried, response - carried
        self.rows = np.column_stack([*columns, response - shocks]) / self.sigma
        self.slopes = np.zeros(len(columns) + 1)
        self.slopes[1] = prior.slope_scale / self.sigma if trend else 0.0
        self.loose_weight = 1 / (1 + (prior.jump_scale / self.sigma) ** 2) if lags else 1.0
        self.least_square = ROUNDING_VARIANCE * ((prior.rounding or 0.0) / self.sigma) ** 2
        self.prior_state = np.diag([*np.ones(len(columns)), 2 * self.shape]).reshape(-1, 1)
        self.constants = self._constants(np.arange(self.n_before[-1] + 1))

    def _constants(self, n: np.ndarray) -> Floats:
        """Give the part of a segment's log evidence that depends on its number of rows alone."""
        from scipy.special import gammaln  # slow to import

        of_shape = gammaln(self.shape + n / 2) - lgamma(self.shape)
        of_shape += self.shape * np.log(2 * self.shape)
        return np.asarray(of_shape - n * (np.log(np.pi) / 2 + np.log(self.sigma)))

    @property
    def n_coefficients(self) -> int:
        return len(self.slopes) - 1

    def begin(self, count: int) -> Floats:
        return self.prior_state.repeat(count, axis=-1)

    def tabulate(
        self, starts: Ints, state: Floats, rows: range, with_means: bool
    ) -> tuple[Floats, Floats]:
        from pymc_regimes.segmentation.segments import compiled

        table = _aligned(len(rows), len(starts))
        means = _aligned(self.n_coefficients * with_means, *table.shape)
        size = len(self.slopes)
        room = _aligned(size + 4, size, len(starts))
        room[:size] = state.reshape(size, size, -1)
        data = self.rows, self.slopes, self.time, self.n_before
        prior = self.n_loose, self.loose_weight, self.shape, self.least_square, self.constants
        places = starts, self.time[starts], self.n_before[starts], rows.start
        arguments: tuple[Any, ...] = *data, *prior, *places, room, table, means
        compiled.regress(*arguments)
        state[:] = room[:size].reshape(state.shape)
        if self.trend and with_means:  # measure every line from row 0, so that they can be added
            means[0] -= means[1] * (self.time[starts] * self.slopes[1] / self.rows[0, 0])
        before = self.unscored_before
        if before is not None and before[rows.stop] != before[starts.min()]:
            table += before[rows.start + 1 : rows.stop + 1, None] - before[starts]
        return table, means

    def opening(self, row: int, is_first: bool) -> Floats:
        """Below the usual state are the start's time, its rows so far, and its loose rows."""
        return np.vstack([self.prior_state, self.time[row], 0, 0 if is_first else self.n_loose])

    def follow(self, state: Floats, row: int) -> Floats:
        from pymc_regimes.segmentation.segments import compiled

        size, (start_times, n, n_loose) = len(self.slopes), state[-3:]
        n += 1
        room = np.empty((size + 4, size, len(n)))
        room[:size] = state[:-3].reshape(size, size, -1)
        room[-1] = self.rows[row, :, None] + np.outer(self.slopes, self.time[row] - start_times)
        room[-2, 0] = np.where(n > n_loose, 1.0, self.loose_weight)
        log_precision, squares = room[size - 1, 0], room[size - 1, size - 1]
        squares += self.least_square
        compiled.rotate(room)
        state[:-3] = room[:size].reshape(size**2, -1)
        return self._constants(n) + log_precision / 2 - (self.shape + n / 2) * np.log(squares)

    def ceiling(self, starts: Ints, state: Floats, row: int) -> Floats:
        # This is the likelihood times the ratio of the two priors, at its highest. They differ
        # only in where a trend is measured from, and in the new segment's loose first rows.
        size = len(self.slopes)
        state, form = (x.reshape(size, size, -1) for x in (state, -self.begin(len(starts))))
        for k in range(size):
            upper = state[k, k:].copy()
            upper[0] = 1.0
            form[k:, k:] += state[k, k] * upper * upper[:, None]
        diagonal = form.reshape(size**2, -1)[:: size + 1]  # elimination leaves the pivots here
        diagonal[:-1] += _ROUNDING * (diagonal[:-1] + 1)
        if self.trend:
            shift = (self.time[row] - self.time[starts]) * self.slopes[1] / self.rows[0, 0]
            form[0, 1] -= shift
            form[1, 1] -= shift**2
        n = self.n_before[row] - self.n_before[starts]
        with np.errstate(all="ignore"):
            for i in range(size - 1):
                form[i + 1 :, i + 1 :] -= form[i, i + 1 :, None] * form[i, i + 1 :] / form[i, i]
            highest = -n * (np.log(2 * np.pi * np.e * diagonal[-1] / n) / 2 + np.log(self.sigma))
        highest -= self.n_loose * np.log(self.loose_weight) / 2
        if (before := self.unscored_before) is not None:
            highest += before[row] - before[starts]
        return np.where((diagonal > 0).all(0) & (n >= max(self.n_loose, 1)), highest, np.inf)

    def curve(self, means: Floats) -> Floats:
        regressors = self.rows[:, :-1] + self.time[:, None] * self.slopes[:-1]
        return self.baseline + self.sigma * np.einsum("tk,kt->t", regressors, means)


def _aligned(*shape: int) -> Floats:
    """Make an empty array that begins on a cache line, which saves a quarter of the time."""
    memory = np.empty(prod(shape) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: prod(shape)].reshape(shape)
