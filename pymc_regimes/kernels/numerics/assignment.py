"""The assignment problem, for compiled code, which cannot call SciPy's solver."""

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined

_DEAREST = 1e100


@inlined
def _finite(cost: float) -> float:
    """Bound a cost, since a path of infinite or NaN cost could not be traced back."""
    return max(cost, -_DEAREST) if cost < _DEAREST else _DEAREST


@exact_kernel
def cheapest_assignment(cost: Floats) -> Ints:
    """Give each column a row of its own, at the least total cost, by the Hungarian method."""
    size = len(cost)
    row_price, price, slack = np.zeros(size), np.zeros(size + 1), np.empty(size)
    owner, previous, is_seen = (
        np.full(size + 1, -1),
        np.zeros(size, np.int64),
        np.empty(size + 1, np.bool_),
    )
    for row in range(size):
        # Grow a tree of cheapest paths from a dummy column, until it reaches a free one.
        column, owner[size] = size, row
        slack.fill(np.inf)
        is_seen.fill(False)
        while owner[column] >= 0:
            is_seen[column], nearest = True, -1
            for j in range(size):
                if not is_seen[j]:
                    reduced = _finite(cost[owner[column], j]) - row_price[owner[column]] - price[j]
                    if reduced < slack[j]:
                        slack[j], previous[j] = reduced, column
                    nearest = j if nearest < 0 or slack[j] < slack[nearest] else nearest
            step, column = slack[nearest], nearest
            for j in range(size + 1):
                if is_seen[j]:
                    row_price[owner[j]] += step
                    price[j] -= step
                else:
                    slack[j] -= step
        while column != size:
            owner[column], column = owner[previous[column]], previous[column]
    return owner[:size]
