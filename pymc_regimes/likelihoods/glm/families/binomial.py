"""Successes in some trials, whose log odds are a line. Two symbols are a failure and a success."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, gammaln

from pymc_regimes._typing import Fields, Floats, Tensor
from pymc_regimes.blocks.contract import Observed, Values
from pymc_regimes.blocks.glm import Law, counts
from pymc_regimes.inputs import TRIALS, probability_names
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.special import logistic, softplus
from pymc_regimes.likelihoods.glm.block import StreamBlock
from pymc_regimes.likelihoods.glm.products import SymbolsBlock
from pymc_regimes.likelihoods.glm.stream import Built, Family, LinkScales, Stream
from pymc_regimes.likelihoods.glm.supports import Wholes


@kernel
def _log_density(batch: Fields) -> None:
    y, trials, eta, terms, log_total = batch.y, batch.extras[0], batch.eta, batch.log_density, 0.0
    for t in range(batch.size):
        if t == 0 or eta[t] != eta[t - 1]:  # without predictors, the first serves all
            log_total = softplus(eta[t])
        terms[t] = y[t] * eta[t] - trials[t] * log_total


@kernel
def _derivatives(batch: Fields) -> None:
    y, trials, eta, chance, variance = batch.y, batch.extras[0], batch.eta, 0.0, 0.0
    scores, weights = batch.scores, batch.weights
    for t in range(batch.size):
        if t == 0 or eta[t] != eta[t - 1]:
            chance = logistic(eta[t])
            variance = max(chance * (1.0 - chance), 1e-16)
        scores[t], weights[t] = y[t] - trials[t] * chance, trials[t] * variance


@kernel
def _moments(batch: Fields) -> None:
    batch.mean = max(batch.extras[0, 0], 1.0) * logistic(batch.eta[0])
    batch.sd = max(np.sqrt(batch.mean * logistic(-batch.eta[0])), 1e-100)


@dataclass(frozen=True, eq=False)
class BinomialStream(StreamBlock):
    """``trials`` is their number, or the name of the data variable that holds them."""

    trials: int | str

    def extras(self, model: pm.Model, data: Observed) -> list[Floats]:
        if isinstance(self.trials, str):
            return [counts.size_values(model, self.trials, data)]
        return [np.full(data.y.size, float(self.trials))]

    def law(self) -> Law:
        return Law(
            log_density=_log_density,
            derivatives=_derivatives,
            moments=_moments,
            link=lambda y, n: np.log((y + 0.5) / (n - y + 0.5)),
            log_base=lambda y, n: gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1),
        )

    def by_name(self, coef: Floats) -> Values:
        return super().by_name(coef) or ({} if self.trials == 1 else {"p": expit(coef[..., 0])})


@dataclass(frozen=True, eq=False)
class EventBlock(BinomialStream):
    """Whether an observation has one ``value``."""

    value: float

    def response(self, y: Floats) -> Floats:
        return 1.0 * (y == self.value)


def log_odds_of(successes: float, failures: float) -> float:
    """Estimate log odds, finitely even if nothing was seen."""
    return float(np.log((successes + 0.5) / (failures + 0.5)))


def _add_two_symbols(stream: Stream, names: list[str]) -> Built:
    if len(names) > 2 or stream.sizes != 1:
        raise ValueError(
            f'The family "binomial" takes counts, or two symbols without trials; not '
            f'{stream.symbols.tolist()}. Use "categorical" for more.'
        )
    chance = pt.sigmoid(_add_line(stream))
    block = SymbolsBlock.of(
        stream.builder, [stream.block(BinomialStream, 1)], tuple(names), label=stream.place["label"]
    )
    return Built(pm.Categorical.dist(pt.stack([1 - chance, chance], -1)), block)


def _add_line(stream: Stream) -> Tensor:
    is_seen = ~stream.data.is_gap
    successes, trials = stream.data.values[is_seen].sum(), stream.size_values[is_seen].sum()
    return stream.add_line(LinkScales.of_log_odds(log_odds_of(successes, trials - successes)))


def _add(stream: Stream) -> Built:
    if (symbols := stream.symbols) is not None:
        return _add_two_symbols(stream, probability_names(symbols))
    trials = held = stream.sizes
    if isinstance(stream.sizes, tuple):
        trials, held = counts.size_tensor(stream.sizes[1]).astype("int64"), stream.sizes[1].name
    law = pm.Binomial.dist(trials, logit_p=_add_line(stream))
    return Built(law, stream.block(BinomialStream, held))


BINOMIAL = Family(_add, Wholes, holds="either", size=TRIALS)
