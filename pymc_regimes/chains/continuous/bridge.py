"""Drawing the jumps between two visits whose regimes are given, by uniformisation.

Jumps come at a constant pace, and some go nowhere (Hobolth and Stone 2009).
"""

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel


@exact_kernel
def most_jumps(mean: float, size: int) -> int:
    """Bound a Poisson number of jumps, to far beyond what rounding can tell."""
    return int(mean + 10.0 * np.sqrt(mean)) + size + 30


@exact_kernel
def pick(rng: Generator, first: Floats, second: Floats) -> int:
    """Draw a position by the products of two vectors of weights."""
    total, last = 0.0, 0
    for k in range(first.size):
        total += first[k] * second[k]
    total *= rng.random()
    for k in range(first.size):
        if first[k] * second[k] > 0.0:
            total, last = total - first[k] * second[k], k
            if total < 0.0:
                break
    return last


@exact_kernel
def count_jumps(
    rng: Generator, jump: Floats, mean: float, ends: tuple[int, int], chance: float, ahead: Floats
) -> int:
    """Draw how many jumps join two regimes, whose move has the probability ``chance``.

    Row ``n`` of ``ahead`` becomes each regime's probability of ending there after ``n`` jumps.
    """
    left, log_poisson, last, size = rng.random() * chance, -mean, 0, len(jump)
    for i in range(size):
        ahead[0, i] = i == ends[1]
    for n in range(most_jumps(mean, size)):
        if ahead[n, ends[0]] > 0.0:
            left, last = left - np.exp(log_poisson) * ahead[n, ends[0]], n
            if left < 0.0:
                break
        log_poisson += np.log(mean / (n + 1))
        for i in range(size):
            ahead[n + 1, i] = 0.0
            for j in range(size):
                ahead[n + 1, i] += jump[i, j] * ahead[n, j]
    return last


@exact_kernel
def add_path(
    rng: Generator,
    jump: Floats,
    ahead: Floats,
    regime: int,
    gap: float,
    jumps: Floats,
    spent: Floats,
) -> None:
    """Add a path of ``len(ahead)`` jumps from a regime to the counts, and to the times spent."""
    for n in range(len(ahead), 0, -1):
        wait = gap * (1.0 - rng.random() ** (1.0 / n))  # the first of n uniform times
        spent[regime], gap = spent[regime] + wait, gap - wait
        target = pick(rng, jump[regime], ahead[n - 1])
        jumps[regime, target], regime = jumps[regime, target] + 1.0, target
    spent[regime] += gap
