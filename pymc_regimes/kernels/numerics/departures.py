"""Reading a ``pool``, the record that `blocks.pooling.pool.pool_record` makes."""

from pymc_regimes._typing import Fields
from pymc_regimes.kernels.compiler.jit import inlined


@inlined
def departure(pool: Fields, series: int, cell: int, term: int) -> float:
    """Give how far a term lies from the population's in one cell of a series."""
    values = pool.values
    total = values[pool.spreads[term]] * values[pool.common[series, term]]
    if pool.own_spreads[term] >= 0:
        total += values[pool.own_spreads[term]] * values[pool.own[series, cell, term]]
    return total


@inlined
def span(chosen: int, size: int) -> tuple[int, int]:
    """Give the range of the series or cells that a pool asks about; -1 asks about all."""
    return (0, size) if chosen < 0 else (chosen, chosen + 1)


@inlined
def places(pool: Fields, series: int, cell: int, term: int) -> tuple[int, int]:
    """Give the entries of an offset and of its spread; the common ones if it has no other."""
    if cell < 0 or pool.own_spreads[term] < 0:
        return pool.common[series, term], pool.spreads[term]
    return pool.own[series, cell, term], pool.own_spreads[term]
