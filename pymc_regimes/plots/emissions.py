"""The plot of what each regime emits, over what was seen."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.util import RandomState, get_random_generator

from pymc_regimes._angles import wrapped
from pymc_regimes._typing import Floats, InferenceData
from pymc_regimes.inputs import require_choice, require_count
from pymc_regimes.plots.style import (
    INK,
    LIGHT,
    colour,
    legend,
    literal,
    make_axes,
    regime_label,
    whole_ticks,
)
from pymc_regimes.posterior.fit.continuous_fit import ContinuousFit
from pymc_regimes.posterior.fit.measures import Measure
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit

_N_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 300_000, 8, 2000  # simulated for each regime
_N_POINTS, _MOST_WHOLE_VALUES = 60, 60
_TAIL = 0.002  # of the values at each end, which would squeeze the rest together


def _simulate(fit: Fit, seed: RandomState) -> tuple[Floats, Floats]:
    """Draw every row in every state: (draw, row, state, variable); also give their weights."""
    n_draws = int(np.clip(_N_VALUES // fit.is_scored.size, _FEWEST_DRAWS, _MOST_DRAWS))
    fit, rng = fit.thinned(n_draws), get_random_generator(seed)
    fit.draws.spread(max(n_draws // fit.draws.shape[0], 1))
    chances = np.array([fit.padded(x) for x in fit.each_draw(lambda _, x: x.smooth())])
    values = np.array([fit.draw_by_state(point, rng) for point in fit.draws.points()], np.float64)
    return values.reshape(*values.shape[: chances.ndim], -1), chances


def _draw(
    ax: Any, fit: Fit, y: Floats, drawn: Floats, chances: Floats, measure: Measure, bins: Any
) -> list:
    """Plot one variable; ``drawn`` and ``chances`` are by draw, row and state."""
    y, drawn = (wrapped(x) if measure.is_angle else x for x in (y, drawn))
    low, high = np.quantile(y, [_TAIL, 1 - _TAIL], method="nearest")
    is_whole = measure.rows is not None or (measure.is_whole and high - low < _MOST_WHOLE_VALUES)
    if is_whole:
        low, high = (0, len(measure.rows) - 1) if measure.rows else (low, high)
        edges = fine = np.arange(low - 0.5, high + 1)
    else:
        margin = 0.1 * (high - low) or 1.0
        low = min(max(low - margin, np.nanmin(drawn)), low)  # but not beyond the support
        high = max(min(high + margin, np.nanmax(drawn)), high)
        low, high = (-np.pi, np.pi) if measure.is_angle else (low, high)
        edges = np.linspace(low, high, 1 + (bins or int(np.clip(1.5 * y.size**0.5, 10, _N_POINTS))))
        fine = np.linspace(low, high, _N_POINTS + 1)
    heights = np.histogram(y, edges)[0] / y.size / np.diff(edges)
    entries = [(ax.stairs(heights, edges, fill=True, color=LIGHT, alpha=0.6), "observed")]
    points, total, style = (
        (fine[1:] + fine[:-1]) / 2,
        np.zeros(fine.size - 1),
        {"marker": "." if is_whole else ""},
    )
    for k, name in enumerate(fit.regime_names):
        own = fit.layout.regimes == k
        mass = np.histogram(drawn[..., own], fine, weights=chances[..., own])[0] / chances.sum()
        total += (density := mass / np.diff(fine))
        entries.append((ax.plot(points, density, color=colour(k), **style)[0], regime_label(name)))
    entries.append((ax.plot(points, total, "--", color=INK, linewidth=1, **style)[0], "all"))
    ax.set_ylabel("probability" if is_whole else "density")
    if measure.rows:
        ax.set_xticks(points, [literal(x) for x in measure.rows])
    elif is_whole:
        whole_ticks(ax.xaxis)
    return entries


def plot_emissions(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    variable: Any = None,
    bins: int | None = None,
    random_seed: RandomState = 0,
    ax: Any = None,
) -> Any:
    """Plot each regime's density over a histogram of the data, as a check of their laws.

    Each density is averaged over the posterior, and over the rows that the regime holds, with their
    predictors and lags. Its area is the regime's share, so their sum should follow the histogram.
    The curves are simulated. The series of a panel are taken together.

    Parameters
    ----------
    variable : label, optional
        Which, if there are several. By default each has a row.
    bins : int, optional
    ax : Axes, optional
        One for each row.

    Returns
    -------
    Axes, or an array of them if there are several rows

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([850, 1100], 125)
    ...     y = pr.HiddenMarkov("y", [[0.99, 0.01], [0.03, 0.97]], emission, observed=flow)
    ...     ax = pr.plot_emissions()
    """
    fit, bins = read_regimes(idata, model, var_name), bins and require_count("bins", bins)
    if isinstance(fit, ContinuousFit):
        raise ValueError(
            f"What {fit.name!r} emits depends on its continuous state too. Use pr.plot_residuals."
        )
    names = list(fit.variable_axis.get("variable", [fit.name]))
    if variable is not None:
        require_choice("variable", variable, names)
    shown = range(len(names)) if variable is None else [names.index(variable)]
    axes = make_axes(ax, (2.4 if shown[1:] else 3.2,) * len(shown), sharex=False)
    (drawn, chances), values = (
        _simulate(fit, random_seed),
        fit.data.values.reshape(*fit.is_scored.shape, -1),
    )
    for i, one in zip(shown, axes, strict=True):
        rows = fit.is_scored & ~np.isnan(values[..., i])
        own = values[..., i][rows], drawn[..., i][:, rows], chances[:, rows]
        entries = _draw(one, fit, *own, fit.measures[i], bins)
        one.set_xlabel(literal(names[i]))
    legend(axes[0], entries)
    return np.array(axes) if axes[1:] else axes[0]
