"""The series with the breaks found in it."""

from typing import Any

import numpy as np
import pandas as pd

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
from pymc_regimes.posterior.fit.measures import Measure
from pymc_regimes.segmentation import Breaks
from pymc_regimes.segmentation.table import tabulate_breaks

_MOST_COLUMNS = 6


def plot_breaks(breaks: Breaks, *, series: Any = None, ax: Any = None) -> Any:
    """Plot the series with its fitted curve and its breaks, any season, and their probability.

    Parameters
    ----------
    breaks : Breaks
        From `find_breaks`.
    series : label or list of labels, optional
        Which series, if there are several. Shared breaks show by default up to six columns, those
        most affected; a break that spared a column is dotted there.
    ax : Axes, or several, optional
        One for each series shown; with one more, the probability is drawn too. For a single series
        that has a season, a third takes that.

    Returns
    -------
    numpy.ndarray of Axes
        The probability is on the last, with each break's 90% interval shaded.

    Examples
    --------
    >>> top, bottom = pr.plot_breaks(pr.find_breaks(pr.datasets.load("nile")["volume"]))
    """
    if not isinstance(breaks, Breaks):
        raise TypeError(f"breaks must come from pr.find_breaks, not be a {type(breaks).__name__}.")
    names = _chosen(breaks, series)
    views = [_View(breaks, name) for name in names]
    heights = [3.0] if len(views) == 1 else [1.4] * len(views)
    has_season = len(views) == 1 and bool(views[0].own(breaks.periods))
    n_extra = 1 + has_season if ax is None else np.clip(np.size(ax) - len(views), 0, 1 + has_season)
    axes = make_axes(ax, heights + [1.2] * n_extra)
    entries: dict[str, Any] = {}
    for view, one in zip(views, axes, strict=False):
        entries |= view.draw(one)
    legend(axes[0], [(artist, name) for name, artist in entries.items()])
    if n_extra == 2:
        axes[1].plot(views[0].times, views[0].of(breaks.season), color=colour(2), linewidth=0.9)
        axes[1].set_ylabel("season")
    edges = cell_edges(views[0].times)
    if n_extra:
        masses = np.append(views[0].of(breaks.probability), 0)
        axes[-1].fill_between(edges, 0, masses, step="post", color=colour(5), linewidth=0.8)
        axes[-1].set(ylabel="probability\nof a break", ylim=(0, 1))
        for lower, upper in views[0].intervals():
            axes[-1].axvspan(edges[lower], edges[upper + 1], color=colour(5), alpha=0.15, lw=0)
    for one in axes:
        time_axis(one, edges)
    return np.array(axes)


def _is_shared(breaks: Breaks) -> bool:
    return "series" in breaks.observed.dims and "series" not in breaks.probability.dims


def _chosen(breaks: Breaks, series: Any) -> list[Any]:
    if not isinstance(series, list):
        if series is not None or not _is_shared(breaks):
            return [series]
        totals = breaks.affected.sum().to_numpy()
        most = np.sort(np.argsort(-totals, kind="stable")[:_MOST_COLUMNS])
        return list(breaks.affected.columns[most])
    if not series or (len(series) > 1 and not _is_shared(breaks)):
        raise ValueError(
            f"series={series!r} must name one series, or several that share their breaks. Plot "
            "others in turn, or call find_breaks with shared=True."
        )
    return series


class _View:
    """One series of a result, without its padding."""

    def __init__(self, breaks: Breaks, series: Any) -> None:
        times, self.observed = one_series(breaks.observed, series)
        self.breaks, self.series = breaks, series
        self.is_inside = ~np.isnan(self._chosen(breaks.probability))
        self.times = times[self.is_inside]

    def _chosen(self, array: Any) -> np.ndarray:
        return np.asarray(one_series(array, self.series if "series" in array.dims else None)[1])

    def of(self, array: Any) -> np.ndarray:
        return np.asarray(self._chosen(array)[self.is_inside], float)

    def own(self, parts: Any) -> Any:
        return parts[self.observed["series"].item()] if isinstance(parts, dict) else parts

    def intervals(self) -> np.ndarray:
        """Give the first and last row of each break's 90% interval."""
        positions, probability = self.own(self.breaks.positions), self.of(self.breaks.probability)
        rows = pd.RangeIndex(len(probability))
        table = tabulate_breaks(positions, probability, None, rows, 0.9)
        return np.asarray(table[["lower", "upper"]])

    def draw(self, ax: Any) -> dict[str, Any]:
        """Draw it with its fit, breaks and outliers; give the entries for a legend."""
        breaks, times, observed = self.breaks, self.times, self.of(self.breaks.observed)
        positions, outliers = self.own(breaks.positions), self.own(breaks.outliers)
        draw_series(ax, times, observed, Measure())
        fitted, name = self.of(breaks.fitted), "fitted"
        if self.own(breaks.periods):  # with the season in it, the curve would hide the change
            fitted, name = self.of(breaks._without_season), "fitted, without the season"
        entries = {name: ax.plot(times, fitted, color=colour(0), linewidth=1.4)[0]}
        is_touched = np.ones(len(positions), bool)
        if _is_shared(breaks):
            is_touched = breaks.affected[self.observed["series"].item()].to_numpy() > 0.5
            ax.set_ylabel(literal(self.observed["series"].item()))
        else:
            ax.set_ylabel(literal(breaks.observed.name))
            name_series(ax, self.observed)
        style = {"color": colour(5), "linewidth": 1.2, "transform": ax.get_xaxis_transform()}
        for name, rows, line in (
            ("break", is_touched, "-"),
            ("in other columns", ~is_touched, ":"),
        ):
            if rows.any():
                entries[name] = ax.vlines(times[positions[rows]], 0, 1, linestyles=line, **style)
        if len(outliers):
            style = {"color": colour(1), "fillstyle": "none"}
            entries["outlier"] = ax.plot(times[outliers], observed[outliers], "o", **style)[0]
        return entries
