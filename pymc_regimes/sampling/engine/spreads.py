"""The moves of a pool's spreads; ``own`` is the record that `pooling.make_record` gives.

Whether a spread mixes better with the departures fixed or with the offsets fixed depends on how
much each series has to say. So it moves both ways (Yu and Meng, 2011).
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.blocks.pooling.pool import COMMON, OFFSETS, SPREADS
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.departures import departure
from pymc_regimes.kernels.numerics.priors import arguments_of
from pymc_regimes.kernels.numerics.random import accepts, normal_draw
from pymc_regimes.sampling.engine.moves import copy
from pymc_regimes.sampling.engine.state import State

_N_WALKS, _N_CARRIES = 12, 4


def occam_penalty(state: State, values: Floats) -> Floats:
    """Say roughly what each of some states pays, in log evidence, for its cells' own offsets.

    The likelihood alone favours a mode in which some series have their regimes the other way round,
    since the large spread that this takes lets every series fit a little better.
    """
    total = np.zeros(len(values))
    for block in (x for x in state.views if x.pool and x.pool.differs.any()):
        spread, offset = SPREADS[1], OFFSETS[1]
        negligible = block.parameters[spread].start / 5
        ratios = values[:, state.places[block, spread]] / negligible
        total += len(state.places[block, offset]) * np.log1p(ratios**2).sum(1) / 2
    return total


@inlined
def _prior_scale(own: Fields, spread: int) -> float:
    """Give the scale of a spread's half-normal prior, declared as a Gamma on its square."""
    return (2.0 * arguments_of(own.priors, spread)[1]) ** -0.5


@kernel
def _log_spreads_density(own: Fields, term: int, between: float, within: float) -> float:
    """Give the density of a term's log spreads, from its departures' sums of squares."""
    pool, values = own.pool, own.pool.values
    n_series, n_cells, _ = pool.own.shape
    spread = values[pool.spreads[term]]
    total = np.log(spread) - 0.5 * (spread / _prior_scale(own, pool.spreads[term])) ** 2
    variance = spread**2  # of a series' mean departure
    if pool.own_spreads[term] >= 0:
        part = values[pool.own_spreads[term]]
        variance += part**2 / n_cells
        total += np.log(part) - 0.5 * (part / _prior_scale(own, pool.own_spreads[term])) ** 2
        total -= n_series * (n_cells - 1) * np.log(part) + within / (2.0 * part**2)
    return total - 0.5 * (n_series * np.log(variance) + between / variance)


@kernel
def draw_spreads(own: Fields, term: int) -> None:
    """Redraw a term's spreads given its departures, and then divide those into their two parts."""
    pool, values, rng = own.pool, own.pool.values, own.priors.rng
    n_series, n_cells, _ = pool.own.shape
    has_own, between, within = pool.own_spreads[term] >= 0, 0.0, 0.0
    departures, means = np.empty((n_series, n_cells)), np.zeros(n_series)
    for i in range(n_series):
        for cell in range(n_cells):
            departures[i, cell] = departure(pool, i, cell, term)
            means[i] += departures[i, cell] / n_cells
        between += means[i] ** 2
        for cell in range(n_cells):
            within += (departures[i, cell] - means[i]) ** 2

    current = _log_spreads_density(own, term, between, within)
    for turn in range(_N_WALKS * (1 + has_own)):
        entry = pool.own_spreads[term] if has_own and turn % 2 else pool.spreads[term]
        kept, reach = values[entry], 2.0 * n_series ** (-0.5 * rng.random())
        values[entry] *= np.exp(reach * normal_draw(rng))
        proposed = _log_spreads_density(own, term, between, within)
        if accepts(rng, proposed - current):
            current = proposed
        else:
            values[entry] = kept

    spread, part = values[pool.spreads[term]], values[pool.own_spreads[term]] if has_own else 0.0
    noise = part**2 / n_cells
    for i in range(n_series):
        drawn = np.sqrt(noise * (spread**2 + noise)) * normal_draw(rng)
        values[pool.common[i, term]] = offset = (spread * means[i] + drawn) / (spread**2 + noise)
        for cell in range(n_cells * has_own):
            values[pool.own[i, cell, term]] = (departures[i, cell] - spread * offset) / part


@kernel
def _quadratic_fits(own: Fields, entries: Ints, spread: int, is_own: bool) -> tuple[Floats, Floats]:
    """Give the log likelihood's slope and curvature in each departure of a part, about zero.

    They must owe nothing to the part's present values, which this sets to zero.
    """
    pool, values, step = own.pool, own.pool.values, _prior_scale(own, spread) / 2
    slopes, curvatures = np.empty(entries.size), np.empty(entries.size)
    for entry in entries:
        values[entry] = 0.0
    for j, entry in enumerate(entries):
        pool.series, pool.cell = divmod(j, pool.own.shape[1]) if is_own else (j, COMMON)
        middle = run(own.fit)
        values[entry] = step / values[spread]
        above = run(own.fit)
        values[entry] = -step / values[spread]
        below = run(own.fit)
        values[entry], slopes[j] = 0.0, (above - below) / (2.0 * step)
        curvatures[j] = max(2.0 * middle - above - below, 0.0) / step**2
    return slopes, curvatures


@kernel
def carry_offsets(own: Fields, term: int, is_own: bool) -> None:
    """Move a spread, and keep each offset's place in a normal guess of its law given the spread.

    Where many series each say little, that lets the spread move as if they were integrated out.
    """
    pool, values, rng = own.pool, own.pool.values, own.priors.rng
    entries = (pool.own[:, :, term] if is_own else pool.common[:, term : term + 1]).flatten()
    spread = pool.own_spreads[term] if is_own else pool.spreads[term]
    kept, scale, scores = values.copy(), _prior_scale(own, spread), np.empty(entries.size)
    slopes, curvatures = _quadratic_fits(own, entries, spread, is_own)
    for j, entry in enumerate(entries):
        precision = 1.0 + kept[spread] ** 2 * curvatures[j]
        scores[j] = (kept[entry] - kept[spread] * slopes[j] / precision) * np.sqrt(precision)

    def go(size: float) -> float:
        values[spread], total = size, -0.5 * (size / scale) ** 2
        for j, entry in enumerate(entries):
            precision = 1.0 + size**2 * curvatures[j]
            values[entry] = size * slopes[j] / precision + scores[j] / np.sqrt(precision)
            total -= 0.5 * (values[entry] ** 2 + np.log(precision))
        return total + run(own.fit)

    pool.series, pool.cell, size = COMMON, COMMON, kept[spread]
    current = go(size)
    for _ in range(_N_CARRIES):
        reach = scale * len(pool.common) ** (-0.5 * rng.random())
        candidate = abs(size + reach * normal_draw(rng))
        proposed = go(candidate)
        if accepts(rng, proposed - current):
            size, current = candidate, proposed
    if not np.isfinite(go(size)):
        copy(kept, values)
