"""Each regime's level at each time, to draw over the series."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_regimes._typing import Floats
from pymc_regimes.distributions.emission import Part
from pymc_regimes.posterior.regime_fit import Fit
from pymc_regimes.posterior.states.moments import law_moments
from pymc_regimes.trellis import dense_layout

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_CELLS = 100, 10, 10**7


def regime_levels(fit: Fit, probabilities: Floats) -> Floats:
    """Give posterior medians, as (series, time, regime, variable).

    A level that follows the lags would only retrace the series. In its place stands the average
    of the observations, weighted by the regime's ``probabilities``.
    """
    cells = fit.data.values.size * fit.layout.n_regimes
    n_draws = int(np.clip(_MOST_CELLS // cells, _FEWEST_DRAWS, _MOST_DRAWS))
    fit = fit.with_draws(fit.draws.thinned(n_draws))
    found = [_levels_of_part(fit, part, probabilities) for part in fit.parts]
    return np.concatenate(
        [np.broadcast_to(x, (*probabilities.shape, x.shape[-1])) for x in found], -1
    )


def _levels_of_part(fit: Fit, part: Part, probabilities: Floats) -> Floats:
    (emission, inputs, value, column), axis = part, probabilities.ndim - 1
    if emission.memory:
        level = emission.parameters(inputs)["mu"][0]
    else:
        laws = emission.laws(inputs, value, dense_layout(fit.layout.n_regimes))
        means = [law_moments(law)[0] for law in laws]
        is_stacked = laws[0].ndim > value.ndim
        whole = [pt.atleast_Nd(x, n=value.ndim) for x in means]
        level = means[0] if is_stacked else pt.stack(pt.broadcast_arrays(*whole), axis)
    if value in set(ancestors([level])):
        values = fit.data.values if column is None else fit.data.values[..., column]
        return _weighted_averages(values.reshape(*probabilities.shape[:-1], 1, -1), probabilities)
    level = pt.atleast_Nd(level if emission.event_ndim else level[..., None], n=axis + 2)
    draws = np.array([x for [x] in fit.draws.evaluate(fit.evaluator([level]))], np.float64)
    draws = np.broadcast_to(draws, (*draws.shape[:-2], fit.layout.n_regimes, draws.shape[-1]))
    medians = np.full((*draws.shape[1:-2], fit.n_regimes, draws.shape[-1]), np.nan)
    for k in range(min(fit.counts.max(), fit.n_regimes)):
        medians[..., k, :] = np.median(draws[fit.counts > k, ..., k, :], 0)
    return medians


def _weighted_averages(values: Floats, probabilities: Floats) -> Floats:
    weights = np.nan_to_num(probabilities)[..., None] * ~np.isnan(values)
    totals = weights.sum(-3, keepdims=True)
    sums = (weights * np.nan_to_num(values)).sum(-3, keepdims=True)
    return sums / np.where(totals > 0, totals, np.nan)
