"""Jumps straight from one number of regimes to another.

With thousands of observations a split or a birth almost never lands on a good fit. So a
pilot run explores each count, and a mixture of Student distributions fitted to it proposes
whole states. The proposal is fixed before sampling starts, so the chain stays exact.
"""

from dataclasses import dataclass
from math import lgamma

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from pymc_regimes._typing import Floats
from pymc_regimes.steps.counts import Proposal, State, Target
from pymc_regimes.steps.tuning import choose_key

_PILOTS_PER_COUNT, _PILOT_SWEEPS, _BURN_IN = 3, 500, 100
_DEGREES_OF_FREEDOM = 10.0
_SHRINKAGE = 0.25
_HOPELESS = 15.0  # in log evidence below the best count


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


@dataclass
class _Component:
    """A Student distribution over states whose regimes are in order of ``key``."""

    count: int
    key: str
    mean: Floats
    root: Floats
    whiten: Floats
    log_norm: float

    @classmethod
    def fit(cls, states: list[State]) -> "_Component":
        key = choose_key([state.keys() for state in states])
        points = np.array([_flatten(state.sorted_by(key))[0] for state in states])
        size, scales = points.shape[1], np.maximum(points.std(0), 1e-150)
        standard = (points - points.mean(0)) / scales
        correlation = (1 - _SHRINKAGE) * standard.T @ standard / len(points) + _SHRINKAGE * np.eye(
            size
        )
        root, nu = np.linalg.cholesky(correlation), _DEGREES_OF_FREEDOM
        log_norm = lgamma((nu + size) / 2) - lgamma(nu / 2) - size / 2 * np.log(nu * np.pi)
        log_norm -= np.log(root.diagonal() * scales).sum()
        whiten = np.linalg.inv(root) / scales
        return cls(states[0].count, key, points.mean(0), root * scales[:, None], whiten, log_norm)

    def log_density(self, x: Floats) -> float:
        z, nu = self.whiten @ (x - self.mean), _DEGREES_OF_FREEDOM
        return self.log_norm - (nu + z.size) / 2 * np.log1p(z @ z / nu)

    def draw(self, rng: Generator) -> Floats:
        spread = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM))
        return self.mean + spread * (self.root @ rng.standard_normal(self.mean.size))


class Jumps:
    """The fitted proposal.

    Attributes
    ----------
    likeliest : the pilot draws that seem to have the most evidence
    """

    def __init__(self, rng: Generator, target: Target, hyper: Floats) -> None:
        self.target = target
        self._components: list[_Component] = []
        evidence: list[float] = []
        for count in range(1, target.max_states + 1):
            for _ in range(_PILOTS_PER_COUNT if count > 1 else 1):
                states = [target.start(rng, hyper, count)]
                while len(states) < _PILOT_SWEEPS:
                    states.append(target.sweep(rng, states[-1]))
                states = states[_BURN_IN:]
                self._components.append(_Component.fit(states))
                evidence.append(self._rough_evidence(states[::20]))
                if evidence[-1] == max(evidence):
                    self.likeliest = states
            if max(evidence[-2 * _PILOTS_PER_COUNT :]) < max(evidence) - _HOPELESS:
                break
        self._chances = 0.98 * softmax(np.array(evidence) / 2) + 0.02 / len(evidence)
        self._cumulative = self._chances.cumsum()

    def _rough_evidence(self, states: list[State]) -> float:
        component, total = self._components[-1], 0.0
        for state in states:
            x, log_jacobian = _flatten(state.sorted_by(component.key))
            total += self._log_prior(state) + log_jacobian - component.log_density(x)
            total += self.target.log_likelihood(state)
        return total / len(states)

    def _log_prior(self, state: State) -> float:
        return self.target.log_prior(state) + lgamma(state.count + 1)  # over all numberings

    def _log_weight(self, state: State) -> float:
        """Give the log of the prior over the proposal density."""
        total, flattened = -np.inf, {}
        for chance, component in zip(self._chances, self._components, strict=True):
            if component.count == state.count:
                if component.key not in flattened:
                    flattened[component.key] = _flatten(state.sorted_by(component.key))
                x, log_jacobian = flattened[component.key]
                total = np.logaddexp(
                    total, np.log(chance) + component.log_density(x) - log_jacobian
                )
        return self._log_prior(state) - total

    def propose(self, rng: Generator, state: State) -> Proposal:
        """Propose a state that owes nothing to the present one."""
        component = self._components[self._cumulative[:-1].searchsorted(rng.random())]
        candidate = _unflatten(component.draw(rng), component.count, len(state.mu))
        if candidate is None or (np.diff(candidate.keys()[component.key]) < 0).any():
            return None
        return candidate, self._log_weight(candidate) - self._log_weight(state)
