"""Plots of the posterior over models, and of what drives the moves."""

from contextlib import suppress
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pymc_regimes._typing import InferenceData
from pymc_regimes.blocks.linear import table_values
from pymc_regimes.inputs import Labels, Predictors, require_between, require_choice
from pymc_regimes.inputs.expressions import ROW_FUNCTIONS
from pymc_regimes.plots.style import (
    DARK,
    INK,
    LIGHT,
    MEDIUM,
    annotate,
    band,
    colour,
    legend,
    literal,
    make_axes,
    one_series,
    regime_label,
    whole_ticks,
)
from pymc_regimes.posterior.comparison.models import (
    Models,
    count_table,
    inclusion_probabilities,
    model_probabilities,
)
from pymc_regimes.posterior.comparison.occupancy import spare_regimes
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.states.transitions import (
    regime_durations,
    regime_occupancy,
    regime_transitions,
)

_BAND_DRAWS = 400
_COUNT_COLOURS = {"in the model": LIGHT, "occupied": MEDIUM, "distinct": DARK}


def _draw_counts(ax: Any, models: Models, table: pd.DataFrame, what: str) -> None:
    shown, note = {"in the model": table}, None
    with suppress(ValueError):  # a fit may have kept the count alone
        shown |= {of: count_table(models, of) for of in ("occupied", "distinct")}
        note = spare_regimes(models.count(), *(x["probability"] for x in shown.values()))
    if models.count().is_of_breaks:
        shown.pop("occupied", None)  # every regime is
    width, entries = 0.8 / len(shown), []
    for i, (name, x) in enumerate(shown.items()):
        places = x.index + (i + 0.5) * width - 0.4
        style = {"yerr": 2 * x["mcse"], "color": _COUNT_COLOURS[name], "ecolor": INK}
        entries.append((ax.bar(places, x["probability"], width, **style), name))
    ax.set(xlabel="\n".join(filter(None, [f"number of {what}", note])), ylabel="probability")
    legend(ax, entries)


_N_POINTS = 100
_KINDS = {
    "staying": (regime_transitions, "probability of staying"),
    "occupancy": (regime_occupancy, "long-run share of the time"),
    "duration": (regime_durations, "mean length of a visit"),
}


