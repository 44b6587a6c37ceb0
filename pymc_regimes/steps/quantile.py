"""Samplers for asymmetric Laplace likelihoods."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.quantile import check_loss
from pymc_regimes.steps.emissions import LinearPart
from pymc_regimes.steps.parts import EmissionPart, Series, level_and_spread
from pymc_regimes.trellis import Layout

_EXTREME_BELOW = 0.1  # from here out, the Gibbs sampler alone would crawl
_WORK_PER_MOVE = 30_000  # table cells that each extra move may touch in a sweep


def _draw_scale(rng: Generator, prior: tuple[float, float], count: Any, loss: Any) -> Any:
    return (prior[1] + loss) / np.maximum(rng.standard_gamma(prior[0] + count), 1e-100)


class QuantilePart(LinearPart):
    def __init__(self, model: pm.Model, block: Any, series: Series, n_regimes: int) -> None:
        super().__init__(model, block, series, n_regimes)
        self._is_extreme = min(block.tau, 1 - block.tau) < _EXTREME_BELOW
        seen, level_sd = self.y[self.is_scored], block.linear.scale[0]
        pair = block.scale if "scale" in block.variables else (0.0, 0.0)
        self._shift_prior = np.array([level_sd, (seen.size and seen.std()) or level_sd, *pair])

    def explore(self, rng: Generator, frame: Callable[[], Any], layout: Layout) -> None:
        if not self._is_extreme or self.n_regimes == 1:
            return
        coef, scale, offset = self.values["coef"].copy(), self._scale.copy(), self.design.offset
        residuals, levels = self.y - self.design.predict(self.values), coef[:, 0] - offset
        n_tries = int(np.clip(_WORK_PER_MOVE // residuals.size, 2, 10 * self.n_regimes))
        kernels.quantile.shift_levels(
            rng,
            frame(),
            layout.width,
            layout.regimes,
            residuals,
            levels,
            scale,
            self.block.tau,
            self._shift_prior,
            n_tries,
        )
        coef[:, 0] = levels + offset
        self.values |= {"coef": coef, "scale": scale} if "scale" in self.values else {"coef": coef}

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

        for k in range(size if self._is_extreme else 0):
            rows = np.vstack([design.matrix, self.y]).compress(groups == k, axis=1)
            n_steps = int(
                np.clip(_WORK_PER_MOVE // design.matrix.size, 2, 4 * len(design.matrix) ** 2)
            )
            kernels.quantile.dikin_walk(rng, rows, standard[k], scale[k], tau, *prior, n_steps)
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
        level = kernels.drift.draw_walk(rng, y - shifts, precisions, drift, *block.initial)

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
