"""What a monitor keeps of one series' analysis: its models and its lasting terms."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.segmentation.analysis import Analysis, models_for
from pymc_regimes.segmentation.lasting.terms import season_at
from pymc_regimes.segmentation.monitoring.starts import Rules, Starts, advance
from pymc_regimes.segmentation.observations import Observations
from pymc_regimes.segmentation.prior import BreakPrior
from pymc_regimes.segmentation.recursion.averaging import NEGLIGIBLE
from pymc_regimes.segmentation.segments.model import SegmentModel
from pymc_regimes.segmentation.segments.normal import has_lags

_OUTLIER = 0.01  # with which one is about 4 sds out, as in the analysis


@dataclass(frozen=True)
class Watch:
    """The models of one series, which later rows do not change.

    Attributes
    ----------
    level, coef, periods, waves : of the lasting terms: a constant, ``common`` and the season
    usual_exposure : that of counts, with the lasting terms; else None
    """

    models: list[SegmentModel]
    rules: Rules
    level: float
    coef: Floats
    periods: tuple[float, ...]
    waves: Floats | None
    usual_exposure: float | None

    @classmethod
    def start(cls, analysis: Analysis) -> tuple["Watch", list[Starts]]:
        """Choose the models, and take them through the sample."""
        settings, given, lasting = analysis.settings, analysis.given, analysis.lasting
        typical, n_rows = analysis.typical, len(given)
        # One row more marks the series as still running, which leaves room for unseen shifts.
        rows = np.r_[np.arange(n_rows), -1]
        models = models_for(settings, given, typical.at(rows), typical, lasting.at(rows))
        is_kept = analysis.posterior.weights.sum(1) >= NEGLIGIBLE
        models = [
            replace(x, unscored=None) for x, kept in zip(models, is_kept, strict=True) if kept
        ]
        hazards = settings.hazards(2 * n_rows)
        outlier = _OUTLIER if np.isfinite(settings.outlier) else 0.0
        rules = Rules(np.array(list(hazards)), settings.layers(n_rows).min_length, outlier)
        exposure = typical.exposure[typical.is_seen].mean() if models[0].prior.rate else None
        coef = lasting.coef[: lasting.n_common]
        watch = cls(models, rules, 0.0, coef, lasting.periods, lasting.waves, exposure)
        seen = np.flatnonzero(given.is_seen)[0]
        watch = replace(watch, level=float(lasting.offset[seen] - watch._offset(given)[seen]))
        log_weights, data = np.log(list(hazards.values())), watch._adjusted(given)
        starts = [Starts.first(x.segments(data), log_weights + x.log_weight) for x in models]
        [(starts, _)] = deque(watch.follow(starts, given, 0, 0), maxlen=1)
        return watch, starts

    def _offset(self, data: Observations) -> Floats:
        season = season_at(data.time, self.periods, self.waves)
        return np.asarray(self.level + data.common @ self.coef + season)

    def _adjusted(self, data: Observations) -> Observations:
        if self.usual_exposure is None:
            return replace(data, y=data.y - self._offset(data))
        exposure = data.exposure * np.exp(self._offset(data))
        return replace(data, exposure=exposure, usual_exposure=self.usual_exposure)

    def follow(
        self, starts: list[Starts], data: Observations, n_old: int, n_seen: int
    ) -> Iterator[tuple[list[Starts], float]]:
        """Give the starts and the log score after each row of ``data`` but the ``n_old`` first.

        Those are the last of the ``n_seen`` rows that the series has had.
        """
        data = self._adjusted(data)
        segments = [x.segments(data) for x in self.models]
        can_score = np.array([has_lags(data.y, x.lags) for x in self.models]).T
        for row, place in enumerate(range(n_old, len(data)), n_seen):
            starts, score = advance(
                starts, segments, can_score[place].tolist(), place, row, self.rules
            )
            yield starts, score

    def as_data(self) -> dict[str, Any]:
        """Give it as values that a file can hold."""
        models = [vars(x) | {"prior": vars(x.prior)} for x in self.models]
        return vars(self) | {"models": models, "rules": self.rules._asdict()}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Watch":
        models = [SegmentModel(**x | {"prior": BreakPrior(**x["prior"])}) for x in data["models"]]
        return cls(**{**data, "models": models, "rules": Rules(**data["rules"])})
