"""What the Ops share: each is one kernel with a leading axis of series."""

import re
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import GraphRewriter

from pymc_regimes import kernels
from pymc_regimes._compat import CompatibleOp
from pymc_regimes._typing import Tensor

_BACKENDS = {name: f"pymc_regimes.ops.{name}_backend" for name in ("numba", "jax")}


class KernelOp(CompatibleOp):
    """An Op that calls a kernel, under every backend.

    A subclass names its ``kernel`` and gives a ``gufunc_signature``, from which the
    output shapes follow. Its ``__props__`` are passed to the kernel after the inputs. A family's
    Op also names the ``package`` that holds the kernel's module.
    """

    __props__: tuple[str, ...] = ()
    kernel: ClassVar[str]
    package: ClassVar[str] = kernels.__name__
    gufunc_signature: str
    integer_inputs: ClassVar[tuple[int, ...]] = ()
    output_dtype: ClassVar[str] = "float64"

    def __getstate__(self) -> Any:
        return self.__dict__, [x for x in _BACKENDS.values() if x in sys.modules]

    def __setstate__(self, state: Any) -> None:
        # A spawned worker links the compiled graph again, but runs no rewrite that would load them.
        attributes, backends = (state, []) if isinstance(state, dict) else state
        self.__dict__.update(attributes)
        for module in backends:
            import_module(module)

    def load_kernel(self) -> Any:
        module, name = self.kernel.rsplit(".", 1)
        kernels.require_compiler()
        return getattr(import_module(f"{self.package}.{module}"), name)

    @property
    def constants(self) -> tuple[Any, ...]:
        return tuple(getattr(self, prop) for prop in self.__props__)

    def output_shapes(self, input_shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        inputs, outputs = (
            [axes.split(",") for axes in re.findall(r"\((.*?)\)", side)]
            for side in self.gufunc_signature.split("->")
        )
        lengths: dict[str, Any] = {}
        for axes, shape in zip(inputs, input_shapes, strict=True):
            for axis, length in zip(axes, shape, strict=True):
                if lengths.get(axis) is None:
                    lengths[axis] = length
        return [tuple(lengths[axis] for axis in axes) for axes in outputs]

    def make_node(self, *inputs: Tensor) -> Apply:
        kernels.require_compiler()
        tensors = [
            pt.as_tensor(x).astype("int64" if i in self.integer_inputs else "float64")
            for i, x in enumerate(inputs)
        ]
        shapes = self.output_shapes([x.type.shape for x in tensors])
        return Apply(self, tensors, [pt.tensor(dtype=self.output_dtype, shape=s) for s in shapes])

    def infer_shape(self, *args: Any) -> list[tuple[Any, ...]]:
        return self.output_shapes(args[-1])  # PyTensor 2 passes one more argument first

    def call(self, *arrays: Any) -> tuple[Any, ...]:
        """Run the kernel on arrays."""
        arrays = tuple(np.require(array, requirements=["C", "W", "A"]) for array in arrays)
        results = self.load_kernel()(*arrays, *self.constants)
        return results if isinstance(results, tuple) else (results,)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for storage, result in zip(output_storage, self.call(*inputs), strict=True):
            storage[0] = result


class LikelihoodOp(KernelOp):
    """Gives each series' log-likelihood, then its gradient for each real input in turn."""

    def with_gradients(self) -> "LikelihoodOp":
        """Give the Op that computes the gradients, if this one leaves them out."""
        return self

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i not in self.integer_inputs] * node.nout for i in range(node.nin)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        if any(not isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            reason = "Second derivatives are not available with the hidden state summed out."
            return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]
        gradients = []
        for x, gradient in zip(
            inputs, outputs[1:] or self.with_gradients()(*inputs)[1:], strict=False
        ):
            gradient = pt.shape_padright(cotangents[0], gradient.ndim - 1) * gradient
            gradients.append(gradient.sum(0, keepdims=True) if x.broadcastable[0] else gradient)
        return gradients + [DisconnectedType()() for _ in self.integer_inputs]


class SeriesOp(KernelOp):
    """All its inputs but the ``shared_inputs`` have a first axis of series, which may be one."""

    shared_inputs: ClassVar[tuple[int, ...]] = ()


@_vectorize_node.register(SeriesOp)
def _vectorize_as_series(op: SeriesOp, node: Apply, *inputs: Tensor) -> list[Tensor]:
    """Take a stack as more series, which spares the loop in Python that PyTensor would make."""
    n_cores = {i: x.ndim - 1 for i, x in enumerate(node.inputs) if i not in op.shared_inputs}
    leads = [tuple(inputs[i].shape)[: inputs[i].ndim - n] for i, n in n_cores.items()]
    n_lead = max(map(len, leads))
    lead = [pt.max([x[axis] for x in leads if len(x) >= -axis]) for axis in range(-n_lead, 0)]
    flat = list(inputs)
    for i, n in n_cores.items():
        core = tuple(inputs[i].shape)[inputs[i].ndim - n :]
        flat[i] = pt.broadcast_to(inputs[i], (*lead, *core)).reshape((pt.prod(lead), *core))
    return [x.reshape((*lead, *tuple(x.shape)[1:])) for x in op.make_node(*flat).outputs]


def flatten_batch(x: Tensor, core_ndim: int, batch_shape: Sequence[Tensor]) -> Tensor:
    """Merge all batch axes into one, which has length one if ``x`` is shared."""
    n_batch = x.ndim - core_ndim
    if all(x.type.broadcastable[:n_batch]):
        return x[(0,) * n_batch][None]
    core_shape = tuple(x.shape)[n_batch:]
    if len(batch_shape) == 1:
        return x
    return pt.broadcast_to(x, (*batch_shape, *core_shape)).reshape((-1, *core_shape))


def restore_batch(x: Tensor, batch_shape: Sequence[Tensor]) -> Tensor:
    """Undo `flatten_batch` on a result."""
    if len(batch_shape) <= 1:
        return x if batch_shape else x[0]
    return x.reshape((*batch_shape, *tuple(x.shape)[1:]))


def _holds_kernel_op(node: Apply) -> bool:
    op = getattr(node.op, "core_op", node.op)
    inner = op.fgraph.apply_nodes if isinstance(op, HasInnerGraph) else ()
    return isinstance(op, KernelOp) or any(map(_holds_kernel_op, inner))


class _LoadBackend(GraphRewriter):
    """Registers the Ops with a backend when that backend first compiles one of them.

    Importing numba and JAX up front would slow every ``import pymc_regimes``.
    """

    def __init__(self, backend: str) -> None:
        self.module = _BACKENDS[backend]

    def apply(self, fgraph: Any) -> None:
        if any(map(_holds_kernel_op, fgraph.apply_nodes)):
            import_module(self.module)


for _backend in _BACKENDS:
    optdb.register(f"pymc_regimes_{_backend}", _LoadBackend(_backend), _backend, position=-100)
