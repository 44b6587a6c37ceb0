"""Compiled work on the whole state; ``shared`` is the record of that name in `Engine`."""

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.random import accepts


@inlined
def copy(source: Floats, target: Floats) -> None:
    for i in range(source.size):
        target[i] = source[i]


@inlined
def source_of(cells: Ints, i: int, order: Ints) -> int:
    """Say which entry becomes entry ``i`` when regime ``order[k]`` becomes regime ``k``."""
    first, second, skips = cells[i, 0], cells[i, 2], cells[i, 4]
    new_first = order[first] if first < order.size else first
    new_second = order[second] if second < order.size else second
    column = new_second - second - skips * (int(new_second > new_first) - int(second > first))
    return i + (new_first - first) * cells[i, 1] + column * cells[i, 3]


@exact_kernel
def permute(shared: Fields, order: Ints) -> None:
    """Make regime ``order[k]`` regime ``k``; any regimes beyond the order's length stay."""
    old = shared.values.copy()
    for i in range(old.size):
        shared.values[i] = old[source_of(shared.cells, i, order)]


@exact_kernel
def log_density(shared: Fields) -> float:
    """Give the log posterior of the values in use, with the paths summed out."""
    return run(shared.likelihood) + run(shared.prior)


@exact_kernel
def collect(
    shared: Fields,
    program: Ints,
    values: Floats,
    features: Floats,
    likelihood: Floats,
    density: Floats,
) -> None:
    """Run a program once for each row, and write the state there."""
    for i in range(density.size):
        run(program)
        run(shared.tidy)
        run(shared.describe)
        copy(shared.values, values[i])
        copy(shared.features.ravel(), features[i].ravel())
        likelihood[i] = run(shared.likelihood)
        density[i] = likelihood[i] + run(shared.prior)


@exact_kernel
def vet(own: Fields) -> float:
    """Make a reversible ``move``, and keep it by the change in ``judge``, which it ignored."""
    saved, before = own.shared.values.copy(), run(own.judge)
    accepted = run(own.move)
    if accepts(own.shared.rng, run(own.judge) - before):
        return accepted
    copy(saved, own.shared.values)
    return 0.0


@exact_kernel
def stay(_: Fields) -> None:
    """Stand in for a move that the families do not provide."""


@exact_kernel
def measure(shared: Fields) -> None:
    """Note the log likelihood, before moves that end in `decide`."""
    run(shared.tidy)
    shared.fit = run(shared.likelihood)


@exact_kernel
def decide(shared: Fields, saved: Floats, log_ratio: float) -> bool:
    """Keep the state or go back to ``saved``, given the Metropolis ratio but for the likelihood."""
    if np.isfinite(log_ratio):
        fit = run(shared.likelihood)
        if accepts(shared.rng, log_ratio + fit - shared.fit):
            shared.fit = fit
            return True
    copy(saved, shared.values)
    return False
