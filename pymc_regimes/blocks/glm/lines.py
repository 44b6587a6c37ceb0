"""Reading a regression's lines, and asking its law about them.

``block`` is the record of a `GLMBlock`. All its values lie in ``block.priors.values``:

- regime ``k`` has its coefficient ``a`` at ``entries[k, a]``, and its law's at ``law_entries[k]``
- column ``j`` of group ``g`` is at ``members[g, j]``, and is a coefficient number ``terms[j]``
- regime ``k`` has its coefficient ``a`` in column ``columns[k, a]`` of its group

A *cell* is one regime of one series. If nothing varies by series, all count as one.

Observations of one *pattern* have the same data and predictors, so in a cell one serves for all.

If the block ``is_logged``, its one coefficient is a rate, and a line holds the logarithm.
"""

from typing import NamedTuple

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.departures import departure
from pymc_regimes.kernels.numerics.selection import is_in


class Points(NamedTuple):
    """A group's observations. Those from ``bounds[i]`` on are of one cell, with its law's
    ``parameters[i]``; ``matrix`` is column by observation. Each stands for its ``repeats``."""

    times: Ints
    repeats: Floats
    bounds: Ints
    parameters: Floats
    matrix: Floats
    offsets: Floats


@inlined
def n_groups(block: Fields) -> int:
    return 1 if block.is_joint else block.count


@inlined
def n_series(block: Fields) -> int:
    return len(block.pool.common)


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


@inlined
def add_departure(block: Fields, k: int, series: int, line: Floats) -> None:
    """Add to a line how far a cell's coefficients lie from its regime's."""
    pool = block.pool
    for term, a in enumerate(pool.targets):
        if a < line.size:
            shift = departure(pool, series, k, term)
            line[a] += shift
            line[0] -= shift * block.pivots[term]


@inlined
def write_cell_line(block: Fields, k: int, series: int, line: Floats) -> None:
    """Write a cell's coefficients."""
    for a in range(line.size):
        line[a] = _coefficient(block, block.entries[k, a], a)
    add_departure(block, k, series, line)


@inlined
def noise_factor(block: Fields, k: int, series: int) -> float:
    """Give what the law's first parameter is multiplied by in a cell."""
    last = block.pool.targets.size - 1
    if last < 0 or block.pool.targets[last] < len(block.rows):
        return 1.0
    return max(np.exp(departure(block.pool, series, k, last)), block.least_factor)


@kernel
def cell_parameters(block: Fields, k: int, series: int) -> Floats:
    """Give the parameters of a cell's law."""
    parameters = gathered(block.priors.values, block.law_entries[k])
    if parameters.size:
        parameters[0] *= noise_factor(block, k, series)
    return parameters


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
def points_at(block: Fields, times: Ints, repeats: Floats, bounds: Ints, first: int) -> Points:
    """Gather some times, which ``bounds`` share out among the cells of regimes from ``first`` on.

    Their offsets include each series' departure.
    """
    matrix, offsets = np.zeros((n_columns(block), times.size)), gathered(block.offsets, times)
    parameters = np.empty((bounds.size - 1, block.law_entries.shape[1]))
    for c in range(len(parameters)):
        k, series = first + c // n_series(block), c % n_series(block)
        own, own_offsets = times[bounds[c] : bounds[c + 1]], offsets[bounds[c] :]
        shifts = np.zeros(len(block.rows))
        add_departure(block, k, series, shifts)
        for a, shift in enumerate(shifts):
            source, target = block.rows[a], matrix[block.columns[k, a], bounds[c] :]
            for t in range(own.size):
                target[t] = source[np.uint64(own[t])]
            for t in range(own.size if shift != 0.0 else 0):
                own_offsets[t] += shift * target[t]
        for j, x in enumerate(cell_parameters(block, k, series)):
            parameters[c, j] = x
    return Points(times, repeats, bounds, parameters, matrix, offsets)


@kernel
def _merge_repeats(patterns: Ints, times: Ints, repeats: Floats, bounds: Ints) -> int:
    """Keep only the first time of each pattern in a cell, and count them; give how many stay."""
    places, size, start = np.full(patterns.max() + 1, -1), 0, 0
    for c in range(bounds.size - 1):
        for t in times[start : bounds[c + 1]]:
            if places[patterns[t]] >= bounds[c]:
                repeats[places[patterns[t]]] += 1.0
            else:
                places[patterns[t]], times[size] = size, t
                size += 1
        start, bounds[c + 1] = bounds[c + 1], size
    return size


@kernel
def times_by_cell(block: Fields, first: int, n_regimes: int) -> tuple[Ints, Floats, Ints]:
    """List some regimes' observed times, by regime and then series.

    Also give how many times each stands for, and where each cell begins.
    """
    y, path, size, n_steps = block.y, block.path, 0, block.y.size // n_series(block)
    times = np.empty(y.size + 1, np.int64)
    bounds = np.zeros(n_regimes * n_series(block) + 1, np.int64)
    for c in range(bounds.size - 1):
        k, start = first + c // n_series(block), c % n_series(block) * n_steps
        own_y, own_path = y[start : start + n_steps], path[start : start + n_steps]
        for t in range(n_steps):
            times[np.uint64(size)] = start + t
            size += (own_path[t] == k) & (own_y[t] == own_y[t])
        bounds[c + 1] = size
    repeats = np.ones(size)
    if block.patterns.size:
        size = _merge_repeats(block.patterns, times, repeats, bounds)
    return times[:size], repeats[:size], bounds


