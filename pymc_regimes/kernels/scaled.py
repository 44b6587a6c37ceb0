"""The fast forward and backward passes, on rescaled probabilities.

Each pass says whether its result can be trusted; if not, `logspace` redoes the work.

When every state can follow every other, mass lost to underflow is negligible beside
what flows in at the next step. Otherwise a possible state is never allowed below
``FLOOR``, which makes both passes upper bounds. The share of the likelihood owed to
those floors is at most ``FLOOR`` over the overlap of the two passes, so a large enough
overlap at every step proves them harmless.
"""

import numpy as np

from pymc_regimes._typing import Floats, Index, Ints, Width
from pymc_regimes.kernels.jit import inlined, kernel
from pymc_regimes.kernels.simd import (
    DEPTH,
    add_outer_products,
    aligned,
    exp_in_place,
    scratch,
    vector_times_matrix,
)

FLOOR = 1e-230
LOG_FLOOR = float(np.log(FLOOR))
RESCALE_BELOW = 2.0**-66
SMALLEST_MASS = 1e-80  # rescaling from here lifts a floor to 1e-150
SMALLEST_OVERLAP = 1e-125
SMALLEST_WEIGHT = 1e-70  # times FLOOR, still a normal number
SCALAR_WIDTH = 4  # up to here, scalar registers beat vectors


@inlined
def count_states(table: Floats, width: Width) -> int:
    """Count the states, as a compile-time constant where there is a width."""
    return len(width) if len(width) > 0 else table.shape[1]


@kernel
def inspect_weights(weights: Floats, n_states: int) -> tuple[bool, bool]:
    """Say whether these passes can use the weights, and whether they then need floors."""
    usable, floored = True, weights.shape[1] < n_states * n_states
    for weight in weights.ravel():
        usable &= (weight >= SMALLEST_WEIGHT) | (weight == 0.0)
        floored |= weight < RESCALE_BELOW
    return usable, floored


@kernel
def exponentiate(table: Floats, densities: Floats, width: Width) -> float:
    """Write ``exp(table)``, each row divided by its largest; return the divisors' log product."""
    n_states = count_states(table, width)
    source, target = table.ravel(), densities.ravel()
    log_scale = 0.0
    for t in range(table.shape[0]):
        row = np.uint64(t * n_states)
        largest = source[row]
        for j in range(1, n_states):
            value = source[row + np.uint64(j)]
            largest = value if value > largest else largest
        log_scale += largest
        for j in range(n_states):
            target[row + np.uint64(j)] = source[row + np.uint64(j)] - largest
    exp_in_place(target, LOG_FLOOR)
    return log_scale


@inlined
def _push(
    out: Floats, mass: Floats, weights: Floats, row: Index, edges: Ints, width: Width
) -> None:
    """Move ``mass`` along the edges."""
    n_states = len(width)
    if n_states == 0:
        for j in range(out.size):
            out[j] = 0.0
        for e in range(edges.shape[1]):
            out[np.uint64(edges[1, e])] += mass[np.uint64(edges[0, e])] * weights[row, e]
    elif n_states <= SCALAR_WIDTH:
        for j in range(n_states):
            total = 0.0
            for i in range(n_states):
                total += mass[i] * weights[row, i * n_states + j]
            out[j] = total
    else:
        vector_times_matrix(out, mass, weights, row, width)


@inlined
def _add_flows(flows: Floats, behind: Floats, ahead: Floats, edges: Ints, width: Width) -> None:
    """Add ``behind[source] * ahead[target]`` to each edge."""
    n_states = len(width)
    if n_states == 0:
        for e in range(edges.shape[1]):
            flows[e] += behind[np.uint64(edges[0, e])] * ahead[np.uint64(edges[1, e])]
    else:
        for i in range(n_states):
            for j in range(n_states):
                flows[i * n_states + j] += behind[i] * ahead[j]


@inlined
def _observe(
    out: Floats, mass: Floats, densities: Floats, t: Index, n: int, floored: bool
) -> float:
    """Weigh ``mass`` by the densities at ``t`` and return the total."""
    total = 0.0
    for j in range(n):
        out[j] = mass[j] * densities[t, j]
        total += out[j]
    if floored:
        for j in range(n):
            lifted = (out[j] < FLOOR) & (mass[j] > 0.0) & (densities[t, j] > 0.0)
            out[j] = FLOOR if lifted else out[j]
    return total


@kernel
def _aligned_copy(weights: Floats) -> Floats:
    copy = aligned(1, weights.shape[1])
    for e in range(weights.shape[1]):
        copy[0, e] = weights[0, e]
    return copy


