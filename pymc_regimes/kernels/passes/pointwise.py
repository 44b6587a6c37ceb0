"""Each step's log density and predicted states, read off fast passes that needed no floors.

That takes one logarithm per step, where `logspace` takes several per state.
"""

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.jit import kernel


@kernel
def one_step(init: Floats, weights: Floats, table: Floats, messages: Floats) -> Floats:
    """Give the log density of each row given those before it, by Bayes' rule at its best state."""
    n_steps, n_states = table.shape
    stride, terms, before = int(weights.shape[0] > 1), np.empty(n_steps), 1.0
    for t in range(n_steps):
        best, total, arrived = 0, 0.0, 0.0
        for j in range(n_states):
            total += messages[t, j]
            best = j if table[t, j] > table[t, best] else best
        if t == 0:  # the start may rule the best state out
            for j in range(n_states):
                arrived += init[j] * np.exp(table[0, j] - table[0, best])
        else:
            for i in range(n_states):
                arrived += messages[t - 1, i] * weights[t * stride, i * n_states + best]
            arrived *= total / before / messages[t, best]
        terms[t], before = table[t, best] + np.log(arrived), total
    return terms


@kernel
def leave_one_out(table: Floats, densities: Floats, smoothed: Floats) -> Floats:
    """Give the log density of each row given all the others; NaN where a density is zero.

    It is the harmonic mean of the densities under the smoother.
    """
    terms = np.empty(table.shape[0])
    for t in range(terms.size):
        largest, total = -np.inf, 0.0
        for j in range(table.shape[1]):
            largest = max(largest, table[t, j])
            total += smoothed[t, j] / densities[t, j]
        terms[t] = largest - np.log(total)
    return terms


@kernel
def predict(init: Floats, weights: Floats, edges: Ints, messages: Floats) -> Floats:
    """Give each state's probability before each row is seen."""
    stride, predicted = int(weights.shape[0] > 1), np.zeros(messages.shape)
    for j in range(init.size):
        predicted[0, j] = init[j]
    for t in range(1, len(messages)):
        total = 0.0
        for j in range(init.size):
            total += messages[t - 1, j]
        for e in range(edges.shape[1]):
            source, target = np.uint64(edges[0, e]), np.uint64(edges[1, e])
            predicted[t, target] += messages[t - 1, source] / total * weights[t * stride, e]
    return predicted
