"""A quantile that drifts as a random walk."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._typing import Tensor
from pymc_regimes.blocks.builder import Sampler
from pymc_regimes.blocks.contract import Block, Kernels, Observed, Values
from pymc_regimes.blocks.likelihood import LikelihoodBuilder
from pymc_regimes.blocks.priors import floats
from pymc_regimes.blocks.scales import scales_of
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.distributions.recording import recorded
from pymc_regimes.distributions.registration import add_coordinates
from pymc_regimes.inputs import require_between
from pymc_regimes.likelihoods.quantile.drift_fit import DriftFit
from pymc_regimes.likelihoods.quantile.model import (
    Quantile,
    QuantilePrior,
    asymmetric_laplace,
    read_tau,
    scale_prior,
)

_PRIORS = "drift_scale=, scale= and initial="


@dataclass(frozen=True, eq=False)
class DriftBlock(Block):
    tau: float
    scale: tuple[float, float] | float
    drift_scale: float
    initial: tuple[float, float]

    @property
    def is_exchangeable(self) -> bool:
        return False

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.quantile import drift

        return Kernels.of(drift)

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        prior = {"drift_scale": float(self.drift_scale), "initial": np.array(self.initial, float)}
        scale = {"a": 0.0, "b": 0.0, "scale": self.scale}  # a fixed one has no prior
        if isinstance(self.scale, tuple):
            scale = {"a": float(self.scale[0]), "b": float(self.scale[1])}
        level = values["level"].reshape(series[0].y.shape)
        return {"tau": self.tau, "level": level} | prior | scale

    def reader(self) -> Any:

        return DriftFit


@recorded
def DynamicQuantile(
    name: str,
    tau: float,
    *,
    observed: Any,
    drift_scale: float | None = None,
    scale: tuple[float, float] | float | None = None,
    initial: tuple[float, float] | None = None,
    sampler: Sampler = "gibbs",
) -> Tensor:
    """Add a series whose ``tau`` quantile drifts as a Gaussian random walk.

    It adds the quantile at each time, ``{name}_level``; the sd of its steps, ``{name}_drift``;
    and the asymmetric Laplace scale, ``{name}_scale``. Priors left as None follow the data.

    Parameters
    ----------
    name : str
    tau : float
        Strictly between 0 and 1.
    observed
        Several series each get a level, and share the rest.
    drift_scale : float, optional
        The drift is ``HalfNormal(drift_scale)``; by default a quarter of the noise.
    scale : (a, b) or float, optional
        As in `QuantilePrior`.
    initial : (mean, sd), optional
        The normal prior on the first level.

    Examples
    --------
    >>> rate = pr.datasets.load("us_real_interest")["real_rate"]
    >>> with pm.Model() as model:
    ...     y = pr.DynamicQuantile("rate", 0.9, observed=rate)
    >>> model["rate_level"].type.shape
    (103,)
    """
    tau, builder = read_tau(tau), LikelihoodBuilder(name, [[1.0]], sampler, observed)
    data = builder.data
    if data.labels.n_steps < 2:
        raise ValueError("observed has one point, and a quantile needs two to drift between.")
    if initial is None:
        scales = scales_of(data, _PRIORS)
        initial = float(np.quantile(scales.values, tau)), 2.5 * scales.sd
    if drift_scale is None:
        drift_scale = 0.25 * scales_of(data, _PRIORS).noise
    require_between("drift_scale", drift_scale)
    require_between("The sd in initial", initial[1])

    dims = add_coordinates(builder.model, name, data)
    drift = builder.free("drift", Prior("HalfNormal", drift_scale), drift_scale)
    first, shape = pm.Normal.dist(*floats(*initial)), data.labels.shape
    walk = pm.GaussianRandomWalk.dist(sigma=drift, init_dist=first, shape=shape)
    level = builder.free("level", walk, initial[0], dims)
    scale = scale_prior(QuantilePrior(scale).scale, data, tau)
    if isinstance(scale, tuple):
        spread = builder.free("scale", Prior("InverseGamma", *scale, shape=()), 2 * scale[1])
    else:
        spread = pt.constant(np.array(scale))
    emission = Quantile(is_stacked=True, title="DynamicQuantile", tau=tau)
    law = asymmetric_laplace(level[..., None], spread, tau)
    block = DriftBlock(*builder.fields, tau, scale, drift_scale, initial)
    return builder.finish(emission, [law], block, dims=dims)
