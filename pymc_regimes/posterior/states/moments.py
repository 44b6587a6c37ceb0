"""Each regime's level and spread, read from the laws that it emits."""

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
from pymc_regimes.distributions.emission import Part
from pymc_regimes.distributions.inflated import InflatedRV
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.trellis import Trellis, dense_layout

_N_PROBES = 100

#: The level and variance of a law, from its Op's parameters. An asymmetric Laplace law stands
#: for its quantile, and Student's, whose variance may be infinite, gives its squared scale. Angles
#: give their mean direction and the square of their circular sd.
_MOMENTS: dict[Any, Callable[..., tuple[Tensor, Tensor]]] = {
    pm.Normal: lambda mu, sd: (mu, sd**2),
    pm.MvNormal: lambda mu, cov: (mu, pt.diagonal(cov, 0, -2, -1)),
    pm.MvStudentT: lambda nu, mu, scale: (mu, pt.diagonal(scale, 0, -2, -1)),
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
    pm.VonMises: lambda mu, kappa: (mu, -2 * pt.log(pt.ive(1, kappa) / pt.ive(0, kappa))),
}


def law_moments(law: Tensor) -> tuple[Tensor, Tensor]:
    """Give a law's level and variance, not spread over time; NaN for what is not known."""
    op, unknown = law.owner.op, pt.constant(np.nan)
    for kind, formula in _MOMENTS.items():
        if isinstance(op, kind):
            return formula(*(x.astype("float64") for x in op.dist_params(law.owner)))
    if isinstance(op, InflatedRV):
        (mean, variance), chance = law_moments(law.owner.inputs[1]), law.owner.inputs[2]
        shift = op.point - mean
        return mean + chance * shift, (1 - chance) * (variance + chance * shift**2)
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
    (emission, inputs, value, column), axis = part, len(fit.data.labels.shape)
    found = emission.own_moments(inputs)
    if found is None:
        laws = emission.laws(inputs, value, dense_layout(fit.layout.n_regimes))
        moments = law_moments if fit.measures[column or 0].symbols is None else _moments_of_codes
        found = list(moments(laws[0]))
        if laws[0].ndim <= value.ndim:  # each regime has a law of its own
            each = [[pt.atleast_Nd(x, n=value.ndim) for x in moments(law)] for law in laws]
            found = [pt.stack(pt.broadcast_arrays(*x), axis) for x in zip(*each, strict=True)]
    return [pt.atleast_Nd(x if emission.event_ndim else x[..., None], n=axis + 2) for x in found]


def sample_averages(
    fit: Fit, part: Part, graphs: list[Tensor], size: int, by_series: bool
) -> Floats:
    """Average tensors over the times at which a part is observed: tensor by draw by regime.

    They broadcast to (series, time, regime, ``size``), and that last axis stays.
    """
    is_seen = fit.is_scored if part.column is None else ~np.isnan(part.value.data)
    n_axes, weights = is_seen.ndim, is_seen / max(int(is_seen.sum()), 1)
    batch = weights.shape[:-1] if by_series else ()
    if by_series:
        weights = np.where(weights.any(-1, keepdims=True), is_seen, fit.data.labels.inside)
        weights = weights / weights.sum(-1, keepdims=True)

    def average(x: Floats) -> Floats:
        if max(x.shape[len(batch) : n_axes]) == 1:
            return x[..., 0, :, :] if by_series else x[(0,) * n_axes]
        if by_series:
            return (weights[..., None, None] * x).sum(-3)
        return np.tensordot(weights, np.broadcast_to(x, weights.shape + x.shape[n_axes:]), n_axes)

    found = np.empty((len(graphs), len(fit.draws), *batch, fit.layout.n_regimes, size))
    for i, arrays in enumerate(fit.evaluate(graphs)):
        for averages, x in zip(found, arrays, strict=True):
            averages[i] = average(x)
    return found[..., : fit.n_regimes, :]


def moments_of_part(fit: Fit, part: Part, by_series: bool = False) -> tuple[Floats, Floats]:
    """Do as `regime_moments` for one stream, or for a whole emission."""
    (level, variance), size = moment_graphs(fit, part), part.value.data.size // fit.is_scored.size
    if not fit.measures[part.column or 0].is_angle:
        means, variances = sample_averages(fit, part, [level, variance], size, by_series)
        return means, np.sqrt(variances)
    graphs = [pt.sin(level), pt.cos(level), variance]
    north, east, variances = sample_averages(fit, part, graphs, size, by_series)
    return np.arctan2(north, east), np.sqrt(variances)


def probe(fit: Fit, trellis: Trellis) -> Floats:
    """Give the log densities of a few observations in a long spell of each regime."""
    states = [(fit.layout.history == k).all(1).argmax() for k in range(fit.n_regimes)]
    stride = 1 + len(trellis.table) * fit.data.labels.lengths.size // _N_PROBES
    return trellis.table[::-stride, states]
