"""Conjugate samplers for normal likelihoods."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, Ints
from pymc_regimes.steps.design import Design
from pymc_regimes.steps.parts import EmissionPart, Series, level_and_spread


def _normal_table(y: Floats, means: Floats, sigma: Floats) -> Floats:
    table = np.empty((y.size, sigma.size))
    kernels.normal.tabulate(y, means, sigma, table)
    return table


class NormalPart(EmissionPart):
    def table(self, P: Floats | None) -> Floats:
        return _normal_table(self.y, self.values["mu"].reshape(-1, 1), self.values["sigma"])

    def update(self, rng: Generator, path: Ints, P: Floats | None) -> float:
        values = self.values
        mu, sigma = values["mu"].copy(), values["sigma"].copy()
        hyper = np.array([values["zeta"], values["kappa"]])
        kernels.normal.update(rng, self.y, path, mu, sigma, hyper, self.block.prior)
        self.values = {"zeta": hyper[0], "kappa": hyper[1], "sigma": sigma, "mu": mu}
        return 1.0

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


class RegressionPart(LinearPart):
    def table(self, P: Floats | None) -> Floats:
        return _normal_table(self.y, self.design.predict(self.values), self.values["sigma"])

    def update(self, rng: Generator, path: Ints, P: Floats | None) -> float:
        design, (shape, rate) = self.design, self.block.variance
        products = kernels.linear.cross_products(
            design.matrix, self.y, self.ones, self.groups(path), self.n_regimes
        )
        counts = products[:, 0, 0] / design.linear.scale[0] ** 2
        self.values["sigma"], accepted = design.update(
            rng, self.values, products, shape + counts / 2, rate
        )
        return accepted

    def keys(self, P: Floats | None) -> dict[str, Floats]:
        level, slopes = self.design.keys(self.values)
        return level_and_spread(level, self.values["sigma"]) | slopes
