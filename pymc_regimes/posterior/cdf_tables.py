"""Each state's probability of at most each observation, as a graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.emission import Part
from pymc_regimes.posterior.components import normal_parameters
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
        found = pt.exp(pm.logcdf(law, value.astype(law.dtype)))
    return found + pt.zeros(law.shape)


def cdf_table(part: Part, value: Tensor, layout: Layout) -> Tensor:
    """Tabulate by state the probability of at most ``value``, or raise NotImplementedError."""
    emission, inputs = part.emission, part.inputs
    laws = emission.laws(inputs, value, layout)
    if any(isinstance(law.owner.op, pm.VonMises) or normal_parameters(law) for law in laws):
        return emission.tabulate(_cdf, inputs, value, layout)
    return pt.exp(emission.log_cdfs(inputs, value, layout))
