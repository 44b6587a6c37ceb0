"""Reading and rearranging a model's graph."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pymc.logprob.basic import conditional_logp
from pymc.pytensorf import constant_fold
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import GraphRewriter, in2out, node_rewriter
from pytensor.graph.traversal import ancestors, explicit_graph_inputs, toposort
from pytensor.scalar.basic import Identity
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.shape import Shape

from pymc_regimes._compat import inline_inner_graph
from pymc_regimes._typing import Tensor

_MOST_OPERANDS = 31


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
def _inline_built_in_graphs(_: Any, node: Apply) -> Any:
    """Spare an Op such as softmax, whose inner graph would wait seconds for the C compiler."""
    op = node.op
    if type(op) is OpFromGraph or not type(op).__module__.startswith("pytensor."):
        return None  # a user's own graph is stabilised only when PyTensor compiles it
    return inline_inner_graph(node)


@node_rewriter([pt.add, pt.mul])
def _split_long_operations(_: Any, node: Apply) -> Any:
    """NumPy takes only so many operands at once, and the densities of streams may be more."""
    terms, half = node.inputs, len(node.inputs) // 2
    if len(terms) <= _MOST_OPERANDS:
        return None
    return [node.op(node.op(*terms[:half]), node.op(*terms[half:]))]


class _SuitNumPy(GraphRewriter):
    """Applies those three. Unlike the rewriter that it calls, it can be pickled with a function."""

    def apply(self, fgraph: Any) -> None:
        rewrites = _draw_categories_at_once, _inline_built_in_graphs, _split_long_operations
        in2out(*rewrites, ignore_newtrees=False).rewrite(fgraph)


#: Runs a graph with NumPy, which needs no compiler and so starts at once. It has all the rewrites
#: that keep a result accurate, but none of those that only suit compiled code.
NUMPY_MODE = (
    Mode(linker="py", optimizer="fast_run")
    .excluding("fusion", "inplace", "BlasOpt")
    .register((_SuitNumPy(), 49))  # after the rest
)


def shape_of(x: Tensor) -> tuple[Any, ...]:
    """Find a variable's present shape; None marks a length that cannot be known yet."""
    if None not in x.type.shape:
        return x.type.shape
    if isinstance(x, SharedVariable):
        return tuple(x.get_value(borrow=True).shape)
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


def recipe(model: pm.Model, x: Tensor) -> list[str]:
    """Name the random variables, the data and the Ops that ``x`` is computed from, in no order.

    Copies of a model have the same, unless ``pm.do`` or the like has replaced ``x``.
    """
    named = set(model.named_vars.values()) - {x, *model.deterministics}
    found = []
    for y in ancestors([x], blockers=named):
        op = y.owner and getattr(y.owner.op, "scalar_op", y.owner.op)
        if y in named:
            found.append(y.name)
        elif op and not isinstance(op, Identity | ViewOp):
            found.append(type(op).__name__)
    return sorted(found)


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
