"""The moves of a chain in continuous time as a differentiable Op."""

from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented

from pymc_regimes._typing import Tensor
from pymc_regimes.ops.kernel_op import KernelOp


class ExponentialGradient(KernelOp):
    kernel = "passes.exponential.exponential_gradients"
    gufunc_signature = "(a,b,k,k),(n,t),(n,t,k,k)->(a,b,k,k)"


class Exponential(KernelOp):
    kernel = "passes.exponential.exponentials"
    gufunc_signature = "(a,b,k,k),(n,t)->(n,t,k,k)"

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        of_gaps = grad_not_implemented(self, 1, inputs[1], "The times are data.")
        return [ExponentialGradient()(*inputs, cotangents[0]), of_gaps]


def exponential(Q: Tensor, gaps: Tensor) -> Tensor:
    """Return exp(Q gap) for (series,) time gaps; the rows of each ``Q`` must add up to zero."""
    moves = Exponential()(pt.atleast_Nd(Q, n=4), pt.atleast_2d(gaps))
    return moves if gaps.ndim == 2 else moves[0]
