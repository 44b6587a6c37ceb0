"""Angles, whose mean direction is a line wound round the circle."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._angles import circular_sd
from pymc_regimes._typing import Fields, Floats
from pymc_regimes.blocks.contract import Observed, Values
from pymc_regimes.blocks.glm import Law
from pymc_regimes.blocks.linear import INTERCEPT
from pymc_regimes.blocks.ordering import MEAN, Key
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.special import scaled_bessel, shortest_turn
from pymc_regimes.likelihoods.glm.block import StreamBlock
from pymc_regimes.likelihoods.glm.stream import Built, Family, LinkScales, Stream
from pymc_regimes.likelihoods.glm.supports import Angles

_UNIFORM = 1e3  # as the scale of a direction's prior
_LARGEST_SD = 1.0  # of a slope's effect, and between series; more would wind round the circle


@inlined
def _resultant(kappa: float) -> float:
    """Give the mean cosine of an angle's distance from the mean direction."""
    return scaled_bessel(1, kappa) / scaled_bessel(0, kappa)


@kernel
def _log_density(batch: Fields) -> None:
    cosines, sines, eta, terms = batch.extras[0], batch.extras[1], batch.eta, batch.log_density
    kappa, east, north = batch.parameters[0], 0.0, 0.0
    constant = np.log(2 * np.pi * scaled_bessel(0, kappa))
    for t in range(batch.size):
        if t == 0 or eta[t] != eta[t - 1]:  # without predictors, the first serves all
            east, north = np.cos(eta[t]), np.sin(eta[t])
        terms[t] = kappa * (cosines[t] * east + sines[t] * north - 1.0) - constant


@kernel
def _derivatives(batch: Fields) -> None:
    cosines, sines, eta, kappa = batch.extras[0], batch.extras[1], batch.eta, batch.parameters[0]
    scores, weights, weight, east, north = (
        batch.scores,
        batch.weights,
        kappa * _resultant(kappa),
        0.0,
        0.0,
    )
    for t in range(batch.size):
        if t == 0 or eta[t] != eta[t - 1]:
            east, north = np.cos(eta[t]), np.sin(eta[t])
        scores[t], weights[t] = kappa * (sines[t] * east - cosines[t] * north), weight


@kernel
def _moments(batch: Fields) -> None:
    """Directions near -pi and pi are alike, which only their cosine and sine show."""
    batch.mean = shortest_turn(batch.eta[0])
    batch.sd = np.sqrt(-2.0 * np.log(_resultant(batch.parameters[0])))
    batch.features[0], batch.features[1] = np.cos(batch.mean), np.sin(batch.mean)


@kernel
def _guess(block: Fields) -> float:
    """Unwrap the angles about the mean direction of all that share their intercept."""
    y, path, guesses, cosines, sines = (
        block.y,
        block.path,
        block.guesses,
        block.extras[0],
        block.extras[1],
    )
    is_apart = block.entries[0, 0] != block.entries[-1, 0]
    east, north = np.zeros(len(block.entries)), np.zeros(len(block.entries))
    for t in range(y.size):
        east[path[t] * is_apart] += cosines[t]
        north[path[t] * is_apart] += sines[t]
    directions = np.arctan2(north, east)
    for t in range(y.size):
        centre = directions[path[t] * is_apart]
        guesses[t] = centre + shortest_turn(y[t] - centre)
    return 1.0


@dataclass(frozen=True, eq=False)
class VonMisesStream(StreamBlock):
    @property
    def features(self) -> list[str]:
        return [*super().features, "cosine", "sine"]

    @property
    def keys(self) -> list[Key]:
        return super().keys[:-2]

    @property
    def angle_keys(self) -> list[Key]:
        return [MEAN]

    @property
    def can_relocate(self) -> bool:
        return False  # its guesses follow the path, which that move changes

    def extras(self, model: pm.Model, data: Observed) -> list[Floats]:
        return [np.cos(data.y), np.sin(data.y)]

    def law(self) -> Law:
        return Law(
            log_density=_log_density, derivatives=_derivatives, moments=_moments, guess=_guess
        )

    def by_name(self, coef: Floats) -> Values:
        """The mean direction stands for the intercept, which no plain average would suit."""
        return {name: x for name, x in super().by_name(coef).items() if name != INTERCEPT}


def _spread(angles: Floats) -> float:
    """Give a circular sd, or the largest allowed if it is more than that or unknown."""
    seen = angles[~np.isnan(angles)]
    return min(circular_sd(seen), _LARGEST_SD) if seen.size and np.ptp(seen) else _LARGEST_SD


def _add(stream: Stream) -> Built:
    values, sd = stream.data.values, _spread(stream.data.values)
    centre = float(np.angle(np.nansum(np.exp(1j * values))))
    scales = LinkScales(centre, _UNIFORM, min(2.5 * sd, _LARGEST_SD), sd, sd)
    eta = stream.add_line(scales, is_of_angles=True)
    # One over kappa is about the variance.
    prior = stream.prior.kappa or (1.0, 0.1 * min(_spread(np.diff(values)), sd) ** 2)
    kappa = stream.add_noise(Prior("Gamma", *prior), sd**-2)
    law = pm.VonMises.dist(pt.arctan2(pt.sin(eta), pt.cos(eta)), kappa)
    return Built(law, stream.block(VonMisesStream))


VON_MISES = Family(_add, Angles, "kappa", ("kappa",))
