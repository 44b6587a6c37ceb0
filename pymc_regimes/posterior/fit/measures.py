"""What kind of value each variable of a series holds, which decides how results show it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_regimes._graph import NUMPY_MODE, shape_of
from pymc_regimes._typing import Tensor
from pymc_regimes.inputs import Data, plain_symbols

_MOST_ROWS = 12


@dataclass(frozen=True, eq=False)
class Measure:
    """Describes one variable.

    Attributes
    ----------
    symbols : what its values stand for, if they are codes
    n_values : how many it can take, from 0 on, if it is a number with only a few
    """

    symbols: pd.Index | None = None
    is_whole: bool = False
    is_angle: bool = False
    n_values: int | None = None

    @property
    def rows(self) -> list[Any] | None:
        """The values that a plot gives a row each, if no line should join them."""
        if self.symbols is not None:
            return list(plain_symbols(self.symbols).tolist())
        return list(range(self.n_values)) if self.n_values else None

    @property
    def has_size(self) -> bool:
        """Whether a value can be large or small, and so wild."""
        return self.symbols is None and not self.is_angle


def _n_values(law: Tensor) -> int | None:
    op = law.owner.op
    if isinstance(op, pm.Categorical):
        return shape_of(op.dist_params(law.owner)[0])[-1]  # type: ignore[no-any-return]
    if isinstance(op, pm.Binomial):
        trials = op.dist_params(law.owner)[0]
        is_fixed = all(x.owner or isinstance(x, Constant) for x in ancestors([trials]))
        return int(trials.eval(mode=NUMPY_MODE).max()) + 1 if is_fixed else None
    return 2 if isinstance(op, pm.Bernoulli) else None


def measure_of(laws: Sequence[Tensor], symbols: pd.Index | None, dtype: str) -> Measure:
    """Describe a scalar variable from its distributions."""
    sizes = [_n_values(x) or np.inf for x in laws]
    is_angle = all(isinstance(x.owner.op, pm.VonMises) for x in laws)
    return Measure(
        symbols, "int" in dtype, is_angle, int(max(sizes)) if max(sizes) <= _MOST_ROWS else None
    )


def with_sizes_only(data: Data, measures: Sequence[Measure]) -> Data:
    """Make gaps of the variables that have no size."""
    has_size = np.array([x.has_size for x in measures])
    return Data(np.where(has_size, data.values, np.nan), data.labels)
