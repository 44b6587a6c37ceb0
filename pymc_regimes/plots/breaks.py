"""The series with the breaks found in it."""

from typing import Any

import numpy as np

from pymc_regimes.plots.style import (
    cell_edges,
    colour,
    draw_series,
    legend,
    literal,
    make_axes,
    name_series,
    one_series,
    time_axis,
)
from pymc_regimes.segmentation import Breaks


def plot_breaks(breaks: Breaks, *, series: Any = None, ax: Any = None) -> Any:
    """Plot the series with its fitted curve and its breaks, and their probability below.

    Parameters
    ----------
    breaks : Breaks
        From `find_breaks`.
    series : label, optional
        Which series, if there are several.
    ax : Axes, or a pair of them, optional
        A single Axes gets the series alone.

    Returns
    -------
    numpy.ndarray of Axes

    Examples
    --------
    >>> top, bottom = pr.plot_breaks(pr.find_breaks(pr.datasets.load("nile")["volume"]))
    """
    if not isinstance(breaks, Breaks):
        raise TypeError(f"breaks must come from pr.find_breaks, not be a {type(breaks).__name__}.")
    _, probability = one_series(breaks.probability, series)
    is_inside = ~np.isnan(probability.to_numpy())
    times, observed = (np.asarray(x)[is_inside] for x in one_series(breaks.observed, series))
    fitted = one_series(breaks.fitted, series)[1].to_numpy()[is_inside]
    positions, outliers = breaks.positions, breaks.outliers
    if isinstance(positions, dict):
        positions, outliers = (x[probability["series"].item()] for x in (positions, outliers))

    axes = make_axes(ax, (3.0, 1.3) if ax is None or np.size(ax) > 1 else (3.0,))
    top, edges = axes[0], cell_edges(times)
    draw_series(top, times, observed.astype(float))
    entries = [(top.plot(times, fitted, color=colour(0), linewidth=1.6)[0], "fitted")]
    if len(positions):
        style = {"color": colour(5), "linewidth": 1.2, "transform": top.get_xaxis_transform()}
        entries.append((top.vlines(times[positions], 0, 1, **style), "break"))
    if len(outliers):
        style = {"color": colour(1), "fillstyle": "none"}
        entries.append((top.plot(times[outliers], observed[outliers], "o", **style)[0], "outlier"))
    top.set_ylabel(literal(breaks.observed.name))
    name_series(top, probability)
    legend(top, entries)
    if len(axes) > 1:
        heights = np.append(probability.to_numpy()[is_inside], 0)
        axes[1].fill_between(edges, 0, heights, step="post", color=colour(5), linewidth=0.8)
        axes[1].set(ylabel="probability\nof a break", ylim=(0, 1))
    for one in axes:
        time_axis(one, edges)
    return np.array(axes)
