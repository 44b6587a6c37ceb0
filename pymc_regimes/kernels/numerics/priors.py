"""The density and the draws of any prior that a block declares.

``priors`` is the record that `blocks.priors.prior_record` makes: a block's ``values`` in one
vector, and for each entry its ``kinds``, its two ``arguments``, and the entries that it leans on.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined
from pymc_regimes.kernels.numerics.densities import (
    log_gamma,
    log_inverse_gamma,
    log_normal,
    log_von_mises,
)
from pymc_regimes.kernels.numerics.random import gamma_draw, normal_draw, von_mises_draw
from pymc_regimes.kernels.numerics.special import shortest_turn

#: In the order of `specification.COMPILED_PRIORS`.
NORMAL, GAMMA, INVERSE_GAMMA, BERNOULLI, VON_MISES = range(5)


@inlined
def is_used(priors: Fields, i: int) -> bool:
    """Tell whether an entry's regime is in use, and selection has not left it out."""
    flag = priors.flags[i]
    return priors.regimes[i] < priors.count and (flag < 0 or priors.values[flag] > 0)


@inlined
def arguments_of(priors: Fields, i: int) -> tuple[float, float]:
    """Give the arguments of an entry's distribution, at the present values of the others."""
    second = priors.arguments[i, 1]
    if priors.addends[i] >= 0:
        second += priors.values[priors.addends[i]]
    for j in range(2):
        if priors.factors[i, j] >= 0:
            factor, power = priors.values[priors.factors[i, j]], priors.powers[i, j]
            second *= factor if power == 1.0 else factor**power
    return priors.arguments[i, 0], second


@exact_kernel
def log_prior_of(priors: Fields, i: int) -> float:
    """Give the log density of one entry."""
    (first, second), kind, x = arguments_of(priors, i), priors.kinds[i], priors.values[i]
    log_jacobian = 0.0
    if priors.is_of_square[i]:
        x, log_jacobian = x * x, np.log(2.0 * x)
    if kind == NORMAL:
        return log_normal(x, first, second)
    if kind == GAMMA:
        return log_gamma(x, first, second) + log_jacobian
    if kind == INVERSE_GAMMA:
        return log_inverse_gamma(x, first, second) + log_jacobian
    if kind == BERNOULLI:
        return np.log(first) if x > 0 else np.log1p(-first)
    if kind == VON_MISES:
        return log_von_mises(x, first, second)
    return 0.0


@exact_kernel
def log_prior(priors: Fields) -> float:
    """Give the log density of the entries in use."""
    total = 0.0
    for i in range(priors.values.size):
        if is_used(priors, i):
            total += log_prior_of(priors, i)
    return total


@exact_kernel
def draw_from_prior(priors: Fields, i: int) -> float:
    """Draw a value for one continuous entry."""
    (first, second), kind = arguments_of(priors, i), priors.kinds[i]
    if kind == NORMAL:
        return first + second * normal_draw(priors.rng)
    if kind == VON_MISES:
        return shortest_turn(first + von_mises_draw(priors.rng, second))
    x = gamma_draw(priors.rng, first, second) ** (1.0 if kind == GAMMA else -1.0)
    return np.sqrt(x) if priors.is_of_square[i] else x


@exact_kernel
def draw_unused(priors: Fields) -> None:
    """Redraw every entry that is not in use, and so the next regime to be born."""
    for i in range(priors.values.size):
        if not is_used(priors, i):
            priors.values[i] = draw_from_prior(priors, i)


@exact_kernel
def draw_variance(priors: Fields, i: int, count: float, squares: float) -> None:
    """Redraw an inverse gamma entry, given ``count`` normal residuals and their sum of squares.

    The normal entries in use whose prior variance it multiplies count as further residuals.
    """
    values, (shape, rate) = priors.values, arguments_of(priors, i)
    variance = values[i] ** 2 if priors.is_of_square[i] else values[i]
    for j in range(values.size):
        if (priors.factors[j, 0] == i or priors.factors[j, 1] == i) and is_used(priors, j):
            mean, sd = arguments_of(priors, j)
            count += 1.0
            squares += variance * ((values[j] - mean) / sd) ** 2
    variance = 1.0 / gamma_draw(priors.rng, shape + count / 2, rate + squares / 2)
    values[i] = np.sqrt(variance) if priors.is_of_square[i] else variance


@exact_kernel
def draw_variances(priors: Fields, entries: Ints, counts: Floats, squares: Floats) -> None:
    """Do as `draw_variance` for each regime's entry, or once if they share one."""
    if entries[0] == entries[-1]:
        draw_variance(priors, entries[0], counts.sum(), squares.sum())
        return
    for k in range(entries.size):
        draw_variance(priors, entries[k], counts[k], squares[k])
