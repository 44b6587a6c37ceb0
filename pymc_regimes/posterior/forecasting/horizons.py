"""The exact law of a sum over steps.

Given how many of the steps fall in each normal regime, the sum is normal. So its law is a mixture
over those counts, whose probabilities a forward pass gives.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.posterior.fit.components import Normals, Predictive
from pymc_regimes.posterior.fit.continuous_fit import ContinuousFit
from pymc_regimes.posterior.fit.draws import Draws
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit

_MOST_COUNTS = 300  # ten steps of four regimes have 286


def _has_steady_normals(fit: Fit, law: Predictive) -> bool:
    """Tell whether each state is a regime with one normal law, which is the same at all times."""
    is_plain = fit.layout.is_dense and not fit.lags and fit.structure.end is None
    is_plain = is_plain and not fit.silent_regimes
    if not (is_plain and len(law.components) == 1 and isinstance(law.components[0], Normals)):
        return False
    axis = len(fit.data.labels.shape) - 1
    tried = law.evaluate(fit.draws.thinned(8))
    return not fit.process.predictors.keys() - {"Z"} and all(
        x.shape[-1] == 1 and not np.ptp(x, axis).any() for _, [own] in tried for x in own
    )


def _counts(n_regimes: int, size: int) -> tuple[Ints, Ints]:
    """List the counts of all regimes but the last, and where one more step in each leads."""
    paths = combinations_with_replacement(range(n_regimes), size)
    counts = [tuple(np.bincount(x, minlength=n_regimes)[:-1].tolist()) for x in paths]
    places = {x: i for i, x in enumerate(counts)}
    steps = np.eye(n_regimes, n_regimes - 1, dtype=int)
    after = [[places.get(tuple(np.add(x, step).tolist()), -1) for x in counts] for step in steps]
    return np.array(counts, int).reshape(len(counts), -1), np.array(after)


def law_of_running_sums(
    fit: SeriesFit, law: Predictive, cells: tuple[Ints, ...], is_shown: Bools, size: int
) -> Predictive | None:
    """Give the law of the running sums within blocks of ``size`` rows, given all before the block.

    ``cells`` are the rows, by any series. Where no law is known, a first step keeps its own.
    """
    labels, is_known = fit.data.labels, np.zeros(fit.data.labels.shape, bool)
    rows = tuple(np.broadcast_to(x, is_shown.shape) for x in cells)
    within = np.broadcast_to(np.arange(is_shown.shape[-1]) % size, is_shown.shape)
    if not (
        isinstance(fit, Fit)
        and not isinstance(fit, ContinuousFit)
        and comb(size + fit.layout.n_regimes - 1, size) <= _MOST_COUNTS
        and _has_steady_normals(fit, law)
    ):
        is_known[*(x[is_shown & (within == 0)] for x in rows)] = True
        return replace(law, is_known=is_known & law.is_known) if is_known.any() else None
    shown = tuple(x[is_shown] for x in rows)
    is_known[shown], n_regimes = True, fit.layout.n_regimes
    counts, after = _counts(n_regimes, size)
    taken = np.ones(labels.shape, int)
    taken[shown] = within[is_shown] + 1
    rest = (taken[..., None] - counts.sum(1)).clip(0)[..., None]  # by time, in the last regime
    tallies = np.concatenate([np.broadcast_to(counts, (*rest.shape[:-1], n_regimes - 1)), rest], -1)
    *series, ends = shown
    firsts, moves = ends - within[is_shown], fit.evaluator([fit.process.weights])

    def chances(predicted: Floats, weights: Floats) -> Floats:
        P = np.broadcast_to(weights, (*labels.shape, n_regimes**2))
        mass = np.zeros((ends.size, len(counts), n_regimes))  # by counts so far, and regime
        mass[:, -1], found = predicted[*series, firsts], np.zeros((*labels.shape, len(counts)))
        for step in range(size):
            if step:
                times = np.minimum(firsts + step, ends)
                mass = mass @ P[*series, times].reshape(-1, n_regimes, n_regimes)
            before, mass = mass, np.zeros(mass.shape)
            for regime, places in enumerate(after):
                mass[:, places[places >= 0], regime] = before[:, places >= 0, regime]
            is_done = firsts + step == ends
            found[*(x[is_done] for x in shown)] = mass[is_done].sum(-1)
        return found

    def evaluate(draws: Draws) -> Iterator[tuple[Floats, list[list[np.ndarray]]]]:
        for (predicted, [[share, mu, sd]]), [weights] in zip(
            law.evaluate(draws), draws.evaluate(moves), strict=True
        ):
            # These are by time, variable, regime and member, and those of the sums by counts.
            mean, variance = (
                tallies[..., None, :, :] @ (x + np.zeros((n_regimes, 1))) for x in (mu, sd**2)
            )
            yield chances(predicted, weights), [[np.ones((1,) * share.ndim), mean, variance**0.5]]

    return Predictive([Normals(slice(None))], evaluate, is_known, law.column)
