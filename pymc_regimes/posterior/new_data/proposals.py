"""Proposals for a new series' own values: a mixture that suits each draw's prior.

Long series pin their values down whatever the population's, and short ones follow it. So a mixture
is fitted to the values over all draws, and the log likelihood is taken as quadratic near each
component. Those quadratics, times one draw's prior, are that draw's proposal.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints

N_COMPONENTS = 4
_SWAPPED_SHARE, _PRIOR_SHARE = 0.2, 0.05  # of the proposals
_DEGREES = 12.0  # of Student's law; with normal tails, a point left behind would never move
_ROUNDS = 3  # of EM, from the last fit
_RIDGE = 5.0  # how many points the moments count for in a regression
_TINY = 1e-12


def _root(x: Floats) -> Floats:
    """Give Cholesky factors, even of matrices that are singular up to rounding."""
    padded = x + _TINY * (1 + abs(x)) * np.eye(x.shape[-1])
    return np.asarray(np.linalg.cholesky(padded), np.float64)


@dataclass(frozen=True)
class Population:
    """At each draw a series' values are ``centres + roots @ standard``, a standard normal vector.

    Attributes
    ----------
    whitener : makes the values standard over all draws together
    levels, units : what was taken out of the values
    swaps : for each pair of regimes, the order of the values in which they have changed places
    """

    centres: Floats
    roots: Floats
    whitener: Floats
    levels: Floats
    units: Floats
    swaps: Ints

    @classmethod
    def standardised(cls, centres: Floats, roots: Floats, swaps: Ints) -> "Population":
        """Take the values' levels and units out."""
        levels = centres.mean(0)
        centres = centres - levels
        covariance = centres.T @ centres / len(centres) + (roots @ roots.mT).mean(0)
        sds = np.sqrt(covariance.diagonal())
        sds = np.where(sds > 0, sds, 1.0)
        root = _root(covariance / sds / sds[:, None])
        whitener = np.asarray(np.linalg.inv(root), np.float64)
        return cls(centres / sds, roots / sds[:, None], whitener, levels, sds, swaps)

    def reordered(self, draws: Ints, orders: Ints) -> tuple[Floats, Floats]:
        """Give the centres and roots of values that change places, by draw and order."""
        ratios, gaps = self.units[orders] / self.units, self.levels[orders] - self.levels
        centres = self.centres[draws][:, orders] * ratios + gaps / self.units
        return centres, self.roots[draws][:, orders] * ratios[..., None]

    def values(self, draws: Ints, standard: Floats) -> Floats:
        """Turn (draw, series, axis) into the series' values."""
        return self.centres[draws, None] + standard @ self.roots[draws].mT


@dataclass(frozen=True)
class Mixture:
    """For each series a mixture of normals; the first axes are series and component."""

    shares: Floats
    means: Floats
    covariances: Floats

    @classmethod
    def fitted(cls, points: Floats, start: "Mixture | None", rng: Generator) -> "Mixture":
        """Fit (point, series, value) by EM."""
        points = points.swapaxes(0, 1)[:, None]
        for _ in range(_ROUNDS):
            start = cls._of(points, _memberships(points, start, rng))
        assert start is not None
        return start

    @classmethod
    def _of(cls, points: Floats, memberships: Floats) -> "Mixture":
        counts, size = memberships.sum(-1)[..., None] + 1e-9, points.shape[-1]
        means = (memberships[:, :, None] @ points)[:, :, 0] / counts
        gaps = points - means[:, :, None]
        squares = (gaps.mT * memberships[:, :, None]) @ gaps
        # Few points, or copies of one, must not make a component flat. So each leans on the
        # others' correlations.
        root = _root(squares.mean(1, keepdims=True))
        inverse = np.linalg.inv(root)
        variances = (inverse @ squares @ inverse.mT).diagonal(0, -2, -1) / counts
        largest = np.take_along_axis(variances, counts.argmax(1)[:, None], 1)
        added = root * (size * variances + 0.2 * largest)[..., None, :] @ root.mT
        covariances = (squares + added) / (counts + size)[..., None]
        return cls(counts[..., 0] / points.shape[2], means, covariances)

    def log_densities(self, points: Floats) -> Floats:
        """Give each component's part of the density of (series, 1, point, value)."""
        inverses = np.linalg.inv(_root(self.covariances))
        errors = (points - self.means[:, :, None]) @ inverses.mT
        heights = np.log(self.shares) + np.log(inverses.diagonal(0, -2, -1)).sum(-1)
        return heights[..., None] - 0.5 * (errors**2).sum(-1)


def _memberships(points: Floats, mixture: Mixture | None, rng: Generator) -> Floats:
    """Share the points out. A component left with hardly any takes half of the largest one's."""
    n_series, _, n_points, size = points.shape
    found = np.zeros((n_series, N_COMPONENTS, n_points))
    found[:, 0] = 1.0
    if mixture is not None:
        found = scipy.special.softmax(mixture.log_densities(points), 1)
    for n, spare in np.argwhere(found.sum(-1) < 4):
        largest, values = found[n, found[n].sum(-1).argmax()], points[n, 0, :, rng.integers(size)]
        taken = largest * (values > np.average(values, weights=largest))
        largest -= taken
        found[n, spare] += taken
    return found


