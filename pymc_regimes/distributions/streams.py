"""Streams of different laws that share one path of regimes."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.emission import Emission, Part
from pymc_regimes.inputs import Data
from pymc_regimes.trellis import Layout


@dataclass(frozen=True)
class Streams(Emission):
    """Columns that are independent given the regime; the inputs are theirs, end to end.

    Attributes
    ----------
    streams : each one's name, its scalar emission, and how many inputs that takes
    """

    streams: tuple[tuple[Hashable, Emission, int], ...]
    title: str
    event_ndim: ClassVar[int] = 1  # type: ignore[misc]

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(name for name, _, _ in self.streams)

    def _each(self, inputs: Sequence[Tensor]) -> Iterator[tuple[Emission, list[Tensor]]]:
        rest = iter(inputs)
        return ((emission, list(islice(rest, size))) for _, emission, size in self.streams)

    def parts(self, inputs: Sequence[Tensor], value: Tensor) -> list[Part]:
        return [Part(*own, _column(value, i), i) for i, own in enumerate(self._each(inputs))]

    def check_data(self, data: Data, argument: str) -> None:
        for i, (name, emission, _) in enumerate(self.streams):
            emission.check_data(data.stream(i), f"{argument}[{name!r}]")

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        pairs = zip(self.columns, self._each(inputs), strict=True)
        return ", ".join(f"{name}: {emission.fingerprint(own)}" for name, (emission, own) in pairs)

    def parameters(self, inputs: Sequence[Tensor]) -> dict[str, tuple[Tensor, int]]:
        return {
            argument.replace("emission", f"emission[{name!r}]"): parameter
            for name, (emission, own) in zip(self.columns, self._each(inputs), strict=True)
            for argument, parameter in emission.parameters(own).items()
        }

    def resize(self, inputs: Sequence[Tensor], shape: Sequence[Tensor], n_regimes: int) -> list:
        return [x for part, own in self._each(inputs) for x in part.resize(own, shape, n_regimes)]

    def map_series(self, inputs: Sequence[Tensor], function: Callable[[Tensor], Tensor]) -> list:
        return [x for part, own in self._each(inputs) for x in part.map_series(own, function)]

    def from_step(self, inputs: Sequence[Tensor], start: int) -> list | None:
        found = [part.from_step(own, start) for part, own in self._each(inputs)]
        return None if None in found else [x for own in found for x in own or ()]

    def event_shape(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return (pt.constant(len(self.streams), dtype="int64"),)

    def dtype(self, inputs: Sequence[Tensor]) -> str:
        return str(np.result_type(*(law.dtype for law in inputs)))

    def laws(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> list[Tensor]:
        raise NotImplementedError("Streams have no joint law in PyMC; ask each of the parts.")

    def tabulate(
        self, function: Any, inputs: Any, value: Tensor, layout: Layout, history: Any = None
    ) -> Tensor:
        parts = self.parts(inputs, value)
        return pt.stack(
            [x.emission.tabulate(function, x.inputs, x.value, layout) for x in parts], -1
        )

    def log_densities(
        self, inputs: Sequence[Tensor], value: Tensor, layout: Layout, history: Any = None
    ) -> Tensor:
        tables = [
            pt.switch(pt.isnan(column)[..., None], 0.0, emission.log_densities(own, column, layout))
            for emission, own, column, _ in self.parts(inputs, value)
        ]
        return sum(tables[1:], tables[0])

    def simulate(
        self, inputs: Sequence[Tensor], regimes: Tensor, given: Tensor | None, noise: Tensor
    ) -> Tensor:
        draws = pt.stack(
            [x.simulate(own, regimes, None, noise) for x, own in self._each(inputs)], -1
        )
        return draws if given is None else pt.switch(pt.isnan(given), draws, given)


def _column(value: Tensor, i: int) -> Tensor:
    return pt.constant(value.data[..., i].copy()) if isinstance(value, Constant) else value[..., i]
