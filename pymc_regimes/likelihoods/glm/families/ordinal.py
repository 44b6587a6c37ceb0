"""Grades: the chance of at most grade ``j`` is the logistic of cutpoint ``j`` less a line.

The law's parameters are the gaps between the cutpoints, which are centred on zero.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._typing import Fields, Floats, Tensor
from pymc_regimes.blocks.contract import Values
from pymc_regimes.blocks.glm import Law
from pymc_regimes.blocks.glm.lines import (
    batch_density,
    cell_parameters,
    gathered,
    load_batch,
    n_series,
    predict_along_path,
    times_by_cell,
)
from pymc_regimes.blocks.glm.metropolis import Seen
from pymc_regimes.blocks.ordering import Key
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.inputs import plain_symbols, probability_names
from pymc_regimes.kernels.compiler.jit import exact_kernel, kernel
from pymc_regimes.kernels.numerics.priors import log_prior
from pymc_regimes.kernels.numerics.special import logistic, softplus
from pymc_regimes.likelihoods.glm.block import StreamBlock
from pymc_regimes.likelihoods.glm.stream import Built, Family, LinkScales, Stream
from pymc_regimes.likelihoods.glm.supports import Codes

_SPAN = 6.0  # the gaps' prior means add up to about this, in log odds
_SLICE_WIDTH, _MOST_SHRINKS = 4.0, 60


@exact_kernel
def _bounds(gaps: Floats) -> Floats:
    """Give the cutpoints, between minus and plus infinity."""
    bounds = np.zeros(gaps.size + 3)
    for j, gap in enumerate(gaps):
        bounds[j + 2] = bounds[j + 1] + gap
    bounds -= bounds.sum() / (gaps.size + 1)
    bounds[0], bounds[-1] = -np.inf, np.inf
    return bounds


@exact_kernel
def _log_density(batch: Fields) -> None:
    y, eta, terms, bounds = batch.y, batch.eta, batch.log_density, _bounds(batch.parameters)
    log_widths = np.log(-np.expm1(bounds[:-1] - bounds[1:]))
    last, known = np.full(log_widths.size, np.nan), np.zeros(log_widths.size)
    for t in range(batch.size):
        j = 0 if np.isnan(y[t]) else int(y[t])
        if eta[t] != last[j]:  # without predictors, the first of each grade serves all
            last[j] = eta[t]
            known[j] = (
                log_widths[j] - softplus(eta[t] - bounds[j + 1]) - softplus(bounds[j] - eta[t])
            )
        terms[t] = known[j]


@exact_kernel
def _derivatives(batch: Fields) -> None:
    y, eta, bounds = batch.y, batch.eta, _bounds(batch.parameters)
    for t in range(batch.size):
        j = 0 if np.isnan(y[t]) else int(y[t])
        below, above = logistic(bounds[j] - eta[t]), logistic(eta[t] - bounds[j + 1])
        batch.scores[t] = below - above
        batch.weights[t] = max(below * (1.0 - below) + above * (1.0 - above), 1e-16)


@exact_kernel
def _moments(batch: Fields) -> None:
    """The mean and sigma are those of the codes, and the features the grades' probabilities."""
    bounds, eta, mean, square = _bounds(batch.parameters), batch.eta[0], 0.0, 0.0
    for j in range(batch.features.size):
        batch.features[j] = chance = logistic(bounds[j + 1] - eta) - logistic(bounds[j] - eta)
        mean, square = mean + j * chance, square + j * j * chance
    batch.mean, batch.sd = mean, np.sqrt(max(square - mean**2, 1e-16))


