"""Metropolis moves of a `LogitChain` with the path summed out.

Where the predictors nearly decide the moves, the path and the coefficients pin each other, and
Pólya-Gamma variables pin large coefficients further.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.chains.logit.update import tabulate
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.densities import log_normal
from pymc_regimes.kernels.numerics.priors import draw_unused, log_prior
from pymc_regimes.kernels.numerics.random import accepts
from pymc_regimes.kernels.numerics.selection import is_in

_N_MOVES = 8
_SHRINKAGES = (1.0, 0.25, 0.06)  # of the prior sd, for a new slope


@kernel
def _sharpen(chain: Fields, row: Floats) -> float:
    """Multiply one move's log odds; give the log Jacobian."""
    log_factor, log_jacobian = 0.4 * chain.rng.standard_normal(), 0.0
    for a in range(row.size):
        if is_in(chain.design, a):
            row[a] *= np.exp(log_factor)
            log_jacobian += log_factor
    return log_jacobian


@kernel
def _nudge(chain: Fields, row: Floats) -> float:
    """Move one coefficient that is in; a slope turns about its predictor's mean."""
    design, rng = chain.design, chain.rng
    a = int(rng.random() * row.size)
    while not is_in(design, a):
        a = int(rng.random() * row.size)
    step = design.scale[a] * np.exp(-3.5 * rng.random()) * rng.standard_normal()
    row[a] += step
    row[0] -= step * design.levels[a]
    return 0.0


@kernel
def _flip(chain: Fields, term: int) -> float:
    """Add or remove a term; give the log ratio of the proposal densities."""
    design, coef, rng, log_density = chain.design, chain.coef, chain.rng, 0.0
    sign = -1.0 if design.included[term] > 0 else 1.0
    for g, a in np.ndindex(coef.shape):
        if design.flags[a] != term:
            continue
        if sign > 0.0:
            shrinkage = _SHRINKAGES[int(rng.random() * len(_SHRINKAGES))]
            coef[g, a] = shrinkage * design.scale[a] * rng.standard_normal()
        coef[g, 0] -= sign * coef[g, a] * design.levels[a]
        density = 0.0
        for shrinkage in _SHRINKAGES:
            density += np.exp(log_normal(coef[g, a], 0.0, shrinkage * design.scale[a]))
        log_density += np.log(density / len(_SHRINKAGES))
    design.included[term] += sign
    return -sign * log_density


@kernel
def explore(own: Fields) -> None:
    """Try a few moves, of which half are flips if every predictor is optional."""
    chain = own.chain
    coef, flags, rng = chain.coef, chain.design.included, chain.rng
    current = run(own.likelihood) + log_prior(chain.priors)
    for _ in range(_N_MOVES):
        kept, kept_flags = coef.copy(), flags.copy()
        row, term = coef[int(rng.random() * len(coef))], int(rng.random() * flags.size)
        if flags.size and np.isfinite(chain.design.log_odds[term]) and rng.random() < 0.5:
            log_ratio = _flip(chain, term)
        else:
            log_ratio = _sharpen(chain, row) if rng.random() < 0.3 else _nudge(chain, row)
        tabulate(chain)
        proposed = run(own.likelihood) + log_prior(chain.priors)
        if accepts(rng, log_ratio + proposed - current):
            current = proposed
            continue
        for g, a in np.ndindex(coef.shape):
            coef[g, a] = kept[g, a]
        for a in range(flags.size):
            flags[a] = kept_flags[a]
    draw_unused(chain.priors)
    tabulate(chain)
    run(own.likelihood)  # hands the weights back to the trellises
