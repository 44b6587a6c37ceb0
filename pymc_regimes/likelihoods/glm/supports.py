"""What each law can emit, and the message for a value that it cannot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.blocks.glm.counts import MOST_COUNT
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.inputs import Data
from pymc_regimes.trellis import Layout

_FULL_TURN = 6.3  # with room for rounding


@dataclass(frozen=True)
class Reals(Independent):
    """Any numbers. Subclasses say which of them `is_outside`, and why.

    Attributes
    ----------
    family : as the user named it
    masses : the edges of the support that have a mass of their own
    """

    is_stacked: bool = True
    title: str = "SwitchingGLM"
    family: str = ""
    masses: tuple[float, ...] = ()

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        return " ".join([self.family, *(f"mass at {x:g}" for x in self.masses)])

    def is_outside(self, y: Floats) -> Bools:
        """Mark the values that the law cannot emit."""
        return np.zeros(y.shape, bool)

    def objection(self, value: float) -> str:
        """End the message about one of them."""
        raise NotImplementedError

    def check_data(self, data: Data, argument: str) -> None:
        if data.labels.categories is not None:
            raise TypeError(
                f"{argument} holds the categories {data.labels.categories.tolist()}, but the "
                f'family {self.family!r} takes numbers. Use "categorical" or "ordinal".'
            )
        self._refuse_outside(data, argument)

    def _refuse_outside(self, data: Data, argument: str) -> None:
        is_wrong = self.is_outside(data.values) & ~data.is_gap & ~np.isin(data.values, self.masses)
        for position in np.argwhere(is_wrong)[:1]:
            value = data.values[*position].item()
            raise ValueError(
                f"{argument} is {value:.15g} at {data.labels.place(position)}, but "
                f"{self.objection(value)}"
            )


_CORRECT = "Correct it, or make it NaN if it is missing."
_NO_MASS = "this model has no mass there. Build it with zeros=True, or make the value NaN."


class Positives(Reals):
    def is_outside(self, y: Floats) -> Bools:
        return y <= 0

    def objection(self, value: float) -> str:
        return _NO_MASS if value == 0 else f"a {self.family} variable is never negative. {_CORRECT}"


class Proportions(Reals):
    def is_outside(self, y: Floats) -> Bools:
        return (y <= 0) | (y >= 1)

    def objection(self, value: float) -> str:
        if value in (0, 1):
            return _NO_MASS
        return f"a proportion lies between 0 and 1. Divide percentages by 100. {_CORRECT}"


class Angles(Reals):
    """Radians, from -pi to pi or from 0 to 2 pi."""

    def is_outside(self, y: Floats) -> Bools:
        return abs(y) > _FULL_TURN

    def objection(self, value: float) -> str:
        return (
            "an angle in radians is at most 2 pi in size. If these are degrees, convert them with "
            "np.radians; make a code for missing NaN."
        )

    def log_densities(
        self, inputs: Sequence[Tensor], value: Tensor, layout: Layout, history: Any = None
    ) -> Tensor:
        # PyMC's density is zero beyond pi, and in PyMC 5 it overflows at a large kappa.
        def log_density(law: Tensor, angle: Tensor) -> Tensor:
            mu, kappa = law.owner.op.dist_params(law.owner)
            return kappa * (pt.cos(angle - mu) - 1) - pt.log(2 * np.pi * pt.ive(0, kappa))

        return self.tabulate(log_density, inputs, value, layout)


class Wholes(Reals):
    def is_outside(self, y: Floats) -> Bools:
        return (y < 0) | (y > MOST_COUNT) | (y != np.round(y))

    def objection(self, value: float) -> str:
        return f"counts are whole numbers from 0 to {MOST_COUNT:g}. {_CORRECT}"

    def fill_gaps(self, value: Tensor) -> Tensor:
        return pt.switch(pt.isnan(value), 0, value)  # any other count may exceed a row's trials


@dataclass(frozen=True)
class Successes(Wholes):
    """Counts out of the same number of ``trials`` in every row."""

    trials: int = 1

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        return f"{self.family} of {self.trials}"

    def is_outside(self, y: Floats) -> Bools:
        return super().is_outside(y) | (y > self.trials)

    def objection(self, value: float) -> str:
        return (
            f"successes are whole numbers from 0 to trials={self.trials}. Give the number of "
            'trials, or use "beta" for proportions; make a code for missing NaN.'
        )


@dataclass(frozen=True)
class Codes(Wholes):
    """The places of symbols in a list of them, whose probabilities have these ``names``."""

    names: tuple[str, ...] = ()

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        return " ".join([self.family, *self.names])

    def is_outside(self, y: Floats) -> Bools:
        return ~np.isin(y, np.arange(len(self.names)))

    def objection(self, value: float) -> str:
        return f"the codes of its symbols run from 0 to {len(self.names) - 1}."

    def check_data(self, data: Data, argument: str) -> None:
        self._refuse_outside(data, argument)
