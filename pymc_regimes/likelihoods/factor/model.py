"""The variables of the switching factor model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks.builder import Sampler
from pymc_regimes.blocks.contract import Block
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.distributions.recording import recorded
from pymc_regimes.inputs import read_variables, require_choice, require_count
from pymc_regimes.likelihoods.factor.emission import CommonFactor, FactorInputs
from pymc_regimes.likelihoods.factor.prior import FactorPrior, centers_and_scales, first_component

#: NUTS starts within one of each free value. In tenths, that cannot turn a loading's sign, or
#: make the last regime one of booms, which is a minor mode that NUTS would not leave.
_TENTH = 0.1
_USUAL_LOADING = 0.4  # in sds of its column
#: Of the Beta prior on a first partial autocorrelation. The factor's has an sd of 0.2, since its
#: persistence is mostly for the regimes to explain.
_STRENGTHS = {"rho": 12.0, "own_rho": 2.0}
_KINDS = "ordinary", "wide", "extreme"


@dataclass(frozen=True, eq=False)
class FactorBlock(Block):
    center: Floats
    scale: Floats

    @property
    def is_exchangeable(self) -> bool:
        return False

    @property
    def orders(self) -> list[str]:
        return ["mean"]


def _add_autoregression(
    builder: LikelihoodBuilder, role: str, n_lags: int, dims: Sequence[str]
) -> Tensor:
    """Add coefficients that are stationary, since they come from partial autocorrelations."""
    lead = tuple(len(builder.model.coords[dim]) for dim in dims)
    if not n_lags:
        return pt.zeros((*lead, 0))
    dims = *dims, builder.coordinate(f"{role}_lag", range(1, n_lags + 1))
    strength = np.broadcast_to(_STRENGTHS[role] * np.arange(1, n_lags + 1), (*lead, n_lags))
    partial = 2 * builder.free(f"{role}_partial", Prior("Beta", strength, strength), 0.5, dims) - 1
    rho = partial[..., :1]
    for lag in range(1, n_lags):  # Durbin and Levinson
        last = partial[..., lag : lag + 1]
        rho = pt.concatenate([rho - last * rho[..., ::-1], last], -1)
    return builder.derived(role, pt.specify_shape(rho, (*lead, n_lags)), dims)


def _add_means(builder: LikelihoodBuilder, prior: FactorPrior, switches: bool) -> Tensor:
    size = builder.size
    if builder.chain.end is not None and switches:  # eras come in their own order
        return builder.free("mu", Prior("Normal", 0, 2, shape=size), 0, builder.dim)
    tenths = builder.free("highest_mu_tenths", Prior("Normal", 0, 1 / _TENTH), 3.0 * switches)
    mu = _TENTH * tenths + np.zeros(size)
    if switches and size > 1:
        dim = builder.coordinate("step", range(1, size))
        gaps = builder.free(
            "gap", Prior("Gamma", *prior.gap, shape=size - 1), np.divide(*prior.gap), dim
        )
        mu = mu - np.triu(np.ones((size, size - 1))) @ gaps
    return builder.derived("mu", mu, builder.dim)


def _add_sigmas(builder: LikelihoodBuilder, switches: bool) -> Tensor:
    """The last regime's is one, which sets the factor's unit."""
    if not switches or builder.size == 1:
        return pt.ones(builder.size)
    dim, law = (
        builder.coordinate("step", range(1, builder.size)),
        Prior("LogNormal", 0.3, 0.5, shape=builder.size - 1),
    )
    ratios = builder.free("sigma_ratio", law, 1.5, dim)
    return builder.derived("sigma", pt.concatenate([ratios, np.ones(1)]), builder.dim)


def _add_loadings(builder: LikelihoodBuilder, standard: Floats, names: Sequence[Any]) -> Tensor:
    """Give them in sds of their columns."""
    start = _USUAL_LOADING * first_component(standard)
    first = builder.free(
        "first_loading", Prior("Gamma", 2, 2 / _USUAL_LOADING), max(start[0], _TENTH)
    )
    law, dim = (
        Prior("Normal", 0, 0.6 / _TENTH, shape=len(names) - 1),
        builder.coordinate("other_column", names[1:]),
    )
    others = builder.free("loading_tenths", law, start[1:] / _TENTH, dim)
    return pt.concatenate([first[None], _TENTH * others])


def _add_outliers(builder: LikelihoodBuilder, prior: FactorPrior) -> tuple[Tensor, Tensor]:
    """With one kind of outlier, either strikes or a pandemic would be left to take a regime."""
    kinds, wide = builder.coordinate("row_kind", _KINDS), builder.coordinate("outlier", _KINDS[1:])
    means, counts = np.subtract(prior.outlier_scales, 1), np.array(prior.outlier_shares, float)
    excess = builder.free("outlier_excess", Prior("Gamma", 3, 3 / means), means, wide)
    shares = builder.free("row_share", Prior("Dirichlet", counts), counts / counts.sum(), kinds)
    return pt.concatenate([np.ones(1), builder.derived("outlier_scale", 1 + excess, wide)]), shares


@recorded
def SwitchingFactor(
    name: str,
    chain: Any,
    *,
    lags: int = 2,
    own_lags: int = 2,
    switching: Any = ("mean",),
    outliers: bool = True,
    prior: FactorPrior | None = None,
    observed: Any,
    known: Any = None,
    dims: Any = None,
    sampler: Sampler = "nuts",
) -> Tensor:
    """Add several indicators that follow one common factor, whose mean switches.

    This is Kim and Nelson's (1998) model of the business cycle::

        factor[t] = mu[regime] + rho @ (its lags) + Normal(0, 1)
        y[t, i] = center[i] + loading[i] * factor[t] + own[t, i]
        own[t, i] = own_rho[i] @ (its lags) + Normal(0, own_sigma[i])

    It adds each of these as ``{name}_mu`` and so on. Regime 0 has the lowest ``mu``, and the first
    column loads positively, so put one first that rises with the cycle. `state_estimates` gives
    the factor. The density is that of Kim's filter, and NUTS samples it, with the chain.

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
    lags, own_lags : int
        The orders of the factor's autoregression, and of each column's own noise.
    switching : list
        What differs by regime, from "mean", "sigma" (of the factor's shock) and "lags".
    outliers : bool
        Whether some rows are wide, as in a strike, or extreme, as in April 2020. All their moves,
        ``mu`` included, are ``{name}_outlier_scale`` times as large, so that they neither rule the
        fit nor take a regime.
    prior : FactorPrior, optional
    observed
        Its columns are the indicators, as growth rates and not levels. They may start late, end
        early or have gaps. A column's first ``own_lags`` values, and those after a gap, are given.

    Examples
    --------
    >>> macro = pr.datasets.load("us_macro")
    >>> indicators = macro[["gdp_growth"]].assign(jobs=-macro["unemployment"].diff())
    >>> with pm.Model() as model:
    ...     y = pr.SwitchingFactor("cycle", pr.DirichletChain("regime", 2), observed=indicators)
    >>> model.named_vars_to_dims["cycle_loading"]
    ('cycle_column',)
    """
    prior, lags, own_lags = (
        read_prior(prior, FactorPrior),
        require_count("lags", lags, 0),
        require_count("own_lags", own_lags, 0),
    )
    require_choice("outliers", outliers, [True, False])
    switches = [switching] if isinstance(switching, str) else list(switching or ())
    for term in switches:
        require_choice("Each entry of switching", term, ("mean", "sigma", "lags"))
    builder = LikelihoodBuilder(name, chain, sampler, observed, read=lambda x: read_variables(x)[0])
    (data, names), size = read_variables(builder.data), builder.size
    if len(names) < 2:
        raise ValueError(
            "observed has one column, but a common factor needs several. For one series, use "
            "SwitchingRegression with lags."
        )
    if data.labels.lengths.min() <= own_lags:
        raise ValueError(
            f"observed has too few rows for own_lags={own_lags}. Supply more, or use fewer lags."
        )
    if builder.chain.has_unknown_count:
        raise ValueError(
            "SwitchingFactor needs a known number of regimes, since its filter mixes them. Fit "
            "each number in turn."
        )
    rows = data.values.reshape(-1, len(names))
    center, scale = centers_and_scales(prior, rows, names)
    column = builder.coordinate("column", names)

    mu, sigma = (
        _add_means(builder, prior, "mean" in switches),
        _add_sigmas(builder, "sigma" in switches),
    )
    rho = _add_autoregression(builder, "rho", lags, [builder.dim] * ("lags" in switches))
    loading = builder.derived(
        "loading", scale * _add_loadings(builder, (rows - center) / scale, names), column
    )
    own = builder.free("own_share", Prior("Gamma", 3, 4.5, shape=len(names)), 0.7, column)
    own_sigma = builder.derived("own_sigma", scale * own, column)
    own_rho = _add_autoregression(builder, "own_rho", own_lags, [column])
    kinds = _add_outliers(builder, prior) if outliers else (pt.ones(1), pt.ones(1))
    inputs = FactorInputs(
        mu, sigma, rho + np.zeros((size, lags)), pt.constant(center), loading, own_sigma, own_rho,
        *kinds, pt.constant(data.values[..., :own_lags, :]),
    )  # fmt: skip
    emission = CommonFactor(len(names), size, n_shown=1, lags=own_lags)
    block = FactorBlock(*builder.fields, center, scale)
    return builder.finish(
        emission, [x.astype("float64") for x in inputs], block, known=known, dims=dims
    )