def plot_n_states(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot the posterior of the number of regimes or breaks, beside each chain's trace of it.

    Regimes are also counted as occupied and as distinct; see `model_probabilities`.

    Parameters
    ----------
    ax : pair of Axes, optional

    Returns
    -------
    numpy.ndarray of Axes

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("y", pr.DirichletChain("regime", max_states=2), observed=flow)
    ...     axes = pr.plot_n_states(pm.sample(200, cores=1, progressbar=False, random_seed=1))
    """
    models = Models(idata, model, var_name)
    if not models.counted:
        raise ValueError(
            "The model has no chain with max_states or max_breaks; see pr.plot_inclusion."
        )
    table, counts = model_probabilities(idata, model=model, var_name=var_name), models.counts
    what = "breaks" if models.count().is_of_breaks else "regimes"
    bars, trace = axes = make_axes(ax, (2.8,), columns=2)
    _draw_counts(bars, models, table, what)
    size = 24 / len(counts) / len(table) ** 0.5
    for i, row in enumerate(counts):
        offset = 0.5 * ((i + 0.5) / len(counts) - 0.5)
        trace.plot(row + offset, "|", color=colour(i), markersize=size, alpha=0.5)
    limits = table.index[0] - 0.5, table.index[-1] + 0.5
    trace.set(xlabel="draw, one row per chain", ylabel=f"number of {what}", ylim=limits)
    whole_ticks(bars.xaxis)
    whole_ticks(trace.yaxis)
    return np.array(axes)


def plot_inclusion(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot each predictor's probability of inclusion, in each block that selects.

    Parameters
    ----------
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> data = pr.datasets.load("fedfunds")
    >>> X, rate = data[["output_gap"]], data["fedfunds"]
    >>> with pm.Model():
    ...     y = pr.SwitchingRegression("y", [[1.0]], X, lags=1, select=True, observed=rate)
    ...     ax = pr.plot_inclusion(pm.sample(200, cores=1, progressbar=False, random_seed=1))
    """
    table = inclusion_probabilities(idata, model=model, var_name=var_name)
    blocks, names = (table.index.unique(level) for level in range(2))
    [ax], height, entries = make_axes(ax, (1.2 + 0.18 * len(table),)), 0.8 / len(blocks), []
    for i, block in enumerate(blocks):
        rows = table.loc[block]
        places = names.get_indexer(rows.index) + (i + 0.5) * height - 0.4
        bars = ax.barh(
            places, rows["probability"], height, xerr=2 * rows["mcse"], color=colour(i), ecolor=INK
        )
        entries.append((bars, literal(block)))
    ax.axvline(0.5, color=INK, linewidth=0.8, linestyle=":")
    ax.set_yticks(range(len(names)), map(literal, names))
    ax.set(xlabel="probability of inclusion", xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
    legend(ax, entries)
    return ax


def _grid(fit: Fit, against: str) -> tuple[Any, Any]:
    """Vary one predictor with the others held; also give its values, or its levels' names."""
    name, columns = fit.process.predictors.get("Z", (None, ()))
    coded = fit.process.coded.get("Z")
    # A column may stand in several terms of a formula, which must all move with it.
    is_raw = coded is not None and not (
        coded.coding.text and any(coded.coding.terms.calls("lag", *ROW_FUNCTIONS))
    )
    if coded is not None and not is_raw and sum(against in x for x in columns) > 1:
        raise ValueError(
            f"{against!r} stands in several terms of a formula that follows time, so it cannot "
            "vary alone. Give pr.transition_probabilities a grid as Z, and plot that."
        )
    raw = coded.raw if coded is not None and is_raw else None
    columns, levels = (columns, {}) if raw is None else (raw.names, raw.levels)
    require_choice("against", against, columns)
    table = table_values(fit.model[name]) if raw is None else raw.values
    rows = np.broadcast_to(table, (*fit.is_scored.shape, len(columns)))[fit.is_scored]
    own = pd.DataFrame(rows, columns=list(columns)).dropna()
    held = {x: levels[x][int(own[x].mode()[0])] if x in levels else own[x].mean() for x in own}
    if against in levels:
        values: Any = list(levels[against])
    else:
        values = np.linspace(own[against].min(), own[against].max(), _N_POINTS)
    grid = pd.DataFrame(held | {against: values})
    if raw is None:
        return Predictors(grid.to_numpy(), Labels((len(grid),)), "Z", columns), values
    return grid, list(map(literal, values)) if against in levels else values


def plot_transitions(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    against: str | None = None,
    kind: Literal["staying", "occupancy", "duration"] = "staying",
    prob: float = 0.9,
    series: Any = None,
    ax: Any = None,
) -> Any:
    """Plot how a chain's moves vary, over time or against a predictor.

    Parameters
    ----------
    against : str, optional
        A column of the chain's ``Z``, or of its formula's data. The others are held at their means,
        and factors at their commonest levels.
    kind : {"staying", "occupancy", "duration"}
        For each regime: the probability of being there a step or a unit of time later, its
        long-run share of the time, or the mean length of a visit. The last is on a log scale, and
        its line is the median.
    prob : float
        The probability within each band.
    series : label, optional
        Which series, if the probabilities differ between them.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> data = pr.datasets.load("filardo")
    >>> with pm.Model():
    ...     chain = pr.LogitChain("cycle", data[["leading_growth"]].shift())
    ...     y = pr.SwitchingNormal("output", chain, observed=data["ip_growth"])
    ...     idata = pm.sample(200, cores=1, progressbar=False, random_seed=1)
    ...     ax = pr.plot_transitions(idata, against="leading_growth")
    """
    require_between("prob", prob, 0, 1)
    require_choice("kind", kind, list(_KINDS))
    fit = read_regimes(idata, model, var_name)
    Z, values = (None, None) if against is None else _grid(fit, against)
    tabulate, title = _KINDS[kind]
    matrices = tabulate(fit.thinned(_BAND_DRAWS), True, Z)
    if "time" not in matrices.dims:
        raise ValueError("These transitions are constant; pr.transition_probabilities lists them.")
    times, matrices = one_series(matrices, series)
    x = times if values is None else values
    [ax], entries = make_axes(ax), []
    for i, regime in enumerate(fit.regime_names):
        draws = matrices.to_numpy()[..., *[i] * (2 if kind == "staying" else 1)]
        if np.isfinite(draws).all():  # an absorbing regime lasts for ever
            entries.append((line := band(ax, x, draws, prob, colour(i)), regime_label(regime)))
            if kind == "duration":
                line.set_ydata(np.median(draws, (0, 1)))
    ax.set(xlabel=literal(against or ""), ylabel=title)
    ax.set(**{"yscale": "log"} if kind == "duration" else {"ylim": (0, 1.02)})
    annotate(ax, matrices, entries)
    return ax
