"""The stationary law of a transition matrix as a differentiable Op."""

from typing import Any

from pymc_regimes._typing import Tensor
from pymc_regimes.ops.kernel_op import KernelOp, SeriesOp, flatten_batch, restore_batch


class StationaryGradient(KernelOp):
    kernel = "passes.batched.stationary_gradients"
    gufunc_signature = "(n,k,k),(n,k)->(n,k,k)"


class Stationary(SeriesOp):
    kernel = "passes.batched.stationary_laws"
    gufunc_signature = "(n,k,k)->(n,k)"

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [StationaryGradient()(inputs[0], cotangents[0])]


def stationary(P: Tensor) -> Tensor:
    """Return the stationary law of each matrix; NaN unless every state leads to state 0."""
    batch_shape = tuple(P.shape)[:-2]
    return restore_batch(Stationary()(flatten_batch(P, 2, batch_shape)), batch_shape)
