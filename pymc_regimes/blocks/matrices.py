"""Conjugate priors on matrices, with a leading axis of regimes, which PyMC's own lack."""

from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.transforms import Transform, _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.basic import GammaRV, normal

from pymc_regimes._compat import new_rng
from pymc_regimes._typing import Floats, Tensor


def whitening(cov: Tensor) -> tuple[Tensor, Tensor]:
    """Give the inverse of a covariance's Cholesky factor, and the log of that one's determinant."""
    root = pt.linalg.cholesky(cov)
    inverse = pt.linalg.solve_triangular(
        root, np.eye(cov.type.shape[-1]), lower=True, check_finite=False, b_ndim=2
    )
    return inverse, -pt.log(pt.diagonal(root, 0, -2, -1)).sum(-1)


def _side(n_entries: int) -> int:
    return int(np.sqrt(2 * n_entries))


@cache
def _below(size: int) -> tuple[np.ndarray, ...]:
    return np.tril_indices(size, -1)


def to_coordinates(cov: Floats) -> Floats:
    """Give the logs of a Cholesky factor's pivots, then its other entries over their row's pivot.

    A change of a variable's units then only shifts its pivot's.
    """
    root = np.linalg.cholesky(cov)
    pivots, (rows, columns) = root.diagonal(0, -2, -1), _below(cov.shape[-1])
    return np.concatenate([np.log(pivots), root[..., rows, columns] / pivots[..., rows]], -1)


def from_coordinates(x: Floats) -> Floats:
    """Undo `to_coordinates`."""
    size = _side(x.shape[-1])
    root = np.broadcast_to(np.eye(size), (*x.shape[:-1], size, size)).copy()
    rows, columns = _below(size)
    root[..., rows, columns] = x[..., size:]
    root *= np.exp(x[..., :size, None])
    return root @ root.mT


class CovarianceTransform(Transform):
    """Does as `to_coordinates` and `from_coordinates`, to tensors."""

    name = "covariance"

    def __init__(self, size: int) -> None:
        self.size, self._below = size, _below(size)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        root, (rows, columns) = pt.linalg.cholesky(value), self._below
        pivots = pt.diagonal(root, 0, -2, -1)
        x = pt.concatenate([pt.log(pivots), root[..., rows, columns] / pivots[..., rows]], -1)
        return pt.specify_shape(x, (*value.type.shape[:-2], self.size + rows.size))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        size = self.size
        places = np.eye(size * size)[np.ravel_multi_index(self._below, (size, size))]
        root = (value[..., size:] @ places).reshape((*tuple(value.shape)[:-1], size, size))
        root = (root + np.eye(size)) * pt.exp(value[..., :size, None])
        return pt.specify_shape(root @ root.mT, (*value.type.shape[:-1], size, size))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.size * np.log(2) + (self.size + 1) * value[..., : self.size].sum(-1)


class InverseWishartRV(SymbolicRandomVariable):
    name = "InverseWishart"
    extended_signature = "[rng],(),(d,d)->[rng],(d,d)"
    _print_name = (name, r"\operatorname{InverseWishart}")


def inverse_wishart(df: float, scale: Floats, batch: tuple[int, ...]) -> Tensor:
    """Make independent covariance matrices whose inverses are ``Wishart(df, inv(scale))``."""
    outer = [new_rng(), pt.constant(np.float64(df)), pt.constant(scale)]
    inner = rng, own_df, own_scale = [x.type() for x in outer]
    size = len(scale)
    shapes = (own_df - np.arange(size)) / 2
    rng, squares = GammaRV().make_node(rng, (*batch, size), shapes, 2.0).outputs
    rng, noise = normal.make_node(rng, (*batch, size, size), 0.0, 1.0).outputs
    bartlett = noise * np.tri(size, k=-1) + pt.sqrt(squares)[..., None] * np.eye(size)
    half = pt.linalg.solve_triangular(
        bartlett, pt.linalg.cholesky(own_scale).T, lower=True, b_ndim=2
    )
    draws = pt.specify_shape(half.mT @ half, (*batch, size, size))
    return InverseWishartRV(inner, [rng, draws])(*outer)


@_logprob.register(InverseWishartRV)
def _inverse_wishart_logprob(op: Any, values: Any, _: Any, df: Any, scale: Any, **kw: Any) -> Any:
    df, root = float(df.data), np.linalg.cholesky(scale.data)
    size, (inverse, log_det) = len(root), whitening(pt.specify_shape(values[0], (..., *root.shape)))
    constant = df * np.log(root.diagonal() / np.sqrt(2)).sum()
    constant -= scipy.special.multigammaln(df / 2, size)
    density = constant + (df + size + 1) * log_det - ((inverse @ root) ** 2).sum((-2, -1)) / 2
    return check_parameters(density, ~pt.isnan(density), msg="the covariance is positive definite")


@_default_transform.register(InverseWishartRV)
def _inverse_wishart_transform(op: Any, rv: Tensor) -> Transform:
    return CovarianceTransform(rv.type.shape[-1])


class MatrixNormalRV(SymbolicRandomVariable):
    name = "MatrixNormal"
    extended_signature = "[rng],(d,m),(d,d),(m,m)->[rng],(d,m)"
    _print_name = (name, r"\operatorname{MatrixNormal}")


def matrix_normal(mean: Any, cov: Any, basis: Floats, shape: tuple[int, ...]) -> Tensor:
    """Make ``mean + noise @ basis``, where each column of the noise is ``Normal(0, cov)``."""
    outer = [new_rng(), *map(pt.as_tensor, (mean, cov, basis))]
    inner = rng, own_mean, own_cov, own_basis = [x.type() for x in outer]
    rng, noise = normal.make_node(rng, shape, 0.0, 1.0).outputs
    draws = pt.specify_shape(own_mean + pt.linalg.cholesky(own_cov) @ noise @ own_basis, shape)
    return MatrixNormalRV(inner, [rng, draws])(*outer)


@_logprob.register(MatrixNormalRV)
def _matrix_normal_logprob(
    op: Any, values: Any, _: Any, mean: Tensor, cov: Tensor, basis: Tensor, **kw: Any
) -> Tensor:
    inverse, log_det = whitening(cov)
    standard = inverse @ (values[0] - mean) @ np.linalg.inv(basis.data)
    n_rows, n_columns = cov.type.shape[-1], len(basis.data)
    log_det = n_columns * log_det - n_rows * np.linalg.slogdet(basis.data)[1]
    return pm.logp(pm.Normal.dist(), standard).sum((-2, -1)) + log_det
