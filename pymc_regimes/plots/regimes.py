"""The series with its regimes."""

from typing import Any, Unpack

import numpy as np
import pymc as pm

from pymc_regimes._typing import InferenceData
from pymc_regimes.plots.style import (
    INK,
    cell_edges,
    colour,
    legend,
    literal,
    make_axes,
    one_series,
    regime_label,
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
    ax : Axes, or a pair of them, optional
        A single Axes gets the shaded series alone.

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
    axes = make_axes(ax, (3.0, 1.6) if ax is None or np.size(ax) > 1 else (3.0,))
    times, probabilities = one_series(regime_probabilities(fit, kind), series)
    _, observed = one_series(fit.observed, series)
    edges, entries = cell_edges(times), []
    stacked = np.cumsum(probabilities.to_numpy(), axis=1)
    likeliest = np.where(np.isnan(stacked[:, 0]), -1, np.nan_to_num(probabilities).argmax(axis=1))
    for regime, name in enumerate(fit.regime_names):
        style = {"step": "post", "color": colour(regime), "linewidth": 0}
        is_likeliest = np.append(likeliest == regime, False)
        shade = axes[0].fill_between(
            edges, 0, is_likeliest, alpha=0.3, transform=axes[0].get_xaxis_transform(), **style
        )
        entries.append((shade, regime_label(name)))
        if len(axes) > 1:
            below = np.append(stacked[:, regime - 1], 0) if regime else 0
            axes[1].fill_between(edges, below, np.append(stacked[:, regime], 0), alpha=0.8, **style)
    axes[0].plot(times, observed, color=INK, linewidth=1 if len(times) < 1000 else 0.4)
    axes[0].set(ylabel=literal(fit.name), xlim=edges[[0, -1]])
    legend(axes[0], entries)
    if len(axes) > 1:
        axes[1].set(ylabel=f"{kind}\nprobability", ylim=(0, 1), xlim=edges[[0, -1]])
    return np.array(axes)
