"""Plots of change-point distributions."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_regimes.inputs import require_choice
from pymc_regimes.plots.style import cell_edges, colour, legend, make_axes, one_series, whole_ticks
from pymc_regimes.posterior.changes.changepoints import ChangePoints, Side
from pymc_regimes.posterior.changes.runs import SIDES

_SMALLEST_SHOWN = 0.05  # occurrences less probable than this get no row
_MOST_ROWS = 15


def _averaged(result: xr.DataArray, series: Any) -> tuple[np.ndarray, xr.DataArray]:
    return one_series(result.mean([x for x in ("chain", "draw") if x in result.dims]), series)


def _fill(ax: Any, times: np.ndarray, heights: Any, base: float, side: str) -> Any:
    tops = base + np.append(heights, 0)
    style = {"step": "post", "color": colour(SIDES.index(side)), "alpha": 0.8, "linewidth": 0.3}
    return ax.fill_between(cell_edges(times), base, tops, **style)


def plot_changepoints(changes: ChangePoints, *, series: Any = None, ax: Any = None) -> Any:
    """Plot the probability of a start (upwards) and of an end (downwards) at each time.

    Parameters
    ----------
    changes : ChangePoints
        From `changepoints`.
    series : label, optional
        Which series, if there are several.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 3], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0, 3, 2, 0])
    ...     ax = pr.plot_changepoints(pr.changepoints(state=1))
    """
    [ax] = make_axes(ax)
    entries = []
    for side, sign in zip(SIDES, (1, -1), strict=True):
        times, values = _averaged(getattr(changes, side), series)
        entries.append((_fill(ax, times, sign * values, 0, side), side))
    ax.set(ylabel="probability", ylim=(-1, 1))
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    legend(ax, entries)
    return ax


def plot_occurrences(
    changes: ChangePoints, *, of: Side | None = None, series: Any = None, ax: Any = None
) -> Any:
    """Plot when the first, second, ... episode starts and ends, up to the fifteenth.

    Parameters
    ----------
    changes, series, ax
        As for `plot_changepoints`.
    of : {"start", "end"}, optional
        By default both. A row's full height is probability one.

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
    legend(ax, entries)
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
        one.bar(values, masses[values], width=0.8 if len(values) < 60 else 1, color=colour(0))
        one.set(xlabel=title, ylabel="probability")
        whole_ticks(one.xaxis)
    return np.array(axes)
