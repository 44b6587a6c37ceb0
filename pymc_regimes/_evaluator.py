"""Evaluating parts of a model's graph outside the sampler, at one point or at many."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from pymc_regimes._graph import NUMPY_MODE, parents, substitute
from pymc_regimes._typing import Tensor

_CELLS_PER_BATCH, _SMALLEST_BATCH, _POINTS_WORTH_BATCHING = 100_000, 4, 200
#: A PyTensor function keeps its values in itself, so threads must take turns.
_IN_TURN = threading.RLock()


class Evaluator:
    """Computes tensors from values of the free variables they depend on.

    ``frozen`` is a result of `copy_shared`.

    Attributes
    ----------
    variables : the free variables needed, in the model's order, and then any named unknowns
    """

    def __init__(
        self,
        model: pm.Model,
        outputs: Sequence[Tensor],
        *,
        extra_inputs: Sequence[Tensor] = (),
        mode: Any = NUMPY_MODE,
        random_seed: Any = None,
        frozen: Mapping[Tensor, Tensor] | None = None,
    ) -> None:
        needed = parents(model, outputs)
        self.variables = [rv for rv in needed if rv in model.free_RVs]
        self.variables += [x for x in explicit_graph_inputs(outputs) if x not in extra_inputs]
        inputs = {rv: rv.type(name=rv.name) for rv in self.variables}
        data = {rv: model.rvs_to_values[rv] for rv in needed if rv not in inputs}
        arguments = [*inputs.values(), *extra_inputs]
        outputs = substitute(outputs, inputs | data)
        outputs = substitute(outputs, frozen) if frozen else outputs
        self._inputs, self._outputs = arguments, outputs
        self._options = options = {"mode": mode, "on_unused_input": "ignore"}
        self._function: Callable[..., list[np.ndarray]]
        if random_seed is None:
            self._function = pytensor.function(arguments, outputs, **options)
        else:
            self._function = pm.compile(arguments, outputs, random_seed=random_seed, **options)

    def __call__(self, point: Mapping[str, Any], *extra: Any) -> list[np.ndarray]:
        return _run(self._function, [*(point[rv.name] for rv in self.variables), *extra])

    def over(self, points: Mapping[str, Any], *extra: Any) -> list[np.ndarray]:
        """Give the stacked outputs at stacked points."""
        batches = self.batches(points, len(next(iter(points.values()))), *extra)
        return [np.concatenate(x) for x in zip(*batches, strict=True)]

    def batches(
        self, points: Mapping[str, Any], count: int, *extra: Any
    ) -> Iterator[list[np.ndarray]]:
        """Give the stacked outputs at ``count`` stacked points, a few at a time.

        Small graphs take many points in one pass, which spares Python's time.
        """
        stacks = [*(points[rv.name] for rv in self.variables), *extra]

        def at(i: int) -> list[np.ndarray]:
            return [x[None] for x in _run(self._function, [x[i, ...] for x in stacks])]

        yield (first := at(0))
        size = _CELLS_PER_BATCH // max(sum(x.size for x in first), self._largest_array)
        is_batched = size >= _SMALLEST_BATCH and count >= _POINTS_WORTH_BATCHING
        for start in range(1, count, size := max(size, 1)):
            rows = range(start, min(start + size, count))
            batch = is_batched and self._at_once([x[start : rows.stop] for x in stacks], len(rows))
            # An Op's rule for batches is seldom tested, so the first batch is checked.
            if batch and (start > 1 or _are_close([x[-1:] for x in batch], at(rows[-1]))):
                yield batch
            else:
                is_batched = False
                yield from map(at, rows)

    def held_at(self, points: Mapping[str, Any], count: int) -> "HeldEvaluator":
        """Prepare for many calls at the same ``count`` stacked points."""
        return HeldEvaluator(self, points, count)

    @cached_property
    def _largest_array(self) -> int:
        """Count the cells of the largest array on the way, as far as shapes are known."""
        tensors = (x for x in ancestors(self._outputs) if isinstance(x.type, pt.TensorType))
        return max(prod(n or 1 for n in x.type.shape) for x in tensors)

    @cached_property
    def _vectorised(self) -> Callable[..., list[np.ndarray]]:
        stacks = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in self._inputs}
        outputs = vectorize_graph(self._outputs, stacks)
        return pytensor.function(list(stacks.values()), outputs, **self._options)

    def _at_once(self, stacks: list[np.ndarray], count: int) -> list[np.ndarray] | None:
        with suppress(Exception):  # not every graph vectorises, and a real fault recurs singly
            return _for_each_point(_run(self._vectorised, stacks), self._outputs, count)
        return None


class HeldEvaluator:
    """Evaluates a graph at all of some points in one pass; what they alone decide is computed once.

    A call takes stacks of the variables that the points lack, and extra inputs that all share.
    """

    def __init__(self, evaluator: Evaluator, points: Mapping[str, Any], count: int) -> None:
        self._evaluator, self._points, self._count = evaluator, points, count
        self._lacking = [x.name for x in evaluator.variables if x.name not in points]
        self._at_once: Callable[..., list[np.ndarray]] | None = None
        self._is_tried = False

    def __call__(self, others: Mapping[str, Any], *extra: Any) -> list[np.ndarray]:
        if not self._is_tried:
            self._at_once, self._is_tried = self._vectorised(others, extra), True
        if self._at_once is not None:
            return self._stacked(self._at_once, others, extra)
        each = (self._at(i, others, extra) for i in range(self._count))
        return [np.stack(x) for x in zip(*each, strict=True)]

    def _at(self, i: int, others: Mapping[str, Any], extra: Sequence[Any]) -> list[np.ndarray]:
        point = {name: x[i, ...] for name, x in {**self._points, **others}.items()}
        return self._evaluator(point, *extra)

    def _stacked(self, function: Any, others: Mapping[str, Any], extra: Any) -> list[np.ndarray]:
        found = _run(function, [*(others[name] for name in self._lacking), *extra])
        return _for_each_point(found, self._evaluator._outputs, self._count)

    def _vectorised(self, others: Mapping[str, Any], extra: Sequence[Any]) -> Any:
        """Compile the graph for stacks; None unless that works, and agrees with a single point."""
        evaluator, count = self._evaluator, self._count
        expected, n_variables = self._at(count - 1, others, extra), len(evaluator.variables)
        stacks = {
            x: pt.constant(self._points[x.name], dtype=x.dtype)
            if x.name in self._points
            else pt.tensor(dtype=x.dtype, shape=(count, *x.type.shape))
            for x in evaluator._inputs[:n_variables]
        }
        inputs = [stack for x, stack in stacks.items() if x.name not in self._points]
        with suppress(Exception):  # not every graph vectorises
            outputs = vectorize_graph(evaluator._outputs, stacks)
            arguments = [*inputs, *evaluator._inputs[n_variables:]]
            function = pytensor.function(arguments, outputs, **evaluator._options)
            if _are_close([x[-1] for x in self._stacked(function, others, extra)], expected):
                return function
        return None


def _for_each_point(
    found: Sequence[np.ndarray], outputs: Sequence[Tensor], count: int
) -> list[np.ndarray]:
    """Give an axis of points to the results that do not depend on them."""
    return [
        x if x.ndim > output.ndim else np.broadcast_to(x, (count, *x.shape))
        for x, output in zip(found, outputs, strict=True)
    ]


def _run(function: Callable[..., list[np.ndarray]], arguments: list[Any]) -> list[np.ndarray]:
    with _IN_TURN, np.errstate(all="ignore"):
        return function(*arguments)


def _are_close(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> bool:
    return all(
        x.shape == y.shape and np.allclose(x, y, rtol=1e-10, atol=1e-12, equal_nan=True)
        for x, y in zip(first, second, strict=True)
    )
