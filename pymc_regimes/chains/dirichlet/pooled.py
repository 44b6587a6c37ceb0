"""The kernels of a `DirichletChain` that varies by series. ``P`` is the population's matrix."""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.chains.dirichlet import update as population
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined
from pymc_regimes.kernels.numerics import priors
from pymc_regimes.kernels.numerics.departures import departure, span
from pymc_regimes.kernels.numerics.stationary import stationary, write_stationary


@inlined
def _fill_row(chain: Fields, series: int, i: int, row: Floats) -> None:
    """Write a series' probabilities of moving from regime ``i``."""
    total = 0.0
    for j in range(row.size):
        move = i * (row.size - 1) + j - (j > i)
        row[j] = chain.P[i, j] * (1.0 if j == i else np.exp(departure(chain.pool, series, move, 0)))
        row[j] *= chain.allowed[i, j]
        total += row[j]
    for j in range(row.size):
        row[j] /= total


@exact_kernel
def tabulate(chain: Fields) -> None:
    for series in range(len(chain.init)):
        P = chain.weights[series].reshape(chain.P.shape)
        for i in range(len(P)):
            _fill_row(chain, series, i, P[i])
        for i, share in enumerate(chain.start if chain.start.size else stationary(P)):
            chain.init[series, i] = share


@exact_kernel
def update(chain: Fields) -> float:
    """Count each series' moves, with its first regimes in a last row. The pool does the rest."""
    counts, paths = chain.series_moves, chain.paths
    counts.fill(0.0)
    for n, (start, stop) in enumerate(zip(chain.starts, chain.stops)):  # noqa: B905
        series = n % len(counts)
        counts[series, -1, paths[start]] += 1.0
        for t in range(start + 1, stop):
            counts[series, paths[t - 1], paths[t]] += 1.0
    return 1.0


@inlined
def _fit_series(chain: Fields, series: int) -> float:
    counts, P, start, total = chain.series_moves[series], chain.spare_P, chain.spare_law, 0.0
    for i in range(len(P)):
        _fill_row(chain, series, i, P[i])
        for j in range(len(P)):
            is_made = counts[i, j] > 0.0 and chain.allowed[i, j]  # a random start makes any move
            total += counts[i, j] * np.log(P[i, j]) if is_made else 0.0
    if chain.start.size:
        return total
    write_stationary(P, start)
    for j in range(len(P)):
        total += counts[-1, j] * np.log(start[j]) if counts[-1, j] > 0.0 else 0.0
    return total


@exact_kernel
def fit_cells(chain: Fields) -> float:
    """Every move bears on the stationary start, so a series' cells are taken together."""
    total = 0.0
    for series in range(*span(chain.pool.series, len(chain.init))):
        total += _fit_series(chain, series)
    return total


@exact_kernel
def describe(chain: Fields) -> None:
    """Do as the plain chain does, for the average series."""
    row = chain.spare_law
    for i in range(row.size):
        leaving = 0.0
        for series in range(len(chain.init)):
            _fill_row(chain, series, i, row)
            leaving += max(1.0 - row[i], 0.0) / len(chain.init)
        chain.features[0, i] = np.sqrt(leaving)


@exact_kernel
def log_prior(chain: Fields) -> float:
    return population.log_prior(chain) + priors.log_prior(chain.priors)
