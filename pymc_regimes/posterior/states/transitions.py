"""What the fitted chain says by itself: its moves, its long-run shares and its durations."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pymc as pm
import scipy
import xarray as xr

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, InferenceData, Tensor
from pymc_regimes.inputs import Coded, Labels
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.new_data.covariates import read_grid
from pymc_regimes.posterior.new_data.members import with_data
from pymc_regimes.posterior.new_data.moving import NewData
from pymc_regimes.posterior.output.coordinates import as_array, series_coords
from pymc_regimes.trellis import Layout


def _long_run_flows(weights: Floats, layout: Layout) -> Floats:
    """Weigh each edge by the stationary probability of its source."""
    sparse, size, (sources, targets) = scipy.sparse, layout.n_states, layout.edges
    moves = sparse.csr_array((weights, (targets, sources)), shape=(size, size))
    # The balance equations, the first of which is redundant, with the total added to it.
    total = sparse.csr_array((np.ones(size), (np.zeros(size, int), np.arange(size))), (size, size))
    law = sparse.linalg.spsolve(
        (sparse.eye_array(size) - moves + total).tocsc(), np.eye(1, size)[0]
    )
    return np.maximum(law, 0)[sources] * weights


def regime_matrices(weights: Floats, layout: Layout, is_markov: bool) -> Floats:
    """Turn (..., edge) weights into (..., regime, regime) matrices.

    If regimes have durations of their own, these are the long-run frequencies of moves.
    """
    size = layout.n_regimes
    if layout.is_dense:
        return weights.reshape(*weights.shape[:-1], size, size)
    if not is_markov:
        weights = np.apply_along_axis(_long_run_flows, -1, weights, layout)
    cells = layout.regimes[layout.edges[0]] * size + layout.regimes[layout.edges[1]]
    flows = (weights @ np.eye(size * size)[cells]).reshape(*weights.shape[:-1], size, size)
    return flows / flows.sum(-1, keepdims=True)


def moves_of(fit: Fit) -> Tensor:
    """Give the chain's weights, or in continuous time its rates."""
    return fit.process.weights if fit.process.rates is None else fit.process.rates


def summarise_moves(
    fit: Fit,
    function: Callable[[Floats], Floats],
    name: str,
    axes: dict[str, Any],
    per_draw: bool,
    Z: Any = None,
) -> xr.DataArray:
    """Apply a function to each draw's matrices of `moves_of`, on a grid ``Z`` if there is one.

    The result has axes of series and time if they vary, and then the function's ``axes``.
    """
    tabulate = partial(_tabulate, fit, function, name, axes, per_draw)
    if Z is None:
        return tabulate(moves_of(fit), fit.data.labels)
    variable, grid = read_grid(fit.model, fit.process, Z)
    shape = (-1,) if variable.ndim == 1 else (1,) * (variable.ndim - 2) + (-1, len(grid.names))
    [moves] = with_data([moves_of(fit)], {variable: grid.values.reshape(shape)})
    panel = fit.data.labels  # a pooled chain has matrices for each of its series
    labels = replace(grid.labels, shape=(*panel.shape[:-1], len(grid.values)), series=panel.series)
    result = tabulate(moves, labels)
    if "time" not in result.dims:
        result = result.expand_dims({"time": grid.labels.time}, -1 - len(axes))
    columns = (grid.raw if isinstance(grid, Coded) else grid).cells.items()
    return result.assign_coords({x: ("time", v) for x, v in columns if x not in result.coords})


def _tabulate(
    fit: Fit,
    function: Callable[[Floats], Floats],
    name: str,
    axes: dict[str, Any],
    per_draw: bool,
    moves: Tensor,
    labels: Labels,
) -> xr.DataArray:
    by_draw, size = fit.evaluate([moves]), fit.n_regimes
    matrices = (regime_matrices(x, fit.layout, fit.structure.is_markov) for [x] in by_draw)
    values = fit.combine((function(P[..., :size, :size]) for P in matrices), per_draw=per_draw)
    coords = dict(fit.draws.coords) if per_draw else {}
    *batch, n_steps = values.shape[len(coords) : values.ndim - len(axes)]
    coords |= series_coords(labels) if np.prod(batch) > 1 else {}
    coords |= ({"time": labels.time} if n_steps > 1 else {}) | axes
    return as_array(values.reshape([len(x) for x in coords.values()]), name, coords)


def read_spans(fit: Fit, span: Any) -> np.ndarray:
    """Read lengths of time: steps, or units of a clock."""
    try:
        spans = np.array(span, ndmin=1).astype(np.float64, casting="same_kind")
    except TypeError:
        raise TypeError(f"span must be numbers, of steps or units of time; not {span!r}.") from None
    if spans.ndim > 1 or not spans.size or not (np.isfinite(spans) & (spans >= 0)).all():
        raise ValueError(f"span must be a time from zero up, or a list of them; not {span!r}.")
    if fit.process.clock:
        return spans
    if (spans % 1).any():
        raise ValueError(f"This chain moves by steps, so span must be whole; not {span!r}.")
    if fit.structure.end is not None or not fit.structure.is_markov:
        raise ValueError(
            "span needs regimes that form a Markov chain without an ending. For breaks and "
            "durations, use pr.forecast and pr.changepoints."
        )
    return spans.astype(np.int64)


