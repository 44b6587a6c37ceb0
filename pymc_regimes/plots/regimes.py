"""The series with its regimes."""

from typing import Any, Unpack

import numpy as np
import pymc as pm

from pymc_regimes._typing import InferenceData
from pymc_regimes.inputs import plain_symbols
from pymc_regimes.plots.style import (
    INK,
    cell_edges,
    colour,
    legend,
    literal,
    make_axes,
    mark_symbols,
    one_series,
    one_variable,
    regime_label,
    symbol_ticks,
    whole_ticks,
)
from pymc_regimes.posterior.dispatch import read_regimes
from pymc_regimes.posterior.new_data.moving import NewData
from pymc_regimes.posterior.states.probabilities import Kind, regime_probabilities


def plot_regimes(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    kind: Kind = "smoothed",
    series: Any = None,
    variable: Any = None,
    ax: Any = None,
    **new: Unpack[NewData],
) -> Any:
    """Plot the series shaded by its most probable regime, with the probabilities below.

    Parameters
    ----------
    kind
        As for `state_probabilities`.
    series : label, optional
        Which series, if there are several.
    variable : label, optional
        Which variable, if there are several. By default all are shown, and each stream by itself.
    ax : Axes, or several, optional
        One for the series or for each stream, and a last one for the probabilities. A single
        Axes gets the shaded series alone.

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
    fit = read_regimes(idata, model, var_name, **new)
    values = fit.label(fit.data.values, fit.name, per_draw=False, **fit.variable_axis)
    _, observed = one_series(values, series)
    names = fit.emission.columns if variable is None else [variable]
    panels = {name: one_variable(observed, name) for name in names} or {fit.name: observed}
    has_probabilities = ax is None or np.size(ax) > 1
    heights = [max(3.0 / len(panels), 1.8)] * len(panels) + [1.6] * has_probabilities
    if len(panels) > 1 and ax is not None and np.size(ax) != len(heights):
        raise ValueError(f"Give {len(panels) + 1} axes, or choose variable= from {list(panels)}.")
    axes = make_axes(ax, heights)
    times, probabilities = one_series(regime_probabilities(fit, kind), series)
    edges, entries = cell_edges(times), []
    stacked = np.cumsum(probabilities.to_numpy(), axis=1)
    likeliest = np.where(np.isnan(stacked[:, 0]), -1, np.nan_to_num(probabilities).argmax(axis=1))
    for regime, name in enumerate(fit.regime_names):
        style = {"step": "post", "color": colour(regime), "linewidth": 0}
        is_likeliest = np.append(likeliest == regime, False)
        for one in axes[: len(panels)]:
            shade = one.fill_between(
                edges, 0, is_likeliest, alpha=0.3, transform=one.get_xaxis_transform(), **style
            )
        entries.append((shade, regime_label(name)))
        if has_probabilities:
            below = np.append(stacked[:, regime - 1], 0) if regime else 0
            axes[-1].fill_between(
                edges, below, np.append(stacked[:, regime], 0), alpha=0.8, **style
            )
    for one, (name, shown) in zip(axes, panels.items(), strict=False):
        if fit.symbols is None:
            one.plot(times, shown, color=INK, linewidth=1 if len(times) < 1000 else 0.4)
        else:
            mark_symbols(one, times, shown.to_numpy())
            symbol_ticks(one, plain_symbols(fit.symbols).tolist())
        if fit.is_whole and fit.symbols is None:
            whole_ticks(one.yaxis)
        one.set(ylabel=literal(name), xlim=edges[[0, -1]])
    legend(axes[0], entries)
    if has_probabilities:
        axes[-1].set(ylabel=f"{kind}\nprobability", ylim=(0, 1), xlim=edges[[0, -1]])
    return np.array(axes)
