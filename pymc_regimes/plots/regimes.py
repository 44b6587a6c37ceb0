"""The series with its regimes."""

from typing import Any, Unpack

import numpy as np
import pymc as pm
import xarray as xr

from pymc_regimes._typing import Floats, InferenceData, Ints
from pymc_regimes.plots.style import (
    cell_edges,
    colour,
    draw_series,
    legend,
    literal,
    make_axes,
    name_series,
    one_series,
    one_variable,
    regime_label,
    shade,
    time_axis,
)
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.new_data.moving import NewData
from pymc_regimes.posterior.states.levels import regime_levels
from pymc_regimes.posterior.states.probabilities import Kind, regime_probabilities

_MOST_ROWS = 12


def _likeliest(probabilities: Floats) -> tuple[Ints, Floats]:
    """Give the most probable regime, or -1, and its lead over the next."""
    known = np.nan_to_num(probabilities)
    ranked = np.sort(np.pad(known, ((0, 0), (1, 0))), 1)
    return np.where(known.any(1), known.argmax(1), -1), ranked[:, -1] - ranked[:, -2]


def _choose_series(fit: Fit, found: xr.DataArray, series: Any, n_variables: int) -> list[Any]:
    names = found.indexes["series"].tolist() if "series" in found.dims else [None]
    if series is not None:
        return series if isinstance(series, list) and series else [series]
    if len(names) > 1 and len(names) * n_variables > _MOST_ROWS:
        raise ValueError(
            f"{fit.name!r} has {len(names)} series, too many to draw at once. Choose: series= must "
            f"be one of {names[:20]}, or a list of them."
        )
    return names


def _draw_means(
    ax: Any, times: np.ndarray, levels: Floats, likeliest: Ints, is_angle: bool
) -> None:
    edges = cell_edges(times).repeat(2)[1:-1]
    for regime, level in enumerate(levels.T):
        shown = np.where(likeliest == regime, level, np.nan)
        if is_angle:  # no line across the axis where it wraps round
            shown[1:][abs(np.diff(shown)) > np.pi] = np.nan
        is_flat = len(np.unique(shown[~np.isnan(shown)])) <= 1
        points = (edges, shown.repeat(2)) if is_flat else (times, shown)
        ax.plot(*points, color=colour(regime), linewidth=1.8, solid_capstyle="butt")


def _stack(ax: Any, edges: np.ndarray, probabilities: Floats) -> None:
    tops = np.pad(probabilities.cumsum(1), ((0, 1), (1, 0)))
    for regime in range(probabilities.shape[1]):
        style = {"step": "post", "color": colour(regime), "linewidth": 0, "alpha": 0.8}
        ax.fill_between(edges, tops[:, regime], tops[:, regime + 1], **style)


def plot_regimes(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    kind: Kind = "smoothed",
    series: Any = None,
    variable: Any = None,
    means: bool = True,
    ax: Any = None,
    **new: Unpack[NewData],
) -> Any:
    """Plot the series shaded by its most probable regime, with the probabilities below.

    The shade fades with that regime's lead over the next, to white at a tie.

    Parameters
    ----------
    kind
        As for `state_probabilities`.
    series : label or list of labels, optional
        By default all, up to twelve rows. Several series are drawn without their probabilities.
    variable : label, optional
        By default each variable or stream has a row.
    means : bool
        Whether to draw the mean of the most probable regime, or its quantile in a quantile model.
        A mean that depends on lags is shown at their average, as `summary` gives it.
    ax : Axes, or several, optional
        One for each row. A single Axes gets one shaded series alone, with all its variables.

    Returns
    -------
    numpy.ndarray of Axes

    Examples
    --------
    >>> with pm.Model():
    ...     flow = pr.datasets.load("nile")["volume"]
    ...     emission = pm.Normal.dist([850, 1100], 125)
    ...     y = pr.HiddenMarkov("flow", [[0.98, 0.02], [0.02, 0.98]], emission, observed=flow)
    ...     top, bottom = pr.plot_regimes()
    """
    from matplotlib.patches import Patch  # slow, and needed only here

    fit = read_regimes(idata, model, var_name, **new)
    values = fit.label(fit.data.values, fit.name, per_draw=False, **fit.variable_axis)
    variables = [variable]
    if variable is None and fit.variable_axis and _has_own_rows(fit, ax):
        variables = values.indexes["variable"].tolist()
    chosen = _choose_series(fit, values, series, len(variables))
    n_rows = len(chosen) * len(variables)
    has_probabilities = len(chosen) == 1 and (ax is None or np.size(ax) > 1)
    heights = [max(3.0 / n_rows, 1.5)] * n_rows + [1.3] * has_probabilities
    if n_rows > 1 and ax is not None and np.size(ax) != len(heights):
        raise ValueError(f"Give {len(heights)} axes, or choose one series= and one variable=.")
    found, levels = regime_probabilities(fit, kind), None
    if means and fit.symbols is None:
        columns = fit.variable_axis or {"variable": [0]}
        table = regime_levels(fit)
        levels = fit.label(table, "level", per_draw=False, state=fit.regime_names, **columns)
    axes = make_axes(ax, heights, sharex=len(chosen) == 1)
    rows = iter(axes)
    for member in chosen:
        times, probabilities = one_series(found, member)
        edges, (likeliest, lead) = cell_edges(times), _likeliest(probabilities.to_numpy())
        for name, row in zip(variables, rows, strict=False):
            shown = one_series(values, member)[1]
            shown = shown if name is None else one_variable(shown, name)
            measure = fit.measure(name)
            draw_series(row, times, shown.to_numpy(), measure)
            shade(row, edges, likeliest, lead)
            if levels is not None and shown.ndim == 1 and measure.symbols is None:
                own = one_series(levels, member)[1]
                own = own.sel(variable=name) if fit.variable_axis else own[..., 0]
                _draw_means(row, times, own.to_numpy(), likeliest, measure.is_angle)
            row.set_ylabel(literal(fit.name if name is None else name))
            time_axis(row, edges)
            if name == variables[0]:
                name_series(row, probabilities)
    keys = [Patch(color=colour(k), alpha=0.5, linewidth=0) for k in range(fit.n_regimes)]
    legend(axes[0], list(zip(keys, map(regime_label, fit.regime_names), strict=True)))
    if has_probabilities:
        _stack(axes[-1], edges, probabilities.to_numpy())
        axes[-1].set(ylabel=f"{kind}\nprobability", ylim=(0, 1))
        time_axis(axes[-1], edges)
    return np.array(axes)


def _has_own_rows(fit: Fit, ax: Any) -> bool:
    """Streams always have. A vector's parts share a row if the axes given leave no other way."""
    size = fit.data.values.shape[-1]
    if fit.emission.columns or size == 1:
        return True
    if ax is not None:
        return np.size(ax) > 2
    # A hand-written vector keeps to two axes, which programs unpack.
    return fit.structure.blocks[1] is not None
