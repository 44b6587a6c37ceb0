"""Likelihood, gradient and path draws for a trellis: the fast passes, else the safe ones.

Every function takes one series as

- ``init`` (states): the start probabilities;
- ``weights`` (1 or steps, edges): row ``t`` holds the probabilities of the moves into ``t``;
- ``table`` (steps, states): log emission densities, zero at a gap;
- ``edges`` (2, edges) and ``width``: see `pymc_regimes.trellis.Layout`.
"""

import numpy as np

from pymc_regimes._typing import Floats, Ints, Width
from pymc_regimes.kernels.compiler.jit import fallback, inlined, kernel
from pymc_regimes.kernels.compiler.linking import on_demand
from pymc_regimes.kernels.compiler.simd import scratch
from pymc_regimes.kernels.passes.logspace import condition_chain
from pymc_regimes.kernels.passes.logspace import forward as log_forward
from pymc_regimes.kernels.passes.logspace import gradient as log_gradient
from pymc_regimes.kernels.passes.rows import group_edges
from pymc_regimes.kernels.passes.scaled import (
    backward,
    exponentiate,
    forward,
    inspect_weights,
    touches_floor,
)

_safe_gradient = on_demand(log_gradient)


@kernel
def scaled_forward(
    init: Floats,
    weights: Floats,
    table: Floats,
    edges: Ints,
    width: Width,
    densities: Floats,
    messages: Floats,
) -> tuple[float, bool]:
    """Run the fast forward pass; return its value (NaN on failure) and whether it used floors."""
    usable, floored = inspect_weights(weights, table.shape[1])
    if not usable:
        return np.nan, False
    log_scale = exponentiate(table, densities, width)
    return log_scale + forward(init, weights, densities, edges, width, floored, messages), floored


@kernel
def scaled_gradient(
    init: Floats,
    weights: Floats,
    table: Floats,
    edges: Ints,
    width: Width,
    d_init: Floats,
    d_weights: Floats,
    d_table: Floats,
    densities: Floats,
) -> float:
    """Run both fast passes; return the log-likelihood, or NaN if they cannot be trusted."""
    value, floored = scaled_forward(init, weights, table, edges, width, densities, d_table)
    if np.isfinite(value) and backward(
        init, weights, densities, edges, width, floored, d_table, d_init, d_weights
    ):
        return value
    return np.nan


@kernel
def gradient(
    init: Floats,
    weights: Floats,
    table: Floats,
    edges: Ints,
    width: Width,
    d_init: Floats,
    d_weights: Floats,
    d_table: Floats,
    densities: Floats,
) -> float:
    """Return the log-likelihood and write its gradients; ``d_table`` is the smoother.

    ``d_weights`` has one row for the sum over time, or one per step. ``densities`` is room to
    work in, of the table's shape.
    """
    value = scaled_gradient(
        init, weights, table, edges, width, d_init, d_weights, d_table, densities
    )
    if np.isfinite(value):
        return value
    return _safe_gradient(init, weights, table, edges, d_init, d_weights, d_table)


@fallback
def _are_floors_harmless(
    init: Floats, weights: Floats, densities: Floats, edges: Ints, width: Width, messages: Floats
) -> bool:
    d_init, d_weights = np.empty(init.size), np.empty((0, 0))
    return backward(init, weights, densities, edges, width, True, messages, d_init, d_weights)


@kernel
def _verified_forward(
    init: Floats, weights: Floats, table: Floats, edges: Ints, width: Width, messages: Floats
) -> float:
    """Run the fast forward pass, and the backward pass only if floors need checking."""
    densities = np.empty(table.shape)
    value, floored = scaled_forward(init, weights, table, edges, width, densities, messages)
    is_in_doubt = floored and np.isfinite(value) and touches_floor(messages)
    if is_in_doubt and not _are_floors_harmless(init, weights, densities, edges, width, messages):
        return np.nan
    return value


@fallback
def _safe_likelihood(init: Floats, weights: Floats, table: Floats, edges: Ints) -> float:
    return log_forward(init, weights, table, edges)[2].sum()


@kernel
def log_likelihood(
    init: Floats, weights: Floats, table: Floats, edges: Ints, width: Width
) -> float:
    """Return the log density of the data with the path summed out."""
    value = _verified_forward(init, weights, table, edges, width, np.empty(table.shape))
    return value if np.isfinite(value) else _safe_likelihood(init, weights, table, edges)


@inlined
def pick(masses: Floats, count: int, uniform: float) -> int:
    """Choose among the first ``count`` masses by inversion, without unpredictable branches."""
    total = 0.0
    for i in range(count):
        total += masses[i]
        masses[i] = total
    choice, threshold = 0, min(uniform, 1.0 - 1e-15) * total
    for i in range(count - 1):
        choice += masses[i] <= threshold
    return choice


@kernel
def _walk(start: Floats, weights: Floats, edges: Ints, uniforms: Floats, path: Ints) -> None:
    """Simulate the chain forwards, with no data."""
    groups = group_edges(edges[1], edges[0], start.size)
    offsets, order, targets = groups[0], groups[1], groups[2]
    stride = int(weights.shape[0] > 1)
    masses = start.copy()
    path[0] = pick(masses, start.size, uniforms[0])
    for t in range(1, path.size):
        first, count = offsets[path[t - 1]], offsets[path[t - 1] + 1] - offsets[path[t - 1]]
        for i in range(count):
            masses[i] = weights[t * stride, order[first + i]]
        path[t] = targets[first + pick(masses, count, uniforms[t])]


@fallback
def _sample_safely(
    init: Floats, weights: Floats, table: Floats, edges: Ints, uniforms: Floats, path: Ints
) -> None:
    start, moves = condition_chain(init, weights, table, edges)
    if not start.sum() > 0.0:
        raise ValueError("No path of regimes is possible at these parameter values.")
    _walk(start, moves, edges, uniforms, path)


@kernel
def _sample_backwards(
    messages: Floats, weights: Floats, edges: Ints, width: Width, uniforms: Floats, path: Ints
) -> None:
    n_steps, n_states = messages.shape
    stride = int(weights.shape[0] > 1)
    groups = group_edges(edges[0], edges[1], n_states)
    offsets, order, sources = groups[0], groups[1], groups[2]
    masses = scratch(width, n_states, 1)
    state = path[-1] = pick(messages[-1].copy(), n_states, uniforms[-1])
    step = 1
    while step < n_steps:
        # Within a run the state is a constant, so no step has to wait for the one before.
        held, first, count = state, offsets[state], offsets[state + 1] - offsets[state]
        while state == held and step < n_steps:
            t, row = np.uint64(n_steps - 1 - step), np.uint64((n_steps - step) * stride)
            if len(width) > 0:
                for i in range(len(width)):
                    masses[i] = messages[t, i] * weights[row, np.uint64(i * len(width) + held)]
                state = pick(masses, len(width), uniforms[t])
            else:
                for i in range(count):
                    masses[i] = messages[t, sources[first + i]] * weights[row, order[first + i]]
                state = sources[first + pick(masses, count, uniforms[t])]
            path[t] = state
            step += 1


@kernel
def sample_path(
    init: Floats,
    weights: Floats,
    table: Floats,
    edges: Ints,
    width: Width,
    uniforms: Floats,
    path: Ints,
) -> None:
    """Write a path drawn given the data, from one uniform number per step."""
    messages = np.empty(table.shape)
    if np.isfinite(_verified_forward(init, weights, table, edges, width, messages)):
        _sample_backwards(messages, weights, edges, width, uniforms, path)
    else:
        _sample_safely(init, weights, table, edges, uniforms, path)
