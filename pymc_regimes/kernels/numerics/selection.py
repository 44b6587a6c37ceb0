"""The proposals by which every sampler selects predictors.

A ``design`` holds ``included``, a flag for each term of the table, and each term's prior
``log_odds`` of being in. ``flags`` numbers each coefficient's term, or is -1 if it is always in.
"""

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Fields, Ints
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.random import shuffled

_PAUSE = 0.1  # keeps an indifferent predictor from flipping in and out in step with the sweeps


@inlined
def is_in(design: Fields, a: int) -> bool:
    """Tell whether a coefficient is in: all are, unless selection leaves their term out."""
    return design.flags[a] < 0 or design.included[design.flags[a]] > 0


@kernel
def proposed_flips(rng: Generator, design: Fields) -> Ints:
    """List pairs of terms to flip: nearly every optional one with itself, and one swap.

    Each flip is its own reverse, so the empty and the full model need no special care. Their
    order is random, which makes the whole scan reversible too.
    """
    optional = np.flatnonzero(np.isfinite(design.log_odds))
    pairs, n_pairs = np.empty((optional.size + 1, 2), np.int64), 0
    for i in shuffled(rng, optional.size + (optional.size > 1)):
        if i < optional.size:
            pairs[n_pairs] = optional[i]
        else:
            order = shuffled(rng, optional.size)
            pairs[n_pairs, 0], pairs[n_pairs, 1] = optional[order[0]], optional[order[1]]
        n_pairs += rng.random() > _PAUSE
    return pairs[:n_pairs]


@inlined
def flip(design: Fields, pair: Ints) -> float:
    """Flip one or two terms, and give the change in the log prior."""
    change = 0.0
    for i in range(1 + (pair[0] != pair[1])):
        term = pair[i]
        design.included[term] = 1.0 - design.included[term]
        change += design.log_odds[term] if design.included[term] > 0 else -design.log_odds[term]
    return change
