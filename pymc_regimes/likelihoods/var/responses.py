"""How a shock to one variable moves all of them, within a regime and as regimes change."""

from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr

from pymc_regimes._typing import Floats, InferenceData
from pymc_regimes.inputs import require_choice, require_count
from pymc_regimes.likelihoods.var.emission import VectorAutoregressive
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.output.coordinates import as_array
from pymc_regimes.trellis import Layout

Kind = Literal["regime", "switching"]


def _responses(
    slopes: Floats, cov: Floats, moves: Floats | None, layout: Layout, steps: int
) -> Floats:
    """Give start by step by response by shock; without ``moves`` the regime stays.

    The responses so far are carried for each state, times the probability of being in it.
    """
    n_regimes, size, width = slopes.shape
    regimes = np.arange(n_regimes) if moves is None else layout.regimes
    starts = (regimes == np.arange(n_regimes)[:, None]).argmax(1)
    result = np.zeros((n_regimes, steps + 1, size, size))
    result[:, 0] = np.linalg.cholesky(cov)
    if not width:
        return result
    past = np.zeros((regimes.size, n_regimes, width, size))
    past[starts, np.arange(n_regimes), :size] = result[:, 0]
    for step in range(1, steps + 1):
        past = past if moves is None else np.tensordot(moves.T, past, 1)
        present = slopes[regimes, None] @ past
        past = np.concatenate([present, past[:, :, :-size]], 2)
        result[:, step] = present.sum(0)
    return result


def _moves(fit: Fit, weights: Floats, at: Any) -> Floats:
    """Give the matrix of moves between states, at one time or averaged over the sample."""
    labels, layout = fit.data.labels, fit.layout
    weights = np.broadcast_to(weights, (*labels.shape, weights.shape[-1]))
    if at is None:
        held = weights[~fit.data.is_gap].mean(0)
    else:
        held = weights[labels.locate(at, "at")].mean(0)
    moves = np.zeros((layout.n_states, layout.n_states))
    np.add.at(moves, tuple(layout.edges), held)
    return moves


def impulse_responses(
    idata: InferenceData | None = None,
    steps: int = 20,
    *,
    kind: Kind = "regime",
    per_draw: bool = False,
    at: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
) -> xr.DataArray:
    """Compute the responses of a `SwitchingVAR` to a shock of one standard deviation.

    Shocks are those of the Cholesky factor in the order of the columns: each variable's moves the
    later ones at once, and the earlier ones only through the lags.

    Parameters
    ----------
    steps : int
        The responses run from step 0, the shock itself, to this.
    kind : {"regime", "switching"}
        With "regime" the regime lasts for ever. With "switching" the shock comes in that regime,
        and the response is averaged exactly over those that follow.
    per_draw : bool
        Keep the draws, whose quantiles are the intervals.
    at : label, optional
        If the chain's probabilities vary over time, the time whose values are held. By default
        they are averaged over the sample.

    Returns
    -------
    xarray.DataArray
        ``state`` by ``step`` by ``response`` by ``shock``. With an unknown number of regimes each
        is averaged over the draws that have it, and is NaN in the others.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     data = pr.datasets.load("us_macro")[["inflation", "tbill"]]
    ...     y = pr.SwitchingVAR("y", [[1.0]], observed=data)
    >>> fixed = {"y_coef": np.array([[[0, 0.5, 0], [0, 0.25, 1]]]), "y_cov": np.eye(2)[None]}
    >>> responses = pr.impulse_responses(steps=2, model=pm.do(model, fixed))
    >>> responses.sel(state=0, shock="inflation", response="tbill").values
    array([0.   , 0.25 , 0.375])
    """
    require_count("steps", steps, 0)
    require_choice("kind", kind, ("regime", "switching"))
    fit = read_regimes(idata, model, var_name, per_draw)
    if not isinstance(fit.emission, VectorAutoregressive):
        raise ValueError(
            f"Impulse responses need a SwitchingVAR, but {fit.name!r} is a {fit.emission.title}. "
            "A SwitchingVAR also takes a single column."
        )
    if at is not None and (kind == "regime" or len(fit.data.labels.shape) > 1):
        raise ValueError('at is for kind="switching" and a single series. Leave it out.')
    by_draw = fit.evaluate([*fit.process.inputs[1:3], fit.process.weights])
    shape = fit.n_regimes, steps + 1, fit.emission.size, fit.emission.size
    is_used = np.arange(fit.n_regimes) < fit.counts[:, None]
    values = fit.draws.allocate(shape) if per_draw else np.zeros((1, *shape))
    for i, (slopes, cov, weights) in enumerate(by_draw):
        moves = None if kind == "regime" else _moves(fit, weights, at)
        found = _responses(slopes, cov, moves, fit.layout, steps)[: fit.n_regimes]
        if per_draw:
            values[i] = np.where(is_used[i, :, None, None, None], found, np.nan)
        else:
            values[0, is_used[i]] += found[is_used[i]]
    n_used = np.where(is_used.any(0), is_used.sum(0), np.nan)[:, None, None, None]
    values = values.reshape(*fit.draws.shape, *shape) if per_draw else values[0] / n_used
    names = fit.variable_axis["variable"]
    axes = {"state": fit.regime_names, "step": range(steps + 1), "response": names, "shock": names}
    return as_array(values, "impulse_response", (fit.draws.coords if per_draw else {}) | axes)
