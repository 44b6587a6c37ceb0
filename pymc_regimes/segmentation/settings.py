"""What the user asked of `find_breaks`, apart from the data."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymc_regimes._typing import Lags
from pymc_regimes.segmentation.prior import BreakPrior
from pymc_regimes.segmentation.recursion.layers import Layers

Family = Literal["normal", "poisson", "negative_binomial", "bernoulli"]
COUNTS = "poisson", "negative_binomial"

_FEWEST_BREAKS, _HAZARD_RATIO, _HIGHEST_HAZARD = 0.3, 8, 0.025
_SHORT = 100  # rows; a shorter series expects fewer breaks
_MIN_LENGTH, _OUTLIER = 2, 4.0


@dataclass(frozen=True)
class Settings:
    """The checked arguments; ``season`` is "auto" or the periods, of which there may be none.

    Of a list of lags, ``lags`` is the longest, and ``skipped`` the shorter ones that it lacks.
    """

    family: Family
    trend: bool | Literal["auto"]
    lags: int | Literal["auto"]
    prior: BreakPrior
    season: tuple[float, ...] | Literal["auto"] = ()
    min_length: int | None = None
    max_breaks: int | None = None
    skipped: Lags = ()

    @property
    def follows_the_data(self) -> bool:
        """Whether the prior's scale is left open. If not, the data are taken exactly as given."""
        return not (self.prior.sigma or self.prior.rate or self.family == "bernoulli")

    @property
    def outlier(self) -> float:
        return self.prior.outlier or (_OUTLIER if self.follows_the_data else np.inf)

    def hazards(self, n_steps: int) -> dict[float, float]:
        """Give hazards from under one break in the series upwards, each half as likely."""
        if self.prior.hazard is not None:
            return {self.prior.hazard: 1.0}
        odds = [_FEWEST_BREAKS / max(n_steps, _SHORT)]
        while _HAZARD_RATIO * odds[-1] <= _HIGHEST_HAZARD:
            odds.append(_HAZARD_RATIO * odds[-1])
        total = 2 - 0.5 ** (len(odds) - 1)
        return {x / (1 + x): 0.5**i / total for i, x in enumerate(odds)}

    def layers(
        self, n_steps: int, expected: int | None = None, most_starts: int | None = None
    ) -> Layers:
        """Make the prior over segmentations, with the hazards that suit ``expected`` rows."""
        shortest = min(self.min_length or _MIN_LENGTH, n_steps)
        hazards = self.hazards(expected or n_steps)
        return Layers(hazards, n_steps, shortest, self.max_breaks, most_starts)
