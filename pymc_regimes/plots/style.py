"""What all plots share: colours, axes, dates and users' names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes._angles import wrapped
from pymc_regimes.inputs import plain_index, require_choice
from pymc_regimes.posterior.fit.measures import Measure

#: Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999")
INK = "#222222"
#: For what must not be taken for a regime.
DARK, MEDIUM, LIGHT = "#2f4259", "#7d8da1", "#c3cad3"
_SHADES, _FIRMEST = 12, 0.36
_ABOVE = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
_MOST_NAMED = 20


def colour(i: int) -> str:
    return PALETTE[i % len(PALETTE)]


def literal(text: Any) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return str(text).replace("$", r"\$")


def regime_label(name: Any) -> str:
    return literal(name if isinstance(name, str) else f"regime {name}")


def make_axes(
    ax: Any, heights: Sequence[float] = (3.2,), *, columns: int = 1, sharex: bool = True
) -> list[Any]:
    """Take the user's axes, or make a grid of them, and give them the common look."""
    count = len(heights) * columns
    if ax is None:
        import matplotlib.pyplot as plt  # slow, and needed only here

        _, ax = plt.subplots(
            len(heights),
            columns,
            figsize=(9, sum(heights)),
            height_ratios=heights,
            sharex=sharex and columns == 1,
            layout="constrained",
        )
    axes = list(np.ravel(ax))
    if len(axes) != count:
        raise ValueError(f"ax must hold {count} axes for this plot, not {len(axes)}.")
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return axes


def legend(owner: Any, entries: Sequence[tuple[Any, ...]], **place: Any) -> None:
    """Put (artist, name) pairs in a legend of some axes, by default above them, or of a figure."""
    handles, names = zip(*entries, strict=True)
    options = {"ncols": min(len(names), 6), "frameon": False} | (place or _ABOVE)
    made = owner.legend(handles, ["name"] * len(names), **options)
    for text, name in zip(made.get_texts(), names, strict=True):
        text.set_text(name)  # Matplotlib would have dropped a name that starts with "_"


def annotate(ax: Any, chosen: xr.DataArray, entries: Sequence[tuple[Any, ...]]) -> None:
    """Finish a plot of one series over time with its title, dates and legend."""
    name_series(ax, chosen)
    time_axis(ax)
    legend(ax, entries)


def whole_ticks(axis: Any) -> None:
    if hasattr(locator := axis.get_major_locator(), "default_params"):  # not on a log scale
        locator.set_params(integer=True, min_n_ticks=1)


def symbol_ticks(ax: Any, symbols: Sequence[Any]) -> None:
    """Give each symbol a row, from the bottom up."""
    size = min(10.0, 170 / len(symbols))
    ax.set_yticks(range(len(symbols)), [literal(x) for x in symbols], fontsize=size)
    ax.set_ylim(-0.5, len(symbols) - 0.5)


def mark_symbols(ax: Any, times: np.ndarray, codes: np.ndarray) -> Any:
    """Mark observed symbols on their rows; a line would suggest values between them."""
    style = {"marker": "|", "markeredgewidth": 0.5} if len(times) > 300 else {"marker": "."}
    return ax.plot(times, codes, linestyle="", color=INK, **style)[0]


def mark_angles(ax: Any, times: np.ndarray, angles: np.ndarray) -> Any:
    """Mark angles from -pi to pi; a line would cross the whole axis wherever they wrap round."""
    ax.set_yticks([-np.pi, 0, np.pi], ["\N{MINUS SIGN}π", "0", "π"])
    ax.set_ylim(-1.08 * np.pi, 1.08 * np.pi)
    return ax.plot(
        times, wrapped(angles), ".", color=INK, markersize=3 if len(times) < 1000 else 1
    )[0]


def draw_series(ax: Any, times: np.ndarray, values: np.ndarray, measure: Measure) -> None:
    """Draw observations, or the codes of symbols."""
    if measure.rows is not None:
        mark_symbols(ax, times, values)
        symbol_ticks(ax, measure.rows)
        return
    if measure.is_angle:
        mark_angles(ax, times, values)
        return
    ax.plot(times, values, color=INK, linewidth=0.9 if len(times) < 1000 else 0.4)
    if values.ndim == 1:
        beside = np.isnan(np.pad(values, 1, constant_values=np.nan))
        if (is_alone := beside[:-2] & beside[2:] & ~beside[1:-1]).any():  # a line would miss it
            ax.plot(times[is_alone], values[is_alone], ".", color=INK, markersize=2)
    if measure.is_whole:
        whole_ticks(ax.yaxis)


