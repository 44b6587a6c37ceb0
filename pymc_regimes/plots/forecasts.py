"""Plots of forecasts and of their errors."""

from typing import Any

import numpy as np
import scipy
import xarray as xr

from pymc_regimes.inputs import require_between, require_count
from pymc_regimes.plots.style import (
    INK,
    annotate,
    cell_edges,
    colour,
    legend,
    literal,
    make_axes,
    mark_angles,
    mark_symbols,
    name_series,
    one_series,
    one_variable,
    symbol_ticks,
    time_axis,
    whole_ticks,
)
from pymc_regimes.posterior.checking.residuals import sample_autocorrelation
from pymc_regimes.posterior.fit.measures import Measure
from pymc_regimes.posterior.forecasting.forecast import Forecast


def plot_forecast(
    forecast: Forecast,
    *,
    probs: Any = (0.5, 0.8, 0.95),
    history: int | None = None,
    series: Any = None,
    variable: Any = None,
    ax: Any = None,
) -> Any:
    """Draw a fan chart: the observations, the predictive median and central intervals.

    Symbols, and zeros and ones, have a row each instead, shaded by their probability.

    Parameters
    ----------
    forecast : Forecast
        From `forecast` or `one_step_forecasts`.
    probs : sequence of float
        The probability within each band.
    history : int, optional
        How many observations to show before the forecast; by default five times its length.
    series, variable : label, optional
        Which, if there are several. By default each variable has a row.
    ax : Axes, optional
        One for each row.

    Returns
    -------
    Axes, or an array of them if there are several rows

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.StateSpace("y", 1, 1, 1469, 15099, init_mean=1000, init_cov=1e7, observed=flow)
    ...     ax = pr.plot_forecast(pr.forecast(steps=10, draws=200))
    """
    require_between("probs", probs, 0, 1)
    if variable is None and "variable" in forecast.history.dims:
        names = forecast.history.indexes["variable"]
        axes = make_axes(ax, (2.2,) * len(names))
        for name, row in zip(names, axes, strict=True):
            plot_forecast(
                forecast, probs=probs, history=history, series=series, variable=name, ax=row
            )
        for row in axes[1:]:
            row.get_legend().remove()
        return np.array(axes)
    [ax], probs = make_axes(ax), np.sort(np.atleast_1d(probs))[::-1]
    fit = forecast._fit
    values = fit.label(fit.data.values, fit.name, per_draw=False, **fit.variable_axis)
    times, observed = one_series(one_variable(values, variable), series)
    if "series" in forecast.history.dims:  # a short series without dates still has its padding
        member = forecast.history.indexes["series"].tolist().index(observed["series"].item())
        length = fit.data.labels.lengths[member]
        times, observed = times[:length], observed[:length]
    n_ahead = min(one_series(forecast.exact, series)[1].sizes["time"], len(times))
    n_past = max(5 * n_ahead, 20) if history is None else require_count("history", history, 0)
    shown = n_past + n_ahead
    ax.set_ylabel(literal(variable if "variable" in forecast.history.dims else forecast.name))
    measure = fit.measure(variable)
    if measure.symbols is not None or measure.n_values == 2:
        chances = one_series(_chances(forecast, variable, measure), series)[1]
        _shade_symbols(ax, cell_edges(times)[-n_ahead - 1 :], chances.isel(time=slice(n_ahead)))
        marks = mark_symbols(ax, times[-shown:], observed.to_numpy()[-shown:])
        annotate(ax, observed, [(marks, "observed")])
        return ax
    levels = np.r_[(1 - probs) / 2, (1 + probs) / 2, 0.5]
    _, bounds = one_series(one_variable(forecast.quantiles(levels), variable), series)
    ahead, bounds = times[-n_ahead:], bounds.isel(time=slice(n_ahead))
    if (bounds.fillna(0) % 1 == 0).all():  # counts, which hold for their whole step
        ahead = cell_edges(times)[-n_ahead - 1 :].repeat(2)[1:-1]
        bounds = bounds.isel(time=np.arange(n_ahead).repeat(2))
        whole_ticks(ax.yaxis)
    elif len(ahead) == 1:  # a band needs some width to show
        ahead = np.array([ahead[0] + share * (times[-1] - times[-2]) for share in (-0.3, 0.3)])
        bounds = bounds.isel(time=[0, 0])
    past, turns = (times[-shown:], observed.to_numpy()[-shown:]), np.zeros(1)
    if measure.is_angle:  # what leaves the axis at one end comes back at the other
        entries = [(mark_angles(ax, *past), "observed")]
        bounds = bounds + (np.unwrap(bounds[-1]) - bounds[-1].to_numpy())
        turns = (
            2 * np.pi * np.arange(np.floor(-bounds.max() / 2 / np.pi), 1 - bounds.min() / 2 / np.pi)
        )
    elif measure.rows is not None:
        entries = [(mark_symbols(ax, *past), "observed")]
        symbol_ticks(ax, measure.rows)
    else:
        entries = [(ax.plot(*past, color=INK, linewidth=1)[0], "observed")]
    [median, *_] = [ax.plot(ahead, bounds[-1] + turn, color=colour(0))[0] for turn in turns]
    entries.append((median, "median"))
    for i, prob in enumerate(probs):
        style = {"color": colour(0), "alpha": 0.12 + 0.25 * i / len(probs), "linewidth": 0}
        for turn in turns:
            area = ax.fill_between(ahead, bounds[i] + turn, bounds[i + len(probs)] + turn, **style)
        entries.append((area, f"{prob:.0%}"))
    annotate(ax, observed, entries)
    return ax


