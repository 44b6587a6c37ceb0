"""How soon the chain reaches a regime."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_regimes._typing import Floats, InferenceData
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.states.transitions import over_spans, read_spans, summarise_moves


def passage_probabilities(
    idata: InferenceData | None = None,
    *,
    state: Any,
    span: Any,
    Z: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    per_draw: bool = False,
) -> xr.DataArray:
    """Compute the probability of having reached a regime within some time, from each regime.

    For an absorbing regime such as death, one minus this is a survival curve.

    Parameters
    ----------
    state : name or number, or a list of them
        The regime to reach, or several of which any will do.
    span : number or list of numbers
        The times from now: steps, or a `ContinuousChain`'s units.
    Z : array or data frame, optional
        Values of the chain's predictors, as for `transition_probabilities`. They are held fixed.

    Returns
    -------
    xarray.DataArray
        By the ``state`` of now, and by ``span``.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pr.HiddenMarkov("y", [[0.8, 0.2], [0.1, 0.9]], pm.Normal.dist([0, 5]), observed=[0])
    ...     pr.passage_probabilities(state=1, span=[1, 2]).sel(state=0).values
    array([0.2 , 0.36])
    """
    return passages(read_regimes(idata, model, var_name, per_draw), state, span, Z, per_draw)


def find_targets(fit: Fit, state: Any) -> list[int]:
    """Number the regime or regimes to reach."""
    return sorted({fit.find_regime(x) for x in (state if np.ndim(state) else [state])})


def passages(fit: Fit, state: Any, span: Any, Z: Any, per_draw: bool) -> xr.DataArray:
    """Do the work of `passage_probabilities`."""
    targets, spans = find_targets(fit, state), read_spans(fit, span)
    held = np.zeros((1, fit.n_regimes)) if fit.process.clock else np.eye(fit.n_regimes)[targets]

    def reached(moves: Floats) -> Floats:
        moves = moves.copy()
        moves[..., targets, :] = held  # once there, it counts for good
        return over_spans(fit, moves, spans)[..., targets].sum(-1).mT

    axes = {"state": fit.regime_names, "span": spans}
    result = summarise_moves(fit, reached, "passage_probability", axes, per_draw, Z)
    return result if np.ndim(span) else result.squeeze("span")
