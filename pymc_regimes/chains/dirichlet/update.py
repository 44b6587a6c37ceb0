"""The kernels of `DirichletChain`. The regimes in use have the leading block of ``P``."""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel
from pymc_regimes.kernels.numerics.densities import log_dirichlet
from pymc_regimes.kernels.numerics.random import TINY, accepts, dirichlet_draw, gamma_draw, shuffled
from pymc_regimes.kernels.numerics.stationary import stationary

_SPARE_WEIGHT = 1e-10  # spare regimes emit nothing; zeros into them would only slow the pass


@exact_kernel
def _law(chain: Fields) -> Floats:
    return stationary(chain.P[: chain.count, : chain.count].copy())


@exact_kernel
def tabulate(chain: Fields) -> None:
    law, width = _law(chain), chain.init.size
    for i in range(width):
        chain.init[0, i] = law[i] if i < law.size else 0.0
        for j in range(width):
            is_used = max(i, j) < law.size
            chain.weights[0, 0, i * width + j] = chain.P[i, j] if is_used else _SPARE_WEIGHT


@exact_kernel
def _log_start(chain: Fields) -> float:
    law, total = _law(chain), 0.0
    for i in range(law.size):
        if chain.moves[-1, i] > 0:
            total += chain.moves[-1, i] * np.log(law[i])
    return total


@exact_kernel
def update(chain: Fields) -> float:
    """The Dirichlet conditional ignores the stationary start, so it is only a proposal.

    Rows go in random order, which makes the update reversible and blind to the labels.
    """
    P, size, current, n_accepted = chain.P, chain.count, _log_start(chain), 0
    kept, posterior = np.empty(size), np.empty(size)
    for i in shuffled(chain.rng, size):
        for j in range(size):
            kept[j], posterior[j] = P[i, j], chain.concentration[i, j] + chain.moves[i, j]
        dirichlet_draw(chain.rng, posterior, P[i, :size])
        proposed = _log_start(chain)
        if accepts(chain.rng, proposed - current):
            current, n_accepted = proposed, n_accepted + 1
        else:
            for j in range(size):
                P[i, j] = kept[j]
    return n_accepted / size


@exact_kernel
def log_prior(chain: Fields) -> float:
    size, total = chain.count, 0.0
    for i in range(size):
        total += log_dirichlet(chain.P[i, :size], chain.concentration[i, :size])
    return total


@exact_kernel
def describe(chain: Fields) -> None:
    for i in range(chain.count):
        chain.features[0, i] = np.sqrt(max(1.0 - chain.P[i, i], 0.0))


@exact_kernel
def draw_gammas(chain: Fields) -> None:
    """Draw the Gamma weights from their prior, given that their leading block normalises to P."""
    gammas, size = chain.gammas, chain.count
    for i in range(len(gammas)):
        for j in range(len(gammas)):
            gammas[i, j] = gamma_draw(chain.rng, chain.concentration[i, j], 1.0)
        total = gammas[i, :size].sum()
        for j in range(size if i < size else 0):
            gammas[i, j] = max(chain.P[i, j] * total, TINY)


@exact_kernel
def normalise_gammas(chain: Fields) -> None:
    for i in range(chain.count):
        total = chain.gammas[i, : chain.count].sum()
        for j in range(chain.count):
            chain.P[i, j] = max(chain.gammas[i, j] / total, TINY)
