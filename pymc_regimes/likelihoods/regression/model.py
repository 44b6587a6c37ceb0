"""Regressions whose coefficients and variance switch."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.builder import Sampler, floats
from pymc_regimes.blocks.contract import Kernels, Series, Values
from pymc_regimes.blocks.design import LinearBlock, regressors
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.scales import noise_scale, scales_of, spread_starts
from pymc_regimes.distributions.autoregression import Autoregressive, autoregressive_inputs
from pymc_regimes.inputs import Data, Predictors, require_choice, require_count, require_pair

_EFFECT_IN_SIGMAS = 10.0  # the paper's prior, for standardised predictors
_LAG_SCALE = 0.5  # the first lag's prior sd, in a regime as noisy as the series


@dataclass(frozen=True)
class RegressionPrior:
    """The prior of `SwitchingRegression`. Fields left as None follow the data's scale.

    In each regime ``sigma**2 ~ InverseGamma(a, b)``, and each coefficient, the intercept
    included, is ``Normal(coef_mean, coef_scale**2 * sigma**2)``.

    Parameters
    ----------
    variance : (a, b), optional
        By default ``a`` is 3 and ``b`` 0.3 times the noise variance.
    coef_scale : float or one per coefficient, optional
        By default a one-sd move in any predictor has a prior effect of ten sigmas, so no
        predictor's units sway its selection. Lag ``l`` has a prior sd of ``0.5 / sqrt(l)`` in a
        regime of typical noise, so that a seldom visited one does not explode.
    inclusion : float or one per column of X
        The prior probability that a predictor is in, under ``select=True``.
    coef_mean : float or one per coefficient, optional
        Zero if ``coef_scale`` is given. Otherwise the lags are centred on half their estimates
        without regimes, and the line's height at the average lags on the data's mean.
    defaults : {2, 1}
        Which defaults fill the rest; a fit records it as ``{name}_defaults``. A fit without that
        used 1: ``a`` of 1, ``b`` a tenth of the noise variance, and lags like any predictor.

    Examples
    --------
    >>> pr.RegressionPrior(variance=(3.0, 1.5), coef_scale=1.5).inclusion
    0.5
    """

    variance: tuple[float, float] | None = None
    coef_scale: Any = None
    inclusion: Any = 0.5
    coef_mean: Any = None
    defaults: int = field(default=2, kw_only=True)

    def __post_init__(self) -> None:
        require_choice("defaults", self.defaults, (1, 2))
        if self.variance is not None:
            object.__setattr__(self, "variance", require_pair("variance", self.variance))


@dataclass(frozen=True, eq=False)
class RegressionBlock(LinearBlock):
    variance: tuple[float, float]
    regime_axes: ClassVar = {"coef": (0,), "slab": (0,), "sigma": (0,)}

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.regression import update

        return Kernels.of(update)

    def fields(self, model: pm.Model, series: list[Series], values: Values) -> dict[str, Any]:
        a, b = floats(*self.variance)
        return super().fields(model, series, values) | {"a": a, "b": b}


def _pooled_fit(
    data: Data, predictors: Predictors | None, lags: int, sd: float
) -> tuple[float, Floats]:
    """Estimate the noise and the lags' coefficients by least squares, without regimes."""
    design = regressors(data.values, predictors.values if predictors else None, lags)[1:]
    design, y = design.reshape(len(design), data.values.size).T, data.values.ravel()
    rows = ~np.isnan(design).any(1) & ~np.isnan(y)
    if rows.sum() < 2 * design.shape[1] + 3:
        return sd, np.zeros(lags)
    design, y = design[rows] - design[rows].mean(0), y[rows] - y[rows].mean()
    units = np.where(design.any(0), design.std(0), 1)
    slopes = np.linalg.lstsq(design / units, y)[0] / units
    return max(noise_scale(y - design @ slopes), 1e-6 * sd), slopes[slopes.size - lags :]


