"""Evaluating parts of a model's graph outside the sampler."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pymc.logprob.basic import conditional_logp
from pymc.pytensorf import constant_fold
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode, optdb
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors, explicit_graph_inputs, toposort
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.rewriting.math import local_pow_specialize
from pytensor.tensor.shape import Shape

from pymc_regimes._array_ops import take_whole_arrays
from pymc_regimes._compat import IS_TESTED_PYMC, inline_inner_graph
from pymc_regimes._typing import Tensor


class _WholeArrayCategorical(CategoricalRV):
    """The same draws, without the loop in Python that would dominate a mixture's forecast."""

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, p: np.ndarray, size: Any) -> np.ndarray:
        uniform = np.asarray(rng.uniform(size=p.shape[:-1] if size is None else size))
        return (p.cumsum(-1)[..., :-1] < uniform[..., None]).sum(-1)


@node_rewriter([CategoricalRV])
def _draw_categories_at_once(_: Any, node: Apply) -> Any:
    if type(node.op) is CategoricalRV:
        return _WholeArrayCategorical().make_node(*node.inputs).outputs
    return None


@node_rewriter([OpFromGraph])
def _inline_for_numpy(_: Any, node: Apply) -> Any:
    return inline_inner_graph(node) if type(node.op).perform is OpFromGraph.perform else None


# An inner graph, such as softmax's, goes to the C compiler even if the graph around it runs in
# Python. That costs seconds, here and where PyMC works out an initial point.
if IS_TESTED_PYMC:
    optdb["py_only"].register("pymc_regimes_inline_for_numpy", _inline_for_numpy, "fast_compile")

#: Runs a graph with NumPy, which needs no compiler and so starts at once.
NUMPY_MODE = Mode(linker="py", optimizer="fast_compile").register(
    (in2out(_draw_categories_at_once, local_pow_specialize), 49),  # once mixtures are inlined
    (in2out(take_whole_arrays), 99),
)


def shape_of(x: Tensor) -> tuple[Any, ...]:
    """Find a variable's present shape; None marks a length that cannot be known yet."""
    if None not in x.type.shape:
        return x.type.shape
    [shape] = constant_fold([x.shape], raise_not_constant=False)
    if not isinstance(shape, np.ndarray):
        if list(explicit_graph_inputs([shape])):
            return x.type.shape
        shape = shape.eval(mode=NUMPY_MODE)
    return tuple(int(length) for length in shape)


def parents(model: pm.Model, outputs: Sequence[Tensor]) -> list[Tensor]:
    """List the model's random variables that feed directly into ``outputs``."""
    found = set(ancestors(outputs, blockers=model.basic_RVs))
    return [rv for rv in model.basic_RVs if rv in found]


def substitute(outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """Replace variables in a graph, ignoring those that do not occur in it."""
    # PyTensor 2's graph_replace fails when one replaced variable is an ancestor of another.
    new = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        if any(x in new for x in node.inputs):
            clone = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs])
            new = dict(zip(node.outputs, clone.outputs, strict=True)) | new
    return [new.get(x, x) for x in outputs]


def log_terms(model: pm.Model) -> dict[Tensor, Tensor]:
    """Give each variable's log density, untransformed, as a function of the free variables."""
    values = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    found = conditional_logp(values | data)
    terms = [found[x] for x in (values | data).values()]
    terms = substitute(terms, {x: rv for rv, x in values.items()})
    return dict(zip(values | data, terms, strict=True))


def transforms_of(model: pm.Model, rv: Tensor) -> list[Any]:
    """List a variable's transforms, with any chain of them taken apart."""
    own = model.rvs_to_transforms[rv]
    return [] if own is None else getattr(own, "transform_list", [own])


def is_any_ordered(model: pm.Model, variables: Sequence[Tensor]) -> bool:
    """Tell whether any of some variables has an ordered transform."""
    return any(isinstance(x, Ordered) for rv in variables for x in transforms_of(model, rv))


def distributions_within(model: pm.Model, rv: Tensor) -> list[Tensor]:
    """List a variable and the unnamed distributions that it is built from."""
    others = [x for x in model.basic_RVs if x is not rv]
    return [x for x in ancestors([rv], blockers=others) if is_distribution(x) and x not in others]