def _chances(forecast: Forecast, variable: Any, measure: Measure) -> xr.DataArray:
    """Give the probability of each row of a variable of symbols, or of zeros and ones."""
    if measure.symbols is None:
        ones = one_variable(forecast._like_a_draw(forecast._outcomes.means), variable)
        return (
            xr.concat([1 - ones, ones], "symbol")
            .assign_coords(symbol=[0, 1])
            .transpose(..., "symbol")
        )
    chances = one_variable(forecast.probabilities(), variable)
    is_text = chances["symbol"].dtype.kind in "UO"
    return chances.sel(symbol=[str(x) if is_text else x for x in measure.rows or ()])


def _shade_symbols(ax: Any, edges: np.ndarray, chances: xr.DataArray) -> None:
    from matplotlib.colors import LinearSegmentedColormap  # slow, and needed only here

    shades = LinearSegmentedColormap.from_list("probability", ["white", colour(0)])
    rows = np.arange(chances.sizes["symbol"] + 1) - 0.5
    mesh = ax.pcolormesh(edges, rows, chances.to_numpy().T, cmap=shades, vmin=0, vmax=1)
    ax.figure.colorbar(mesh, ax=ax, label="probability", pad=0.02)
    symbol_ticks(ax, chances.indexes["symbol"].tolist())


def plot_residuals(
    residuals: xr.DataArray,
    *,
    lags: int = 20,
    series: Any = None,
    variable: Any = None,
    ax: Any = None,
) -> Any:
    """Check pseudo-residuals: over time, against normal quantiles, and for autocorrelation.

    Parameters
    ----------
    residuals : xarray.DataArray
        From `residuals`.
    lags : int
    series, variable : label, optional
        Which, if there are several. By default a panel's series are taken together, and each
        variable has a row.
    ax : three Axes for each row, optional

    Returns
    -------
    numpy.ndarray of Axes

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.StateSpace("y", 1, 1, 1469, 15099, init_mean=1000, init_cov=1e7, observed=flow)
    ...     axes = pr.plot_residuals(pr.residuals())
    """
    if "draw" in residuals.dims:
        raise ValueError("Plot the residuals of the averaged forecast: leave per_draw out.")
    if variable is None and "variable" in residuals.dims:
        names = [x for x in residuals.indexes["variable"] if residuals.sel(variable=x).count()]
        rows = np.reshape(make_axes(ax, (2.6,) * len(names), columns=3), (-1, 3))
        for name, row in zip(names, rows, strict=True):
            plot_residuals(residuals, lags=lags, series=series, variable=name, ax=row)
        return rows
    over_time, quantiles, memory = axes = make_axes(ax, (2.9,), columns=3)
    chosen = one_variable(residuals, variable)
    is_pooled = series is None and chosen.sizes.get("series", 1) > 1
    each = [one_series(chosen, x) for x in (chosen.indexes["series"] if is_pooled else [series])]
    values = (chosen if is_pooled else each[0][1]).to_numpy()
    ordered = np.sort(values[~np.isnan(values)])
    dots = {"marker": ".", "linestyle": "", "color": colour(0), "markersize": 4}
    over_time.plot(*(np.concatenate(x) for x in zip(*each, strict=True)), **dots)
    over_time.axhspan(-1.96, 1.96, color=INK, alpha=0.08, linewidth=0)
    over_time.set_ylabel("pseudo-residual" if variable is None else literal(variable))
    if not is_pooled:
        name_series(over_time, each[0][1])
    time_axis(over_time)
    expected = scipy.special.ndtri((np.arange(ordered.size) + 0.5) / ordered.size)
    quantiles.plot(expected, ordered, **dots)
    quantiles.axline((0, 0), slope=1, color=INK, linewidth=0.8)
    quantiles.set(xlabel="normal quantile", ylabel="sorted residual")

    steps, entries = np.arange(1, min(require_count("lags", lags), values.shape[-1] - 1) + 1), []
    for i, name in enumerate(("residuals", "squares")):
        correlations = sample_autocorrelation(values ** (i + 1), steps.size)
        bars = memory.bar(steps + 0.4 * i - 0.2, correlations, 0.4, color=colour(i))
        entries.append((bars, name))
    noise = 1.96 / ordered.size**0.5
    memory.axhspan(-noise, noise, color=INK, alpha=0.08, linewidth=0)
    memory.set(xlabel="lag", ylabel="autocorrelation")
    whole_ticks(memory.xaxis)
    legend(memory, entries)
    return np.array(axes)
