"""Hierarchical Markov normal mixtures (Geweke and Amisano)."""

from dataclasses import dataclass
from math import lgamma
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes import kernels
from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.builder import Sampler
from pymc_regimes.blocks.contract import Kernels, Observed, Values
from pymc_regimes.blocks.design import LinearBlock
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.priors import floats
from pymc_regimes.blocks.scales import scales_of
from pymc_regimes.blocks.specification import Parameter, Prior
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.distributions.recording import recorded
from pymc_regimes.inputs import require_between, require_count, require_pair

_MAX_COMPONENTS = 32


@dataclass(frozen=True)
class MixturePrior:
    """The prior of `SwitchingMixture`. Fields left as None follow the data's scale.

    A component's precision is the product ``h * h_i * h_ij`` of an overall, a regime's and
    its own. Each has ``s2 * h ~ ChiSquared(nu)``, which also keeps a component from
    collapsing onto tied values.

    Parameters
    ----------
    precision : (s2, nu), optional
        For ``h``; by default ``(4 * variance of the data, 4)``.
    regime_precision, component_precision : (s2, nu)
        For each ``h_i`` and each ``h_ij``.
    regime_mean_precision : float
        Times ``h``, the prior precision of the contrasts between regime means.
    component_mean_precision : float
        Times ``h * h_i``, that of the contrasts between a regime's component means.
    concentration : float
        Of the Dirichlet prior on each regime's weights.
    coef_scale, coef_mean : float or one per coefficient, optional
        The normal prior on the intercept and the slopes; the mean is zero if the scale is given.

    Examples
    --------
    >>> pr.MixturePrior(precision=(4.0, 4.0), coef_scale=1.0).concentration
    1.0
    """

    precision: tuple[float, float] | None = None
    regime_precision: tuple[float, float] = (3.0, 3.0)
    component_precision: tuple[float, float] = (4.0, 4.0)
    regime_mean_precision: float = 1.0
    component_mean_precision: float = 1.0
    concentration: float = 1.0
    coef_scale: Any = None
    coef_mean: Any = None

    def __post_init__(self) -> None:
        for name in ("precision", "regime_precision", "component_precision"):
            if name != "precision" or self.precision is not None:
                object.__setattr__(self, name, require_pair(name, getattr(self, name)))
        for name in ("regime_mean_precision", "component_mean_precision", "concentration"):
            require_between(name, getattr(self, name))


def complement(p: Any, xp: Any = np) -> Any:
    """Give orthonormal columns orthogonal to ``p``, smooth in it; ``xp`` is NumPy or PyTensor."""
    size = p.shape[-1] if xp is np else p.type.shape[-1]
    p = xp.maximum(p, 1e-100)
    norms = xp.sqrt(xp.cumsum(p**2, axis=-1))
    above = (
        np.triu(np.ones((size, size - 1)))
        * p[..., :, None]
        * (p[..., 1:] / norms[..., :-1])[..., None, :]
    )
    return (above - np.eye(size, size - 1, -1) * norms[..., None, :-1]) / norms[..., None, 1:]


def zero_mean(p: Any, contrasts: Any, xp: Any = np) -> Any:
    """Turn free contrasts into values whose mean under ``p`` is zero."""
    return (complement(p, xp) * contrasts[..., None, :]).sum(-1)


@dataclass(frozen=True, eq=False)
class MixtureBlock(LinearBlock):
    prior: MixturePrior
    precision: tuple[float, float]

    @property
    def packed(self) -> dict[str, Parameter]:
        return self.parameters | {"level": Parameter("real", ("regime",))}

    @property
    def uses_chain(self) -> bool:
        return "regime_contrasts" in self.variables

    @property
    def features(self) -> list[str]:
        return ["mean", "log sigma"]

    @property
    def work(self) -> int:
        return super().work + 2 * self.parameters["component_precision"].start.size

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.mixture import update

        return Kernels.of(
            update, "describe", "log_prior", "draw_unused", "recount", "explore", "tidy"
        )

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        prior, size = self.prior, len(values["regime_precision"])
        absent = {"level": np.empty(0), "P": np.empty((0, 0))} if not self.uses_chain else {}
        if "weights" not in values:
            absent |= {"weights": np.ones((size, 1)), "component_contrasts": np.empty((size, 0))}
        own = {
            "pairs": np.array([self.precision, prior.regime_precision, prior.component_precision]),
            "contrasts": np.zeros(size),  # the intercept, then the regimes' contrasts
            "between": float(prior.regime_mean_precision),
            "within": float(prior.component_mean_precision),
            "concentration": np.full(
                values["component_precision"].shape[1], float(prior.concentration)
            ),
        }
        return super().fields(model, series, values) | absent | own

    def pack(self, values: Values, P: Any) -> Values:
        packed = dict(values)
        if self.uses_chain:
            means = zero_mean(
                kernels.numerics.stationary.stationary(P), packed.pop("regime_contrasts")
            )
            packed["level"] = values["coef"][0] + means
        return packed

    def unpack(self, values: Values, P: Any) -> Values:
        unpacked = dict(values)
        if self.uses_chain:
            law, level = kernels.numerics.stationary.stationary(P), unpacked.pop("level")
            unpacked["coef"] = np.r_[law @ level, values["coef"][1:]]
            unpacked["regime_contrasts"] = (level - law @ level) @ complement(law)
        return unpacked

    def in_use(self, values: Values) -> dict[str, Bools]:
        return {"coef": np.arange(values["coef"].size) >= self.uses_chain}

    def tidied(self, values: Values) -> tuple[Values, float]:
        if "weights" not in values:
            return values, 0.0
        order = np.argsort(-values["component_precision"], kind="stable")
        means = zero_mean(values["weights"], values["component_contrasts"])
        precision, weights, means = (
            np.take_along_axis(x, order, -1)
            for x in (values["component_precision"], values["weights"], means)
        )
        contrasts = (complement(weights) * means[..., None]).sum(-2)
        own = {"component_precision": precision, "weights": weights}
        return values | own | {"component_contrasts": contrasts}, lgamma(order.shape[-1] + 1)


