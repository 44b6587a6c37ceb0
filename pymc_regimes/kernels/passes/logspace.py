"""Passes in log space: slower than `scaled`, and right on any input."""

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel

# The derivative for a transition of probability zero can be astronomical. Kept finite,
# it vanishes in the chain rule instead of becoming NaN.
_LARGEST_LOG_DERIVATIVE = 700.0
_SAFE_MASS = 1e-280


@exact_kernel
def log_add(a: float, b: float) -> float:
    """Return ``log(exp(a) + exp(b))``."""
    if a == b:
        return a + np.log(2.0)
    high, low = (a, b) if a > b else (b, a)
    return high + np.log1p(np.exp(low - high))


@exact_kernel
def normalise(log_mass: Floats) -> float:
    """Shift log masses so that they sum to one, and return the log of their old sum."""
    largest = -np.inf
    for value in log_mass:
        if value > largest or value != value:
            largest = value
    if not np.isfinite(largest):
        return largest
    total = 0.0
    for value in log_mass:
        total += np.exp(value - largest)
    log_total = np.log(total)
    for j in range(log_mass.size):
        log_mass[j] = (log_mass[j] - largest) - log_total
    return largest + log_total


@exact_kernel
def _push(
    out: Floats, log_mass: Floats, weights: Floats, sources: Ints, targets: Ints, work: Floats
) -> None:
    """Move normalised log masses along the edges, adding logs only where sums underflow."""
    mass, arrived = work[0], work[1]
    for j in range(out.size):
        mass[j], arrived[j] = np.exp(log_mass[j]), 0.0
    for e in range(weights.size):
        arrived[targets[e]] += mass[sources[e]] * weights[e]
    underflow = False
    for j in range(out.size):
        underflow |= arrived[j] < _SAFE_MASS
        out[j] = -np.inf if arrived[j] < _SAFE_MASS else np.log(arrived[j])
    if underflow:
        for e in range(weights.size):
            j = targets[e]
            if arrived[j] < _SAFE_MASS and weights[e] > 0.0:
                out[j] = log_add(out[j], log_mass[sources[e]] + np.log(weights[e]))


@exact_kernel
def forward(
    init: Floats, weights: Floats, table: Floats, edges: Ints
) -> tuple[Floats, Floats, Floats]:
    """Return log predicted and log filtered probabilities, and log one-step densities."""
    n_steps, n_states = table.shape
    stride = int(weights.shape[0] > 1)
    predicted, filtered = np.empty_like(table), np.empty_like(table)
    terms, work = np.empty(n_steps), np.empty((2, n_states))
    for j in range(n_states):
        predicted[0, j] = np.log(init[j])
    for t in range(n_steps):
        if t > 0:
            _push(predicted[t], filtered[t - 1], weights[t * stride], edges[0], edges[1], work)
        for j in range(n_states):
            filtered[t, j] = predicted[t, j] + table[t, j]
        terms[t] = normalise(filtered[t])
    return predicted, filtered, terms


@exact_kernel
def advance(
    filtered: Floats, weights: Floats, table: Floats, edges: Ints
) -> tuple[Floats, Floats, Floats]:
    """Do as one step of `forward` for many chains, each of which has a row of every array."""
    predicted, after = np.empty(table.shape), np.empty(table.shape)
    terms, work = np.empty(len(table)), np.empty((2, table.shape[1]))
    for n in range(len(table)):
        _push(predicted[n], filtered[n], weights[n], edges[0], edges[1], work)
        for j in range(table.shape[1]):
            after[n, j] = predicted[n, j] + table[n, j]
        terms[n] = normalise(after[n])
    return predicted, after, terms


@exact_kernel
def backward(weights: Floats, table: Floats, edges: Ints) -> tuple[Floats, Floats]:
    """Return the log densities, by state at ``t``, of the data after ``t`` and from ``t`` on.

    Rows of the second are normalised, and row ``t`` of the first is the weights
    applied to its row ``t + 1``.
    """
    n_steps, n_states = table.shape
    stride = int(weights.shape[0] > 1)
    future, ahead = np.zeros_like(table), np.empty_like(table)
    work = np.empty((2, n_states))
    for t in range(n_steps - 1, -1, -1):
        if t < n_steps - 1:
            _push(future[t], ahead[t + 1], weights[(t + 1) * stride], edges[1], edges[0], work)
        for j in range(n_states):
            ahead[t, j] = future[t, j] + table[t, j]
        normalise(ahead[t])
    return future, ahead


