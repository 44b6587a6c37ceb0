"""A model's density at many points at once, and coordinates in which a proposal can be fitted.

Discrete variables are held fixed. Entries that then merely follow their prior, as those of a
spare regime or of a predictor left out do, integrate to one, and are left out of both.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Chain, Ordered, _default_transform
from pymc.logprob.transforms import CircularTransform
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.rewriting.basic import in2out

from pymc_regimes._compat import observed_variables
from pymc_regimes._evaluator import Evaluator
from pymc_regimes._graph import NUMPY_MODE, log_terms, shape_of, substitute, transforms_of
from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.blocks.builder import BlockRV
from pymc_regimes.blocks.contract import Block, Values, slots_in_use
from pymc_regimes.posterior.comparison.evidence.normalisation import (
    is_reachable,
    restricted_variables,
)
from pymc_regimes.posterior.fit.finding import series_of

#: As `NUMPY_MODE`, but invalid parameters have no density instead of raising an error.
_MODE = NUMPY_MODE.register((in2out(local_check_parameter_to_ninf_switch), 49.5))
_RESOLVED = {"logodds": (1e-290, 1 - 1e-13), "simplex": (1e-290, np.inf), "log": (1e-90, np.inf)}


def blocks_of(model: pm.Model) -> list[Block]:
    """List the blocks whose variables are all still free."""
    free = {rv.name for rv in model.free_RVs}
    found = (x for rv in series_of(model) for x in rv.owner.op.structure.blocks)
    return [x for x in dict.fromkeys(found) if x and free.issuperset(x.variables.values())]


def _entries_in_use(model: pm.Model, point: Values) -> dict[str, Bools]:
    masks = {name: np.ones(x.shape, bool) for name, x in point.items()}
    for rv in series_of(model):
        blocks = [x for x in rv.owner.op.structure.blocks if x in blocks_of(model)]
        count = next((x.count for x in blocks if x.count), None)
        lengths = slots_in_use(blocks, count.regimes(point[count.variable])) if count else {}
        for block in blocks:
            own = {role: point[name] for role, name in block.variables.items()}
            for role, mask in (block.in_use(own) if block.selection else {}).items():
                masks[block.variables[role]] &= mask
            for name in block.variables.values():
                dims, slots = model.named_vars_to_dims.get(name, ()), np.indices(masks[name].shape)
                for dim, slot in zip(dims, slots, strict=False):
                    masks[name] &= slot < lengths.get(dim, np.inf)
    return masks


def _transform(model: pm.Model, rv: Tensor) -> Any:
    """Give a one-to-one transform that orders nothing, so that it reaches every numbering."""
    parts = [x for x in transforms_of(model, rv) if not isinstance(x, Ordered)]
    prior = rv.owner.inputs[0] if isinstance(rv.owner.op, BlockRV) else rv
    found = Chain(parts) if parts[1:] else parts[0] if parts else None
    found = found or _default_transform(prior.owner.op, prior)
    return None if isinstance(found, CircularTransform) else found


def are_resolved(model: pm.Model, points: Values) -> Bools:
    """Mark the points, of one model, that are not so near an edge that rounding has moved them.

    A prior that piles up at an edge, as that of staying before a break does, has mass there.
    """
    masks = _entries_in_use(model, {name: x[0, ...] for name, x in points.items()})
    is_resolved = np.ones(len(next(iter(points.values()))), bool)
    for rv in model.free_RVs:
        if limits := _RESOLVED.get(getattr(_transform(model, rv), "name", "")):
            x = points[rv.name][:, masks[rv.name]]
            is_resolved &= ((limits[0] < x) & (x < limits[1])).all(1)
    return is_resolved


def _sum_in_use(terms: Tensor, mask: Bools) -> Tensor:
    """Add up terms by entry, or by row of entries."""
    if mask.all():
        return terms.sum()
    return pt.switch(mask.any(tuple(range(terms.ndim, mask.ndim))), terms, 0.0).sum()


class Density:
    """Works on *points*, which give each free variable a leading axis.

    Attributes
    ----------
    n_axes : of the coordinates
    n_cells : roughly what one point costs
    """

    def __init__(self, model: pm.Model, point: Values, given: Collection[str]) -> None:
        """``point`` has the values that stay fixed; the variables ``given`` have no prior term."""
        self._point, self._masks = point, _entries_in_use(model, point)
        self._continuous = [rv for rv in model.free_RVs if rv.dtype.startswith("float")]
        series = series_of(model)
        terms = log_terms(model)
        beliefs = [terms[rv].sum() for rv in observed_variables(model) if rv not in series]
        beliefs += [
            _sum_in_use(terms[rv], self._masks[rv.name])
            for rv in model.free_RVs
            if rv.name not in given
        ]
        beliefs += [pt.log(1.0 * is_reachable(model, rv)) for rv in restricted_variables(model)]
        self._likelihood, self._beliefs = (
            Evaluator(model, [pt.add(np.zeros(()), np.zeros(()), *parts)], mode=_MODE)
            for parts in ([terms[rv].sum() for rv in series], beliefs)
        )
        sizes = {rv: int(np.prod(shape_of(model.rvs_to_values[rv]))) for rv in model.observed_RVs}
        self.n_cells = sum(x.size for x in point.values())
        self.n_cells += sum(n for rv, n in sizes.items() if rv not in series)
        self.n_cells += sum(sizes[rv] * rv.owner.op.structure.layout.n_states for rv in series)
        self._make_coordinates(model)

    def _make_coordinates(self, model: pm.Model) -> None:
        forward, free, log_jacobian = [], [], pt.zeros(())
        backward: dict[Tensor, Tensor] = {}
        for rv in self._continuous:
            transform, inputs = _transform(model, rv), rv.owner.inputs
            forward.append(transform.forward(rv, *inputs) if transform else rv.copy())
            free.append(value := (x := forward[-1].type()))
            if transform:
                terms = transform.log_jac_det(x, *inputs)
                own = [transform.backward(x, *inputs), _sum_in_use(terms, self._masks[rv.name])]
                value, term = substitute(own, backward)
                log_jacobian += term
            backward[rv] = value
        self._forward = Evaluator(model, forward)
        self._backward = Evaluator(model, [log_jacobian, *backward.values()], extra_inputs=free)
        self._resting, self._is_free = self._forward(self._point), []
        for rv, x in zip(self._continuous, self._resting, strict=True):
            mask = self._masks[rv.name]
            self._is_free.append(np.ones(x.shape, bool) if mask.all() else _cut_to(mask, x))
        self.n_axes = sum(int(mask.sum()) for mask in self._is_free)

    def coordinates(self, points: Values) -> Floats:
        """Map points to rows of coordinates."""
        found = self._forward.over(points)
        return np.hstack([x[:, mask] for x, mask in zip(found, self._is_free, strict=True)])

    def points(self, rows: Floats) -> tuple[Values, Floats]:
        """Undo `coordinates`; also give the log Jacobian."""
        points = {name: np.repeat(x[None], len(rows), 0) for name, x in self._point.items()}
        free, start = [np.repeat(x[None], len(rows), 0) for x in self._resting], 0
        for x, mask in zip(free, self._is_free, strict=True):
            stop = start + int(mask.sum())
            x[:, mask], start = rows[:, start:stop], stop
        log_jacobian, *values = self._backward.over(points, *free)
        names = [rv.name for rv in self._continuous]
        return points | dict(zip(names, values, strict=True)), log_jacobian

    def likelihood(self, points: Values) -> Floats:
        """Give the log density of the series that have regimes, which no renumbering changes."""
        return _total(self._likelihood, points)

    def beliefs(self, points: Values) -> Floats:
        """Give all the rest of the log density: the priors, and any other data."""
        return _total(self._beliefs, points)


def _total(evaluator: Evaluator, points: Values) -> Floats:
    [total] = evaluator.over(points)
    return np.where(np.isfinite(total), total, -np.inf)


def _cut_to(mask: Bools, x: np.ndarray) -> Bools:
    if mask.ndim > x.ndim:  # a covariance matrix has one row of coordinates
        return np.broadcast_to(np.expand_dims(mask.any((-2, -1)), -1), x.shape)
    return mask[tuple(map(slice, x.shape))]  # a row of probabilities has one coordinate fewer
