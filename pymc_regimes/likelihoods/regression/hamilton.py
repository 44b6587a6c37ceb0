"""Hamilton's form, in which the lags act on deviations from their own regimes' means.

An observation's mean is then linear in the coefficients of the regimes' means, and in those of
the lags, but not in both at once. So each kind is drawn given the other.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.blocks.glm.gaussian import (
    columns_in,
    draw_line,
    expand,
    posterior,
    select_predictors,
)
from pymc_regimes.blocks.glm.lines import (
    fill_column,
    group_line,
    n_columns,
    predict,
    regime_line,
    store_line,
)
from pymc_regimes.blocks.glm.normal_law import draw_noise
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.priors import draw_unused


@kernel
def _lines_and_means(block: Fields) -> tuple[Floats, Floats]:
    """Give each regime's coefficients, and its mean at every time."""
    first_lag = len(block.rows) - block.lags.size
    lines, means = np.empty((block.count, len(block.rows))), np.empty((block.count, block.y.size))
    for k in range(block.count):
        line = regime_line(block, k)
        for a, coefficient in enumerate(line):
            lines[k, a] = coefficient
        for t, mean in enumerate(predict(block.offsets, line[:first_lag], block.rows)):
            means[k, t] = mean
    return lines, means


@kernel
def tabulate(block: Fields) -> None:
    rows, (lines, means) = block.rows, _lines_and_means(block)
    for column, history in enumerate(block.histories):
        if history.max() >= block.count:
            block.table[:, column] = -np.inf
            continue
        k, eta = history[0], means[history[0]].copy()
        for a, lag in enumerate(block.lags, len(rows) - block.lags.size):
            then = means[history[lag % history.size]]
            for t in range(lag, eta.size):
                eta[t] += lines[k, a] * (rows[a, t] - then[t - lag])
        fill_column(block, column, k, eta)


@kernel
def _linearise(block: Fields, is_in_lags: bool) -> tuple[Floats, Floats]:
    """Give the residuals along the path, and their slopes in one kind of coefficient."""
    rows, path, columns, (lines, means) = (
        block.rows,
        block.path,
        block.columns,
        _lines_and_means(block),
    )
    residuals, matrix = np.zeros(path.size), np.zeros((n_columns(block), path.size))
    lags, first_lag = block.lags, len(rows) - block.lags.size
    for t, k in enumerate(path):
        residuals[t] = block.y[t] - means[k, t]
        if np.isnan(residuals[t]):
            continue
        for a in range(0 if is_in_lags else first_lag):
            matrix[columns[k, a], t] += rows[a, t]
        for b, lag in enumerate(lags, first_lag):
            deviation = rows[b, t] - means[path[t - lag], t - lag]
            residuals[t] -= lines[k, b] * deviation
            matrix[columns[k, b], t] = deviation * is_in_lags
            for a in range(0 if is_in_lags else first_lag):
                matrix[columns[path[t - lag], a], t] -= lines[k, b] * rows[a, t - lag]
    return residuals, matrix


@kernel
def update(block: Fields) -> float:
    weights, accepted, first_lag = np.empty(0), 1.0, len(block.rows) - block.lags.size
    for is_in_lags in (False, True):
        residuals, matrix = _linearise(block, is_in_lags)
        if not is_in_lags:
            weights = draw_noise(block, residuals)
        line = group_line(block, 0)
        expand(block, 0, line, matrix, weights, weights * residuals)
        if not is_in_lags:
            accepted = select_predictors(block)
        used = columns_in(block)
        for j, value in enumerate(draw_line(block, 0, used, posterior(block, 0, used), 1.0)):
            if (block.terms[j] >= first_lag) == is_in_lags:
                line[j] = value
        store_line(block, 0, line)
    draw_unused(block.priors)
    return accepted
