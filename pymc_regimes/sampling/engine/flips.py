"""Moves between the modes that a single series of a pooled model has, with its path summed out.

With offsets to make up the difference, a series that keeps to one regime could as well be in
another, and one that visits two could have them the other way round. No update given the path
leads from one such reading to another. Each series is offered one change at a time:

- in a *takeover*, its common offsets move until the ``new`` regime looks as the ``old`` one did
- in a *swap*, its own offsets move until the two have changed places, perhaps in the chain too
"""

from typing import Any

import numpy as np

from pymc_regimes._typing import Fields
from pymc_regimes.blocks.pooling.pool import COMMON
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.record import Program, Record
from pymc_regimes.kernels.numerics.departures import places
from pymc_regimes.kernels.numerics.random import accepts
from pymc_regimes.sampling.engine.moves import copy
from pymc_regimes.sampling.engine.path_sampler import PathSampler

_CHANCE_OF_A_TERM = 0.75  # that it takes part
#: A series of fewer steps is short.
SHORT = 100


def make_offers(rng: Any, sampler: PathSampler, **fields: Any) -> Record:
    """Make room for one offer to each series; ``log_ratios`` lack only the new likelihood."""
    masses = sampler.arrays.masses
    decisions = {"log_ratios": np.zeros(masses.size), "is_accepted": np.zeros(masses.size, bool)}
    return Record(rng=rng, masses=masses, **decisions, **fields)


def by_series(
    move: Program, offers: Record, moved: list[Record], tabulate: Program, sampler: PathSampler
) -> Program:
    """Make a move of all series' offsets, and undo it for those that reject it.

    Each of ``moved`` has a pool's record as ``own``, and its values before the move as ``kept``.
    """
    decide = Program([(_decide, offers), *((_restore, x) for x in moved)])
    return sampler.likelihood + move + tabulate + sampler.likelihood + decide + tabulate


def program(
    pools: list[Record], chain: Record | None, tabulate: Program, sampler: PathSampler
) -> Program:
    """String together the flips of a sweep, from the pools of a likelihood and of its chain."""
    n_series, n_regimes, _ = pools[0].pool.own.shape
    pairs = {"regimes": np.zeros((n_series, 2), np.int64), "is_swap": np.zeros(n_series, bool)}
    offers = make_offers(pools[0].priors.rng, sampler, n_regimes=n_regimes, **pairs)
    moves = [(_move_likelihood, x) for x in pools] + ([(_move_chain, chain)] if chain else [])
    calls = [(move, Record(own=x, offers=offers, kept=x.pool.values.copy())) for move, x in moves]
    flip = by_series(
        Program([(_offer, offers), *calls]), offers, [x for _, x in calls], tabulate, sampler
    )
    # Short series are the likeliest to have such modes, and the cheapest.
    return Program(flip.calls * (3 if sampler.series.y.shape[1] < SHORT else 1))


@inlined
def population_value(own: Fields, cell: int, term: int) -> float:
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
    gap = population_value(own, old, term) - population_value(own, new, term)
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
def _offer(offers: Fields) -> None:
    rng, size = offers.rng, offers.n_regimes
    for series, regimes in enumerate(offers.regimes):
        regimes[0], offers.is_swap[series] = int(rng.random() * size), rng.random() < 0.5
        regimes[1] = (regimes[0] + 1 + int(rng.random() * (size - 1))) % size
        offers.log_ratios[series] = -offers.masses[series]


@kernel
def _move_likelihood(flip: Fields) -> None:
    own, offers = flip.own, flip.offers
    copy(own.pool.values, flip.kept)
    for series in range(len(offers.regimes)):
        (old, new), is_swap = offers.regimes[series], offers.is_swap[series]
        for term in range(own.pool.spreads.size):
            if own.pool.own_spreads[term] >= 0 and offers.rng.random() < _CHANCE_OF_A_TERM:
                offers.log_ratios[series] += _exchange(own, series, term, old, new, is_swap)


@kernel
def _move_chain(flip: Fields) -> None:
    offers = flip.offers
    copy(flip.own.pool.values, flip.kept)
    for series in range(len(offers.regimes)):
        old, new = offers.regimes[series]
        if offers.is_swap[series] and offers.rng.random() < _CHANCE_OF_A_TERM:
            offers.log_ratios[series] += _swap_moves(flip.own, series, offers.n_regimes, old, new)


@kernel
def _decide(offers: Fields) -> None:
    for series, log_ratio in enumerate(offers.log_ratios):
        offers.is_accepted[series] = accepts(offers.rng, log_ratio + offers.masses[series])


@kernel
def _restore(flip: Fields) -> None:
    pool = flip.own.pool
    for series, is_accepted in enumerate(flip.offers.is_accepted):
        for cell in range(COMMON, COMMON if is_accepted else pool.own.shape[1]):
            for term in range(pool.spreads.size):
                entry = places(pool, series, cell, term)[0]
                pool.values[entry] = flip.kept[entry]
