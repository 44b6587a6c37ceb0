"""Averaging one series' posterior over models, by their evidence."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.segmentation.backward import backward
from pymc_regimes.segmentation.forward import Forward, Segments, blocks, forward
from pymc_regimes.segmentation.layers import Layers
from pymc_regimes.segmentation.prior import BreakPrior

#: From this many rows on, models less probable than `NEGLIGIBLE` are not smoothed.
LONG = 256
NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Candidate:
    """A model of segments.

    Attributes
    ----------
    prior : with every field that the model uses, except the hazard
    make : makes the segments, which are too large to keep for all candidates at once
    weight : its probability beforehand
    unscored : by row, the log density of values that the segments take as given and others score
    """

    prior: BreakPrior
    make: Callable[[], Segments]
    weight: float
    trend: bool = False
    lags: int = 0
    unscored: Floats | float = 0.0

    @property
    def log_factor(self) -> float:
        """What it adds to the log weight of every segmentation."""
        return float(np.log(self.weight) + np.sum(self.unscored))


@dataclass(frozen=True)
class Posterior:
    """The posterior of one series; ``weights`` is candidate by hazard."""

    positions: Ints
    probability: Floats
    count: Floats
    fitted: Floats
    log_evidence: float
    weights: Floats
    dropped: float


def average(candidates: Sequence[Candidate], layers: Layers, ticks: Iterator[int]) -> Posterior:
    """Weigh the candidates and hazards, taking two ticks for each candidate and block."""
    least = NEGLIGIBLE if layers.n_steps >= LONG else 1e-20
    log_prior = layers.log_prior(layers.n_steps - 1)
    passes: dict[int, Forward] = {}
    joint = np.full((len(candidates), *log_prior.shape), -np.inf)  # candidate, hazard, layer
    dropped = np.zeros(len(candidates))
    for i, candidate in enumerate(candidates):
        passes[i] = forward(candidate.make(), layers, ticks)
        joint[i] = log_prior + passes[i].reached[layers.following, -1] - layers.log_odds
        joint[i] += candidate.log_factor
        dropped[i] = passes[i].dropped
        log_total = np.logaddexp.reduce(joint, axis=None)
        weights = np.exp(joint - log_total)
        passes = {j: found for j, found in passes.items() if weights[j].sum() >= least}
    masses = weights.sum(axis=1)
    is_kept = masses >= least
    parts = []
    for i, candidate in enumerate(candidates):
        if is_kept[i].any():
            kept = masses[i] * is_kept[i] / masses[is_kept].sum()
            best = log_prior.max(axis=0) + candidate.log_factor
            parts.append(backward(candidate.make(), layers, passes.pop(i), kept, best, ticks))
        else:
            for _ in zip(blocks(layers.n_steps), ticks, strict=False):
                pass
    return Posterior(
        positions=max(parts, key=lambda part: part.log_peak).positions,
        probability=np.minimum(np.sum([part.probability for part in parts], axis=0), 1.0),
        count=np.sum([part.count for part in parts], axis=0),
        fitted=np.sum([part.fitted for part in parts], axis=0),
        log_evidence=float(log_total - layers.log_total()),
        weights=weights.sum(axis=2),
        dropped=float(dropped @ weights.sum(axis=(1, 2)) + masses[~is_kept].sum()),
    )


def filter_breaks(candidates: Sequence[Candidate], layers: Layers, ticks: Iterator[int]) -> Floats:
    """Give the probability of a break at each row, from the rows up to it."""
    by_row = layers.log_prior_by_row()
    opened, ongoing = np.full((2, layers.n_steps), -np.inf)
    for candidate in candidates:
        found = forward(candidate.make(), layers, ticks, is_filter=True)
        log_prior = by_row + np.log(candidate.weight) + np.cumsum(candidate.unscored)
        opened = np.logaddexp(opened, np.logaddexp.reduce(found.opened + log_prior))
        ongoing = np.logaddexp(ongoing, np.logaddexp.reduce(found.ongoing + log_prior))
    return np.r_[0.0, np.exp(np.minimum(opened - ongoing, 0.0))[1:]]
