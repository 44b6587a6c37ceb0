"""All the values of a chain and its likelihoods in one vector, which any move can copy."""

import numpy as np

from pymc_regimes import kernels
from pymc_regimes._typing import Bools, Ints
from pymc_regimes.blocks.contract import MOVES, Block, Values, other_regimes

#: The kinds of entry. A row of probabilities is its shares, and one that holds the rest.
REAL, POSITIVE, SHARE, REST, WHOLE = range(5)
_KINDS = {None: REAL, "logodds": REAL, "log": POSITIVE, "simplex": SHARE, "whole": WHOLE}


def _regime_cells(shape: tuple[int, ...], axes: tuple[int, ...]) -> Ints:
    """Give each entry's two regimes with their strides, and whether one skips the other."""
    cells, indices = np.zeros((5, *shape), np.int64), np.indices(shape)
    for row, axis in zip((0, 2), map(abs, axes), strict=False):
        cells[row], cells[row + 1] = indices[axis], np.prod(shape[axis + 1 :])
    if axes == MOVES:
        cells[2], cells[4] = other_regimes(shape[0])[indices[0], indices[1]], 1
    return cells.reshape(5, -1).T


class State:
    """The vector, whose first entry is the count of regimes in use, and a map of it.

    Attributes
    ----------
    views : each block's values, by role
    kinds : of each entry
    rests : for a share, the entry that holds the rest of its row
    rows : a number that entries share if they are in one row of coefficients
    cells : how each entry moves when the regimes are renumbered
    """

    def __init__(self, packed: dict[Block, Values], n_regimes: int) -> None:
        size = 1 + sum(np.size(x) for own in packed.values() for x in own.values())
        self.values, self.kinds = np.full(size, float(n_regimes)), np.full(size, WHOLE)
        self.rests, self.cells = np.zeros(size, np.int64), np.zeros((size, 5), np.int64)
        self.rows = np.arange(size)
        self.count = self.values[:1].reshape(()).view(kernels.compiler.record.Whole)
        self.views: dict[Block, Values] = {block: {} for block in packed}
        self._places: dict[tuple[Block, str], Ints] = {}
        stop = 1
        for block, role, value in ((x, *item) for x in packed for item in packed[x].items()):
            shape, axes = np.shape(value), block.regime_axes.get(role, ())
            start, stop = stop, stop + np.size(value)
            span = slice(1) if role == "n_states" else slice(start, stop)
            self.views[block][role] = self.values[span].reshape(shape)
            self.values[span] = np.ravel(value)
            self.kinds[span] = WHOLE if role == "n_states" else _KINDS[block.supports.get(role)]
            self.cells[span] = _regime_cells(shape, axes)
            places = self._places[block, role] = np.arange(size)[span].reshape(shape)
            if shape and role.endswith(("coef", "slab")):
                self.rows[places] = places[..., :1]
            if block.supports.get(role) == "simplex":  # the rest must not depend on the numbering
                rests = places.diagonal() if axes == (0, 1) else places[..., -1]
                self.rests[places], self.kinds[rests] = rests[..., None], REST

    def in_use(self) -> Bools:
        """Mark the entries that matter at the present count and choice of predictors."""
        is_used = self.cells[:, [0, 2]].max(1) < self.values[0]
        for block, own in self.views.items():
            for role, mask in block.in_use(own).items():
                is_used[self._places[block, role]] &= mask
        return is_used
