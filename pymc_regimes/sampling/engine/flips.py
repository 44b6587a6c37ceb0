"""Moves between the modes that a single series of a pooled model has, with its path summed out.

With offsets to make up the difference, a series that keeps to one regime could as well be in
another, and one that visits two could have them the other way round. No update given the path
leads from one such reading to another. Each series is offered one change at a time:

- in a *takeover*, its common offsets move until the ``new`` regime looks as the ``old`` one did
- in a *swap*, its own offsets move until the two have changed places, perhaps in the chain too
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.blocks.pooling.pool import COMMON
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.random import accepts
from pymc_regimes.sampling.engine.pooling import places

_CHANCE_OF_A_TERM = 0.75  # that it takes part


def per_sweep(n_steps: int) -> int:
    """Say how many to try. Short series are the likeliest to have modes, and the cheapest."""
    return 3 if n_steps < 100 else 1


@inlined
def _population(own: Fields, cell: int, term: int) -> float:
    """Give a term's value in the population, on the scale of its offsets."""
    values, entry = own.pool.values, own.population[cell, term]
    if own.simplex.size:  # the log odds against staying
        source = cell // (len(own.simplex) - 1)
        return np.log(values[entry] / values[own.simplex[source, source]])
    return np.log(values[entry]) if own.is_logged[entry] else values[entry]


@kernel
def _exchange(own: Fields, series: int, term: int, old: int, new: int, is_swap: bool) -> float:
    """Exchange a term's offsets between two cells, and give the change in their log prior."""
    pool, values = own.pool, own.pool.values
    common = pool.common[series, term]
    here, there = pool.own[series, old, term], pool.own[series, new, term]
    before = values[common] ** 2 + values[here] ** 2 + values[there] ** 2
    gap = _population(own, old, term) - _population(own, new, term)
    step = gap / values[pool.own_spreads[term]] if is_swap else 0.0
    values[here], values[there] = values[there] - step, values[here] + step
    values[common] += 0.0 if is_swap else gap / values[pool.spreads[term]]
    return 0.5 * (before - values[common] ** 2 - values[here] ** 2 - values[there] ** 2)


@kernel
def _swap_moves(chain: Fields, series: int, n_regimes: int, old: int, new: int) -> float:
    """Exchange each move of a chain with the one that it becomes when two regimes swap."""
    partners, change = np.arange(n_regimes), 0.0
    partners[old], partners[new] = new, old
    for i, j in np.ndindex(n_regimes, n_regimes):
        cell = i * (n_regimes - 1) + j - (j > i)
        other = partners[i] * (n_regimes - 1) + partners[j] - (partners[j] > partners[i])
        if i != j and cell < other:
            change += _exchange(chain, series, 0, cell, int(other), True)
    return change


@kernel
def _restore(own: Fields, series: int, kept: Floats) -> None:
    for cell in range(COMMON, own.pool.own.shape[1]):
        for term in range(own.pool.spreads.size):
            entry = places(own.pool, series, cell, term)[0]
            own.pool.values[entry] = kept[entry]


@kernel
def flip(flips: Fields) -> None:
    """``own`` and ``chain`` are the pools' records; they are the same unless ``has_chain``."""
    own, chain, masses, rng = flips.own, flips.chain, flips.masses, flips.own.priors.rng
    n_series, n_regimes, n_terms = own.pool.own.shape
    run(flips.likelihood)
    kept, kept_by_chain, log_ratios = own.pool.values.copy(), chain.pool.values.copy(), -masses
    for series in range(n_series):
        old, is_swap = int(rng.random() * n_regimes), rng.random() < 0.5
        new = (old + 1 + int(rng.random() * (n_regimes - 1))) % n_regimes
        for term in range(n_terms):
            if own.pool.own_spreads[term] >= 0 and rng.random() < _CHANCE_OF_A_TERM:
                log_ratios[series] += _exchange(own, series, term, old, new, is_swap)
        if is_swap and flips.has_chain and rng.random() < _CHANCE_OF_A_TERM:
            log_ratios[series] += _swap_moves(chain, series, n_regimes, old, new)
    run(flips.tabulate)
    run(flips.likelihood)
    for series in range(n_series):
        if not accepts(rng, log_ratios[series] + masses[series]):
            _restore(own, series, kept)
            _restore(chain, series, kept_by_chain)
    run(flips.tabulate)
