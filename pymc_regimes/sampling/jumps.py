"""Jumps between modes, and between counts: Metropolis with the paths summed out.

The proposal owes nothing to the present state. It is a mixture of Student laws, one for each
`Mode`, in coordinates where a posterior is nearly normal: logarithms of positive values, and
cube roots of probabilities. If the regimes are exchangeable, a state is the same however they
are numbered. Each mode then reads a state in the numbering closest to its own, and a draw
that it would read otherwise is rejected.
"""

import math

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.assignment import cheapest_assignment
from pymc_regimes.kernels.inference import pick
from pymc_regimes.kernels.jit import kernel
from pymc_regimes.kernels.record import run
from pymc_regimes.sampling.moves import copy, decide, permute, source_of
from pymc_regimes.sampling.state import POSITIVE, REST, SHARE, WHOLE

DEGREES_OF_FREEDOM = 10.0
_LARGEST_LOG = 200.0


@kernel
def numbering(shared: Fields, typical: Floats, spread: Floats) -> Ints:
    """Say which regime is most like each typical one, by the features last described."""
    size, features = shared.count, shared.features
    cost = np.zeros((size, size))
    for regime, label in np.ndindex(size, size):
        for f in range(len(features)):
            distance = (features[f, regime] - typical[f, label]) / spread[f, label]
            cost[regime, label] += np.log1p(distance**2)
    return cheapest_assignment(cost)


@kernel
def align(
    shared: Fields, values: Floats, features: Floats, typical: Floats, spread: Floats
) -> None:
    """Renumber recorded draws in place. It leaves the engine at the last of them."""
    for i in range(len(values)):
        copy(values[i], shared.values)
        copy(features[i].ravel(), shared.features.ravel())
        order = numbering(shared, typical, spread)
        permute(shared, order)
        copy(shared.values, values[i])
        for f, k in np.ndindex(len(typical), order.size):
            features[i, f, k] = shared.features[f, order[k]]


@kernel
def coordinates(values: Floats, kinds: Ints) -> Floats:
    """Map rows of values to where they are nearly normal."""
    mapped = values.copy()
    for row, i in np.ndindex(values.shape):
        if kinds[i] == POSITIVE:
            mapped[row, i] = np.log(values[row, i])
        elif kinds[i] == SHARE:
            mapped[row, i] = np.cbrt(values[row, i])
    return mapped


@kernel
def log_proposal(library: Fields) -> float:
    """Give the density with which the state is proposed, and write each mode's part in it."""
    shared, total, nu = library.shared, -np.inf, DEGREES_OF_FREEDOM
    values, kinds, cells = shared.values, shared.kinds, shared.cells
    mapped, offsets = coordinates(values.reshape(1, -1), kinds)[0], np.empty(values.size)
    run(shared.describe)
    for m in range(library.sizes.size):
        size, term, squares, whiten = library.sizes[m], library.log_norms[m], 0.0, library.whiten[m]
        for i in range(values.size):
            term = -np.inf if kinds[i] == WHOLE and values[i] != library.template[m, i] else term
        if term > -np.inf:
            order = np.arange(0)
            if shared.is_symmetric:
                order = numbering(shared, library.typical[m], library.spread[m])
                term -= math.lgamma(order.size + 1.0)
            for a in range(size):
                i = source_of(cells, library.used[m, a], order)
                offsets[a], whitened = mapped[i] - library.mean[m, a], 0.0
                term -= mapped[i] if kinds[i] == POSITIVE else 0.0
                term -= np.log(3.0 * mapped[i] ** 2) if kinds[i] == SHARE else 0.0
                for b in range(a + 1):
                    whitened += whiten[a, b] * offsets[b]
                squares += whitened**2
            term -= (nu + size) / 2 * np.log1p(squares / nu)
        library.terms[m], total = term, np.logaddexp(total, term)
    return total


@kernel
def propose(library: Fields, m: int) -> bool:
    """Draw the state from a mode, and tell whether it is one that the mode can propose."""
    shared, size, root = library.shared, library.sizes[m], library.root[m]
    values, kinds, rng, noise = shared.values, shared.kinds, shared.rng, np.empty(size)
    reach = np.sqrt(DEGREES_OF_FREEDOM / (2.0 * rng.standard_gamma(DEGREES_OF_FREEDOM / 2)))
    for i in range(values.size):
        if kinds[i] == WHOLE or kinds[i] == REST:
            values[i] = 1.0 if kinds[i] == REST else library.template[m, i]
    for a in range(size):
        i, x, noise[a] = library.used[m, a], library.mean[m, a], reach * rng.standard_normal()
        for b in range(a + 1):
            x += root[a, b] * noise[b]
        values[i] = np.exp(x) if kinds[i] == POSITIVE else x**3 if kinds[i] == SHARE else x
        if kinds[i] == SHARE:
            values[shared.rests[i]] -= values[i]
            if min(values[i], values[shared.rests[i]]) <= 0.0:
                return False
        elif kinds[i] == POSITIVE and abs(x) > _LARGEST_LOG:
            return False
    if run(shared.tidy):
        return False
    if shared.is_symmetric:
        run(shared.describe)
        for label, regime in enumerate(numbering(shared, library.typical[m], library.spread[m])):
            if regime != label:
                return False
    return True


@kernel
def jump(library: Fields) -> float:
    """Try ``n_tries`` jumps, and return the share accepted."""
    shared, n_accepted = library.shared, 0.0
    current = run(shared.prior) - log_proposal(library)
    for _ in range(library.n_tries if current < np.inf else 0):
        saved, weight = shared.values.copy(), -np.inf
        if propose(library, pick(library.chances.copy(), library.sizes.size, shared.rng.random())):
            weight = -log_proposal(library) + run(shared.prior)
        if decide(shared, saved, weight - current):
            current, n_accepted = weight, n_accepted + 1.0
    if n_accepted:
        run(shared.draw_unused)
    return n_accepted / library.n_tries
