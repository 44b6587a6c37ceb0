"""Averaging one series' posterior over models, by their evidence."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.posterior.fit.draws import track
from pymc_regimes.segmentation.recursion.backward import backward
from pymc_regimes.segmentation.recursion.forward import ForwardSums, blocks, forward
from pymc_regimes.segmentation.recursion.layers import Layers
from pymc_regimes.segmentation.segments.protocol import Segments

#: From this many rows on, models less probable than `NEGLIGIBLE` are not smoothed.
LONG = 256
NEGLIGIBLE = 1e-6


class Candidate(NamedTuple):
    """A way to make segments, which are too large to keep for all at once, and its log weight."""

    make: Callable[[], Segments]
    log_weight: float


@dataclass(frozen=True)
class BreakPosterior:
    """The posterior of one series.

    Attributes
    ----------
    best : the number of the candidate to which ``positions`` belong
    weights : the probability of each candidate and hazard
    dropped : a bound on the mass lost to pruning
    blurred : an estimate of the most mass that merging starts misplaced about one break
    """

    best: int
    positions: Ints
    probability: Floats
    count: Floats
    fitted: Floats
    log_evidence: float
    weights: Floats
    dropped: float
    blurred: float


def _ticks(n_passes: int, layers: Layers, title: str | None) -> Any:
    """Give a tick for each block of rows in each pass, with a bar if the work proves slow."""
    return closing(tick for tick in track(n_passes * len(blocks(layers.n_steps)), title))


def average(candidates: Sequence[Candidate], layers: Layers, title: str | None) -> BreakPosterior:
    """Weigh the candidates and hazards, with a progress bar unless ``title`` is None."""
    with _ticks(2 * len(candidates), layers, title) as ticks:
        return _average(candidates, layers, ticks)


def _average(
    candidates: Sequence[Candidate], layers: Layers, ticks: Iterator[int]
) -> BreakPosterior:
    least = NEGLIGIBLE if layers.n_steps >= LONG else 1e-20
    log_prior = layers.log_prior(layers.n_steps - 1)
    passes: dict[int, ForwardSums] = {}
    joint = np.full((len(candidates), *log_prior.shape), -np.inf)  # candidate, hazard, layer
    dropped = np.zeros(len(candidates))
    for i, candidate in enumerate(candidates):
        passes[i] = forward(candidate.make(), layers, ticks)
        joint[i] = log_prior + passes[i].reached[layers.following, -1] - layers.log_odds
        joint[i] += candidate.log_weight
        dropped[i] = passes[i].dropped
        log_total = np.logaddexp.reduce(joint, axis=None)
        weights = np.exp(joint - log_total)
        passes = {j: found for j, found in passes.items() if weights[j].sum() >= least}
    masses = weights.sum(axis=1)
    is_kept = masses >= least
    parts = {}
    for i, candidate in enumerate(candidates):
        if is_kept[i].any():
            kept = masses[i] * is_kept[i] / masses[is_kept].sum()
            best = log_prior.max(axis=0) + candidate.log_weight
            parts[i] = backward(candidate.make(), layers, passes.pop(i), kept, best, ticks)
        else:
            for _ in zip(blocks(layers.n_steps), ticks, strict=False):
                pass
    winner = max(parts, key=lambda i: parts[i].log_peak)
    positions = parts[winner].positions
    probability = np.minimum(np.sum([part.probability for part in parts.values()], axis=0), 1.0)
    blurred = np.sum([part.blurred for part in parts.values()], axis=0)
    halfway = np.r_[0, (positions[:-1] + positions[1:]) // 2]
    return BreakPosterior(
        best=winner,
        positions=positions,
        probability=probability,
        count=np.sum([part.count for part in parts.values()], axis=0),
        fitted=np.sum([part.fitted for part in parts.values()], axis=0),
        log_evidence=float(log_total - layers.log_total()),
        weights=weights.sum(axis=2),
        dropped=float(dropped @ weights.sum(axis=(1, 2)) + masses[~is_kept].sum()),
        blurred=float(np.add.reduceat(blurred, halfway).max()),
    )


def filter_breaks(candidates: Sequence[Candidate], layers: Layers, title: str | None) -> Floats:
    """Give the probability of a break at each row, from the rows up to it."""
    by_row = layers.log_prior_by_row()
    opened, ongoing = np.full((2, layers.n_steps), -np.inf)
    with _ticks(len(candidates), layers, title) as ticks:
        for candidate in candidates:
            found = forward(candidate.make(), layers, ticks, is_filter=True)
            log_prior = by_row + candidate.log_weight
            opened = np.logaddexp(opened, np.logaddexp.reduce(found.opened + log_prior))
            ongoing = np.logaddexp(ongoing, np.logaddexp.reduce(found.ongoing + log_prior))
    return np.r_[0.0, np.exp(np.minimum(opened - ongoing, 0.0))[1:]]
