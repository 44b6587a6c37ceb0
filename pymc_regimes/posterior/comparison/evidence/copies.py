"""The copies of a posterior that renumbering its regimes makes.

Of each point and its copies, one is *canonical*: the one most like a typical draw. The evidence
is the integral over canonical points of the sum over their copies. That holds whether the draws
cover one copy, some or all, and however much the regimes overlap.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from math import lgamma

import numpy as np
import pymc as pm

from pymc_regimes._evaluator import Evaluator
from pymc_regimes._graph import distributions_within, is_any_ordered, parents
from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.blocks.contract import Values
from pymc_regimes.blocks.pattern import best_order
from pymc_regimes.posterior.comparison.evidence.density import blocks_of
from pymc_regimes.posterior.fit.finding import series_of
from pymc_regimes.posterior.states.renumbering import Renumbering

_MOST_FEATURES, _N_ROUNDS = 32, 3  # features for each variable


def take(points: Values, rows: object) -> Values:
    """Keep some points."""
    return {name: x[rows] for name, x in points.items()}


class _Numbering:
    """The numbers of one chain's movable regimes."""

    def __init__(self, renumbering: Renumbering, points: Values) -> None:
        self._renumbering, first = renumbering, take(points, (0, ...))
        self.movable = renumbering.movable(first)
        #: The only orders of the movable regimes, if a pattern rules any out.
        self.orders = renumbering.symmetries
        if self.orders is not None:
            self.orders = self.movable.searchsorted(self.orders[:, self.movable])
        fit = renumbering.fits[0]
        model, self._weights = fit.model, Evaluator(fit.model, [fit.process.weights])
        named = [
            x for x in model.unobserved_RVs if not {*parents(model, [x])} & {*model.observed_RVs}
        ]
        self._named = Evaluator(model, [x.copy() for x in named])
        self._axes = self._find_features(first)
        features = self._features(points)
        self._typical = features[0], np.sort(features).std(0) + 1e-100
        for _ in range(_N_ROUNDS):
            aligned = np.take_along_axis(features, self._nearest(features)[:, None], 2)
            lower, middle, upper = np.quantile(aligned, [0.2, 0.5, 0.8], 0)
            self._typical = middle, (upper - lower) / 2 + 1e-100

    def _find_features(self, point: Values) -> list[tuple[int, tuple[int, ...]]]:
        """Find by trial the variables, and their axes, that move with the regimes."""
        trial = np.roll(np.arange(self.movable.size), 1) if self.orders is None else self.orders[-1]
        order, found = self._whole(trial), []
        pairs = zip(*map(self._named, (point, self._renumbering.apply(point, order))), strict=True)
        for i, (before, after) in enumerate(pairs):
            fitting = [axis for axis, n in enumerate(before.shape) if n == order.size]
            for axes in (*combinations(fitting, 1), *combinations(fitting, 2)):
                own, moved = (_by_regime(x[None], axes) for x in (before, after))
                if np.allclose(own[..., order], moved, 1e-8, 0) and np.ptp(own, -1).any():
                    found.append((i, axes))
                    break
        return found

    def _features(self, points: Values) -> Floats:
        """Point by feature by movable regime."""
        values = self._named.over(points)
        found = [_by_regime(values[i], axes)[:, :_MOST_FEATURES] for i, axes in self._axes]
        return np.nan_to_num(np.concatenate(found, 1)[..., self.movable], posinf=1e50, neginf=-1e50)

    def _nearest(self, features: Floats) -> Ints:
        costs = np.zeros((len(features), self.movable.size, self.movable.size))
        for x, middle, spread in zip(features.swapaxes(0, 1), *self._typical, strict=True):
            costs += np.log(np.hypot(1, (x[:, None] - middle[:, None]) / spread[:, None]))
        return np.array([best_order(-x, self.orders) for x in costs])

    def nearest(self, points: Values) -> Ints:
        """Give the order of the movable regimes that makes each point canonical."""
        return self._nearest(self._features(points))

    @property
    def log_count(self) -> float:
        """The log of the number of copies."""
        return lgamma(self.movable.size + 1) if self.orders is None else np.log(len(self.orders))

    def steps(self) -> Iterator[Ints]:
        """List orders from which all can be composed: the swaps, or else a pattern's own."""
        if self.orders is not None:
            yield from self.orders[1:]
            return
        for pair in map(list, combinations(range(self.movable.size), 2)):
            order = np.arange(self.movable.size)
            order[pair] = pair[::-1]
            yield order

    def _whole(self, order: Ints) -> Ints:
        whole = np.arange(self._renumbering.size)
        whole[self.movable] = self.movable[order]
        return whole

    def apply(self, points: Values, order: Ints) -> Values:
        """Renumber all the points alike."""
        if (np.diff(order) > 0).all():
            return points
        order, moved = self._whole(order), dict(points)
        for name, axes in self._renumbering.axes.items():
            for axis in axes:
                moved[name] = moved[name].take(order, axis + 1)
        for block in self._renumbering.blocks:
            own = {role: points[name] for role, name in block.variables.items()}
            if block.uses_chain:
                matrices = self._weights.over(points)[0].reshape(-1, order.size, order.size)
                rows = [block.permute(take(own, i), order, P) for i, P in enumerate(matrices)]
                moved |= {x: np.array([row[r] for row in rows]) for r, x in block.variables.items()}
                continue
            # Its entries only change places, so their numbers show where each one goes.
            places = {r: 1.0 + np.arange(x[0].size).reshape(x.shape[1:]) for r, x in own.items()}
            for role, x in block.permute(places, order, None).items():
                flat = own[role].reshape(len(own[role]), -1)
                moved[block.variables[role]] = flat[:, np.asarray(x - 1, int)]
        return moved


