"""The asymmetric Laplace law, in compiled code."""

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined, kernel


@inlined
def loss_of(residual: float, tau: float) -> float:
    """Give the check loss."""
    return max(residual * tau, residual * (tau - 1.0))


@exact_kernel
def fill_column(
    table: Floats, k: int, residuals: Floats, scale: float, tau: float, power: float
) -> None:
    """Write ``power`` times one regime's log densities."""
    constant, rate = power * np.log(tau * (1.0 - tau) / scale), power / scale
    for t in range(residuals.size):
        table[t, k] = (
            0.0 if np.isnan(residuals[t]) else constant - rate * loss_of(residuals[t], tau)
        )


@kernel
def total_loss(residuals: Floats, tau: float) -> tuple[float, float]:
    """Count the residuals that are not NaN, and add up their losses."""
    count = total = 0.0
    for residual in residuals:
        if not np.isnan(residual):
            count, total = count + 1.0, total + loss_of(residual, tau)
    return count, total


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
