"""The forward algorithm as a differentiable Op."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_regimes._typing import Tensor, Width
from pymc_regimes.ops.kernel_op import KernelOp, LikelihoodOp, flatten_batch, restore_batch
from pymc_regimes.trellis import Layout

TRELLIS_AXES = "(a,s),(b,u,e),(n,t,s),(two,e)"


class TrellisOp(KernelOp):
    """An Op whose first inputs are ``init``, ``weights``, ``table`` and ``edges``."""

    __props__ = ("width",)
    integer_inputs = (3,)

    def __init__(self, width: Width) -> None:
        self.width = width


class Forward(TrellisOp, LikelihoodOp):
    """The log-likelihood of each series."""

    kernel = "passes.batched.forward"
    gufunc_signature = f"{TRELLIS_AXES}->(n)"

    def with_gradients(self) -> "Forward":
        return ForwardBackward(self.width)


class ForwardBackward(Forward):
    """The log-likelihood of each series with its three gradients, from one call."""

    kernel = "passes.batched.forward_backward"
    gufunc_signature = f"{TRELLIS_AXES}->(n),(n,s),(n,u,e),(n,t,s)"


@register_specialize
@node_rewriter([ForwardBackward])
def skip_backward_pass(fgraph: Any, node: Any) -> dict[Tensor, Tensor] | None:
    """Drop the backward pass from a graph that uses no gradient."""
    if any(fgraph.clients[gradient] for gradient in node.outputs[1:]):
        return None
    return {node.outputs[0]: Forward(node.op.width)(*node.inputs)}


def flatten_trellis(init: Tensor, weights: Tensor, table: Tensor, layout: Layout) -> list[Tensor]:
    """Give the inputs of a `TrellisOp`. The table must have every batch axis in full."""
    batch_shape = tuple(table.shape)[:-2]
    return [
        flatten_batch(pt.as_tensor(init), 1, batch_shape),
        flatten_batch(pt.as_tensor(weights), 2, batch_shape),
        flatten_batch(table, 2, batch_shape),
        pt.constant(layout.edges),
    ]


def log_likelihood(init: Tensor, weights: Tensor, table: Tensor, layout: Layout) -> Tensor:
    """Sum the paths out of a trellis; the result has the table's batch axes."""
    values = ForwardBackward(layout.width)(*flatten_trellis(init, weights, table, layout))[0]
    return restore_batch(values, tuple(table.shape)[:-2])
