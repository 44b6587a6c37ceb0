"""A linear recursion over time as a differentiable Op."""

from typing import Any

from pymc_regimes._typing import Tensor
from pymc_regimes.ops.kernel_op import KernelOp, SeriesOp, flatten_batch, restore_batch


class RecurrenceGradient(KernelOp):
    kernel = "numerics.recurrence.pull_back"
    gufunc_signature = "(n,t,k),(n,t,k),(n,t,k)->(n,t,k),(n,t,k)"


class Recurrence(SeriesOp):
    kernel = "numerics.recurrence.accumulate"
    gufunc_signature = "(n,t,k),(n,t,k)->(n,t,k)"

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return RecurrenceGradient()(inputs[1], outputs[0], cotangents[0])


def recurrence(drive: Tensor, carry: Tensor) -> Tensor:
    """Run ``x[t] = drive[t] + carry[t] * x[t - 1]`` from zero; both are (..., time, column)."""
    batch_shape = tuple(drive.shape)[:-2]
    flat = (flatten_batch(x, 2, batch_shape) for x in (drive, carry))
    return restore_batch(Recurrence()(*flat), batch_shape)