def _by_regime(x: np.ndarray, axes: tuple[int, ...]) -> Floats:
    """Make stacked values point by feature by regime; of a matrix, take the diagonal."""
    x = np.diagonal(x, 0, axes[0] + 1, axes[1] + 1) if axes[1:] else np.moveaxis(x, axes[0] + 1, -1)
    return x.reshape(len(x), -1, x.shape[-1]).astype(np.float64)


class Copies:
    """All the numberings of a model's chains. An *order* lists each chain's, end to end."""

    def __init__(
        self, model: pm.Model, renumberings: Sequence[Renumbering], points: Values
    ) -> None:
        self._model, self._blocks = model, blocks_of(model)
        points, self.log_tidy_orders = self._tidied(points)
        self._numberings = [_Numbering(x, points) for x in renumberings]
        sizes = [x.movable.size for x in self._numberings]
        self._spans = [slice(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes))]
        self.identity = tuple(i for size in sizes for i in range(size))
        self.log_count = sum(x.log_count for x in self._numberings)

    def _tidied(self, points: Values) -> tuple[Values, float]:
        """Sort what is exchangeable within regimes, and count the orders that it can have."""
        total = 0.0
        for block in self._blocks:
            own, log_orders = block.tidied({r: points[x] for r, x in block.variables.items()})
            points = points | {name: own[role] for role, name in block.variables.items()}
            total += log_orders * _regimes_in_use(self._model, block, points) if log_orders else 0.0
        return points, total

    def apply(self, points: Values, order: Sequence[int]) -> Values:
        """Give one copy of all the points."""
        for numbering, span in zip(self._numberings, self._spans, strict=True):
            points = numbering.apply(points, np.array(order[span]))
        return points

    def canonical(self, points: Values) -> tuple[Values, list[tuple[int, ...]]]:
        """Make points canonical; also give the order that takes each back."""
        points = {name: x.copy() for name, x in self._tidied(points)[0].items()}
        back = [np.empty((len(next(iter(points.values()))), 0), int)]
        for numbering in self._numberings:
            orders = numbering.nearest(points)
            for order in np.unique(orders, axis=0):
                rows = (orders == order).all(1)
                for name, x in numbering.apply(take(points, rows), order).items():
                    points[name][rows] = x
            back.append(orders.argsort(1))
        return points, list(map(tuple, np.hstack(back).tolist()))

    def are_canonical(self, points: Values) -> Bools:
        tidied = self._tidied(points)[0]
        are_kept = [
            np.isclose(x, tidied[name], 1e-6, 1e-9 * abs(x[0]).max()).reshape(len(x), -1).all(1)
            for name, x in points.items()
            if x is not tidied[name]
        ]
        are_kept += [(np.diff(x.nearest(points)) > 0).all(1) for x in self._numberings]
        return np.all([np.ones(len(next(iter(points.values()))), bool), *are_kept], 0)

    def neighbours(self, order: Sequence[int]) -> Iterator[tuple[int, ...]]:
        """List the orders that differ by one step."""
        for numbering, span in zip(self._numberings, self._spans, strict=True):
            for step in numbering.steps():
                moved = list(order)
                moved[span] = [order[span][i] for i in step]
                yield tuple(moved)


def _regimes_in_use(model: pm.Model, block: object, points: Values) -> int:
    structures = (rv.owner.op.structure for rv in series_of(model))
    structure = next(x for x in structures if block in x.blocks)
    count = structure.blocks[0] and structure.blocks[0].count
    return count.regimes(points[count.variable][0]) if count else structure.layout.n_regimes


def require_numbered_components(model: pm.Model) -> None:
    """Refuse a mixture of the user's own whose components may have copies too."""
    for rv in model.basic_RVs:
        if getattr(getattr(rv.owner.op, "structure", None), "blocks", (None, None))[1]:
            continue
        for x in distributions_within(model, rv):
            if isinstance(x.owner.op, pm.Mixture):
                members = [y for y in x.owner.inputs[2:] if parents(model, y.owner.inputs)]
                kinds = {type(y.owner.op) for y in members}
                is_stacked = len(x.owner.inputs) == 3 and members
                is_ordered = is_any_ordered(model, parents(model, members))
                if (is_stacked or len(kinds) < len(members)) and not is_ordered:
                    raise ValueError(
                        f"The components of the mixture in {rv.name!r} can change places, and the "
                        "draws may cover any share of those copies. Give one of their parameters "
                        "an ordered transform, or use pr.SwitchingMixture."
                    )
