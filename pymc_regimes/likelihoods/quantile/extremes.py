"""Quantile regression by linear programming, out to the envelopes at 0 and 1."""

from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.random import Generator
from pymc.util import RandomState, get_random_generator

from pymc_regimes._typing import Floats
from pymc_regimes.blocks.design import regressors
from pymc_regimes.blocks.linear import INTERCEPT, read_table
from pymc_regimes.inputs import line_up, read_data, require_between, require_count

_POINTS_PER_PROGRAMME = 5000  # many small problems go to the solver as one
_CENTRAL_COUNT = 25  # with more points than this beyond the quantile, it is not extreme
_TAIL_SHARE = 0.3
_FEWEST_FOR_INTERVALS = 30


def _solve(
    designs: list[Floats], responses: list[Floats], tau: float, target: Floats | None
) -> Floats:
    """Solve independent problems with ``tau`` below one, through their duals.

    At ``tau`` = 0 the curve stays below every point and is as high as can be at ``target``.
    """
    constraints = scipy.sparse.block_diag(
        [scipy.sparse.coo_array(x.T) for x in designs], format="csc"
    )
    totals = [tau * x.sum(0) if tau else x.mean(0) if target is None else target for x in designs]
    bounds = (0, 1 if tau else None)
    result = scipy.optimize.linprog(
        np.concatenate(responses),
        A_eq=constraints,
        b_eq=np.concatenate(totals),
        bounds=bounds,
        method="highs",
    )
    if result.status == 2:
        raise ValueError(
            "The programme is unbounded: `at` lies outside the range of the predictors, where "
            "the data put no limit on the curve. Choose a point among them, or leave it out."
        )
    if not result.success:
        raise RuntimeError(f"The linear programme failed: {result.message}")
    return result.eqlin.marginals.reshape(len(designs), -1)


