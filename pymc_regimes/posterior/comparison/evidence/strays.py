"""Looking for a copy of the posterior that no permutation of the variables leads to."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import scipy

from pymc_regimes._typing import Floats
from pymc_regimes.posterior.comparison.evidence.copies import take
from pymc_regimes.posterior.comparison.evidence.density import Density
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.states.moments import probe
from pymc_regimes.posterior.states.transitions import regime_matrices

_MOST_STEPS, _MOST_PAIRS, _FARTHEST = 25, 10, 50.0


def swapped_points(fits: Sequence[Fit], density: Density, start: Floats) -> Iterator[Floats]:
    """For pairs of regimes, find the coordinates at which they most nearly change places."""

    def behaviour(row: Floats, order: Sequence[int] | slice = slice(None)) -> Floats:
        point, found = take(density.points(row[None])[0], (0, ...)), []
        for fit in fits:
            trellis = fit.trellises(point)[0]
            P = regime_matrices(trellis.weights[-1:], fit.layout, fit.structure.is_markov)
            found += [probe(fit, trellis)[:, order].ravel(), P[0][order][:, order].ravel()]
        return np.arcsinh(np.nan_to_num(np.concatenate(found)).clip(-_FARTHEST, _FARTHEST))

    def misfit(row: Floats, target: Floats) -> Floats:
        try:
            return behaviour(row) - target
        except ValueError:  # no valid parameters
            return np.full(target.size, _FARTHEST)

    size = fits[0].layout.n_regimes
    for i, j in sorted(combinations(range(size), 2), key=lambda x: x[1] - x[0])[:_MOST_PAIRS]:
        order = list(range(size))
        order[i], order[j] = j, i
        options = {"args": (behaviour(start, order),), "max_nfev": _MOST_STEPS, "x_scale": "jac"}
        yield scipy.optimize.least_squares(misfit, start, **options).x
