"""Each regime's level, spread and coefficients, read from the laws that it emits."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean as mean_of
from pymc.distributions.truncated import TruncatedRV
from pymc.exceptions import UndefinedMomentException

from pymc_regimes._graph import without_random_shapes
from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks.ordering import Key
from pymc_regimes.distributions.emission import Part
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.trellis import Trellis, dense_layout

_N_PROBES = 100

#: The level and variance of a law, from its Op's parameters. An asymmetric Laplace law stands
#: for its quantile, and Student's, whose variance may be infinite, gives its squared scale.
_MOMENTS: dict[Any, Callable[..., tuple[Tensor, Tensor]]] = {
    pm.Normal: lambda mu, sd: (mu, sd**2),
    pm.MvNormal: lambda mu, cov: (mu, pt.diagonal(cov, 0, -2, -1)),
    pm.StudentT: lambda nu, mu, scale: (mu, scale**2),
    pm.Laplace: lambda mu, b: (mu, 2 * b**2),
    pm.AsymmetricLaplace: lambda b, kappa, mu: (mu, (kappa**2 + kappa**-2) / b**2),
    pm.LogNormal: lambda mu, sd: (m := pt.exp(mu + sd**2 / 2), m**2 * pt.expm1(sd**2)),
    pm.Gamma: lambda shape, scale: (shape * scale, shape * scale**2),
    pm.Exponential: lambda scale: (scale, scale**2),
    pm.Beta: lambda a, b: (m := a / (a + b), m * (1 - m) / (a + b + 1)),
    pm.Poisson: lambda rate: (rate, rate),
    pm.NegativeBinomial: lambda n, p: (m := n * (1 - p) / p, m / p),
    pm.Bernoulli: lambda p: (p, p * (1 - p)),
    pm.Binomial: lambda n, p: (n * p, n * p * (1 - p)),
    pm.DiracDelta: lambda c: (c, 0 * c),
}


def law_moments(law: Tensor) -> tuple[Tensor, Tensor]:
    """Give a law's level and variance, not spread over time; NaN for what is not known."""
    op, unknown = law.owner.op, pt.constant(np.nan)
    for kind, formula in _MOMENTS.items():
        if isinstance(op, kind):
            return formula(*(x.astype("float64") for x in op.dist_params(law.owner)))
    if isinstance(op, pm.Mixture.rv_type.__base__) and not op.ndim_supp:  # or a hurdle
        _, shares, *members = law.owner.inputs
        of_member = law_moments if isinstance(op, pm.Mixture) else _moments_past_hurdle
        means, variances = (
            x[0] if len(x) == 1 else pt.stack(pt.broadcast_arrays(*x), -1)
            for x in zip(*map(of_member, members), strict=True)
        )
        mean = (shares * means).sum(-1)
        return mean, (shares * (variances + (means - mean[..., None]) ** 2)).sum(-1)
    with suppress(NotImplementedError, UndefinedMomentException):
        return without_random_shapes(mean_of(law)), unknown
    return unknown, unknown


def _moments_past_hurdle(member: Tensor) -> tuple[Tensor, Tensor]:
    """Do as `law_moments`; a hurdle takes a law of counts with its zero cut away."""
    op = member.owner.op
    if not isinstance(op, TruncatedRV):
        return law_moments(member)
    parameters = member.owner.inputs[2 : 2 + len(op.base_rv_op.ndims_params)]
    counts = op.base_rv_op.make_node(member.owner.inputs[0], None, *parameters).outputs[1]
    (mean, variance), kept = law_moments(counts), -pt.expm1(pm.logp(counts, 0))
    return mean / kept, (variance + mean**2) / kept - (mean / kept) ** 2


def _moments_of_codes(law: Tensor) -> tuple[Tensor, Tensor]:
    [p] = law.owner.op.dist_params(law.owner)
    codes = pt.arange(p.shape[-1])
    mean = (p * codes).sum(-1)
    return mean, (p * (codes - mean[..., None]) ** 2).sum(-1)


def regime_moments(fit: Fit, by_series: bool = False) -> tuple[Floats, Floats]:
    """Give each regime's level and sd, averaged over the sample: draw by regime by variable.

    If they are ``by_series``, that axis follows the draws', and the averages are over time alone.
    Those of symbols are of their codes, and serve only to number the regimes.
    """
    means, sds = zip(*(moments_of_part(fit, x, by_series) for x in fit.parts), strict=True)
    return np.concatenate(means, -1), np.concatenate(sds, -1)


