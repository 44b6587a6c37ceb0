"""Plots of volatility and of value at risk."""

from typing import Any, Unpack

import numpy as np
import pymc as pm

from pymc_regimes._typing import InferenceData
from pymc_regimes.inputs import require_between
from pymc_regimes.likelihoods.garch.estimates import Kind, read_steps, volatility_of
from pymc_regimes.plots.style import (
    INK,
    annotate,
    band,
    colour,
    literal,
    make_axes,
    one_series,
    one_variable,
)
from pymc_regimes.posterior.fit.reading import read_fit
from pymc_regimes.posterior.forecasting.exceedances import Tail, find_exceedances
from pymc_regimes.posterior.forecasting.forecast import Forecast
from pymc_regimes.posterior.new_data.moving import NewData

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 1000, 100, 10**7


def _dots(n_steps: int) -> dict[str, Any]:
    size = 4 if n_steps < 300 else 2
    return {"marker": ".", "linestyle": "", "markersize": size, "color": INK, "alpha": 0.4}


def plot_volatility(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    kind: Kind = "smoothed",
    steps: int | None = None,
    prob: float = 0.9,
    series: Any = None,
    ax: Any = None,
    **new: Unpack[NewData],
) -> Any:
    """Plot the volatility of a `SwitchingGARCH` over the sizes of the returns.

    Parameters
    ----------
    kind, steps
        As for `volatility`.
    prob : float
        The posterior probability within the band, from at most 1,000 evenly spaced draws.
    series : label, optional
        Which series, if there are several.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> changes = pr.datasets.load("us_treasury_monthly")["tcm1y"].diff()
    >>> with pm.Model():
    ...     P, omega = [[0.98, 0.02], [0.1, 0.9]], [0.002, 0.05]
    ...     y = pr.SwitchingGARCH("y", P, mu=0, omega=omega, alpha=0.1, beta=0.8, observed=changes)
    ...     ax = pr.plot_volatility(steps=24)
    """
    require_between("prob", prob, 0, 1)
    fit = read_fit(idata, model, var_name, steps := read_steps(kind, steps), **new)
    n_draws = int(np.clip(_MOST_VALUES // fit.data.values.size, _FEWEST_DRAWS, _MOST_DRAWS))
    found = volatility_of(fit.thinned(n_draws), kind, per_draw=True)
    times, draws = one_series(found, series)
    [ax], entries, n_past = make_axes(ax), [], len(times) - steps
    if n_past:
        sizes = abs(one_series(fit.observed, series)[1])
        entries.append((*ax.plot(times, sizes, **_dots(n_past)), f"|{literal(fit.name)}|"))
        line = band(ax, times[:n_past], draws.to_numpy()[..., :n_past], prob, colour(0))
        entries.append((line, kind))
    if steps:
        line = band(ax, times[n_past:], draws.to_numpy()[..., n_past:], prob, colour(1))
        line.set_marker("." if steps < 30 else "")
        entries.append((line, "forecast"))
    ax.set(ylabel="volatility", ylim=(0, None))
    annotate(ax, draws, entries)
    return ax


def plot_exceedances(
    forecast: Forecast,
    level: float = 0.01,
    *,
    tail: Tail = "lower",
    series: Any = None,
    variable: Any = None,
    ax: Any = None,
) -> Any:
    """Plot the observations with their value at risk, and mark those that exceed it.

    Parameters
    ----------
    forecast, tail
        As for `exceedance_tests`.
    level : float
        The probability in the tail.
    series, variable : label, optional
        Which, if there are several.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.StateSpace("y", 1, 1, 1469, 15099, init_mean=1000, init_cov=1e7, observed=flow)
    ...     ax = pr.plot_exceedances(pr.one_step_forecasts(start=1880), 0.05)
    """
    if np.ndim(level):
        raise ValueError(f"level must be one number, not {level!r}. Make a plot for each.")
    found = find_exceedances(forecast, level, tail).isel(level=0)
    (times, observed), (_, limit), (_, exceeds) = (
        one_series(one_variable(found[name], variable), series)
        for name in ("observed", "limit", "exceeds")
    )
    [ax], is_beyond = make_axes(ax), exceeds.to_numpy() == 1
    [dots] = ax.plot(times, observed, **_dots(len(times)))
    is_known = limit.notnull().to_numpy()  # sums over blocks have one only at their ends
    [line] = ax.plot(times[is_known], limit[is_known], color=colour(0), linewidth=1)
    [marks] = ax.plot(times[is_beyond], observed[is_beyond], "o", color=colour(5), markersize=4)
    count = f"{is_beyond.sum()} beyond it, {level * int(exceeds.count()):.1f} expected"
    entries = [(dots, "observed"), (line, f"{100 * level:g}% value at risk"), (marks, count)]
    ax.set_ylabel(literal(variable if "variable" in found.dims else forecast.name))
    annotate(ax, observed, entries)
    return ax
