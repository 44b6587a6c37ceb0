"""Jumps of one series of a pooled model between modes of its own, with its path summed out.

A long series may give some kind of episode to either of two regimes, and sweeps then take hundreds
of steps to go from one reading to the other. Short runs from scattered offsets find each
series' readings. A *hop* shifts and scales its own values from one reading's mean and sd to
another's, and is offered as often as its inverse. All series hop at once, and each is accepted by
itself.
"""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.compiler.record import Program, Record
from pymc_regimes.kernels.numerics.assignment import cheapest_assignment
from pymc_regimes.kernels.numerics.departures import departure
from pymc_regimes.sampling.engine import flips
from pymc_regimes.sampling.engine.engine import Engine
from pymc_regimes.sampling.engine.moves import copy
from pymc_regimes.sampling.engine.trace import Trace

_APART, _MOVED = (
    3.0,
    1.5,
)  # in sds within a mode: of a value that tells two apart, and of one that hops
_FAR_BELOW, _MOST_MODES, _PER_SWEEP = 12.0, 3, 2


class Hops(NamedTuple):
    """The hops that one likelihood's series may make. Lists run over its pools.

    Attributes
    ----------
    bounds : where each series' hops begin among all
    maps : the shift and the factor, by hop, regime and term
    centres : the population's values by regime and term, which say how the maps are numbered
    """

    bounds: Ints
    maps: list[Floats]
    centres: list[Floats]


def _values_by_series(engine: Engine, own: Record, run: Trace) -> tuple[Floats, Floats]:
    """Give the population's values by draw, and each series' of the terms that differ by regime."""
    pool = own.pool
    [block] = (x for x, record in engine.records.items() if getattr(record, "pool", None) is pool)
    values = run.values[:, engine.state.entries(block)]
    population, is_logged = values[:, own.population], own.is_logged[own.population]
    population[:, is_logged] = np.log(population[:, is_logged])
    common = values[:, None, pool.spreads] * values[:, pool.common]
    parts = values[:, None, None, pool.own_spreads] * values[:, pool.own]
    return population, (population[:, None] + common[:, :, None] + parts) * (pool.own_spreads >= 0)


