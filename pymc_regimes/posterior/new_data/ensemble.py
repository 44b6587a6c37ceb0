"""Metropolis for many small posteriors at once: one for each draw of a fit and each new series.

A pilot ensemble at some of the draws goes from the prior to the posterior by tempering, so it finds
each mode that the prior leads to. Its points shape the proposals, and show how many moves it takes
to forget a start. Then every draw gets a chain of that length, and keeps its last point.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import cycle, repeat

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.posterior.new_data.proposals import (
    Mixture,
    Population,
    Quadratics,
    SeriesProposal,
)

#: From the numbers of some draws, and (draw, series, axis), to log likelihoods by draw and series.
Likelihood = Callable[[Ints, Floats], Floats]

_PILOT_SIZE = 256
_COOLING = 2.0  # the ratio of one power to the last
_MOVES_PER_FIT, _MOVES_REMEMBERED = 3, 9
_FEWEST_ROUNDS, _MOST_ROUNDS = 5, 40  # at the full power
_FEWEST_MOVES, _MOST_MOVES = 8, 60
_JUMP_SHARE, _SHORTEST_STRIDE = 0.8, 0.1
_STUCK_AIM, _STUCK_LIMIT = 0.02, 0.1  # shares of the pilot's points that have never jumped
_IMPOSSIBLE, _LEAST_POWER = -1e15, 1e-12


class _Ensemble:
    """A point for each series at each of some draws."""

    def __init__(self, likelihood: Likelihood, draws: Ints, points: Floats, rng: Generator) -> None:
        self._likelihood, self.draws, self._rng = likelihood, draws, rng
        self.points, self.fits = points, self._fits(points)

    def _fits(self, points: Floats) -> Floats:
        fits = self._likelihood(self.draws, points)
        return np.where(np.isfinite(fits), np.maximum(fits, _IMPOSSIBLE), _IMPOSSIBLE)

    @property
    def log_densities(self) -> Floats:
        return self.fits - 0.5 * (self.points**2).sum(-1)

    def move(self, proposal: SeriesProposal, powers: Floats | float = 1.0) -> Bools:
        """Jump to independent points, or for some take a random step; tell which have jumped."""
        rng, shape = self._rng, self.fits.shape
        is_jump, strides = rng.random(shape) < _JUMP_SHARE, _SHORTEST_STRIDE ** rng.random(shape)
        means, errors = proposal.draw(rng)
        points = np.where(
            is_jump[..., None], means + errors, self.points + strides[..., None] * errors
        )
        fits = self._fits(points)
        gain = powers * (fits - self.fits) + 0.5 * (self.points**2 - points**2).sum(-1)
        gain += is_jump * (proposal.log_density(self.points) - proposal.log_density(points))
        is_taken = gain > -rng.exponential(size=shape)
        self.points[is_taken], self.fits[is_taken] = points[is_taken], fits[is_taken]
        return is_taken & is_jump


class _Pilot:
    """An ensemble that fits the proposals to its own recent points."""

    def __init__(self, ensemble: _Ensemble, population: Population, rng: Generator) -> None:
        self._ensemble, self._population, self._rng = ensemble, population, rng
        self._swaps = cycle(population.swaps)
        self._recent: deque[tuple[Floats, Floats]] = deque(maxlen=_MOVES_REMEMBERED)
        self.near = Quadratics.of(Mixture.fitted(self._values(), None, rng), population)

    def _values(self) -> Floats:
        return self._population.values(self._ensemble.draws, self._ensemble.points)

    def _round(self, powers: Floats | float = 1.0) -> None:
        """Make a few moves at the given powers of the likelihoods, and fit again."""
        proposal = SeriesProposal(
            self.near, self._population, self._ensemble.draws, next(self._swaps)
        )
        for _ in range(_MOVES_PER_FIT):
            self._ensemble.move(proposal, powers)
            self._recent.append((self._values(), self._ensemble.fits.copy()))
        values, fits = map(np.array, zip(*self._recent, strict=True))
        points = np.concatenate(values[::-_MOVES_PER_FIT])
        mixture = Mixture.fitted(points, self.near.mixture, self._rng)
        self.near = Quadratics.of(mixture, self._population).refined(values, powers * fits)

    def temper(self) -> None:
        """Raise the likelihood's power to 1, from one at which it hardly matters."""
        middle, high = np.quantile(self._ensemble.fits, [0.5, 0.9], 0)
        first = np.clip(1 / (1 + 2 * (high - middle)), _LEAST_POWER, 1)
        n_rounds = int(-np.log(first.min()) / np.log(_COOLING)) + 1
        for exponent in np.linspace(1, 0, n_rounds, endpoint=False):
            self._round(first**exponent)

    def settle(self) -> Bools:
        """Go on until the points stop climbing, and tell for which series they have."""
        heights = deque([self._ensemble.log_densities], _FEWEST_ROUNDS)
        is_settled = np.zeros(heights[0].shape[1], bool)
        for i in range(_MOST_ROUNDS):
            self._round()
            heights.append(self._ensemble.log_densities)
            signs = np.sign(heights[-1] - heights[0])
            is_level = signs.sum(0) <= 2 * np.sqrt(abs(signs).sum(0))
            is_settled |= is_level & (i + 1 >= _FEWEST_ROUNDS)
            if is_settled.all():
                break
        return is_settled

    def time(self) -> tuple[int, Bools]:
        """Count the moves until nearly all points have jumped; also tell whether enough have.

        A chain from anywhere else would have met those that have, so the rest bound its error.
        """
        proposals = _proposals(self.near, self._population, self._ensemble.draws)
        is_stuck, n_moves = np.ones(self._ensemble.fits.shape, bool), 0
        while n_moves < _MOST_MOVES and is_stuck.mean(0).max() > _STUCK_AIM:
            is_stuck &= ~self._ensemble.move(next(proposals))
            n_moves += 1
        fewest = max(_FEWEST_MOVES, _MOVES_PER_FIT * len(self._population.swaps))
        return max(n_moves, fewest), is_stuck.mean(0) <= _STUCK_LIMIT


