"""Draws that the engine records for its own use, while it explores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.sampling.engine.state import WHOLE, State

#: The mean and sd of the features, by feature and regime.
Typical = tuple[Floats, Floats]


@dataclass(frozen=True)
class Trace:
    """What the engine held after each of some sweeps."""

    values: Floats
    features: Floats  # draw by feature by regime
    likelihood: Floats
    density: Floats

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Trace":
        return Trace(*(x[rows] for x in vars(self).values()))

    @classmethod
    def joined(cls, traces: Sequence["Trace"]) -> "Trace":
        return cls(*map(np.concatenate, zip(*(vars(x).values() for x in traces), strict=True)))

    @property
    def count(self) -> int:
        return int(self.values[-1, 0])

    @property
    def typical(self) -> Typical:
        features = self.features[..., : self.count]
        return features.mean(0), np.maximum(features.std(0), 1e-100)

    def commonest(self, state: State) -> "Trace":
        """Keep the draws with the most frequent count and choice of predictors."""
        choices = self.values[:, state.kinds == WHOLE]
        _, which, counts = np.unique(choices, axis=0, return_inverse=True, return_counts=True)
        return self[which.ravel() == counts.argmax()]
