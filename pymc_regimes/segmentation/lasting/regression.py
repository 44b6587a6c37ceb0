"""Estimating the lasting terms: first from steps, which breaks cannot mislead, then given breaks.

Each estimate is a weighted regression. The series is filtered so that its noise is nearly white,
and cut into pieces that each have a level of their own.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.segmentation.defaults.measures import local_sd, spreads, steady_sd
from pymc_regimes.segmentation.lasting.terms import CHUNK, Design, Lasting

_JUMP = 5.0  # local sds of a step
_PRIOR_SD = 2.0  # of a predictor's effect, in sds of the series
_LEAST_NOISE = 1e-5  # likewise
_DECAYS = 0, 1, 2, 4, 8  # harmonic k has a prior variance of k to minus one of these powers
_ROWS_PER_LAG, _SHORT = 10, 100
_MOST_TRIED = 12  # breaks; each costs a regression, and among many none matters much


@dataclass(frozen=True)
class Pieces:
    """Stretches of the observed rows, each with its own level, and perhaps slope and effects."""

    design: Design
    positions: Ints
    is_changing: Bools | None = None
    has_slope: bool = False

    @property
    def rows(self) -> Ints:
        return np.flatnonzero(self.design.data.is_seen)

    def __iter__(self) -> Iterator[tuple[slice, Ints, Floats]]:
        """Give each one's place among the observed rows, its rows, and its own columns."""
        data, seen = self.design.data, self.rows
        cuts = np.r_[np.searchsorted(seen, self.positions), 0 : len(seen) : CHUNK, len(seen)]
        for low, high in pairwise(np.unique(cuts)):
            rows = seen[low:high]
            own = [data.time[rows, None]] * self.has_slope
            own += [] if self.is_changing is None else [data.X[rows][:, self.is_changing]]
            standard = [(x - x.mean(axis=0)) / spreads(x) for x in own]
            yield slice(low, high), rows, np.hstack([np.ones((len(rows), 1)), *standard])


def _filtered(values: Floats, rho: Floats) -> Floats:
    """Take from each row what its lags predict; the first rows, which have none, are lost."""
    n = max(len(values) - len(rho), 0)
    rest = values[len(rho) :].copy()
    for lag, coefficient in enumerate(rho, 1):
        rest -= coefficient * values[len(rho) - lag :][:n]
    return rest


def _less(own: Floats, values: Floats) -> Floats:
    return np.asarray(values - own @ np.linalg.lstsq(own, values, rcond=1e-9)[0])


def _cross_products(pieces: Pieces, response: Floats, weights: Floats, rho: Floats) -> Floats:
    """Sum the products of the columns and the response, which is last, beyond each piece's own."""
    total = np.zeros((len(pieces.design) + 1,) * 2)
    for place, rows, own in pieces:
        if len(rows) > len(rho) + own.shape[1]:
            roots = np.sqrt(weights[place][len(rho) :, None])
            table = np.column_stack([pieces.design.rows(rows), response[place]])
            own = np.hstack([own[len(rho) :, :1], _filtered(own[:, 1:], rho)])
            rest = _less(roots * own, roots * _filtered(table, rho))
            total += rest.T @ rest
    return total


class _Fit(NamedTuple):
    products: Floats
    squares: float  # what is left of the response's


