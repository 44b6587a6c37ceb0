"""Variables that also take values cut down to the regimes in use, as `condition` gives them.

PyMC's own functions feed a fit's values into the model's graph. So where the number of regimes is
unknown, a variable's type leaves that length open, and the graph fills the other slots itself.
"""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node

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


def fill_slots(value: Tensor, whole: Any) -> Tensor:
    """Complete a value with the entries of ``whole`` in any slots that were cut away."""
    return pt.as_tensor(whole)[tuple(slice(n) for n in value.shape)].set(value)
