"""Quantile regression whose coefficients switch, under an asymmetric Laplace likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.builder import Sampler
from pymc_regimes.blocks.contract import Kernels, Values
from pymc_regimes.blocks.glm import GLMBlock, Law
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.named_priors import take_named
from pymc_regimes.blocks.pooling.likelihood import Pooling
from pymc_regimes.blocks.priors import floats
from pymc_regimes.blocks.scales import scales_of, spread_sds, spread_starts
from pymc_regimes.blocks.sharing import add_switching, read_switching
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.distributions.recording import recorded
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
        given. By default the intercept is centred on the data's quantile. A dict sets only the
        coefficients that it names, each to one value or one for each regime.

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

    is_working_likelihood: ClassVar = True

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
        n_levels = len(self.parameters[next(iter(self.linear.parts))].start) * self.switches[0]
        is_free = n_levels > 1 and "shared_scale" not in self.parameters
        explore = far_tail.shift_levels if is_free else None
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


def scale_prior(given: Any, data: Data, tau: float) -> Any:
    """Complete the prior of the scale: a pair, or a number that fixes it."""
    if given is not None:
        return given if isinstance(given, tuple) else float(given)
    scales = scales_of(data, "QuantilePrior")
    loss = check_loss(scales.values - np.quantile(scales.values, tau), tau).mean()
    return 2.0, 0.5 * loss * scales.noise / scales.sd


def asymmetric_laplace(quantile: Tensor, scale: Tensor, tau: float) -> Tensor:
    """Make the law with density ``tau * (1 - tau) / scale * exp(-check_loss / scale)``."""
    kappa, root = floats(np.sqrt(tau / (1 - tau)), np.sqrt(tau * (1 - tau)))
    return pm.AsymmetricLaplace.dist(kappa=kappa, mu=quantile, b=root / scale)


@recorded
def SwitchingQuantile(
    name: str,
    chain: Any,
    tau: float,
    X: Any = None,
    *,
    switching: Any = None,
    by_series: Any = None,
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
    switching : list, optional
        What differs by regime, from "intercept", "scale" and the columns of ``X``; by default all.
    by_series : list, optional
        What varies by series in a panel, from the same names. It adds ``{name}_series_coef`` or
        ``{name}_series_scale``; see `SwitchingNormal`.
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
    (prior, named), given = take_named(prior, builder), scale_prior(prior.scale, data, tau)
    noise = "scale" if isinstance(given, tuple) else None
    switches, scale_switches = read_switching(switching, builder.predictors, (), noise)
    linear = lin.plain_prior(prior, data, table, partial(np.quantile, q=tau))
    linear = replace(linear, switches=None if switches.all() else switches)
    linear = named.over(linear, builder.predictors)
    start = np.zeros((size, linear.mean.size))
    start[:, 0] = spread_starts(data, size, linear.mean[0], linear.scale[0])[0]
    coef = lin.add_coefficients(builder, linear, [dim], start)
    if noise:
        first = 2 * given[1] if switches[0] else spread_sds(2 * given[1], size)
        scale = add_switching(builder, noise, Prior("InverseGamma", *given), first, scale_switches)
    else:
        scale = pt.constant(np.full(size, given))
    pooling = Pooling(builder, by_series, linear, (noise, scale_switches))
    quantile = lin.predict(pooling.coefficients(coef), table)
    law = asymmetric_laplace(quantile, pooling.noise("scale", scale), tau)
    emission = Quantile(is_stacked=True, title="SwitchingQuantile", tau=tau)
    seen = data.values[~data.is_gap]
    reach = float((seen.size and seen.std()) or linear.scale[0])
    fixed_scale = 0.0 if noise else given
    block = QuantileBlock(*builder.fields, linear, tau, reach, fixed_scale, pool=pooling.pool)
    return builder.finish(emission, [law], block, known=known, dims=dims)
