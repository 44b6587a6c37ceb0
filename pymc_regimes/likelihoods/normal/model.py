"""Normal regimes under the hierarchical prior of Castellano and Scaccia."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks.builder import Sampler, floats
from pymc_regimes.blocks.contract import Block, Kernels, Series, Values
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.scales import scales_of, spread_starts
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.inputs import Data, require_between, require_pair


@dataclass(frozen=True)
class NormalPrior:
    """The prior of `SwitchingNormal`. Fields left as None follow the data's scale.

    In each regime ``1 / sigma**2 ~ Gamma(precision_shape, rate=zeta + floor)`` and
    ``mu ~ Normal(center, kappa * sigma**2)``.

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

    def __post_init__(self) -> None:
        require_between("precision_shape", self.precision_shape)
        object.__setattr__(self, "mean_scale", require_pair("mean_scale", self.mean_scale))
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
    regime_axes: ClassVar = {"mu": (0,), "sigma": (0,)}

    @property
    def features(self) -> list[str]:
        return ["mean", "log sigma"]

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.normal import update

        return Kernels.of(update)

    def fields(self, model: pm.Model, series: list[Series], values: Values) -> dict[str, Any]:
        return {"prior": self.prior}


def SwitchingNormal(
    name: str,
    chain: Any,
    *,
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
    numbers = _complete(read_prior(prior, NormalPrior), data)
    center, shape, f, h, q, r, floor = floats(*numbers)
    levels, sd = spread_starts(data, size, float(center), float(np.sqrt(f / h / shape)))

    zeta = builder.free("zeta", pm.Gamma.dist(f, h), shape * sd**2)
    kappa = builder.free("kappa", pm.InverseGamma.dist(q, r), 1.0)
    variance = pm.InverseGamma.dist(shape, zeta + floor, shape=size)
    sigma = builder.free("sigma", variance, sd, dim, is_root=True)
    mu = builder.free("mu", pm.Normal.dist(center, kappa**0.5 * sigma), levels, dim)
    law, block = pm.Normal.dist(mu, sigma), NormalBlock(*builder.fields, numbers)
    return builder.finish(emission, [law], block, known=known, dims=dims)
