"""Normal regimes under the hierarchical prior of Castellano and Scaccia."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pymc as pm

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks.builder import Sampler
from pymc_regimes.blocks.contract import Block, Kernels, Observed, Values
from pymc_regimes.blocks.glm.normal import RegressionBlock
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.linear import Level
from pymc_regimes.blocks.pooling.likelihood import Pooling
from pymc_regimes.blocks.priors import floats, places_of
from pymc_regimes.blocks.scales import scales_of, spread_sds, spread_starts
from pymc_regimes.blocks.sharing import (
    DEFAULT_NU,
    add_nu,
    add_switching,
    read_switching,
    tail_quantities,
)
from pymc_regimes.blocks.specification import Of, Prior, Product, Sum
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.distributions.recording import recorded
from pymc_regimes.inputs import Data, require_between, require_pair


@dataclass(frozen=True)
class NormalPrior:
    """The prior of `SwitchingNormal`. Fields left as None follow the data's scale.

    In each regime ``1 / sigma**2 ~ Gamma(precision_shape, rate=zeta + floor)`` and
    ``mu ~ Normal(center, kappa * sigma**2)``. A mean that the regimes share has
    ``(f / h + floor) / precision_shape``, a typical variance, in place of ``sigma**2``.

    Parameters
    ----------
    center : float, optional
        By default the middle of the data's range.
    precision_shape : float
    precision_rate : (f, h), optional
        ``zeta ~ Gamma(f, rate=h)``; by default ``(0.2, 10 / range**2)``.
    mean_scale : (q, r)
        ``kappa ~ InverseGamma(q, r)``.
    floor : float, optional
        Keeps a regime from collapsing onto tied values, where the posterior would be
        improper. By default a thousandth of the noise variance, but zero if
        ``precision_rate`` is given.
    nu : (shape, rate)
        The Gamma prior on the degrees of freedom of Student tails.

    Examples
    --------
    >>> prior = pr.NormalPrior(center=0.0, precision_rate=(2.0, 4.0), mean_scale=(2.0, 6.0))
    >>> prior.precision_shape
    2.0
    """

    center: float | None = None
    precision_shape: float = 2.0
    precision_rate: tuple[float, float] | None = None
    mean_scale: tuple[float, float] = (2.0, 2.0)
    floor: float | None = None
    nu: tuple[float, float] = field(default=DEFAULT_NU, kw_only=True)

    def __post_init__(self) -> None:
        require_between("precision_shape", self.precision_shape)
        object.__setattr__(self, "mean_scale", require_pair("mean_scale", self.mean_scale))
        object.__setattr__(self, "nu", require_pair("nu", self.nu))
        if self.precision_rate is not None:
            rate = require_pair("precision_rate", self.precision_rate)
            object.__setattr__(self, "precision_rate", rate)
        if self.center is not None:
            require_between("center", self.center, -np.inf)
        if self.floor:
            require_between("floor", self.floor)


def _complete(prior: NormalPrior, data: Data) -> Floats:
    """Give center, precision_shape, f, h, q, r and floor, the order that the kernels take."""
    if prior.center is None:
        values = scales_of(data, "NormalPrior").values
        prior = replace(prior, center=(values.min() + values.max()) / 2)
    rate, floor = prior.precision_rate, prior.floor
    if rate is None:
        scales = scales_of(data, "NormalPrior")
        rate = 0.2, 10 / float(np.ptp(scales.values)) ** 2
        floor = 1e-3 * scales.noise**2 if floor is None else floor
    return np.array(
        [prior.center, prior.precision_shape, *rate, *prior.mean_scale, floor or 0.0], float
    )


@dataclass(frozen=True, eq=False)
class NormalBlock(Block):
    prior: Floats

    @property
    def features(self) -> list[str]:
        return ["mean", "log sigma"]

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.normal import update

        return Kernels.of(update, "describe", "weigh_segments", "split", "merge")

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        return {"prior": self.prior}


@dataclass(frozen=True, eq=False)
class PartialNormalBlock(NormalBlock):
    """Has a shared mean or sigma, or Student tails."""

    @property
    def orders(self) -> list[str]:
        return [
            name for name, role in (("mean", "mu"), ("sigma", "sigma")) if role in self.variables
        ]

    @property
    def work(self) -> int:
        return 4 + 20 * ("nu" in self.variables)

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.normal import partial_update

        return Kernels.of(partial_update, "describe")

    def quantities(self, draws: Values) -> Values:
        return tail_quantities(draws)

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        # Its kernels find each value by one name, in an array of one entry if it is shared.
        named = {self.parameters[role].name: x.reshape(-1) for role, x in values.items()}
        places = {self.parameters[role].name: x.ravel() for role, x in places_of(values).items()}
        own = {name: named.get(name, np.empty(0)) for name in ("mu", "sigma", "nu")}
        own |= {f"{name}_entries": places[name] for name in ("mu", "sigma")}
        return own | {"prior": self.prior, "shared_mu": None, "shared_sigma": None}


@dataclass(frozen=True, eq=False)
class PooledNormalBlock(RegressionBlock):
    """Has a mean or a sigma that varies by series."""

    hyperparameters: ClassVar = "zeta", "kappa"

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.normal.update import draw_hyperparameters

        plain = super().kernels()
        return replace(plain, update=(draw_hyperparameters, *plain.update))


@recorded
def SwitchingNormal(
    name: str,
    chain: Any,
    *,
    switching: Any = None,
    by_series: Any = None,
    tails: Literal["normal", "student"] = "normal",
    prior: NormalPrior | None = None,
    observed: Any,
    known: Any = None,
    dims: Any = None,
    sampler: Sampler = "gibbs",
) -> Tensor:
    """Add a normal series whose mean and variance switch, with priors and a Gibbs sampler.

    It adds ``{name}_mu`` and ``{name}_sigma``, and the hyperparameters ``{name}_zeta`` and
    ``{name}_kappa``. Exchangeable regimes are numbered by increasing mean, or by increasing
    sigma where the means do not tell them apart; see `RegimeGibbs`.

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
    switching : list of "mean" and "sigma", optional
        What differs by regime; by default both. The other repeats along the axis of regimes.
    by_series : list of "mean" and "sigma", optional
        What varies by series in a panel, about the population's ``{name}_mu`` and ``{name}_sigma``.
        It adds ``{name}_series_mu`` or ``{name}_series_sigma``, and their learnt ``{name}_spread``
        and ``{name}_regime_spread``. A dict also gives the scale of each one's prior.
    tails : {"normal", "student"}
        Student tails keep an outlier from taking a regime. They add the degrees of freedom
        ``{name}_nu``, the same in all regimes, and make sigma a scale.
    prior : NormalPrior, optional

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("flow", pr.BreakChain("era", 1), observed=flow)
    ...     idata = pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1)
    ...     int(pr.changepoints(idata, state=0).end.idxmax())
    1898
    """
    builder = LikelihoodBuilder(name, chain, sampler, observed)
    emission = Independent(is_stacked=True, title="SwitchingNormal")
    data, size, dim = builder.data, builder.size, builder.dim
    [mean_switches], sigma_switches = read_switching(switching)
    prior = read_prior(prior, NormalPrior)
    numbers = _complete(prior, data)
    center, shape, f, h, q, r, floor = floats(*numbers)
    levels, sd = spread_starts(data, size, float(center), float(np.sqrt(f / h / shape)))

    builder.free("zeta", Prior("Gamma", f, h), shape * sd**2)
    builder.free("kappa", Prior("InverseGamma", q, r), 1.0)
    sigma_prior = Prior("InverseGamma", shape, Sum((Of("zeta"), floor)), is_of_square=True)
    sds = sd if mean_switches else spread_sds(sd, size)
    sigma = add_switching(builder, "sigma", sigma_prior, sds, sigma_switches)
    unit = Of("sigma") if mean_switches else float(np.sqrt((f / h + floor) / shape))
    mu_prior = Prior("Normal", center, Product((Of("kappa", 0.5), unit)))
    if mean_switches:
        mu = builder.free("mu", mu_prior, levels, dim)
    else:
        mu = add_switching(builder, "mu", mu_prior, levels, switches=False)
    nu = add_nu(builder, tails, prior.nu)
    level = Level.of("mu", mean_switches)
    pooling = Pooling(builder, by_series, level, ("sigma", sigma_switches))
    mu, sigma = pooling.level("mu", mu), pooling.noise("sigma", sigma)
    law = pm.Normal.dist(mu, sigma) if nu is None else pm.StudentT.dist(nu, mu=mu, sigma=sigma)
    block: Block = NormalBlock(*builder.fields, numbers)
    if pooling.pool:
        block = PooledNormalBlock(*builder.fields, level, pool=pooling.pool)
    elif not (mean_switches and sigma_switches and nu is None):
        block = PartialNormalBlock(*builder.fields, numbers)
    return builder.finish(emission, [law], block, known=known, dims=dims)
