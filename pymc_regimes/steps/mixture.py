"""The sampler of Geweke and Amisano. After the components are drawn it needs only their sums."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.base import Values
from pymc_regimes.blocks.mixture import complement, contrasts_of, zero_mean
from pymc_regimes.steps.emissions import LinearPart
from pymc_regimes.steps.parts import Series, level_and_spread


class MixturePart(LinearPart):
    def __init__(self, model: pm.Model, block: Any, series: Series, n_regimes: int) -> None:
        super().__init__(model, block, series, n_regimes)
        self.prior, self.shape = block.prior, block.starts["component_precision"].shape
        self.has_components = self.shape[1] > 1

    @property
    def _weights(self) -> Floats:
        return self.values["weights"] if self.has_components else np.ones(self.shape)

    @property
    def _precisions(self) -> Floats:
        values = self.values
        return (
            values["precision"]
            * values["regime_precision"][:, None]
            * values["component_precision"]
        )

    def _means(self, P: Floats | None) -> Floats:
        """Add up the regimes' and the components' means."""
        means = np.zeros(self.shape)
        if self.block.uses_chain:
            means += zero_mean(kernels.stationary.stationary(P), self.values["regime_contrasts"])[
                :, None
            ]
        if self.has_components:
            means += zero_mean(self._weights, self.values["component_contrasts"])
        return means

    def _mixture(self, P: Floats | None) -> tuple[Floats, Floats, Floats]:
        return self._weights, self._means(P), self._precisions**-0.5

    def _residuals(self) -> Floats:
        return self.y - self.design.predict(self.values)[0]

    def table(self, P: Floats | None) -> Floats:
        return kernels.mixture.tabulate(self._residuals(), *self._mixture(P))

    def update(self, rng: Generator, path: Ints, P: Floats | None) -> float:
        # The weights' move depends on the components' numbering, which `tidy` has fixed.
        self._renumber_components(rng.random(self.shape).argsort(1))
        cells = kernels.mixture.draw_cells(
            self._residuals(), self.groups(path), *self._mixture(P), rng.random(path.size)
        )
        lower = kernels.linear.cross_products(
            self.design.matrix, self.y, self.ones, cells, np.prod(self.shape)
        )
        products = lower + np.tril(lower, -1).transpose(0, 2, 1)
        self._draw_means(rng, products, P)

        unit = self.design.linear.scale[0]  # the design's constant
        residual = np.tile(np.append(-self.design.standard(self.values), 1.0), (len(products), 1))
        residual[:, 0] -= self._means(P).ravel() / unit
        sums = (products @ residual[..., None])[..., 0]
        counts, totals, squares = (
            x.reshape(self.shape)
            for x in (
                np.rint(products[:, 0, 0] / unit**2),
                sums[:, 0] / unit,
                (sums * residual).sum(1),
            )
        )
        self._draw_precisions(rng, counts, np.maximum(squares, 0))
        return self._draw_weights(rng, counts, totals) if self.has_components else 1.0

    def _draw_means(self, rng: Generator, products: Floats, P: Floats | None) -> None:
        """Draw the coefficients and both kinds of contrast together."""
        design, values, (size, width) = self.design, self.values, self.shape
        h, n_coef = values["precision"], len(design.matrix)
        between = (self.prior.regime_mean_precision * h) ** -0.5
        within = (self.prior.component_mean_precision * h * values["regime_precision"]) ** -0.5
        # What each contrast, in units of its prior sd, adds to each cell's mean.
        loadings = np.einsum("ijc,ik,i->ijkc", complement(self._weights), np.eye(size), within)
        loadings = loadings.reshape(size * width, -1)
        if self.block.uses_chain:
            by_regime = between * complement(kernels.stationary.stationary(P))
            loadings = np.hstack([loadings, by_regime.repeat(width, 0)])
        n_all = n_coef + loadings.shape[1]
        spread = np.zeros((len(products), n_coef + 1, n_all + 1))
        spread[:, :n_coef, :n_coef], spread[:, -1, -1] = np.eye(n_coef), 1.0
        spread[:, 0, n_coef:-1] = loadings / design.linear.scale[0]
        weighted = self._precisions.reshape(-1, 1, 1) * products @ spread
        total = spread.reshape(-1, n_all + 1).T @ weighted.reshape(-1, n_all + 1)

        precision, centre, everything = np.eye(n_all), np.zeros(n_all), np.ones(n_all, dtype=bool)
        precision[:n_coef, :n_coef], centre[:n_coef] = design.precision, design.centre
        drawn, _ = kernels.linear.draw(
            rng, total[None], precision, centre, everything, np.empty(0), 0.0
        )
        design.store(values, drawn[:, :n_coef], everything[:n_coef])
        contrasts = drawn[0, n_coef:]
        if self.has_components:
            values["component_contrasts"] = (
                contrasts[: size * (width - 1)].reshape(size, -1) * within[:, None]
            )
        if self.block.uses_chain:
            values["regime_contrasts"] = contrasts[size * (width - 1) :] * between

    def _draw_precisions(self, rng: Generator, counts: Floats, squares: Floats) -> None:
        values, prior = self.values, self.prior
        between = values.get("regime_contrasts", np.empty(0))
        within = values.get("component_contrasts", np.empty((self.shape[0], 0)))
        h_i, h_ij = values["regime_precision"].copy(), np.empty(self.shape)
        pairs = np.array([self.block.precision, prior.regime_precision, prior.component_precision])
        pairs[0] += prior.regime_mean_precision * between @ between, between.size
        contrast_squares = prior.component_mean_precision * (within**2).sum(1)
        h = kernels.mixture.draw_precisions(
            rng, float(values["precision"]), h_i, h_ij, pairs, contrast_squares, counts, squares
        )
        values.update(precision=np.float64(h), regime_precision=h_i, component_precision=h_ij)

    def _draw_weights(self, rng: Generator, counts: Floats, totals: Floats) -> float:
        """Propose Dirichlet weights; they move the component means, and the test pays for that."""
        old, contrasts = self._weights, self.values["component_contrasts"]
        new = kernels.mixture.draw_weights(rng, self.prior.concentration + counts)
        shift = zero_mean(new, contrasts) - zero_mean(old, contrasts)
        log_ratios = (self._precisions * shift * (totals - counts * shift / 2)).sum(1)
        accepted = -rng.standard_exponential(len(old)) < log_ratios
        self.values["weights"] = np.where(accepted[:, None], new, old)
        return accepted.mean()

    def follow_chain(self, old: Floats, new: Floats) -> tuple[Values, float]:
        # The paper holds the contrasts fixed, which moves the means and is seldom accepted on
        # long series. Here the intercept absorbs the change, and only the prior has a say.
        if not self.block.uses_chain:
            return self.values, 0.0
        values, linear = dict(self.values), self.design.linear
        before, after = (kernels.stationary.stationary(P) for P in (old, new))
        means = zero_mean(before, values["regime_contrasts"])
        values["coef"] = values["coef"] + np.eye(1, linear.mean.size)[0] * (after @ means)
        values["regime_contrasts"] = contrasts_of(after, means - after @ means)

        def log_prior(values: Values, law: Floats) -> float:
            squares = (
                self.prior.regime_mean_precision
                * values["precision"]
                * (values["regime_contrasts"] ** 2).sum()
            )
            squares += ((values["coef"][0] - linear.mean[0]) / linear.scale[0]) ** 2
            return 0.5 * (np.log(law @ law) - squares)  # with the Jacobian from the total means

        return values, log_prior(values, after) - log_prior(self.values, before)

    def _renumber_components(self, orders: Ints) -> None:
        if self.has_components:
            values, rows = self.values, np.arange(len(orders))[:, None]
            means = zero_mean(values["weights"], values["component_contrasts"])[rows, orders]
            for role in ("weights", "component_precision"):
                values[role] = values[role][rows, orders]
            values["component_contrasts"] = contrasts_of(values["weights"], means)

    def tidy(self) -> None:
        self._renumber_components((-self.values["component_precision"]).argsort(1))

    def keys(self, P: Floats | None) -> dict[str, Floats]:
        weights, means, sigma = self._mixture(P)
        level = (weights * means).sum(1)
        spread = np.sqrt((weights * (sigma**2 + (means - level[:, None]) ** 2)).sum(1))
        keys = level_and_spread(level, spread)
        return keys if self.block.uses_chain else {"sigma": spread}
