"""A model of segments, as plain data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_regimes._typing import Floats, Lags
from pymc_regimes.segmentation.observations import Observations
from pymc_regimes.segmentation.segments.bernoulli import BernoulliSegments
from pymc_regimes.segmentation.segments.counts import CountSegments
from pymc_regimes.segmentation.segments.mixture import MixedSegments
from pymc_regimes.segmentation.segments.normal import NormalSegments
from pymc_regimes.segmentation.segments.protocol import OnlineSegments


@dataclass(frozen=True)
class SegmentModel:
    """One of the models that are weighed for a series.

    Attributes
    ----------
    prior : a `BreakPrior` with every field that the model uses, except the hazard
    log_weight : of its probability beforehand, with what any ``coef_mean`` cost to estimate
    unscored : by row, the log density of values that the segments take as given and others score
    skipped : the lags short of ``lags`` that it lacks
    """

    prior: Any
    log_weight: float
    trend: bool = False
    lags: int = 0
    unscored: Floats | None = None
    skipped: Lags = ()

    @property
    def listed_lags(self) -> Lags:
        return tuple(lag for lag in range(1, self.lags + 1) if lag not in self.skipped)

    @property
    def is_walk(self) -> bool:
        """Whether a segment is a random walk with drift."""
        return self.lags == 1 and self.prior.lag_mean == 1 and not self.prior.lag_scale

    @property
    def has_slope(self) -> bool:
        return bool(self.trend or self.is_walk or self.prior.slope_mean)

    def changing(self, data: Observations) -> Any:
        """Mark the columns of ``X`` whose effects change at a break."""
        return np.broadcast_to(self.prior.coef_scale or 0.0, data.X.shape[1]) > 0

    def segments(self, data: Observations, shocks: Floats | float = 0.0) -> OnlineSegments:
        """Make the segments, which are too large to keep for all models at once.

        ``shocks`` is a part of each row's noise that is known; for counts, on the log scale.
        """
        prior = self.prior
        if prior.probability:
            return BernoulliSegments(data.y, prior.probability)
        if prior.rate:
            data = replace(data, exposure=data.exposure * np.exp(shocks))
            return CountSegments(data, prior.rate, prior.alpha)
        form = self.trend, self.listed_lags, self.unscored, shocks
        if np.ndim(prior.sigma) == 0:
            return NormalSegments(data, prior, *form)
        return MixedSegments(
            [NormalSegments(data, replace(prior, sigma=x), *form) for x in prior.sigma]
        )
