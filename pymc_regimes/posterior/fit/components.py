"""Reading PyMC distributions as the components of a predictive mixture.

A distribution is split into its parameters, which are evaluated once for each posterior draw,
and a distribution function of those, which then runs on many draws and points at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import SpecifyShape

from pymc_regimes import kernels
from pymc_regimes._compat import is_log_sum
from pymc_regimes._graph import NUMPY_MODE, without_random_shapes
from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.distributions.emission import log_cdf_of
from pymc_regimes.posterior.fit.draws import Draws

_VALUES_AT_ONCE = 2**18
_LARGEST_COUNT = 1e15


class Component(ABC):
    """The laws of some states, all of one kind.

    Methods take weights as (cell, draw, state), parameters as (cell, draw, ...) and points as
    (cell, point). In the last two, one row may serve all cells.

    Attributes
    ----------
    states : which states have these laws
    tensors : the parameters, with axes of series, time and variable first
    """

    is_discrete = False
    #: Whether its parameters are those of PyMC's Poisson or negative binomial Op.
    is_plain_count = False

    def __init__(self, states: slice, tensors: Sequence[Tensor] = ()) -> None:
        self.states, self.tensors = states, list(tensors)

    @abstractmethod
    def _each_cdf(self, parameters: Sequence[np.ndarray], x: Floats) -> Floats:
        """Give every law's distribution function: cell by draw by state by point."""

    def cdf(self, weights: Floats, parameters: Sequence[np.ndarray], x: Floats) -> Floats:
        """Give the weighted sum of the distribution functions: cell by point."""
        total, size = np.empty((len(weights), x.shape[1])), weights[0].size
        is_shared = all(len(array) == 1 for array in (x, *parameters))
        n_points = max(_VALUES_AT_ONCE // size, 1)
        n_cells = len(weights) if is_shared else max(n_points // x.shape[1], 1)
        for i in range(0, len(weights), n_cells):
            rows = weights[i : i + n_cells].reshape(-1, size)
            points, *own = (y[i : i + n_cells] if len(y) > 1 else y for y in (x, *parameters))
            for j in range(0, x.shape[1], n_points):
                each = self._each_cdf(own, points[:, j : j + n_points])
                each = np.broadcast_to(each, (len(each), *weights.shape[1:], each.shape[-1]))
                each = each.reshape(len(each), size, -1)
                sums = rows @ each[0] if len(each) == 1 else (rows[:, None] @ each)[:, 0]
                total[i : i + n_cells, j : j + n_points] = sums
        return total


class Normals(Component):
    """Mixtures of normals. The parameters are shares, means and sds, by state and member."""

    def _each_cdf(self, parameters: Sequence[np.ndarray], x: Floats) -> Floats:
        share, mu, sd = (array[..., None] for array in parameters)
        return (share * scipy.special.ndtr((x[:, None, None, None] - mu) / sd)).sum(3)

    def cdf(self, weights: Floats, parameters: Sequence[np.ndarray], x: Floats) -> Floats:
        if all(len(array) == 1 for array in (x, *parameters)):
            return super().cdf(weights, parameters, x)
        # The kernel takes draws and states as one axis.
        shape = *weights.shape[1:], max(array.shape[-1] for array in parameters)
        laws = [_spread(y, (len(y), *shape)).reshape(len(y), -1, shape[-1]) for y in parameters]
        arrays = weights.reshape(len(weights), -1), *laws, _spread(x, (len(weights), x.shape[1]))
        plain = (np.require(array, np.float64, ["C", "W"]) for array in arrays)
        return kernels.numerics.normal_mixture.cdf(*plain, kernels.numerics.normal_mixture.PIECES)

    @staticmethod
    def moments(weights: Floats, parameters: Sequence[np.ndarray], x: Floats) -> Floats:
        """Give the weighted first two moments about one point for each cell."""
        share, mu, sd = parameters
        mass, shift = weights[..., None] * share, mu - x[..., None, None]
        return np.column_stack([(mass * y).sum((1, 2, 3)) for y in (shift, shift**2 + sd**2)])

    @staticmethod
    def shortfall(weights: Floats, parameters: Sequence[np.ndarray], x: Floats) -> Floats:
        """Give the weighted mean of ``max(x - X, 0)`` at one point for each cell."""
        share, mu, sd = parameters
        z = (x[..., None, None] - mu) / sd
        each = z * scipy.special.ndtr(z) + np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)
        return (weights[..., None] * (share * sd) * each).sum((1, 2, 3))[:, None]


def _spread(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return x if x.shape == shape else np.broadcast_to(x, shape)


class AnyLaw(Component):
    """Scalar laws for which PyMC has a ``logcdf``; ``n_axes`` counts those of series and time."""

    def __init__(self, states: slice, law: Tensor, n_axes: int) -> None:
        self.is_discrete, self._n_axes = not law.dtype.startswith("float"), n_axes
        self.is_plain_count = isinstance(law.owner.op, pm.Poisson | pm.NegativeBinomial)
        # The first axes, however many, end in cell, draw and point.
        n_free, has_states = n_axes + 2, law.ndim > n_axes
        dtype = "int64" if self.is_discrete else "float64"
        x = pt.tensor(dtype=dtype, shape=(None,) * n_free + (1,) * has_states)
        if isinstance(op := law.owner.op, RandomVariable):
            pairs = zip(op.dist_params(law.owner), op.ndims_params, strict=True)
            found = [pt.atleast_Nd(parameter, n=x.ndim + n) for parameter, n in pairs]
            inputs = [_like(parameter, n_free) for parameter in found]
            log_cdf = log_cdf_of(op.make_node(law.owner.inputs[0], None, *inputs).outputs[1], x)
        else:
            found, inputs, log_cdf = _cut(without_random_shapes(log_cdf_of(law, x)), x, n_free)
        super().__init__(states, [pt.expand_dims(y[0, 0], n_axes) for y in found])
        self._has_states = has_states
        self._function = pytensor.function(
            [x, *inputs], pt.exp(log_cdf), mode=NUMPY_MODE, on_unused_input="ignore"
        )

    def _each_cdf(self, parameters: Sequence[np.ndarray], x: Floats) -> Floats:
        if self.is_discrete:
            x = np.floor(np.clip(x, -_LARGEST_COUNT, _LARGEST_COUNT)).astype(np.int64)
        points = x[:, None, :, None] if self._has_states else x[:, None]
        arrays = [points, *(array[:, :, None] for array in parameters)]
        shape = np.broadcast_shapes(*(array.shape[:3] for array in arrays))
        front = (None,) * (self._n_axes - 1)
        with np.errstate(all="ignore"):
            each = self._function(*(np.broadcast_to(y, shape + y.shape[3:])[front] for y in arrays))
        return each.reshape(*shape, -1).swapaxes(2, 3)


def _like(x: Tensor, n_free: int) -> Tensor:
    return pt.tensor(dtype=x.dtype, shape=(None,) * n_free + x.type.shape[n_free:])


def _keeps_apart(node: Apply, n_axes: int) -> bool:
    """Tell whether a step treats each place along the first axes by itself."""
    op, ndim = node.op, node.outputs[0].ndim
    if isinstance(op, DimShuffle):
        return tuple(op.new_order[:n_axes]) == tuple(range(n_axes))
    if isinstance(op, CAReduce) or is_log_sum(op):
        return op.axis is not None and min(op.axis, default=n_axes) >= n_axes
    if isinstance(op, Join):
        axis = op.axis if hasattr(op, "axis") else node.inputs[0].eval(mode=NUMPY_MODE)
        return bool(axis % ndim >= n_axes)
    return isinstance(op, Elemwise)


def _cut(output: Tensor, x: Tensor, n_free: int) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """Split a graph into what does not depend on ``x``, stand-ins for that, and the rest."""
    rebuilt = {x: x}
    fixed: dict[Tensor, Tensor] = {}
    unusable: set[Tensor] = set()

    def stand_in(y: Tensor) -> Tensor:
        if y in rebuilt or not y.ndim:
            return rebuilt.get(y, y)
        return fixed.setdefault(y, _like(y, n_free))

    for node in toposort([output]):
        op, inputs, result = node.op, node.inputs, node.outputs[0]
        if not any(y in rebuilt or y in unusable for y in inputs):
            continue
        if isinstance(op, CheckAndRaise | SpecifyShape) and inputs[0] in rebuilt:
            rebuilt[result] = rebuilt[inputs[0]]  # the filter has checked the parameters
        elif (
            isinstance(op, Alloc)
            and inputs[0] in rebuilt
            and unusable.isdisjoint(inputs[1 + n_free :])
        ):
            room = pt.zeros((*(1,) * n_free, *inputs[1 + n_free :]), result.dtype)
            rebuilt[result] = rebuilt[inputs[0]] + stand_in(room)
        elif unusable.intersection(inputs) or not _keeps_apart(node, n_free):
            unusable.update(node.outputs)
        elif is_log_sum(op):
            rebuilt[result] = pt.logsumexp(stand_in(inputs[0]), op.axis)
        else:
            rebuilt.update(
                zip(node.outputs, op.make_node(*map(stand_in, inputs)).outputs, strict=True)
            )
    if output not in rebuilt:
        raise NotImplementedError("The distribution function does not work point by point.")
    return list(fixed), list(fixed.values()), rebuilt[output]


def normal_parameters(law: Tensor) -> list[Tensor] | None:
    """Give the shares, means and sds in a normal law or mixture; members are the last axis."""
    op, node = law.owner.op, law.owner
    if isinstance(op, pm.Normal):
        return [pt.ones(1), *(x[..., None] for x in op.dist_params(node))]
    if isinstance(op, pm.MvNormal):
        mu, cov = op.dist_params(node)
        return [pt.ones(1), mu[..., None], pt.diagonal(cov, 0, -2, -1)[..., None] ** 0.5]
    if isinstance(op, pm.Mixture):
        _, shares, *members = node.inputs
        if len(members) == 1 and isinstance(members[0].owner.op, pm.Normal):
            shares = shares.astype("float64")
            return [
                shares / shares.sum(-1, keepdims=True),
                *members[0].owner.op.dist_params(members[0].owner),
            ]
    return None


def marginals(mean: Floats, cov: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """Give the means and sds of a normal vector's entries, or of one weighted sum of them."""
    if weights is None:
        return mean, np.sqrt(cov.diagonal(0, -2, -1).clip(0))
    variance = (cov @ weights @ weights).clip(0)
    return np.where(weights != 0, mean, 0.0) @ weights[:, None], np.sqrt(variance)[..., None]


def weighted_sum(law: Tensor, weights: Floats) -> Tensor:
    """Give the law of a weighted sum of a vector's entries, or raise NotImplementedError."""
    if not isinstance(op := law.owner.op, pm.MvNormal | pm.MvStudentT):
        raise NotImplementedError("Only a normal or a Student vector keeps its law in a sum.")
    *nu, mu, cov = op.dist_params(law.owner)
    mu, sd = (mu * weights).sum(-1), pt.sqrt((cov * np.outer(weights, weights)).sum((-2, -1)))
    mu = pt.atleast_Nd(mu, n=law.ndim - 1)
    return pm.StudentT.dist(*nu, mu=mu, sigma=sd) if nu else pm.Normal.dist(mu, sd)


def read_laws(laws: Sequence[Tensor], n_axes: int, event_ndim: int) -> list[Component]:
    """Read the result of `Emission.laws`, or raise NotImplementedError."""
    components: list[Component] = []
    for i, law in enumerate(laws):
        has_states = law.ndim > n_axes + event_ndim
        states = slice(None) if has_states else slice(i, i + 1)
        if (parameters := normal_parameters(law)) is not None:
            tensors = [pt.atleast_Nd(x, n=law.ndim + 1).astype("float64") for x in parameters]
            tensors = tensors if has_states else [pt.expand_dims(x, n_axes) for x in tensors]
            tensors = [
                x.swapaxes(n_axes, n_axes + 1) if event_ndim else pt.expand_dims(x, n_axes)
                for x in tensors
            ]
            components.append(Normals(states, tensors))
        elif event_ndim:
            raise NotImplementedError("PyMC has no distribution function for one variable.")
        else:
            components.append(AnyLaw(states, law, n_axes))
    return components


@dataclass(frozen=True, eq=False)
class Predictive:
    """The law of each observation given those before it, at any draw.

    Attributes
    ----------
    evaluate : gives, for each of some draws, the states' probabilities as (series, time, state)
        and the values of each component's tensors
    is_known : the times at which this is the predictive law
    column : the one variable that it is for; None if it is for all
    """

    components: Sequence[Component]
    evaluate: Callable[[Draws], Iterator[tuple[Floats, list[list[np.ndarray]]]]]
    is_known: Bools
    column: int | None = None
