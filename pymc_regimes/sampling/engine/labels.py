"""Numbering exchangeable regimes: align the draws by all their features, then order them once."""

from collections.abc import Sequence

import numpy as np

from pymc_regimes._typing import Bools, Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.assignment import cheapest_assignment
from pymc_regimes.sampling.engine.engine import Engine
from pymc_regimes.sampling.engine.moves import copy, permute
from pymc_regimes.sampling.engine.trace import Trace, Typical

CLEARLY_APART = 5.0  # in posterior standard deviations of the gap between neighbours
_NEAR = 3.0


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
    return cheapest_assignment(cost)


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


def is_near(engine: Engine, trace: Trace, typical: Typical) -> Bools:
    """Mark the draws whose every feature, once aligned, is within a few sds of the typical."""
    trace = trace[np.arange(len(trace))]  # a copy
    align(engine, trace, typical)
    distance = abs(trace.features[..., : trace.count] - typical[0])
    return np.asarray((distance < _NEAR * typical[1]).all((1, 2)))


def keys_of(names: Sequence[str], features: Floats) -> dict[str, Floats]:
    """Offer quantities to order by, the most natural first, from a likelihood's features."""
    level, log_sd, *slopes = np.moveaxis(features, -2, 0)[: len(names)]
    sd = np.exp(log_sd)
    # The last two separate regimes that differ now in one, now in the other.
    keys = {"mean": level, "sigma": sd, "mean + sigma": level + sd, "mean - sigma": level - sd}
    return keys | {f"slope on {name}": x for name, x in zip(names[2:], slopes, strict=True)}


def separation(draws: Floats) -> float:
    """Say how clearly a quantity, by aligned draw and regime, tells the closest two apart."""
    gaps = np.diff(draws[:, draws.mean(0).argsort()], axis=1)
    return float((gaps.mean(0) / np.maximum(gaps.std(0), 1e-300)).min(initial=np.inf))


def choose_key(keys: dict[str, Floats]) -> str:
    """Take the first key that clearly separates the regimes, or else the one that does best."""
    scores = [separation(draws) for draws in keys.values()]
    scores[0] *= 1.25  # leave the natural order only for a real gain
    return list(keys)[int(np.argmax(np.minimum(scores, CLEARLY_APART)))]
