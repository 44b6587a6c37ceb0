"""Quantile regression whose coefficients switch, under an asymmetric Laplace likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.builder import Builder, Sampler
from pymc_regimes.blocks.contract import Kernels, Values
from pymc_regimes.blocks.glm import GLMBlock, Law
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.priors import floats
from pymc_regimes.blocks.scales import scales_of, spread_starts
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.inputs import Data, require_between, require_pair

_EXTREME_BELOW = 0.1  # from here out, the Gibbs sampler alone would crawl


@dataclass(frozen=True)
class QuantilePrior:
    """The prior of `SwitchingQuantile`. Fields left as None follow the data's scale.

    Parameters
    ----------
    scale : (a, b) or float, optional
        A pair makes each regime's scale ``InverseGamma(a, b)``; a number fixes it, and then
        the results depend on the data's units. By default ``a`` is 2, and ``b`` half the
        mean check loss of the noise.
    coef_scale, coef_mean : float or one per coefficient, optional
        The normal prior on the intercept and the slopes; the mean is zero if the scale is
        given. By default the intercept is centred on the data's quantile.

    Examples
    --------
    >>> as_in_the_thesis = pr.QuantilePrior(scale=1.0, coef_scale=10**0.5)
    >>> as_in_the_thesis.scale
    1.0
    """

    scale: tuple[float, float] | float | None = None
    coef_scale: Any = None
    coef_mean: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.scale, tuple | list | np.ndarray):
            object.__setattr__(self, "scale", require_pair("scale", self.scale))
        elif self.scale is not None:
            require_between("scale", self.scale)


@dataclass(frozen=True, eq=False)
class QuantileBlock(GLMBlock):
    """``reach`` is a typical step of a line, and ``fixed_scale`` zero unless the scale is given."""

    tau: float
    reach: float
    fixed_scale: float

    @property
    def work(self) -> int:
        return 2 * self.linear.mean.size

    def law(self) -> Law:
        from pymc_regimes.likelihoods.quantile import law

        own = self.tau, self.reach, self.fixed_scale
        return Law(
            log_density=law.log_density, moments=law.moments, augment=law.augment, constants=own
        )

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.quantile import far_tail

        plain = super().kernels()
        if min(self.tau, 1 - self.tau) >= _EXTREME_BELOW:
            return plain
        explore = far_tail.shift_levels if len(self.parameters["coef"].start) > 1 else None
        return replace(plain, update=(*plain.update, far_tail.dikin_walk), explore=explore)

    def quantities(self, draws: Values) -> Values:
        return {}


@dataclass(frozen=True)
class Quantile(Independent):
    """Asymmetric Laplace observations about their ``tau`` quantile."""

    tau: float = 0.5

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        return f"quantile {self.tau:.9g}"


def check_loss(residuals: Floats, tau: float) -> Floats:
    """Give the loss whose minimiser is the ``tau`` quantile."""
    return residuals * (tau - (residuals < 0))


def read_tau(tau: Any) -> float:
    """Refuse a level that the asymmetric Laplace distribution does not have."""
    if not (isinstance(tau, float | int | np.floating) and 0 < tau < 1):
        raise ValueError(
            f"tau must be one number strictly between 0 and 1, not {tau!r}. For the envelopes "
            "at 0 and 1, use pr.extreme_quantile."
        )
    return float(tau)


def add_scale(
    builder: Builder, given: Any, data: Data, tau: float, shape: tuple[int, ...], dims: Any
) -> tuple[Tensor, Any]:
    """Add ``{name}_scale`` unless it is fixed; also return its completed prior."""
    if given is None:
        scales = scales_of(data, "QuantilePrior")
        loss = check_loss(scales.values - np.quantile(scales.values, tau), tau).mean()
        given = 2.0, 0.5 * loss * scales.noise / scales.sd
    if not isinstance(given, tuple):
        return pt.constant(np.full(shape, float(given))), float(given)
    prior = Prior("InverseGamma", *given, shape=shape)
    return builder.free("scale", prior, 2 * given[1], dims), given


def asymmetric_laplace(quantile: Tensor, scale: Tensor, tau: float) -> Tensor:
    """Make the law with density ``tau * (1 - tau) / scale * exp(-check_loss / scale)``."""
    kappa, root = floats(np.sqrt(tau / (1 - tau)), np.sqrt(tau * (1 - tau)))
    return pm.AsymmetricLaplace.dist(kappa=kappa, mu=quantile, b=root / scale)


def SwitchingQuantile(
    name: str,
    chain: Any,
    tau: float,
    X: Any = None,
    *,
    prior: QuantilePrior | None = None,
    observed: Any,
    known: Any = None,
    dims: Any = None,
    sampler: Sampler = "gibbs",
) -> Tensor:
    """Add a series whose ``tau`` quantile is a regression that switches with the regime.

    It adds ``{name}_coef``, regime by predictor with the intercept first, and, unless the
    prior fixes it, ``{name}_scale``. The asymmetric Laplace is a working likelihood: its
    intervals are not calibrated (see `sandwich_intervals`), and a regime's quantile is not
    the quantile of the forecast, which mixes regimes.

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
        With ``[[1.0]]`` this is Bayesian quantile regression.
    tau : float
        Strictly between 0 and 1.
    X : array or data frame, optional
        As for `SwitchingRegression`.
    prior : QuantilePrior, optional

    Examples
    --------
    >>> rate = pr.datasets.load("us_real_interest")["real_rate"]
    >>> with pm.Model() as model:
    ...     y = pr.SwitchingQuantile("rate", pr.BreakChain("era", 2), 0.1, observed=rate)
    >>> model["rate_coef"].type.shape
    (3, 1)
    """
    tau, prior = read_tau(tau), read_prior(prior, QuantilePrior)
    builder = LikelihoodBuilder(name, chain, sampler, observed, X)
    data, table, size, dim = builder.data, builder.table, builder.size, builder.dim
    linear = lin.plain_prior(prior, data, table, partial(np.quantile, q=tau))
    start = np.zeros((size, linear.mean.size))
    start[:, 0] = spread_starts(data, size, linear.mean[0], linear.scale[0])[0]
    coef = lin.add_coefficients(builder, linear, [dim], start)
    scale, scale_prior = add_scale(builder, prior.scale, data, tau, (size,), dim)
    emission = Quantile(is_stacked=True, title="SwitchingQuantile", tau=tau)
    law = asymmetric_laplace(lin.predict(coef, table), scale, tau)
    seen = data.values[~data.is_gap]
    reach = float((seen.size and seen.std()) or linear.scale[0])
    fixed_scale = 0.0 if isinstance(scale_prior, tuple) else scale_prior
    block = QuantileBlock(*builder.fields, linear, tau, reach, fixed_scale)
    return builder.finish(emission, [law], block, known=known, dims=dims)
