"""The variables of a switching vector autoregression."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt

from pymc_regimes._typing import Bools, Lags, Tensor
from pymc_regimes.blocks.builder import Sampler
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.linear import INTERCEPT, by_every_lag
from pymc_regimes.blocks.matrices import inverse_wishart, matrix_normal
from pymc_regimes.blocks.scales import spread_sds
from pymc_regimes.blocks.sharing import add_nu, read_switching
from pymc_regimes.distributions.recording import recorded
from pymc_regimes.inputs import Data, longest, read_lags, read_variables, shown_lags
from pymc_regimes.likelihoods.var.block import VARBlock
from pymc_regimes.likelihoods.var.emission import (
    StudentVectorAutoregressive,
    VectorAutoregressive,
    first_rows,
)
from pymc_regimes.likelihoods.var.prior import CompletedVARPrior, VARPrior, complete


def _read_variables(observed: Any, lags: Lags) -> tuple[Data, tuple[Any, ...]]:
    data, names = read_variables(observed)
    labels = data.labels
    if labels.n_steps <= longest(lags):
        raise ValueError(
            f"observed has {labels.n_steps} rows, too few for lags={shown_lags(lags)}, which takes "
            f"the first {longest(lags)} as given. Supply more rows, or use fewer lags."
        )
    return data, names


def _add_cov(
    builder: LikelihoodBuilder, prior: CompletedVARPrior, dims: Any, switches: bool
) -> Tensor:
    size = builder.size
    if switches:
        start = prior.typical * spread_sds(1.0, size)[:, None, None] ** 2
        law = inverse_wishart(prior.df, prior.scale, (size,))
        return builder.free("cov", law, start, (builder.dim, *dims))
    law = inverse_wishart(prior.df, prior.scale, ())
    shared = builder.free("shared_cov", law, prior.typical, dims)
    return builder.derived("cov", pt.stack([shared] * size), (builder.dim, *dims))


def _add_coefficients(
    builder: LikelihoodBuilder,
    prior: CompletedVARPrior,
    cov: Tensor,
    equation: str,
    predictors: Sequence[str],
    switches: Bools,
) -> Tensor:
    size, names = builder.size, np.array(predictors, object)
    mean, basis, own, shared = prior.mean, prior.basis, *map(np.flatnonzero, (switches, ~switches))
    dims = builder.dim, equation, builder.coordinate("predictor", names, "predictor")
    start = np.tile(mean, (size, 1, 1))
    spread = (np.arange(size) - (size - 1) / 2) / size
    start[..., 0] += switches[0] * spread[:, None] * np.sqrt(prior.typical.diagonal())
    if switches.all():
        return builder.free("coef", matrix_normal(mean, cov, basis, start.shape), start, dims)
    within, centre = basis[np.ix_(shared, shared)], mean[:, shared]
    law = matrix_normal(centre, prior.typical, within, centre.shape)
    common = builder.free(
        "shared_coef",
        law,
        centre,
        (equation, builder.coordinate("shared_predictor", names[shared], "predictor")),
    )
    coef = pt.zeros(start.shape)[..., shared].set(common)
    if own.size:
        centre = mean[:, own] + (common - centre) @ np.linalg.solve(within, basis[shared][:, own])
        law = matrix_normal(centre, cov, basis[np.ix_(own, own)], start[..., own].shape)
        own_dims = *dims[:2], builder.coordinate("own_predictor", names[own], "predictor")
        coef = coef[..., own].set(builder.free("own_coef", law, start[..., own], own_dims))
    return builder.derived("coef", pt.specify_shape(coef, start.shape), dims)


@recorded
def SwitchingVAR(
    name: str,
    chain: Any,
    X: Any = None,
    *,
    lags: int | Sequence[int] = 1,
    switching: Any = None,
    tails: Literal["normal", "student"] = "normal",
    prior: VARPrior | None = None,
    observed: Any,
    known: Any = None,
    dims: Any = None,
    sampler: Sampler = "gibbs",
) -> Tensor:
    """Add several variables that follow one path of regimes, as a vector autoregression.

    It adds ``{name}_cov``, the covariance of the noise in each regime, and ``{name}_coef``, regime
    by equation by predictor: the intercept, the columns of ``X``, then all variables at each lag.

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
    X : array or data frame, optional
        Predictors that enter every equation, as for `SwitchingRegression`.
    lags : int or list of int
        All lags up to a number, or only those listed. With ``p`` the longest, the first ``p`` rows
        are taken as given. With 0 the regimes are multivariate normal.
    switching : list, optional
        What differs by regime, from "intercept" (or "mean"), "cov" (or "sigma"), "lags", "lag 1"
        and so on, and the columns of ``X``; by default all.
    tails : {"normal", "student"}
        With "student" a whole row's noise may be wide, by the degrees of freedom ``{name}_nu``.
        ``{name}_cov`` is then its scale.
    prior : VARPrior, optional
    observed
        Its columns are the variables. A row whose lags are whole enters the likelihood with
        whatever it holds. The ``p`` rows after a gap do not, but they inform the regimes, the
        forecasts and `impute`.

    Examples
    --------
    >>> macro = pr.datasets.load("us_macro")[["gdp_growth", "inflation"]]
    >>> with pm.Model() as model:
    ...     y = pr.SwitchingVAR("economy", pr.DirichletChain("regime", 2), observed=macro)
    >>> model.coords["economy_predictor"]
    ('intercept', 'gdp_growth lag 1', 'inflation lag 1')
    """
    prior, lags = read_prior(prior, VARPrior), read_lags(lags)
    builder = LikelihoodBuilder(
        name, chain, sampler, observed, X, lags, read=lambda x: _read_variables(x, lags)[0]
    )
    data, table = builder.data, builder.predictors
    names, columns = _read_variables(data, lags)[1], table.names if table else ()
    lagged = [f"{variable} lag {lag}" for lag in lags for variable in names]
    for clash in set(columns) & set(lagged):
        raise ValueError(f"X has a column named {clash!r}, which the block adds. Drop it.")
    predictors, first = (INTERCEPT, *columns, *lagged), 1 + len(columns)
    by_lag, cov_switches = read_switching(switching, builder.predictors, lags, noise="cov")
    switches = np.r_[by_lag[:first], by_lag[first:].repeat(len(names))]
    completed = complete(prior, data, table, lags, names, predictors, switches)

    equation, other = (builder.coordinate(role, names) for role in ("equation", "other_equation"))
    cov = _add_cov(builder, completed, (equation, other), cov_switches)
    coef = _add_coefficients(builder, completed, cov, equation, predictors, switches)
    levels, held = coef[..., 0], builder.table and builder.table[1]
    if held is not None:
        rows = (held[:, None] if held.ndim == 1 else held).astype("float64")
        levels = levels + pt.tensordot(rows, coef[..., 1:first], [-1, -1])
    nu = add_nu(builder, tails, prior.nu)
    is_partial = bool((np.isnan(data.values).any(-1) & ~data.is_gap).any())
    source = None if held is None else held.name
    block = VARBlock(
        *builder.fields, completed, names, predictors, source, lags, switches, is_partial
    )
    slopes = by_every_lag(coef[..., first:], lags, len(names))
    inputs = [levels, slopes, cov, pt.constant(first_rows(data.values, longest(lags)))]
    kind = VectorAutoregressive if nu is None else StudentVectorAutoregressive
    emission, inputs = kind(len(names), longest(lags)), inputs + ([] if nu is None else [nu])
    return builder.finish(emission, inputs, block, known=known, dims=dims)
