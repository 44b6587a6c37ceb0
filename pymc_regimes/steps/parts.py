"""What a block must provide to be sampled. A new family adds one subclass."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes._typing import Floats, Ints, Tensor
from pymc_regimes.blocks.base import Values
from pymc_regimes.distributions.process import Process
from pymc_regimes.steps.codec import Codec
from pymc_regimes.trellis import Layout


@dataclass(frozen=True)
class Series:
    """One likelihood's observations, as series by time with NaN where there is no term."""

    y: Floats
    lengths: Ints
    observed: Floats  # as given, for building lags

    @classmethod
    def of(cls, model: pm.Model, rv: Tensor) -> "Series":
        structure, value = Process.of(rv).structure, model.rvs_to_values[rv].astype("float64")
        observed = np.array(value.eval(mode=NUMPY_MODE))
        is_scored = structure.emission.is_scored(value).eval(mode=NUMPY_MODE)
        first = observed.reshape(*is_scored.shape, -1)[..., 0]
        y = np.where(is_scored, first, np.nan).reshape(-1, is_scored.shape[-1])
        lengths = (
            structure.labels.lengths.ravel() if structure.labels else np.full(len(y), y.shape[1])
        )
        return cls(y, lengths.astype(np.int64), observed)


class Part:
    """Holds a block's current values while a step runs."""

    def __init__(self, model: pm.Model, block: Any) -> None:
        self.block, self.codec = block, Codec(model, block)
        self.values: Values = {}

    def permute(self, order: Ints, P: Floats | None) -> None:
        """Renumber the regimes."""
        self.values = self.block.permute(self.values, order, P)


class Compiled(ABC):
    """A part that is one of the families in `kernels.sweeps`, and so can sweep without Python."""

    @abstractmethod
    def pack(self) -> Any:
        """Give the family's tuple, with copies of the values."""

    @abstractmethod
    def unpack(self, family: Any) -> None:
        """Take the values from a tuple that a kernel has updated."""


class ChainPart(Part, ABC):
    """Samples a chain's parameters given the paths of all the likelihoods on it."""

    def __init__(self, model: pm.Model, block: Any, series: list[Series]) -> None:
        super().__init__(model, block)
        self.series = series

    @abstractmethod
    def dynamics(self) -> tuple[Floats, Floats]:
        """Give the start probabilities and the weights, each with a first axis of series."""

    @abstractmethod
    def update(self, rng: Generator, paths: list[Ints]) -> float:
        """Redraw the values, and return the share of proposals accepted."""


class EmissionPart(Part, ABC):
    """Samples a likelihood's parameters given its path.

    ``P`` is the chain's matrix, if the block `uses_chain`, and otherwise None.
    """

    def __init__(self, model: pm.Model, block: Any, series: Series, n_regimes: int) -> None:
        super().__init__(model, block)
        self.y, self.n_regimes = series.y.ravel(), n_regimes

    @abstractmethod
    def table(self, P: Floats | None) -> Floats:
        """Tabulate the log densities, by series and time together and then by regime."""

    @abstractmethod
    def update(self, rng: Generator, path: Ints, P: Floats | None) -> float:
        """Redraw the values, and return the share of proposals accepted."""

    @abstractmethod
    def keys(self, P: Floats | None) -> dict[str, Floats]:
        """Offer quantities by which to number the regimes, the most natural first."""

    def explore(self, rng: Generator, frame: Callable[[], Any], layout: Layout) -> None:
        """Make any moves with the path summed out; ``frame()`` gives the trellis without data."""

    def tidy(self) -> None:
        """Put anything exchangeable within the regimes in order, before a draw is recorded."""

    def follow_chain(self, old: Floats, new: Floats) -> tuple[Values, float]:
        """Give values with the same table under a new matrix, and the log change in their prior."""
        return self.values, 0.0


def accepts(rng: Generator, log_ratio: float) -> bool:
    """Make the Metropolis decision; a NaN ratio rejects."""
    return -rng.standard_exponential() < log_ratio


def level_and_spread(level: Floats, spread: Floats) -> dict[str, Floats]:
    """Give the usual keys; the last two separate regimes that differ now in one, now the other."""
    return {
        "mean": level,
        "sigma": spread,
        "mean + sigma": level + spread,
        "mean - sigma": level - spread,
    }
