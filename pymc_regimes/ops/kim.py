"""Kim's filter as a differentiable Op, and simulation from its model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply

from pymc_regimes._typing import Tensor
from pymc_regimes.ops.kernel_op import KernelOp, SeriesOp, flatten_batch, restore_batch
from pymc_regimes.trellis import Layout

_SYSTEM = (
    "(na,ta,ja,m,m),(nc,tc,jc,m,one),(nq,tq,jq,m,m),(nl,tl,jl,d,m),(ne,te,je,d,one),"
    "(nr,tr,jr,d,one),(ni,one,k,m,one),(nj,one,k,m,m)"
)
_PARAMETERS = f"(a,s),(b,u,e),{_SYSTEM},(ns,j)"
_LAYOUT = "(two,e),(s,h)"


class KimGraph(NamedTuple):
    """What the filter finds, by series and time; see `kernels.passes.kim.Filtered`."""

    table: Tensor
    chances: Tensor
    means: Tensor
    covs: Tensor
    densities: Tensor
    shares: Tensor
    ratios: Tensor


class KimGradient(KernelOp):
    kernel = "passes.kim.gradients"
    gufunc_signature = (
        f"{_PARAMETERS},(n,t,d),(n,t,s),(n,t,s),(n,t,k,m,one),(n,t,k,m,m),(n,t,k,j),(n,t,s),"
        f"{_LAYOUT}->{_PARAMETERS}"
    )
    integer_inputs = (18, 19)


class Kim(SeriesOp):
    """Gives a `KimGraph`, of which only the table can be differentiated."""

    kernel = "passes.kim.filters"
    gufunc_signature = (
        f"{_PARAMETERS},(c,v,s),(n,t,d),{_LAYOUT}"
        "->(n,t,s),(n,t,s),(n,t,k,m,one),(n,t,k,m,m),(n,t,k,j),(n,t,k,j),(n,t,s)"
    )
    integer_inputs = shared_inputs = (13, 14)
    n_parameters = 11

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < self.n_parameters] * node.nout for i in range(node.nin)]

    def gradient_inputs(self, inputs: Sequence[Any], outputs: Sequence[Any], slopes: Any) -> list:
        """List what `KimGradient` takes, given the derivatives for the table."""
        *parameters, _, is_seen, edges, history = inputs
        return [*parameters, is_seen, slopes, *outputs[1:4], *outputs[5:], edges, history]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        if any(not isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            reason = "Only the table of Kim's filter has derivatives."
            return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]
        gradients = KimGradient()(*self.gradient_inputs(inputs, outputs, cotangents[0]))
        return [*gradients, *(DisconnectedType()() for _ in inputs[self.n_parameters :])]


class SimulateSwitching(KernelOp):
    kernel = "passes.along_path.simulate"
    gufunc_signature = f"{_SYSTEM},(n,t),(n,t),(n,t,m),(n,t,d)->(n,t,d)"
    integer_inputs = (8, 9)


def kim_filter(
    chain: Sequence[Tensor],
    system: Sequence[Tensor],
    log_shares: Tensor,
    is_seen: Tensor,
    layout: Layout,
) -> KimGraph:
    """Run the filter; ``chain`` holds the trellis' start, its weights, and a mask on its table."""
    batch, (init, weights, mask) = tuple(is_seen.shape)[:-2], chain
    arrays = [(init, 1), (weights, 2), *((x, 4) for x in system), (log_shares, 1), (mask, 2)]
    inputs = [flatten_batch(x, n_core, batch) for x, n_core in [*arrays, (is_seen, 2)]]
    found = Kim()(*inputs, pt.constant(layout.edges), pt.constant(layout.history.copy()))
    return KimGraph(*(restore_batch(x, batch) for x in found))


def simulate_switching(
    system: Sequence[Tensor], paths: Sequence[Tensor], noise: Sequence[Tensor]
) -> Tensor:
    """Draw along paths of components and of regimes, from noise for the state and the variables."""
    batch = tuple(paths[0].shape)[:-1]
    arrays = [*((x, 4) for x in system), *((x, 1) for x in paths), *((x, 2) for x in noise)]
    return restore_batch(SimulateSwitching()(*(flatten_batch(*x, batch) for x in arrays)), batch)
