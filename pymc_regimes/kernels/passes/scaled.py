"""The fast forward and backward passes, on rescaled probabilities.

Each pass says whether its result can be trusted; if not, `logspace` redoes the work.

When every state can follow every other, mass lost to underflow is negligible beside
what flows in at the next step. Otherwise a possible state is never allowed below
``FLOOR``, which makes both passes upper bounds. The share of the likelihood owed to
those floors is at most ``FLOOR`` over the overlap of the two passes, so a large enough
overlap at every step proves them harmless.
"""

import numpy as np

from pymc_regimes._typing import Floats, Ints, Width
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.simd import (
    NARROW_WIDTH,
    add_outer_products,
    prefetch,
    scratch,
    vector_times_matrix,
)
from pymc_regimes.kernels.numerics.exponential import exp_in_place
from pymc_regimes.kernels.passes.rows import (
    add_flows,
    aligned,
    count_states,
    group_edges,
    multiply,
    observe,
    push,
    scale,
    subtract_largest,
)

FLOOR = 1e-230
LOG_FLOOR = float(np.log(FLOOR))
RESCALE_BELOW = 2.0**-66
SMALLEST_MASS = 1e-80  # rescaling from here lifts a floor to 1e-150
SMALLEST_OVERLAP = 1e-125
SMALLEST_WEIGHT = 1e-70  # times FLOOR, still a normal number
NEGLIGIBLE = RESCALE_BELOW * 2.0**-60  # without floors, such a share changes no digit of a sum
_FEW = 4  # up to this many states, a pass waits on its own results more than it works
_LOOK_AHEAD = 4  # steps; passing over a wide matrix hides the table from the hardware's prefetcher
_DEPTH = 32  # how many steps share one pass over a wide matrix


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
    log_scale = 0.0
    for t in range(table.shape[0]):
        log_scale += subtract_largest(densities[t], table[t], width)
    exp_in_place(densities.ravel(), LOG_FLOOR)
    return log_scale


@kernel
def _aligned_copy(weights: Floats) -> Floats:
    copy = aligned(1, weights.shape[1])
    for e in range(weights.shape[1]):
        copy[0, e] = weights[0, e]
    return copy


@inlined
def _step_forward(
    predicted: Floats,
    current: Floats,
    weights: Floats,
    densities: Floats,
    groups: Ints,
    width: Width,
    floored: bool,
    messages: Floats,
) -> float:
    floor, share = (FLOOR, 0.0) if floored else (0.0, NEGLIGIBLE)
    stride, n_rescalings, total = int(weights.shape[0] > 1), 0, 1.0
    for t in range(densities.shape[0]):
        if len(width) > NARROW_WIDTH:
            prefetch(densities, t + _LOOK_AHEAD, width)
            prefetch(messages, t + _LOOK_AHEAD, width)
        moves = weights[np.uint64(t * stride)]
        if 0 < len(width) <= _FEW and t > 0 and not floored:
            # More products, but they need not wait for the step before.
            total = vector_times_matrix(current, current, moves, densities[t], width)
        else:
            if t > 0:
                push(predicted, current, moves, share * total, groups, width)
            total = observe(current, predicted, densities[t], floor, width)
        if not total > SMALLEST_MASS:
            return np.nan
        while total < RESCALE_BELOW:
            scale(current, current, 1.0 / RESCALE_BELOW, width)
            total *= 1.0 / RESCALE_BELOW
            n_rescalings += 1
        scale(messages[t], current, 1.0, width)
    return n_rescalings * np.log(RESCALE_BELOW) + np.log(total)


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
    if len(width) > NARROW_WIDTH and weights.shape[0] == 1:
        weights = _aligned_copy(weights)
    predicted, current = scratch(width, init.size, 1), scratch(width, init.size, 1)
    scale(predicted, init, 1.0, width)
    groups = edges if len(width) > 0 else group_edges(edges[0], edges[1], init.size)
    return _step_forward(predicted, current, weights, densities, groups, width, floored, messages)


@kernel
def touches_floor(messages: Floats) -> bool:
    """Say whether any forward message is small enough to be a floor."""
    n_found = 0
    for mass in messages.ravel():
        n_found += int((mass > 0.0) & (mass < 2 * FLOOR / SMALLEST_MASS))
    return n_found > 0


@kernel
def _transpose(weights: Floats, n_states: int) -> Floats:
    turned = aligned(*weights.shape)
    for row in range(weights.shape[0]):
        for i in range(n_states):
            for j in range(n_states):
                turned[row, j * n_states + i] = weights[row, i * n_states + j]
    return turned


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

    ``d_weights`` has one row for the sum over time, or one per step. With none, the pass only
    checks the floors and leaves the messages alone. Returns success.
    """
    n_steps, n_states = densities.shape[0], count_states(densities, width)
    n_edges = n_states * n_states if len(width) > 0 else edges.shape[1]
    stride, per_step = int(weights.shape[0] > 1), d_weights.shape[0] > 1
    floor, share = (FLOOR, 0.0) if floored else (0.0, NEGLIGIBLE)
    if len(width) > 0:
        turned, groups = _transpose(weights, n_states), edges
    else:
        turned, groups = weights, group_edges(edges[1], edges[0], n_states)
    future, ahead = scratch(width, n_states, 1), scratch(width, n_states, 1)
    behind, flows = scratch(width, n_states, 1), scratch(width, n_edges, 2)
    behinds, aheads, n_waiting = messages, messages, 0
    if len(width) > NARROW_WIDTH:
        behinds, aheads = aligned(_DEPTH, n_states), aligned(_DEPTH, n_states)
    for j in range(n_states):
        future[j], ahead[j] = 1.0, 0.0
    for e in range(n_edges):
        flows[e] = 0.0

    is_sound = True
    for step in range(n_steps):
        t = np.uint64(n_steps - 1 - step)
        if len(width) > NARROW_WIDTH:
            prefetch(densities, n_steps - 1 - step - _LOOK_AHEAD, width)
            prefetch(messages, n_steps - 1 - step - _LOOK_AHEAD, width)
        overlap = multiply(behind, messages[t], future, width)
        is_sound &= overlap > SMALLEST_OVERLAP
        if d_weights.shape[0] > 0:
            scale(behind, messages[t], 1.0 / overlap, width)
            multiply(messages[t], behind, future, width)
            if len(width) <= NARROW_WIDTH:
                add_flows(flows, behind, ahead, edges, width)
            else:
                scale(behinds[n_waiting], behind, 1.0, width)
                scale(aheads[n_waiting], ahead, 1.0, width)
                n_waiting += 1
                if n_waiting == _DEPTH or per_step or t == 0:
                    add_outer_products(flows, behinds, aheads, n_waiting, width)
                    n_waiting = 0
        if per_step and step > 0:
            for e in range(n_edges):
                d_weights[n_steps - step, e], flows[e] = flows[e], 0.0

        total = observe(ahead, future, densities[t], floor, width)
        if not RESCALE_BELOW < total < 1e5:  # columns may sum to more than one
            if not total > SMALLEST_MASS:
                return False
            scale(ahead, ahead, 1.0 / total, width)
            total = 1.0
        push(future, ahead, turned[t * np.uint64(stride)], share * total, groups, width)

    overlap = multiply(behind, init, ahead, width)
    scale(d_init, ahead, 1.0 / overlap, width)
    if d_weights.shape[0] > 0:
        for e in range(n_edges):
            d_weights[0, e] = flows[e]
    return is_sound and overlap > SMALLEST_OVERLAP
