"""The prior of a switching vector autoregression, and its defaults."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_regimes._typing import Bools, Floats, Lags
from pymc_regimes.blocks.linear import per_coefficient
from pymc_regimes.blocks.sharing import DEFAULT_NU
from pymc_regimes.inputs import (
    Data,
    Predictors,
    by_label,
    require_between,
    require_pair,
    without_wild,
)
from pymc_regimes.likelihoods.var.pooled import Pooled, fit_pooled

_EXTRA_DF, _SHARE_OF_NOISE = 6.0, 3.0
_LEAST_EFFECT = 5.0  # of the intercept or a predictor, in standard deviations of the noise
_ROOT_SHARE = 0.8


@dataclass(frozen=True)
class VARPrior:
    """The prior of `SwitchingVAR`. Fields left as None follow the data's scale.

    In each regime the covariance is inverse Wishart, and each predictor's coefficients in the
    equations are normal with a multiple of that covariance. Those that the regimes share have
    ``scale / df`` in its place, or by default the covariance of the noise without regimes.

    Parameters
    ----------
    cov : (df, scale), optional
        ``scale`` is a matrix, or the numbers on its diagonal. By default ``df`` is six more than
        the number of variables, and ``scale`` is three times the noise of the calmer times.
    lag_scale : float, optional
        The prior sd of the first lag's coefficients, with every variable in units of its own
        noise and their correlations removed. By default 0.5 over the root of the number of
        variables, within 0.2 and 0.4, so that a seldom visited regime does not explode.
    lag_decay : float
        The ``l``-th lag has the sd ``lag_scale / l**lag_decay``.
    coef_scale : float, or one per predictor, optional
        Replaces all the default scales: predictors are independent, and each one's multiple is
        ``coef_scale**2``. A large one is a flat prior.
    coef_mean : float, or equation by predictor, optional
        Zero if ``coef_scale`` is given. Otherwise the centre has the data's mean, and roots 0.8
        times those of least squares without regimes.
    nu : (shape, rate)
        The Gamma prior of the degrees of freedom of Student tails.

    Examples
    --------
    >>> tighter = pr.VARPrior(lag_scale=0.2, lag_decay=2)
    >>> flat = pr.VARPrior(cov=(4, 1e-8), coef_scale=1e4)
    """

    cov: tuple[float, Any] | None = None
    lag_scale: float | None = None
    lag_decay: float = 1.0
    coef_scale: Any = None
    coef_mean: Any = None
    nu: tuple[float, float] = field(default=DEFAULT_NU, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "nu", require_pair("nu", self.nu))
        if self.cov is not None and not (isinstance(self.cov, tuple | list) and len(self.cov) == 2):
            raise ValueError(f"cov must be a pair (df, scale), not {self.cov!r}.")
        require_between("lag_decay", self.lag_decay, -np.inf)
        if self.lag_scale is not None:
            require_between("lag_scale", self.lag_scale)
            if self.coef_scale is not None:
                raise ValueError("coef_scale covers the lags too. Give it or lag_scale, not both.")


@dataclass(frozen=True, eq=False)
class CompletedVARPrior:
    """A prior with its defaults filled in.

    Attributes
    ----------
    mean, basis : the coefficients are ``mean + standard @ basis``, where the columns of
        ``standard`` are independent. No column that switches has a part in a shared coefficient
    df, scale : of the covariance
    typical : stands for the covariance in the prior of shared coefficients
    """

    mean: Floats
    basis: Floats
    df: float
    scale: Floats
    typical: Floats


def _read_cov(cov: tuple[float, Any], names: Sequence[Any]) -> tuple[float, Floats]:
    size, scale = len(names), np.asarray(by_label("cov", cov[1], names, names), np.float64)
    require_between("The df of cov", cov[0], size - 1)
    if scale.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"The scale of cov has shape {scale.shape}. Give one number, one for each of "
            f"{list(names)}, or a matrix of them."
        )
    scale = scale if scale.ndim == 2 else scale * np.eye(size)
    units = np.sqrt(abs(scale.diagonal())) + 1e-300
    standard = scale / units / units[:, None]
    if not (np.allclose(standard, standard.T) and np.linalg.eigvalsh(standard)[0] > 0):
        raise ValueError(f"The scale of cov must be symmetric and positive definite, not {cov[1]}.")
    return float(cov[0]), (scale + scale.T) / 2


def _read_mean(given: Any, names: Sequence[Any], predictors: Sequence[str]) -> Floats:
    given, shape = by_label("coef_mean", given, names, predictors), (len(names), len(predictors))
    require_between("coef_mean", given, -np.inf)
    if np.shape(given) not in ((), shape):
        raise ValueError(
            f"coef_mean has shape {np.shape(given)}. Give one number, or a row for each of "
            f"{list(names)} with a column for each of {list(predictors)}."
        )
    return np.zeros(shape) + given


def _default_coefficients(
    prior: VARPrior, pooled: Pooled, n_lags: int, switches: Bools
) -> tuple[Floats, Floats]:
    """Give the mean and the basis."""
    size = len(pooled.mean)
    first = switches.size - n_lags * size
    effect = max(_LEAST_EFFECT, 2 * pooled.reach)
    mean, basis = np.zeros((size, switches.size)), np.zeros((switches.size, switches.size))
    basis[1:first, 1:first] = np.diag(effect / pooled.spreads[1:first])
    orders = np.arange(1.0, n_lags + 1)
    scales = (prior.lag_scale or np.clip(0.5 / size**0.5, 0.2, 0.4)) / orders**prior.lag_decay
    basis[first:, first:] = np.kron(
        np.diag(scales), np.linalg.inv(np.linalg.cholesky(pooled.noise))
    )
    mean[:, first:] = pooled.coef[:, first - 1 :] * np.repeat(_ROOT_SHARE**orders, size)
    mean[:, 0] = pooled.mean - mean @ pooled.levels
    # The intercept's own prior is for the height at the average predictors and lags.
    shifts = -basis @ pooled.levels
    # A shared intercept cannot make up for what a switching coefficient adds there.
    is_free = switches & ~switches[0]
    basis[:, 0] = shifts * ~is_free
    own = max(2.0, pooled.reach / 2) if n_lags else effect  # lags carry most of a level
    basis[0, 0] = np.hypot(own, np.linalg.norm(shifts[is_free]))
    return mean, basis


def complete(
    prior: VARPrior,
    data: Data,
    table: Predictors | None,
    lags: Lags,
    names: Sequence[Any],
    predictors: Sequence[str],
    switches: Bools,
) -> CompletedVARPrior:
    """Fill in what the user left out; ``switches`` is by predictor."""
    if prior.cov is None or prior.coef_scale is None:
        pooled = fit_pooled(without_wild(data), table, lags, names)
    if prior.cov is None:
        df, scale, typical = (
            len(names) + _EXTRA_DF,
            _SHARE_OF_NOISE * pooled.calm * pooled.noise,
            pooled.noise,
        )
    else:
        df, scale = _read_cov(prior.cov, names)
        typical = scale / df
    if prior.coef_scale is None:
        mean, basis = _default_coefficients(prior, pooled, len(lags), switches)
    else:
        mean = np.zeros((len(names), len(predictors)))
        basis = np.diag(per_coefficient("coef_scale", prior.coef_scale, predictors))
    if prior.coef_mean is not None:
        mean = _read_mean(prior.coef_mean, names, predictors)
    return CompletedVARPrior(mean, basis, df, scale, typical)
