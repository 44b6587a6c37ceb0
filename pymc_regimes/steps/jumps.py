"""Jumps straight from one number of regimes to another.

With thousands of observations a split or a birth almost never lands on a good fit. So a
pilot run explores each count, and a mixture of Student distributions fitted to it proposes
whole states. The proposal is fixed before sampling starts, so the chain stays exact.
"""

from math import lgamma

import numpy as np
import scipy
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.steps.counts import Proposal, State, Target

# The search at each count: how many candidates stay in each round, and their sweeps in it.
_ROUNDS = ((24, 15), (8, 40), (4, 80))
_N_KEPT, _PILOT_SWEEPS, _EVIDENCE_DRAWS = 2, 500, 60
_DEGREES_OF_FREEDOM = 10.0
_SHRINKAGE = 0.25
_HOPELESS = 10.0  # in log evidence below the best count


def _flatten(state: State) -> tuple[Floats, float]:
    """Map a state to nearly normal coordinates; also give the log Jacobian of the inverse."""
    roots = np.cbrt(state.P[~np.eye(state.count, dtype=bool)])
    log_sigma, log_hyper = np.log(state.sigma).ravel(), np.log(state.hyper).ravel()
    log_jacobian = np.log(3 * roots**2).sum() + (np.log(2) + 2 * log_sigma).sum() + log_hyper.sum()
    return np.concatenate([roots, state.mu.ravel(), log_sigma, log_hyper]), log_jacobian


def _unflatten(x: Floats, count: int, n_likelihoods: int) -> State | None:
    n_moves, size = count * (count - 1), n_likelihoods * count
    P = np.zeros((count, count))
    P[~np.eye(count, dtype=bool)] = x[:n_moves] ** 3
    P.flat[:: count + 1] = 1 - P.sum(1)
    if (P <= 0).any() or abs(x[n_moves + size :]).max() > 200:
        return None
    positive = np.exp(x[n_moves + size :])
    parts = x[n_moves : n_moves + size], positive[:size], positive[size:]
    return State(P, *(part.reshape(n_likelihoods, -1) for part in parts))


def _features(state: State) -> Floats:
    return np.vstack([state.mu, np.log(state.sigma), state.P.diagonal()]).T


class _Component:
    """A Student distribution around one pilot run, with regimes numbered as in that run."""

    def __init__(self, states: list[State]) -> None:
        self.count, self._n_likelihoods = states[0].count, len(states[0].mu)
        for _ in range(3):  # the run may itself have swapped labels
            features = np.array([_features(state) for state in states])
            self._typical, self._spread = features.mean(0), np.maximum(features.std(0), 1e-150)
            states = [state.take(self._numbering(state)) for state in states]
        self.states = states
        points = np.array([_flatten(state)[0] for state in states])
        size, scales = points.shape[1], np.maximum(points.std(0), 1e-150)
        standard = (points - points.mean(0)) / scales
        correlation = (1 - _SHRINKAGE) * standard.T @ standard / len(points)
        root, nu = np.linalg.cholesky(correlation + _SHRINKAGE * np.eye(size)), _DEGREES_OF_FREEDOM
        self._mean, self._root = points.mean(0), root * scales[:, None]
        self._whiten = np.linalg.inv(root) / scales
        self._log_norm = lgamma((nu + size) / 2) - lgamma(nu / 2) - size / 2 * np.log(nu * np.pi)
        self._log_norm -= np.log(self._root.diagonal()).sum()

    def _numbering(self, state: State) -> Ints:
        distances = (_features(state) - self._typical[:, None]) / self._spread[:, None]
        return scipy.optimize.linear_sum_assignment(np.log1p(distances**2).sum(-1))[1]

    def log_density(self, state: State) -> float:
        """Give the density of the state, however its regimes are numbered."""
        x, log_jacobian = _flatten(state.take(self._numbering(state)))
        z, nu = self._whiten @ (x - self._mean), _DEGREES_OF_FREEDOM
        return self._log_norm - (nu + z.size) / 2 * np.log1p(z @ z / nu) - log_jacobian

    def draw(self, rng: Generator) -> State | None:
        """Draw a state; None if it is invalid, or `log_density` would number it otherwise."""
        spread = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM))
        x = self._mean + spread * (self._root @ rng.standard_normal(self._mean.size))
        state = _unflatten(x, self.count, self._n_likelihoods)
        return None if state is None or (np.diff(self._numbering(state)) < 0).any() else state


