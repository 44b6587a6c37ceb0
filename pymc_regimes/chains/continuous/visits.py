"""The likelihood of constant rates, given the regimes at the visits.

Each move needs one entry of its exponential, which is a short polynomial in the gap.
"""

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel
from pymc_regimes.kernels.passes.exponential import exponentials, uniformise

_LONG = 8.0  # expected jumps in a gap, beyond which the whole matrix is quicker
_LEAST = 1e-150


@exact_kernel
def _n_terms(mean: float, size: int) -> int:
    """Give enough terms of the series for thirteen digits."""
    return size + 12 + int(3.3 * mean)


@exact_kernel
def _coefficients(Q: Floats) -> tuple[float, Floats]:
    """Give the pace, and each power of the jumps over its factorial; also times ``Q``."""
    size, jump = len(Q), np.empty(Q.shape)
    pace, terms = uniformise(Q, jump), np.zeros((2, size, size, _n_terms(_LONG, size) + 1))
    for i in range(size):
        terms[0, i, i, 0] = 1.0
        for n in range(terms.shape[3] - 1):
            for j, k in np.ndindex(size, size):
                terms[0, i, j, n + 1] += terms[0, i, k, n] * jump[k, j] / (n + 1)
                terms[1, i, j, n] += terms[0, i, k, n] * Q[k, j]
    return pace, terms.reshape(2 * size * size, -1)


@exact_kernel
def log_moves(Q: Floats, gaps: Floats, cells: Ints) -> float:
    """Add up the log weights of some moves. Those that cannot happen add a constant.

    ``cells`` are flat places in an array by whether the entry is exact, source and target.
    """
    (pace, terms), size, total = _coefficients(Q), len(Q), 0.0
    product = 1.0
    for i in range(gaps.size):
        mean = pace * gaps[i]
        if mean <= _LONG:
            cell, value = np.uint64(cells[i]), 0.0
            for n in range(_n_terms(mean, size) - 1, -1, -1):
                value = value * mean + terms[cell, np.uint64(n)]
            product, total = product * max(value, _LEAST), total - mean
            if not _LEAST < product < 1 / _LEAST:  # a logarithm for each would double the time
                product, total = 1.0, total + np.log(product)
    long = np.flatnonzero(pace * gaps > _LONG)
    matrices = exponentials(Q.reshape(1, 1, size, size), gaps[long].reshape(1, -1))[0]
    for P, cell in zip(matrices, cells[long]):  # noqa: B905
        source, target = divmod(cell % size**2, size)
        value = (P[source] * Q[:, target]).sum() if cell >= size**2 else P[source, target]
        total += np.log(max(value, _LEAST))
    return total + np.log(product)