def _complete(
    prior: RegressionPrior, data: Data, predictors: Predictors | None, lags: int
) -> tuple[Floats, Floats, Floats, tuple[float, float]]:
    """Give the coefficients' means, scales and origin, and the variance's prior."""
    names = lin.coefficient_names(predictors.names if predictors else (), lags)
    (mean, origin), scale, variance = np.zeros((2, len(names))), prior.coef_scale, prior.variance
    if scale is None or variance is None:
        scales = scales_of(data, "RegressionPrior")
        noise, persistence = _pooled_fit(data, predictors, lags, scales.sd)
        shape = (
            1.0 if prior.defaults == 1 else 3.0
        )  # with 1, an empty regime's variance has no mean
        variance = variance or (shape, 0.1 * shape * noise**2)
    if scale is None:
        means, sds = lin.column_moments(predictors)
        effect = max(_EFFECT_IN_SIGMAS, 2 * scales.sd / noise)  # a close fit needs more sigmas
        if prior.defaults == 1 or prior.coef_mean is not None:
            means, sds = np.r_[means, [scales.mean] * lags], np.r_[sds, [scales.sd] * lags]
        mean[0], scale = scales.mean, lin.unit_free_scales(means, sds, effect, effect)
        if (first := scale.size) < len(names):
            mean[first:], origin[first:] = persistence / 2, scales.mean
            scale = np.r_[scale, _LAG_SCALE / noise / np.sqrt(np.arange(1, lags + 1))]
    if prior.coef_mean is not None:
        mean = lin.per_coefficient("coef_mean", prior.coef_mean, names, -np.inf)
    assert variance is not None
    return mean, lin.per_coefficient("coef_scale", scale, names), origin, variance


def SwitchingRegression(
    name: str,
    chain: Any,
    X: Any = None,
    *,
    lags: int = 0,
    select: bool = False,
    force: Any = (),
    prior: RegressionPrior | None = None,
    observed: Any,
    known: Any = None,
    dims: Any = None,
    sampler: Sampler = "gibbs",
) -> Tensor:
    """Add a normal regression whose coefficients and variance switch with the regime.

    It adds ``{name}_sigma`` and ``{name}_coef``, regime by predictor: the intercept, the
    columns of ``X``, then the lags. Under selection it also adds ``{name}_included``, and a
    coefficient is zero in the draws that leave its predictor out.

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
    X : array or data frame, optional
        Row ``t`` drives observation ``t``, so lag it yourself with ``shift()``. Leading
        rows with NaN make those observations gaps.
    lags : int
        Autoregressive terms. The first ``lags`` points are taken as given.
    select : bool
        Learn which columns of ``X`` belong, for all regimes at once.
    force : column names
        Columns that stay in under selection.
    prior : RegressionPrior, optional

    Examples
    --------
    >>> data = pr.datasets.load("fedfunds")
    >>> with pm.Model() as model:
    ...     chain = pr.DirichletChain("policy", 2)
    ...     X = data[["output_gap", "inflation"]]
    ...     y = pr.SwitchingRegression("rate", chain, X, lags=1, observed=data["fedfunds"])
    >>> model.coords["rate_predictor"]
    ('intercept', 'output_gap', 'inflation', 'lag 1')
    """
    prior, lags = read_prior(prior, RegressionPrior), require_count("lags", lags, 0)
    builder = LikelihoodBuilder(name, chain, sampler, observed, X, lags)
    emission = Autoregressive(lags, "intercept", title="SwitchingRegression")
    data, predictors = builder.data, builder.predictors
    inclusion = lin.read_inclusion(select, prior.inclusion, force, predictors, builder)
    mean, scale, origin, variance = _complete(prior, data, predictors, lags)

    table, size, dim = builder.table, builder.size, builder.dim
    columns = predictors.names if predictors else ()
    linear = lin.Linear(table and table[1].name, columns, lags, mean, scale, inclusion, origin)
    start = np.zeros((size, mean.size))
    start[:, 0], sd = spread_starts(data, size, mean[0], np.sqrt(variance[1] / variance[0]))
    squared = pm.InverseGamma.dist(*floats(*variance), shape=size)
    sigma = builder.free("sigma", squared, sd, dim, is_root=True)
    coef = lin.add_coefficients(builder, linear, [dim], start, sigma[:, None])
    rho = coef[:, mean.size - lags :]
    inputs = autoregressive_inputs(emission, lin.predict(coef, table), rho, sigma, None, data)
    record = pt.constant(np.int64(prior.defaults), name=builder.model.name_for(f"{name}_defaults"))
    builder.model.register_data_var(record)
    block = RegressionBlock(*builder.fields, linear, variance)
    return builder.finish(emission, inputs, block, known=known, dims=dims)
