"""Arithmetic on one number per state, in the form that suits the trellis.

A dense trellis uses vector instructions, and a sparse one (whose ``width`` is empty) loops over
its states and edges. The choice is made when a kernel is compiled.
"""

import numpy as np

from pymc_regimes._typing import Floats, Ints, Width
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.simd import (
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
def observe(out: Floats, mass: Floats, densities: Floats, floor: float, width: Width) -> float:
    """Do as `multiply`, then raise each product of positive factors to at least ``floor``."""
    if len(width) > 0:
        total = multiply_rows(out, mass, densities, width)
        if floor > 0.0:
            lift_row(out, mass, densities, floor, width)
        return total
    total = 0.0
    for j in range(out.size):
        product = mass[j] * densities[j]
        lowest = floor if (mass[j] > 0.0) & (densities[j] > 0.0) else 0.0
        out[j] = lowest if product < lowest else product
        total += product
    return total


@kernel
def group_edges(sources: Ints, targets: Ints, n_states: int) -> Ints:
    """List the edges by target, in three rows: offsets, edge numbers and sources.

    Those into state ``j`` are the columns from ``offsets[j]`` up to ``offsets[j + 1]``.
    """
    groups = np.zeros((3, max(targets.size, n_states + 2)), np.int64)
    for j in targets:
        groups[0, j + 2] += 1
    for j in range(n_states):
        groups[0, j + 2] += groups[0, j + 1]
    for e in range(targets.size):
        place = groups[0, targets[e] + 1]
        groups[1, place], groups[2, place] = e, sources[e]
        groups[0, targets[e] + 1] += 1
    return groups


@inlined
def push(
    out: Floats, mass: Floats, weights: Floats, negligible: float, groups: Ints, width: Width
) -> None:
    """Move ``mass`` along the edges; what is at most ``negligible`` may be left out.

    A sparse trellis gives its edges as `group_edges` lists them.
    """
    if len(width) >= _WIDE:
        large_entries_times_matrix(out, mass, weights, negligible, width)
    elif len(width) > 0:
        vector_times_matrix(out, mass, weights, 1.0, width)
    else:
        i = np.uint64(0)
        for j in range(out.size):
            total = 0.0
            while i < np.uint64(groups[0, j + 1]):
                total += mass[np.uint64(groups[2, i])] * weights[np.uint64(groups[1, i])]
                i += np.uint64(1)
            out[j] = total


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
