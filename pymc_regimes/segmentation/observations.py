"""One series, with everything that is known about its rows."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_regimes._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Observations:
    """One series without its padding. NaN in ``y`` is a gap.

    Attributes
    ----------
    X, common : the predictors whose effects may change, and those whose effects last
    exposure : what a rate is multiplied by
    time : what trends and seasons follow, from zero, in typical steps
    calendar : the periods that the dates suggest
    usual_exposure : the mean of those with a count, if these rows are but a few of the series
    """

    y: Floats
    X: Floats
    common: Floats
    exposure: Floats
    time: Floats
    calendar: tuple[float, ...] = ()
    usual_exposure: float | None = None

    @classmethod
    def of(cls, y: Floats) -> "Observations":
        """Describe evenly spaced values, with no predictors."""
        none = np.empty((len(y), 0))
        return cls(y, none, none, np.ones(len(y)), np.arange(float(len(y))))

    def __len__(self) -> int:
        return len(self.y)

    @property
    def is_seen(self) -> Bools:
        return ~np.isnan(self.y)

    def head(self, n_rows: int) -> "Observations":
        return self.at(slice(n_rows))

    def at(self, rows: slice | Ints) -> "Observations":
        by_row = self.y, self.X, self.common, self.exposure, self.time
        y, X, common, exposure, time = (x[rows] for x in by_row)
        return Observations(y, X, common, exposure, time, self.calendar)

    def without(self, is_left_out: Bools) -> "Observations":
        """Make gaps of some rows."""
        return replace(self, y=np.where(is_left_out, np.nan, self.y))
