"""The block of one regression within a `SwitchingGLM`."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.blocks.contract import Observed, Values
from pymc_regimes.blocks.glm import GLMBlock
from pymc_regimes.blocks.ordering import MEAN, SIGMA, Key


@dataclass(frozen=True, eq=False)
class StreamBlock(GLMBlock):
    """A regression that may be one of several on a path, and may have nothing that switches.

    Attributes
    ----------
    column : its stream's place among the columns, if there are streams
    skipped : the values that are gaps to it, since other regressions account for them
    is_alone : whether it is the whole likelihood
    """

    n_regimes: int = field(kw_only=True)
    column: int | None = field(kw_only=True)
    skipped: tuple[float, ...] = field(kw_only=True)
    is_alone: bool = field(kw_only=True)
    # Where the sd follows the mean, "mean - sigma" may fall as the mean rises.
    moment_keys: ClassVar[tuple[Key, ...]] = (MEAN, SIGMA)

    def response(self, y: Floats) -> Floats:
        """Give what its kernels take in place of the observations."""
        return y

    def observations(self, data: Observed) -> Observed:
        y = data.observed if self.column is None else data.observed[..., self.column]
        y = np.where(np.isin(y, self.skipped), np.nan, y)
        y = np.where(np.isnan(y), np.nan, self.response(y))
        return Observed(y.reshape(data.y.shape), data.lengths, y)

    def count_regimes(self, values: Values) -> int:
        return self.n_regimes

    @property
    def can_relocate(self) -> bool:
        return self.is_alone and super().can_relocate

    @property
    def orders(self) -> list[str]:
        own = super().orders  # the mean and sigma may each follow from the other's parameter
        return list(dict.fromkeys([*own, "mean", "sigma"])) if own else own

    @property
    def work(self) -> int:
        return 10 * (self.linear.mean.size + len(self.parameters))