def shade(ax: Any, edges: np.ndarray, regimes: np.ndarray, strength: np.ndarray) -> None:
    """Colour each step behind what is drawn, as firmly as its ``strength`` from 0 to 1 says."""
    from matplotlib.collections import PolyCollection  # slow, and needed only here
    from matplotlib.colors import to_rgba

    steps = np.round(np.clip(strength, 0, 1) * _SHADES)
    starts = np.flatnonzero(np.r_[True, (np.diff(regimes) != 0) | (np.diff(steps) != 0)])
    x = np.asarray(ax.convert_xunits(edges), float)[np.r_[starts, -1]]
    corners = np.broadcast_arrays(np.c_[x[:-1], x[:-1], x[1:], x[1:]], [0, 1, 1, 0])
    colours = [to_rgba(colour(regimes[t]), _FIRMEST * steps[t] / _SHADES) for t in starts]
    style = {"linewidth": 0, "snap": False, "zorder": 0, "transform": ax.get_xaxis_transform()}
    boxes = PolyCollection(list(np.stack(corners, -1)), facecolors=colours, **style)
    ax.add_collection(boxes, autolim=False)


def time_axis(ax: Any, edges: np.ndarray | None = None) -> None:
    """Write dates briefly, after they have been plotted, and end the axis at the ``edges``."""
    from matplotlib.dates import DAILY, AutoDateFormatter, AutoDateLocator, ConciseDateFormatter

    if edges is not None:
        ax.set_xlim(edges[[0, -1]])
    if isinstance(ax.xaxis.get_major_formatter(), AutoDateFormatter):  # and not the user's own
        zone = getattr(ax.xaxis.get_major_locator(), "tz", None)
        most = max(int(ax.bbox.width / ax.figure.dpi * 1.6), 6)
        locator = AutoDateLocator(zone, minticks=3 if most > 8 else 2, maxticks=most)
        locator.intervald[DAILY] = [1, 7, 14]  # other steps end a month next to the next one's tick
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))


def name_series(ax: Any, chosen: xr.DataArray) -> None:
    """Title a plot of one series from a panel, as `one_series` gives it."""
    if "series" in chosen.coords:
        ax.set_title(literal(chosen["series"].item()), loc="left", fontsize="medium")


def time_values(index: pd.Index) -> np.ndarray:
    """Give dates or numbers to plot against; text labels become positions."""
    if getattr(index, "tz", None) is not None:
        # Local times repeat when clocks change. These keep their order, and label the axis locally.
        return index.to_numpy(dtype=object)
    values = plain_index(index)
    return values if values.dtype.kind in "iufM" else np.arange(len(index))


def cell_edges(times: np.ndarray) -> np.ndarray:
    """Give the boundaries of the cells centred on each time."""
    if len(times) == 1:
        reach = np.timedelta64(12, "h") if times.dtype.kind in "MO" else 0.5
        return np.array([times[0] - reach, times[0] + reach])
    half = np.diff(times) / 2
    return np.concatenate([times[:1] - half[:1], times[:-1] + half, times[-1:] + half[-1:]])


def one_series(array: xr.DataArray, series: Any) -> tuple[np.ndarray, xr.DataArray]:
    """Choose one series of a result, without its padding; also give its times."""
    if "series" in array.dims:
        names = array.indexes["series"].tolist()
        if series is None and len(names) == 1:
            series = names[0]
        if series not in names:
            more = f", or of {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
            raise ValueError(
                f"Choose the series to plot: series= must be one of {names[:_MOST_NAMED]}{more}."
            )
        array = array.sel(series=series)
    elif series is not None:
        raise ValueError(f"series={series!r} was given, but there is only one series.")
    if "time" not in array.dims:
        return np.empty(0), array
    if "date" not in array.coords:
        return time_values(array.indexes["time"]), array
    array = array.isel(time=array["date"].notnull())
    dates = pd.Index(array["date"].to_numpy())
    if zone := array["date"].attrs.get("time_zone"):
        dates = dates.tz_localize("UTC").tz_convert(zone)
    return time_values(dates), array


def one_variable(array: xr.DataArray, variable: Any) -> xr.DataArray:
    """Choose one variable of a multivariate result."""
    if "variable" not in array.dims:
        return array
    require_choice("variable", variable, array.indexes["variable"].tolist())
    return array.sel(variable=variable)


def band(ax: Any, x: np.ndarray, draws: np.ndarray, prob: float, shade: str) -> Any:
    """Plot the mean of (chain, draw, x) values within an equal-tailed band; return the line."""
    bounds = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=(0, 1))
    ax.fill_between(x, *bounds, color=shade, alpha=0.25, linewidth=0)
    return ax.plot(x, draws.mean((0, 1)), color=shade, linewidth=1.2)[0]
