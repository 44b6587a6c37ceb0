"""Samplers for chains with constant transitions."""

from typing import Any

import numpy as np
import pymc as pm
import scipy
from numpy.random import Generator

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.breaks import LEAST_LEAVE
from pymc_regimes.steps.parts import ChainPart, Series


def _count_moves(n_regimes: int, paths: list[Ints], series: list[Series]) -> Floats:
    counts = np.zeros((n_regimes + 1, n_regimes))
    for path, data in zip(paths, series, strict=True):
        kernels.transitions.count_moves(path, data.lengths, counts)
    return counts


class DirichletPart(ChainPart):
    def dynamics(self) -> tuple[Floats, Floats]:
        P = self.values["P"]
        return kernels.stationary.stationary(P)[None], P.reshape(1, 1, -1)

    def update(self, rng: Generator, paths: list[Ints]) -> float:
        P = self.values["P"] = self.values["P"].copy()
        counts = _count_moves(len(P), paths, self.series)
        return kernels.transitions.update_dirichlet(rng, P, self.block.concentration, counts)


class BreakPart(ChainPart):
    def __init__(self, model: pm.Model, block: Any, series: list[Series]) -> None:
        super().__init__(model, block, series)
        self._lengths = np.unique(np.concatenate([x.lengths for x in series]), return_counts=True)
        self._init = np.eye(1, block.starts["stay"].size + 1)

    def dynamics(self) -> tuple[Floats, Floats]:
        leaves = np.maximum(scipy.special.expit(-self.values["stay"]), LEAST_LEAVE)
        return self._init, np.concatenate([1 - leaves, [1.0], leaves])[None, None]

    def update(self, rng: Generator, paths: list[Ints]) -> float:
        log_odds = self.values["stay"] = self.values["stay"].copy()
        counts = _count_moves(log_odds.size + 1, paths, self.series)
        return kernels.transitions.update_stays(
            rng, log_odds, *self.block.stay, counts, *self._lengths
        )
