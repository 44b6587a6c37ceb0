"""Plots of change-point distributions."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_regimes.inputs import require_choice
from pymc_regimes.plots.style import (
    DARK,
    MEDIUM,
    annotate,
    cell_edges,
    draw_series,
    legend,
    literal,
    make_axes,
    name_series,
    one_series,
    one_variable,
    shade,
    time_axis,
    whole_ticks,
)
from pymc_regimes.posterior.changes.changepoints import ChangePoints, Side
from pymc_regimes.posterior.changes.runs import SIDES
from pymc_regimes.posterior.fit.regime_fit import Fit

_SMALLEST_SHOWN = 0.05  # occurrences less probable than this get no row
_MOST_ROWS = 15
_COLOURS = {"start": DARK, "end": "#b5533c"}  # neither stands for a regime


def _averaged(result: xr.DataArray, series: Any) -> tuple[np.ndarray, xr.DataArray]:
    return one_series(result.mean([x for x in ("chain", "draw") if x in result.dims]), series)


def _fill(ax: Any, times: np.ndarray, heights: Any, base: float, side: str) -> Any:
    tops = base + np.append(heights, 0)
    style = {"step": "post", "color": _COLOURS[side], "alpha": 0.85, "linewidth": 0.3}
    return ax.fill_between(cell_edges(times), base, tops, **style)


def _draw_observed(ax: Any, fit: Fit, series: Any, variable: Any) -> None:
    values = fit.label(fit.data.values, fit.name, per_draw=False, **fit.variable_axis)
    if fit.variable_axis and variable is None:
        variable = values.indexes["variable"][0]
    times, shown = one_series(one_variable(values, variable), series)
    draw_series(ax, times, shown.to_numpy(), fit.measure(variable))
    ax.set_ylabel(literal(variable if fit.variable_axis else fit.name))


def plot_changepoints(
    changes: ChangePoints, *, series: Any = None, variable: Any = None, ax: Any = None
) -> Any:
    """Plot the series, and below it the probability of a start (upwards) or an end (downwards).

    An episode under way at the first observation is no change, and has no bar. Episodes of one
    regime are shaded as firmly as they are probable. If every change of regime counts, each end
    is followed by a start, and only those are drawn.

    Parameters
    ----------
    changes : ChangePoints
        From `changepoints`.
    series, variable : label, optional
        Which, if there are several. By default the first variable.
    ax : Axes, or a pair of them, optional
        A single Axes gets the probabilities alone.

    Returns
    -------
    Axes
        That of the probabilities.

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 3], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0, 3, 2, 0])
    ...     ax = pr.plot_changepoints(pr.changepoints(state=1))
    """
    (times, start), (_, end) = (_averaged(getattr(changes, side), series) for side in SIDES)
    starts, ends, edges = start.fillna(0).to_numpy(), end.fillna(0).to_numpy(), cell_edges(times)
    *above, below = axes = make_axes(ax, (2.2, 2.0) if ax is None or np.size(ax) > 1 else (2.0,))
    fit, later = changes._fit, np.r_[0, starts[1:]]
    for top in above:
        _draw_observed(top, fit, series, variable)
        if changes.state is not None:
            regime = np.full(len(times), fit.find_regime(changes.state))
            shade(top, edges, regime, np.cumsum(starts - ends) + ends)
    entries, reach = [(_fill(below, times, later, 0, "start"), "start")], max(*later, *ends, 0.01)
    if changes.state is None and changes.min_run == 1:
        below.set(ylabel="probability\nof a change", ylim=(0, 1.05 * reach))
    else:
        below.set(ylabel="probability", ylim=(-1.05 * reach, 1.05 * reach))
        below.yaxis.set_major_formatter(lambda value, _: f"{abs(round(value, 9)):g}")
        legend(below, [*entries, (_fill(below, times, -ends, 0, "end"), "end")])
    name_series(axes[0], start)
    for one in axes:
        time_axis(one, edges)
    return below


def plot_occurrences(
    changes: ChangePoints, *, of: Side | None = None, series: Any = None, ax: Any = None
) -> Any:
    """Plot when the first, second, ... episode starts and ends, up to the fifteenth.

    Parameters
    ----------
    changes, series
        As for `plot_changepoints`.
    of : {"start", "end"}, optional
        By default both. A row's full height is probability one.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 3], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[3, 0, 3, 0])
    ...     ax = pr.plot_occurrences(pr.changepoints(state=1))
    """
    if of is not None:
        require_choice("of", of, SIDES)
    _, starts = _averaged(changes.start_by_occurrence, series)
    n_rows = int(np.clip((starts.sum("time") > _SMALLEST_SHOWN).sum(), 1, _MOST_ROWS))
    [ax] = make_axes(ax, (1.2 + 0.45 * n_rows,))
    entries = []
    for side in SIDES if of is None else [of]:
        times, table = _averaged(getattr(changes, f"{side}_by_occurrence"), series)
        rows = [_fill(ax, times, -row, i + 1, side) for i, row in enumerate(table[:n_rows])]
        entries.append((rows[0], side))
    ax.set(ylabel="episode", yticks=range(1, n_rows + 1), ylim=(n_rows + 0.2, 0))
    annotate(ax, starts, entries)
    return ax


def plot_runs(changes: ChangePoints, *, series: Any = None, ax: Any = None) -> Any:
    """Plot the distributions of the number of episodes and of the longest run.

    Parameters
    ----------
    changes, series
        As for `plot_changepoints`.
    ax : pair of Axes, optional

    Returns
    -------
    numpy.ndarray of Axes

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 3], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[3, 0, 3, 0])
    ...     left, right = pr.plot_runs(pr.changepoints(state=1))
    """
    axes = make_axes(ax, (2.8,), columns=2)
    panels = {"number of episodes": changes.count, "longest run, in steps": changes.longest_run}
    for one, (title, result) in zip(axes, panels.items(), strict=True):
        masses = _averaged(result, series)[1].to_numpy()
        shown = np.flatnonzero(masses >= masses.max() / 500)
        values = np.arange(shown[0], shown[-1] + 1)
        one.bar(values, masses[values], width=0.8 if len(values) < 60 else 1, color=MEDIUM)
        one.set(xlabel=title, ylabel="probability")
        whole_ticks(one.xaxis)
    name_series(axes[0], _averaged(changes.count, series)[1])
    return np.array(axes)
