"""Normal or Student noise about a line. The law's parameters are sigma, and any ``nu``."""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.blocks.glm import Law
from pymc_regimes.blocks.glm.exact import set_normal_law
from pymc_regimes.blocks.glm.lines import (
    gathered,
    n_series,
    noise_factor,
    noise_factors,
    predict_along_path,
    write_cell_line,
)
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.departures import span
from pymc_regimes.kernels.numerics.priors import draw_variances
from pymc_regimes.kernels.numerics.tails import draw_weights, fill_column


@kernel
def log_density(batch: Fields) -> None:
    residuals, column = batch.y[: batch.size] - batch.eta[: batch.size], batch.log_density
    fill_column(column.reshape(-1, 1), 0, residuals, batch.parameters[0], batch.parameters[1:], 1.0)


@kernel
def moments(batch: Fields) -> None:
    batch.mean, batch.sd = batch.eta[0], batch.parameters[0]


@kernel
def draw_noise(block: Fields, residuals: Floats) -> Floats:
    """Redraw ``nu``, each observation's weight and the sigmas; give the precisions that result."""
    priors, path, entries = block.priors, block.path, block.law_entries[: block.count, 0].copy()
    sigmas, z = gathered(priors.values, entries), np.empty(path.size)
    for t in range(path.size):
        z[t] = residuals[t] / sigmas[path[t]]
    last = block.law_entries[0, -1]
    nu = priors.values[last : last + block.law_entries.shape[1] - 1]  # empty if the noise is normal
    weights = draw_weights(block.rng, z, nu, priors.arguments[last], block.power)
    counts, squares = np.zeros(entries.size), np.zeros(entries.size)
    for t in range(path.size):
        if not np.isnan(residuals[t]):
            counts[path[t]] += block.power
            squares[path[t]] += weights[t] * residuals[t] ** 2
    draw_variances(priors, entries, counts, squares)
    sigmas = gathered(priors.values, entries)
    for t in range(path.size):
        weights[t] /= sigmas[path[t]] ** 2
    return weights


@kernel
def augment(block: Fields) -> float:
    residuals, factors = block.y - predict_along_path(block), noise_factors(block)
    precisions = draw_noise(block, residuals / factors)
    for t in range(precisions.size):
        precisions[t] /= factors[t] ** 2
    set_normal_law(block, residuals, precisions)
    return 1.0


@inlined
def _cell_sigma(block: Fields, k: int, series: int) -> float:
    return block.priors.values[block.law_entries[k, 0]] * noise_factor(block, k, series)


@kernel
def note_cells(block: Fields) -> float:
    """Reduce each cell to cross products of its centred columns and residuals, which come last.

    They are weighted as `augment` left them, and spare `fit_cells` any pass over the data.
    """
    cells, rows, levels, size = block.cells, block.rows, block.levels, len(block.rows)
    residuals, point = block.y - predict_along_path(block), np.ones(size + 1)
    n_steps, path, precisions = residuals.size // n_series(block), block.path, block.batch.weights
    products, counts = cells.products, cells.counts
    products.fill(0.0)
    counts.fill(0.0)
    for series in range(n_series(block)):
        for k in range(block.count):
            cells.sigmas[k, series] = _cell_sigma(block, k, series)
            write_cell_line(block, k, series, cells.lines[k, series])
        for t in range(series * n_steps, (series + 1) * n_steps):
            if not np.isnan(residuals[t]):
                for a in range(1, size):
                    point[a] = rows[a, t] - levels[a]
                point[size] = residuals[t]
                counts[path[t], series] += block.power
                for a in range(size + 1):
                    for b in range(a + 1):
                        products[path[t], series, a, b] += precisions[t] * point[a] * point[b]
    return 1.0


@inlined
def _fit_cells(block: Fields) -> float:
    cells, pool, size, total = block.cells, block.pool, len(block.rows), 0.0
    products, lines, levels, change = cells.products, cells.lines, block.levels, cells.line
    for k in range(*span(pool.cell, block.count)):
        for series in range(*span(pool.series, n_series(block))):
            write_cell_line(block, k, series, change)
            squares = products[k, series, size, size]
            for a in range(size):
                change[a] -= lines[k, series, a]
                change[0] += change[a] * levels[a] if a else 0.0
            for a in range(size):
                cross = 0.5 * change[a] * products[k, series, a, a] - products[k, series, size, a]
                for b in range(a):
                    cross += change[b] * products[k, series, a, b]
                squares += 2.0 * change[a] * cross
            ratio = cells.sigmas[k, series] / _cell_sigma(block, k, series)
            total += cells.counts[k, series] * np.log(ratio) - 0.5 * squares * ratio**2
    return total


@kernel
def fit_cells(block: Fields) -> float:
    return _fit_cells(block)


LAW = Law(log_density=log_density, moments=moments, augment=augment, cells=(note_cells, fit_cells))