def over_spans(fit: Fit, moves: Floats, spans: np.ndarray) -> Floats:
    """Give the (..., span, regime, regime) probabilities that matrices of `moves_of` lead to."""
    if not fit.process.clock:
        return np.stack([np.linalg.matrix_power(moves, n) for n in spans], -3)
    Q = np.array(moves.reshape(-1, 1, *moves.shape[-2:]), order="C")
    found = kernels.passes.exponential.exponentials(Q, np.tile(spans, (len(Q), 1)))
    return found.reshape(*moves.shape[:-2], *found.shape[1:])


def _stationary(P: Floats) -> Floats:
    laws = kernels.passes.batched.stationary_laws(P.reshape(-1, *P.shape[-2:]).copy())
    if np.isnan(laws).any():
        raise ValueError(
            "This chain has no stationary law to report: it is reducible, as a chain of breaks "
            "is, or one with an absorbing regime. See pr.changepoints or pr.passage_probabilities."
        )
    return laws.reshape(P.shape[:-1])


def transition_probabilities(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    per_draw: bool = False,
    span: Any = None,
    **new: Unpack[NewData],
) -> xr.DataArray:
    """Compute the probability of each move, by time if it varies.

    For a `DurationChain` these are long-run frequencies. An end condition is not applied.

    Parameters
    ----------
    span : number or list of numbers, optional
        The time over which to move: steps, or a `ContinuousChain`'s units; by default one. Any
        predictors are held at their values.
    **new
        ``Z=`` by itself is a grid of predictor values, one row
        for each matrix wanted.

    Returns
    -------
    xarray.DataArray
        State by ``next_state``; the entry at time ``t`` is for the move into ``t``. For a grid,
        ``time`` runs over its rows, and each predictor is a coordinate along it.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pr.HiddenMarkov("y", [[0.8, 0.2], [0.1, 0.9]], pm.Normal.dist([0, 5]), observed=[0])
    ...     pr.transition_probabilities().sel(state=0).values
    array([0.8, 0.2])
    """
    is_grid = [key for key, value in new.items() if value is not None] == ["Z"]
    fit = read_regimes(idata, model, var_name, per_draw, **({} if is_grid else new))
    return regime_transitions(fit, per_draw, new["Z"] if is_grid else None, span)


def regime_transitions(fit: Fit, per_draw: bool, Z: Any, span: Any = None) -> xr.DataArray:
    """Do the work of `transition_probabilities`, on a grid ``Z`` if there is one."""
    axes: dict[str, Any] = {"state": fit.regime_names, "next_state": fit.regime_names}
    if span is None and not fit.process.clock:
        return summarise_moves(fit, lambda P: P, "transition_probability", axes, per_draw, Z)
    spans = read_spans(fit, 1 if span is None else span)
    function, axes = partial(over_spans, fit, spans=spans), {"span": spans} | axes
    result = summarise_moves(fit, function, "transition_probability", axes, per_draw, Z)
    return result if np.ndim(span) else result.squeeze("span")


def stationary_probabilities(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    per_draw: bool = False,
    Z: Any = None,
) -> xr.DataArray:
    """Compute the long-run share of time in each regime.

    With time-varying transitions, each time gets the shares that its matrix would lead to.

    Parameters
    ----------
    Z : array or data frame, optional
        A grid of predictor values, as for `transition_probabilities`.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> with pm.Model():
    ...     y = pr.HiddenMarkov("y", [[0.7, 0.3], [0.1, 0.9]], pm.Normal.dist([0, 5]), observed=[0])
    ...     pr.stationary_probabilities().values
    array([0.25, 0.75])
    """
    return regime_occupancy(read_regimes(idata, model, var_name, per_draw), per_draw, Z)


def regime_occupancy(fit: Fit, per_draw: bool, Z: Any) -> xr.DataArray:
    """Do the work of `stationary_probabilities`."""
    axes = {"state": fit.regime_names}
    return summarise_moves(fit, _stationary, "stationary_probability", axes, per_draw, Z)


def expected_durations(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    per_draw: bool = False,
    Z: Any = None,
) -> xr.DataArray:
    """Compute the mean length of a visit to each regime, in steps or a `ContinuousChain`'s units.

    With time-varying transitions, each time gets the lengths that its matrix would lead to.
    For a regime that is seldom left the posterior has a long tail: keep the draws and take
    their median. A regime that some draws do not use gets NaN.

    Parameters
    ----------
    Z : array or data frame, optional
        A grid of predictor values, as for `transition_probabilities`.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> with pm.Model():
    ...     y = pr.HiddenMarkov("y", [[0.8, 0.2], [0.1, 0.9]], pm.Normal.dist([0, 5]), observed=[0])
    ...     pr.expected_durations().values.round(6)
    array([ 5., 10.])
    """
    return regime_durations(read_regimes(idata, model, var_name, per_draw), per_draw, Z)


def regime_durations(fit: Fit, per_draw: bool, Z: Any) -> xr.DataArray:
    """Do the work of `expected_durations`."""
    if fit.structure.end is not None:
        raise ValueError(
            "With an end condition, lengths depend on the sample: see pr.changepoints."
        )

    def durations(P: Floats) -> Floats:
        leave = (P * (1 - np.eye(P.shape[-1]))).sum(-1)
        with np.errstate(divide="ignore"):
            return np.where(P.any(-2) | (fit.count is None), 1 / leave, np.nan)

    axes = {"state": fit.regime_names}
    return summarise_moves(fit, durations, "expected_duration", axes, per_draw, Z)
