"""Counts whose rate switches."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import scipy

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.builder import Sampler
from pymc_regimes.blocks.contract import Block, Kernels, Observed, Values
from pymc_regimes.blocks.glm import GLMBlock, Law, counts
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.named_priors import take_named
from pymc_regimes.blocks.ordering import MEAN, SIGMA
from pymc_regimes.blocks.pooling.likelihood import Pooling
from pymc_regimes.blocks.sharing import add_switching, read_switching
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.distributions.recording import recorded
from pymc_regimes.inputs import EXPOSURE, Data
from pymc_regimes.likelihoods.poisson.prior import (
    PoissonPrior,
    coefficient_prior,
    rate_prior,
)

# For rare events "mean - sigma" falls as the mean rises, and would number the regimes backwards.
_MOMENT_KEYS = (MEAN, SIGMA)


@dataclass(frozen=True)
class Counts(Independent):
    def check_data(self, data: Data, argument: str) -> None:
        if data.labels.categories is not None:
            raise TypeError(
                f"{argument} holds the categories {data.labels.categories.tolist()}, not counts. "
                "Use SwitchingCategorical."
            )
        y = np.nan_to_num(data.values)
        for position in np.argwhere((y < 0) | (y > counts.MOST_COUNT) | (y != np.round(y)))[:1]:
            raise ValueError(
                f"{argument} is {y[*position].item()!r} at {data.labels.place(position)}, but "
                f"counts are whole numbers from 0 to {counts.MOST_COUNT:g}. Correct it, or "
                "make it NaN if it is missing; for a rate, give the count and its exposure."
            )


@dataclass(frozen=True, eq=False)
class RateBlock(Block):
    """Poisson counts without predictors, whose rates are conjugate."""

    exposure: str | None
    moment_keys: ClassVar = _MOMENT_KEYS

    @property
    def features(self) -> list[str]:
        return ["mean", "log sigma"]

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.poisson import conjugate

        return Kernels.of(conjugate, "describe", "weigh_segments")

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        y, exposure = (
            np.nan_to_num(series[0].y.ravel()),
            counts.size_values(model, self.exposure, *series),
        )
        log_base = y * np.log(exposure) - scipy.special.gammaln(y + 1)
        return {"exposure": exposure, "log_base": log_base}

    def quantities(self, draws: Values) -> Values:
        return draws if self.exposure else {}


@dataclass(frozen=True, eq=False)
class CountBlock(GLMBlock):
    """Counts with predictors, overdispersion or pooling."""

    exposure: str | None
    moment_keys: ClassVar = _MOMENT_KEYS

    @property
    def orders(self) -> list[str]:
        orders = super().orders  # sigma rises with the mean
        return list(dict.fromkeys([orders[0], "sigma", *orders]))

    def law(self) -> Law:
        from pymc_regimes.blocks.glm import count_law

        return count_law.LAW

    def offsets(self, model: pm.Model, data: Observed) -> Floats:
        return np.log(counts.size_values(model, self.exposure, data))

    def quantities(self, draws: Values) -> Values:
        rates = {"rate": draws["rate"]} if self.exposure and "rate" in draws else {}
        return rates | super().quantities(draws)


@recorded
def SwitchingPoisson(
    name: str,
    chain: Any,
    X: Any = None,
    *,
    exposure: Any = None,
    overdispersed: bool = False,
    switching: Any = None,
    by_series: Any = None,
    prior: PoissonPrior | None = None,
    observed: Any,
    known: Any = None,
    dims: Any = None,
    sampler: Sampler = "gibbs",
) -> Tensor:
    """Add a series of counts whose rate switches, with priors and a Gibbs sampler.

    A count's mean is its exposure times the regime's rate. It adds ``{name}_rate``, or with
    ``X`` the log rate's ``{name}_coef``, regime by predictor with the intercept first.

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
    X : array or data frame, optional
        Row ``t`` drives count ``t``. Leading rows with NaN make those counts gaps.
    exposure : float, one per series, or values in any form that ``observed`` takes, optional
        The time, area or population behind each count; not its logarithm. Where it is zero,
        the count must be zero or NaN, and is a gap. Forecasts then need ``exposure=`` too.
    overdispersed : bool
        Make the counts negative binomial, with variance ``mean + dispersion * mean**2``, and
        add each regime's ``{name}_dispersion``. That is one over PyMC's ``alpha``.
    switching : list, optional
        What differs by regime, from "rate" (or "intercept"), "dispersion" and the columns of ``X``;
        by default all.
    by_series : list, optional
        What varies by series in a panel, from the same names. It adds ``{name}_series_rate`` or
        ``{name}_series_coef``, or ``{name}_series_dispersion``; see `SwitchingNormal`.
    prior : PoissonPrior, optional

    Examples
    --------
    >>> disasters = pr.datasets.load("coal_disasters")["disasters"]
    >>> with pm.Model():
    ...     y = pr.SwitchingPoisson("disasters", pr.BreakChain("era", 1), observed=disasters)
    ...     idata = pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1)
    ...     int(pr.changepoints(idata, state=0).end.idxmax())
    1891
    """
    prior = read_prior(prior, PoissonPrior)
    builder = LikelihoodBuilder(name, chain, sampler, observed, X)
    emission = Counts(is_stacked=True, title="SwitchingPoisson")
    emission.check_data(builder.data, "observed")
    exposures, sizes = None, np.ones(builder.data.values.shape)
    if exposure is not None:
        exposures, builder.data = counts.match_sizes(EXPOSURE, exposure, builder.data)
        sizes = sizes * exposures.filled[..., 0]
    is_seen, size = ~builder.data.is_gap, builder.size
    sample = counts.Sample(builder.data.values[is_seen], sizes[is_seen])

    noise = "dispersion" if overdispersed else None
    switches, noise_switches = read_switching(switching, builder.predictors, (), noise, "rate")

    linear: lin.Linear
    if builder.table is None:
        gamma, linear = rate_prior(prior, sample), lin.Level.of("rate", switches[0])
        start = np.exp(sample.starts(size, np.log(gamma[0] / gamma[1])))
        line = add_switching(builder, "rate", Prior("Gamma", *gamma), start, switches[0])
    else:
        plain, named = take_named(prior, builder)
        linear = coefficient_prior(plain, sample, builder.table, switches)
        linear = named.over(linear, builder.predictors)
        start = np.zeros((size, linear.mean.size))
        start[:, 0] = sample.starts(size, linear.mean[0])
        line = lin.add_coefficients(builder, linear, [builder.dim], start)
    table, dispersion = lin.add_table(builder, exposures), None
    if overdispersed:
        spread, first = Prior("Gamma", *prior.dispersion), counts.FIRST_DISPERSION
        dispersion = add_switching(builder, "dispersion", spread, first, noise_switches)

    scales = partial(counts.log_rate_scales, builder.data, sizes)
    pooling = Pooling(builder, by_series, linear, (noise, noise_switches), scales, "rate")
    if builder.table is None:
        mean = pooling.level("rate", line, is_positive=True)
    else:
        log_rate = lin.predict(pooling.coefficients(line), builder.table)
        mean = counts.rate_of(log_rate)
    if table:
        mean = mean * counts.size_tensor(table[1])
    if dispersion is not None:
        dispersion = pooling.noise("dispersion", dispersion)

    held = table and table[1].name
    block: Block = RateBlock(*builder.fields, held)
    if overdispersed or builder.table or pooling.pool:
        block = CountBlock(*builder.fields, linear, held, pool=pooling.pool)
    options = {"tables": {EXPOSURE: table}, "known": known, "dims": dims}
    return builder.finish(emission, [counts.count_distribution(mean, dispersion)], block, **options)
