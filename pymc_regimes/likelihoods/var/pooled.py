"""Least squares without regimes, which sets the default prior and finds unusable columns."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pymc_regimes._typing import Floats, Lags
from pymc_regimes.inputs import Data, Predictors, shown_lags, users_level

_COLLINEAR, _EXACT = 1e-5, 1e-9  # in standard deviations
_ROUNDS_OF_WEIGHTS = 5
_CALM = 0.25  # where the data cannot say
_OR_A_PRIOR = "or give prior=VARPrior(cov=..., coef_scale=...)"


def regressors(y: Floats, table: Floats | None, lags: Lags) -> Floats:
    """Give ones, the table and each lag of every variable, with all series end to end."""
    parts = [np.ones((*y.shape[:-1], 1))]
    if table is not None:
        parts.append(np.broadcast_to(table, (*y.shape[:-1], table.shape[-1])))
    for lag in lags:
        parts.append(np.full(y.shape, np.nan))
        parts[-1][..., lag:, :] = y[..., :-lag, :]
    return np.concatenate(parts, -1).reshape(y[..., 0].size, -1)


@dataclass(frozen=True)
class Pooled:
    """The data's scales.

    Attributes
    ----------
    levels, spreads : the mean and the standard deviation of each regressor
    mean : of each variable
    coef : equation by regressor, without the intercept
    noise : the covariance within a regime, roughly
    calm : the share of that which its calmer times have
    reach : how many of the noise's standard deviations the variables spread over, at most
    """

    levels: Floats
    spreads: Floats
    mean: Floats
    coef: Floats
    noise: Floats
    calm: float
    reach: float


def _collinear(rows: Floats, names: Sequence[Any]) -> list[Any]:
    """Name the columns of a combination that is constant, if there is one."""
    _, lengths, directions = np.linalg.svd((rows - rows.mean(0)) / rows.std(0), full_matrices=False)
    weights = abs(directions[-1]) * (lengths[-1] < _COLLINEAR * np.sqrt(len(rows)))
    return [name for name, weight in zip(names, weights, strict=True) if weight > 1e-3]


def _require_variation(y: Floats, names: Sequence[Any], argument: str = "observed") -> None:
    for name, column in zip(names, y.T, strict=True):
        seen = column[~np.isnan(column)]
        if not seen.size or np.ptp(seen) == 0:
            problem = f"is constant at {seen[0]:g}" if seen.size else "has no values"
            raise ValueError(
                f"Column {name!r} of {argument} {problem}, so it has no scale to set the default "
                f"prior from. Drop it, {_OR_A_PRIOR}."
            )


def _require_independence(rows: Floats, names: Sequence[Any], given: str = "") -> None:
    if tied := _collinear(rows, names):
        raise ValueError(
            f"The columns {tied} of observed are collinear{given}: each follows exactly from the "
            "others, so their covariance has no inverse. Drop one of them."
        )


def _noise(errors: Floats) -> tuple[Floats, float]:
    """Estimate a covariance from successive differences, with Huber's weights against shifts.

    Also give the multiple of it that would explain the lower quartile of their lengths.
    """
    steps, size = np.diff(errors, axis=0) / np.sqrt(2), errors.shape[1]
    limit, weights = size + 2 + 3 * np.sqrt(2 * size), np.ones(len(steps))
    for _ in range(_ROUNDS_OF_WEIGHTS):
        noise = (steps.T * weights) @ steps / len(steps)
        distances = (np.linalg.solve(np.linalg.cholesky(noise), steps.T) ** 2).sum(0)
        weights = limit / np.maximum(distances, limit)
    calm = np.quantile(distances[distances > 1e-12], 0.25) / scipy.special.chdtri(size, 0.75)
    return noise, min(float(calm), 1.0)


def _too_few(data: Data, n_rows: int, needed: int, lags: Lags) -> ValueError:
    n_steps, size = data.values.shape[-2:]
    fix = "Put time in the rows and the variables in the columns" if size > n_steps else None
    fix = fix or f"Use fewer {'lags or ' * bool(lags)}variables, supply more rows, {_OR_A_PRIOR}"
    return ValueError(
        f"observed has too few rows for lags={shown_lags(lags)} of {size} variables: {n_rows} of "
        f"its {n_steps} are complete with their lags, and the default prior needs {needed}. {fix}."
    )


def fit_pooled(
    data: Data, predictors: Predictors | None, lags: Lags, names: Sequence[Any]
) -> Pooled:
    """Fit all regimes at once, or say why the data cannot be fitted."""
    y = data.values.reshape(-1, len(names))
    x = regressors(data.values, predictors.values if predictors else None, lags)
    is_usable = ~np.isnan(x).any(1) & ~np.isnan(y).all(1)
    is_whole, needed = is_usable & ~np.isnan(y).any(1), x.shape[1] + len(names) + 1
    if len(y) >= needed:
        _require_variation(y, names)
    is_scattered = bool(is_whole.sum() < needed)  # variables that are seldom seen together
    if is_scattered and (lags or is_usable.sum() < needed):
        raise _too_few(data, int(is_whole.sum()), needed, lags)
    x, y = (z[is_usable if is_scattered else is_whole] for z in (x, y))
    _require_variation(y, names)
    columns = predictors.names if predictors else ()
    _require_variation(x[:, 1 : 1 + len(columns)], columns, "X")
    levels, spreads, mean, sds = x.mean(0), x.std(0), np.nanmean(y, 0), np.nanstd(y, 0)
    if is_scattered:
        return Pooled(
            levels, spreads, mean, np.zeros((len(names), len(columns))), np.diag(sds**2), _CALM, 1
        )
    _require_independence(y, names)
    if columns and (tied := _collinear(x[:, 1 : 1 + len(columns)], columns)):
        warnings.warn(
            f"The columns {tied} of X are collinear, so only the prior tells their coefficients "
            "apart. Drop one of them.",
            stacklevel=users_level(),
        )
    units = np.where(spreads > 0, spreads, 1)[1:]
    standard, y = (x - levels)[:, 1:] / units, y - mean
    coef = np.linalg.lstsq(standard, y)[0]
    errors = y - standard @ coef
    for i in np.flatnonzero(errors.std(0) < _EXACT * sds).tolist():
        raise ValueError(
            f"Column {names[i]!r} of observed follows exactly from the lags and X, as a trend or a "
            "lagged copy does, so it has no noise. Drop it, or move it to X."
        )
    _require_independence(errors, names, " given the lags and X")
    noise, calm = _noise(errors)
    noise *= len(y) / (len(y) - x.shape[1])
    reach = np.linalg.norm(np.linalg.solve(np.linalg.cholesky(noise), y.T), 2) / np.sqrt(len(y))
    return Pooled(levels, spreads, mean, coef.T / units, noise, calm, float(reach))
