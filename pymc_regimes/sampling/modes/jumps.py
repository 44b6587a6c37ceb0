"""Jumps between modes, and between counts: independence Metropolis, with the paths summed out.

The proposal is independent of the present state. It is a mixture of Student laws, one for each
`Mode`, in coordinates where a posterior is nearly normal: logarithms of positive values, and
cube roots of probabilities. If the regimes are exchangeable, a state is the same however they
are numbered. Each mode then reads a state in the numbering closest to its own, and a draw
that it would read otherwise is rejected. So is an angle more than half a turn from the mode's.
"""

import math

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel, kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.random import gamma_draw, normal_draw
from pymc_regimes.kernels.numerics.special import shortest_turn
from pymc_regimes.kernels.passes.inference import pick
from pymc_regimes.kernels.passes.logspace import log_add
from pymc_regimes.sampling.engine.labels import numbering
from pymc_regimes.sampling.engine.moves import decide, source_of
from pymc_regimes.sampling.engine.state import ANGLE, POSITIVE, REST, SHARE, WHOLE

DEGREES_OF_FREEDOM = 10.0
_LARGEST_LOG = 200.0


@exact_kernel
def coordinates(values: Floats, kinds: Ints) -> Floats:
    """Map rows of values to where they are nearly normal."""
    mapped = values.copy()
    for row in mapped:
        for i in range(row.size):
            if kinds[i] == POSITIVE or kinds[i] == SHARE:
                row[i] = np.log(row[i]) if kinds[i] == POSITIVE else np.cbrt(row[i])
    return mapped


@kernel
def log_proposal(mixture: Fields) -> float:
    """Give the density with which the state is proposed, and write each mode's part in it."""
    shared, total, nu = mixture.shared, -np.inf, DEGREES_OF_FREEDOM
    values, kinds, cells = shared.values, shared.kinds, shared.cells
    mapped, offsets = coordinates(values.reshape(1, -1), kinds)[0], np.empty(values.size)
    for m in range(mixture.sizes.size):
        size, term, squares, whiten = mixture.sizes[m], mixture.log_norms[m], 0.0, mixture.whiten[m]
        for i in range(values.size):
            term = -np.inf if kinds[i] == WHOLE and values[i] != mixture.template[m, i] else term
        if term > -np.inf:
            order = mixture.sizes[:0]  # no renumbering
            if shared.is_symmetric:
                order = numbering(shared, mixture.typical[m], mixture.spread[m])
                n_orders = len(shared.symmetries)
                term -= np.log(n_orders) if n_orders else math.lgamma(order.size + 1.0)
            for a in range(size):
                i = source_of(cells, mixture.used[m, a], order)
                offsets[a], whitened = mapped[i] - mixture.mean[m, a], 0.0
                offsets[a] = shortest_turn(offsets[a]) if kinds[i] == ANGLE else offsets[a]
                term -= mapped[i] if kinds[i] == POSITIVE else 0.0
                term -= np.log(3.0 * mapped[i] ** 2) if kinds[i] == SHARE else 0.0
                for b in range(a + 1):
                    whitened += whiten[a, b] * offsets[b]
                squares += whitened**2
            term -= (nu + size) / 2 * np.log1p(squares / nu)
        mixture.terms[m], total = term, log_add(total, term)
    return total


@kernel
def propose(mixture: Fields, m: int) -> bool:
    """Draw the state from a mode, and tell whether it is one that the mode can propose."""
    shared, size, root = mixture.shared, mixture.sizes[m], mixture.root[m]
    values, kinds, rng, noise = shared.values, shared.kinds, shared.rng, np.empty(size)
    scale = 1.0 / np.sqrt(gamma_draw(rng, DEGREES_OF_FREEDOM / 2, DEGREES_OF_FREEDOM / 2))
    for i in range(values.size):
        if kinds[i] == WHOLE or kinds[i] == REST:
            values[i] = 1.0 if kinds[i] == REST else mixture.template[m, i]
    for a in range(size):
        i, x, noise[a] = mixture.used[m, a], mixture.mean[m, a], scale * normal_draw(rng)
        for b in range(a + 1):
            x += root[a, b] * noise[b]
        values[i] = np.exp(x) if kinds[i] == POSITIVE else x**3 if kinds[i] == SHARE else x
        if kinds[i] == SHARE:
            values[shared.rests[i]] -= values[i]
            if min(values[i], values[shared.rests[i]]) <= 0.0:
                return False
        elif kinds[i] == POSITIVE and abs(x) > _LARGEST_LOG:
            return False
        if kinds[i] == ANGLE and abs(x - mixture.mean[m, a]) > np.pi:
            return False
    if run(shared.tidy):
        return False
    if shared.is_symmetric:
        for label, regime in enumerate(numbering(shared, mixture.typical[m], mixture.spread[m])):
            if regime != label:
                return False
    return True


@exact_kernel
def jump(mixture: Fields) -> float:
    """Try ``n_tries`` jumps, and return the share accepted."""
    shared, n_accepted = mixture.shared, 0.0
    current = run(shared.prior) - log_proposal(mixture)
    for _ in range(mixture.n_tries if current < np.inf else 0):
        saved, weight = shared.values.copy(), -np.inf
        if propose(mixture, pick(mixture.chances.copy(), mixture.sizes.size, shared.rng.random())):
            weight = run(shared.prior) - log_proposal(mixture)
        if decide(shared, saved, weight - current):
            current, n_accepted = weight, n_accepted + 1.0
    if n_accepted:
        run(shared.draw_unused)
    return n_accepted / mixture.n_tries