def _proposals(near: Quadratics, population: Population, draws: Ints) -> Iterator[SeriesProposal]:
    """Give a proposal for each move, with each swap in turn."""
    if len(population.swaps) == 1:
        return repeat(SeriesProposal(near, population, draws, population.swaps[0]))
    each = (SeriesProposal(near, population, draws, swap) for swap in cycle(population.swaps))
    return (x for x in each for _ in range(_MOVES_PER_FIT))


def draw_posteriors(
    likelihood: Likelihood, population: Population, n_series: int, rng: Generator
) -> tuple[Floats, Bools]:
    """Draw (draw, series, axis) from a standard normal prior times the likelihood.

    Also tells for which series the result can be trusted.
    """
    n_draws, size = population.centres.shape
    draws = np.arange(_PILOT_SIZE) * n_draws // _PILOT_SIZE
    points = rng.standard_normal((_PILOT_SIZE, n_series, size))
    pilot = _Pilot(_Ensemble(likelihood, draws, points, rng), population, rng)
    pilot.temper()
    is_settled = pilot.settle()
    (n_moves, is_mixing), found = pilot.time(), []
    for draws in np.array_split(np.arange(n_draws), max(n_draws // _PILOT_SIZE, 1)):
        proposals = _proposals(pilot.near, population, draws)
        ensemble = _Ensemble(likelihood, draws, np.add(*next(proposals).draw(rng)), rng)
        for _ in range(n_moves):
            ensemble.move(next(proposals))
        found.append(ensemble.points)
        is_settled &= (ensemble.fits > _IMPOSSIBLE).all(0)
    return np.concatenate(found), is_settled & is_mixing
