"""The moves of a chain in continuous time over each gap, exp(Q gap), and their derivative.

With ``pace`` the fastest rate of leaving, ``I + Q / pace`` is a transition matrix, and the
exponential is a Poisson average of its powers. Nothing is subtracted, so tiny probabilities keep
their accuracy, zeros stay zero, and equal rates do no harm. All the gaps of one ``Q`` share the
powers. A long gap is halved until the sum is short, and the result is squared back.
"""

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined

_MOST_TERMS = 20  # beyond the number of regimes; enough for a Poisson mean of one
_NEGLIGIBLE, _MOST_HALVINGS = 1e-17, 64


@inlined
def _multiply(left: Floats, right: Floats, out: Floats) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            total = 0.0
            for k in range(len(out)):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@inlined
def _is_same(first: Floats, second: Floats) -> bool:
    for i in range(len(first)):
        for j in range(len(first)):
            if first[i, j] != second[i, j]:
                return False
    return True


@exact_kernel
def uniformise(Q: Floats, jump: Floats) -> float:
    """Write the matrix of the jumps, some of which go nowhere, and give their rate."""
    pace = 1e-100
    for i in range(len(Q)):
        pace = max(pace, -Q[i, i])
    for i in range(len(Q)):
        for j in range(len(Q)):
            jump[i, j] = (i == j) + Q[i, j] / pace
    return pace


@exact_kernel
def _fill_powers(Q: Floats, powers: Floats) -> float:
    pace = uniformise(Q, powers[1])
    for n in range(2, len(powers)):
        _multiply(powers[n - 1], powers[1], powers[n])
    return pace


@exact_kernel
def _room(size: int) -> tuple[Floats, Floats, Floats]:
    """Make room for the powers, their weights, and each stage of the squaring."""
    powers = np.zeros((size + _MOST_TERMS, size, size))
    for i in range(size):
        powers[0, i, i] = 1.0
    return powers, np.empty(len(powers)), np.empty((_MOST_HALVINGS + 1, size, size))


@exact_kernel
def _exponential(mean: float, powers: Floats, weights: Floats, stages: Floats) -> tuple[int, int]:
    """Give the number of terms, and that of the stage which holds the result."""
    size, n_halvings, n_terms, total = powers.shape[1], 0, 1, 1.0
    while mean > 1.0 and n_halvings < _MOST_HALVINGS:
        mean, n_halvings = mean / 2, n_halvings + 1
    mean, weights[0] = min(mean, 1.0), 1.0  # by then the chain has long forgotten its start
    # The farthest regime takes ``size - 1`` jumps, and its derivative one more.
    while n_terms < len(powers) and weights[n_terms - 1] > 0.0:
        if n_terms > size and weights[n_terms - 1] < _NEGLIGIBLE * weights[size - 1]:
            break
        weights[n_terms] = weights[n_terms - 1] * (mean / n_terms)
        total, n_terms = total + weights[n_terms], n_terms + 1
    for n in range(n_terms):
        weights[n] /= total
    for i in range(size):
        for j in range(size):
            total = 0.0
            for n in range(n_terms):
                total += weights[n] * powers[n, i, j]
            stages[0, i, j] = total
    for stage in range(1, n_halvings + 1):
        _multiply(stages[stage - 1], stages[stage - 1], stages[stage])
        for i in range(size):  # or else each squaring would double the rounding
            total = stages[stage, i].sum()
            for j in range(size):
                stages[stage, i, j] /= total
    return n_terms, n_halvings


@exact_kernel
def write_exponentials(Q: Floats, gaps: Floats, out: Floats) -> None:
    """Do as `exponentials`, in place. Gaps of zero, such as padding, are left as they are."""
    (powers, weights, stages), size = _room(Q.shape[2]), Q.shape[2]
    held, pace, last_gap, last = Q[0, 0], _fill_powers(Q[0, 0], powers), np.nan, 0
    for n in range(gaps.shape[0]):
        for t in range(gaps.shape[1]):
            if gaps[n, t] == 0.0:
                continue
            own = Q[min(n, Q.shape[0] - 1), min(t, Q.shape[1] - 1)]
            if not _is_same(own, held):
                held, pace, last_gap = own, _fill_powers(own, powers), np.nan
            if gaps[n, t] != last_gap:
                last_gap = gaps[n, t]
                last = _exponential(pace * last_gap, powers, weights, stages)[1]
            for i in range(size):
                for j in range(size):
                    out[n, t, i, j] = stages[last, i, j]


@exact_kernel
def exponentials(Q: Floats, gaps: Floats) -> Floats:
    """Give exp(Q gap) by series and time. Either of the first two axes of ``Q`` may be one."""
    if Q.shape[0] not in (1, gaps.shape[0]) or Q.shape[1] not in (1, gaps.shape[1]):
        raise ValueError("Rates that vary need one matrix for each series and observation.")
    out = np.zeros((gaps.shape[0], gaps.shape[1], Q.shape[2], Q.shape[3]))
    for i in range(Q.shape[2]):
        out[:, :, i, i] = 1.0
    write_exponentials(Q, gaps, out)
    return out


@inlined
def _add_pullback(
    left: Floats, right: Floats, d_out: Floats, d_left: Floats, d_right: Floats
) -> None:
    """Add the derivatives for the two factors of a product."""
    for i in range(len(left)):
        for j in range(len(left)):
            for k in range(len(left)):
                d_left[i, k] += d_out[i, j] * right[k, j]
                d_right[k, j] += left[i, k] * d_out[i, j]


@exact_kernel
def exponential_gradients(Q: Floats, gaps: Floats, cotangents: Floats) -> Floats:
    """Pull derivatives for `exponentials` back to ``Q``, by its own steps in reverse."""
    (powers, weights, stages), size = _room(Q.shape[2]), Q.shape[2]
    d_Q, d_powers, d_stages = np.zeros(Q.shape), np.empty(powers.shape), np.empty(stages.shape)
    n_series, n_steps = gaps.shape[0] // Q.shape[0], gaps.shape[1] // Q.shape[1]  # for each Q
    for a, b in np.ndindex(Q.shape[0], Q.shape[1]):
        pace = _fill_powers(Q[a, b], powers)
        d_powers[:] = 0.0
        for n in range(a, a + n_series):
            for t in range(b, b + n_steps):
                n_terms, last = _exponential(pace * gaps[n, t], powers, weights, stages)
                for i, j in np.ndindex(size, size):
                    d_stages[last, i, j] = cotangents[n, t, i, j]
                for s in range(last - 1, -1, -1):
                    d_stages[s] = 0.0
                    _add_pullback(stages[s], stages[s], d_stages[s + 1], d_stages[s], d_stages[s])
                for term in range(n_terms):
                    for i in range(size):
                        for j in range(size):
                            d_powers[term, i, j] += weights[term] * d_stages[0, i, j]
        for n in range(len(powers) - 1, 1, -1):
            _add_pullback(powers[n - 1], powers[1], d_powers[n], d_powers[n - 1], d_powers[1])
        for i, j in np.ndindex(size, size):
            d_Q[a, b, i, j] = d_powers[1, i, j] / pace
    return d_Q
