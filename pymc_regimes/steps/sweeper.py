"""Gibbs sweeps over one chain and the likelihoods on it."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.base import Block
from pymc_regimes.blocks.breaks import BreakBlock
from pymc_regimes.blocks.dirichlet import DirichletBlock
from pymc_regimes.blocks.dynamic_quantile import DriftBlock
from pymc_regimes.blocks.logit import LogitBlock
from pymc_regimes.blocks.mixture import MixtureBlock
from pymc_regimes.blocks.normal import NormalBlock
from pymc_regimes.blocks.quantile import QuantileBlock
from pymc_regimes.blocks.regression import RegressionBlock
from pymc_regimes.steps.chains import BreakPart, DirichletPart
from pymc_regimes.steps.codec import Point
from pymc_regimes.steps.discovery import Group
from pymc_regimes.steps.emissions import NormalPart, RegressionPart
from pymc_regimes.steps.logit import LogitPart
from pymc_regimes.steps.mixture import MixturePart
from pymc_regimes.steps.parts import ChainPart, Compiled, Part, Series, accepts
from pymc_regimes.steps.quantile import DriftPart, QuantilePart
from pymc_regimes.steps.stream import Stream
from pymc_regimes.steps.tuning import (
    FEWEST_SWEEPS,
    TOO_STICKY,
    WINDOW,
    autocorrelation,
    choose_key,
    guess_path,
)

PARTS: dict[type[Block], Any] = {
    BreakBlock: BreakPart,
    DirichletBlock: DirichletPart,
    LogitBlock: LogitPart,
    DriftBlock: DriftPart,
    MixtureBlock: MixturePart,
    NormalBlock: NormalPart,
    QuantileBlock: QuantilePart,
    RegressionBlock: RegressionPart,
}
_N_STARTS, _SWEEPS_PER_START = 8, 8


class Sweeper:
    """Draws paths given the parameters, and parameters given the paths.

    It has a part for every conjugate block of the group, so that it can start and renumber
    them together, but its sweeps update only the parts in `owned`.
    """

    def __init__(self, model: pm.Model, group: Group, owned: list[Block], options: Any) -> None:
        series = [Series.of(model, rv) for rv in group.likelihoods]
        structures = [rv.owner.op.structure for rv in group.likelihoods]
        self.n_regimes = structures[0].layout.n_regimes

        def make_part(block: Any, *details: Any) -> Any:
            return PARTS[type(block)](model, block, *details) if group.is_conjugate(block) else None

        self.chain: ChainPart | None = make_part(group.chain, series)
        self.streams = [
            Stream(
                model,
                rv,
                data,
                make_part(block, data, self.n_regimes),
                self.chain is not None,
                options,
            )
            for rv, block, data in zip(group.likelihoods, group.emissions, series, strict=True)
        ]
        self.emissions = [stream.part for stream in self.streams if stream.part is not None]
        self.parts: list[Part] = [*self.emissions, *([self.chain] if self.chain else [])]
        self.owned = [part for part in self.parts if part.block in owned]
        self._needs_matrix = any(part.block.uses_chain for part in self.emissions)
        self._is_ordered = structures[0].end is not None
        self.is_exchangeable = (
            len(self.parts) == len(self.streams) + 1
            and all(part.block.is_exchangeable for part in self.parts)
            and all(structure.known is None for structure in structures)
        )
        self.is_compiled = (
            len(self.streams) == 1
            and not self.streams[0].is_large_panel
            and len(self.parts) == 2
            and all(isinstance(part, Compiled) for part in self.parts)
        )
        self.key: str | None = None
        self.mixes_quickly = False

    def load(self, point: Point) -> None:
        for part in self.parts:
            part.values = part.codec.read(point)
        for stream in self.streams:
            stream.load(point)

    def store(self, point: Point) -> None:
        for part in self.parts:
            part.codec.write(part.values, point)

    def begin(self, rng: Generator, point: Point, is_tuning: bool) -> None:
        """Give a new chain a start of its own, unless the user chose one."""
        if is_tuning and not any(part.codec.moved(point) for part in self.parts):
            self.disperse(rng)

    def _matrix(self) -> Floats | None:
        if not self._needs_matrix:
            return None
        weights = self.chain.values["P"] if self.chain else self.streams[0].given[1]
        return weights.reshape(self.n_regimes, self.n_regimes)

    def sweep(self, rng: Generator, n_sweeps: int, parts: list[Part]) -> float:
        """Sweep some of the parts, and return the mean of each sweep's lowest acceptance rate."""
        if self.is_compiled and len(parts) == len(self.parts):
            return self.streams[0].sweep_with(self.chain, rng, n_sweeps)
        return sum(self._sweep_once(rng, parts) for _ in range(n_sweeps)) / n_sweeps

    def _sweep_once(self, rng: Generator, parts: list[Part]) -> float:
        dynamics, P = self.chain and self.chain.dynamics(), self._matrix()
        paths = []
        for stream in self.streams:
            if stream.part is not None and stream.part in parts:
                stream.part.explore(rng, partial(stream.frame, dynamics), stream.layout)
            paths.append(stream.draw_path(rng, dynamics, P))
        return self._update(rng, paths, parts)

    def _update(self, rng: Generator, paths: list[Ints], parts: list[Part]) -> float:
        P, accepted = self._matrix(), 1.0
        for stream, path in zip(self.streams, paths, strict=True):
            if stream.part is not None and stream.part in parts:
                accepted = min(accepted, stream.part.update(rng, path.ravel(), P))
        if self.chain is not None and self.chain in parts:
            before = dict(self.chain.values)
            accepted = min(accepted, self.chain.update(rng, paths))
            if P is not None and not self._emissions_follow(rng, P):
                self.chain.values, accepted = before, 0.0
        return accepted

    def _emissions_follow(self, rng: Generator, old: Floats) -> bool:
        """Accept or reject a new matrix on behalf of likelihoods that depend on it."""
        new = self._matrix()
        assert new is not None
        followed = [part.follow_chain(old, new) for part in self.emissions]
        if not accepts(rng, sum(log_ratio for _, log_ratio in followed)):
            return False
        for part, (values, _) in zip(self.emissions, followed, strict=True):
            part.values = values
        return True

    def disperse(self, rng: Generator) -> None:
        """Move to the best of several random starts, each after a few sweeps."""
        default, found = [part.values for part in self.parts], []
        for _ in range(_N_STARTS if self.emissions else 1):
            for part, values in zip(self.parts, default, strict=True):
                part.values = dict(values)
            if self.emissions:
                paths = [
                    guess_path(rng, x.series, self.n_regimes, self._is_ordered)
                    for x in self.streams
                ]
                self._update(rng, paths, self.parts)
            self.sweep(rng, _SWEEPS_PER_START, self.parts)
            dynamics = self.chain and self.chain.dynamics()
            fit = sum(stream.log_likelihood(dynamics, self._matrix()) for stream in self.streams)
            found.append((fit, [part.values for part in self.parts]))
        for part, values in zip(self.parts, max(found, key=lambda x: x[0])[1], strict=True):
            part.values = values

    def keys(self) -> dict[str, Floats]:
        return self.emissions[0].keys(self._matrix())

    def prepare(self, rng: Generator, point: Point, order: str) -> None:
        """Run a pilot: it loads the kernels, gauges the mixing and settles the regimes' order."""
        self.load(point)
        self.disperse(rng)
        is_sorted, history, window = (
            self.is_exchangeable and self.emissions[0] in self.owned,
            [],
            [],
        )
        for _ in range(WINDOW):
            self.sweep(rng, FEWEST_SWEEPS, self.parts)
            window.append(self.trace())
            history.append(self.keys() if is_sorted else {})
        self.key = choose_key(history, order) if is_sorted else None
        self.mixes_quickly = autocorrelation(window) < TOO_STICKY

    def sort(self) -> None:
        """Renumber the regimes by the chosen key, which leaves an exchangeable posterior intact."""
        for emission in self.emissions:
            emission.tidy()
        if self.key is not None:
            key = self.keys()[self.key].tolist()
            if key != sorted(key):
                order, P = np.argsort(key), self._matrix()
                for part in self.parts:
                    part.permute(order, P)

    def run(self, rng: Generator, n_sweeps: int) -> float:
        """Sweep and renumber, and return the mean acceptance rate."""
        accepted = self.sweep(rng, n_sweeps, self.owned)
        self.sort()
        return accepted

    def trace(self) -> Floats:
        """List the owned values, for judging how well they mix."""
        return np.concatenate([np.ravel(x) for part in self.owned for x in part.values.values()])
