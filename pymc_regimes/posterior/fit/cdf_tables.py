"""Each state's probability of at most each observation, as a graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable

from pymc_regimes._angles import wrapped
from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.distributions.emission import Part, log_cdf_of
from pymc_regimes.posterior.fit.components import normal_parameters
from pymc_regimes.trellis import Layout


class _VonMisesCDF(Op):
    """The probability from -pi up to an angle, given ``mu`` and ``kappa``; PyMC has none."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        arrays = pt.broadcast_arrays(*(x.astype("float64") for x in inputs))
        return Apply(self, list(arrays), [arrays[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        angle, mu, kappa = inputs
        below = (scipy.stats.vonmises.cdf(x, kappa, mu) for x in (angle, -np.pi))
        output_storage[0][0] = np.asarray(np.subtract(*below))


def _cdf(law: Tensor, value: Tensor) -> Tensor:
    if isinstance(law.owner.op, pm.VonMises):
        found = _VonMisesCDF()(value, *law.owner.op.dist_params(law.owner))
    elif parameters := normal_parameters(law):
        # PyMC's logcdf takes several times as long, for tails that a probability cannot hold.
        share, mu, sd = (x.astype("float64") for x in parameters)
        found = (0.5 * share * pt.erfc((mu - value[..., None]) * (np.sqrt(0.5) / sd))).sum(-1)
    else:
        found = pt.exp(log_cdf_of(law, value))
    return found + pt.zeros(law.shape)


def _just_below(value: Tensor) -> Tensor:
    return value - pt.maximum(abs(value) * np.finfo(pytensor.config.floatX).eps, 1e-30)


def _around_the_cut(angles: Floats) -> list[Tensor]:
    """Read an angle of exactly pi or -pi as rounded, and so as lying on either side of the cut.

    Its lower bound is then below -pi, where the distribution function is negative.
    """
    distances = np.pi - abs(angles)
    is_at_cut = distances < 1e-6
    reach = distances[distances >= 1e-6].min(initial=np.pi) / 2
    return [pt.constant(np.where(is_at_cut, -np.pi + x, angles)) for x in (-reach, reach)]


def cdf_bounds(part: Part, layout: Layout) -> list[Tensor]:
    """Tabulate by state the probability of less than, and of at most, each value.

    One table stands for both if no value has any mass. It may raise NotImplementedError.
    """
    laws, values = part.emission.laws(part.inputs, part.value, layout), [part.value]
    if "int" in part.emission.dtype(part.inputs):
        values = [part.value - 1, part.value]
    elif all(isinstance(law.owner.op, pm.VonMises) for law in laws):
        values = _around_the_cut(wrapped(part.value.data))
    elif any(map(_may_have_atoms, laws)):
        values = [_just_below(part.value), part.value]
    if any(isinstance(x.owner.op, pm.VonMises) or normal_parameters(x) for x in laws):
        return [part.emission.tabulate(_cdf, part.inputs, x, layout, part.value) for x in values]
    return [pt.exp(part.emission.log_cdfs(part.inputs, x, layout)) for x in values]


def _may_have_atoms(law: Tensor) -> bool:
    """Tell a law such as a hurdle or a censored one from those that plainly have a density."""
    is_plain = isinstance(law.owner.op, RandomVariable) or normal_parameters(law)
    return not (is_plain and law.dtype.startswith("float"))
