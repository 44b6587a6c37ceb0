"""Pólya-Gamma updates of logit transitions (Polson, Scott and Windle, 2013)."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from polyagamma import random_polyagamma

from pymc_regimes import kernels
from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.steps.design import Design
from pymc_regimes.steps.parts import ChainPart, Series, accepts

# polyagamma 2.0.2's fastest method returns wrong draws once |z| passes about 175.
_DEVROYE_LIMIT = 100.0
_NEWTON_STEPS = 4


def polya_gamma(rng: Generator, z: Floats) -> Floats:
    """Draw PG(1, z) for each z, however large."""
    z = abs(z)
    is_large = z > _DEVROYE_LIMIT
    if not is_large.any():
        return random_polyagamma(1.0, z, method="devroye", disable_checks=True, random_state=rng)
    draws = polya_gamma(rng, np.where(is_large, 0.0, z))
    draws[is_large] = random_polyagamma(1.0, z[is_large], method="alternate", random_state=rng)
    return draws


def _log_normaliser(log_odds: Floats) -> Floats:
    """Give ``log(1 + sum(exp(log_odds)))`` over the first axis; the one is for staying."""
    return np.logaddexp.reduce(log_odds, axis=0, initial=0.0)


class LogitPart(ChainPart):
    def __init__(self, model: pm.Model, block: Any, series: list[Series]) -> None:
        super().__init__(model, block, series)
        self.n_states = block.starts[block.linear.role].shape[0]
        shape = model[block.linear.data].get_value().shape[:-1]
        self._n_tables = int(np.prod(shape[:-1]))
        self._own = Design(model, block.linear, [np.zeros(shape)])
        self.design = Design(
            model, block.linear, [np.zeros(x.y.shape if len(shape) < 3 else shape) for x in series]
        )
        steps = np.arange(shape[-1])
        is_move = [((steps > 0) & (steps < x.lengths[:, None])).ravel() for x in series]
        self._times = np.flatnonzero(np.concatenate(is_move))
        self.design.matrix = np.ascontiguousarray(self.design.matrix[:, self._times])
        self._init = np.full((1, self.n_states), 1 / self.n_states)

    def dynamics(self) -> tuple[Floats, Floats]:
        log_odds = self._own.predict(self.values) + self._own.offset
        weights = kernels.logit.transition_weights(
            log_odds.reshape(self.n_states, self.n_states - 1, -1)
        )
        return self._init, weights.reshape(self._n_tables, -1, self.n_states**2)

    def _log_odds(self, standard: Floats, included: Bools, sources: Ints) -> Floats:
        """Give the log odds of each move out of the regime held before each time."""
        every = kernels.linear.predict(standard, included, self.design.matrix)
        every = every.reshape(self.n_states, self.n_states - 1, -1)
        return kernels.logit.choose_rows(every, sources) + self.design.offset

    def _products(
        self, rng: Generator, log_odds: Floats, moved: Bools, known: Any, sources: Ints
    ) -> Floats:
        """Make a binary logit Gaussian; ``known`` is the fixed part of its log odds."""
        omega = polya_gamma(rng, log_odds)
        response = (moved - 0.5) / omega - known
        return kernels.linear.cross_products(
            self.design.matrix, response, omega, sources, self.n_states
        )

    def update(self, rng: Generator, paths: list[Ints]) -> float:
        design, path = self.design, np.concatenate([path.ravel() for path in paths])
        sources, targets = path[self._times - 1], path[self._times]
        standard, no_shapes = design.standard(self.values), np.empty(0)
        included, accepted = design.included(self.values), 1.0
        if self.n_states == 2:
            [log_odds] = self._log_odds(standard, included, sources)
            products = self._products(rng, log_odds, sources != targets, design.offset, sources)
            model = products, design.precision, design.centre, included
            if "included" in self.values:
                accepted = kernels.linear.select(rng, *model, design.log_odds, no_shapes, 0.0)
            design.store(self.values, kernels.linear.draw(rng, *model, no_shapes, 0.0)[0], included)
            return accepted

        # Each move against all the others is a binary logit (Holmes and Held, 2006).
        n_moves = self.n_states - 1
        moved = (targets - (targets > sources) == np.arange(n_moves)[:, None]) & (
            sources != targets
        )
        if np.isfinite(design.log_odds).any():
            accepted = self._jump(rng, standard, included, sources, moved)
        for move in rng.permutation(n_moves):
            log_odds = self._log_odds(standard, included, sources)
            rest = _log_normaliser(np.delete(log_odds, move, axis=0))
            products = self._products(
                rng, log_odds[move] - rest, moved[move], design.offset - rest, sources
            )
            prior = design.precision, design.centre, included
            standard[move::n_moves] = kernels.linear.draw(rng, products, *prior, no_shapes, 0.0)[0]
        design.store(self.values, standard, included)
        return accepted

    def _jump(
        self, rng: Generator, standard: Floats, included: Bools, sources: Ints, moved: Bools
    ) -> float:
        """Add or remove one predictor in place, proposing its slopes from a Laplace approximation.

        With three or more regimes no one augmentation makes all the moves Gaussian at once,
        so the slopes cannot be integrated out as they are with two.
        """
        design, n_moves = self.design, self.n_states - 1
        column = rng.choice(np.flatnonzero(np.isfinite(design.log_odds)))
        without = standard * included
        without[:, column] = 0.0
        base = self._log_odds(without, included, sources)
        # Given the other coefficients the prior of these is normal; `pull` is its linear term.
        curvature = design.precision[column, column]
        pull = (design.centre[column] - without @ design.precision[column]).reshape(-1, n_moves)
        slopes = standard[:, column].reshape(-1, n_moves).copy()
        log_ratio = design.log_odds[column] - 0.5 * slopes.size * design.centre[column] ** 2
        for regime in range(self.n_states):
            rows = sources == regime
            x, offsets, outcomes = design.matrix[column, rows], base[:, rows], moved[:, rows]
            mode = np.zeros(n_moves)
            for _ in range(_NEWTON_STEPS):
                log_odds = offsets + mode[:, None] * x
                shares = np.exp(log_odds - _log_normaliser(log_odds))
                precision = np.diag(curvature + shares @ x**2) - (shares * x) @ (shares * x).T
                gradient = (outcomes - shares) @ x + pull[regime] - curvature * mode
                mode = mode + np.linalg.solve(precision, gradient)
            root = np.linalg.cholesky(precision).T
            if not included[column]:
                slopes[regime] = mode + np.linalg.solve(root, rng.standard_normal(n_moves))
            slope = slopes[regime]
            log_ratio += slope @ (outcomes @ x + pull[regime] - 0.5 * curvature * slope)
            log_ratio -= (
                _log_normaliser(offsets + slope[:, None] * x) - _log_normaliser(offsets)
            ).sum()
            log_ratio += 0.5 * ((root @ (slope - mode)) ** 2).sum() - np.log(root.diagonal()).sum()
        if not accepts(rng, -log_ratio if included[column] else log_ratio):
            return 0.0
        included[column], standard[:, column] = not included[column], slopes.ravel()
        return 1.0
