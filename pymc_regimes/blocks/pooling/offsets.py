"""A pool's offsets in a graph, where results may put those of other series in their place."""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.traversal import ancestors

from pymc_regimes._compat import CompatibleOp
from pymc_regimes._graph import substitute
from pymc_regimes._typing import Tensor
from pymc_regimes.blocks.slots import OpenAxes


class Offsets(CompatibleOp, TypeCastingOp):
    """Marks the offsets that a ``variable`` holds, and leaves their number of series open.

    Unlike a view, it stays when PyMC copies the model, and when ``pm.do`` replaces that variable.
    """

    __props__ = ("variable",)

    def __init__(self, variable: str) -> None:
        self.variable = variable

    def make_node(self, x: Tensor) -> Apply:
        return Apply(self, [x], [pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape[1:]))])

    def infer_shape(self, *args: Any) -> Any:
        return args[-1]  # PyTensor 2 passes one more argument first

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return list(cotangents)


@_vectorize_node.register(Offsets)
def _vectorize_offsets(op: Offsets, node: Apply, x: Tensor) -> Apply:
    n_batch = x.ndim - node.inputs[0].ndim
    return (OpenAxes([n_batch]) if n_batch else op).make_node(x)


def find_offsets(tensors: Sequence[Tensor]) -> list[Tensor]:
    """List the marked offsets behind some tensors."""
    return [x for x in ancestors(tensors) if x.owner and isinstance(x.owner.op, Offsets)]


def with_offsets(
    tensors: Sequence[Tensor], function: Callable[[str, Tensor], Tensor]
) -> list[Tensor]:
    """Replace the offsets by a function of their variable's name and of the fitted series' own."""
    new = {x: function(x.owner.op.variable, x.owner.inputs[0]) for x in find_offsets(tensors)}
    return substitute(tensors, {x: x.type.filter_variable(y) for x, y in new.items()})