class Regression:
    """The regression of some values on a design, which is refined in turns.

    Values are centred and scaled to an sd of one. ``rounding`` is their unit before that.
    """

    def __init__(self, design: Design, values: Floats, rounding: float = 0.0) -> None:
        seen = values[design.data.is_seen]
        self.unit = float(spreads(seen))
        self.design, self.values = design, (seen - seen.mean()) / self.unit
        self.least = max(_LEAST_NOISE, 0.4 * rounding / self.unit)
        self.coef, self.gains = np.zeros(len(design)), dict.fromkeys(design.periods, 0.0)
        self.variances = np.full(len(design), _PRIOR_SD**2)
        self.products, self.jumps = np.zeros((len(design) + 1,) * 2), np.empty(0, np.int64)

    @property
    def explained(self) -> Floats:
        return np.asarray(self.design.effects(self.coef).sum(axis=0)[self.design.data.is_seen])

    def from_steps(self) -> None:
        """Fit the steps from row to row, robustly; note the rows at which the rest jumps."""
        whole = Pieces(self.design, np.empty(0, np.int64))
        for turn in range(5 if len(self.values) > 2 else 0):
            steps = np.diff(self.values - self.explained)
            steps -= np.median(steps)
            sd = local_sd(steps, self.least)
            sizes = abs(steps) / sd
            # Huber's weights have one optimum; once near it, jumps are left out altogether.
            weights = 2.5 / np.maximum(sizes, 2.5) * ((sizes < _JUMP) | (turn < 3)) / sd**2
            self._solve(_cross_products(whole, self.values, np.r_[0.0, weights], np.ones(1)))
            self.jumps = whole.rows[1:][sizes > _JUMP]

    def seek_shift(self) -> None:
        """Try a shift at every row of a short series, and note a plain one among the jumps.

        Over few cycles a season takes up much of a step, which then shows as no jump.
        """
        n, rest = len(self.values), np.diff(self.values - self.explained)
        if not (_ROWS_PER_LAG < n <= _SHORT and max(self.design.periods, default=0) > n / 8):
            return
        weights = np.full(n, 2 / max(rest.var(), self.least**2))
        pieces = Pieces(self.design, self.jumps)
        options = [self.jumps, *(np.union1d(self.jumps, row) for row in pieces.rows[2:-1])]
        squares = [
            self._fit(replace(pieces, positions=x), self.values, weights, np.empty(0)).squares
            for x in options
        ]
        degrees = max(n - len(self.design) - 2, 1)
        if min(squares) < squares[0] * np.exp(-3 * np.log(n) / degrees):
            self.jumps = options[np.argmin(squares)]

    def from_levels(self, pieces: Pieces, lags: int) -> None:
        """Fit the values themselves, with autoregressive noise, and with slopes if those pay."""
        for _ in range(2):
            rest = self.values - self.explained
            for place, _, own in pieces:
                rest[place] = _less(own, rest[place])
            rho = _autoregression(rest / local_sd(rest, self.least), lags)
            noise = np.r_[np.zeros(len(rho)), _filtered(rest, rho)]
            weights = steady_sd(noise, self.least) ** -2.0
            # Residuals are smaller than noise, by the share of the rows that the fit has used up.
            weights *= max(1 - (self._n_used() + len(rho) + 1) / len(rest), 0.1)
            fit = partial(self._fit, response=self.values, weights=weights, rho=rho)
            flat, sloping = (replace(pieces, has_slope=x) for x in (False, True))
            gain = fit(flat).squares - fit(sloping).squares
            pieces = sloping if gain > (len(pieces.positions) + 1) * np.log(len(rest)) else flat
            self._solve(self._without_explained(pieces, fit), True)

    def from_counts(self, pieces: Pieces, alpha: float) -> None:
        """Take Newton's steps for counts, whose log rates the values only approximate."""
        data = self.design.data
        counts, exposure = data.y[data.is_seen], data.exposure[data.is_seen]
        for turn in range(4):
            explained = self.explained
            means = exposure * np.exp(self.unit * explained)
            for place, _, _ in pieces:
                means[place] *= max(counts[place].sum(), 1e-3) / means[place].sum()
            response = explained + np.minimum(counts / means - 1, 5.0) / self.unit
            weights = self.unit**2 * means / (1 + means / alpha)
            fit = partial(self._fit, response=response, weights=weights, rho=np.empty(0))
            self._solve(self._without_explained(pieces, fit), turn == 1)

    def _fit(self, pieces: Pieces, response: Floats, weights: Floats, rho: Floats) -> _Fit:
        products = _cross_products(pieces, response, weights, rho)
        precision, scores = products[:-1, :-1] + np.diag(1 / self.variances), products[-1, :-1]
        return _Fit(products, products[-1, -1] - scores @ np.linalg.solve(precision, scores))

    def _without_explained(self, pieces: Pieces, fit: Callable[[Pieces], _Fit]) -> Floats:
        """Give the cross products, with the pieces joined at each break that the terms explain.

        Else a break that a poor estimate has caused would keep that estimate poor.
        """
        n, best = len(self.values), fit(pieces)
        may_mislead = self.design.n_predictors or max(self.design.periods) > n / 8
        for row in pieces.positions if may_mislead and len(pieces.positions) <= _MOST_TRIED else ():
            joined = replace(pieces, positions=pieces.positions[pieces.positions != row])
            if (other := fit(joined)).squares - best.squares < 2 * np.log(n):
                pieces, best = joined, other
        return best.products

    def _precision(self, variances: Floats) -> Floats:
        """Give the posterior precision of the coefficients, each in units of its prior sd."""
        roots = np.sqrt(variances)
        return np.asarray(roots * self.products[:-1, :-1] * roots[:, None] + np.eye(len(roots)))

    def _n_used(self) -> float:
        return float(len(self.design) - np.trace(np.linalg.inv(self._precision(self.variances))))

    def _solve(self, products: Floats, chooses_seasons: bool = False) -> None:
        """Update the coefficients. What the pieces leave open of a predictor's stays as it was."""
        self.products = products
        start = self.coef * (np.arange(len(self.coef)) < self.design.n_predictors)
        scores = products[:-1, -1] - products[:-1, :-1] @ start
        seasons = list(zip(self.design.periods, self.design.places[2:], strict=True))
        for period, place in seasons * min(len(seasons), 2) * chooses_seasons:
            self.gains[period] = self._choose_smoothness(place, scores)
        roots = np.sqrt(self.variances)
        self.coef = start + roots * np.linalg.solve(self._precision(self.variances), roots * scores)

    def _choose_smoothness(self, place: slice, scores: Floats) -> float:
        """Give a season the prior variances of most evidence; return the log Bayes factor."""
        gram, others = self.products[:-1, :-1], np.ones(len(scores), bool)
        others[place] = False
        precision = gram[others][:, others] + np.diag(1 / self.variances[others])
        through = np.linalg.solve(precision, gram[others, place]).T
        own = gram[place, place] - through @ gram[others, place]
        score = scores[place] - through @ scores[others]
        orders, best = 1.0 + np.arange(len(own)) // 2, -np.inf
        for decay in _DECAYS:
            roots = orders ** (-decay / 2)
            values, vectors = np.linalg.eigh(roots * own * roots[:, None])
            values = values.clip(0.0)
            sizes = np.geomspace(min(0.01 / max(values[-1], 1e-9), 1.0), 100.0, 60)[:, None]
            fits = ((roots * score) @ vectors) ** 2 * sizes / (1 + sizes * values)
            gains = (fits - np.log1p(sizes * values)).sum(axis=1) / 2
            if gains.max() > best:
                best, self.variances[place] = gains.max(), sizes[gains.argmax()] * roots**2
        return float(best)

    def restrict(self, design: Design) -> None:
        """Go on with fewer periods, or with more gaps."""
        old, was_seen = self.design, self.design.data.is_seen
        places: Mapping[float, slice] = dict(zip(old.periods, old.places[2:], strict=True))
        kept = np.r_[(slice(old.n_predictors), *(places[x] for x in design.periods))]
        self.coef, self.variances = self.coef[kept], self.variances[kept]
        self.coef[: old.n_predictors] *= design.unit / old.unit
        self.products = self.products[np.ix_(*[np.r_[kept, -1]] * 2)]
        self.design, self.values = design, self.values[design.data.is_seen[was_seen]]

    def estimates(self) -> Lasting:
        design, n = self.design, self.design.n_predictors
        precision = self._precision(self.variances)
        # The wide prior serves to estimate. The cost is that of one as wide as the effects are.
        variances = self.variances.copy()
        for place in design.places[:2]:
            squares = self.coef[place] ** 2
            variances[place] = squares.sum() / max(len(squares), 1) + _LEAST_NOISE**2
        # By the chain rule, each column's Occam factor given those after it.
        pivots = np.linalg.cholesky(self._precision(variances)[::-1, ::-1]).diagonal()[::-1]
        costs = np.log(pivots) + self.coef**2 / variances / 2
        units = self.unit / design.unit
        sds = units * np.sqrt(self.variances[:n])
        of_common, of_X, season = self.unit * design.effects(self.coef)
        return Lasting(
            of_common,
            of_X,
            season,
            coef=units * self.coef[:n],
            covariance=sds * np.linalg.inv(precision)[:n, :n] * sds[:, None],
            origin=design.origin,
            costs=costs[:n],
            n_common=design.data.common.shape[1],
            periods=design.periods,
            season_cost=float(costs[n:].sum()),
            waves=self.unit * self.coef[n:],
        )


def _autoregression(residuals: Floats, lags: int) -> Floats:
    lags = min(lags, len(residuals) // _ROWS_PER_LAG)
    if not lags:
        return np.empty(0)
    table = np.lib.stride_tricks.sliding_window_view(residuals.clip(-4, 4), lags + 1)[:, ::-1]
    past = table[:, 1:]
    return np.asarray(np.linalg.solve(past.T @ past + np.eye(lags), past.T @ table[:, 0]))
