"""The kernels of `SwitchingNormal`: the updates, split and merge of Castellano and Scaccia.

``prior`` holds center, precision_shape, f, h, q, r and floor.
"""

import math

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined, kernel
from pymc_regimes.kernels.numerics.densities import (
    tabulate_normal,
)
from pymc_regimes.kernels.numerics.priors import arguments_of, draw_variance, is_used
from pymc_regimes.kernels.numerics.random import (
    fraction_draw,
    gamma_draw,
    log_fraction_density,
    slice_scale,
)

_ZETA, _KAPPA = 0, 1  # their entries among the block's values
_ALIKE = 50.0  # regimes of volatility share a mean, so the children's are proposed close


@kernel
def tabulate(law: Fields) -> None:
    tabulate_normal(law.y, law.mu.reshape(-1, 1), law.sigma[: law.count], law.power, law.table)


@exact_kernel
def _draw_regime(law: Fields, k: int, count: float, offset: float, squares: float) -> None:
    """Draw sigma and mu, given the points' mean less the center, and their squares about it."""
    center, shape, floor, kappa = law.prior[0], law.prior[1], law.prior[6], law.kappa
    weight = count * kappa / (1.0 + count * kappa)
    spread = squares + weight * offset**2 / kappa
    law.sigma[k] = gamma_draw(law.rng, shape + count / 2, law.zeta + floor + spread / 2) ** -0.5
    noise = law.sigma[k] * np.sqrt(kappa / (1.0 + count * kappa)) * law.rng.standard_normal()
    law.mu[k] = center + weight * offset + noise


@kernel
def draw_hyperparameters(law: Fields) -> float:
    """Redraw zeta and kappa, given the regimes in use."""
    priors, precisions, shapes, floor = law.priors, 0.0, 0.0, 0.0
    for i in range(priors.values.size):
        if priors.addends[i] == _ZETA and is_used(priors, i):  # it is a sigma
            precisions += priors.values[i] ** -2.0
            shapes, floor = shapes + priors.arguments[i, 0], priors.arguments[i, 1]
    (f, h), zeta = arguments_of(priors, _ZETA), priors.values[_ZETA]
    priors.values[_ZETA] = slice_scale(law.rng, zeta, f, h + precisions, 0.0, floor, shapes)
    draw_variance(priors, _KAPPA, 0.0, 0.0)
    return 1.0


@kernel
def update(law: Fields) -> float:
    y, path, center = law.y, law.path, law.prior[0]
    for k in range(law.count):
        # Sums are taken about the present mean, so that a large level costs no precision.
        count = total = squares = 0.0
        origin = law.mu[k]
        for t in range(y.size):
            is_in = (path[t] == k) & (y[t] == y[t])
            deviation = y[t] - origin if is_in else 0.0
            count += 1.0 if is_in else 0.0
            total += deviation
            squares += deviation * deviation
        average = total / max(count, 1.0)
        squares = max(squares - total * average, 0.0)
        _draw_regime(law, k, law.power * count, origin + average - center, law.power * squares)
    draw_hyperparameters(law)
    return 1.0


@kernel
def weigh_segments(law: Fields) -> None:
    y, cuts, n_pieces, kappa = law.y, law.segments.cuts, law.segments.n_pieces, law.kappa
    center, shape, rate = law.prior[0], law.prior[1], law.zeta + law.prior[6]
    log_norm = shape * np.log(rate) - math.lgamma(shape)
    sums = np.zeros((n_pieces + 1, 3))  # running counts, totals and squares about the center
    for i in range(n_pieces):
        count, total, squares = sums[i]
        for value in y[cuts[i] : cuts[i + 1]]:
            if value == value:
                count += 1
                total += value - center
                squares += (value - center) ** 2
        sums[i + 1, 0], sums[i + 1, 1], sums[i + 1, 2] = count, total, squares
    for i in range(n_pieces):
        for j in range(i + 1, n_pieces + 1):
            count = law.power * (sums[j, 0] - sums[i, 0])
            total = law.power * (sums[j, 1] - sums[i, 1])
            spread = law.power * (sums[j, 2] - sums[i, 2]) - total**2 / (count + 1 / kappa)
            posterior = shape + count / 2
            law.segments.evidence[i, j] = (
                math.lgamma(posterior)
                - posterior * np.log(rate + max(spread, 0.0) / 2)
                - 0.5 * np.log1p(count * kappa)
                + log_norm
            )


@exact_kernel
def describe(law: Fields) -> None:
    for k in range(law.count):
        law.features[0, k], law.features[1, k] = law.mu[k], np.log(law.sigma[k])


@exact_kernel
def split_moments(mu: Floats, sigma: Floats, new: int, w: float, u1: float, u2: float) -> float:
    """Part regime 0 into itself and ``new``, keeping two moments; return the log Jacobian.

    The first child has ``w`` of the time. ``u1`` parts the means, and ``u2`` is its share of
    the remaining variance.
    """
    z, mean, sd = 2.0 * u1 - 1.0, mu[0], sigma[0]
    mu[0], mu[new] = mean - z * sd * np.sqrt((1 - w) / w), mean + z * sd * np.sqrt(w / (1 - w))
    sigma[0] = sd * np.sqrt(u2 * (1.0 - z**2) / w)
    sigma[new] = sd * np.sqrt((1.0 - u2) * (1.0 - z**2) / (1.0 - w))
    return np.log(sd**2 / (w * (1.0 - w)) / np.sqrt(u2 * (1.0 - u2)))


@exact_kernel
def merge_moments(mu: Floats, sigma: Floats, last: int, w: float) -> tuple[float, float]:
    """Join regime ``last`` to regime 0; return the numbers with which a split undoes it."""
    apart, first = (mu[last] - mu[0]) * np.sqrt(w * (1.0 - w)), w * sigma[0] ** 2
    within = first + (1.0 - w) * sigma[last] ** 2
    mu[0], sigma[0] = w * mu[0] + (1.0 - w) * mu[last], np.sqrt(within + apart**2)
    return 0.5 + 0.5 * apart / sigma[0], first / within


@inlined
def _variance_proposal(w: float) -> tuple[float, float]:
    return 1.0 + 6.0 * w, 1.0 + 6.0 * (1.0 - w)


@exact_kernel
def _log_proposal(w: float, u1: float, u2: float) -> float:
    return log_fraction_density(u1, _ALIKE, _ALIKE) + log_fraction_density(
        u2, *_variance_proposal(w)
    )


@exact_kernel
def split(law: Fields) -> float:
    w = law.share
    u1, u2 = fraction_draw(law.rng, _ALIKE, _ALIKE), fraction_draw(law.rng, *_variance_proposal(w))
    return split_moments(law.mu, law.sigma, law.count, w, u1, u2) - _log_proposal(w, u1, u2)


@exact_kernel
def merge(law: Fields) -> float:
    w, last = law.share, law.count - 1
    u1, u2 = merge_moments(law.mu, law.sigma, last, w)
    return _log_proposal(w, u1, u2) - split_moments(
        law.mu.copy(), law.sigma.copy(), last, w, u1, u2
    )
