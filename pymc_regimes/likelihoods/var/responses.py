"""How a shock to one variable moves all of them, within a regime and as regimes change."""

from collections.abc import Iterator
from itertools import starmap
from typing import Any, Literal, get_args

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_regimes._typing import Floats, InferenceData, Tensor
from pymc_regimes.inputs import require_choice, require_count
from pymc_regimes.likelihoods.var.emission import VectorAutoregressive
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.output.coordinates import as_array
from pymc_regimes.trellis import Layout

Kind = Literal["regime", "switching"]
Shocks = Literal["cholesky", "generalised", "predictors"]


def _responses(
    slopes: Floats, impacts: Floats, moves: Floats | None, layout: Layout, steps: int
) -> Floats:
    """Give start by step by response by shock; without ``moves`` the regime stays.

    The responses so far are carried for each state, times the probability of being in it.
    """
    n_regimes, size, width = slopes.shape
    regimes = np.arange(n_regimes) if moves is None else layout.regimes
    starts = (regimes == np.arange(n_regimes)[:, None]).argmax(1)
    result = np.zeros((n_regimes, steps + 1, *impacts.shape[1:]))
    result[:, 0] = impacts
    if not width:
        return result
    past = np.zeros((regimes.size, n_regimes, width, impacts.shape[-1]))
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


def _read_var(
    idata: InferenceData | None, model: pm.Model | None, var_name: str | None, per_draw: bool
) -> Fit:
    fit = read_regimes(idata, model, var_name, per_draw)
    if not isinstance(fit.emission, VectorAutoregressive):
        raise ValueError(
            f"Impulse responses need a SwitchingVAR, but {fit.name!r} is a {fit.emission.title}. "
            "A SwitchingVAR also takes a single column."
        )
    return fit


def _impacts(fit: Fit, shocks: Shocks) -> tuple[Tensor, Any]:
    """Give each shock's effect at once, as regime by response by shock, and the shocks' names."""
    cov, names = fit.process.inputs[2], fit.variable_axis["variable"]
    if shocks == "cholesky":
        return pt.linalg.cholesky(cov), names
    if shocks == "generalised":
        return cov / pt.sqrt(pt.diagonal(cov, 0, -2, -1))[:, None], names
    if "X" not in fit.process.predictors:
        raise ValueError(f'shocks="predictors" needs a model with X, which {fit.name!r} lacks.')
    columns = fit.process.predictors["X"][1]
    return fit.model[f"{fit.name}_coef"][..., 1 : 1 + len(columns)], list(columns)


def _over_draws(fit: Fit, results: Iterator[Floats], per_draw: bool) -> Floats:
    """Keep each draw's results by regime, or average them over the draws that have the regime."""
    is_used = (np.arange(fit.n_regimes) < fit.counts[:, None])[..., None, None, None]
    blank = np.nan if per_draw else 0.0
    each = (
        np.where(own, x[: fit.n_regimes], blank) for own, x in zip(is_used, results, strict=True)
    )
    values = fit.combine(each, per_draw=per_draw)
    return values if per_draw else values / np.where(is_used.any(0), is_used.mean(0), np.nan)


def impulse_responses(
    idata: InferenceData | None = None,
    steps: int = 20,
    *,
    kind: Kind = "regime",
    shocks: Shocks = "cholesky",
    per_draw: bool = False,
    at: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
) -> xr.DataArray:
    """Compute the responses of a `SwitchingVAR` to a shock.

    Parameters
    ----------
    steps : int
        The responses run from step 0, the shock itself, to this.
    kind : {"regime", "switching"}
        With "regime" the regime lasts for ever. With "switching" the shock comes in that regime,
        and the response is averaged exactly over those that follow.
    shocks : {"cholesky", "generalised", "predictors"}
        The first two are of one standard deviation, or under Student tails one scale. A "cholesky"
        shock to a variable moves the later columns at once, and the earlier ones only through the
        lags. A "generalised" one moves all as they usually move with it, whatever their order
        (Pesaran and Shin 1998). With "predictors" a column of ``X`` is one higher for one step; sum
        over the steps for a lasting rise.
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
    require_choice("shocks", shocks, get_args(Shocks))
    fit = _read_var(idata, model, var_name, per_draw)
    if at is not None and (kind == "regime" or len(fit.data.labels.shape) > 1):
        raise ValueError('at is for kind="switching" and a single series. Leave it out.')
    graph, names = _impacts(fit, shocks)
    results = (
        _responses(
            slopes,
            impacts,
            None if kind == "regime" else _moves(fit, weights, at),
            fit.layout,
            steps,
        )
        for slopes, impacts, weights in fit.evaluate(
            [fit.process.inputs[1], graph, fit.process.weights]
        )
    )
    axes = {"state": fit.regime_names, "step": range(steps + 1)}
    axes |= {"response": fit.variable_axis["variable"], "shock": names}
    coords = fit.draws.coords if per_draw else {}
    return as_array(_over_draws(fit, results, per_draw), "impulse_response", coords | axes)


def variance_decomposition(
    idata: InferenceData | None = None,
    steps: int = 20,
    *,
    per_draw: bool = False,
    model: pm.Model | None = None,
    var_name: str | None = None,
) -> xr.DataArray:
    """Share out the variance of a `SwitchingVAR`'s forecast errors among its Cholesky shocks.

    Each regime is taken to last.

    Parameters
    ----------
    steps : int
        The forecasts run from one step ahead to so many.

    Returns
    -------
    xarray.DataArray
        ``state`` by ``step`` by ``response`` by ``shock``; the shares add up to one over the last.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     data = pr.datasets.load("us_macro")[["inflation", "tbill"]]
    ...     y = pr.SwitchingVAR("y", [[1.0]], observed=data)
    >>> fixed = {"y_coef": np.array([[[0, 0.5, 0], [0, 1, 0]]]), "y_cov": np.eye(2)[None]}
    >>> shares = pr.variance_decomposition(steps=2, model=pm.do(model, fixed))
    >>> shares.sel(state=0, shock="inflation", response="tbill").values
    array([0. , 0.5])
    """
    require_count("steps", steps)
    fit = _read_var(idata, model, var_name, per_draw)
    graph, names = _impacts(fit, "cholesky")

    def shares(slopes: Floats, impacts: Floats) -> Floats:
        variances = (_responses(slopes, impacts, None, fit.layout, steps - 1) ** 2).cumsum(1)
        return np.asarray(variances / variances.sum(-1, keepdims=True))

    values = _over_draws(
        fit, starmap(shares, fit.evaluate([fit.process.inputs[1], graph])), per_draw
    )
    axes = {
        "state": fit.regime_names,
        "step": range(1, steps + 1),
        "response": names,
        "shock": names,
    }
    return as_array(values, "share", (fit.draws.coords if per_draw else {}) | axes)
