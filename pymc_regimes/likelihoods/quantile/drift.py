"""The kernels of `DynamicQuantile`: its update, and a filter that sums its level out."""

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.random import gamma_draw, slice_scale
from pymc_regimes.likelihoods.quantile.laplace import fill_column, loss_of, make_normal, total_loss


@kernel
def _draw_walk(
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
def tabulate(law: Fields) -> None:
    fill_column(law.table, 0, law.y - law.level.ravel(), law.scale, law.tau, 1.0)


@kernel
def update(law: Fields) -> float:
    rng, shape, residuals = law.rng, law.level.shape, law.y - law.level.ravel()
    if law.a:
        count, loss = total_loss(residuals, law.tau)
        law.scale = 1.0 / gamma_draw(rng, law.a + count, law.b + loss)
    shifts, flat = make_normal(rng, residuals, np.full(residuals.size, law.scale), law.tau)
    y, precisions = (law.y - shifts).reshape(shape), flat.reshape(shape)
    level = _draw_walk(rng, y, precisions, law.drift, law.initial[0], law.initial[1])

    # The drift is drawn given the steps, then again given the steps in its own units,
    # which mixes well whether it is large or small (Yu and Meng, 2011).
    rate, squares, n_steps = 0.5 / law.drift_scale**2, 0.0, level.size - len(level)
    for n, t in np.ndindex(shape):
        squares += (level[n, t] - level[n, max(t - 1, 0)]) ** 2
    drift = slice_scale(rng, law.drift**2, (1 - n_steps) / 2, rate, squares / 2, 0.0, 0.0) ** 0.5
    precision, total = 2.0 * rate, 0.0
    for n, t in np.ndindex(shape):
        if precisions[n, t] > 0.0:
            units = (level[n, t] - level[n, 0]) / drift
            precision += precisions[n, t] * units**2
            total += precisions[n, t] * units * (y[n, t] - level[n, 0])
    signed = (total + np.sqrt(precision) * rng.standard_normal()) / precision
    for n, t in np.ndindex(shape):
        law.level[n, t] = level[n, 0] + signed * (level[n, t] - level[n, 0]) / drift
    law.drift = abs(signed)
    return 1.0


@kernel
def filter_walk(
    rng: Generator,
    y: Floats,
    tau: float,
    scale: float,
    drift: float,
    sd: float,
    particles: Floats,
) -> Floats:
    """Run a particle filter on a drifting quantile, in place. Its first step has the given sd.

    The columns are the one-step log density and distribution function, the predicted mean
    and variance, the filtered mean and variance, and one predicted particle.
    """
    result, n_particles = np.zeros((y.size, 7)), particles.size
    weights = np.empty(n_particles)
    for t in range(y.size):
        for i in range(n_particles):
            particles[i] += (drift if t > 0 else sd) * rng.standard_normal()
        result[t, 2], result[t, 3] = particles.mean(), particles.var()
        result[t, 6] = particles[int(rng.random() * n_particles)]
        if not np.isnan(y[t]):
            least = np.inf
            for i in range(n_particles):
                weights[i] = loss_of(y[t] - particles[i], tau) / scale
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
