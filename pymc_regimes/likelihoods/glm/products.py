"""Laws that are made of several regressions, and what may number their regimes."""

from dataclasses import dataclass

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.blocks.ordering import MEAN, SIGMA, Key
from pymc_regimes.blocks.product import ProductBlock


@dataclass(frozen=True, eq=False)
class _WithChances(ProductBlock):
    """Some values have probabilities, with these ``names``, which may number the regimes too."""

    names: tuple[str, ...]

    @property
    def _chance_keys(self) -> list[Key]:
        return [Key(self.labelled(name), "quantity") for name in self.names]

    @property
    def keys(self) -> list[Key]:
        return [MEAN, SIGMA, *self._chance_keys, *super().keys[2:]]

    @property
    def orders(self) -> list[str]:
        return [*super().orders, *(key.name for key in self._chance_keys)]

    def _describe(self, members: list[dict[Key, Floats]]) -> tuple[Floats, Floats, list[Floats]]:
        """Give the whole law's mean, variance and probabilities, from its members' keys."""
        raise NotImplementedError

    def key_values(self, features: Floats) -> dict[Key, Floats]:
        mean, variance, chances = self._describe(self.member_values(features))
        own = {MEAN: mean, SIGMA: np.sqrt(variance)}
        return (
            super().key_values(features) | own | dict(zip(self._chance_keys, chances, strict=True))
        )


@dataclass(frozen=True, eq=False)
class SymbolsBlock(_WithChances):
    """Each member weighs a symbol against the first. The moments are those of their codes."""

    def _describe(self, members: list[dict[Key, Floats]]) -> tuple[Floats, Floats, list[Floats]]:
        odds = [(x[MEAN] / x[SIGMA]) ** 2 for x in members]  # p over 1 - p, without rounding
        chances = np.stack([np.ones_like(odds[0]), *odds], -1)
        chances, codes = chances / chances.sum(-1, keepdims=True), np.arange(len(members) + 1)
        mean = chances @ codes
        variance = (chances * (codes - mean[..., None]) ** 2).sum(-1)
        return mean, variance, list(np.moveaxis(chances, -1, 0))


@dataclass(frozen=True, eq=False)
class MassesBlock(_WithChances):
    """The first member is a density, and each other the chance of one of the ``points``.

    That is its chance given that none of the points before it came up.
    """

    points: tuple[float, ...]

    def _describe(self, members: list[dict[Key, Floats]]) -> tuple[Floats, Floats, list[Floats]]:
        mean, variance = members[0][MEAN], members[0][SIGMA] ** 2
        chances: list[Floats] = []
        for point, member in zip(self.points[::-1], members[:0:-1], strict=True):
            chance = member[MEAN]
            variance = (1 - chance) * (variance + chance * (mean - point) ** 2)
            mean = chance * point + (1 - chance) * mean
            chances = [chance, *((1 - chance) * x for x in chances)]
        return mean, variance, chances
