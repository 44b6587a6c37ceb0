"""Local moves between numbers of regimes, with the paths summed out so that none is reallocated."""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.random import shuffled
from pymc_regimes.kernels.passes.inference import pick
from pymc_regimes.sampling.engine.moves import decide, permute


@exact_kernel
def birth_or_death(shared: Fields) -> float:
    """Propose a new regime from the prior, or to drop one; only the likelihood decides.

    The regime may stand anywhere, unless some variables are not the engine's to renumber.
    """
    change = 1 if shared.rng.random() < 0.5 else -1
    if not 1 <= shared.count + change <= shared.features.shape[1]:
        return 0.0
    saved, before = shared.values.copy(), run(shared.log_ending)
    order = np.arange(shared.count + max(change, 0))
    place = int(shared.rng.random() * order.size) if shared.holds_all else order.size - 1
    for k in range(place, order.size):
        order[k] = place + (k - place - change) % (order.size - place)
    if change < 0:
        permute(shared, order)
    run(shared.draw_unused)
    shared.count += change
    run(shared.recount)
    if change > 0:
        permute(shared, order)
    run(shared.tidy)
    return 1.0 if decide(shared, saved, before - run(shared.log_ending)) else 0.0


@exact_kernel
def _merge_chances(shared: Fields) -> Floats:
    """Give the probability of proposing to merge each ordered pair, favouring similar ones."""
    run(shared.describe)
    level, log_sd, size = shared.features[0], shared.features[1], shared.count
    chances, total = np.empty(size * size), 0.0
    for pair in range(chances.size):
        i, j = pair // size, pair % size
        apart = (level[i] - level[j]) ** 2 / (np.exp(2 * log_sd[i]) + np.exp(2 * log_sd[j]))
        chances[pair] = (i != j) / (0.1 + apart + (log_sd[i] - log_sd[j]) ** 2)
        total += chances[pair]
    for pair in range(chances.size):
        chances[pair] /= total
    return chances


@exact_kernel
def split_or_merge(own: Fields) -> float:
    """Propose to split a regime or to merge two, each half of the time."""
    shared, size = own.shared, own.shared.count
    change = 1 if shared.rng.random() < 0.5 else -1
    if not 1 <= size + change <= shared.features.shape[1]:
        return 0.0
    saved, log_ratio, order = shared.values.copy(), -run(shared.prior), shuffled(shared.rng, size)
    if change < 0:
        chances = _merge_chances(shared)
        chosen = pick(chances.copy(), chances.size, shared.rng.random())
        for place, regime in ((0, chosen // size), (size - 1, chosen % size)):
            for i in range(size):
                if order[i] == regime:
                    order[i], order[place] = order[place], regime
        log_ratio -= np.log(chances[chosen])
    permute(shared, order)
    log_ratio += run(own.split if change > 0 else own.merge)
    shared.count += change
    if change > 0:
        log_ratio += np.log(_merge_chances(shared)[size])
    # The larger model's regimes can be numbered in more ways, and a split picks one regime.
    log_ratio += change * np.log(size * (size + change)) + run(shared.prior)
    return 1.0 if decide(shared, saved, log_ratio) else 0.0