def moment_graphs(fit: Fit, part: Part) -> list[Tensor]:
    """Give the level and the variance, which broadcast to (series, time, regime, variable)."""
    (emission, inputs, value, _), axis = part, len(fit.data.labels.shape)
    found = emission.own_moments(inputs)
    if found is None:
        laws = emission.laws(inputs, value, dense_layout(fit.layout.n_regimes))
        moments = law_moments if fit.symbols is None else _moments_of_codes
        found = list(moments(laws[0]))
        if laws[0].ndim <= value.ndim:  # each regime has a law of its own
            each = [[pt.atleast_Nd(x, n=value.ndim) for x in moments(law)] for law in laws]
            found = [pt.stack(pt.broadcast_arrays(*x), axis) for x in zip(*each, strict=True)]
    return [pt.atleast_Nd(x if emission.event_ndim else x[..., None], n=axis + 2) for x in found]


def moments_of_part(fit: Fit, part: Part, by_series: bool = False) -> tuple[Floats, Floats]:
    """Do as `regime_moments` for one stream, or for a whole emission."""
    n_axes, n_variables = fit.is_scored.ndim, part.value.data.size // fit.is_scored.size
    weights = fit.is_scored / max(int(fit.is_scored.sum()), 1)
    batch = weights.shape[:-1] if by_series else ()
    if by_series:
        weights = np.where(weights.any(-1, keepdims=True), fit.is_scored, fit.data.labels.inside)
        weights = weights / weights.sum(-1, keepdims=True)

    def average(x: Floats) -> Floats:
        if max(x.shape[len(batch) : n_axes]) == 1:
            return x[..., 0, :, :] if by_series else x[(0,) * n_axes]
        if by_series:
            return (weights[..., None, None] * x).sum(-3)
        return np.tensordot(weights, np.broadcast_to(x, weights.shape + x.shape[n_axes:]), n_axes)

    means, variances = np.empty((2, len(fit.draws), *batch, fit.layout.n_regimes, n_variables))
    for i, (level, variance) in enumerate(fit.evaluate(moment_graphs(fit, part))):
        means[i], variances[i] = average(level), average(variance)
    return means[..., : fit.n_regimes, :], np.sqrt(variances[..., : fit.n_regimes, :])


def probe(fit: Fit, trellis: Trellis) -> Floats:
    """Give the log densities of a few observations in a long spell of each regime."""
    states = [(fit.layout.history == k).all(1).argmax() for k in range(fit.n_regimes)]
    stride = 1 + len(trellis.table) * fit.data.labels.lengths.size // _N_PROBES
    return trellis.table[::-stride, states]


def regime_coefficients(fit: Fit) -> dict[Key, Floats]:
    """Give a block's coefficients and other quantities, each as draw by regime."""
    block, values = fit.structure.blocks[1], fit.draws.values
    if block is None or (block.derived and not block.is_intact(fit.model)):
        return {}  # after pm.do, its free variables no longer say what these are
    held = {role: values[name] for role, name in block.variables.items() if name in values}
    found, linear = {}, block.linear
    if linear is not None and len(linear.names) > 1 and len(held) == len(block.variables):
        coef = block.coefficients(held).reshape(len(fit.draws), -1, len(linear.names))
        found = {Key(name, "slope"): coef[..., i] for i, name in enumerate(linear.names)}
    found |= {Key(name, "quantity"): x for name, x in block.quantities(held).items()}
    shape = len(fit.draws), fit.n_regimes
    return {key: np.broadcast_to(x[:, : fit.n_regimes], shape) for key, x in found.items()}


def series_coefficients(fit: Fit) -> dict[Key, Floats]:
    """Do as `regime_coefficients`, as draw by series by regime."""
    block, found, own = fit.structure.blocks[1], {}, {}
    shape = len(fit.draws), fit.data.labels.shape[0], fit.n_regimes
    for key, x in regime_coefficients(fit).items():
        name = f"{block.name}_series_{'coef' if key.kind == 'slope' else key.name}"
        if name not in block.derived:
            found[key] = np.broadcast_to(x[:, None], shape)
            continue
        if name not in own:
            own[name] = np.array([y for [y] in fit.evaluate([fit.model[name]])])
        is_slope = key.kind == "slope"
        found[key] = own[name][..., block.linear.names.index(key.name)] if is_slope else own[name]
    return found
