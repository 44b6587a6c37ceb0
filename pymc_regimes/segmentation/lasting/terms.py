"""The columns of the lasting terms, and what is estimated for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.segmentation.defaults.measures import spreads
from pymc_regimes.segmentation.observations import Observations

#: Up to this period a season may have any shape: a week of hours. A longer one is smooth.
LONGEST_FREE = 168
_SMOOTH_HARMONICS = 20
CHUNK = 8192  # rows of the design that are held at once


def can_estimate_X(data: Observations) -> bool:
    """Tell whether there are columns of ``X``, and rows enough to estimate lasting effects."""
    return bool(0 < 2 * data.X.shape[1] < data.is_seen.sum() - 4)


def count_harmonics(period: float) -> int:
    return int(period // 2) if period <= LONGEST_FREE else _SMOOTH_HARMONICS


def harmonics(time: Floats, period: float, count: int) -> Floats:
    """Give a cosine and a sine for each of the first multiples of a period's frequency."""
    turn = np.exp(2j * np.pi * (time % period / period))
    return np.cumprod(np.broadcast_to(turn[:, None], (len(time), count)), axis=1).view(float)


def season_at(time: Floats, periods: Sequence[float], waves: Floats | None) -> Floats:
    """Add up the harmonics of some periods."""
    if not periods or waves is None:
        return np.zeros(len(time))
    return np.asarray(np.hstack([harmonics(time, x, count_harmonics(x)) for x in periods]) @ waves)


@dataclass(frozen=True)
class Design:
    """The standardised columns of ``common`` and ``X``, and then each period's harmonics."""

    data: Observations
    periods: tuple[float, ...]

    @cached_property
    def _predictors(self) -> Floats:
        return np.hstack([self.data.common, self.data.X])

    @cached_property
    def origin(self) -> Floats:
        return np.asarray(self._predictors[self.data.is_seen].mean(axis=0))

    @cached_property
    def unit(self) -> Floats:
        return spreads(self._predictors[self.data.is_seen])

    @cached_property
    def places(self) -> list[slice]:
        """Where ``common``, ``X`` and each period lie among the columns."""
        sizes = [self.data.common.shape[1], self.data.X.shape[1]]
        stops = np.cumsum(sizes := sizes + [2 * count_harmonics(x) for x in self.periods])
        return [slice(stop - size, stop) for size, stop in zip(sizes, stops, strict=True)]

    @property
    def n_predictors(self) -> int:
        return int(self.places[1].stop)

    def __len__(self) -> int:
        return int(self.places[-1].stop)

    def rows(self, rows: np.ndarray | slice) -> Floats:
        seasons = (harmonics(self.data.time[rows], x, count_harmonics(x)) for x in self.periods)
        return np.hstack([(self._predictors[rows] - self.origin) / self.unit, *seasons])

    def effects(self, coef: Floats) -> Floats:
        """Give what ``common``, ``X`` and the season each add to every row."""
        parts = [*self.places[:2], slice(self.n_predictors, None)]
        effects = np.empty((3, len(self.data)))
        for first in range(0, len(self.data), CHUNK):
            columns = self.rows(rows := slice(first, first + CHUNK))
            effects[:, rows] = [columns[:, part] @ coef[part] for part in parts]
        return effects


@dataclass(frozen=True)
class Lasting:
    """Estimates of the terms that last across breaks; for counts, on the log scale.

    Attributes
    ----------
    of_common, of_X, season : what each adds to every row, with predictors measured from ``origin``
    coef, covariance, origin : of the columns of ``common`` and then of ``X``, in their own units
    costs : for each of those, the log of the Occam factor that estimating it takes from evidence
    season_cost : the same for the season
    waves : the coefficients of the season's `harmonics`
    """

    of_common: Floats
    of_X: Floats
    season: Floats
    coef: Floats
    covariance: Floats
    origin: Floats
    costs: Floats
    n_common: int
    periods: tuple[float, ...] = ()
    season_cost: float = 0.0
    waves: Floats | None = None

    @classmethod
    def none(cls, data: Observations) -> "Lasting":
        """Give every term the effect zero."""
        n_common, size = data.common.shape[1], data.common.shape[1] + data.X.shape[1]
        by_row, by_column = np.broadcast_to(0.0, len(data)), np.zeros(size)
        estimates = by_column, np.zeros((size, size)), by_column, by_column
        return cls(by_row, by_row, by_row, *estimates, n_common)

    def at(self, rows: slice | Ints) -> "Lasting":
        by_row = {name: getattr(self, name)[rows] for name in ("of_common", "of_X", "season")}
        return replace(self, **by_row)

    @property
    def offset(self) -> Floats:
        """What is taken from every row before it is segmented."""
        return self.of_common + self.season

    @property
    def cost(self) -> float:
        """What estimating the `offset` takes from the log evidence."""
        return self.season_cost + float(self.costs[: self.n_common].sum())

    @property
    def coef_of_X(self) -> Floats:
        return self.coef[self.n_common :]

    def cost_of_X(self, is_lasting: Bools) -> float:
        return float(self.costs[self.n_common :][is_lasting].sum())
