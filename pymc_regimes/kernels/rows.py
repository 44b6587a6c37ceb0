"""Arithmetic on one number per state, in the form that suits the trellis.

A dense trellis uses vector instructions, and a sparse one (whose ``width`` is empty) loops over
its states and edges. The choice is made when a kernel is compiled.
"""

import numpy as np

from pymc_regimes._typing import Floats, Ints, Width
from pymc_regimes.kernels.jit import inlined, kernel
from pymc_regimes.kernels.simd import (
    add_outer_products,
    large_entries_times_matrix,
    lift_row,
    lower_row,
    multiply_rows,
    vector_times_matrix,
)

_WIDE = 32  # from this many states, it pays to look for negligible ones


@inlined
def count_states(array: Floats, width: Width) -> int:
    """Count the states along the last axis, as a compile-time constant where there is a width."""
    return len(width) if len(width) > 0 else array.shape[-1]


@inlined
def multiply(out: Floats, left: Floats, right: Floats, width: Width) -> float:
    """Set ``out`` to ``left * right``, and return its sum."""
    if len(width) > 0:
        return multiply_rows(out, left, right, width)
    total = 0.0
    for j in range(out.size):
        out[j] = left[j] * right[j]
        total += out[j]
    return total


@inlined
def scale(out: Floats, vector: Floats, factor: float, width: Width) -> None:
    """Set ``out`` to ``vector * factor``."""
    if len(width) > 0:
        multiply_rows(out, vector, factor, width)
    else:
        for j in range(out.size):
            out[j] = vector[j] * factor


@inlined
def subtract_largest(out: Floats, row: Floats, width: Width) -> float:
    """Set ``out`` to ``row`` less its largest number, and return that."""
    if len(width) > 0:
        return lower_row(out, row, width)
    largest = row[0]
    for j in range(1, row.size):
        largest = row[j] if row[j] > largest else largest
    for j in range(row.size):
        out[j] = row[j] - largest
    return largest


@inlined
def lift(out: Floats, left: Floats, right: Floats, floor: float, width: Width) -> None:
    """Raise the product ``out`` to at least ``floor`` wherever both its factors are positive."""
    if len(width) > 0:
        lift_row(out, left, right, floor, width)
    else:
        for j in range(out.size):
            out[j] = floor if (out[j] < floor) & (left[j] > 0.0) & (right[j] > 0.0) else out[j]


@inlined
def push(
    out: Floats, mass: Floats, weights: Floats, negligible: float, edges: Ints, width: Width
) -> None:
    """Move ``mass`` along the edges; what is at most ``negligible`` may be left out."""
    if len(width) >= _WIDE:
        large_entries_times_matrix(out, mass, weights, negligible, width)
    elif len(width) > 0:
        vector_times_matrix(out, mass, weights, 1.0, width)
    else:
        for j in range(out.size):
            out[j] = 0.0
        for e in range(edges.shape[1]):
            out[np.uint64(edges[1, e])] += mass[np.uint64(edges[0, e])] * weights[e]


@inlined
def add_flows(flows: Floats, behind: Floats, ahead: Floats, edges: Ints, width: Width) -> None:
    """Add ``behind[source] * ahead[target]`` to each edge."""
    if len(width) > 0:
        add_outer_products(flows, behind, ahead, 1, width)
    else:
        for e in range(edges.shape[1]):
            flows[e] += behind[np.uint64(edges[0, e])] * ahead[np.uint64(edges[1, e])]


@kernel
def aligned(n_rows: int, n_columns: int) -> Floats:
    """Make room that starts on a cache line, so that no vector load straddles two."""
    memory = np.empty(n_rows * n_columns + 8)
    first = -np.int64(memory.ctypes.data // 8) % 8
    return memory[first : first + n_rows * n_columns].reshape(n_rows, n_columns)
