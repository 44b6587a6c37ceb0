"""The asymmetric Laplace likelihood, and moves that keep its sampler mixing in the far tail."""

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Bools, Floats, Ints, Width
from pymc_regimes.kernels.batched import forward
from pymc_regimes.kernels.jit import exact_kernel, inlined, kernel
from pymc_regimes.kernels.linear import factorise
from pymc_regimes.kernels.random import accepts


@inlined
def loss_of(residual: float, tau: float) -> float:
    """Give the check loss."""
    return max(residual * tau, residual * (tau - 1.0))


@exact_kernel
def tabulate(y: Floats, quantiles: Floats, scale: Floats, tau: float) -> Floats:
    """Give log densities, time by regime; ``quantiles`` is regime by time."""
    table = np.empty((y.size, scale.size))
    for k in range(scale.size):
        constant, rate = np.log(tau * (1.0 - tau) / scale[k]), 1.0 / scale[k]
        for t in range(y.size):
            table[t, k] = (
                0.0 if np.isnan(y[t]) else constant - rate * loss_of(y[t] - quantiles[k, t], tau)
            )
    return table


@kernel
def make_normal(
    rng: Generator, residuals: Floats, scales: Floats, tau: float
) -> tuple[Floats, Floats]:
    """Draw the mixing variables of Kozumi and Kobayashi (2011).

    Given them each residual is normal; returns its mean and its precision, zero at a gap.
    """
    spread = tau * (1.0 - tau)
    means, precisions = np.zeros(residuals.size), np.zeros(residuals.size)
    for t in range(residuals.size):
        if not np.isnan(residuals[t]):
            # The reciprocal of an inverse Gaussian, arranged so that nothing cancels.
            m, q = spread * abs(residuals[t]), spread * scales[t] * rng.standard_normal() ** 2
            v = m + q + np.sqrt(q * (q + 2.0 * m))
            v = v if rng.random() * (v + m) <= v else m * m / v
            v = max(v, 1e-12 * scales[t])
            means[t], precisions[t] = (1.0 - 2.0 * tau) / spread * v, spread / (2.0 * scales[t] * v)
    return means, precisions


@kernel
def _surroundings(
    rows: Floats,
    coefficients: Floats,
    scale: float,
    tau: float,
    precision: Floats,
    centre: Floats,
    factor: Floats,
) -> float:
    """Factorise a precision that grows towards each nearby point; ``rows`` is the design, then y.

    Returns the log posterior plus half the log determinant.
    """
    size, residuals = coefficients.size, rows[-1].copy()
    for a in range(size):
        for t in range(residuals.size):
            residuals[t] -= coefficients[a] * rows[a, t]
    total, weights, products = 0.0, np.empty(residuals.size), np.zeros((size + 1, size + 1))
    for t in range(residuals.size):
        total -= loss_of(residuals[t], tau) / scale
        weights[t] = 1.0 / (residuals[t] ** 2 + scale**2)
    for a in range(size):
        total += coefficients[a] * centre[a]
        for b in range(size):
            total -= 0.5 * coefficients[a] * precision[a, b] * coefficients[b]
        for b in range(a + 1):
            product = 0.0
            for t in range(residuals.size):
                product += weights[t] * rows[a, t] * rows[b, t]
            products[a, b] = product
    return total + factorise(products, precision, centre, np.arange(size), factor)[0]


