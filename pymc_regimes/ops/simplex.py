"""PyMC's simplex transform, undone by the kernel that the samplers use.

Recording a draw undoes it, and numba takes a third of a first fit's time to compile the sums in
PyMC's own form.
"""

from typing import Any

import pytensor.tensor as pt
from pymc.logprob.transforms import SimplexTransform
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node

from pymc_regimes._typing import Tensor
from pymc_regimes.ops.kernel_op import KernelOp, flatten_batch, restore_batch


class FromSimplex(KernelOp):
    kernel = "numerics.simplex.from_simplex"
    gufunc_signature = "(n,j)->(n,k)"

    def output_shapes(self, input_shapes: Any) -> list[tuple[Any, ...]]:
        [(n_rows, n_free)] = input_shapes
        return [(n_rows, None if n_free is None else n_free + 1)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        [rows], [cotangent] = outputs, cotangents
        by_log = rows * (cotangent - (rows * cotangent).sum(-1, keepdims=True))
        return [by_log[:, :-1] - by_log[:, -1:]]


def _from_simplex(free: Tensor) -> Tensor:
    batch_shape = tuple(free.shape)[:-1]
    return restore_batch(FromSimplex()(flatten_batch(free, 1, batch_shape)), batch_shape)


@_vectorize_node.register(FromSimplex)
def _vectorize_from_simplex(op: FromSimplex, node: Apply, free: Tensor) -> Apply:
    return _from_simplex(free).owner


class Simplex(SimplexTransform):
    """The same coordinates as ``pm.distributions.transforms.simplex``."""

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        free = pt.as_tensor(value)
        return _from_simplex(free).astype(free.dtype)
