"""Between a PyMC point, which holds transformed values, and a block's own values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from pymc_regimes import kernels
from pymc_regimes._angles import wrapped
from pymc_regimes.blocks.contract import Block, Values
from pymc_regimes.blocks.matrices import from_coordinates, to_coordinates

Point = dict[str, np.ndarray]


def _from_simplex(free: np.ndarray) -> np.ndarray:
    return kernels.numerics.simplex.from_simplex(np.array(free, order="C"))


def _to_simplex(probabilities: np.ndarray) -> np.ndarray:
    return kernels.numerics.simplex.to_simplex(np.ascontiguousarray(probabilities))


def _to_odds(probability: np.ndarray) -> np.ndarray:
    return np.log(probability) - np.log1p(-probability)


def _from_odds(log_odds: np.ndarray) -> np.ndarray:
    return np.minimum(1 / (1 + np.exp(-log_odds)), np.nextafter(1, 0))


# For each support, and the transform that the model has for it: how to read, and how to write.
# Log odds stay as they are: near one, a probability would round away what they hold.
_CODES: dict[tuple[str | None, str | None], tuple[Callable[..., np.ndarray], ...]] = {
    **{
        (support, None): (np.array, np.array)
        for support in ("real", "whole", "positive", "simplex", "covariance")
    },
    ("positive", "log"): (np.exp, np.log),
    ("simplex", "simplex"): (_from_simplex, _to_simplex),
    ("covariance", "covariance"): (from_coordinates, to_coordinates),
    ("angle", "circular"): (wrapped, wrapped),
    ("angle", None): (wrapped, wrapped),
    ("probability", "logodds"): (np.array, np.array),
    ("probability", None): (_to_odds, _from_odds),
}


def _codes(model: pm.Model, block: Block) -> dict[str, tuple[str | None, str | None]]:
    transforms = {role: model.rvs_to_transforms[model[x]] for role, x in block.variables.items()}
    return {role: (block.parameters[role].support, x and x.name) for role, x in transforms.items()}


def is_readable(model: pm.Model, block: Block) -> bool:
    """Tell whether each of a block's variables has its usual transform, or none."""
    return all(code in _CODES for code in _codes(model, block).values())


class Codec:
    """Reads and writes one block's variables.

    Attributes
    ----------
    starts : the default initial values, as `read` gives them
    """

    def __init__(self, model: pm.Model, block: Block) -> None:
        self._entries: list[tuple[Any, ...]] = []
        self.starts = {role: x.start for role, x in block.parameters.items()}
        for role, code in _codes(model, block).items():
            value = model.rvs_to_values[model[block.variables[role]]]
            self._entries.append((role, value.name, value.dtype, *_CODES[code]))
            if code[0] == "probability":
                self.starts[role] = _to_odds(self.starts[role])

    def read(self, point: Point) -> Values:
        """Copy the block's values out of a point."""
        return {role: decode(point[key]) for role, key, _, decode, _ in self._entries}

    def write(self, values: Values, point: Point) -> None:
        """Put copies of the block's values into a point."""
        for role, key, dtype, _, encode in self._entries:
            point[key] = np.asarray(encode(values[role]), dtype)

    def moved(self, point: Point) -> set[str]:
        """List the roles that are not at their default initial values."""
        return {
            role
            for role, x in self.read(point).items()
            if not np.allclose(x, self.starts[role], 1e-9, 1e-12 * abs(x).max(initial=0))
        }
