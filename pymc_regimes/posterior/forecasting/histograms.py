"""Laws of counts over many draws, summed once so that no later question reads the draws again."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_regimes import kernels
from pymc_regimes._typing import Floats

_MOST_COUNTS = 2**17  # beyond this, evaluating distribution functions is no slower
_NEGLIGIBLE = 1e-15


class Histograms:
    """The probability of each count in some cells, held in at most ``n_values``."""

    def __init__(self, n_cells: int, n_values: int, n_draws: int) -> None:
        self._masses = np.zeros((n_cells, np.clip(n_values // n_cells, 2, _MOST_COUNTS)))
        self._tops, self._negligible = np.zeros(n_cells, np.int64), _NEGLIGIBLE / n_draws

    def add(self, weights: Floats, parameters: Sequence[np.ndarray]) -> bool:
        """Take in Poisson or negative binomial laws; false if their counts are too large."""
        first, *others = (np.atleast_3d(x).astype(np.float64) for x in parameters)
        slope = 1 - others[0] if others else np.zeros(1)
        arrays = np.broadcast_arrays(weights, first * slope if others else first, slope)
        rows = (np.array(x, np.float64, order="C").reshape(len(weights), -1) for x in arrays)
        return kernels.numerics.count_mixture.add_laws(
            *rows, self._negligible, self._masses, self._tops
        )

    @cached_property
    def _cumulative(self) -> Floats:
        masses, self._masses = self._masses[:, : self._tops.max() + 1], np.empty((0, 0))
        return np.cumsum(masses, axis=1)

    def cdf(self, x: Floats) -> Floats:
        """Give probabilities at points that are cell by point, or one row for all cells."""
        counts = np.nan_to_num(x).clip(0, self._cumulative.shape[1] - 1).astype(np.int64)
        found = np.take_along_axis(self._cumulative, counts, 1)
        return np.where(np.isnan(x), np.nan, found * (x >= 0))
