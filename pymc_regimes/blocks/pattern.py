"""``allowed=`` and ``init=``: the moves that a chain can make, and the labels that leaves free."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import scipy
from pytensor.graph.basic import Constant

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.distributions.chain import (
    as_float_tensor,
    by_regime,
    check_probabilities,
    reaches,
)

_MOST_SYMMETRIES = 5040


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where a chain starts, and which moves it can make.

    Attributes
    ----------
    init : as `Chain` takes it
    symmetries : the renumberings that change neither, one to a row and the identity first; None
        if that is all of them
    """

    allowed: Bools
    init: Any
    symmetries: Ints | None

    @property
    def is_stationary(self) -> bool:
        return isinstance(self.init, str)

    @property
    def start(self) -> Floats:
        """The first regime's probabilities, if they are one vector of numbers; else empty."""
        is_plain = isinstance(self.init, np.ndarray) and self.init.ndim == 1
        return self.init if is_plain else np.empty(0)

    @property
    def suits_kernels(self) -> bool:
        """Whether a chain's own update can take the start. NUTS takes any other."""
        return self.is_stationary or self.start.size > 0

    @property
    def has_symmetries(self) -> bool:
        return self.symmetries is None or len(self.symmetries) > 1

    @property
    def moves(self) -> Bools:
        """Which of each regime's moves to the others are allowed."""
        size = len(self.allowed)
        return self.allowed[~np.eye(size, dtype=bool)].reshape(size, size - 1)

    def for_block(self) -> "Pattern":
        """Leave out a start that is a tensor, since a block holds no part of a model."""
        is_plain = isinstance(self.init, str | np.ndarray)
        return self if is_plain else Pattern(self.allowed, None, self.symmetries)

    def __str__(self) -> str:
        start = self.init if self.is_stationary else self.start.round(12).tolist()
        return f"allowed {self.allowed.astype(int).tolist()} init {start}"


def read_allowed(allowed: Any, size: int) -> Bools:
    """Read a matrix of the moves that can happen; None allows all."""
    values = np.ones((size, size)) if allowed is None else np.asarray(by_regime(allowed))
    if values.shape != (size, size):
        raise ValueError(
            f"allowed has shape {values.shape}, but needs ({size}, {size}): a row for each regime "
            "that is left, and a column for each that is entered."
        )
    for cell in np.argwhere((values != 0) & (values != 1))[:1]:
        raise ValueError(f"allowed{cell.tolist()} is {values[*cell]}. Give True or False.")
    return values.astype(bool)


def read_pattern(allowed: Bools, init: Any, names: Sequence[Any], weights: Any = 1.0) -> Pattern:
    """Check a start against the moves. ``weights`` is whatever else a renumbering must keep."""
    size, can_reach = len(allowed), reaches(allowed)
    for i in np.flatnonzero(~allowed.any(1))[:1]:
        raise ValueError(
            f"allowed gives regime {names[i]!r} no move. If it is absorbing, allow it to stay."
        )
    if isinstance(init, str) and init == "stationary":
        for source, target in np.argwhere(~can_reach)[:1]:
            raise ValueError(
                f"Regime {names[source]!r} never leads to regime {names[target]!r}, so a "
                "stationary start would rule regimes out. Say where the chain starts with init=."
            )
        return Pattern(allowed, init, symmetries_of(allowed * weights, np.ones(size)))
    if isinstance(init, str) and init != "uniform":
        raise ValueError(f'init must be a vector, "stationary" or "uniform", not {init!r}.')
    init = np.full(size, 1 / size) if isinstance(init, str) else by_regime(init)
    init = as_float_tensor(init, "init")
    if not isinstance(init, Constant):
        return Pattern(allowed, init, np.arange(size)[None])
    if (start := np.array(init.data)).shape[-1:] != (size,):
        raise ValueError(f"init has shape {start.shape}. Give one probability for each regime.")
    check_probabilities(start, "init")
    rows = start.reshape(-1, size)
    for i in np.flatnonzero(~(rows.any(0) @ can_reach))[:1]:
        raise ValueError(
            f"Nothing can reach regime {names[i]!r}: init does not start there, and no allowed "
            "move leads there from where it starts. Allow such a move, or drop the regime."
        )
    kinds = np.unique(rows, axis=1, return_inverse=True)[1].ravel()
    return Pattern(allowed, start, symmetries_of(allowed * weights, kinds))


def symmetries_of(matrix: Any, kinds: Any) -> Ints | None:
    """List the orders of the regimes that keep a matrix and a vector; None if all do."""
    size = len(matrix)
    parts = kinds, np.diag(matrix), matrix[~np.eye(size, dtype=bool)]
    if all(np.unique(x).size <= 1 for x in parts):
        return None

    def completions(order: list[int]) -> Iterator[list[int]]:
        if (n := len(order)) == size:
            yield order
            return
        for regime in (k for k in range(size) if k not in order and kinds[k] == kinds[n]):
            longer = [*order, regime]
            if (matrix[np.ix_(longer, longer)] == matrix[: n + 1, : n + 1]).all():
                yield from completions(longer)

    found = np.array(list(islice(completions([]), _MOST_SYMMETRIES + 1)))
    return found if len(found) <= _MOST_SYMMETRIES else found[:1]  # too many to search


def free_orders(chain: Any, structures: Sequence[Any]) -> Ints | None:
    """Give those symmetries of a chain's block that keep the known regimes; None if it has all."""
    if (orders := chain and chain.symmetries) is None:
        return None
    for known in (np.unique(x.known[x.known >= 0]) for x in structures if x.known is not None):
        orders = orders[(orders[:, known] == known).all(1)]
    return orders


def has_free_labels(chain: Any, structures: Sequence[Any]) -> bool:
    """Tell whether the pattern and the known regimes leave any labels free."""
    orders = free_orders(chain, structures)
    return all(x.known is None for x in structures) if orders is None else len(orders) > 1


def best_order(gains: Floats, orders: Ints | None) -> Ints:
    """Give each label a regime, for the most of label-by-regime gains, from among some orders."""
    if orders is None:
        return scipy.optimize.linear_sum_assignment(gains, maximize=True)[1]
    return orders[gains[np.arange(len(gains)), orders].sum(1).argmax()]


def most_rising(values: Floats, orders: Ints | None) -> Ints:
    """Sort the regimes by some values, as far as the orders allow."""
    if orders is None:
        return values.argsort(kind="stable")
    return orders[np.lexsort(values[orders].T[::-1])[0]]