@exact_kernel
def gradient(
    init: Floats,
    weights: Floats,
    table: Floats,
    edges: Ints,
    d_init: Floats,
    d_weights: Floats,
    d_table: Floats,
) -> float:
    """Write the gradients and return the log-likelihood; zeros where that is not finite."""
    n_steps, n_states = table.shape
    predicted, filtered, terms = forward(init, weights, table, edges)
    for output in (d_init, d_weights.ravel(), d_table.ravel()):
        output.fill(0.0)
    log_likelihood = terms.sum()
    if not np.isfinite(log_likelihood):
        return log_likelihood

    _, ahead = backward(weights, table, edges)
    stride = int(d_weights.shape[0] > 1)
    for t in range(n_steps):
        for j in range(n_states):
            d_table[t, j] = predicted[t, j] + ahead[t, j]
        log_overlap = normalise(d_table[t])
        for j in range(n_states):
            d_table[t, j] = np.exp(d_table[t, j])
        if t == 0:
            for j in range(n_states):
                d_init[j] = np.exp(min(ahead[0, j] - log_overlap, _LARGEST_LOG_DERIVATIVE))
            continue
        for e in range(edges.shape[1]):
            log_flow = filtered[t - 1, edges[0, e]] + ahead[t, edges[1, e]] - log_overlap
            flow = d_weights[t * stride, e] + np.exp(min(log_flow, _LARGEST_LOG_DERIVATIVE))
            d_weights[t * stride, e] = min(flow, np.exp(_LARGEST_LOG_DERIVATIVE))
    return log_likelihood


@exact_kernel
def condition_chain(
    init: Floats, weights: Floats, table: Floats, edges: Ints
) -> tuple[Floats, Floats]:
    """Return the start and the step-by-step weights of the chain given all of ``table``.

    This is Doob's transform. States that the table rules out get no outgoing weight.
    """
    n_steps, n_states = table.shape
    stride = int(weights.shape[0] > 1)
    future, ahead = backward(weights, table, edges)
    start, moves = np.empty(n_states), np.zeros((n_steps, edges.shape[1]))
    for j in range(n_states):
        start[j] = np.log(init[j]) + ahead[0, j]
    normalise(start)
    for j in range(n_states):
        start[j] = np.exp(start[j])
    for t in range(1, n_steps):
        for e in range(edges.shape[1]):
            weight, log_total = weights[t * stride, e], future[t - 1, edges[0, e]]
            if weight > 0.0 and log_total > -np.inf:
                moves[t, e] = np.exp(np.log(weight) + ahead[t, edges[1, e]] - log_total)
    return start, moves


@exact_kernel
def viterbi(init: Floats, weights: Floats, table: Floats, edges: Ints) -> tuple[Ints, float]:
    """Return the most probable path and its log joint density with the data."""
    n_steps, n_states = table.shape
    best, previous = np.empty(n_states), np.empty(n_states)
    log_weights = np.empty(edges.shape[1])
    came_from = np.zeros((n_steps, n_states), np.int32)
    for j in range(n_states):
        best[j] = np.log(init[j]) + table[0, j]
    for t in range(1, n_steps):
        if t == 1 or weights.shape[0] > 1:
            for e in range(log_weights.size):
                log_weights[e] = np.log(weights[min(t, weights.shape[0] - 1), e])
        best, previous = previous, best
        best.fill(-np.inf)
        for e in range(log_weights.size):
            i, j = edges[0, e], edges[1, e]
            score = previous[i] + log_weights[e] + table[t, j]
            if score > best[j]:
                best[j], came_from[t, j] = score, i
    path = np.empty(n_steps, np.int64)
    path[-1] = np.argmax(best)
    for t in range(n_steps - 1, 0, -1):
        path[t - 1] = came_from[t, path[t]]
    return path, best[path[-1]]


@exact_kernel
def leave_one_out(init: Floats, weights: Floats, table: Floats, edges: Ints) -> Floats:
    """Return the log density of each row of the table given all the other rows."""
    given_rest, _, terms = forward(init, weights, table, edges)
    future, _ = backward(weights, table, edges)
    for t in range(terms.size):
        for j in range(init.size):
            given_rest[t, j] += future[t, j]
        normalise(given_rest[t])
        for j in range(init.size):
            given_rest[t, j] += table[t, j]
        terms[t] = normalise(given_rest[t])
    return terms
