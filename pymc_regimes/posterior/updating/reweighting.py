"""Taking draws to the posterior of a longer series by importance resampling, if that is sound."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.posterior.fit.draws import Draws
from pymc_regimes.posterior.fit.series_fit import SeriesFit

_LEAST_WORTH = 0.5  # of a chain, as a share of what it had when it was sampled
_RARE = 0.01  # a new row is a surprise if fewer of the old ones scored as badly


def _scores(fit: SeriesFit) -> tuple[Floats, Floats]:
    """Give each draw's log likelihood, and each row's log score over all the draws."""
    totals, scores = np.empty(len(fit.draws)), np.full(fit.data.labels.shape, -np.inf)
    for i, terms in enumerate(fit.terms("one_step")):
        own = np.where(fit.is_scored, terms, 0.0)
        totals[i], scores = own.sum(), np.logaddexp(scores, own)
    return totals, scores - np.log(len(totals))


def _worth(weights: Floats, draws: Draws) -> float:
    """Give Kish's effective share of the poorest chain.

    The copies that an earlier update made stand together, and count as one heavier draw.
    """
    is_first = np.zeros(len(draws), bool)
    for values in draws.values.values():
        is_first[1:] |= (values[1:] != values[:-1]).reshape(len(draws) - 1, -1).any(1)
    runs = is_first.reshape(draws.shape).cumsum(1)
    squares = [(np.bincount(*pair) ** 2).sum() for pair in zip(runs, weights, strict=True)]
    return float(1 / np.max(squares) / draws.shape[1])


@dataclass(frozen=True)
class Weights:
    """What new rows make of the old draws.

    Attributes
    ----------
    values : by chain and draw. Each chain's add up to one, so the chains can still be compared
    doubt : why the weights cannot be trusted, if they cannot
    """

    values: Floats
    doubt: str | None

    @classmethod
    def between(cls, old: SeriesFit, new: SeriesFit) -> "Weights":
        """Weigh the draws that two fits share. An ending moves, so old rows' terms may change."""
        (before, _), (after, scores) = _scores(old), _scores(new)
        logs = (after - before).reshape(old.draws.shape)
        if not np.isfinite(logs.max(1)).all():
            return cls(logs, "no draw of a chain allows the new rows")
        values = np.exp(logs - logs.max(1, keepdims=True))
        values /= values.sum(1, keepdims=True)
        is_new = new.data.labels.is_last(new.data.labels.n_steps - old.data.labels.n_steps)
        past, recent = scores[new.is_scored & ~is_new], scores[new.is_scored & is_new]
        # If no draw is near a new mode, the weights can look even and still be wrong.
        if recent.size and (not past.size or recent.min() < np.quantile(past, _RARE)):
            return cls(values, "a new row is unlike the old ones")
        if old.draws.values and (worth := _worth(values, old.draws)) < _LEAST_WORTH:
            return cls(values, f"reweighting would leave {worth:.0%} of the draws' worth")
        return cls(values, None)

    def resample(self, rng: Generator) -> Ints:
        """Choose draws by chain, in their order, so that copies show as autocorrelation."""
        n_draws = self.values.shape[1]
        marks = (np.arange(n_draws) + rng.random((len(self.values), 1))) / n_draws
        chosen = map(np.searchsorted, self.values.cumsum(1), marks)
        return np.minimum(list(chosen), n_draws - 1)
