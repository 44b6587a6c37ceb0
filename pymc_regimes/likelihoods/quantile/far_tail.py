"""Further moves that keep `SwitchingQuantile` mixing where ``tau`` is near zero or one."""

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.blocks.glm.gaussian import columns_in, expand, posterior
from pymc_regimes.blocks.glm.lines import (
    Points,
    fill_column,
    gathered,
    group_line,
    group_points,
    n_groups,
    predict,
    predict_in_regime,
    store_line,
)
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.compiler.record import run
from pymc_regimes.kernels.numerics.densities import log_normal
from pymc_regimes.kernels.numerics.linear import solve_upper, squared_length
from pymc_regimes.kernels.numerics.priors import log_prior
from pymc_regimes.kernels.numerics.random import accepts, normal_draw
from pymc_regimes.likelihoods.quantile.laplace import loss_of
from pymc_regimes.likelihoods.quantile.law import scale_of

_WORK_PER_MOVE = 30_000  # table cells that each extra move may touch in a sweep


@kernel
def _surroundings(
    block: Fields, g: int, used: Ints, points: Points, line: Floats
) -> tuple[float, Floats]:
    """Factorise a precision that grows towards each point near a line, and centre it there.

    Returns the log posterior plus half the log determinant, and the factor.
    """
    tau, total = block.batch.constants[0], 0.0
    weights = predict(points.offsets, line, points.matrix)
    for i in range(len(points.parameters)):
        scale = scale_of(block.batch, points.parameters[i]) / block.power
        span = slice(points.bounds[i], points.bounds[i + 1])
        y, own = gathered(block.y, points.times)[span], weights[span]
        for t in range(y.size):
            residual = y[t] - own[t]
            total -= loss_of(residual, tau) / scale
            own[t] = 1.0 / (residual**2 + scale**2)
    expand(block, g, line, points.matrix, weights, np.zeros(weights.size))
    factor = posterior(block, g, used)
    for i, j in enumerate(used):
        total += np.log(factor[i, i]) + log_normal(line[j], block.means[g, j], block.sds[g, j])
    return total, factor


@kernel
def dikin_walk(block: Fields) -> float:
    """Move each group's coefficients by Metropolis steps that the nearest points shape.

    The points act as walls, and the posterior is a narrow corner or edge between them, in which
    the mixing variables pin the coefficients.
    """
    rng, used = block.rng, columns_in(block)
    size, step = used.size, np.empty(used.size)
    for g in range(n_groups(block)):
        points, line = group_points(block, g), group_line(block, g)
        current, factor = _surroundings(block, g, used, points, line)
        for _ in range(min(max(_WORK_PER_MOVE // block.rows.size, 2), 4 * size**2)):
            for i in range(size):
                step[i] = normal_draw(rng)
            solve_upper(factor, step)
            length, candidate = np.exp(2.0 * rng.random() - 0.7) / np.sqrt(size), line.copy()
            for i, j in enumerate(used):
                candidate[j] += length * step[i] * block.sds[g, j]
            proposed, other = _surroundings(block, g, used, points, candidate)
            return_trip = 0.5 * (squared_length(factor, step) - squared_length(other, step))
            if accepts(rng, proposed - current + return_trip):
                current, factor, line = proposed, other, candidate
        store_line(block, g, line)
    return 1.0


@kernel
def _retabulate(block: Fields, k: int) -> None:
    fill_column(block, k, k, predict_in_regime(block, k))


@kernel
def shift_levels(block: Fields) -> None:
    """Move regimes' own intercepts and scales by Metropolis, with the path summed out.

    Given the path, a far quantile cannot pass a point of its own regime.
    """
    rng, values, (tau, reach, _) = block.rng, block.priors.values, block.batch.constants
    current = run(block.likelihood) + log_prior(block.priors)
    for _ in range(min(max(_WORK_PER_MOVE // (block.count * block.y.size), 2), 10 * block.count)):
        k, kept, log_jacobian = int(rng.random() * block.count), values.copy(), 0.0
        step = reach * np.exp(1.0 - 4.0 * rng.random() ** 2) * normal_draw(rng)
        values[block.entries[k, 0]] += step
        for scale in block.law_entries[k]:
            if rng.random() < 0.5:  # keep the regime's mean
                values[scale] -= step * tau * (1.0 - tau) / (1.0 - 2.0 * tau)
            else:
                log_jacobian = 0.7 * normal_draw(rng)
                values[scale] *= np.exp(log_jacobian)
        proposed = log_prior(block.priors)
        if np.isfinite(proposed):  # a negative scale is not
            _retabulate(block, k)
            proposed += run(block.likelihood)
        if accepts(rng, proposed - current + log_jacobian):
            current = proposed
            continue
        for i in range(values.size):
            values[i] = kept[i]
        _retabulate(block, k)
