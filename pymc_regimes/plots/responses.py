"""Impulse responses, regime by regime."""

from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_regimes._typing import InferenceData
from pymc_regimes.inputs import require_between, require_choice
from pymc_regimes.likelihoods.var.responses import Kind, impulse_responses
from pymc_regimes.plots.style import (
    INK,
    colour,
    legend,
    literal,
    make_axes,
    regime_label,
    whole_ticks,
)


def _chosen(responses: xr.DataArray, dim: str, wanted: Any) -> list[Any]:
    names = responses.indexes[dim].tolist()
    chosen = names if wanted is None else [wanted] if np.isscalar(wanted) else list(wanted)
    for name in chosen:
        require_choice(dim, name, names)
    return chosen


def plot_impulse_responses(
    idata: InferenceData | xr.DataArray | None = None,
    steps: int = 20,
    *,
    kind: Kind = "regime",
    prob: float = 0.9,
    shock: Any = None,
    response: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot each regime's median response within its interval: a column for each shock.

    Parameters
    ----------
    idata : fit, or xarray.DataArray
        A result of `impulse_responses` is plotted as it is, say after ``.cumsum("step")``. It has
        intervals if it was made ``per_draw``.
    steps, kind
        As for `impulse_responses`.
    prob : float
        The probability within each band.
    shock, response : label or list of labels, optional
        By default all.
    ax : Axes, one for each pair, optional

    Returns
    -------
    numpy.ndarray of Axes
        Response by shock.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     data = pr.datasets.load("us_macro")[["inflation", "tbill"]]
    ...     y = pr.SwitchingVAR("y", [[1.0]], observed=data)
    >>> fixed = {"y_coef": np.array([[[0, 0.5, 0], [0, 0.25, 1]]]), "y_cov": np.eye(2)[None]}
    >>> pr.plot_impulse_responses(model=pm.do(model, fixed), shock="inflation").shape
    (2, 1)
    """
    require_between("prob", prob, 0, 1)
    responses = idata
    if not isinstance(responses, xr.DataArray):
        options: dict[str, Any] = {"kind": kind, "model": model, "var_name": var_name}
        responses = impulse_responses(idata, steps, per_draw=True, **options)
    for dim in ("chain", "draw", "state", "response", "shock"):
        responses = responses if dim in responses.dims else responses.expand_dims(dim)
    rows, columns = _chosen(responses, "response", response), _chosen(responses, "shock", shock)
    heights = [float(np.clip(7 / len(rows), 1.2, 2.8))] * len(rows)
    axes = np.reshape(make_axes(ax, heights, columns=len(columns)), (len(rows), -1))
    responses = responses.transpose("state", "response", "shock", "chain", "draw", "step")
    x, levels, entries = responses["step"].to_numpy(), [(1 - prob) / 2, 0.5, (1 + prob) / 2], {}
    for (i, row), (j, column) in product(enumerate(rows), enumerate(columns)):
        one = axes[i, j]
        one.axhline(0, color=INK, linewidth=0.5)
        for k, regime in enumerate(responses.sel(response=row, shock=column)):
            draws = regime.to_numpy().reshape(-1, x.size)
            if len(draws := draws[~np.isnan(draws).any(1)]):
                lower, median, upper = np.quantile(draws, levels, 0)
                one.fill_between(x, lower, upper, color=colour(k), alpha=0.25, linewidth=0)
                [line] = one.plot(x, median, color=colour(k), linewidth=1.4)
                entries[k] = line, regime_label(regime["state"].item())
        one.margins(x=0)
        one.tick_params(labelbottom=i == len(rows) - 1, labelsize="small")
        whole_ticks(one.xaxis)
        one.set_title("" if i else f"{literal(column)} shock", fontsize="medium")
        one.set(ylabel="" if j else literal(row), xlabel="step" if i == len(rows) - 1 else "")
    if ax is None:  # the titles take the room above the axes
        legend(axes[0, -1].figure, list(entries.values()), loc="outside upper right")
    else:
        legend(axes[0, -1], list(entries.values()), ncols=1)
    return axes
