"""Regressions whose coefficients and variance switch."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._typing import Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.builder import Sampler, floats
from pymc_regimes.blocks.contract import Kernels, Observed, Values
from pymc_regimes.blocks.design import LinearBlock
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.scales import spread_sds, spread_starts
from pymc_regimes.blocks.sharing import add_nu, add_sigma, read_switching
from pymc_regimes.distributions.autoregression import (
    Autoregressive,
    StudentAutoregressive,
    autoregressive_inputs,
)
from pymc_regimes.inputs import require_choice, require_count
from pymc_regimes.likelihoods.regression import partial
from pymc_regimes.likelihoods.regression.prior import RegressionPrior, complete


@dataclass(frozen=True, eq=False)
class RegressionBlock(LinearBlock):
    variance: tuple[float, float]
    regime_axes: ClassVar = {"coef": (0,), "slab": (0,), "sigma": (0,)}

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.regression import update

        return Kernels.of(update)

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        (a, b), y = floats(*self.variance), series[0].y.ravel()
        fields, seen = super().fields(model, series, values), y[~np.isnan(y)]
        if seen.size:  # sums of squares about a distant prior mean would lose the noise
            fields["design"].offset[()] = np.median(seen)
        return fields | {"y": y - fields["design"].offset, "a": a, "b": b}


def SwitchingRegression(
    name: str,
    chain: Any,
    X: Any = None,
    *,
    lags: int = 0,
    switching: Any = None,
    form: Literal["intercept", "mean"] = "intercept",
    tails: Literal["normal", "student"] = "normal",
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
    switching : list, optional
        What differs by regime, from "intercept" (or "mean"), "sigma", "lags", "lag 1" and so on,
        and the columns of ``X``; by default all. The rest repeats along the axis of regimes.
    form : {"intercept", "mean"}
        With "mean", as in Hamilton (1989), the intercept and ``X`` give each regime's mean, and
        the lags act on deviations from that; see `SwitchingAR`. It has ``K ** (lags + 1)`` states.
    tails : {"normal", "student"}
        As for `SwitchingNormal`.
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
    require_choice("form", form, ("intercept", "mean"))
    builder = LikelihoodBuilder(name, chain, sampler, observed, X, lags)
    data, predictors, is_mean_form = builder.data, builder.predictors, form == "mean" and lags > 0
    columns = predictors.names if predictors else ()
    switches, sigma_switches = read_switching(switching, columns, lags)
    inclusion = lin.read_inclusion(select, prior.inclusion, force, predictors, builder)
    mean, scale, origin, variance, unit = complete(
        prior, data, predictors, lags, switches, is_mean_form
    )

    table, size, dim = builder.table, builder.size, builder.dim
    linear = lin.Linear(table and table[1].name, columns, lags, mean, scale, inclusion, origin)
    start = np.zeros((size, mean.size))
    start[:, 0], sd = spread_starts(data, size, mean[0], np.sqrt(variance[1] / variance[0]))
    sds = sd if switches[0] else spread_sds(sd, size)
    a, b = floats(*variance)
    sigma = add_sigma(builder, a, b, sds, sigma_switches)
    nu = add_nu(builder, tails, prior.nu)
    block: LinearBlock
    if switches.all() and sigma_switches and nu is None and not is_mean_form:
        coef = lin.add_coefficients(builder, linear, [dim], start, sigma[:, None])
        block = RegressionBlock(*builder.fields, linear, variance)
    else:
        unit *= sigma_switches
        coef = partial.add_coefficients(builder, linear, switches, start, sigma, unit)
        block = partial.PartialBlock(
            *builder.fields, linear, variance, prior.nu, switches, unit, is_mean_form
        )

    kind = Autoregressive if nu is None else StudentAutoregressive
    emission = kind(lags, "mean" if is_mean_form else "intercept", title="SwitchingRegression")
    rho = coef[:, mean.size - lags :]
    inputs = autoregressive_inputs(emission, lin.predict(coef, table), rho, sigma, None, data)
    record = pt.constant(np.int64(prior.defaults), name=builder.model.name_for(f"{name}_defaults"))
    builder.model.register_data_var(record)
    inputs += [] if nu is None else [nu]
    return builder.finish(emission, inputs, block, known=known, dims=dims)