@kernel
def dikin_walk(
    rng: Generator,
    rows: Floats,
    coefficients: Floats,
    scale: float,
    tau: float,
    precision: Floats,
    centre: Floats,
    n_steps: int,
) -> None:
    """Move one regime's coefficients in place, by Metropolis steps shaped by the nearest points.

    At extreme ``tau`` the points act as walls, and the posterior is a narrow corner or edge
    between them, in which the mixing variables pin the coefficients.
    """
    size = coefficients.size
    factor, other = np.zeros((size + 1, size)), np.zeros((size + 1, size))
    current, step = (
        _surroundings(rows, coefficients, scale, tau, precision, centre, factor),
        np.empty(size),
    )
    for _ in range(n_steps):
        length, log_ratio, candidate = (
            np.exp(2.0 * rng.random() - 0.7) / np.sqrt(size),
            -current,
            coefficients.copy(),
        )
        for a in range(size - 1, -1, -1):
            noise = rng.standard_normal()
            log_ratio, step[a] = log_ratio + 0.5 * noise**2, noise
            for b in range(a + 1, size):
                step[a] -= factor[b, a] * step[b]
            step[a] /= factor[a, a]
            candidate[a] += length * step[a]
        proposed = _surroundings(rows, candidate, scale, tau, precision, centre, other)
        for a in range(size):
            noise = 0.0
            for b in range(a, size):
                noise += other[b, a] * step[b]
            log_ratio -= 0.5 * noise**2
        if accepts(rng, log_ratio + proposed):
            current, factor, other = proposed, other, factor
            for a in range(size):
                coefficients[a] = candidate[a]


@kernel
def _fill_regime(
    table: Floats,
    mask: Floats,
    is_in: Bools,
    residuals: Floats,
    shift: float,
    scale: float,
    tau: float,
) -> None:
    constant, n_steps = np.log(tau * (1.0 - tau) / scale), table.shape[1]
    for j in np.flatnonzero(is_in):
        for n in range(table.shape[0]):
            for t in range(n_steps):
                residual = residuals[n * n_steps + t] - shift
                term = 0.0 if np.isnan(residual) else constant - loss_of(residual, tau) / scale
                table[n, t, j] = mask[n, t, j] + term


@kernel
def shift_levels(
    rng: Generator,
    trellis: tuple[Floats, Floats, Floats, Ints],
    width: Width,
    regimes: Ints,
    residuals: Floats,
    levels: Floats,
    scale: Floats,
    tau: float,
    prior: Floats,
    n_tries: int,
) -> None:
    """Move regimes' intercepts and scales in place, by Metropolis with the path summed out.

    Given the path, a far quantile cannot pass a point of its own regime. ``trellis`` has a
    mask for its table; ``levels`` are the intercepts less their prior mean; ``prior`` holds their
    prior sd, the data's sd, and the scale's a and b, which are zero if it is fixed.
    """
    init, weights, mask, edges = trellis
    level_sd, reach, a, b = prior
    table, shifts = np.empty(mask.shape), np.zeros(scale.size)
    for k in range(scale.size):
        _fill_regime(table, mask, regimes == k, residuals[k], 0.0, scale[k], tau)
    current = forward(init, weights, table, edges, width).sum()
    for _ in range(n_tries):
        k = int(rng.random() * scale.size)
        step = reach * np.exp(1.0 - 4.0 * rng.random() ** 2) * rng.standard_normal()
        new_scale, log_ratio = scale[k], -step * (levels[k] + step / 2) / level_sd**2
        if a > 0.0:
            if rng.random() < 0.5:  # keep the regime's mean
                new_scale -= step * tau * (1.0 - tau) / (1.0 - 2.0 * tau)
            else:
                new_scale *= np.exp(0.7 * rng.standard_normal())
                log_ratio += np.log(new_scale / scale[k])
            if new_scale <= 0.0:
                continue
            log_ratio += (a + 1.0) * np.log(scale[k] / new_scale) + b / scale[k] - b / new_scale
        _fill_regime(table, mask, regimes == k, residuals[k], shifts[k] + step, new_scale, tau)
        proposed = forward(init, weights, table, edges, width).sum()
        if accepts(rng, log_ratio + proposed - current):
            current, scale[k], shifts[k], levels[k] = (
                proposed,
                new_scale,
                shifts[k] + step,
                levels[k] + step,
            )
        else:
            _fill_regime(table, mask, regimes == k, residuals[k], shifts[k], scale[k], tau)
