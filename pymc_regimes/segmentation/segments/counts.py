"""Segments of counts: Poisson, or negative binomial of a known dispersion."""

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.segmentation.observations import Observations


class CountSegments:
    """Counts whose mean is a segment's rate times each row's exposure.

    A Poisson rate is Gamma(shape, rate). A negative binomial one is a scaled beta prime of the
    same mean, which is conjugate, and tends to that Gamma as ``alpha`` grows. Either prior acts as
    one more row. A start's state holds the summed counts and sizes, and the highest log likelihood,
    with that row. The last is built from deviances, which huge counts do not swamp.

    The negative binomial is conjugate only if exposures are equal. Otherwise each row is scaled so
    that, at the prior's mean rate, it has the weight that its variance gives it.
    """

    n_coefficients = 1

    def __init__(self, data: Observations, prior: tuple[float, float], alpha: float | None) -> None:
        from pymc_regimes.segmentation.segments import compiled

        self.is_poisson, self.exposure = alpha is None, data.exposure
        self.counts, self.sizes, self.unit = data.y, data.exposure, 1.0
        shape, size = prior
        if alpha is not None:
            rate, typical = shape / size, data.usual_exposure or data.exposure[data.is_seen].mean()
            weights = (alpha + rate * typical) / (alpha + rate * data.exposure)
            self.unit = alpha / typical
            self.counts, self.sizes = weights * data.y, weights * data.exposure * self.unit
            size = size * self.unit + 1
        self.peaks = compiled.log_peaks(data.y, np.full(len(data), alpha or 0.0), self.is_poisson)
        self.prior_state = np.array([[shape], [size], [0.0]])
        # With no rows the evidence is one, which fixes the constant.
        empty, _ = self.tabulate(np.array([len(data)]), self.begin(1), range(1), False)
        self.prior_state[2] = -empty.item()

    def begin(self, count: int) -> Floats:
        return self.prior_state.repeat(count, axis=-1)

    def tabulate(
        self, starts: Ints, state: Floats, rows: range, with_means: bool
    ) -> tuple[Floats, Floats]:
        from pymc_regimes.segmentation.segments import compiled

        table = np.empty((len(rows), len(starts)))
        means = np.empty((int(with_means), *table.shape))
        data = self.counts, self.sizes, self.peaks, self.is_poisson
        compiled.pool_counts(*data, starts, rows.start, state, table, means)
        return table, means

    def opening(self, row: int, is_first: bool) -> Floats:
        return self.begin(1)

    def follow(self, state: Floats, row: int) -> Floats:
        starts = np.zeros(state.shape[1], np.int64)
        return self.tabulate(starts, state, range(row, row + 1), False)[0][0]

    def ceiling(self, starts: Ints, state: Floats, row: int) -> Floats:
        from scipy.special import kl_div  # slow to import

        # This is the highest log likelihood of the rows alone: undo their pooling with the prior.
        own = np.maximum(state - self.prior_state, [[0.0], [0.0], [-np.inf]])
        highest = own[2]
        for part in (own[:2], self.prior_state[:2]):
            if self.is_poisson:
                highest = highest + kl_div(part[0], part[1] * state[0] / state[1])
            else:
                shares = state[:2] / state[:2].sum(axis=0)
                highest = highest + kl_div(part, part.sum(axis=0) * shares).sum(axis=0)
        return highest + 8 * np.finfo(float).eps * state[:2].sum(axis=0)  # for their rounding

    def curve(self, means: Floats) -> Floats:
        return means[0] * self.unit * self.exposure
