"""The engine's compiled work on one likelihood's trellis; see `PathSampler` for the records."""

import numpy as np

from pymc_regimes._typing import Fields
from pymc_regimes.kernels.compiler.jit import exact_kernel, kernel
from pymc_regimes.kernels.passes.inference import log_likelihood, sample_path


@kernel
def lift(chain: Fields) -> None:
    """Spread a chain's start and weights over states that also remember earlier regimes."""
    init, weights = chain.trellis.init, chain.trellis.weights
    for n, j in np.ndindex(len(init), chain.starts.size):
        init[n, chain.starts[j]] = chain.init[n, j]
    for n, t, edge in np.ndindex(weights.shape):
        weights[n, t, edge] = chain.weights[n, t, chain.edges[edge]]


@kernel
def complete_table(trellis: Fields) -> None:
    """Spread the regimes' densities over the states, and rule out what is spare or masked."""
    by_regime, columns, regimes = trellis.by_regime, trellis.columns, trellis.regimes
    mask, cells, count = trellis.mask, trellis.table.ravel(), trellis.count
    table = cells.reshape(-1, regimes.size)
    for j in range(regimes.size):
        if regimes[j] >= count:
            table[:, j] = -np.inf
        elif columns.size:
            for t in range(len(table)):
                table[t, j] = by_regime[t, columns[j]]
        for t in trellis.endings[: trellis.endings.size * (regimes[j] < count - 1)]:
            table[t, j] = -np.inf
    for i in range(mask.size):
        cells[i] += mask[i]


@exact_kernel
def log_mass(fast: Fields) -> float:
    """Sum the table over all paths, and note each series' part in ``masses``."""
    own, total = fast.trellis, 0.0
    for n in range(len(own.table)):
        start, moves = own.init[n % len(own.init)], own.weights[n % len(own.weights)]
        own.masses[n] = log_likelihood(start, moves, own.table[n], own.edges, fast.width)
        total += own.masses[n]
    return total


@kernel
def draw_paths(fast: Fields) -> None:
    """Draw each series' regimes given the data."""
    own = fast.trellis
    rng, regimes, uniforms = own.rng, own.regimes, np.empty(own.paths.shape[1])
    for n in range(len(own.table)):
        for t in range(uniforms.size):
            uniforms[t] = rng.random()
        start, moves = own.init[n % len(own.init)], own.weights[n % len(own.weights)]
        path = own.paths[n]
        sample_path(start, moves, own.table[n], own.edges, fast.width, uniforms, path)
        for t in range(path.size if regimes.size > regimes[-1] + 1 else 0):
            path[t] = regimes[path[t]]


@kernel
def count_moves(trellis: Fields) -> None:
    """Count each move in ``moves[source, target]``, and each first regime in its last row."""
    paths, lengths, counts = trellis.paths, trellis.lengths, trellis.moves
    if trellis.is_first:
        counts.fill(0.0)
    for n in range(paths.shape[0]):
        counts[-1, paths[n, 0]] += 1.0
        held = 0  # counting stays in a register avoids a chain of dependent stores
        for t in range(1, lengths[n]):
            source, target = np.uint64(paths[n, t - 1]), np.uint64(paths[n, t])
            if source == target:
                held += 1
            else:
                counts[source, source] += held
                counts[source, target] += 1.0
                held = 0
        counts[paths[n, lengths[n] - 1], paths[n, lengths[n] - 1]] += held


@kernel
def add_table(tables: Fields) -> None:
    """Add a submodel's log densities to those of its likelihood."""
    total, part = tables.total.ravel(), tables.part.ravel()
    for i in range(total.size):
        total[i] += part[i]
