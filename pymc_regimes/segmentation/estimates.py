"""Each segment's level, slope, sd and coefficients, given where the breaks are."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.segmentation.analysis import Analysis
from pymc_regimes.segmentation.defaults.measures import spreads

_TAILS = np.array([0.05, 0.95])
_ENDINGS = "", "_lower", "_upper"
Estimates = dict[str, Sequence[float] | Floats]  # by name, the estimate and its interval


def tabulate_segments(
    analysis: Analysis, positions: Ints, time: pd.Index, names: Sequence[str]
) -> pd.DataFrame:
    """Describe each segment; ``names`` are those of the columns of ``common`` and then of ``X``."""
    from scipy.stats import norm  # slow to import

    lasting, is_seen = analysis.lasting, analysis.typical.is_seen
    errors = np.sqrt(lasting.covariance.diagonal())[:, None] * np.r_[0.0, norm.ppf(_TAILS)]
    coefs = {f"coef[{x}]": y for x, y in zip(names, lasting.coef[:, None] + errors, strict=True)}
    describe = _normal if analysis.settings.family == "normal" else _discrete
    edges, records = np.r_[0, positions, len(time)], []
    for first, stop in pairwise(edges):
        rows = first + np.flatnonzero(is_seen[first:stop])
        found: Estimates = dict.fromkeys(["level", "slope", "sd"], (np.nan,) * 3) | coefs
        found |= describe(analysis, first, rows, list(coefs)) if rows.size else {}
        cells = {
            name + ending: number
            for name, numbers in found.items()
            for ending, number in zip(_ENDINGS, numbers, strict=True)
        }
        records.append({"n": len(rows)} | cells)
    table = pd.DataFrame(records).rename_axis("segment")
    table.insert(0, "end", time[edges[1:] - 1])
    table.insert(0, "start", time[edges[:-1]])
    return table


def _normal(analysis: Analysis, first: int, rows: Ints, names: list[str]) -> Estimates:
    """Fit by least squares, with errors of one lag (Prais and Winsten) if the model has lags."""
    from scipy import stats

    model, lasting, data = analysis.best, analysis.lasting, analysis.adjusted
    is_changing = np.r_[np.zeros(lasting.n_common, bool), model.changing(data)]
    predictors, n_own = np.hstack([data.common[rows], data.X[rows]]), int(is_changing.sum())
    effects = np.where(is_changing, 0.0, lasting.coef)
    y = analysis.given.y[rows] - lasting.season[rows] - predictors @ effects
    has_slope = model.has_slope
    raw = np.hstack(
        [*[data.time[rows, None] - data.time[first]] * has_slope, predictors[:, is_changing]]
    )
    origin, unit = raw.mean(axis=0), spreads(raw)
    table = np.column_stack([np.ones(len(rows)), (raw - origin) / unit, y - y.mean()])
    if model.lags:
        rho = 1.0 if model.is_walk else _autocorrelation(table)
        table = np.vstack([(np.sqrt(1 - rho**2) or 1.0) * table[:1], table[1:] - rho * table[:-1]])
    design, inverse = table[:, :-1], np.linalg.pinv(table[:, :-1], 1e-9)
    coef, degrees = inverse @ table[:, -1], len(rows) - round(np.trace(inverse @ design))
    variance = np.sum((table[:, -1] - design @ coef) ** 2) / degrees if degrees else np.nan

    # The level is that at the first row, with every predictor at zero.
    to_units = np.diag(np.r_[1.0, 1 / unit])
    to_units[0, 1:] = -origin / unit
    estimates, variances = to_units @ coef, variance * ((to_units @ inverse) ** 2).sum(axis=1)
    estimates[0] += y.mean()
    means = predictors.mean(axis=0) * ~is_changing
    variances[0] += means @ lasting.covariance @ means
    estimates[1:][(inverse @ design).diagonal()[1:] < 0.999] = np.nan  # the rows cannot tell
    reaches = np.sqrt(variances)[:, None] * stats.t.ppf(_TAILS, degrees)
    intervals = np.column_stack([estimates, estimates[:, None] + reaches])
    sds = np.sqrt(variance * np.r_[1.0, degrees / stats.chi2.isf(_TAILS, degrees)])
    found: Estimates = {"level": intervals[0], "sd": sds}
    found["slope"] = intervals[1] if has_slope else np.zeros(3)
    own = intervals[len(intervals) - n_own :]
    return found | dict(zip(np.array(names)[is_changing].tolist(), own, strict=True))


def _autocorrelation(table: Floats) -> float:
    """Give that of the residuals, with the usual correction for its bias."""
    residuals = table[:, -1] - table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    squares = residuals @ residuals
    rho = residuals[1:] @ residuals[:-1] / squares if squares else 0.0
    return float(np.clip(rho + (1 + 3 * rho) / len(table), -0.95, 1 - 0.5 / len(table)))


def _discrete(analysis: Analysis, first: int, rows: Ints, names: list[str]) -> Estimates:
    """Give the rate or the probability with Jeffreys' interval, widened for any extra spread."""
    from scipy import stats

    data, lasting, alpha = analysis.adjusted, analysis.lasting, analysis.best.prior.alpha or np.inf
    y, exposure = data.y[rows], data.exposure[rows]
    if analysis.settings.family == "bernoulli":
        level = np.r_[y.mean(), stats.beta.ppf(_TAILS, y.sum() + 0.5, len(y) - y.sum() + 0.5)]
        nearest_half = np.clip(0.5, level[1], level[2])
        sds = np.sqrt([x * (1 - x) for x in (*level, nearest_half)])
        return {"level": level, "slope": np.zeros(3), "sd": (sds[0], sds[1:].min(), sds[1:].max())}
    weights = 1 / (1 + exposure * y.sum() / exposure.sum() / alpha)
    total, size = weights @ y, weights @ exposure
    rate = np.r_[total, stats.gamma.ppf(_TAILS, total + 0.5)] / size
    means = rate * exposure.mean()
    # The level is the rate with every common predictor at zero, which is less sure.
    common = data.common[rows].mean(axis=0)
    spread = stats.norm.ppf(_TAILS[1]) * np.sqrt(common @ lasting.covariance @ common)
    with np.errstate(all="ignore"):
        if total and spread:
            rate = rate[0] * np.exp([0, -1, 1] * np.hypot(np.log(rate / rate[0]), spread))
        level = rate * np.exp(-lasting.origin @ lasting.coef)
    return {"level": level, "slope": np.zeros(3), "sd": np.sqrt(means + means**2 / alpha)}
