"""Normal mixtures over many draws, summed once so that no later question reads the draws again."""

from collections.abc import Sequence

import numpy as np

from pymc_regimes import kernels
from pymc_regimes._typing import Floats
from pymc_regimes.posterior.components import Normals

_MOST_CLUSTERS = 256  # beyond this, adding up the normals themselves is no slower


class Clusters:
    """The laws of some cells, as `kernels.normal_series` holds them in at most ``n_values``.

    The methods that take points give what those of `Normals` do, added up over all draws.
    """

    def __init__(self, n_cells: int, n_values: int) -> None:
        n_terms = kernels.normal_series.N_TERMS
        room = min(_MOST_CLUSTERS, n_values // (n_cells * n_terms))
        self._arrays = (
            np.zeros(n_cells, np.int64),
            np.ones((room, n_cells, 2)),
            np.zeros((room, n_cells, n_terms)),
        )

    def add(self, weights: Floats, parameters: Sequence[np.ndarray]) -> bool:
        """Take in some draws; false if they are too scattered to fit."""
        return kernels.normal_series.condense(*Normals.flatten(weights, parameters), *self._arrays)

    def _integral(self, x: Floats, order: int) -> Floats:
        x = np.broadcast_to(x, (len(self._arrays[0]), x.shape[1])).astype(np.float64, "C")
        total = kernels.normal_series.integral(*self._arrays, np.nan_to_num(x), order)
        return np.where(np.isnan(x), np.nan, total)

    def cdf(self, x: Floats) -> Floats:
        return self._integral(x, 1)

    def shortfall(self, x: Floats) -> Floats:
        return self._integral(x, 2)

    def moments(self, x: Floats) -> Floats:
        _, places, moments = self._arrays
        mass, first, second = np.moveaxis(moments[..., :3], -1, 0)
        shift, sd = places[..., 0] - x[:, 0], 1 / places[..., 1]
        square = shift * (mass * shift + 2 * sd * first) + sd**2 * (mass + second)
        return np.column_stack([(mass * shift + sd * first).sum(0), square.sum(0)])
