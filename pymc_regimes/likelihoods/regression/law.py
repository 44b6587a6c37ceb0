"""Normal or Student noise about a line. The law's parameters are sigma, and any ``nu``."""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.blocks.glm.exact import set_normal_law
from pymc_regimes.blocks.glm.lines import gathered, predict_along_path
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.priors import draw_variances
from pymc_regimes.kernels.numerics.tails import draw_weights, fill_column


@kernel
def log_density(batch: Fields) -> None:
    residuals, column = batch.y[: batch.size] - batch.eta[: batch.size], batch.log_density
    fill_column(column.reshape(-1, 1), 0, residuals, batch.parameters[0], batch.parameters[1:], 1.0)


@kernel
def moments(batch: Fields) -> None:
    batch.mean, batch.sd = batch.eta[0], batch.parameters[0]


@kernel
def draw_noise(block: Fields, residuals: Floats) -> Floats:
    """Redraw ``nu``, each observation's weight and the sigmas; give the precisions that result."""
    priors, path, entries = block.priors, block.path, block.law_entries[: block.count, 0].copy()
    sigmas, z = gathered(priors.values, entries), np.empty(path.size)
    for t in range(path.size):
        z[t] = residuals[t] / sigmas[path[t]]
    last = block.law_entries[0, -1]
    nu = priors.values[last : last + block.law_entries.shape[1] - 1]  # empty if the noise is normal
    weights = draw_weights(block.rng, z, nu, priors.arguments[last], block.power)
    counts, squares = np.zeros(entries.size), np.zeros(entries.size)
    for t in range(path.size):
        if not np.isnan(residuals[t]):
            counts[path[t]] += block.power
            squares[path[t]] += weights[t] * residuals[t] ** 2
    draw_variances(priors, entries, counts, squares)
    sigmas = gathered(priors.values, entries)
    for t in range(path.size):
        weights[t] /= sigmas[path[t]] ** 2
    return weights


@kernel
def augment(block: Fields) -> float:
    residuals = block.y - predict_along_path(block)
    set_normal_law(block, residuals, draw_noise(block, residuals))
    return 1.0
