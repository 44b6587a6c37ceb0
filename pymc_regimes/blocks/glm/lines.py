"""Reading a regression's lines, and asking its law about them.

``block`` is the record of a `GLMBlock`. All its values lie in ``block.priors.values``:

- regime ``k`` has its coefficient ``a`` at ``entries[k, a]``, and its law's at ``law_entries[k]``
- column ``j`` of group ``g`` is at ``members[g, j]``, and is a coefficient number ``terms[j]``
- regime ``k`` has its coefficient ``a`` in column ``columns[k, a]`` of its group

If the block ``is_logged``, its one coefficient is a rate, and a line holds the logarithm.
"""

from typing import NamedTuple

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.selection import is_in


class Points(NamedTuple):
    """A group's observations. Those from ``bounds[i]`` on are of one regime, with its law's
    ``parameters[i]``; ``matrix`` is column by observation."""

    times: Ints
    bounds: Ints
    parameters: Floats
    matrix: Floats
    y: Floats
    offsets: Floats


@inlined
def n_groups(block: Fields) -> int:
    return 1 if block.is_joint else block.count


@inlined
def n_columns(block: Fields) -> int:
    """Count a group's columns, but for those of regimes that are not in use."""
    return len(block.rows) + (block.count - 1) * block.n_own * block.is_joint


@inlined
def _coefficient(block: Fields, entry: int, a: int) -> float:
    value = block.priors.values[entry] if is_in(block, a) else 0.0
    return np.log(value) if block.is_logged else value


@kernel
def regime_line(block: Fields, k: int) -> Floats:
    """Give a regime's coefficients, with zeros for those left out."""
    line = np.empty(len(block.rows))
    for a in range(line.size):
        line[a] = _coefficient(block, block.entries[k, a], a)
    return line


@kernel
def group_line(block: Fields, g: int) -> Floats:
    """Give a group's coefficients, with zeros for those left out."""
    line = np.empty(n_columns(block))
    for j in range(line.size):
        line[j] = _coefficient(block, block.members[g, j], block.terms[j])
    return line


@kernel
def store_line(block: Fields, g: int, line: Floats) -> None:
    """Make a line a group's coefficients. Those left out keep their values."""
    for j in range(line.size):
        if is_in(block, block.terms[j]):
            value = np.exp(line[j]) if block.is_logged else line[j]
            block.priors.values[block.members[g, j]] = value


@kernel
def gathered(values: Floats, places: Ints) -> Floats:
    """Give ``values[places]``, which numba would take long to compile."""
    found = np.empty(places.size)
    for i in range(places.size):
        found[i] = values[np.uint64(places[i])]
    return found


@kernel
def predict(offsets: Floats, line: Floats, matrix: Floats) -> Floats:
    """Give the linear predictors."""
    eta = offsets.copy()
    for j in range(line.size):
        coefficient, row = line[j], matrix[j]
        for t in range(eta.size if coefficient != 0.0 else 0):
            eta[t] += coefficient * row[t]
    return eta


@kernel
def points_at(block: Fields, times: Ints, bounds: Ints, first: int) -> Points:
    """Gather some times, which ``bounds`` share out among the regimes from ``first`` on."""
    matrix = np.zeros((n_columns(block), times.size))
    parameters = np.empty((bounds.size - 1, block.law_entries.shape[1]))
    for i in range(len(parameters)):
        own = times[bounds[i] : bounds[i + 1]]
        for a in range(len(block.rows)):
            source, target = block.rows[a], matrix[block.columns[first + i, a], bounds[i] :]
            for t in range(own.size):
                target[t] = source[np.uint64(own[t])]
        for j in range(parameters.shape[1]):
            parameters[i, j] = block.priors.values[block.law_entries[first + i, j]]
    y, offsets = gathered(block.y, times), gathered(block.offsets, times)
    return Points(times, bounds, parameters, matrix, y, offsets)


@kernel
def times_by_regime(block: Fields, first: int, n_regimes: int) -> tuple[Ints, Ints]:
    """List the observed times of some regimes, one regime after another, and where each begins."""
    y, path, size = block.y, block.path, 0
    times, bounds = np.empty(y.size + 1, np.int64), np.zeros(n_regimes + 1, np.int64)
    for i in range(n_regimes):
        for t in range(y.size):
            times[np.uint64(size)] = t
            size += (path[t] == first + i) & (y[t] == y[t])
        bounds[i + 1] = size
    return times[:size], bounds


@kernel
def group_points(block: Fields, g: int) -> Points:
    """Gather the observations that the path gives to a group."""
    times, bounds = times_by_regime(block, g, block.count if block.is_joint else 1)
    return points_at(block, times, bounds, g)


@kernel
def predict_along_path(block: Fields) -> Floats:
    """Give each time's linear predictor, in the regime that the path gives it."""
    eta, path = block.offsets.copy(), block.path
    for k in range(block.count):
        own = predict(block.offsets, regime_line(block, k), block.rows)
        for t in range(eta.size):
            eta[t] = own[t] if path[t] == k else eta[t]
    return eta


@kernel
def load_batch(block: Fields, y: Floats, eta: Floats, parameters: Floats, is_whole: bool) -> None:
    """Hand the law some observations of one regime."""
    batch = block.batch
    batch.size, batch.is_whole, own_y, own_eta = y.size, is_whole, batch.y, batch.eta
    for t in range(y.size):
        own_y[t], own_eta[t] = y[t], eta[t]
    for i in range(parameters.size):
        batch.parameters[i] = parameters[i]


@kernel
def fill_column(block: Fields, column: int, k: int, eta: Floats) -> None:
    """Write a column of the table, from linear predictors and the law of regime ``k``."""
    y, table, log_base, power = block.y, block.table, block.log_base, block.power
    load_batch(block, y, eta, gathered(block.priors.values, block.law_entries[k]), True)
    run(block.log_density)
    log_density = block.batch.log_density
    for t in range(y.size):
        table[t, column] = 0.0 if np.isnan(y[t]) else power * (log_density[t] + log_base[t])


@kernel
def tabulate(block: Fields) -> None:
    for k in range(block.count):
        fill_column(block, k, k, predict(block.offsets, regime_line(block, k), block.rows))


@kernel
def describe(block: Fields) -> None:
    """Give each regime's mean and log sigma at the average predictors, and then its slopes."""
    batch, features = block.batch, block.features
    for k in range(block.count):
        line, batch.eta[0] = regime_line(block, k), block.typical_offset
        for a in range(line.size):
            batch.eta[0] += line[a] * block.levels[a]
            features[a + 1, k] = line[a] / block.scale[a]
        for i in range(batch.parameters.size):
            batch.parameters[i] = block.priors.values[block.law_entries[k, i]]
        run(block.moments)
        features[0, k], features[1, k] = batch.mean, np.log(batch.sd)