def _fits_by_series(engine: Engine, likelihood: int, run: Trace) -> Floats:
    """Give each series' mean log likelihood, over some of a run's draws."""
    found = []
    for engine.state.values[:] in run.values[:: len(run) // 8]:
        engine.shared.likelihood()
        found.append(engine.samplers[likelihood].arrays.masses.copy())
    return np.mean(found, 0)


def _distances(first: Floats, second: Floats) -> Floats:
    """Compare means in sds; each array has its means and then its variances on its first axis."""
    return abs(first[0] - second[0]) / np.sqrt((first[1] + second[1]) / 2 + 1e-300)


def _modes_of_series(moments: Floats, fits: Floats) -> list[Floats]:
    """Group the runs that fit a series well about the few that differ most; give their moments.

    The first run is where the chain stands, so it is kept however badly it fits.
    """
    moments = moments[np.r_[True, fits[1:] > fits.max() - _FAR_BELOW]]
    by_kind = moments.swapaxes(0, 1)
    apart, leaders = _distances(by_kind[:, None], by_kind[:, :, None]).max((2, 3)), [0]
    while len(leaders) < _MOST_MODES and (gaps := apart[leaders].min(0)).max() > _APART:
        leaders.append(int(gaps.argmax()))
    nearest = np.where(apart[leaders].min(0) < _APART, apart[leaders].argmin(0), -1)
    return [moments[nearest == i].mean(0) for i in range(len(leaders))]


def _map_between(source: Floats, target: Floats) -> Floats:
    """Give the shift and factor that take one mode's values onto another's, where they differ."""
    is_moved = (_distances(source, target) > _MOVED) & (source[1] * target[1] > 0)
    factor = np.sqrt(np.divide(target[1], source[1], out=np.ones(is_moved.shape), where=is_moved))
    return np.array([(target[0] - factor * source[0]) * is_moved, factor])


def learn(engine: Engine, likelihood: int, runs: Sequence[Trace]) -> Hops | None:
    """Find the hops between some aligned runs; None if they read every series alike."""
    moments, centres = [], []
    for own in engine.pools[likelihood][0]:
        population, values = zip(*(_values_by_series(engine, own, x) for x in runs), strict=True)
        moments.append(np.array([(x.mean(0), x.var(0)) for x in values]))
        centres.append(np.median(population[0], 0))
    fits = np.transpose([_fits_by_series(engine, likelihood, x) for x in runs])
    by_series = zip(np.moveaxis(np.concatenate(moments, -1), 2, 0), fits, strict=True)
    maps = [
        [_map_between(*x) for x in permutations(_modes_of_series(*own), 2)] for own in by_series
    ]
    if not any(maps):
        return None
    stops = np.cumsum([x.shape[-1] for x in centres])[:-1]
    parts = np.split(np.array([x for own in maps for x in own]), stops, -1)
    return Hops(np.cumsum([0, *map(len, maps)]), [x.copy() for x in parts], centres)


def program(engine: Engine, likelihood: int, hops: Hops) -> Program:
    """String together the hops of a sweep, once all is tabulated."""
    pools, tabulate = engine.pools[likelihood]
    sampler, size = engine.samplers[likelihood], engine.n_regimes
    offers = flips.make_offers(
        engine.randomness,
        sampler,
        bounds=hops.bounds,
        chosen=np.zeros(hops.bounds.size - 1, np.int64),
        costs=np.zeros((size, size)),
        order=np.arange(size),
    )
    each = [
        Record(own=own, offers=offers, kept=own.pool.values.copy(), maps=maps, centres=centres)
        for own, maps, centres in zip(pools, hops.maps, hops.centres, strict=True)
    ]
    move = Program([*((_compare, x) for x in each), (_offer, offers), *((_move, x) for x in each)])
    return Program(flips.by_series(move, offers, each, tabulate, sampler).calls * _PER_SWEEP)


@kernel
def _compare(hop: Fields) -> None:
    """Add how far each regime is from each of the runs'. It is the same before and after a hop."""
    costs, centres = hop.offers.costs, hop.centres
    for regime, label in np.ndindex(costs.shape):
        for term in range(centres.shape[1]):
            gap = flips.population_value(hop.own, regime, term) - centres[label, term]
            spread = hop.own.pool.values[hop.own.pool.spreads[term]]
            costs[regime, label] += np.log1p((gap / spread) ** 2)


@kernel
def _offer(offers: Fields) -> None:
    rng, bounds = offers.rng, offers.bounds
    for label, regime in enumerate(cheapest_assignment(offers.costs)):
        offers.order[label] = regime
    offers.costs.fill(0.0)
    for series in range(bounds.size - 1):
        n_hops = bounds[series + 1] - bounds[series]
        offers.chosen[series] = bounds[series] + int(rng.random() * n_hops) if n_hops else -1
        offers.log_ratios[series] = -offers.masses[series]


@kernel
def _move(hop: Fields) -> None:
    pool, offers, values = hop.own.pool, hop.offers, hop.own.pool.values
    copy(values, hop.kept)
    for series, label, term in np.ndindex(pool.own.shape):
        if offers.chosen[series] >= 0 and pool.own_spreads[term] >= 0:
            regime, (shift, factor) = (
                offers.order[label],
                hop.maps[offers.chosen[series], :, label, term],
            )
            own = flips.population_value(hop.own, regime, term) + departure(
                pool, series, regime, term
            )
            entry = pool.own[series, regime, term]
            values[entry] += (shift + (factor - 1.0) * own) / values[pool.own_spreads[term]]
            offers.log_ratios[series] += np.log(factor)
            offers.log_ratios[series] += 0.5 * (hop.kept[entry] ** 2 - values[entry] ** 2)