def _solve_many(
    designs: list[Floats], responses: list[Floats], tau: float, target: Floats | None
) -> Floats:
    size = max(_POINTS_PER_PROGRAMME // len(responses[0]), 1)
    chunks = (slice(i, i + size) for i in range(0, len(designs), size))
    return np.vstack([_solve(designs[chunk], responses[chunk], tau, target) for chunk in chunks])


def _draw_tail_indexes(rng: Generator, excesses: Floats, is_bounded: bool, size: int) -> Floats:
    """Draw the index of a generalised Pareto law from its posterior, under a flat prior."""
    indexes = np.arange(-1.48, -0.1 if is_bounded else 1.0, 0.04)[:, None]
    least = np.maximum(-indexes, 0) * excesses.max()  # the support must hold the data
    slack = excesses.mean() * np.geomspace(1e-4, 30, 120)
    scales, log_density = least + slack, np.zeros((len(indexes), len(slack)))
    for excess in excesses:
        log_density -= np.log(scales) + (1 + 1 / (indexes + 1e-9)) * np.log1p(
            (indexes + 1e-9) * excess / scales
        )
    return rng.choice(
        indexes[:, 0] + 1e-9,
        size,
        p=scipy.special.softmax(log_density + np.log(slack / scales)).sum(1),
    )


def _spacing(residuals: Floats, rank: int, n_coefficients: int) -> Floats:
    """Measure the residuals' scale near the quantile, by the distance to some points further in."""
    return np.sort(residuals)[..., min(rank + n_coefficients + 10, residuals.shape[-1] - 1)]


class ExtremeQuantile:
    """A quantile regression found by linear programming, as `extreme_quantile` returns it.

    Attributes
    ----------
    coef : pandas.Series
        The intercept, then the slopes; by name if ``X`` had names.
    fitted : pandas.Series
        The curve at each time.
    tau : float

    Examples
    --------
    >>> floor = pr.extreme_quantile([3.0, 2.0, 6.0, 4.0], [0, 1, 2, 3], tau=0)
    >>> floor.fitted.round(6).tolist()
    [1.0, 2.0, 3.0, 4.0]
    """

    def __init__(
        self, y: Floats, design: Floats, tau: float, at: Any, names: Any, index: pd.Index
    ) -> None:
        self.tau, is_seen = tau, ~np.isnan(y)
        rows, y = design[is_seen], y[is_seen]
        # The solver's tolerances are absolute, so it gets an orthogonal design and unit scale;
        # an upper quantile is the lower quantile of the mirror image.
        self._sign, self._level = (-1.0, 1 - tau) if tau > 0.5 else (1.0, tau)
        self._unit, origin = self._sign * (y.std() or 1.0), np.median(y)
        root = _full_rank_root(rows, names)
        self._to_coef = np.linalg.inv(root)
        self._design, self._y = rows @ self._to_coef, (y - origin) / self._unit
        self._target = None if at is None else np.r_[1.0, at] @ self._to_coef
        [self._solution] = _solve([self._design], [self._y], self._level, self._target)
        coef = self._unit * self._to_coef @ self._solution + origin * np.eye(len(names))[0]
        self.coef, self.fitted = (
            pd.Series(coef, names, name="coef"),
            pd.Series(design @ coef, index, name="fitted"),
        )

    def __repr__(self) -> str:
        title = f"Quantile regression at tau = {self.tau:g}, on {len(self._y)} points"
        return f"{title}\n{self.coef.to_string()}"

    def simulate(self, sigma: float = 1.0, random_seed: RandomState = None) -> pd.Series:
        """Add normal noise to the fitted curve, as the thesis does to feed other models.

        Intervals from a model of this series measure the added noise, and not the data.
        """
        require_between("sigma", sigma)
        noise = get_random_generator(random_seed, copy=False).normal(0, sigma, len(self.fitted))
        return (self.fitted + noise).rename("simulated")

    def intervals(
        self, prob: float = 0.9, *, draws: int = 400, random_seed: RandomState = 0
    ) -> pd.DataFrame:
        """Give confidence intervals for the coefficients, assuming independent errors.

        With more than 25 points beyond the quantile, rows are resampled. That fails in the
        extremes, where a self-normalised statistic is simulated instead from a generalised
        Pareto tail (after Chernozhukov and Fernández-Val, 2011), its index drawn from its
        posterior. That assumes one error distribution throughout, and at 0 or 1 a bounded one.
        """
        require_between("prob", prob, 0, 1)
        rng, draws = (
            get_random_generator(random_seed, copy=False),
            require_count("draws", draws, 20),
        )
        n_points, size = self._design.shape
        if n_points < _FEWEST_FOR_INTERVALS + size:
            raise ValueError(
                f"Intervals need {_FEWEST_FOR_INTERVALS + size} points or more, not {n_points}."
            )
        if self._level * n_points > _CENTRAL_COUNT:
            picks = rng.integers(n_points, size=(draws, n_points))
            shifts = (
                _solve_many(list(self._design[picks]), list(self._y[picks]), self._level, None)
                - self._solution
            )
        else:
            shifts = -self._extremal_errors(rng, draws)
        bounds = np.quantile(
            self._unit * shifts @ self._to_coef.T, [(1 - prob) / 2, (1 + prob) / 2], 0
        )
        return pd.DataFrame(
            {"coef": self.coef, "lower": self.coef + bounds[0], "upper": self.coef + bounds[1]}
        )

    def _extremal_errors(self, rng: Generator, draws: int) -> Floats:
        """Simulate the estimate's error, in units set by the spacing of the residuals."""
        design, (n_points, size) = self._design, self._design.shape
        rank, residuals = int(self._level * n_points), self._y - self._design @ self._solution
        tail = np.sort(residuals)[
            : int(min(_TAIL_SHARE * n_points, 3 * n_points**0.5 + 2 * rank)) + size
        ]
        tail = np.delete(
            tail, abs(tail).argsort()[: size - 1]
        )  # the curve was fitted through these
        if not np.ptp(tail) > 1e-9:
            raise ValueError(
                "The points nearest the curve are tied, so its tail cannot be measured."
            )
        indexes = _draw_tail_indexes(rng, tail[-1] - tail[:-1], self._level == 0, draws)[:, None]
        errors = (self._level**-indexes - rng.random((draws, n_points)) ** -indexes) / indexes
        errors /= errors.std(1, keepdims=True)
        solutions = _solve_many([design] * draws, list(errors), self._level, self._target)
        spacings = _spacing(errors - solutions @ design.T, rank, size)
        return solutions * (_spacing(residuals, rank, size) / spacings)[:, None]


def _full_rank_root(rows: Floats, names: Any) -> Floats:
    """Give the triangular factor of the design, refusing a column that adds nothing."""
    if len(rows) < rows.shape[1]:
        raise ValueError(
            f"The design is rank deficient: {len(rows)} points for {rows.shape[1]} coefficients."
        )
    root = np.asarray(np.linalg.qr(rows, mode="r"))
    for column in np.flatnonzero(abs(root.diagonal()) <= 1e-11 * np.linalg.norm(rows, axis=0)):
        name = names[column] if isinstance(names[column], str) else int(column) - 1
        raise ValueError(
            f"The design is rank deficient: column {name!r} of X is constant or a combination of "
            "those before it. Drop it; the intercept is added for you."
        )
    return root / np.sqrt(len(rows))


def extreme_quantile(y: Any, X: Any = None, tau: float = 0.0, *, at: Any = None) -> ExtremeQuantile:
    """Fit a quantile regression by linear programming, for any ``tau`` from 0 to 1 inclusive.

    At 0 and 1 the curve is the tightest envelope below or above all the points.

    Parameters
    ----------
    y : array or pandas object
        One series; NaN is left out.
    X : array or data frame, optional
        The predictors, without an intercept.
    tau : float
    at : one value per predictor, optional
        Where an envelope is made tightest. By default at the predictors' means.

    Returns
    -------
    ExtremeQuantile

    Examples
    --------
    >>> rate = pr.datasets.load("us_real_interest")["real_rate"]
    >>> x = np.arange(1, 104) - 52
    >>> pr.extreme_quantile(rate, np.column_stack([x, x**2]), tau=1).coef.round(4).tolist()
    [5.911, 0.1316, 0.0018]
    """
    if not (isinstance(tau, float | int | np.number) and 0 <= tau <= 1):
        raise ValueError(f"tau must be one number from 0 to 1, not {tau!r}.")
    predictors, data = read_table(X, "X"), read_data(y, "y")
    if data.values.ndim != 1:
        raise ValueError(f"y must be one series, but has shape {data.values.shape}.")
    predictors = predictors and predictors.matched_to(data.labels)
    data = line_up(data, [predictors] if predictors else [])
    design = regressors(data.values, predictors.values if predictors else None, ()).T
    if at is not None and (np.size(at) != design.shape[1] - 1 or 0 < tau < 1):
        raise ValueError("at is for tau of 0 or 1, and needs one value for each column of X.")
    is_named = predictors is None or predictors.labels.columns is not None
    names = (
        [INTERCEPT, *(predictors.names if predictors else ())]
        if is_named
        else range(design.shape[1])
    )
    return ExtremeQuantile(data.values, design, float(tau), at, names, data.labels.time)
