"""The log likelihood of single cells of a pooled regression, which its pool's moves ask for."""

import numpy as np

from pymc_regimes._typing import Fields
from pymc_regimes.blocks.glm.lines import (
    batch_density,
    cell_parameters,
    load_batch,
    n_series,
    times_by_cell,
    write_cell_line,
)
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.departures import span


@kernel
def note_cells(block: Fields) -> float:
    """Sort the observations by cell, once the path is drawn."""
    cells, (times, repeats, bounds) = block.cells, times_by_cell(block, 0, block.count)
    for c in range(bounds.size):
        cells.bounds[c] = bounds[c]
    for i, t in enumerate(times):
        cells.times[i], cells.repeats[i], cells.offsets[i] = t, repeats[i], block.offsets[t]
    for a in range(len(block.rows)):
        source, target = block.rows[a], cells.rows[a]
        for i, t in enumerate(times):
            target[i] = source[np.uint64(t)]
    return 1.0


@kernel
def fit_cells(block: Fields) -> float:
    cells, pool, total = block.cells, block.pool, 0.0
    is_whole = pool.targets[-1] >= len(block.rows)  # the law's parameter varies too
    for k in range(*span(pool.cell, block.count)):
        for series in range(*span(pool.series, n_series(block))):
            c = k * n_series(block) + series
            own, eta = slice(cells.bounds[c], cells.bounds[c + 1]), block.batch.eta
            parameters = cell_parameters(block, k, series)
            load_batch(block, cells.times[own], cells.offsets[own], parameters, is_whole)
            write_cell_line(block, k, series, cells.line)
            for a, coefficient in enumerate(cells.line):
                row = cells.rows[a, own]
                for t in range(row.size):
                    eta[t] += coefficient * row[t]
            total += batch_density(block, cells.repeats[own])
    return total
