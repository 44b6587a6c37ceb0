"""The Kalman filter as a differentiable Op, and simulation from its model."""

from collections.abc import Sequence

from pymc_regimes._typing import Tensor
from pymc_regimes.ops.kernel_op import KernelOp, LikelihoodOp, flatten_batch, restore_batch

_SYSTEM = "(a,ta,m,m),(c,tc,d,m),(q,tq,m,m),(r,tr,d,d),(i,m),(j,m,m)"
#: The axes of A, C, Q, R, the initial mean and its covariance, apart from those of series.
CORE_NDIMS = (3, 3, 3, 3, 1, 2)


class Kalman(LikelihoodOp):
    kernel = "passes.kalman.likelihoods"
    gufunc_signature = (
        f"{_SYSTEM},(n,t,d)->(n),(n,ta,m,m),(n,tc,d,m),(n,tq,m,m),(n,tr,d,d),(n,m),(n,m,m),(n,t,d)"
    )


class SimulateStateSpace(KernelOp):
    kernel = "passes.kalman.simulate"
    gufunc_signature = f"{_SYSTEM},(n,t,m),(n,t,d)->(n,t,d)"


def _flatten(system: Sequence[Tensor], *series: Tensor) -> list[Tensor]:
    pairs = zip((*system, *series), CORE_NDIMS + (2,) * len(series), strict=True)
    return [flatten_batch(x, n, tuple(series[0].shape)[:-2]) for x, n in pairs]


def kalman_log_likelihood(system: Sequence[Tensor], y: Tensor) -> Tensor:
    """Sum the state out of (..., time, variable) observations."""
    return restore_batch(Kalman()(*_flatten(system, y))[0], tuple(y.shape)[:-2])


def simulate_state_space(system: Sequence[Tensor], shocks: Tensor, noise: Tensor) -> Tensor:
    """Turn standard normal shocks and noise into (..., time, variable) observations."""
    return restore_batch(
        SimulateStateSpace()(*_flatten(system, shocks, noise)), tuple(noise.shape)[:-2]
    )
