"""Likelihoods that are, given the path, a product of smaller ones."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.blocks.builder import Builder
from pymc_regimes.blocks.contract import Block, submodels_of
from pymc_regimes.blocks.ordering import MEAN, SIGMA, Key


@dataclass(frozen=True, eq=False)
class ProductBlock(Block):
    """Stands for its ``members`` as one likelihood. The engine updates each of them by itself.

    Its roles are the names of the variables, and its mean and sigma those of the first member.
    """

    members: tuple[Block, ...]

    @classmethod
    def of(cls, builder: Builder, members: Sequence[Block], *fields: Any, **options: Any) -> Self:
        """Join some blocks under a builder's name; the rest are further fields."""
        parameters = {x.variable: x for member in members for x in member.parameters.values()}
        derived = {name: x for member in members for name, x in member.derived.items()}
        name, _, own, wants_gibbs = builder.fields
        return cls(name, parameters, derived | own, wants_gibbs, tuple(members), *fields, **options)

    @property
    def submodels(self) -> tuple[Block, ...]:
        return tuple(submodels_of(self.members))

    @property
    def has_kernels(self) -> bool:
        return all(x.has_kernels for x in self.members)

    @property
    def is_exchangeable(self) -> bool:
        return all(x.is_exchangeable for x in self.members)

    @property
    def fingerprint(self) -> str:
        return ", ".join(x.fingerprint for x in self.members)

    @property
    def features(self) -> list[str]:
        return [name for x in self.members for name in x.features]

    def couplings(self, records: Mapping[Block, Any]) -> dict[tuple[Block, str], Any]:
        return {key: x for member in self.members for key, x in member.couplings(records).items()}

    def _renamed(self, member: int, key: Key) -> list[Key]:
        """Say what a member's key is called among those of all."""
        return [key] if member == 0 or key.kind != "moment" else []

    @property
    def keys(self) -> list[Key]:
        found = [(i, key) for i, x in enumerate(self.members) for key in x.keys]
        return [new for i, key in found for new in self._renamed(i, key)]

    @property
    def angle_keys(self) -> list[Key]:
        found = [(i, key) for i, x in enumerate(self.members) for key in x.angle_keys]
        return [new for i, key in found for new in self._renamed(i, key)]

    @property
    def orders(self) -> list[str]:
        found = [(i, key) for i, x in enumerate(self.members) for key in x.keys]
        allowed = [(i, key) for i, key in found if key.name in self.members[i].orders]
        return [new.name for i, key in allowed for new in self._renamed(i, key)]

    def member_values(self, features: Floats) -> list[dict[Key, Floats]]:
        """Give each member's `Block.key_values`."""
        parts = np.split(features, np.cumsum([len(x.features) for x in self.members]), -2)
        return [x.key_values(part) for x, part in zip(self.members, parts, strict=False)]

    def key_values(self, features: Floats) -> dict[Key, Floats]:
        return {
            new: x
            for i, values in enumerate(self.member_values(features))
            for key, x in values.items()
            for new in self._renamed(i, key)
        }


@dataclass(frozen=True, eq=False)
class StreamsBlock(ProductBlock):
    """Has a member for each of the ``streams``, whose moments are keys such as "mean[step]"."""

    streams: tuple[Hashable, ...]

    def _renamed(self, member: int, key: Key) -> list[Key]:
        own = Key(f"{key.name}[{self.streams[member]}]", "quantity")
        return super()._renamed(member, key) + [own] * (key in (MEAN, SIGMA))
