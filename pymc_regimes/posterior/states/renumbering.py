"""Giving a draw's regimes other numbers, by permuting the free variables."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._compat import observed_variables
from pymc_regimes._evaluator import Evaluator
from pymc_regimes._graph import log_terms, parents
from pymc_regimes._typing import Floats, Ints, Tensor
from pymc_regimes.blocks.contract import Values
from pymc_regimes.blocks.pattern import free_orders
from pymc_regimes.posterior.fit.draws import Draws
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import Point

_MAX_GUESSES, _MAX_NUMBERINGS = 4096, 24
Axes = dict[str, tuple[int, ...]]


class NotExchangeableError(ValueError):
    """No permutation of the variables renumbers the regimes."""


def _probabilities(fit: Fit, point: Point) -> Floats:
    return np.concatenate([fit.by_regime(trellis.smooth()) for trellis in fit.trellises(point)])


def _uses(model: pm.Model, outputs: Sequence[Tensor]) -> set[str]:
    return {rv.name for rv in parents(model, outputs) if rv in model.free_RVs}


class Renumbering:
    """Permutes the free variables: blocks know how, and for the others it is found by trial."""

    def __init__(
        self,
        fits: list[Fit],
        draws: Draws,
        given: Mapping[str, Any] | None,
        keeps_known: bool = False,
    ) -> None:
        """If it ``keeps_known``, regimes that are known at some time keep their numbers."""
        self.fits, self.size = fits, fits[0].layout.n_regimes
        known = (fit.structure.known for fit in fits if keeps_known)
        self._kept = [k for x in known if x is not None for k in np.unique(x)]
        structures = [fit.structure for fit in fits]
        #: The only orders that the chain's pattern allows, if it rules any out.
        self.symmetries = free_orders(structures[0].blocks[0], structures)
        point, blocks = draws.point(0), (x for fit in fits for x in fit.structure.blocks if x)
        self._all_blocks = list(dict.fromkeys(blocks))
        self.blocks = [x for x in self._all_blocks if point.keys() >= set(x.variables.values())]
        in_blocks = {name for block in self.blocks for name in block.variables.values()}
        if given is not None:
            self.axes: Axes = {
                name: tuple(np.atleast_1d(axes).tolist()) for name, axes in given.items()
            }
            guesses = [self.axes]
        else:
            used = {x.name for fit in fits for x in parents(fit.model, fit.process.tensors)}
            guesses = self._guesses({k: v for k, v in point.items() if k in used - in_blocks})
        for guess in guesses:
            self.axes = guess
            if self._is_symmetry(point):
                if given is None:
                    self.axes |= self._hyperparameter_axes(draws, in_blocks | used)
                return
        raise NotExchangeableError(
            "No permutation of the variables renumbers these regimes, so they are not exchangeable "
            "and their labels cannot have switched. If some variable was missed, give the axes "
            "of regimes, as in axes={'P': (0, 1), 'mu': 0}."
        )

    @cached_property
    def _terms(self) -> dict[Tensor, Tensor]:
        return log_terms(self.fits[0].model)

    def _guesses(self, point: Point) -> list[Axes]:
        choices = []
        for value in point.values():
            axes = [axis for axis, length in enumerate(value.shape) if length == self.size]
            choices.append(
                [x for n in range(len(axes), -1, -1) for x in itertools.combinations(axes, n)]
            )
        combined = itertools.islice(itertools.product(*choices), _MAX_GUESSES)
        return [dict(zip(point, axes, strict=True)) for axes in combined]

    def _hyperparameter_axes(self, draws: Draws, settled: set[str]) -> Axes:
        """Permute the priors' own parameters where that keeps the priors' density."""
        model, point = self.fits[0].model, draws.point(0)
        others = {name: value for name, value in point.items() if name not in settled}
        if not any(self.size in value.shape for value in others.values()):
            return {}
        terms = [self._terms[rv].sum() for rv in model.free_RVs if parents(model, rv.owner.inputs)]
        terms = [x for x in terms if _uses(model, [x]) <= point.keys()]
        density, own = Evaluator(model, [pt.zeros(()), *terms]), self.axes
        before, order = sum(density(point)), np.roll(np.arange(self.size), 1)

        def change(guess: Axes) -> float:
            self.axes = own | guess
            return float(abs(sum(density(self.apply(point, order))) - before))

        best = min(self._guesses(others)[::-1], key=lambda guess: round(change(guess), 8))
        self.axes = own
        return best

    def _generators(self, point: Point) -> list[Ints]:
        """Give a rotation and a swap, which compose to all orders; or two of a pattern's."""
        if self.symmetries is not None:
            return list(self.symmetries[[len(self.symmetries) // 2, -1]])
        movable, orders = self.movable(point), []
        for end in {movable.size, min(movable.size, 2)}:
            orders.append(np.arange(self.size))
            orders[-1][movable[:end]] = np.roll(movable[:end], 1)
        return orders

    def movable(self, point: Point) -> Ints:
        """List the regimes that may change places."""
        if self.symmetries is not None:
            return np.flatnonzero(np.ptp(self.symmetries, axis=0))
        return np.setdiff1d(np.arange(self.count(point)), self._kept)

    def _is_symmetry(self, point: Point) -> bool:
        try:
            for order, fit in itertools.product(self._generators(point), self.fits):
                permuted = self.apply(point, order)
                terms = [fit.trellises(x)[0].filter()[2] for x in (point, permuted)]
                if not np.allclose(terms[0], terms[1]):
                    return False
                expected = _probabilities(fit, point)[:, order[: fit.n_regimes]]
                if not np.allclose(_probabilities(fit, permuted), expected):
                    return False
        except (ValueError, IndexError):
            return False  # this guess made the parameters invalid
        return True

    def _beliefs(self, point: Point) -> Evaluator | None:
        """Prepare the terms of the model, beside the series, that may favour some numbering."""
        model, series = self.fits[0].model, [fit.rv for fit in self.fits]
        alike = {
            name for x in self._all_blocks if x.is_exchangeable for name in x.variables.values()
        }
        own = [rv for rv in model.free_RVs if rv.name in point and rv.name not in alike]
        others = [rv for rv in observed_variables(model) if rv not in series]
        others = [rv for rv in others if _uses(model, rv.owner.inputs) & point.keys()]
        terms = [self._terms[rv] for rv in (*own, *others)]
        terms += [x for x in model.potentials if _uses(model, [x]) & point.keys()]
        if not _uses(model, terms) <= point.keys():
            return None
        return Evaluator(model, [pt.zeros(()), *(x.sum() for x in terms)])

    def keeps_prior(self, point: Point) -> bool:
        """Tell whether the priors treat all regimes alike, so that their numbers mean nothing."""
        if (density := self._beliefs(point)) is None:
            return False
        others = [np.sum(density(self.apply(point, x))) for x in self._generators(point)]
        return np.allclose(others, np.sum(density(point)), rtol=1e-9)

    def favoured(self, point: Point, orders: Ints) -> Ints:
        """Of the numberings that draws use, give all the one that the priors prefer.

        ``orders`` aligns the draws, and ``point`` is the first of them.
        """
        if (density := self._beliefs(point)) is None:
            return orders
        used, counts = np.unique(orders, axis=0, return_counts=True)
        choices = used[np.argsort(-counts)[:_MAX_NUMBERINGS]].argsort()
        return orders[:, max(choices, key=lambda x: sum(density(self.apply(point, orders[0, x]))))]

    def count(self, point: Point) -> int:
        """Give the number of regimes in use."""
        counts = [x.count.regimes(point[x.count.variable]) for x in self.blocks if x.count]
        return int(counts[0]) if counts else self.size

    def apply(self, point: Point, order: Ints) -> dict[str, np.ndarray]:
        permuted = dict(point)
        for name, axes in self.axes.items():
            for axis in axes:
                permuted[name] = permuted[name].take(order, axis)
        for block in self.blocks:
            P = None
            if block.uses_chain:
                P = self.fits[0].trellises(point)[0].weights.reshape(self.size, -1)
            values = block.permute({r: point[x] for r, x in block.variables.items()}, order, P)
            permuted |= {name: values[role] for role, name in block.variables.items()}
        return permuted

    def apply_to_all(self, draws: Draws, orders: Ints, derived: Values) -> Values:
        """Renumber every draw, and recompute the deterministics whose draws are ``derived``."""
        model = self.fits[0].model
        derive = Evaluator(model, [model[name] for name in derived])
        arrays = {name: x.copy() for name, x in (draws.values | derived).items()}
        for i in np.flatnonzero((np.diff(orders) < 0).any(1)).tolist():
            order = np.r_[orders[i], orders.shape[1] : self.size]
            point = self.apply(draws.point(i), order)
            point |= zip(derived, derive(point) if derived else (), strict=True)
            for name, array in arrays.items():
                array[i] = point[name][tuple(map(slice, array.shape[1:]))]
        return arrays
