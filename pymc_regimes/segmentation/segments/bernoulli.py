"""Segments of zeros and ones."""

from math import lgamma

import numpy as np

from pymc_regimes._typing import Floats, Ints


class BernoulliSegments:
    """Zeros and ones, whose probability has a Beta prior. Running totals need no state."""

    n_coefficients = 1

    def __init__(self, y: Floats, prior: tuple[float, float]) -> None:
        from scipy.special import gammaln  # slow to import

        self.prior = prior
        self.n_before = np.r_[0, np.cumsum(~np.isnan(y))]
        self.ones_before = np.r_[0, np.cumsum(y == 1)]
        self.log_rising = [
            gammaln(x + np.arange(len(y) + 1)) - lgamma(x) for x in (*prior, sum(prior))
        ]

    def _sums(self, starts: Ints, ends: Ints | int) -> tuple[Ints, Ints]:
        """Count the values and the ones in each segment; one that ends too soon is empty."""
        n, ones = (np.maximum(x[ends] - x[starts], 0) for x in (self.n_before, self.ones_before))
        return n, ones

    def begin(self, count: int) -> Floats:
        return np.empty((0, count))

    def tabulate(
        self, starts: Ints, state: Floats, rows: range, with_means: bool
    ) -> tuple[Floats, Floats]:
        n, ones = self._sums(starts, np.arange(rows.start, rows.stop)[:, None] + 1)
        of_ones, of_zeros, of_all = self.log_rising
        means = (self.prior[0] + ones[None]) / (sum(self.prior) + n) if with_means else np.empty(0)
        return of_ones[ones] + of_zeros[n - ones] - of_all[n], means

    def opening(self, row: int, is_first: bool) -> Floats:
        return np.array(self.prior, np.float64)[:, None]

    def follow(self, state: Floats, row: int) -> Floats:
        from scipy.special import betaln

        state[int(self.ones_before[row + 1] == self.ones_before[row])] += 1
        return np.asarray(betaln(*state) - betaln(*self.prior))

    def ceiling(self, starts: Ints, state: Floats, row: int) -> Floats:
        from scipy.special import xlogy

        n, ones = self._sums(starts, row)
        return xlogy(ones, ones) + xlogy(n - ones, n - ones) - xlogy(n, n)

    def curve(self, means: Floats) -> Floats:
        return means[0]
