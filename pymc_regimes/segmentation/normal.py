"""Segments that are normal linear regressions."""

from math import lgamma, prod
from typing import Any

import numpy as np

from pymc_regimes._typing import Bools, Floats, Ints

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

    def __init__(self, y: Floats, X: Floats, prior: Any, trend: bool, lags: int) -> None:
        from scipy.special import gammaln  # slow to import

        self.center, self.sigma, self.shape = prior.center, prior.sigma, prior.shape
        self.trend, self.lags, self.n_steps = trend, lags, len(y)
        self.n_before = np.r_[0, np.cumsum(has_lags(y, lags))]
        centred, columns = y - self.center, [np.full(len(y), prior.level_scale)]
        columns += [np.zeros(len(y))] * trend
        if X.size:
            columns += list(((X - np.asarray(prior.origin)) * np.asarray(prior.coef_scale)).T)
        if lags:
            # What is missing is filled in for the fitted curve alone: those rows are not scored.
            rows = np.flatnonzero(~np.isnan(y))
            filled = np.interp(np.arange(-lags, len(y)), rows, centred[rows])
            filled *= prior.lag_scale
            columns += [filled[lags - lag : -lag] for lag in range(1, lags + 1)]
        self.rows = np.column_stack([*columns, centred]) / self.sigma
        self.slopes = np.zeros(len(columns) + 1)
        self.slopes[1] = prior.slope_scale / self.sigma if trend else 0.0
        self.loose_weight = 1 / (1 + (prior.jump_scale / self.sigma) ** 2) if lags else 1.0
        self.prior_state = np.diag([*np.ones(len(columns)), 2 * self.shape])[..., None]
        n, shape = np.arange(self.n_before[-1] + 1), self.shape
        self.constants = gammaln(shape + n / 2) - lgamma(shape) + shape * np.log(2 * shape)
        self.constants -= n * (np.log(np.pi) / 2 + np.log(self.sigma))

    @property
    def n_coefficients(self) -> int:
        return len(self.slopes) - 1

    def begin(self, count: int) -> Floats:
        return self.prior_state.repeat(count, axis=-1)

    def tabulate(
        self, starts: Ints, state: Floats, rows: range, with_means: bool
    ) -> tuple[Floats, Floats]:
        from pymc_regimes.segmentation import compiled

        table = _aligned(len(rows), len(starts))
        means = _aligned(self.n_coefficients * with_means, *table.shape)
        room = _aligned(len(state) + 4, *state.shape[1:])
        room[: len(state)] = state
        data = self.rows, self.slopes, self.n_before
        prior = self.lags, self.loose_weight, self.shape, self.constants
        places = starts, self.n_before[starts], rows.start
        compiled.regress(*data, *prior, *places, room, table, means)
        state[:] = room[: len(state)]
        if self.trend and with_means:  # measure every line from row 0, so that they can be added
            means[0] -= means[1] * (starts * self.slopes[1] / self.rows[0, 0])
        return table, means

    def ceiling(self, starts: Ints, state: Floats, row: int) -> Floats:
        # This is the likelihood times the ratio of the two priors, at its highest. They differ
        # only in where a trend is measured from, and in the new segment's loose first rows.
        size, form = len(state), -self.begin(len(starts))
        for k in range(size):
            upper = state[k, k:].copy()
            upper[0] = 1.0
            form[k:, k:] += state[k, k] * upper * upper[:, None]
        diagonal = form.reshape(size**2, -1)[:: size + 1]  # elimination leaves the pivots here
        diagonal[:-1] += _ROUNDING * (diagonal[:-1] + 1)
        if self.trend:
            shift = (row - starts) * self.slopes[1] / self.rows[0, 0]
            form[0, 1] -= shift
            form[1, 1] -= shift**2
        n = self.n_before[row] - self.n_before[starts]
        with np.errstate(all="ignore"):
            for i in range(size - 1):
                form[i + 1 :, i + 1 :] -= form[i, i + 1 :, None] * form[i, i + 1 :] / form[i, i]
            highest = -n * (np.log(2 * np.pi * np.e * diagonal[-1] / n) / 2 + np.log(self.sigma))
        highest -= self.lags * np.log(self.loose_weight) / 2
        return np.where((diagonal > 0).all(0) & (n >= max(self.lags, 1)), highest, np.inf)

    def curve(self, means: Floats) -> Floats:
        regressors = self.rows[:, :-1] + np.arange(self.n_steps)[:, None] * self.slopes[:-1]
        return self.center + self.sigma * np.einsum("tk,kt->t", regressors, means)


def _aligned(*shape: int) -> Floats:
    """Make an empty array that begins on a cache line, which saves a quarter of the time."""
    memory = np.empty(prod(shape) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: prod(shape)].reshape(shape)