@kernel
def group_points(block: Fields, g: int) -> Points:
    """Gather the observations that the path gives to a group."""
    times, repeats, bounds = times_by_cell(block, g, block.count if block.is_joint else 1)
    return points_at(block, times, repeats, bounds, g)


@kernel
def predict_in_regime(block: Fields, k: int) -> Floats:
    """Give each time's linear predictor, if the regime were ``k``."""
    eta, n_steps, line = block.offsets.copy(), block.y.size // n_series(block), block.cells.line
    for series in range(n_series(block)):
        own = slice(series * n_steps, (series + 1) * n_steps)
        write_cell_line(block, k, series, line)
        for a, coefficient in enumerate(line):
            row, own_eta = block.rows[a, own], eta[own]
            for t in range(n_steps if coefficient != 0.0 else 0):
                own_eta[t] += coefficient * row[t]
    return eta


@kernel
def predict_along_path(block: Fields) -> Floats:
    """Give each time's linear predictor, in the regime that the path gives it."""
    eta, path = block.offsets.copy(), block.path
    for k in range(block.count):
        own = predict_in_regime(block, k)
        for t in range(eta.size):
            eta[t] = own[t] if path[t] == k else eta[t]
    return eta


@kernel
def noise_factors(block: Fields) -> Floats:
    """Give each time's `noise_factor`, in the regime that the path gives it."""
    factors, by_regime, path = np.ones(block.y.size), np.empty(block.count), block.path
    n_steps = factors.size // n_series(block)
    for series in range(n_series(block) if block.pool.targets.size else 0):
        for k in range(block.count):
            by_regime[k] = noise_factor(block, k, series)
        for t in range(series * n_steps, (series + 1) * n_steps):
            factors[t] = by_regime[path[t]]
    return factors


@kernel
def load_batch(block: Fields, times: Ints, eta: Floats, parameters: Floats, is_whole: bool) -> None:
    """Hand the law some observations of one cell."""
    batch, y = block.batch, block.y
    batch.size, batch.is_whole, own_y, own_eta = times.size, is_whole, batch.y, batch.eta
    for t in range(times.size):
        own_y[t], own_eta[t] = y[np.uint64(times[t])], eta[t]
    for j in range(len(block.extras)):
        source, target = block.extras[j], batch.extras[j]
        for t in range(times.size):
            target[t] = source[np.uint64(times[t])]
    for i in range(parameters.size):
        batch.parameters[i] = parameters[i]


@kernel
def batch_density(block: Fields, repeats: Floats) -> float:
    """Give the log likelihood of the batch that is loaded."""
    run(block.log_density)
    log_density, total = block.batch.log_density, 0.0
    for t in range(repeats.size):
        total += repeats[t] * log_density[t]
    return block.power * total


@kernel
def fill_column(block: Fields, column: int, k: int, eta: Floats) -> None:
    """Write a column of the table, from linear predictors and the law of regime ``k``."""
    n_steps, power, log_density = eta.size // n_series(block), block.power, block.batch.log_density
    for series in range(n_series(block)):
        own = slice(series * n_steps, (series + 1) * n_steps)
        y, table, log_base = block.y[own], block.table[own], block.log_base[own]
        load_batch(block, block.times[own], eta[own], cell_parameters(block, k, series), True)
        run(block.log_density)
        for t in range(n_steps):
            table[t, column] = 0.0 if np.isnan(y[t]) else power * (log_density[t] + log_base[t])


@kernel
def tabulate(block: Fields) -> None:
    for k in range(block.count):
        fill_column(block, k, k, predict_in_regime(block, k))


@kernel
def describe(block: Fields) -> None:
    """Give each regime's mean and log sigma at the average predictors, its slopes, and the rest.

    They are those of the average series. The population's would be too uncertain, and alike in all
    regimes, to tell the regimes apart.
    """
    batch, features, own = block.batch, block.features, block.cells.line
    for j, typical in enumerate(block.typical_extras):
        batch.extras[j, 0] = typical
    for k in range(block.count):
        line, log_factor, batch.eta[0] = np.zeros(own.size), 0.0, block.typical_offset
        for series in range(n_series(block)):
            write_cell_line(block, k, series, own)
            log_factor += np.log(noise_factor(block, k, series)) / n_series(block)
            for a in range(line.size):
                line[a] += own[a] / n_series(block)
        for a in range(line.size):
            batch.eta[0] += line[a] * block.levels[a]
            features[a + 1, k] = line[a] / block.scale[a]
        for i in range(batch.parameters.size):
            factor = 1.0 if i else np.exp(log_factor)
            batch.parameters[i] = factor * block.priors.values[block.law_entries[k, i]]
        run(block.moments)
        features[0, k], features[1, k] = batch.mean, np.log(batch.sd)
        for i, x in enumerate(batch.features):
            features[line.size + 1 + i, k] = x