@dataclass(frozen=True)
class Quadratics:
    """The log likelihood near each component: ``slopes @ e - e @ curvatures @ e / 2``.

    There ``e = axes @ (values - mean)``, which the component makes standard normal.
    """

    mixture: Mixture
    axes: Floats
    slopes: Floats
    curvatures: Floats

    @classmethod
    def of(cls, mixture: Mixture, population: Population) -> "Quadratics":
        """Divide each component by the average prior."""
        whitener = population.whitener
        variances, axes = np.linalg.eigh(whitener @ mixture.covariances @ whitener.T)
        variances = np.maximum(variances, _TINY)[..., None]
        axes = axes.mT @ whitener / np.sqrt(variances)
        slopes = variances * (axes @ mixture.means[..., None])
        return cls(
            mixture, axes, slopes[..., 0], np.maximum(1 - variances, 0) * np.eye(len(whitener))
        )

    def refined(self, values: Floats, fits: Floats) -> "Quadratics":
        """Regress on the log likelihoods that were seen at (move, draw, series, value).

        Moments alone would mistake their noise for data along the axes that the prior rules.
        """
        size = values.shape[-1]
        points = values.reshape(-1, *values.shape[2:]).swapaxes(0, 1)[:, None]
        weights = scipy.special.softmax(self.mixture.log_densities(points), 1)
        e, (i, j) = (points - self.mixture.means[:, :, None]) @ self.axes.mT, np.triu_indices(size)
        expected = (e * (self.slopes[:, :, None] - e @ self.curvatures / 2)).sum(-1)
        errors = fits.reshape(-1, fits.shape[-1]).T[:, None] - expected
        rows = np.concatenate([e, e[..., i] * e[..., j], errors[..., None]], -1)
        # Each draw has a level of its own, through the parameters that all series share.
        rows = rows.reshape(*rows.shape[:2], *fits.shape[:2], -1)
        weights = weights.reshape(*rows.shape[:-1], 1)
        rows -= (weights * rows).sum(2, keepdims=True) / (weights.sum(2, keepdims=True) + _TINY)
        rows = (rows * np.sqrt(weights)).reshape(*e.shape[:-1], -1)
        changes = _regress(rows.mT @ rows)
        upper = np.zeros_like(self.curvatures)
        upper[..., i, j] = changes[..., size:, 0]
        heights, axes = np.linalg.eigh(self.curvatures - upper - upper.mT)
        curvatures = axes * np.maximum(heights, 0)[..., None, :] @ axes.mT
        return replace(self, slopes=self.slopes + changes[..., :size, 0], curvatures=curvatures)


def _regress(sums: Floats) -> Floats:
    """Regress the last column on the others, with a ridge that fades as the fit gets better."""
    squares, products, total = sums[..., :-1, :-1], sums[..., :-1, -1:], sums[..., -1:, -1:]
    ridge = np.full_like(total, _RIDGE)
    for _ in range(3):
        slopes = np.linalg.solve(squares + ridge * np.eye(squares.shape[-1]), products)
        left = total - slopes.mT @ (2 * products - squares @ slopes)
        ridge = _RIDGE * np.clip(10 * left / (total + _TINY), 1e-6, 1)
    return np.asarray(slopes, np.float64)


class SeriesProposal:
    """`Quadratics` times the priors of some draws: Student laws of their standard vectors.

    Each serves again with two regimes swapped, for the mode in which one stands for the other.
    A last component has no likelihood, and so refreshes a point from the prior.
    """

    def __init__(self, near: Quadratics, population: Population, draws: Ints, swap: Ints) -> None:
        mixture, size = near.mixture, len(population.whitener)
        parts = near.axes, near.slopes[..., None], near.curvatures, mixture.means
        axes, slopes, curvatures, means = (np.concatenate([x, x, 0 * x[:, :1]], 1) for x in parts)
        orders = np.repeat([np.arange(size), swap], [N_COMPONENTS, N_COMPONENTS + 1], 0)
        centres, roots = population.reordered(draws, orders)
        loadings, centres = axes @ roots[:, None], axes @ (centres[:, None] - means)[..., None]
        pulls = loadings.mT @ (slopes - curvatures @ centres)
        precisions = np.eye(size) + loadings.mT @ curvatures @ loadings
        self._whiteners = _root(precisions).mT
        self._roots = np.linalg.inv(self._whiteners)
        self._means = (self._roots @ (self._roots.mT @ pulls))[..., 0]
        # A small mode may be a large one at some draws, so the shares are evened out.
        shares = mixture.shares**0.7
        shares /= shares.sum(-1, keepdims=True)
        own, prior = 1 - _SWAPPED_SHARE - _PRIOR_SHARE, np.full((len(shares), 1), _PRIOR_SHARE)
        self._log_shares = np.log(np.hstack([own * shares, _SWAPPED_SHARE * shares, prior]))
        self._heights = self._log_shares + np.log(self._whiteners.diagonal(0, -2, -1)).sum(-1)

    def log_density(self, standard: Floats) -> Floats:
        """Give it by draw and series, up to a constant."""
        errors = (self._whiteners @ (standard[:, :, None] - self._means)[..., None])[..., 0]
        falls = (_DEGREES + errors.shape[-1]) / 2 * np.log1p((errors**2).sum(-1) / _DEGREES)
        return np.logaddexp.reduce(self._heights - falls, -1)

    def draw(self, rng: Generator) -> tuple[Floats, Floats]:
        """Draw a component for each draw and series; give its mean, and an error about that."""
        odds = self._log_shares + rng.gumbel(size=self._heights.shape)
        chosen = *np.indices(odds.shape[:2], sparse=True), odds.argmax(-1)
        means = self._means[chosen]
        scales = np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (*means.shape[:2], 1)))
        return means, scales * (self._roots[chosen] @ rng.normal(size=(*means.shape, 1)))[..., 0]
