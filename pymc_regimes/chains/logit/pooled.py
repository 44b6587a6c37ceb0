"""What the pool of a `LogitChain` asks for. Its one term is each move's intercept."""

import numpy as np

from pymc_regimes._typing import Fields
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.departures import departure, span
from pymc_regimes.kernels.numerics.linear import standardise


@kernel
def fit_cells(chain: Fields) -> float:
    design, pool, paths, times = chain.design, chain.pool, chain.paths, chain.times
    standard, n_moves, total = standardise(design, chain.coef), chain.count - 1, 0.0
    shifts = np.empty(len(standard))
    for series in range(*span(pool.series, len(pool.common))):
        for g in range(shifts.size):
            shifts[g] = design.offset + departure(pool, series, g, 0) + chain.bars[g]
        for i in chain.by_series[chain.bounds[series] : chain.bounds[series + 1]]:
            source, target, normaliser = paths[times[i] - 1], paths[times[i]], 0.0
            if pool.cell >= 0 and source != pool.cell // n_moves:
                continue
            for move in range(n_moves):
                g = source * n_moves + move
                log_odds = shifts[g]
                for a in range(standard.shape[1]):
                    log_odds += standard[g, a] * design.matrix[a, i]
                normaliser = np.logaddexp(normaliser, log_odds)
                total += log_odds if target == move + (move >= source) else 0.0
            total -= normaliser
    return total
