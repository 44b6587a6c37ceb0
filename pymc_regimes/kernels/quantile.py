"""The asymmetric Laplace likelihood, and a quantile that drifts under it."""

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.jit import inlined, kernel


@inlined
def _loss(residual: float, tau: float) -> float:
    return max(residual * tau, residual * (tau - 1.0))


@kernel
def tabulate(y: Floats, quantiles: Floats, scale: Floats, tau: float) -> Floats:
    """Give log densities, time by regime; ``quantiles`` is regime by time."""
    table = np.empty((y.size, scale.size))
    for k in range(scale.size):
        constant, rate = np.log(tau * (1.0 - tau) / scale[k]), 1.0 / scale[k]
        for t in range(y.size):
            table[t, k] = (
                0.0 if np.isnan(y[t]) else constant - rate * _loss(y[t] - quantiles[k, t], tau)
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
def slice_line(
    rng: Generator,
    residuals: Floats,
    slopes: Floats,
    rate: float,
    tau: float,
    pull: float,
    curvature: float,
) -> float:
    """Slice-sample a distance along a line on which each residual falls at its slope.

    The log prior along it is ``pull * s - curvature * s**2 / 2``. At extreme ``tau`` the
    mixing variables pin the coefficients, and this move does not use them.
    """

    def log_density(s: float) -> float:
        loss = 0.0
        for t in range(residuals.size):
            loss += _loss(residuals[t] - s * slopes[t], tau)
        return s * (pull - 0.5 * curvature * s) - rate * loss

    level = log_density(0.0) + np.log1p(-rng.random())
    low = -8.0 * rng.random()
    high = low + 8.0
    for _ in range(200):
        s = low + (high - low) * rng.random()
        if log_density(s) >= level:
            return s
        low, high = (s, high) if s < 0.0 else (low, s)
    return 0.0


@kernel
def slice_coefficients(
    rng: Generator,
    design: Floats,
    y: Floats,
    groups: Ints,
    coefficients: Floats,
    directions: Floats,
    scale: Floats,
    tau: float,
    precision: Floats,
    centre: Floats,
) -> None:
    """Move each regime's coefficients, in place, along its own direction."""
    residuals, slopes = np.empty(y.size), np.empty(y.size)
    for k in range(scale.size):
        count, pull, curvature = 0, 0.0, 0.0
        for t in range(y.size):
            if groups[t] == k:
                residuals[count], slopes[count] = y[t], 0.0
                for a in range(centre.size):
                    residuals[count] -= coefficients[k, a] * design[a, t]
                    slopes[count] += directions[k, a] * design[a, t]
                count += 1
        for a in range(centre.size):
            pull += directions[k, a] * centre[a]
            for b in range(centre.size):
                pull -= directions[k, a] * precision[a, b] * coefficients[k, b]
                curvature += directions[k, a] * precision[a, b] * directions[k, b]
        s = slice_line(rng, residuals[:count], slopes[:count], 1.0 / scale[k], tau, pull, curvature)
        for a in range(centre.size):
            coefficients[k, a] += s * directions[k, a]


@kernel
def draw_walk(
    rng: Generator, y: Floats, precisions: Floats, drift: float, mean: float, sd: float
) -> Floats:
    """Draw random walks, one per row, given normal observations: the simulation smoother."""
    levels, variances = np.empty(y.shape), np.empty(y.shape[1])
    for n in range(y.shape[0]):
        level, variance = mean, sd**2
        for t in range(y.shape[1]):
            if precisions[n, t] > 0.0:
                variance /= 1.0 + variance * precisions[n, t]
                level += variance * precisions[n, t] * (y[n, t] - level)
            levels[n, t], variances[t] = level, variance
            variance += drift**2
        levels[n, -1] += np.sqrt(variances[-1]) * rng.standard_normal()
        for t in range(y.shape[1] - 2, -1, -1):
            gain = variances[t] / (variances[t] + drift**2)
            noise = np.sqrt(gain) * drift * rng.standard_normal()
            levels[n, t] += gain * (levels[n, t + 1] - levels[n, t]) + noise
    return levels


@kernel
def filter_walk(
    rng: Generator,
    y: Floats,
    tau: float,
    scale: float,
    drift: float,
    mean: float,
    sd: float,
    n_particles: int,
) -> Floats:
    """Run a particle filter on a drifting quantile.

    The columns are the one-step log density and distribution function, the predicted mean
    and variance, the filtered mean and variance, and one predicted particle.
    """
    result = np.zeros((y.size, 7))
    particles, weights = np.full(n_particles, mean), np.empty(n_particles)
    for t in range(y.size):
        for i in range(n_particles):
            particles[i] += (drift if t > 0 else sd) * rng.standard_normal()
        result[t, 2], result[t, 3] = particles.mean(), particles.var()
        result[t, 6] = particles[int(rng.random() * n_particles)]
        if not np.isnan(y[t]):
            least = np.inf
            for i in range(n_particles):
                weights[i] = _loss(y[t] - particles[i], tau) / scale
                least = min(least, weights[i])
            best = np.exp(-least)
            for i in range(n_particles):
                weights[i] = np.exp(least - weights[i])
                tail = weights[i] * best
                result[t, 1] += (
                    tau * tail if y[t] < particles[i] else 1.0 - (1.0 - tau) * tail
                ) / n_particles
            step = weights.mean()
            result[t, 0] = np.log(tau * (1.0 - tau) / scale * step) - least
            parents, j, gap = particles.copy(), 0, rng.random() * step - weights[0]
            for i in range(n_particles):  # systematic resampling
                while gap > 0.0 and j < n_particles - 1:
                    j += 1
                    gap -= weights[j]
                particles[i], gap = parents[j], gap + step
        result[t, 4], result[t, 5] = particles.mean(), particles.var()
    return result
