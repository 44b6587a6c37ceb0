"""A block's parameters and their priors, as plain data.

The PyMC variables, the compiled prior, the draws of an unused regime and the renumbering of
regimes all follow from these, so a family states each once.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, Literal

import numpy as np

from pymc_regimes._typing import Ints

#: A "count" is the number of regimes in use; the rows of a "simplex" add up to one.
Support = Literal[
    "real", "positive", "probability", "simplex", "covariance", "angle", "whole", "count"
]
#: A "move" axis follows a "regime" axis, and runs over the other regimes.
Axis = Literal["regime", "move", "series", "predictor", "stream", "other"]
#: The PyMC distributions whose densities and draws are compiled, in `numerics.priors`.
COMPILED_PRIORS = ("Normal", "Gamma", "InverseGamma", "Bernoulli", "VonMises")


@dataclass(frozen=True)
class Of:
    """Stands for a power of an earlier parameter of the block, in the same regime."""

    name: str
    power: float = 1


@dataclass(frozen=True)
class Sum:
    """Numbers added to one `Of`."""

    terms: tuple[Any, ...]


@dataclass(frozen=True)
class Product:
    """Numbers or arrays, multiplied by one or two `Of`."""

    terms: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Prior:
    """A PyMC distribution, by its name and its first arguments.

    Attributes
    ----------
    second : may also be a `Sum` or a `Product`, which makes the prior hierarchical
    is_of_square : whether it is the prior of the parameter's square, as a variance's is of sigma
    """

    distribution: str
    first: Any
    second: Any = None
    shape: Any = field(default=None, kw_only=True)
    is_of_square: bool = field(default=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class Parameter:
    """One free variable of a block, or one of the arrays that its kernels hold in their place.

    Attributes
    ----------
    variable : the model's name for it
    name : what priors and laws call it, whether or not the regimes share it
    prior : None if it is more than a `Prior` can say
    selected_by : the role of the flags that can leave entries out, and for each place on the
        last axis the number of its flag, or -1 if it is always in
    """

    support: Support
    axes: tuple[Axis, ...]
    variable: str = ""
    name: str = ""
    start: Any = None
    prior: Prior | None = None
    selected_by: tuple[str, Ints] | None = None

    @property
    def regime_axes(self) -> tuple[int, ...]:
        """Say which of its axes run over the regimes."""
        return tuple(i for i, axis in enumerate(self.axes) if axis == "regime")


def as_json(x: Any) -> Any:
    """Turn nested dataclasses and arrays into what strict JSON holds."""
    if is_dataclass(x):
        return {"type": type(x).__name__} | {y.name: as_json(getattr(x, y.name)) for y in fields(x)}
    if isinstance(x, Mapping):
        return {str(key): as_json(value) for key, value in x.items()}
    if isinstance(x, np.ndarray | np.generic):
        return as_json(x.tolist())
    if isinstance(x, list | tuple):
        return [as_json(item) for item in x]
    is_plain = x is None or isinstance(x, str | int) or (isinstance(x, float) and np.isfinite(x))
    return x if is_plain else str(x)
