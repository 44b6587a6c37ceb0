"""A law that resembles some draws, and whose density is known."""

from dataclasses import dataclass
from itertools import product
from math import lgamma

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats

_SKEWS, _TAILS = np.linspace(-0.6, 0.6, 9), (0.6, 0.8, 1.0)
_SIZES, _N_ROUNDS = (1, 2, 4, 8), 15
_DRAWS_PER_AXIS = 6  # that each component needs


def _whitened(points: Floats, mean: Floats, root: Floats) -> Floats:
    return (points - mean) @ np.linalg.inv(root).T


@dataclass(frozen=True)
class _Warp:
    """Whitens points, and then takes the skew and the long tails out of each axis."""

    mean: Floats
    root: Floats
    skew: Floats | float
    tail: Floats | float

    @classmethod
    def fit(cls, points: Floats) -> "_Warp":
        mean, sds = points.mean(0), np.maximum(points.std(0), 1e-100)
        standard = (points - mean) / sds
        doubt = 1e-10 if len(points) > 3 * mean.size else 0.5
        correlation = (1 - doubt) * standard.T @ standard / len(points) + doubt * np.eye(mean.size)
        root, shapes = np.linalg.cholesky(correlation) * sds[:, None], [*product(_SKEWS, _TAILS)]
        trials = (cls(mean, root, *shape)._by_axis(points) for shape in shapes)
        scores = [slopes.mean(0) - np.log(x.std(0) + 1e-100) for x, slopes in trials]
        return cls(mean, root, *np.array(shapes)[np.argmax(scores, 0)].T)

    def _by_axis(self, points: Floats) -> tuple[Floats, Floats]:
        white = _whitened(points, self.mean, self.root)
        angle = self.tail * np.arcsinh(white) - self.skew
        return np.sinh(angle), np.log(self.tail * np.cosh(angle) / np.hypot(1, white))

    def forward(self, points: Floats) -> tuple[Floats, Floats]:
        """Give the warped points, and the log Jacobian."""
        warped, slopes = self._by_axis(points)
        return warped, slopes.sum(1) - np.log(self.root.diagonal()).sum()

    def backward(self, warped: Floats) -> Floats:
        return self.mean + np.sinh((np.arcsinh(warped) + self.skew) / self.tail) @ self.root.T


@dataclass(frozen=True)
class _Students:
    """A mixture of Student laws."""

    shares: Floats
    means: Floats
    roots: Floats

    @property
    def _nu(self) -> int:
        return 10 + self.means.shape[1]  # with fewer, the radius would be far too uncertain

    @classmethod
    def fit(cls, points: Floats, size: int, rng: Generator) -> "_Students":
        """Alternate as for normal components, each shrunk towards its own diagonal."""
        n_axes = points.shape[1]
        seeds = points[rng.choice(len(points), size, replace=False)]
        memberships = np.eye(size)[(points @ seeds.T - (seeds**2).sum(1) / 2).argmax(1)]
        for _ in range(_N_ROUNDS if size > 1 else 1):
            counts = memberships.sum(0) + 1e-9
            means, roots = memberships.T @ points / counts[:, None], []
            for weights, count, mean in zip(memberships.T, counts, means, strict=True):
                squares = (weights * (points - mean).T) @ (points - mean)
                spread = np.diag(squares.diagonal() + points.var(0) + 1e-9) / (count + 1)
                roots.append(np.linalg.cholesky((squares + n_axes * spread) / (count + n_axes)))
            mixture = cls(counts / counts.sum(), means, np.array(roots))
            terms = mixture._terms(points)
            memberships = np.exp(terms - np.logaddexp.reduce(terms, 1, keepdims=True))
        return mixture

    def _terms(self, points: Floats) -> Floats:
        nu, n_axes = self._nu, self.means.shape[1]
        constant = lgamma((nu + n_axes) / 2) - lgamma(nu / 2) - n_axes / 2 * np.log(nu * np.pi)
        terms = [
            np.log(share)
            - np.log(root.diagonal()).sum()
            - (nu + n_axes) / 2 * np.log1p((_whitened(points, mean, root) ** 2).sum(1) / nu)
            for share, mean, root in zip(self.shares, self.means, self.roots, strict=True)
        ]
        return constant + np.transpose(terms)

    def log_density(self, points: Floats) -> Floats:
        return np.logaddexp.reduce(self._terms(points), 1)

    def draw(self, n_points: int, rng: Generator) -> Floats:
        points = rng.standard_normal((n_points, self.means.shape[1]))
        points /= np.sqrt(rng.chisquare(self._nu, (n_points, 1)) / self._nu)
        owners = rng.choice(len(self.shares), n_points, p=self.shares)
        for m, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            points[owners == m] = mean + points[owners == m] @ root.T
        return points


class Proposal:
    """A warped mixture, with as many components as best predict a held-out part of the draws."""

    def __init__(self, points: Floats, rng: Generator) -> None:
        self._warp = _Warp.fit(points)
        warped = self._warp.forward(points)[0]
        is_held = np.arange(len(points)) * 16 // len(points) % 4 == 3  # whole stretches of a chain
        most = max((~is_held).sum() // (_DRAWS_PER_AXIS * points.shape[1] + 20), 1)
        scores = {
            size: _Students.fit(warped[~is_held], size, rng).log_density(warped[is_held]).mean()
            for size in _SIZES
            if size <= most
        }
        self._mixture = _Students.fit(warped, max(scores, key=scores.__getitem__), rng)

    def draw(self, n_points: int, rng: Generator) -> Floats:
        return self._warp.backward(self._mixture.draw(n_points, rng))

    def log_density(self, points: Floats) -> Floats:
        warped, log_jacobian = self._warp.forward(points)
        return self._mixture.log_density(warped) + log_jacobian