class Jumps:
    """The fitted proposal.

    Attributes
    ----------
    likeliest : the pilot draws with the most evidence
    """

    def __init__(self, rng: Generator, target: Target, hyper: Floats) -> None:
        self.target = target
        self._components: list[_Component] = []
        evidence: list[float] = []
        found = [target.start(rng, hyper, 1)]
        while True:
            for state in found:
                self._components.append(_Component(self._run(rng, state, _PILOT_SWEEPS)))
                evidence.append(self._log_evidence(rng, self._components[-1]))
            is_hopeless = max(evidence[-2 * _N_KEPT :]) < max(evidence) - _HOPELESS
            if is_hopeless or found[0].count == target.max_states:
                break
            found = self._search(rng, found)
        self.likeliest = self._components[int(np.argmax(evidence))].states
        self._chances = 0.98 * scipy.special.softmax(np.array(evidence) / 2) + 0.02 / len(evidence)
        self._cumulative = self._chances.cumsum()

    def _run(self, rng: Generator, state: State, n_sweeps: int) -> list[State]:
        states = [state]
        while len(states) <= n_sweeps:
            states.append(self.target.sweep(rng, states[-1]))
        return states[1:]

    def _search(self, rng: Generator, smaller: list[State]) -> list[State]:
        """Find good states with one more regime, by running many and dropping the worse."""
        target, count = self.target, smaller[0].count
        states = [target.start(rng, smaller[0].hyper, count + 1, 1) for _ in range(4)]
        states += [
            target.divide(rng, smaller[i % len(smaller) * (i % 3 == 0)], i % count)
            for i in range(20)
        ]
        for n_candidates, n_sweeps in _ROUNDS:
            runs = [self._run(rng, state, n_sweeps) for state in states[:n_candidates]]
            runs.sort(key=lambda run: -sum(map(target.log_likelihood, run[-9::4])))
            states = [run[-1] for run in runs]
        return states[:_N_KEPT]

    def _log_evidence(self, rng: Generator, component: _Component) -> float:
        drawn = (component.draw(rng) for _ in range(_EVIDENCE_DRAWS))
        weights = [
            self._log_prior(x) + self.target.log_likelihood(x) - component.log_density(x)
            for x in drawn
            if x is not None
        ]
        return scipy.special.logsumexp([-np.inf, *weights]) - np.log(_EVIDENCE_DRAWS)

    def _log_prior(self, state: State) -> float:
        return self.target.log_prior(state) + lgamma(state.count + 1)  # over all numberings

    def _log_weight(self, state: State) -> float:
        """Give the log of the prior over the proposal density."""
        densities = [
            np.log(chance) + component.log_density(state)
            for chance, component in zip(self._chances, self._components, strict=True)
            if component.count == state.count
        ]
        return self._log_prior(state) - np.logaddexp.reduce(densities, initial=-np.inf)

    def propose(self, rng: Generator, state: State) -> Proposal:
        """Propose a state that owes nothing to the present one."""
        candidate = self._components[self._cumulative[:-1].searchsorted(rng.random())].draw(rng)
        if candidate is None:
            return None
        return candidate, self._log_weight(candidate) - self._log_weight(state)

    def rescue(self, rng: Generator, state: State) -> State:
        """Leave a poor local mode, where the proposal is too thin to accept a jump from.

        This does not keep the posterior, so it is for tuning only.
        """
        pilot = self.likeliest[rng.integers(len(self.likeliest))]
        gain = self.target.log_likelihood(state) - self.target.log_likelihood(pilot)
        extra_parameters = _flatten(state)[0].size - _flatten(pilot)[0].size
        return state if gain > 2 * max(extra_parameters, 0) - 5 else pilot
