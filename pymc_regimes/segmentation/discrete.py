"""Segments of counts, and of zeros and ones."""

from abc import ABC, abstractmethod
from math import lgamma

import numpy as np

from pymc_regimes._typing import Floats, Ints


class _SummedSegments(ABC):
    """Segments whose evidence depends on two sums, which running totals give without a state."""

    n_coefficients = 1

    def __init__(self, y: Floats, prior: tuple[float, float]) -> None:
        self.n_steps, self.prior = len(y), prior
        self.n_before = np.r_[0, np.cumsum(~np.isnan(y))]
        self.sum_before = np.r_[0, np.nancumsum(y)]

    @abstractmethod
    def _evidence(self, starts: Ints, ends: Ints) -> Floats: ...

    @abstractmethod
    def _mean(self, n: Ints, total: Floats) -> Floats: ...

    def _sums(self, starts: Ints, ends: Ints | int) -> tuple[Ints, Floats]:
        """Count and add the values in each segment; one that ends before its start is empty."""
        n, total = (np.maximum(x[ends] - x[starts], 0) for x in (self.n_before, self.sum_before))
        return n, total

    def begin(self, count: int) -> Floats:
        return np.empty((0, count))

    def tabulate(
        self, starts: Ints, state: Floats, rows: range, with_means: bool
    ) -> tuple[Floats, Floats]:
        ends = np.arange(rows.start, rows.stop)[:, None] + 1
        means = self._mean(*self._sums(starts, ends))[None] if with_means else np.empty(0)
        return self._evidence(starts, ends), means

    def curve(self, means: Floats) -> Floats:
        return means[0]


class PoissonSegments(_SummedSegments):
    """Counts, whose rate has a Gamma prior of a given shape and rate."""

    def __init__(self, y: Floats, prior: tuple[float, float]) -> None:
        from scipy.special import gammaln  # slow to import

        super().__init__(y, prior)
        self.factorials_before = np.r_[0, np.nancumsum(gammaln(y + 1))]

    def _evidence(self, starts: Ints, ends: Ints) -> Floats:
        from scipy.special import gammaln

        (n, total), (shape, rate) = self._sums(starts, ends), self.prior
        constant = shape * np.log(rate) - lgamma(shape) + self.factorials_before[starts]
        evidence = gammaln(shape + total) - (shape + total) * np.log(rate + n)
        return evidence + constant - self.factorials_before[ends]

    def _mean(self, n: Ints, total: Floats) -> Floats:
        return (self.prior[0] + total) / (self.prior[1] + n)

    def ceiling(self, starts: Ints, state: Floats, row: int) -> Floats:
        from scipy.special import xlogy

        n, total = self._sums(starts, row)
        factorials = self.factorials_before[row] - self.factorials_before[starts]
        return xlogy(total, total / np.maximum(n, 1)) - total - factorials


class BernoulliSegments(_SummedSegments):
    """Zeros and ones, whose probability has a Beta prior."""

    def __init__(self, y: Floats, prior: tuple[float, float]) -> None:
        from scipy.special import gammaln  # slow to import

        super().__init__(y, prior)
        self.log_rising = [
            gammaln(x + np.arange(len(y) + 1)) - lgamma(x) for x in (*prior, sum(prior))
        ]

    def _evidence(self, starts: Ints, ends: Ints) -> Floats:
        n, total = self._sums(starts, ends)
        ones, (of_ones, of_zeros, of_all) = total.astype(int), self.log_rising
        return of_ones[ones] + of_zeros[n - ones] - of_all[n]

    def _mean(self, n: Ints, total: Floats) -> Floats:
        return (self.prior[0] + total) / (sum(self.prior) + n)

    def ceiling(self, starts: Ints, state: Floats, row: int) -> Floats:
        from scipy.special import xlogy

        n, ones = self._sums(starts, row)
        return xlogy(ones, ones) + xlogy(n - ones, n - ones) - xlogy(n, n)
