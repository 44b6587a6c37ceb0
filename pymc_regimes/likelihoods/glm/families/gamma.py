"""Positive amounts, whose log mean is a line and whose sd is the mean over ``sqrt(shape)``."""

import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.blocks.contract import Observed
from pymc_regimes.blocks.glm import Law
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.exponential import exp_in_place
from pymc_regimes.likelihoods.glm.block import StreamBlock
from pymc_regimes.likelihoods.glm.stream import Built, Family, LinkScales, Stream
from pymc_regimes.likelihoods.glm.supports import Positives

_LARGEST_LOG = 300.0


@kernel
def _ratios(batch: Fields) -> Floats:
    """Give each observation over its mean, in the room for the weights."""
    log_y, eta, ratios = batch.extras[0], batch.eta, batch.weights[: batch.size]
    for t in range(ratios.size):
        ratios[t] = min(log_y[t] - eta[t], 2 * _LARGEST_LOG)
    exp_in_place(ratios, -2 * _LARGEST_LOG)
    return ratios


@kernel
def _log_density(batch: Fields) -> None:
    log_y, eta, terms, ratios = batch.extras[0], batch.eta, batch.log_density, _ratios(batch)
    shape = batch.parameters[0]
    constant = shape * np.log(shape) - math.lgamma(shape)
    for t in range(ratios.size):
        terms[t] = constant + shape * (log_y[t] - eta[t] - ratios[t]) - log_y[t]


@kernel
def _derivatives(batch: Fields) -> None:
    scores, weights, shape = batch.scores, _ratios(batch), batch.parameters[0]
    for t in range(weights.size):
        weights[t] *= shape
        scores[t] = weights[t] - shape


@kernel
def _moments(batch: Fields) -> None:
    batch.mean = np.exp(batch.eta[0])
    batch.sd = batch.mean / np.sqrt(batch.parameters[0])


@dataclass(frozen=True, eq=False)
class GammaStream(StreamBlock):
    def extras(self, model: pm.Model, data: Observed) -> list[Floats]:
        return [np.log(data.y)]

    def law(self) -> Law:
        return Law(
            log_density=_log_density,
            derivatives=_derivatives,
            moments=_moments,
            link=lambda y, log_y: log_y.copy(),
        )


def _add(stream: Stream) -> Built:
    scales = stream.measure(np.log, "shape")
    log_mean = pt.clip(stream.add_line(LinkScales.of(scales)), -_LARGEST_LOG, _LARGEST_LOG)
    # One over the shape is about the variance of the logarithm.
    prior = stream.prior.shape or (1.0, 0.1 * scales.noise**2)
    shape = stream.add_noise(Prior("Gamma", *prior), scales.sd**-2)
    return Built(pm.Gamma.dist(shape, shape * pt.exp(-log_mean)), stream.block(GammaStream))


GAMMA = Family(_add, Positives, "shape", ("shape",), edges=(0.0,))
