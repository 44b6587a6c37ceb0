"""Running a model's graph at many draws: with little overhead, and on any number of threads."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache, partial, reduce
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import Add, Mul, Switch
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot

from pymc_regimes._array_ops import WholeArray
from pymc_regimes._graph import NUMPY_MODE, Evaluator, are_close, substitute
from pymc_regimes._typing import Tensor

_SHORT_AXIS, _SMALL_ARRAY = 12, 500
_STATELESS = Elemwise, CAReduce, Join, Dot, WholeArray
#: PyTensor's functions keep their values in themselves, and so may any Op that is not stateless.
_IN_TURN = threading.RLock()


@lru_cache(256)
def _longest_axis_last(shape: tuple[int, ...]) -> tuple[tuple[int, ...], list[int]] | None:
    """Give the shape in memory and the axes that undo it, if a short last axis is worth moving."""
    lengths = [n for n in shape if n > 1]
    if prod(shape) < _SMALL_ARRAY or lengths[-1] > _SHORT_AXIS or len(lengths) == 1:
        return None
    longest = shape.index(max(shape))
    order = [*range(longest), *range(longest + 1, len(shape)), longest]
    return tuple(shape[axis] for axis in order), np.argsort(order).tolist()


def _room(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Lay an array out so that NumPy's inner loops run along time, and not over a few regimes."""
    layout = _longest_axis_last(shape)
    return np.empty(layout[0], dtype).transpose(layout[1]) if layout else np.empty(shape, dtype)


def _laid_out(x: Any) -> Any:
    if not (isinstance(x, np.ndarray) and _longest_axis_last(x.shape)):
        return x
    np.copyto(room := _room(x.shape, x.dtype), x)
    return room


def _contiguous(x: np.ndarray) -> np.ndarray:
    """Undo `_room`, and any broadcasting."""
    if x.flags.c_contiguous and x.flags.writeable:
        return x
    if not _longest_axis_last(x.shape) or x.shape[-1] > _SHORT_AXIS:
        return x.copy()
    result = np.empty(x.shape, x.dtype)
    for i in range(x.shape[-1]):
        result[..., i] = x[..., i]
    return result


def _apply(ufunc: np.ufunc, dtype: str, *inputs: np.ndarray) -> np.ndarray:
    return ufunc(*inputs, out=_room(np.broadcast(*inputs).shape, dtype))


def _fold(ufunc: np.ufunc, dtype: str, *inputs: np.ndarray) -> np.ndarray:
    return reduce(partial(_apply, ufunc, dtype), inputs)


def _switch(dtype: str, *inputs: np.ndarray) -> np.ndarray:
    condition, chosen, _ = inputs
    if condition.size == 1 and condition and chosen.shape == np.broadcast(*inputs).shape:
        return chosen.astype(dtype, copy=False)  # as when the parameters pass their checks
    return np.where(*inputs).astype(dtype, copy=False)


def _shuffle(order: list[int], index: tuple[Any, ...], x: np.ndarray) -> np.ndarray:
    return x.transpose(order)[index]


def _spread(x: np.ndarray, *shape: np.ndarray) -> np.ndarray:
    return np.broadcast_to(x, tuple(map(int, shape)))


def _perform(node: Apply, *inputs: Any) -> Any:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), storage)
    return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]


def _perform_in_turn(node: Apply, *inputs: Any) -> Any:
    with _IN_TURN:
        return _perform(node, *inputs)


def _translate(node: Apply) -> Callable[..., Any]:
    """Give a function from a node's inputs to its output, or to a list of several."""
    op = node.op
    if isinstance(op, DimShuffle):
        index = (
            *(None if axis == "x" else slice(None) for axis in op.new_order),
            *[0] * len(op.drop),
        )
        return partial(_shuffle, [*op.shuffle, *op.drop], (*index, ...))
    if isinstance(op, Alloc):
        return _spread
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        ufunc, dtype = op.nfunc, node.outputs[0].dtype
        if isinstance(op.scalar_op, Switch):
            return partial(_switch, dtype)
        if isinstance(ufunc, np.ufunc) and not hasattr(node.tag, "sig"):
            if ufunc.nin == len(node.inputs):
                return partial(_apply, ufunc, dtype)
            if isinstance(op.scalar_op, Add | Mul) and len(node.inputs) > 2:
                return partial(_fold, ufunc, dtype)
    return partial(_perform if isinstance(op, _STATELESS) else _perform_in_turn, node)


