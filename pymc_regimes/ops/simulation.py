"""Recursions that turn independent noise into paths and series."""

import pytensor.tensor as pt

from pymc_regimes._typing import Tensor
from pymc_regimes.ops.forward import TRELLIS_AXES, TrellisOp, flatten_trellis
from pymc_regimes.ops.kernel_op import KernelOp, flatten_batch, restore_batch
from pymc_regimes.trellis import Layout


class SamplePath(TrellisOp):
    kernel = "passes.batched.sample_paths"
    gufunc_signature = f"{TRELLIS_AXES},(n,t)->(n,t)"
    output_dtype = "int64"


class Autoregress(KernelOp):
    kernel = "passes.batched.autoregress"
    gufunc_signature = "(n,t),(n,t),(n,t,p)->(n,t)"


def sample_path(
    init: Tensor, weights: Tensor, table: Tensor, layout: Layout, uniforms: Tensor
) -> Tensor:
    """Draw regimes through a trellis, from one uniform number per step."""
    batch_shape = tuple(table.shape)[:-2]
    trellis = flatten_trellis(init, weights, table, layout)
    states = SamplePath(layout.width)(*trellis, flatten_batch(uniforms, 1, batch_shape))
    return pt.constant(layout.regimes)[restore_batch(states, batch_shape)]


def autoregress(given: Tensor, shocks: Tensor, coefficients: Tensor) -> Tensor:
    """Fill the NaNs of ``given`` by autoregression; all three must have the same leading axes."""
    batch_shape = tuple(given.shape)[:-1]
    flat = [
        flatten_batch(x, n, batch_shape) for x, n in ((given, 1), (shocks, 1), (coefficients, 2))
    ]
    return restore_batch(Autoregress()(*flat), batch_shape)
