"""Conjugate samplers for normal likelihoods."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, Ints
from pymc_regimes.steps.design import Design
from pymc_regimes.steps.parts import Compiled, EmissionPart, Series, level_and_spread


class _CompiledEmission(Compiled, EmissionPart):
    def table(self, P: Floats | None) -> Floats:
        table = np.empty((self.y.size, self.n_regimes))
        kernels.sweeps.tabulate(self.pack(), table)
        return table

    def update(self, rng: Generator, path: Ints, P: Floats | None) -> float:
        accepted = kernels.sweeps.update_emission(law := self.pack(), rng, path)
        self.unpack(law)
        return accepted


class NormalPart(_CompiledEmission):
    def pack(self) -> Any:
        values = self.values
        hyper = np.array([values["zeta"], values["kappa"]])
        mu, sigma = values["mu"].astype(float), values["sigma"].copy()
        return kernels.sweeps.Normal(mu, sigma, hyper, self.y, self.block.prior)

    def unpack(self, family: Any) -> None:
        hyper = family.hyper
        self.values = {"zeta": hyper[0], "kappa": hyper[1], "sigma": family.sigma, "mu": family.mu}

    def keys(self, P: Floats | None) -> dict[str, Floats]:
        return level_and_spread(self.values["mu"], self.values["sigma"])


class LinearPart(EmissionPart):
    """A likelihood with a linear predictor; `y` has the design's offset taken off."""

    def __init__(self, model: pm.Model, block: Any, series: Series, n_regimes: int) -> None:
        super().__init__(model, block, series, n_regimes)
        self.design = Design(model, block.linear, [series.observed])
        self.y = self.y - self.design.offset
        self.is_scored, self.ones = ~np.isnan(self.y), np.ones(self.y.size)

    def groups(self, path: Ints) -> Ints:
        """Give each time's regime, or -1 where it has no likelihood term."""
        return np.where(self.is_scored, path, -1)


class RegressionPart(_CompiledEmission, LinearPart):
    def pack(self) -> Any:
        design, values = self.design, self.values
        free = design.standard(values), values["sigma"].copy(), design.included(values)
        fixed = self.y, design.matrix, design.precision, design.centre, design.log_odds
        variance = map(float, self.block.variance)
        return kernels.sweeps.Regression(*free, *fixed, "included" in values, *variance)

    def unpack(self, family: Any) -> None:
        self.values["sigma"] = family.sigma
        self.design.store(self.values, family.coefficients, family.included)

    def keys(self, P: Floats | None) -> dict[str, Floats]:
        level, slopes = self.design.keys(self.values)
        return level_and_spread(level, self.values["sigma"]) | slopes