@recorded
def SwitchingMixture(
    name: str,
    chain: Any,
    n_components: int,
    X: Any = None,
    *,
    serial_correlation: bool = True,
    prior: MixturePrior | None = None,
    observed: Any,
    known: Any = None,
    dims: Any = None,
    sampler: Sampler = "gibbs",
) -> Tensor:
    """Add a series whose persistent regimes each emit a mixture of normals.

    In regime ``i`` and component ``j`` the mean is ``X @ {name}_coef + {name}_regime_mean[i] +
    {name}_component_mean[i, j]`` and the standard deviation ``{name}_sigma[i, j]``, with
    probability ``{name}_weights[i, j]``. Regime means average to zero under the stationary
    law, and component means within each regime. Components are numbered by increasing sigma.

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
        With serial correlation, one constant irreducible matrix.
    n_components : int
    X : array or data frame, optional
        Regressors, whose coefficients are the same in every regime.
    serial_correlation : bool
        If false the regime means are zero, so the series is uncorrelated though its
        squares are not.
    prior : MixturePrior, optional

    Examples
    --------
    >>> changes = pr.datasets.load("us_treasury_monthly")["tcm1y"].diff()
    >>> with pm.Model() as model:
    ...     y = pr.SwitchingMixture("y", pr.DirichletChain("regime", 2), 3, observed=changes)
    >>> model["y_sigma"].type.shape
    (2, 3)
    """
    builder = LikelihoodBuilder(name, chain, sampler, observed, X)
    chain, data, prior = builder.chain, builder.data, read_prior(prior, MixturePrior)
    size, width = chain.n_states, require_count("n_components", n_components, most=_MAX_COMPONENTS)
    has_regime_means = serial_correlation and size > 1
    law = chain.stationary_law("SwitchingMixture") if has_regime_means else None
    precision = prior.precision or (4 * scales_of(data, "MixturePrior").sd ** 2, 4.0)
    table = builder.table
    linear = lin.plain_prior(prior, data, table, np.mean)

    def add_precision(role: str, pair: tuple[float, float], start: Any, dims: Any) -> Tensor:
        s2, nu = floats(*pair)
        return builder.free(
            role, Prior("Gamma", nu / 2, s2 / 2, shape=np.shape(start)), start, dims
        )

    def add_contrasts(role: str, precision: Tensor, shape: tuple[int, ...], dims: Any) -> Tensor:
        dims = (*dims, builder.coordinate(role[:-1], range(shape[-1])))
        return builder.free(role, pm.Normal.dist(0, precision**-0.5, shape=shape), 0.0, dims)

    cells = dim, _ = builder.dim, builder.coordinate("component", range(width))
    h = add_precision("precision", precision, precision[1] / precision[0], None)
    h_i = add_precision("regime_precision", prior.regime_precision, _ladder(size), dim)
    h_ij = add_precision(
        "component_precision", prior.component_precision, np.tile(_ladder(width), (size, 1)), cells
    )
    sigma = builder.derived("sigma", (h * h_i[:, None] * h_ij) ** -0.5, cells)
    mean = lin.predict(lin.add_coefficients(builder, linear, [], linear.mean)[None], table)[
        ..., None
    ]
    slots = {}
    if has_regime_means:
        slots = {builder.coordinate("regime_contrast", range(size - 1)): 1}
        builder.slot_dims.update(slots if chain.has_unknown_count else ())
        between = prior.regime_mean_precision * h
        contrasts = add_contrasts("regime_contrasts", between, (size - 1,), [])
        mean = mean + builder.derived("regime_mean", zero_mean(law, contrasts, pt), dim)[:, None]
    weights = pt.ones((size, 1))
    if width > 1:
        concentration = np.full((size, width), float(prior.concentration))
        weights = builder.free("weights", Prior("Dirichlet", concentration), 1 / width, cells)
        within = prior.component_mean_precision * h * h_i[:, None]
        contrasts = add_contrasts("component_contrasts", within, (size, width - 1), [dim])
        mean = mean + builder.derived("component_mean", zero_mean(weights, contrasts, pt), cells)

    emission = Independent(is_stacked=True, title="SwitchingMixture")
    block = MixtureBlock(*builder.fields, linear, prior, precision, slot_dims=slots)
    mixture = pm.NormalMixture.dist(weights, mean, sigma)
    return builder.finish(emission, [mixture], block, known=known, dims=dims)


def _ladder(size: int) -> Floats:
    """Give different initial precisions, so that no two start alike."""
    return 4.0 ** (((size - 1) / 2 - np.arange(size)) / size)
