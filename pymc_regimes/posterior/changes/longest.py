"""The longest run where each regime is one state, as `kernels.passes.longest` finds it."""

import numpy as np

from pymc_regimes import kernels
from pymc_regimes._typing import Bools, Floats, Ints

_IMPOSSIBLE = 1e-14  # this probability of a shorter longest run ends the search


def longest_of_single_states(
    smoothed: Floats, moves: Floats, edges: Ints, counted: Bools
) -> Floats:
    """Give the law of the longest run's length, from 0. Every regime must be able to stay."""
    kernel, (n_steps, size) = kernels.passes.longest, smoothed.shape
    order = np.lexsort((edges[0] == edges[1], edges[1]))
    arrivals = np.column_stack([order, *edges[:, order]])
    held, bounds = np.empty((size, n_steps)), np.empty((size, 3, n_steps), np.int64)
    steps, spans = np.arange(n_steps), np.zeros(n_steps, np.int64)
    for edge, source, j in arrivals:
        if source == j and counted[j]:
            kernel.follow_stays(smoothed[:, j].copy(), moves[edge], held[j], bounds[j])
            ahead, behind = bounds[j, kernel.LATEST] - steps, steps - bounds[j, kernel.EARLIEST]
            np.maximum(spans, np.maximum(ahead, behind) + 1, out=spans)
    # The longest run that starts or ends within each leap; the first and the last are never leapt.
    spans = np.maximum.reduceat(spans, steps[:: kernel.LEAP])
    top, width = int(spans.max()), kernel.N_LENGTHS
    spans[[0, -1]] = top

    chain = moves, arrivals, counted, held, bounds, kernel.leaps(moves, edges, size)
    room = kernels.compiler.lanes.zeros(size * width << (top + width).bit_length())
    shorter_than = np.zeros(top + width + 1)
    for longest in range(-(-top // width) * width, 0, -width):
        mass = kernels.compiler.lanes.zeros(2, size, width)
        mass[0] = smoothed[0, :, None]
        rings = room[: size * width << (longest - 1).bit_length()].reshape(size, -1)
        kernel.no_run_reaches(longest, *chain, spans > longest - width, mass.ravel(), rings)
        shorter_than[longest : longest - width : -1] = mass[(n_steps - 1) % 2].sum(0)
        if shorter_than[longest - width + 1] < _IMPOSSIBLE:
            break
    shorter_than[top + 1] = 1.0
    return np.maximum(np.diff(shorter_than[: top + 2]), 0.0)
