"""Each regime's level at each time, to draw over the series."""

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_regimes._angles import mean_direction
from pymc_regimes._typing import Floats
from pymc_regimes.distributions.emission import Part
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.states.moments import moment_graphs, moments_of_part

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_CELLS = 100, 10, 10**7


def regime_levels(fit: Fit) -> Floats:
    """Give posterior medians, or mean directions, as (series, time, regime, variable).

    A level that follows the lags would only retrace the series. In its place stands its average
    over the sample, which is the summary's ``mean``; in a pooled likelihood, each series' own.
    """
    cells = fit.data.values.size * fit.layout.n_regimes
    n_draws = int(np.clip(_MOST_CELLS // cells, _FEWEST_DRAWS, _MOST_DRAWS))
    fit = fit.thinned(n_draws)
    found, shape = (_levels_of_part(fit, x) for x in fit.parts), fit.data.labels.shape
    return np.concatenate([np.broadcast_to(x, (*shape, *x.shape[-2:])) for x in found], -1)


def _levels_of_part(fit: Fit, part: Part) -> Floats:
    level, _ = moment_graphs(fit, part)
    if part.value in set(ancestors([level])):
        block = fit.structure.blocks[1]
        draws = moments_of_part(fit, part, by_series=bool(block and block.is_pooled))[0]
        missing = len(fit.data.labels.shape) + 3 - draws.ndim
        draws = draws[..., *[None] * missing, :, :]
    else:
        draws = np.array([x for [x] in fit.evaluate([level])], np.float64)
        draws = np.broadcast_to(draws, (*draws.shape[:-2], fit.layout.n_regimes, draws.shape[-1]))
    is_angle = fit.measures[part.column or 0].is_angle
    medians = np.full((*draws.shape[1:-2], fit.n_regimes, draws.shape[-1]), np.nan)
    for k in range(min(int(fit.counts.max()), fit.n_regimes)):
        own = draws[fit.counts > k, ..., k, :]
        medians[..., k, :] = mean_direction(own) if is_angle else np.median(own, 0)
    return medians
