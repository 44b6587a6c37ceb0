"""The log likelihood of single cells of a pooled regression, which its pool's moves ask for."""

import numpy as np

from pymc_regimes._typing import Fields
from pymc_regimes.blocks.glm.lines import cell_parameters, n_series, times_by_cell, write_cell_line
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.departures import span


@kernel
def note_cells(block: Fields) -> float:
    """Sort the observations by cell, once the path is drawn."""
    cells, (times, bounds) = block.cells, times_by_cell(block, 0, block.count)
    for c in range(bounds.size):
        cells.bounds[c] = bounds[c]
    for source, target in ((block.y, cells.y), (block.offsets, cells.offsets)):
        for i, t in enumerate(times):
            target[i] = source[np.uint64(t)]
    for a in range(len(block.rows)):
        source, target = block.rows[a], cells.rows[a]
        for i, t in enumerate(times):
            target[i] = source[np.uint64(t)]
    return 1.0


@kernel
def fit_cells(block: Fields) -> float:
    cells, batch, pool, total = block.cells, block.batch, block.pool, 0.0
    batch.is_whole = pool.targets[-1] >= len(block.rows)  # the law's parameter varies too
    for k in range(*span(pool.cell, block.count)):
        for series in range(*span(pool.series, n_series(block))):
            c = k * n_series(block) + series
            own = slice(cells.bounds[c], cells.bounds[c + 1])
            y, offsets, own_y, eta = cells.y[own], cells.offsets[own], batch.y, batch.eta
            for t in range(y.size):
                own_y[t], eta[t] = y[t], offsets[t]
            write_cell_line(block, k, series, cells.line)
            for a, coefficient in enumerate(cells.line):
                row = cells.rows[a, own]
                for t in range(y.size):
                    eta[t] += coefficient * row[t]
            for i, x in enumerate(cell_parameters(block, k, series)):
                batch.parameters[i] = x
            batch.size = y.size
            run(block.log_density)
            log_density = batch.log_density
            for t in range(y.size):
                total += log_density[t]
    return block.power * total
