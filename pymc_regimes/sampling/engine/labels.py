"""Aligning the engine's draws by all their features. `blocks.ordering` then numbers the regimes."""

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.assignment import cheapest_assignment
from pymc_regimes.sampling.engine.engine import Engine
from pymc_regimes.sampling.engine.moves import copy, permute
from pymc_regimes.sampling.engine.trace import Trace, Typical


@exact_kernel
def numbering(shared: Fields, mean: Floats, sd: Floats) -> Ints:
    """Say which regime is most like each typical one, with heavy tails in every feature."""
    run(shared.describe)
    size, features = shared.count, shared.features
    cost = np.zeros((size, size))
    for regime in range(size):
        for label in range(size):
            for f in range(len(features)):
                cost[regime, label] += np.log1p(
                    ((features[f, regime] - mean[f, label]) / sd[f, label]) ** 2
                )
    orders, best, least = shared.symmetries, 0, np.inf
    if not len(orders):
        return cheapest_assignment(cost)
    for i in range(len(orders)):
        total = 0.0
        for label in range(size):
            total += cost[orders[i, label], label]
        best, least = (i, total) if total < least else (best, least)
    return orders[best].copy()


@exact_kernel
def renumber(shared: Fields, values: Floats, features: Floats, mean: Floats, sd: Floats) -> None:
    """Give each row of values, and of features, the `numbering` that suits it."""
    for i in range(len(values)):
        copy(values[i], shared.values)
        permute(shared, numbering(shared, mean, sd))
        run(shared.describe)
        copy(shared.values, values[i])
        copy(shared.features.ravel(), features[i].ravel())


def align(
    engine: Engine, trace: Trace, typical: Typical | None = None, force: bool = False
) -> None:
    """Renumber draws of one count in place, after a typical state or else after one another.

    It leaves the engine at the last draw.
    """
    if not (engine.is_symmetric or force):
        return
    if typical is None:  # the mean of evenly swapped draws would favour no numbering
        first = (
            trace.features[trace.density.argmax()],
            np.maximum(np.sort(trace.features[..., : trace.count]).std(0), 1e-100),
        )
        renumber(engine.shared, trace.values, trace.features, *first)
    for _ in range(1 if typical else 2):
        renumber(engine.shared, trace.values, trace.features, *(typical or trace.typical))
