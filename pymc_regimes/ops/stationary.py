"""The stationary law of a transition matrix as a differentiable Op."""

from typing import Any

from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node

from pymc_regimes._typing import Tensor
from pymc_regimes.ops.kernel_op import KernelOp, flatten_batch, restore_batch


class StationaryGradient(KernelOp):
    kernel = "passes.batched.stationary_gradients"
    gufunc_signature = "(n,k,k),(n,k)->(n,k,k)"


class Stationary(KernelOp):
    kernel = "passes.batched.stationary_laws"
    gufunc_signature = "(n,k,k)->(n,k)"

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [StationaryGradient()(inputs[0], cotangents[0])]


def stationary(P: Tensor) -> Tensor:
    """Return the stationary law of each matrix; NaN unless every state leads to state 0."""
    batch_shape = tuple(P.shape)[:-2]
    return restore_batch(Stationary()(flatten_batch(P, 2, batch_shape)), batch_shape)


@_vectorize_node.register(Stationary)
def _vectorize_stationary(op: Stationary, node: Apply, P: Tensor) -> Apply:
    """Spare a stack of matrices the loop in Python that PyTensor would make."""
    return stationary(P).owner