def copy_shared(outputs: Sequence[Tensor]) -> dict[Tensor, Tensor]:
    """Copy the data variables behind ``outputs``, so that ``pm.set_data`` cannot reach them."""
    return {
        x: pytensor.shared(x.get_value(), shape=x.type.shape)
        for x in ancestors(outputs)
        if isinstance(x, SharedVariable) and isinstance(x.type, pt.TensorType)
    }


class Evaluator:
    """Computes tensors from values of the free variables they depend on.

    ``frozen`` is a result of `copy_shared`.

    Attributes
    ----------
    variables : the free variables needed, in the model's order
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
        inputs = {rv: rv.type(name=rv.name) for rv in self.variables}
        data = {rv: model.rvs_to_values[rv] for rv in needed if rv not in inputs}
        arguments = [*inputs.values(), *extra_inputs]
        outputs = substitute(outputs, inputs | data)
        outputs = substitute(outputs, frozen) if frozen else outputs
        self._graph = arguments, outputs
        options = {"mode": mode, "on_unused_input": "ignore"}
        self._function: Callable[..., list[np.ndarray]]
        if random_seed is None:
            self._function = pytensor.function(arguments, outputs, **options)
        else:
            self._function = pm.compile(arguments, outputs, random_seed=random_seed, **options)

    def __call__(self, point: Mapping[str, Any], *extra: Any) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return self._function(*(point[rv.name] for rv in self.variables), *extra)

    @cached_property
    def _batched(self) -> Callable[..., list[np.ndarray]]:
        inputs, outputs = self._graph
        stacks = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs}
        return pytensor.function(
            list(stacks.values()),
            vectorize_graph(outputs, stacks),
            mode=NUMPY_MODE,
            on_unused_input="ignore",
        )

    def _stacked(self, points: Mapping[str, Any], count: int, *extra: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            arrays = self._batched(*(points[rv.name] for rv in self.variables), *extra)
        return [
            array if array.ndim > output.ndim else [array] * count
            for array, output in zip(arrays, self._graph[1], strict=True)
        ]

    def at_once(self, points: Mapping[str, np.ndarray], count: int) -> list[list[np.ndarray]]:
        """Evaluate ``count`` stacked points in one pass, giving each one's outputs."""
        return [list(row) for row in zip(*self._stacked(points, count), strict=True)]

    def over(self, points: Mapping[str, Any], *extra: Any, batch: int = 4096) -> list[np.ndarray]:
        """Give the stacked outputs at stacked points, in batches if the graph vectorises."""
        count, parts = len(next(iter(points.values()))), []

        def cut(rows: Any) -> tuple[Any, ...]:
            return {name: x[rows, ...] for name, x in points.items()}, *(
                x[rows, ...] for x in extra
            )

        with suppress(Exception):  # a real fault recurs below
            for start in range(0, count if count > 1 else 0, batch):
                own, *rest = cut(slice(start, start + batch))
                parts.append(self._stacked(own, min(batch, count - start), *rest))
            found = [np.concatenate(x) for x in zip(*parts, strict=True)]
            if parts and are_close([x[-1] for x in found], self(*cut(count - 1))):
                return found
        return [np.array(x) for x in zip(*(self(*cut(i)) for i in range(count)), strict=True)]


def are_close(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> bool:
    """Tell whether two evaluations agree but for rounding."""
    return all(
        x.shape == y.shape and np.allclose(x, y, rtol=1e-10, atol=1e-12, equal_nan=True)
        for x, y in zip(first, second, strict=True)
    )


def without_random_shapes(x: Tensor) -> Tensor:
    """Work out the shapes of unnamed random variables, so that ``x`` need not draw them.

    Resizing a mixture leaves such a shape in its density, and PyMC 5 then rejects the graph.
    """
    shapes = [
        y
        for y in ancestors([x])
        if y.owner and isinstance(y.owner.op, Shape) and is_distribution(y.owner.inputs[0])
        if y.owner.inputs[0].name is None
    ]
    folded = constant_fold(shapes, raise_not_constant=False) if shapes else ()
    return substitute([x], dict(zip(shapes, map(pt.as_tensor, folded), strict=True)))[0]


def is_distribution(x: Any) -> bool:
    """Tell whether ``x`` is a random variable, as ``.dist()`` makes."""
    return hasattr(getattr(getattr(x, "owner", None), "op", None), "ndim_supp")
