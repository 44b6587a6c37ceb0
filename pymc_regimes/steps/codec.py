"""Between a PyMC point, which holds transformed values, and a block's own values."""

from collections.abc import Callable

import numpy as np
import pymc as pm

from pymc_regimes import kernels
from pymc_regimes.blocks.base import Block, Values

Point = dict[str, np.ndarray]


def _from_simplex(free: np.ndarray) -> np.ndarray:
    return kernels.transitions.from_simplex(np.array(free, order="C"))


def _to_simplex(probabilities: np.ndarray) -> np.ndarray:
    return kernels.transitions.to_simplex(np.ascontiguousarray(probabilities))


# Log odds stay as they are: near one, a probability would round away what they hold.
_TRANSFORMS: dict[str | None, tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]] = {
    None: (np.array, np.array),
    "logodds": (np.array, np.array),
    "log": (np.exp, np.log),
    "simplex": (_from_simplex, _to_simplex),
}


class Codec:
    """Reads and writes one block's variables."""

    def __init__(self, model: pm.Model, block: Block) -> None:
        self._entries, self._starts = [], {}
        for role, name in block.variables.items():
            key, transform = (
                model.rvs_to_values[model[name]].name,
                model.rvs_to_transforms[model[name]],
            )
            decode, encode = _TRANSFORMS[transform and transform.name]
            self._entries.append((role, key, decode, encode))
            start = block.starts[role]
            is_odds = transform is not None and transform.name == "logodds"
            self._starts[role] = key, np.log(start / (1 - start)) if is_odds else encode(start)

    def read(self, point: Point) -> Values:
        """Copy the block's values out of a point."""
        return {role: decode(point[key]) for role, key, decode, _ in self._entries}

    def write(self, values: Values, point: Point) -> None:
        """Put the block's values into a point."""
        for role, key, _, encode in self._entries:
            point[key] = np.asarray(encode(values[role]))

    def moved(self, point: Point) -> set[str]:
        """List the roles that are not at their default initial values."""
        return {
            role
            for role, (key, start) in self._starts.items()
            if not np.allclose(point[key], start, rtol=1e-9, atol=1e-12 * abs(start).max(initial=0))
        }
