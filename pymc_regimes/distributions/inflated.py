"""A continuous distribution with a mass at one point, such as rainfall's at zero.

PyMC's hurdles are for a few distributions only, and all have their mass at zero.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size
from pymc.logprob.abstract import _logcdf, _logprob
from pytensor.tensor.random.basic import uniform

from pymc_regimes._compat import new_rng
from pymc_regimes._typing import Tensor

_INSIDE = 0.5  # the support of a positive variable, and of a proportion


class InflatedRV(SymbolicRandomVariable):
    """Its inputs are a generator, the distribution elsewhere, and the chance of the ``point``."""

    extended_signature = "[rng],(),()->[rng],()"
    _print_name = ("Inflated", r"\operatorname{Inflated}")

    def __init__(self, *args: Any, point: float, **kwargs: Any) -> None:
        self.point = point
        super().__init__(*args, **kwargs)


def inflated(elsewhere: Tensor, chance: Tensor, point: float) -> Tensor:
    """Give a distribution a mass at a point. Its shape must cover that of the ``chance``."""
    outer = [new_rng(), elsewhere, chance]
    inner = rng, others, own = [x.type() for x in outer]
    rng, uniforms = uniform.make_node(rng, None, pt.zeros_like(others), 1.0).outputs
    draws = pt.switch(uniforms < own, point, others).astype(others.dtype)
    return InflatedRV(inner, [rng, draws], point=point)(*outer)


@_logprob.register(InflatedRV)
def _inflated_logprob(
    op: InflatedRV, values: Any, rng: Tensor, elsewhere: Tensor, chance: Tensor, **kwargs: Any
) -> Tensor:
    [value] = values
    is_at_point = pt.eq(value, op.point)
    density = pm.logp(elsewhere, pt.switch(is_at_point, _INSIDE, value))  # keeps gradients finite
    return pt.switch(is_at_point, pt.log(chance), pt.log1p(-chance) + density)


@_logcdf.register(InflatedRV)
def _inflated_logcdf(
    op: InflatedRV, value: Tensor, rng: Tensor, elsewhere: Tensor, chance: Tensor, **kwargs: Any
) -> Tensor:
    others = pt.exp(pm.logcdf(elsewhere, value))
    return pt.log(chance * (value >= op.point) + (1 - chance) * others)


@_change_dist_size.register(InflatedRV)
def _change_inflated_size(
    op: InflatedRV, rv: Tensor, new_size: Any, expand: bool = False
) -> Tensor:
    _, elsewhere, chance = rv.owner.inputs
    return inflated(change_dist_size(elsewhere, new_size, expand), chance, op.point)


@_support_point.register(InflatedRV)
def _inflated_support_point(
    op: InflatedRV, rv: Tensor, rng: Tensor, elsewhere: Tensor, chance: Tensor
) -> Tensor:
    return support_point(elsewhere)
