"""Variables that also take values cut down to the regimes in use, as `condition` gives them.

PyMC's own functions feed a fit's values into the model's graph. So where the number of regimes is
unknown, a variable's type leaves that length open, and the graph fills the other slots itself.
"""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node, vectorize_graph

from pymc_regimes._typing import Tensor


class OpenAxes(ViewOp):
    """The same tensor, with a type that does not state the lengths of some axes."""

    __props__ = ("axes",)

    def __init__(self, axes: Sequence[int]) -> None:
        self.axes = tuple(axes)

    def make_node(self, x: Tensor) -> Apply:
        shape = [None if axis in self.axes else n for axis, n in enumerate(x.type.shape)]
        return Apply(self, [x], [pt.tensor(dtype=x.dtype, shape=shape)])


@_vectorize_node.register(OpenAxes)
def _vectorize_open_axes(op: OpenAxes, node: Apply, x: Tensor) -> Apply:
    return OpenAxes([axis + x.ndim - node.inputs[0].ndim for axis in op.axes]).make_node(x)


class FillSlots(OpFromGraph):
    """Keeps PyMC from working a value's length out of its prior, before the value is put in."""


@_vectorize_node.register(FillSlots)
def _vectorize_fill_slots(op: FillSlots, node: Apply, *inputs: Tensor) -> Apply:
    inner = [x.type() for x in node.inputs]
    return vectorize_graph(_filled(*inner), dict(zip(inner, inputs, strict=True))).owner


def _filled(value: Tensor, whole: Tensor) -> Tensor:
    return whole[tuple(slice(n) for n in value.shape)].set(value)


def fill_slots(value: Tensor, whole: Any) -> Tensor:
    """Complete a value with the entries of ``whole`` in any slots that were cut away."""
    inputs = [value, pt.as_tensor(whole)]
    inner = [x.type() for x in inputs]
    return FillSlots(inner, [_filled(*inner)], inline=True)(*inputs)
