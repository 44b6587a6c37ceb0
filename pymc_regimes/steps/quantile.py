"""Samplers for asymmetric Laplace likelihoods."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.quantile import check_loss
from pymc_regimes.steps.emissions import LinearPart
from pymc_regimes.steps.parts import EmissionPart, Series, level_and_spread


def _draw_scale(rng: Generator, prior: tuple[float, float], count: Any, loss: Any) -> Any:
    return (prior[1] + loss) / np.maximum(rng.standard_gamma(prior[0] + count), 1e-100)


class QuantilePart(LinearPart):
    @property
    def _scale(self) -> Floats:
        return (
            self.values["scale"]
            if "scale" in self.values
            else np.full(self.n_regimes, self.block.scale)
        )

    def table(self, P: Floats | None) -> Floats:
        return kernels.quantile.tabulate(
            self.y, self.design.predict(self.values), self._scale, self.block.tau
        )

    def update(self, rng: Generator, path: Ints, P: Floats | None) -> float:
        design, tau, size, groups = self.design, self.block.tau, self.n_regimes, self.groups(path)
        residuals = self.y - design.predict(self.values)[path, np.arange(path.size)]
        seen = path[self.is_scored]
        counts, nothing = np.bincount(seen, minlength=size), np.empty(0)
        if "scale" in self.values:
            losses = np.bincount(seen, check_loss(residuals[self.is_scored], tau), size)
            self.values["scale"] = _draw_scale(rng, self.block.scale, counts, losses)
        scale, everything = self._scale, design.included(self.values)
        shifts, precisions = kernels.quantile.make_normal(rng, residuals, scale[path], tau)
        products = kernels.linear.cross_products(
            design.matrix, self.y - shifts, precisions, groups, size
        )
        prior = design.precision, design.centre
        standard, _ = kernels.linear.draw(rng, products, *prior, everything, nothing, 0.0)

        # Directions follow the posterior's rough shape, wider where few points lie beyond.
        spread = tau * (1 - tau)
        information = spread * np.minimum(counts * spread, 1) / scale**2
        products = kernels.linear.cross_products(
            design.matrix, 0 * self.ones, information[path], groups, size
        )
        for _ in design.centre:
            directions, _ = kernels.linear.draw(
                rng, products, design.precision, 0 * design.centre, everything, nothing, 0.0
            )
            kernels.quantile.slice_coefficients(
                rng, design.matrix, self.y, groups, standard, directions, scale, tau, *prior
            )
        design.store(self.values, standard, everything)
        return 1.0

    def keys(self, P: Floats | None) -> dict[str, Floats]:
        level, slopes = self.design.keys(self.values)
        tau = self.block.tau
        sd = self._scale * np.hypot(tau, 1 - tau) / (tau * (1 - tau))
        return (level_and_spread(level, sd) if "scale" in self.values else {"mean": level}) | slopes


class DriftPart(EmissionPart):
    def __init__(self, model: pm.Model, block: Any, series: Series, n_regimes: int) -> None:
        super().__init__(model, block, series, n_regimes)
        self._shape, self._is_seen = series.y.shape, ~np.isnan(self.y)

    @property
    def _scale(self) -> float:
        return float(self.values.get("scale", self.block.scale))

    def table(self, P: Floats | None) -> Floats:
        level = self.values["level"].reshape(1, -1)
        return kernels.quantile.tabulate(self.y, level, np.array([self._scale]), self.block.tau)

    def update(self, rng: Generator, path: Ints, P: Floats | None) -> float:
        block, values, shape = self.block, self.values, self._shape
        residuals = self.y - values["level"].ravel()
        if "scale" in values:
            loss = check_loss(residuals[self._is_seen], block.tau)
            values["scale"] = _draw_scale(rng, block.scale, loss.size, loss.sum())
        normal = kernels.quantile.make_normal(
            rng, residuals, np.full(path.size, self._scale), block.tau
        )
        y, drift = self.y.reshape(shape), float(values["drift"])
        shifts, precisions = (x.reshape(shape) for x in normal)
        level = kernels.quantile.draw_walk(rng, y - shifts, precisions, drift, *block.initial)

        # The drift is drawn given the steps, then again given the steps in its own units,
        # which mixes well whether it is large or small (Yu and Meng, 2011).
        steps, rate = np.diff(level), 0.5 / block.drift_scale**2
        squared = kernels.random.slice_scale(
            rng, drift**2, (1 - steps.size) / 2, rate, (steps**2).sum() / 2, 0.0, 0.0
        )
        units = (level - level[:, :1]) / np.sqrt(squared)
        precision = 2 * rate + (precisions * units**2).sum()
        total = np.nansum(precisions * units * (y - shifts - level[:, :1]))
        signed = (total + np.sqrt(precision) * rng.standard_normal()) / precision
        values["level"] = (level[:, :1] + signed * units).reshape(values["level"].shape)
        values["drift"] = abs(signed)
        return 1.0

    def keys(self, P: Floats | None) -> dict[str, Floats]:
        return {}
