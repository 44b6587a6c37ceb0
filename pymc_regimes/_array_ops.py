"""Whole-array forms of the steps that PyTensor, without a compiler, takes one number at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.scalar.basic import Cast, Clip, Identity, Second
from pytensor.scalar.math import BetaInc, Softplus
from pytensor.tensor.elemwise import Elemwise

from pymc_regimes._typing import Floats

_N_TERMS, _FEWEST_POINTS = 22, 200  # for each value of the parameter
_NODES = np.cos(np.pi * (np.arange(_N_TERMS) + 0.5) / _N_TERMS)
_LEAST_SHAPE, _LARGEST_SHAPE = 0.25, 100.0  # beyond that, the tail underflows at the last node


def _without_repeats(x: np.ndarray) -> np.ndarray:
    """Undo broadcasting."""
    for axis in range(x.ndim):
        first = x[(*[slice(None)] * axis, slice(1))]
        x = first if (x == first).all() else x
    return x


def _symmetric_betainc(a: Floats, x: Floats) -> Floats:
    """Give ``betainc(a, a, x)``, which is Student's distribution function, to about 1e-12.

    With ``u = |2x - 1|``, the smaller tail is ``(1 - u**2)**a`` times a smooth function of ``u``.
    That is interpolated for each ``a``, on a scale that opens up its bend near ``1 / sqrt(a)``.
    """
    bend = 3.0 / np.sqrt(a)
    share = (_NODES[:, None] + 1) / 2
    at = bend.ravel() * share / (1 + bend.ravel() - share)
    smooth = scipy.special.betainc(a.ravel(), a.ravel(), (1 - at) / 2) / (1 - at**2) ** a.ravel()
    terms = np.linalg.solve(np.vander(_NODES), smooth).reshape(_N_TERMS, *a.shape)
    u = abs(2 * x - 1)
    place = 2 * (1 + bend) * u / (u + bend) - 1
    tail = terms[0] * place
    for term in terms[1:-1]:
        tail += term
        tail *= place
    tail = (tail + terms[-1]) * np.exp(a * np.log(4 * x * (1 - x)))
    return np.where(x <= 0.5, tail, 1 - tail)


def betainc(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> Floats:
    """Do as SciPy, which takes a microsecond for each number."""
    if x.size < _FEWEST_POINTS or x.dtype != np.float64 or not np.array_equal(a, b):
        return scipy.special.betainc(a, b, x)
    few, shape = _without_repeats(a).astype(np.float64), np.broadcast_shapes(a.shape, x.shape)
    is_tame = ((few >= _LEAST_SHAPE) & (few <= _LARGEST_SHAPE)).all()
    if not is_tame or few.size * _FEWEST_POINTS > x.size or shape != x.shape:
        return scipy.special.betainc(a, b, x)
    # NumPy's inner loops should run along the axes that share a value, and not over a few regimes.
    order = np.argsort([n == 1 for n in few.shape], kind="stable")
    rows = np.ascontiguousarray(x.transpose(order))
    with np.errstate(all="ignore"):
        found = _symmetric_betainc(few.reshape(-1, 1), rows.reshape(few.size, -1))
    return found.reshape(rows.shape).transpose(np.argsort(order))


_FORMS: dict[type, Callable[..., np.ndarray]] = {
    BetaInc: betainc,
    Cast: np.array,
    Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    Identity: np.array,
    Second: lambda x, y: np.broadcast_to(y, np.broadcast_shapes(x.shape, y.shape)).copy(),
    Softplus: lambda x: np.logaddexp(0.0, x),
}


class WholeArray(Op):
    """Stands in for an ``Elemwise`` in a graph that is about to run."""

    __props__ = ("replaced",)

    def __init__(self, replaced: Elemwise) -> None:
        self.replaced = replaced

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [self.replaced(*inputs).type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        result = _FORMS[type(self.replaced.scalar_op)](*inputs)
        outputs[0][0] = np.asarray(result, node.outputs[0].dtype, order="C")


@node_rewriter([Elemwise])
def take_whole_arrays(_: Any, node: Apply) -> Any:
    """Put in a `WholeArray` wherever there is one."""
    if type(node.op.scalar_op) in _FORMS and node.outputs[0].ndim:
        return [WholeArray(node.op)(*node.inputs)]
    return None
