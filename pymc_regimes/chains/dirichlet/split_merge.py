"""Splitting a regime of a transition matrix in two, and merging two (Castellano and Scaccia).

Both keep the stationary law. Regime 0 splits into regimes 0 and 1, by these numbers in (0, 1):

- ``w``: the first child's share of the stationary probability;
- ``c``: where the flow from the first child to the second lies in its feasible range;
- for each other regime, the first child's share of the flow to it, and then of the flow from it.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined
from pymc_regimes.kernels.numerics.random import fraction_draw, log_fraction_density
from pymc_regimes.kernels.numerics.stationary import eliminate, stationary


@inlined
def _proposal(index: int, w: float) -> tuple[float, float]:
    if index < 2:
        return (2.0, 2.0) if index == 0 else (1.0, 30.0)  # persistent regimes seldom exchange
    return 1.0 + 4.0 * w, 1.0 + 4.0 * (1.0 - w)


@exact_kernel
def _log_proposal(numbers: Floats) -> float:
    total = 0.0
    for i in range(numbers.size):
        total += log_fraction_density(numbers[i], *_proposal(i, numbers[0]))
    return total


@exact_kernel
def _flow_range(P: Floats, numbers: Floats) -> tuple[float, float, float]:
    """Give the least and greatest flow from the first child to the second, and the excess back.

    Flows are per unit of the parent's stationary probability.
    """
    law, w = stationary(P), numbers[0]
    first_out = second_out = first_in = 0.0
    for j in range(1, P.shape[0]):
        first_out += numbers[2 * j] * P[0, j]
        second_out += (1.0 - numbers[2 * j]) * P[0, j]
        first_in += numbers[2 * j + 1] * P[j, 0] * law[j] / law[0]
    excess = first_out - first_in
    return max(0.0, -excess), min(w - first_out, 1.0 - w - second_out - excess), excess


@exact_kernel
def split_matrix(P: Floats, numbers: Floats) -> tuple[Floats, float]:
    """Split regime 0; also give the off-diagonal log Jacobian, NaN if no such split exists."""
    size, w = P.shape[0], numbers[0]
    low, high, excess = _flow_range(P, numbers)
    new_P, flow = np.zeros((size + 1, size + 1)), low + (high - low) * numbers[1]
    new_P[0, 1], new_P[1, 0] = flow / w, (flow + excess) / (1.0 - w)
    log_jacobian = np.log(high - low) - np.log(w)
    for j in range(1, size):
        to_share, from_share = numbers[2 * j], numbers[2 * j + 1]
        new_P[0, j + 1], new_P[1, j + 1] = (
            P[0, j] * to_share / w,
            P[0, j] * (1 - to_share) / (1 - w),
        )
        new_P[j + 1, 0], new_P[j + 1, 1] = P[j, 0] * from_share, P[j, 0] * (1 - from_share)
        log_jacobian += np.log(P[j, 0]) + np.log(P[0, j] / (w * (1.0 - w)))
        for i in range(1, size):
            new_P[i + 1, j + 1] = P[i, j]
    for child in range(2):
        new_P[child, child] = max(1.0 - new_P[child].sum(), 1e-300)
    # Watched only in the two children, the chain has w = back / (forth + back). Of the new
    # entries, P[1, 0] adds to `back` one for one, so this is its derivative in w.
    back = eliminate(new_P)[1][1]
    return new_P, log_jacobian + np.log(back / (w * (1.0 - w)))


@exact_kernel
def merge_matrix(P: Floats) -> tuple[Floats, Floats]:
    """Merge regimes 0 and 1; also give the numbers with which `split_matrix` undoes it."""
    size, law = P.shape[0] - 1, stationary(P)
    numbers, new_P = np.empty(2 * size), np.empty((size, size))
    w = numbers[0] = law[0] / (law[0] + law[1])
    new_P[0, 0] = w * (P[0, 0] + P[0, 1]) + (1.0 - w) * (P[1, 0] + P[1, 1])
    for j in range(1, size):
        new_P[0, j] = w * P[0, j + 1] + (1.0 - w) * P[1, j + 1]
        new_P[j, 0] = P[j + 1, 0] + P[j + 1, 1]
        numbers[2 * j], numbers[2 * j + 1] = (
            w * P[0, j + 1] / new_P[0, j],
            P[j + 1, 0] / new_P[j, 0],
        )
        for i in range(1, size):
            new_P[i, j] = P[i + 1, j + 1]
    low, high, _ = _flow_range(new_P, numbers)
    numbers[1] = (w * P[0, 1] - low) / (high - low)
    return new_P, numbers


@inlined
def _slot(regime: int, size: int) -> int:
    """Say where the engine keeps a regime of the larger matrix: the second child is last."""
    return size - 1 if regime == 1 else max(regime - 1, 0)


@exact_kernel
def split(chain: Fields) -> float:
    size, numbers = chain.count + 1, np.zeros(2 * chain.count)
    for i in range(numbers.size):
        numbers[i] = fraction_draw(chain.rng, *_proposal(i, numbers[0]))
    P, log_jacobian = split_matrix(chain.P[: size - 1, : size - 1].copy(), numbers)
    for i, j in np.ndindex(size, size):
        chain.P[_slot(i, size), _slot(j, size)] = P[i, j]
    chain.share = numbers[0]
    return log_jacobian - _log_proposal(numbers)


@exact_kernel
def merge(chain: Fields) -> float:
    size, large = chain.count, np.empty((chain.count, chain.count))
    for i, j in np.ndindex(size, size):
        large[i, j] = chain.P[_slot(i, size), _slot(j, size)]
    P, numbers = merge_matrix(large)
    for i, j in np.ndindex(size - 1, size - 1):
        chain.P[i, j] = P[i, j]
    chain.share = numbers[0]
    return _log_proposal(numbers) - split_matrix(P, numbers)[1]