@kernel
def _go(block: Fields, seen: Seen, kept: Floats, j: int, regimes: slice, distance: float) -> float:
    """Move one cutpoint against the line in some regimes, and give the log density there."""
    values, gaps = block.priors.values, block.law_entries
    fall = distance / (gaps.shape[1] + 1)  # of the intercept, since the cutpoints stay centred
    for k in range(regimes.start, regimes.stop):
        values[block.entries[k, 0]] = kept[block.entries[k, 0]] - fall
        for i in range(max(j - 1, 0), min(j + 1, gaps.shape[1])):
            values[gaps[k, i]] = kept[gaps[k, i]] + (distance if i < j else -distance)
            if not values[gaps[k, i]] > 0.0:
                return -np.inf
    total = log_prior(block.priors)
    for c in range(regimes.start * n_series(block), regimes.stop * n_series(block)):
        own = slice(seen.bounds[c], seen.bounds[c + 1])
        parameters = cell_parameters(block, c // n_series(block), c % n_series(block))
        load_batch(block, seen.times[own], seen.eta[own] - fall, parameters, True)
        total += batch_density(block, seen.repeats[own])
    return total


@kernel
def _draw_cutpoints(block: Fields) -> float:
    """Slice sample each cutpoint by itself. Beside a rare grade, no single gap could move it."""
    values, rng, (times, repeats, bounds) = (
        block.priors.values,
        block.rng,
        times_by_cell(block, 0, block.count),
    )
    gaps, intercepts = block.law_entries, block.entries[:, 0]
    is_apart = gaps[0, 0] != gaps[-1, 0] and intercepts[0] != intercepts[-1]
    seen = Seen(times, repeats, bounds, gathered(predict_along_path(block), times))
    for k in range(block.count if is_apart else 1):
        regimes = slice(k, k + 1 if is_apart else block.count)
        for j in range(gaps.shape[1] + 1):
            kept, below = values.copy(), _SLICE_WIDTH * rng.random()
            level = _go(block, seen, kept, j, regimes, 0.0) + np.log1p(-rng.random())
            above = _SLICE_WIDTH - below
            for turn in range(_MOST_SHRINKS + 1):
                distance = ((below + above) * rng.random() - below) * (turn < _MOST_SHRINKS)
                if _go(block, seen, kept, j, regimes, distance) > level:
                    break
                below, above = (-distance, above) if distance < 0.0 else (below, distance)
            own = slice(
                bounds[regimes.start * n_series(block)], bounds[regimes.stop * n_series(block)]
            )
            seen.eta[own] -= distance / (gaps.shape[1] + 1)
    return 1.0


@dataclass(frozen=True, eq=False)
class OrdinalStream(StreamBlock):
    """``names`` are those of the grades' probabilities."""

    names: tuple[str, ...]

    @property
    def features(self) -> list[str]:
        return [*super().features, *map(self.labelled, self.names)]

    @property
    def keys(self) -> list[Key]:
        chances = [Key(self.labelled(name), "quantity") for name in self.names]
        return super().keys[: -len(chances)] + chances

    @property
    def orders(self) -> list[str]:
        return [*super().orders, *map(self.labelled, self.names)]

    def law(self) -> Law:
        return Law(
            log_density=_log_density, derivatives=_derivatives, moments=_moments, link=np.zeros_like
        )

    def _metropolis_update(self) -> tuple[Any, ...]:
        lines, *others = super()._metropolis_update()
        return lines, _draw_cutpoints if len(self.names) > 2 else None, *others

    def quantities(self, draws: Values) -> Values:
        return {}  # the grades' probabilities say more than their gaps


def _add_gaps(stream: Stream, grades: list[Any]) -> Tensor:
    """Add the width of each grade but the first and last, and give them by regime."""
    builder, shape = stream.builder, (stream.builder.size, len(grades) - 2)
    prior = stream.prior.gaps or (2.0, 2.0 * (len(grades) - 1) / _SPAN)
    start, dims = (
        prior[0] / prior[1],
        (builder.dim, builder.coordinate("inner_grade", grades[1:-1])),
    )
    if stream.noise_switches:
        return builder.free("gaps", Prior("Gamma", *prior, shape=shape), start, dims)
    shared = builder.free("shared_gaps", Prior("Gamma", *prior, shape=shape[1:]), start, dims[1:])
    return pt.broadcast_to(shared, shape)


def _add(stream: Stream) -> Built:
    builder, symbols = stream.builder, stream.symbols
    if stream.by_series.keys() & {"sigma", "cutpoints"}:
        raise ValueError('The cutpoints of grades cannot vary by series. List "intercept" instead.')
    eta, grades = stream.add_line(LinkScales.of_log_odds(0.0, 3.0)), plain_symbols(symbols).tolist()
    cutpoints = pt.zeros((builder.size, 1))
    if len(grades) > 2:
        rises = np.triu(np.ones((len(grades) - 2, len(grades) - 1)), 1)
        centred = _add_gaps(stream, grades) @ (rises - rises.mean(1, keepdims=True))
        dims = builder.dim, builder.coordinate("grade", grades[:-1])
        cutpoints = builder.derived("cutpoints", centred, dims)
    # As in the kernels, a product keeps the digits that a difference of probabilities would lose.
    scores, ones = cutpoints - eta[..., None], pt.ones_like(eta[..., None])
    widths = -pt.expm1(cutpoints[:, :-1] - cutpoints[:, 1:]) * ones
    chances = pt.concatenate([pt.sigmoid(scores), ones], -1) * pt.concatenate(
        [ones, pt.sigmoid(-scores)], -1
    )
    law = pm.Categorical.dist(chances * pt.concatenate([ones, widths, ones], -1))
    return Built(law, stream.block(OrdinalStream, tuple(probability_names(symbols))))


ORDINAL = Family(_add, Codes, "cutpoints", ("gaps",), "grades")
