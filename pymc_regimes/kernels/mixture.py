"""The work on every observation in a normal mixture; parameters are regime by component."""

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.exponential import exp_in_place
from pymc_regimes.kernels.inference import pick
from pymc_regimes.kernels.jit import exact_kernel, kernel
from pymc_regimes.kernels.normal import HALF_LOG_TWO_PI
from pymc_regimes.kernels.random import dirichlet_draw, gamma_draw, slice_scale

_CHUNK = 512  # keeps the working arrays in the fastest cache


@exact_kernel
def _component_masses(
    y: Floats, weights: Floats, means: Floats, sigma: Floats
) -> tuple[Floats, Floats]:
    """Give one regime's weighted densities, component by time, over the largest; and its log."""
    masses, largest = np.empty((weights.size, y.size)), np.full(y.size, -np.inf)
    for j in range(weights.size):
        mean, factor = means[j], -0.5 / sigma[j] ** 2
        constant = np.log(weights[j] / sigma[j]) - HALF_LOG_TWO_PI
        for t in range(y.size):
            masses[j, t] = factor * (y[t] - mean) ** 2 + constant
            largest[t] = max(largest[t], masses[j, t])
    for j in range(weights.size):
        for t in range(y.size):
            masses[j, t] -= largest[t]
    exp_in_place(masses.ravel(), -690.0)
    return masses, largest


@kernel
def tabulate(y: Floats, weights: Floats, means: Floats, sigma: Floats) -> Floats:
    """Give each regime's log density, with its components summed out."""
    table = np.empty((y.size, weights.shape[0]))
    for start in range(0, y.size, _CHUNK):
        chunk, rows = y[start : start + _CHUNK], table[start : start + _CHUNK]
        for i in range(weights.shape[0]):
            masses, largest = _component_masses(chunk, weights[i], means[i], sigma[i])
            for j in range(1, weights.shape[1]):
                for t in range(chunk.size):
                    masses[0, t] += masses[j, t]
            for t in range(chunk.size):
                rows[t, i] = 0.0 if np.isnan(chunk[t]) else largest[t] + np.log(masses[0, t])
    return table


@kernel
def draw_cells(
    y: Floats, regimes: Ints, weights: Floats, means: Floats, sigma: Floats, uniforms: Floats
) -> Ints:
    """Draw each time's component, numbered through all regimes; -1 where the regime is."""
    cells, width = np.full(y.size, -1), weights.shape[1]
    members, values, work = np.empty(y.size + 1, np.int64), np.empty(y.size + 1), np.empty(width)
    for i in range(weights.shape[0]):
        count = 0
        for t in range(y.size):
            members[count], values[count] = t, y[t]
            count += regimes[t] == i
        masses, _ = _component_masses(values[:count], weights[i], means[i], sigma[i])
        for n in range(count):
            for j in range(width):
                work[j] = masses[j, n]
            cells[members[n]] = i * width + pick(work, width, uniforms[members[n]])
    return cells


@kernel
def draw_weights(rng: Generator, concentration: Floats) -> Floats:
    """Draw a Dirichlet row for each regime."""
    weights = np.empty_like(concentration)
    for i in range(weights.shape[0]):
        dirichlet_draw(rng, concentration[i], weights[i])
    return weights


@kernel
def draw_precisions(
    rng: Generator,
    h: float,
    h_i: Floats,
    h_ij: Floats,
    pairs: Floats,
    contrast_squares: Floats,
    counts: Floats,
    squares: Floats,
) -> float:
    """Redraw the three levels of precision, the lower two in place; ``pairs`` holds s2 and nu.

    The data fix only the levels' product, so plain conditionals would creep along that
    ridge. Each level is therefore also traded against the one below it.
    """
    (s2, nu), (s2_i, nu_i), (s2_ij, nu_ij) = pairs
    size, width = counts.shape
    total_squares, total_count = s2, nu
    for i in range(size):
        weighted = contrast_squares[i]
        for j in range(width):
            h_ij[i, j] = gamma_draw(
                rng, (nu_ij + counts[i, j]) / 2, (s2_ij + h * h_i[i] * squares[i, j]) / 2
            )
            weighted += h_ij[i, j] * squares[i, j]
        count = counts[i].sum() + width - 1
        h_i[i] = gamma_draw(rng, (nu_i + count) / 2, (s2_i + h * weighted) / 2)
        total_squares, total_count = total_squares + h_i[i] * weighted, total_count + count
    h = gamma_draw(rng, total_count / 2, total_squares / 2)

    for i in range(size):
        power, rate = (nu_i + width - 1 - width * nu_ij) / 2, (s2_i + h * contrast_squares[i]) / 2
        traded = slice_scale(rng, h_i[i], power, rate, s2_ij * h_i[i] * h_ij[i].sum() / 2, 0.0, 0.0)
        for j in range(width):
            h_ij[i, j] *= h_i[i] / traded
        h_i[i] = traded
    traded = slice_scale(rng, h, (nu - size * nu_i) / 2, s2 / 2, s2_i * h * h_i.sum() / 2, 0.0, 0.0)
    for i in range(size):
        h_i[i] *= h / traded
    return traded
