"""Meng and Wong's (1996) optimal bridge, from one proposal to several copies of a posterior."""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_regimes._typing import Bools, Floats, Ints

_N_GROUPS, _MOST_ROUNDS, _TOLERANCE = 20, 500, 1e-6


@dataclass(frozen=True)
class Bridge:
    """Points pooled from the posterior and the proposal.

    Attributes
    ----------
    ratios : (copy, point) logs of the density of each copy that was visited, over the proposal's
    total : the same for the sum over all copies
    sources : the copy that each point was drawn from, or -1 for the proposal
    worth : what one draw from the posterior counts for, given their autocorrelation
    """

    ratios: Floats
    total: Floats
    sources: Ints
    worth: float

    def _solve(self, is_kept: Bools, masses: Floats) -> tuple[Floats, Floats]:
        """Give the visited copies' log masses, and each point's log part in the whole mass."""
        sources = self.sources[is_kept]
        n_proposed = (sources < 0).sum()
        counts = self.worth * np.bincount(sources[sources >= 0], minlength=len(masses))
        is_kept = is_kept & (self.total > -np.inf)
        weights = np.where(self.sources[is_kept] < 0, 1.0, self.worth)
        relative = np.exp(np.minimum(self.ratios[:, is_kept] - masses[:, None], 600))
        factors = np.ones(len(masses))
        for _ in range(_MOST_ROUNDS):
            parts = weights / (n_proposed + counts / factors @ relative)
            previous, factors = factors, np.maximum(relative @ parts, 1e-300)
            if abs(np.log(factors / previous)).max() < _TOLERANCE:
                break
        return masses + np.log(factors), self.total[is_kept] + np.log(parts)

    def estimate(self) -> tuple[float, float, float]:
        """Give the log mass, its standard error, and how many points both samples share in effect.

        The error is a jackknife's over stretches of the chains, so it holds their autocorrelation.
        """
        is_drawn, logsumexp = self.sources >= 0, scipy.special.logsumexp
        guesses = [np.median(row[self.sources == i]) for i, row in enumerate(self.ratios)]
        masses, parts = self._solve(np.ones(is_drawn.size, bool), np.array(guesses))
        groups = np.empty(is_drawn.size, int)
        for side in (is_drawn, ~is_drawn):
            groups[side] = np.arange(side.sum()) * _N_GROUPS // side.sum()
        others = [logsumexp(self._solve(groups != i, masses)[1]) for i in range(_N_GROUPS)]
        found = float(logsumexp(parts))
        gains = (
            self.total[~is_drawn] - found + np.log(self.worth * is_drawn.sum() / (~is_drawn).sum())
        )
        return (
            found,
            float(np.std(others) * (_N_GROUPS - 1) ** 0.5),
            scipy.special.expit(gains).sum(),
        )
