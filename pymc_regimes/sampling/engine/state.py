"""All the values of a chain and its likelihoods in one vector, which any move can copy."""

import numpy as np

from pymc_regimes import kernels
from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.blocks.contract import Block, Values, other_regimes
from pymc_regimes.blocks.specification import Parameter

#: The kinds of entry. A row of probabilities is its shares, and one that holds the rest.
REAL, POSITIVE, SHARE, REST, WHOLE, ANGLE = range(6)
_KINDS = {"positive": POSITIVE, "simplex": SHARE, "whole": WHOLE, "count": WHOLE, "angle": ANGLE}


def _regime_cells(shape: tuple[int, ...], parameter: Parameter) -> Ints:
    """Give each entry's two regimes with their strides, and whether one skips the other."""
    cells, indices = np.zeros((5, *shape), np.int64), np.indices(shape)
    axes = [i for i, axis in enumerate(parameter.axes) if axis in ("regime", "move")]
    for row, axis in zip((0, 2), axes, strict=False):
        cells[row], cells[row + 1] = indices[axis], np.prod(shape[axis + 1 :])
    if "move" in parameter.axes:
        cells[2], cells[4] = other_regimes(shape[axes[0]])[*indices[axes]], 1
    return cells.reshape(5, -1).T


class State:
    """The vector, whose first entry is the count of regimes in use, and a map of it.

    Attributes
    ----------
    views : each block's values, by role
    vectors : each block's values, end to end
    places : the entries of each block's values, by block and role
    kinds : of each entry
    rests : for a share, the entry that holds the rest of its row
    rows : a number that entries share if they are in one row of coefficients
    is_offset : whether each entry belongs to one series of a pool
    cells : how each entry moves when the regimes are renumbered
    """

    def __init__(self, packed: dict[Block, Values], n_regimes: int) -> None:
        size = 1 + sum(np.size(x) for own in packed.values() for x in own.values())
        self.values, self.kinds = np.full(size, float(n_regimes)), np.full(size, WHOLE)
        self.rests, self.cells = np.zeros(size, np.int64), np.zeros((size, 5), np.int64)
        self.rows, self.is_offset = np.arange(size), np.zeros(size, bool)
        self.count = self.values[:1].reshape(()).view(kernels.compiler.record.Whole)
        self.views: dict[Block, Values] = {block: {} for block in packed}
        self.vectors: dict[Block, Floats] = {}
        self.places: dict[tuple[Block, str], Ints] = {}
        stop = 1
        for block, own in packed.items():
            start = stop
            for role, value in own.items():
                self._add(block, role, np.asarray(value), stop)
                stop += np.size(value)
            self.vectors[block] = self.values[start:stop]

    def _add(self, block: Block, role: str, value: Floats, start: int) -> None:
        parameter = block.packed[role]
        span = slice(0, 1) if parameter.support == "count" else slice(start, start + value.size)
        self.views[block][role] = self.values[span].reshape(value.shape)
        self.values[span] = value.ravel()
        self.kinds[span] = _KINDS.get(parameter.support, REAL)
        self.is_offset[span] = "series" in parameter.axes
        self.cells[span] = _regime_cells(value.shape, parameter)
        places = self.places[block, role] = np.arange(span.start, span.stop).reshape(value.shape)
        if parameter.axes[-1:] == ("predictor",):
            self.rows[places] = places[..., :1]
        if parameter.support == "simplex":  # the rest must not depend on the numbering
            rests = places.diagonal() if len(parameter.regime_axes) == 2 else places[..., -1]
            self.rests[places], self.kinds[rests] = rests[..., None], REST

    def entries(self, block: Block) -> Ints:
        """List the entries of a block's `vectors`."""
        return np.concatenate([self.places[block, role].ravel() for role in self.views[block]])

    def in_use(self) -> Bools:
        """Mark the entries that matter at the present count and choice of predictors."""
        is_used = self.cells[:, [0, 2]].max(1) < self.values[0]
        for block, own in self.views.items():
            for role, mask in block.in_use(own).items():
                is_used[self.places[block, role]] &= mask
        return is_used
