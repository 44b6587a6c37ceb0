"""The posterior over normal regimes of any number, and the local moves on it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, Ints
from pymc_regimes.steps.parts import Series, level_and_spread
from pymc_regimes.steps.tuning import guess_path
from pymc_regimes.trellis import dense_layout

_LANES = 8  # all counts run padded to one vector width, so one kernel serves them all
_SPARE_WEIGHT = 1e-10


class State(NamedTuple):
    """The regimes in use. All but ``P`` have a first axis of likelihoods."""

    P: Floats
    mu: Floats
    sigma: Floats
    hyper: Floats

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.P)

    def take(self, order: Ints) -> "State":
        """Renumber the regimes, or keep only some."""
        P = self.P.take(order, 0).take(order, 1)
        return State(P, self.mu.take(order, 1), self.sigma.take(order, 1), self.hyper)

    def keys(self) -> dict[str, Floats]:
        return level_and_spread(self.mu[0], self.sigma[0])

    def sorted_by(self, key: str) -> "State":
        return self.take(self.keys()[key].argsort())


#: A candidate, and the log of its acceptance ratio apart from the likelihood.
Proposal = tuple[State, float] | None


class Target:
    """The data and priors, with the moves that keep their posterior."""

    def __init__(self, series: list[Series], priors: Floats, concentration: Floats) -> None:
        self.series, self.priors, self.concentration = series, priors, concentration
        self.max_states = len(concentration)
        self._layout = dense_layout(-(-self.max_states // _LANES) * _LANES)

    def _trellises(self, state: State) -> list[tuple[Floats, Floats, Floats, Ints]]:
        # Spare states can emit nothing. Weights of zero into them would only slow the pass.
        size, count = self._layout.n_states, state.count
        init, weights = np.zeros((1, size)), np.full((size, size), _SPARE_WEIGHT)
        init[0, :count], weights[:count, :count] = kernels.stationary.stationary(state.P), state.P
        trellises = []
        for data, mu, sigma in zip(self.series, state.mu, state.sigma, strict=True):
            table = np.full((*data.y.shape, size), -np.inf)
            kernels.normal.tabulate(
                data.y.ravel(), mu.reshape(-1, 1), sigma, table.reshape(-1, size)
            )
            trellises.append((init, weights.reshape(1, 1, -1), table, self._layout.edges))
        return trellises

    def log_likelihood(self, state: State) -> float:
        width = self._layout.width
        return sum(kernels.batched.forward(*x, width).sum() for x in self._trellises(state))

    def log_prior(self, state: State) -> float:
        return kernels.split_merge.log_prior(*state, self.priors, self.concentration)

    def _draw_paths(self, rng: Generator, state: State) -> list[Ints]:
        return [
            kernels.batched.sample_paths(*x, rng.random(x[2].shape[:2]), self._layout.width)
            for x in self._trellises(state)
        ]

    def sweep(self, rng: Generator, state: State, paths: list[Ints] | None = None) -> State:
        """Run a Gibbs sweep at the present count, from drawn paths unless they are given."""
        paths = paths or self._draw_paths(rng, state)
        P, mu, sigma, hyper = state = State(*(x.copy() for x in state))
        counts = np.zeros((state.count + 1, state.count))
        for n, (data, path) in enumerate(zip(self.series, paths, strict=True)):
            kernels.transitions.count_moves(path, data.lengths, counts)
            y, prior = data.y.ravel(), self.priors[n]
            kernels.normal.update(rng, y, path.ravel(), mu[n], sigma[n], hyper[n], prior)
        kernels.transitions.update_dirichlet(rng, P, self.concentration, counts)
        return state

    def from_prior(self, rng: Generator, hyper: Floats, count: int) -> tuple[Floats, Floats]:
        """Draw the means and sigmas of regimes that hold no data."""
        mu, sigma = np.zeros((2, len(hyper), count))
        nothing = np.empty(0), np.empty(0, np.int64)
        for n, prior in enumerate(self.priors):
            kernels.normal.draw_regimes(rng, *nothing, mu[n], sigma[n], hyper[n], prior)
        return mu, sigma

    def start(self, rng: Generator, hyper: Floats, count: int, n_tries: int = 4) -> State:
        """Take the best of several random starts at a given count."""
        found = []
        for _ in range(n_tries):
            state = State(
                np.full((count, count), 1 / count), *self.from_prior(rng, hyper, count), hyper
            )
            state = self.sweep(rng, state, [guess_path(rng, x, count, False) for x in self.series])
            for _ in range(10):
                state = self.sweep(rng, state)
            found.append(state)
        return max(found, key=self.log_likelihood)

    def divide(self, rng: Generator, state: State, regime: int) -> State:
        """Start at one more regime, by cutting a regime's observations in two at random."""
        paths, size = self._draw_paths(rng, state), state.count + 1
        for path, data in zip(paths, self.series, strict=True):
            members = replace(data, y=np.where(path == regime, data.y, np.nan))
            path[(path == regime) & (guess_path(rng, members, 2, False) == 1)] = size - 1
        larger = state.take(np.append(np.arange(state.count), regime))
        return self.sweep(rng, larger._replace(P=np.full((size, size), 1 / size)), paths)

    def _log_split_ratio(
        self, small: State, large: State, numbers: Floats, log_jacobian: float
    ) -> float:
        # The large model's regimes can be numbered in count + 1 times as many ways, and a
        # split picks one of `count` regimes where a merge picks an ordered pair.
        pair = kernels.split_merge.merge_chances(large.mu, large.sigma)[0, 1]
        choices = np.log(large.count * small.count * pair)
        proposal = kernels.split_merge.log_density_of(numbers, small.count)
        return self.log_prior(large) - self.log_prior(small) + choices + log_jacobian - proposal

    def split_or_merge(self, rng: Generator, state: State) -> Proposal:
        """Propose to split a regime or to merge two, each half of the time."""
        moves, count = kernels.split_merge, state.count
        if rng.random() < 0.5:
            if count == self.max_states:
                return None
            small, numbers = (
                state.take(rng.permutation(count)),
                moves.draw_numbers(rng, count, len(state.mu)),
            )
            *parts, log_jacobian = moves.split(*small[:3], numbers)
            if not np.isfinite(log_jacobian):
                return None
            large = State(*parts, state.hyper)  # type: ignore[call-arg]
            return large, self._log_split_ratio(small, large, numbers, log_jacobian)
        if count == 1:
            return None
        chances = moves.merge_chances(state.mu, state.sigma).cumsum()
        pair = divmod(int(chances.searchsorted(rng.random() * chances[-1], "right")), count)
        large = state.take(np.array([*pair, *(i for i in range(count) if i not in pair)]))
        *parts, numbers = moves.merge(*large[:3])
        small = State(*parts, state.hyper)  # type: ignore[call-arg]
        log_ratio = self._log_split_ratio(small, large, numbers, moves.split(*parts, numbers)[3])
        return (small, -log_ratio) if np.isfinite(log_ratio) else None

    def birth_or_death(self, rng: Generator, state: State) -> Proposal:
        """Propose a new regime from the prior, or to drop one; only the likelihood decides."""
        count = state.count
        if rng.random() < 0.5:
            if count == self.max_states:
                return None
            weights = self.weights(rng, state.P, count + 1)
            mu, sigma = (
                np.hstack(x)
                for x in zip(state[1:3], self.from_prior(rng, state.hyper, 1), strict=True)
            )
            state = State(weights, mu, sigma, state.hyper)
        elif count > 1:
            state = state.take(rng.permutation(count)[1:])
        else:
            return None
        return state._replace(P=state.P / state.P.sum(1, keepdims=True)), 0.0

    def weights(self, rng: Generator, P: Floats, size: int) -> Floats:
        """Draw Gamma weights from their prior, given that their leading block normalises to P."""
        alpha, count = self.concentration[:size, :size], len(P)
        weights = np.maximum(rng.standard_gamma(alpha), 1e-150)
        weights[:count, :count] = np.maximum(
            P * weights[:count, :count].sum(1, keepdims=True), 1e-300
        )
        return weights