class _Steps:
    """The graph of a function in `NUMPY_MODE`, as a list of calls that keeps no state."""

    def __init__(self, function: Any) -> None:
        graph = function.maker.fgraph
        nodes = graph.toposort()
        if any(node.op.destroy_map for node in nodes):
            raise NotImplementedError("An Op overwrites its input, which may be a constant.")
        used = dict.fromkeys([*graph.inputs, *(x for n in nodes for x in (*n.inputs, *n.outputs))])
        slots = {x: i for i, x in enumerate(used | dict.fromkeys(graph.outputs))}
        self._start = [_laid_out(x.data) if isinstance(x, Constant) else None for x in slots]
        self._types = [x.type for x in graph.inputs]
        self._shared = [cell for cell in function.input_storage if cell.implicit]
        self._outputs = [slots[x] for x in graph.outputs]
        last_use = {x: node for node in nodes for x in node.inputs if x not in graph.outputs}
        self._steps = [
            (
                _translate(node),
                [slots[x] for x in node.inputs],
                slots[node.outputs[0]],
                len(node.outputs),
                [slots[x] for x in node.inputs if last_use.get(x) is node],
            )
            for node in nodes
        ]

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        values = self._start.copy()
        given = [kind.filter(x) for kind, x in zip(self._types, arguments, strict=False)]
        values[: len(self._types)] = given = given + [cell.data for cell in self._shared]
        for call, inputs, output, n_outputs, spent in self._steps:
            result = call(*[values[i] for i in inputs])
            if n_outputs == 1:
                values[output] = result
            else:
                values[output : output + n_outputs] = result
            for i in spent:
                values[i] = None
        return [_contiguous(np.asarray(values[i])) for i in self._outputs]


class Program:
    """Stands in for a PyTensor function, and is safe on threads. Do not write to its results.

    The first call goes to PyTensor, which explains any fault. If `_Steps` then agrees with it,
    that takes over; otherwise calls wait their turn.
    """

    def __init__(self, function: Any, is_numpy: bool = True) -> None:
        self._function, self._is_untried = function, is_numpy
        self._steps: _Steps | None = None

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        if self._steps is not None:
            return self._steps(*arguments)
        with _IN_TURN:
            results = self._function(*arguments)
            if self._is_untried:
                self._is_untried = False
                with suppress(Exception):  # some Ops run only within PyTensor
                    own = (steps := _Steps(self._function))(*arguments)
                    if are_close(own, results):
                        self._steps, results = steps, own
        return results


def _spell_out_log_sums(model: pm.Model, outputs: Sequence[Tensor]) -> Sequence[Tensor]:
    """Replace an Op that would wait for a compiler, and then take a batch one draw at a time."""
    for node in toposort(outputs, blockers=model.basic_RVs):
        if is_log_sum(node.op):
            [x], axis = node.inputs, node.op.axis
            largest = x.max(axis, keepdims=True)
            shift = pt.switch(pt.isinf(largest), 0.0, largest)
            # The maximum changes nothing, but keeps PyTensor from putting its Op back.
            total = pt.log(pt.maximum(pt.exp(x - shift).sum(axis), 0.0)) + shift.squeeze(axis)
            replaced = substitute(outputs, {node.outputs[0]: total.astype(node.outputs[0].dtype)})
            return _spell_out_log_sums(model, replaced)
    return outputs


def is_log_sum(op: Any) -> bool:
    """Tell whether an Op is that of ``logsumexp``; PyTensor 2 has none."""
    return type(op).__name__ == "LogSumExp"


class DrawEvaluator(Evaluator):
    """An `Evaluator` that will be called many times, perhaps from several threads."""

    def __init__(
        self, model: pm.Model, outputs: Sequence[Tensor], *, mode: Any, **options: Any
    ) -> None:
        super().__init__(model, _spell_out_log_sums(model, outputs), mode=mode, **options)
        self._function = Program(
            self._function, mode is NUMPY_MODE and "random_seed" not in options
        )

    @cached_property
    def _batched(self) -> Program:
        return Program(super()._batched)
