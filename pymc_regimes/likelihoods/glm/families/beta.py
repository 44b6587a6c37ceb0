"""Proportions, whose mean has log odds on a line, and whose spread falls with the precision."""

import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, logit

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.blocks.contract import Observed
from pymc_regimes.blocks.glm import Law
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.special import digamma, logistic, trigamma
from pymc_regimes.likelihoods.glm.block import StreamBlock
from pymc_regimes.likelihoods.glm.stream import Built, Family, LinkScales, Stream
from pymc_regimes.likelihoods.glm.supports import Proportions

_LARGEST_LOG_ODDS = 80.0


@inlined
def _shapes(eta: float, precision: float) -> tuple[float, float]:
    eta = min(max(eta, -_LARGEST_LOG_ODDS), _LARGEST_LOG_ODDS)
    return precision * logistic(eta), precision * logistic(-eta)


@kernel
def _log_density(batch: Fields) -> None:
    log_y, log_rest, eta, terms = batch.extras[0], batch.extras[1], batch.eta, batch.log_density
    precision, a, b, constant = batch.parameters[0], 0.0, 0.0, 0.0
    log_total = math.lgamma(precision)
    for t in range(batch.size):
        if t == 0 or eta[t] != eta[t - 1]:  # without predictors, the first serves all
            a, b = _shapes(eta[t], precision)
            constant = log_total - math.lgamma(a) - math.lgamma(b)
        terms[t] = constant + (a - 1.0) * log_y[t] + (b - 1.0) * log_rest[t]


@kernel
def _derivatives(batch: Fields) -> None:
    log_y, log_rest, eta, precision = (
        batch.extras[0],
        batch.extras[1],
        batch.eta,
        batch.parameters[0],
    )
    scores, weights, slope, expected, weight = batch.scores, batch.weights, 0.0, 0.0, 0.0
    for t in range(batch.size):
        if t == 0 or eta[t] != eta[t - 1]:
            a, b = _shapes(eta[t], precision)
            slope, expected = a * b / precision, digamma(a) - digamma(b)
            weight = slope**2 * (trigamma(a) + trigamma(b))
        scores[t], weights[t] = slope * (log_y[t] - log_rest[t] - expected), weight


@kernel
def _moments(batch: Fields) -> None:
    batch.mean, rest = _shapes(batch.eta[0], 1.0)
    batch.sd = np.sqrt(batch.mean * rest / (1.0 + batch.parameters[0]))


@dataclass(frozen=True, eq=False)
class BetaStream(StreamBlock):
    def extras(self, model: pm.Model, data: Observed) -> list[Floats]:
        return [np.log(data.y), np.log1p(-data.y)]

    def law(self) -> Law:
        return Law(
            log_density=_log_density,
            derivatives=_derivatives,
            moments=_moments,
            link=lambda y, log_y, log_rest: log_y - log_rest,
        )


def _add(stream: Stream) -> Built:
    scales = stream.measure(logit, "precision")
    eta = pt.clip(stream.add_line(LinkScales.of(scales)), -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
    # The variance of the log odds is about one over precision * mean * (1 - mean).
    typical = float(np.mean(expit(scales.values) * expit(-scales.values)))
    prior = stream.prior.precision or (1.0, 0.1 * typical * scales.noise**2)
    precision = stream.add_noise(Prior("Gamma", *prior), 1 + 1 / (typical * scales.sd**2))
    law = pm.Beta.dist(precision * pt.sigmoid(eta), precision * pt.sigmoid(-eta))
    return Built(law, stream.block(BetaStream))


BETA = Family(_add, Proportions, "precision", ("precision",), edges=(0.0, 1.0))
