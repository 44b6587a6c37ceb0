"""Autoregressions that last across breaks, so that a break need not pay for new ones.

In a persistent series a step shows in one row alone, and a change of slope looks much like more
persistence. Neither would pay for a segment's own lags and variance.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.segmentation.defaults.measures import FINEST, local_sd, spreads
from pymc_regimes.segmentation.segments.normal import has_lags

_LEAST_PERSISTENCE, _FEWEST_ROWS = 0.45, 30
_WILD = 3.5  # sds of the noise, beyond which a row is left out of the estimate
_JUMP, _SHIFT = 5.0, 4.0  # prior sds of a jump and of a level, likewise
_SHAPE = 15.0  # of the variance's prior, which lets it vary by about a quarter
_GLARING = 8.0  # sds of the noise, both near by and overall
_LONGEST_WINDOW = 150


class Steady(NamedTuple):
    """The fields of a prior with two fixed lags, and the log of their Occam factor."""

    fields: dict[str, Any]
    trend: bool
    cost: float


def steady_forms(y: Floats, time: Floats, may_trend: bool, is_curve: bool) -> list[Steady]:
    """Give one about a single line, and one about a line for each segment; none unless needed.

    A curve gets only the first, and only if it has a glaring jump. Its noise is then held fixed,
    so that nothing but a jump is a break.
    """
    rows, is_seen = np.flatnonzero(has_lags(y, 2)), ~np.isnan(y)
    if len(rows) < _FEWEST_ROWS:
        return []
    mean, unit, span, n = np.nanmean(y), float(spreads(y[is_seen])), time[-1] + 1, len(rows)
    places = np.c_[rows, rows - 1, rows - 2]
    values, clock = (y[places] - mean) / unit, time[places] / span * may_trend
    rho, sd, is_used = _autoregression(values, clock[:, 0], 1)
    if not _LEAST_PERSISTENCE < rho.sum() < 1 + 2 / n or sd < 100 * FINEST:
        return []

    def about_a_line(rho: Floats, sd: float) -> dict[str, Any]:
        pull = max(1 - rho.sum(), 1 / n)  # the share of a departure that one row undoes
        taps = np.r_[1.0, -rho * (1 - pull) / rho.sum()]
        line = np.column_stack([np.full(n, pull), clock @ taps])
        height, rise = np.linalg.lstsq(line[is_used], values[is_used] @ taps)[0]
        return {
            "center": mean + unit * height,
            "slope_mean": unit * rise / span,
            "lag_mean": -taps[1:],
            "lag_scale": 0.0,
            "sigma": unit * sd,
            "shape": _SHAPE,
            "jump_scale": _JUMP * unit * sd,
            "level_scale": unit * sd * (_SHIFT * pull + n**-0.5),
        }

    # They pay about what the ordinary forms do for lags, a variance, and a line within wide bounds.
    cost, cost_of_line = 2 * np.log(n), (1 + may_trend) * np.log(1 + np.sqrt(n) / sd)
    if is_curve:
        errors = values @ np.r_[1.0, -rho]
        errors -= np.median(errors)
        sizes = np.sort(abs(errors))
        sd = max(float(np.sqrt(np.mean(sizes[:-3] ** 2))), sd)
        if not (abs(errors) > _GLARING * np.maximum(local_sd(errors, FINEST), sd)).any():
            return []
        return [Steady(about_a_line(rho, sd) | {"shape": 10.0 * n}, False, cost + cost_of_line)]
    forms = [Steady(about_a_line(rho, sd), False, cost + cost_of_line)]
    if may_trend and n >= 2 * _FEWEST_ROWS:
        n_windows = max(min(n // _FEWEST_ROWS, 4), n // _LONGEST_WINDOW)
        rho, sd, _ = _autoregression(values, clock[:, 0], n_windows)
        rho[0] += (2 + 4 * rho.sum()) * n_windows / n  # the bias of so short windows
        if 0.1 < rho.sum() < 0.95:
            fields, pull = about_a_line(rho, sd), 1 - rho.sum()
            fields["level_scale"] += 2 * unit * pull
            fields["slope_scale"] = 6 * unit * pull / span
            forms.append(Steady(fields, True, cost))
    return forms


def _autoregression(values: Floats, clock: Floats, n_windows: int) -> tuple[Floats, float, Any]:
    """Regress the first column on the others, with a line for each window and without wild rows."""
    is_used, rest = np.ones(len(values), bool), np.empty_like(values)
    edges = np.linspace(0, len(values), n_windows + 1).astype(int)
    for _ in range(2):
        for window in (slice(*pair) for pair in pairwise(edges)):
            line = np.vander(clock[window] - clock[window].mean(), 2)
            used = line * is_used[window, None]
            coef = np.linalg.solve(used.T @ line + 1e-15 * np.eye(2), used.T @ values[window])
            rest[window] = values[window] - line @ coef
        products = (rest * is_used[:, None]).T @ rest
        rho = np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-12)[0]
        errors = rest[:, 0] - rest[:, 1:] @ rho
        sd = float(np.sqrt(errors**2 @ is_used / (is_used.sum() - 2 - 2 * n_windows)))
        is_used = abs(errors) <= _WILD * sd
    return np.asarray(rho, float), sd, is_used
