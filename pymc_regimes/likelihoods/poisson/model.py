"""Counts whose rate switches."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Variable

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.builder import Sampler, floats
from pymc_regimes.blocks.contract import Block, Kernels, Observed, Values
from pymc_regimes.blocks.design import LinearBlock
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.ordering import MEAN, SIGMA
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.inputs import (
    EXPOSURE,
    Data,
    Predictors,
    line_up,
    read_exposure,
    without_unexposed,
)
from pymc_regimes.inputs.exposure import require_exposures
from pymc_regimes.likelihoods.poisson.prior import (
    PoissonPrior,
    Sample,
    coefficient_prior,
    rate_prior,
)

# Means are held within these. At zero the gradient is NaN, and no larger count can be drawn.
_LEAST_MEAN, _MOST_MEAN = 1e-290, 1e15
_MOST_COUNT = 1e12  # beyond it, rounding spoils the log density
_FIRST_DISPERSION = 0.1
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
        for position in np.argwhere((y < 0) | (y > _MOST_COUNT) | (y != np.round(y)))[:1]:
            raise ValueError(
                f"{argument} is {y[*position].item()!r} at {data.labels.place(position)}, but "
                f"counts are whole numbers from 0 to {_MOST_COUNT:g}. Correct it, or make it NaN "
                "if it is missing; for a rate, give the count and its exposure."
            )


def _data_fields(model: pm.Model, exposure: str | None, data: Observed) -> dict[str, Floats]:
    """Give the counts and exposures end to end, and the log density's terms in them alone."""
    values = 1.0 if exposure is None else lin.table_values(model[exposure])[..., 0]
    y, exposures = data.y.ravel(), np.broadcast_to(values, data.observed.shape).ravel()
    return {
        "y": y,
        "exposure": exposures.copy(),
        "log_exposure": np.log(np.maximum(exposures, _LEAST_MEAN)),
        "log_factorial": scipy.special.gammaln(np.nan_to_num(y) + 1),
    }


@dataclass(frozen=True, eq=False)
class RateBlock(Block):
    """Poisson counts without predictors, whose rates are conjugate."""

    exposure: str | None  # the name of the model's data variable
    prior: tuple[float, float]
    regime_axes: ClassVar = {"rate": (0,)}
    moment_keys: ClassVar = _MOMENT_KEYS

    @property
    def features(self) -> list[str]:
        return ["mean", "log sigma"]

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.poisson import update

        return Kernels.of(update)

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        return _data_fields(model, self.exposure, *series) | {"prior": np.array(self.prior)}

    def quantities(self, draws: Values) -> Values:
        return draws if self.exposure else {}


@dataclass(frozen=True, eq=False)
class LogLinearBlock(LinearBlock):
    """Counts with predictors or overdispersion. A rate is a line with an intercept alone."""

    exposure: str | None
    rate_prior: tuple[float, float]  # zeros if there are predictors
    dispersion_prior: tuple[float, float]
    regime_axes: ClassVar = {"rate": (0,), "coef": (0,), "dispersion": (0,)}
    moment_keys: ClassVar = _MOMENT_KEYS

    @property
    def work(self) -> int:
        return 10 * self.linear.mean.size + 100 * ("dispersion" in self.variables)

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.poisson import log_linear

        return Kernels.of(log_linear)

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        # What the model lacks is empty, so that one compilation serves every variant.
        own = {"rate": np.empty(0), "coef": np.empty((0, 1)), "dispersion": np.empty(0)} | values
        design = super().fields(model, series, own)["design"]
        design.precision[:] *= "coef" in values
        data = _data_fields(model, self.exposure, *series)
        seen = data["exposure"][~np.isnan(data["y"])]
        return (own | data) | {
            "design": design,
            "rate_prior": np.array(self.rate_prior),
            "dispersion_prior": np.array(self.dispersion_prior),
            "mean_exposure": float(seen.mean()) if seen.size else 1.0,
            "is_one_series": len(series[0].y) == 1,
            "most_log_mean": np.log(_MOST_MEAN),
        }

    def in_use(self, values: Values) -> dict[str, Any]:
        return {}

    def quantities(self, draws: Values) -> Values:
        shown = ("rate", "dispersion") if self.exposure else ("dispersion",)
        return {role: draws[role] for role in shown if role in draws}


def _read_exposure(exposure: Any, data: Data) -> Predictors:
    """Match exposures to the counts. Those of a panel are held by series, as later ones may be."""
    if not isinstance(exposure, Variable):
        labels = data.labels
        table = read_exposure(exposure, labels, labels.shape).matched_to(labels)
        values = np.broadcast_to(table.values, (*labels.shape, 1))
        return replace(table, values=values, labels=replace(labels, columns=table.labels.columns))
    held = lin.read_table(exposure, EXPOSURE)
    if held is None or len(held.names) > 1:
        raise ValueError("As a pm.Data, exposure must have the axes (time,) or (series, time, 1).")
    require_exposures(held)
    return held.matched_to(data.labels)


def _law(mean: Tensor, dispersion: Tensor | None) -> Tensor:
    mean = pt.clip(mean, _LEAST_MEAN, _MOST_MEAN)
    if dispersion is None:
        return pm.Poisson.dist(mean)
    p = pt.minimum(1 / (1 + dispersion * mean), np.nextafter(1, 0))  # PyMC refuses one
    return pm.NegativeBinomial.dist(n=1 / dispersion, p=p)


def SwitchingPoisson(
    name: str,
    chain: Any,
    X: Any = None,
    *,
    exposure: Any = None,
    overdispersed: bool = False,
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
    exposures = None if exposure is None else _read_exposure(exposure, builder.data)
    sizes = np.ones(builder.data.values.shape)
    if exposures is not None:
        lined_up = line_up(builder.data, [exposures])
        builder.data = without_unexposed(lined_up, exposures.values, "observed")
        sizes = sizes * exposures.filled[..., 0]
    is_seen, size = ~builder.data.is_gap, builder.size
    sample = Sample(builder.data.values[is_seen], sizes[is_seen])

    if builder.table is None:
        gamma, linear = rate_prior(prior, sample), lin.Linear(None, (), 0, np.zeros(1), np.ones(1))
        start = np.exp(sample.starts(size, np.log(gamma[0] / gamma[1])))
        mean = builder.free("rate", pm.Gamma.dist(*floats(*gamma), shape=size), start, builder.dim)
    else:
        gamma, linear = (0.0, 0.0), coefficient_prior(prior, sample, builder.table)
        start = np.zeros((size, linear.mean.size))
        start[:, 0] = sample.starts(size, linear.mean[0])
        log_rate = lin.predict(
            lin.add_coefficients(builder, linear, [builder.dim], start), builder.table
        )
        mean = pt.exp(pt.minimum(log_rate, -np.log(_LEAST_MEAN) / 2))
    if table := lin.add_table(builder, exposures):
        mean = mean * (table[1] if table[1].ndim == 1 else table[1][..., 0])[..., None]
    dispersion = None
    if overdispersed:
        spread = pm.Gamma.dist(*floats(*prior.dispersion), shape=size)
        dispersion = builder.free("dispersion", spread, _FIRST_DISPERSION, builder.dim)

    held = table and table[1].name
    block: Block = RateBlock(*builder.fields, held, gamma)
    if overdispersed or builder.table:
        block = LogLinearBlock(*builder.fields, linear, held, gamma, prior.dispersion)
    options = {"exposure": table, "known": known, "dims": dims}
    return builder.finish(emission, [_law(mean, dispersion)], block, **options)
