"""The update of any block's pool, given the paths. `blocks.pooling` defines the terms."""

from typing import NamedTuple

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.blocks.contract import Block
from pymc_regimes.blocks.pooling.pool import COMMON
from pymc_regimes.blocks.priors import places_of
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.record import Program, Record, run
from pymc_regimes.kernels.numerics.departures import places
from pymc_regimes.kernels.numerics.priors import draw_unused, is_used, log_prior_of
from pymc_regimes.sampling.engine.spreads import carry_offsets, draw_spreads

_WIDTH = 6.0  # of a slice, in the offsets' prior sds, or else in a logarithm
_MOST_SHRINKS = 60


class Line(NamedTuple):
    """A direction among a block's values. All but the first ``n_others`` entries are offsets."""

    entries: Ints
    steps: Floats
    n_others: int
    is_exact: bool


def make_record(block: Block, record: Record, fit: Program) -> Record:
    """Give ``own``, on which the moves work; ``fit`` runs the block's ``fit_cells``."""
    pool, held = record.pool, places_of({role: x.start for role, x in block.packed.items()})
    layout = block.pool_layout(record)
    is_logged, simplex = np.zeros(pool.values.size, bool), np.empty((0, 0), np.int64)
    for role, parameter in block.packed.items():
        is_logged[held[role]] = parameter.support in ("positive", "simplex")
        simplex = held[role] if parameter.support == "simplex" else simplex
    shifts = layout.shifts
    entries = sorted({*simplex.flat, *(entry for x in shifts for entry in x.steps)})
    return Record(
        pool=pool,
        priors=record.priors,
        population=np.ascontiguousarray(layout.population),
        couplings=layout.couplings + np.zeros(pool.common.shape),
        is_logged=is_logged,
        simplex=simplex,
        entries=np.array(entries, np.int64),
        steps=np.array([[x.steps.get(entry, 0.0) for entry in entries] for x in shifts]),
        terms=np.array([-1 if x.term is None else x.term for x in shifts], np.int64),
        cells=np.array([x.cell for x in shifts], np.int64),
        loads=np.array([x.loads + np.zeros(len(pool.common)) for x in shifts]),
        is_exact=np.array([x.is_exact for x in shifts]),
        others=np.setdiff1d(np.arange(pool.values.size), np.append(pool.common, pool.own)),
        fit=fit,
    )


@kernel
def _log_population_prior(own: Fields) -> float:
    """Give the log prior of all but the offsets, per unit of any logarithm or log odds.

    It first makes each row of a simplex add up to one. Those have Dirichlet priors.
    """
    priors, values, total = own.priors, own.pool.values, 0.0
    for row in own.simplex:
        row_total = 0.0
        for entry in row:
            row_total += values[entry]
        for entry in row:
            values[entry] /= row_total
            total += (priors.arguments[entry, 0] - 1.0) * np.log(values[entry])
    for entry in own.others:
        if is_used(priors, entry):
            total += log_prior_of(priors, entry)
            total += np.log(values[entry]) if own.is_logged[entry] else 0.0
    return total


@inlined
def _go(own: Fields, line: Line, start: Floats, distance: float) -> float:
    """Move some way along a line, and give the log density there, up to a constant."""
    values, is_logged, total = own.pool.values, own.is_logged, 0.0
    for j, entry in enumerate(line.entries):
        step = distance * line.steps[j]
        values[entry] = start[j] * np.exp(step) if is_logged[entry] else start[j] + step
        total -= 0.5 * values[entry] ** 2 if j >= line.n_others else 0.0
    total += _log_population_prior(own) if line.n_others else 0.0
    return total if line.is_exact else total + run(own.fit)


@kernel
def _slice_sample(own: Fields, line: Line, width: float) -> None:
    """Redraw along a line, which matters only to the pool's ``series`` and ``cell``."""
    values, rng, entries = own.pool.values, own.priors.rng, line.entries
    start = np.empty(entries.size)
    for j, entry in enumerate(entries):
        start[j] = values[entry]
    level = _go(own, line, start, 0.0) + np.log1p(-rng.random())
    below = width * rng.random()
    above = width - below
    for _ in range(_MOST_SHRINKS):
        distance = (below + above) * rng.random() - below
        if _go(own, line, start, distance) > level:
            return
        below, above = (-distance, above) if distance < 0.0 else (below, distance)
    for j, entry in enumerate(entries):
        values[entry] = start[j]


@kernel
def _draw_offsets(own: Fields, term: int) -> None:
    """Redraw each offset of a term, with the first term against it if the two are coupled."""
    pool, entries, steps = own.pool, np.empty(2, np.int64), np.ones(2)
    for series in range(len(pool.common)):
        coupling = own.couplings[series, term]
        for cell in range(COMMON, pool.own.shape[1] * (pool.own_spreads[term] >= 0)):
            entries[0], spread = places(pool, series, cell, term)
            entries[1], first_spread = places(pool, series, cell, 0)
            steps[1] = -coupling * pool.values[spread] / pool.values[first_spread]
            pool.series, pool.cell = series, cell if pool.own_spreads[0] >= 0 else COMMON
            width = _WIDTH / np.hypot(1.0, steps[1])
            _slice_sample(own, Line(entries[: 1 + (coupling != 0.0)], steps, 0, False), width)


@kernel
def _shift(own: Fields, d: int) -> None:
    """Move along one `Shift`."""
    pool, term, size = own.pool, own.terms[d], own.entries.size
    n_offsets = len(pool.common) * (term >= 0)
    # With the offsets fixed, the series together may pin a value or hardly touch it.
    precision = 0.0 if n_offsets else len(pool.common) ** own.priors.rng.random()
    entries, steps = np.empty(size + n_offsets, np.int64), np.empty(size + n_offsets)
    for j in range(size):
        entries[j], steps[j] = own.entries[j], own.steps[d, j]
    for series in range(n_offsets):
        entries[size + series], spread = places(pool, series, own.cells[d], term)
        steps[size + series] = -own.loads[d, series] / pool.values[spread]
        precision += steps[size + series] ** 2
    pool.series, pool.cell = COMMON, COMMON
    _slice_sample(own, Line(entries, steps, size, own.is_exact[d]), _WIDTH / np.sqrt(precision))


@kernel
def update(own: Fields) -> float:
    """Redraw the pool given the paths."""
    for term in range(own.pool.spreads.size):
        _draw_offsets(own, term)
        draw_spreads(own, term)
        for part in range(1 + (own.pool.own_spreads[term] >= 0)):
            carry_offsets(own, term, part > 0)
    for d in range(len(own.steps)):
        _shift(own, d)
    draw_unused(own.priors)  # a shift may have moved a coefficient that selection leaves out
    return 1.0
