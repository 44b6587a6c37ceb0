"""Multinomial-logit transitions."""

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.exponential import exp_in_place
from pymc_regimes.kernels.jit import kernel


@kernel
def transition_weights(log_odds: Floats) -> Floats:
    """Turn (source, move, time) log odds against staying into (time, edge) probabilities."""
    n_states, n_moves, n_steps = log_odds.shape
    weights, odds = np.empty((n_steps, n_states * n_states)), np.empty((n_states, n_steps))
    largest, total = np.empty(n_steps), np.empty(n_steps)
    for i in range(n_states):
        largest.fill(0.0)
        for move in range(n_moves):
            for t in range(n_steps):
                largest[t] = max(largest[t], log_odds[i, move, t])
        for j in range(n_states):
            move = min(j - (j > i), n_moves - 1)
            for t in range(n_steps):
                odds[j, t] = (0.0 if j == i else log_odds[i, move, t]) - largest[t]
        exp_in_place(odds.ravel(), -690.0)
        total.fill(0.0)
        for j in range(n_states):
            for t in range(n_steps):
                total[t] += odds[j, t]
        for j in range(n_states):
            for t in range(n_steps):
                weights[t, i * n_states + j] = odds[j, t] / total[t]
    return weights


@kernel
def choose_rows(log_odds: Floats, sources: Ints) -> Floats:
    """Pick from (source, move, time) the source in force at each time."""
    chosen = np.empty((log_odds.shape[1], log_odds.shape[2]))
    for move in range(chosen.shape[0]):
        for t in range(chosen.shape[1]):
            chosen[move, t] = log_odds[np.uint64(sources[t]), move, t]
    return chosen
