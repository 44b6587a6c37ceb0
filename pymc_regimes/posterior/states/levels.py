"""Each regime's level at each time, to draw over the series."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_regimes._typing import Floats
from pymc_regimes.distributions.emission import Part
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.states.moments import law_moments, moments_of_part
from pymc_regimes.trellis import dense_layout

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_CELLS = 100, 10, 10**7


def regime_levels(fit: Fit) -> Floats:
    """Give posterior medians, as (series, time, regime, variable).

    A level that follows the lags would only retrace the series. In its place stands its average
    over the sample, which is the summary's ``mean``.
    """
    cells = fit.data.values.size * fit.layout.n_regimes
    n_draws = int(np.clip(_MOST_CELLS // cells, _FEWEST_DRAWS, _MOST_DRAWS))
    fit = fit.thinned(n_draws)
    found, shape = (_levels_of_part(fit, x) for x in fit.parts), fit.data.labels.shape
    return np.concatenate([np.broadcast_to(x, (*shape, *x.shape[-2:])) for x in found], -1)


def _levels_of_part(fit: Fit, part: Part) -> Floats:
    (emission, inputs, value, _), axis = part, len(fit.data.labels.shape)
    if emission.memory:
        level = emission.parameters(inputs)["mu"][0]
    else:
        laws = emission.laws(inputs, value, dense_layout(fit.layout.n_regimes))
        means = [law_moments(law)[0] for law in laws]
        is_stacked = laws[0].ndim > value.ndim
        whole = [pt.atleast_Nd(x, n=value.ndim) for x in means]
        level = means[0] if is_stacked else pt.stack(pt.broadcast_arrays(*whole), axis)
    if value in set(ancestors([level])):
        draws = moments_of_part(fit, part)[0][:, *[None] * axis]
    else:
        level = pt.atleast_Nd(level if emission.event_ndim else level[..., None], n=axis + 2)
        draws = np.array([x for [x] in fit.draws.evaluate(fit.evaluator([level]))], np.float64)
        draws = np.broadcast_to(draws, (*draws.shape[:-2], fit.layout.n_regimes, draws.shape[-1]))
    medians = np.full((*draws.shape[1:-2], fit.n_regimes, draws.shape[-1]), np.nan)
    for k in range(min(int(fit.counts.max()), fit.n_regimes)):
        medians[..., k, :] = np.median(draws[fit.counts > k, ..., k, :], 0)
    return medians
