"""Samplers for chains with constant transitions."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.breaks import LEAST_LEAVE
from pymc_regimes.steps.parts import ChainPart, Compiled, Series


class _CompiledChain(Compiled, ChainPart):
    n_regimes: int
    n_edges: int

    def dynamics(self) -> tuple[Floats, Floats]:
        init, weights = np.empty((1, self.n_regimes)), np.empty((1, 1, self.n_edges))
        kernels.sweeps.dynamics(self.pack(), init[0], weights[0, 0])
        return init, weights

    def update(self, rng: Generator, paths: list[Ints]) -> float:
        counts = np.zeros((self.n_regimes + 1, self.n_regimes))
        for path, data in zip(paths, self.series, strict=True):
            kernels.transitions.count_moves(path, data.lengths, counts)
        accepted = kernels.sweeps.update_chain(chain := self.pack(), rng, counts)
        self.unpack(chain)
        return accepted


class DirichletPart(_CompiledChain):
    def __init__(self, model: pm.Model, block: Any, series: list[Series]) -> None:
        super().__init__(model, block, series)
        self.n_regimes, self.n_edges = len(block.concentration), block.concentration.size

    def pack(self) -> Any:
        return kernels.sweeps.Dirichlet(self.values["P"].copy(), self.block.concentration)

    def unpack(self, family: Any) -> None:
        self.values = {"P": family.P}


class BreakPart(_CompiledChain):
    def __init__(self, model: pm.Model, block: Any, series: list[Series]) -> None:
        super().__init__(model, block, series)
        self.n_regimes = block.starts["stay"].size + 1
        self.n_edges = 2 * self.n_regimes - 1
        lengths = np.unique(np.concatenate([x.lengths for x in series]), return_counts=True)
        self._fixed = (*map(float, block.stay), LEAST_LEAVE, *lengths)

    def pack(self) -> Any:
        return kernels.sweeps.Breaks(self.values["stay"].astype(float), *self._fixed)

    def unpack(self, family: Any) -> None:
        self.values = {"stay": family.log_odds}
