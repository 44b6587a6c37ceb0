"""Regressions whose coefficients and variance switch."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt

from pymc_regimes._typing import Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.builder import Sampler
from pymc_regimes.blocks.design import LinearBlock
from pymc_regimes.blocks.glm.normal import RegressionBlock
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.named_priors import take_named
from pymc_regimes.blocks.pooling.likelihood import Pooling, read_by_series
from pymc_regimes.blocks.scales import spread_sds, spread_starts
from pymc_regimes.blocks.sharing import add_nu, add_switching, read_switching
from pymc_regimes.blocks.specification import Of, Prior
from pymc_regimes.distributions.autoregression import (
    Autoregressive,
    StudentAutoregressive,
    autoregressive_inputs,
)
from pymc_regimes.distributions.recording import recorded
from pymc_regimes.inputs import longest, read_lags, require_choice
from pymc_regimes.likelihoods.regression.block import ConjugateBlock, HamiltonBlock
from pymc_regimes.likelihoods.regression.prior import RegressionPrior, complete


@recorded
def SwitchingRegression(
    name: str,
    chain: Any,
    X: Any = None,
    *,
    lags: int | Sequence[int] = 0,
    switching: Any = None,
    by_series: Any = None,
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
    X : array, data frame or `formula`, optional
        Row ``t`` drives observation ``t``, so lag it yourself with ``shift()``. Leading
        rows with NaN make those observations gaps. Text and categories are factors.
    lags : int or list of int
        Autoregressive terms: all up to a number, or only those listed, as in ``[1, 12]``. With
        ``p`` the longest, the first ``p`` points are taken as given.
    switching : list, optional
        What differs by regime, from "intercept" (or "mean"), "sigma", "lags", "lag 1" and so on,
        and the columns of ``X``; by default all. The rest repeats along the axis of regimes.
    by_series : list, optional
        What varies by series in a panel, from the same names. It adds ``{name}_series_coef`` or
        ``{name}_series_sigma``; see `SwitchingNormal`.
    form : {"intercept", "mean"}
        With "mean", as in Hamilton (1989), the intercept and ``X`` give each regime's mean, and
        the lags act on deviations from that; see `SwitchingAR`. It has ``K ** (p + 1)`` states.
    tails : {"normal", "student"}
        As for `SwitchingNormal`.
    select : bool
        Learn which terms of ``X`` belong, for all regimes at once; a factor is one term.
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
    prior, lags = read_prior(prior, RegressionPrior), read_lags(lags)
    require_choice("form", form, ("intercept", "mean"))
    builder = LikelihoodBuilder(name, chain, sampler, observed, X, lags)
    data, predictors, is_mean_form = builder.data, builder.predictors, form == "mean" and bool(lags)
    switches, sigma_switches = read_switching(switching, predictors, lags)
    inclusion = lin.read_inclusion(select, prior.inclusion, force, predictors, builder)
    prior, named = take_named(prior, builder, lags)
    mean, scale, origin, variance, unit = complete(
        prior, data, predictors, lags, switches, is_mean_form
    )
    is_pooled = bool(read_by_series(by_series))
    if is_pooled and is_mean_form:
        raise ValueError(
            'by_series needs form="intercept": in the mean form, lags tie the regimes.'
        )

    table, size, dim = builder.table, builder.size, builder.dim
    is_plain = tails == "normal" and not (is_mean_form or is_pooled or named.differs.any())
    is_conjugate = switches.all() and sigma_switches and is_plain
    split = None if is_conjugate else switches
    held = table and table[1].name
    linear = lin.Linear(
        held, builder.columns, lags, mean, scale, inclusion, origin, split, terms=builder.terms
    )
    linear = named.over(linear, predictors, unit)
    start = np.zeros((size, mean.size))
    start[:, 0], sd = spread_starts(data, size, mean[0], np.sqrt(variance[1] / variance[0]))
    sds = sd if switches[0] else spread_sds(sd, size)
    sigma_prior = Prior("InverseGamma", *variance, is_of_square=True)
    sigma = add_switching(builder, "sigma", sigma_prior, sds, sigma_switches)
    nu = add_nu(builder, tails, prior.nu)
    shared_unit = unit if sigma_switches else Of("sigma")
    coef = lin.add_coefficients(builder, linear, [dim], start, Of("sigma"), shared_unit)
    pooling = Pooling(builder, by_series, linear, ("sigma", sigma_switches))
    coef, sigma = pooling.coefficients(coef), pooling.noise("sigma", sigma)
    block: LinearBlock = ConjugateBlock(*builder.fields, linear, variance)
    if not is_conjugate:
        general = HamiltonBlock if is_mean_form else RegressionBlock
        block = general(*builder.fields, linear, pool=pooling.pool)

    kind = Autoregressive if nu is None else StudentAutoregressive
    emission = kind(
        longest(lags), "mean" if is_mean_form else "intercept", title="SwitchingRegression"
    )
    rho = lin.by_every_lag(coef[..., mean.size - len(lags) :], lags)
    inputs = autoregressive_inputs(emission, lin.predict(coef, table), rho, sigma, None, data)
    record = pt.constant(np.int64(prior.defaults), name=builder.model.name_for(f"{name}_defaults"))
    builder.model.register_data_var(record)
    inputs += [] if nu is None else [nu]
    return builder.finish(emission, inputs, block, known=known, dims=dims)
