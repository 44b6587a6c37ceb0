"""Asymmetric Laplace noise about a line.

The law's constants are ``tau``, a typical step of the line, and the scale if that is fixed; if it
is not, the scale is the law's parameter.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.blocks.glm.exact import set_normal_law
from pymc_regimes.blocks.glm.lines import gathered, noise_factors, predict_along_path
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined, kernel
from pymc_regimes.kernels.numerics.priors import draw_variances
from pymc_regimes.likelihoods.quantile.laplace import loss_of, make_normal


@inlined
def scale_of(batch: Fields, parameters: Floats) -> float:
    return parameters[0] if parameters.size else batch.constants[2]


@exact_kernel
def log_density(batch: Fields) -> None:
    scale, tau = scale_of(batch, batch.parameters), batch.constants[0]
    y, eta, terms = batch.y, batch.eta, batch.log_density
    peak, rate = np.log(tau * (1.0 - tau) / scale), 1.0 / scale
    for t in range(batch.size):
        terms[t] = peak - rate * loss_of(y[t] - eta[t], tau)


@kernel
def moments(batch: Fields) -> None:
    """The quantile stands for the mean."""
    scale, tau = scale_of(batch, batch.parameters), batch.constants[0]
    batch.mean, batch.sd = batch.eta[0], scale * np.hypot(tau, 1.0 - tau) / (tau * (1.0 - tau))


@kernel
def augment(block: Fields) -> float:
    residuals, path, factors = block.y - predict_along_path(block), block.path, noise_factors(block)
    tau, power, by_regime = block.batch.constants[0], block.power, np.empty(block.count)
    if block.law_entries.size:  # each loss is exponential, and counts as two normal squares
        counts, losses = np.zeros(block.count), np.zeros(block.count)
        for t in range(path.size):
            if not np.isnan(residuals[t]):
                counts[path[t]] += 2.0 * power
                losses[path[t]] += 2.0 * power * loss_of(residuals[t], tau) / factors[t]
        draw_variances(block.priors, block.law_entries[: block.count, 0].copy(), counts, losses)
    for k in range(block.count):
        parameters = gathered(block.priors.values, block.law_entries[k])
        by_regime[k] = scale_of(block.batch, parameters) / power
    for t in range(path.size):
        factors[t] *= by_regime[path[t]]
    shifts, precisions = make_normal(block.rng, residuals, factors, tau)
    set_normal_law(block, residuals - shifts, precisions)
    return 1.0