@kernel
def forward(
    init: Floats,
    weights: Floats,
    densities: Floats,
    edges: Ints,
    width: Width,
    floored: bool,
    messages: Floats,
) -> float:
    """Write the forward messages, at any scale; return the log of their mass, or NaN."""
    n_states = count_states(densities, width)
    stride = int(weights.shape[0] > 1)
    if len(width) > SCALAR_WIDTH and stride == 0:
        weights = _aligned_copy(weights)
    predicted, current = scratch(width, n_states, 1), scratch(width, n_states, 1)
    for j in range(n_states):
        predicted[j] = init[j]
    n_rescalings, total = 0, 1.0
    for t in range(densities.shape[0]):
        if t > 0:
            _push(predicted, current, weights, t * stride, edges, width)
        total = _observe(current, predicted, densities, t, n_states, floored)
        if not total > SMALLEST_MASS:
            return np.nan
        while total < RESCALE_BELOW:
            for j in range(n_states):
                current[j] *= 1.0 / RESCALE_BELOW
            total *= 1.0 / RESCALE_BELOW
            n_rescalings += 1
        for j in range(n_states):
            messages[t, j] = current[j]
    return n_rescalings * np.log(RESCALE_BELOW) + np.log(total)


@kernel
def _reverse(weights: Floats, edges: Ints, n_states: int) -> tuple[Floats, Ints]:
    """Turn every edge round; ``n_states`` is zero for a sparse trellis."""
    turned_weights, turned_edges = aligned(*weights.shape), np.empty_like(edges)
    for e in range(edges.shape[1]):
        turned_edges[0, e], turned_edges[1, e] = edges[1, e], edges[0, e]
    for row in range(weights.shape[0]):
        for e in range(edges.shape[1]):
            twin = edges[1, e] * n_states + edges[0, e] if n_states > 0 else e
            turned_weights[row, twin] = weights[row, e]
    return turned_weights, turned_edges


@kernel
def backward(
    init: Floats,
    weights: Floats,
    densities: Floats,
    edges: Ints,
    width: Width,
    floored: bool,
    messages: Floats,
    d_init: Floats,
    d_weights: Floats,
) -> bool:
    """Turn forward messages into smoothed probabilities and write the other gradients.

    ``d_weights`` has one row for the sum over time, or one per step. Returns success.
    """
    n_steps, n_states = densities.shape[0], count_states(densities, width)
    n_edges = n_states * n_states if len(width) > 0 else edges.shape[1]
    stride, per_step = int(weights.shape[0] > 1), d_weights.shape[0] > 1
    turned_weights, turned_edges = _reverse(weights, edges, len(width))
    future, ahead = scratch(width, n_states, 1), scratch(width, n_states, 1)
    behind, flows = scratch(width, n_states, 1), scratch(width, n_edges, 2)
    behinds, aheads = aligned(DEPTH, len(width)), aligned(DEPTH, len(width))
    for j in range(n_states):
        future[j], ahead[j] = 1.0, 0.0
    for e in range(n_edges):
        flows[e] = 0.0

    for step in range(n_steps):
        t = np.uint64(n_steps - 1 - step)
        overlap = 0.0
        for j in range(n_states):
            overlap += messages[t, j] * future[j]
        if not overlap > SMALLEST_OVERLAP:
            return False
        inverse = 1.0 / overlap
        for j in range(n_states):
            behind[j] = messages[t, j] * inverse
        for j in range(n_states):
            messages[t, j] = behind[j] * future[j]
        if len(width) <= SCALAR_WIDTH or per_step:
            _add_flows(flows, behind, ahead, edges, width)
        else:  # a large matrix is slow to pass over, so several steps share the pass
            for j in range(n_states):
                behinds[step % DEPTH, j], aheads[step % DEPTH, j] = behind[j], ahead[j]
            if step % DEPTH == DEPTH - 1 or t == 0:
                behinds[step % DEPTH + 1 :] = 0.0
                add_outer_products(flows, behinds, aheads, width)
        if per_step and step > 0:
            for e in range(n_edges):
                d_weights[n_steps - step, e], flows[e] = flows[e], 0.0

        total = _observe(ahead, future, densities, t, n_states, floored)
        if not RESCALE_BELOW < total < 1e5:  # columns may sum to more than one
            if not total > SMALLEST_MASS:
                return False
            for j in range(n_states):
                ahead[j] /= total
        _push(future, ahead, turned_weights, np.int64(t) * stride, turned_edges, width)

    overlap = 0.0
    for j in range(n_states):
        overlap += init[j] * ahead[j]
    for j in range(n_states):
        d_init[j] = ahead[j] / overlap
    for e in range(n_edges):
        d_weights[0, e] = flows[e]
    return overlap > SMALLEST_OVERLAP
