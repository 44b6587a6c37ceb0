"""The plot of how soon a regime is reached."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_regimes._typing import InferenceData
from pymc_regimes.inputs import require_between
from pymc_regimes.plots.style import band, colour, legend, make_axes, regime_label
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.states.passage import find_targets, passages

_N_DRAWS, _N_POINTS = 1000, 101


def plot_passage(
    idata: InferenceData | None = None,
    *,
    state: Any,
    span: float,
    Z: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    prob: float = 0.9,
    ax: Any = None,
) -> Any:
    """Plot the probability of having reached a regime by each time, from each of the others.

    Parameters
    ----------
    state : name or number, or a list of them
        The regime to reach, as for `passage_probabilities`.
    span : number
        The longest time to show.
    Z : array or data frame, optional
        One row of the chain's predictors, if it has any. A pooled chain is the population's.
    prob : float
        The probability within each band.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> with pm.Model():
    ...     y = pr.HiddenMarkov("y", [[0.8, 0.2], [0.1, 0.9]], pm.Normal.dist([0, 5]), observed=[0])
    ...     ax = pr.plot_passage(state=1, span=20)
    """
    require_between("prob", prob, 0, 1)
    require_between("span", span := float(np.max(span)))
    fit = read_regimes(idata, model, var_name).thinned(_N_DRAWS).typical()
    spans = np.linspace(0, span, _N_POINTS)
    spans = spans if fit.process.clock else np.unique(spans.round())
    found = passages(fit, state, spans, Z, True)
    chain = fit.structure.blocks[0]
    found = found.isel(series=0) if chain and chain.pool and "series" in found.dims else found
    if any(found.sizes.get(dim, 1) > 1 for dim in ("series", "time")):
        raise ValueError("The moves vary, so give one row of predictors as Z, to hold them at.")
    draws = found.to_numpy().reshape(*found.shape[:2], fit.n_regimes, -1)
    [ax], targets, entries = make_axes(ax), find_targets(fit, state), []
    for i, name in enumerate(fit.regime_names):
        if i not in targets:
            line = band(ax, spans, draws[:, :, i], prob, colour(i))
            entries.append((line, f"from {regime_label(name)}"))
    goal = " or ".join(regime_label(fit.regime_names[i]) for i in targets)
    ax.set(xlabel="time from now", ylabel=f"probability of {goal} by then")
    ax.set(xlim=(0, span), ylim=(0, 1.02))
    legend(ax, entries)
    return ax
