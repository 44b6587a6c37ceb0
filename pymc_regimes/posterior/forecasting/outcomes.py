"""What a forecast says of each value: from its exact law where that is known, else from draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Bools, Floats
from pymc_regimes.inputs import decode, probability_names
from pymc_regimes.posterior.forecasting.mixture_law import MixtureLaw
from pymc_regimes.posterior.forecasting.scores import crps_of_draws


class SampleLaw:
    """The law of some draws, along the first axis, with the methods of `MixtureLaw`."""

    def __init__(self, draws: Floats) -> None:
        self._draws = draws

    def quantiles(self, levels: Floats) -> Floats:
        return np.quantile(self._draws, levels, axis=0)

    @property
    def moments(self) -> tuple[Floats, Floats]:
        return self._draws.mean(0), self._draws.var(0)

    def tail_mean(self, level: float, tail: str) -> Floats:
        ordered, n_tail = np.sort(self._draws, axis=0), level * len(self._draws)
        weights = np.clip(n_tail - np.arange(len(ordered)), 0, 1) / n_tail
        return (weights if tail == "lower" else weights[::-1]) @ ordered

    def errors(self, actual: Floats) -> tuple[Floats, Floats]:
        return abs(self._draws - actual).mean(0), crps_of_draws(self._draws, actual)


class Outcomes:
    """Summaries in the shape of one draw, from laws of the marked cells; NaN at the others."""

    def __init__(self, parts: Sequence[tuple[MixtureLaw | SampleLaw, Bools]]) -> None:
        self._parts = parts

    def _gather(self, summarise: Callable[[Any, Bools], Any]) -> Floats:
        found = [(np.asarray(summarise(law, cells)), cells) for law, cells in self._parts]
        result = np.full(found[0][0].shape[:-1] + found[0][1].shape, np.nan)
        for values, cells in found:
            result[..., cells] = values
        return result

    def quantiles(self, levels: Any) -> Floats:
        """Give the quantile at each level, along a new first axis."""
        return self._gather(lambda law, _: law.quantiles(np.array(levels, np.float64, ndmin=1)))

    def tail_mean(self, level: float, tail: str) -> Floats:
        """Give the mean of the lowest or highest ``level`` of outcomes."""
        return self._gather(lambda law, _: law.tail_mean(level, tail))

    def summary(self, prob: float) -> dict[str, Floats]:
        """Give the columns of `Forecast.summary`."""
        mean, variance = self._gather(lambda law, _: law.moments)
        lower, median, upper = self.quantiles([(1 - prob) / 2, 0.5, (1 + prob) / 2])
        return {"mean": mean, "sd": variance**0.5, "lower": lower, "median": median, "upper": upper}

    def scores(self, actual: Floats, prob: float) -> dict[str, Floats]:
        """Give the columns of `Forecast.score` that need no density."""
        mean, variance = self._gather(lambda law, _: law.moments)
        lower, upper = self.quantiles([(1 - prob) / 2, (1 + prob) / 2])
        error, crps = self._gather(lambda law, cells: law.errors(actual[cells]))
        is_covered = (lower <= actual) & (actual <= upper)
        return {
            "observed": actual,
            "mean": mean,
            "lower": lower,
            "upper": upper,
            "crps": crps,
            "mafe": abs(mean - actual),
            "msfe": (mean - actual) ** 2,
            "mafe_draws": error,
            "msfe_draws": (mean - actual) ** 2 + variance,
            "coverage": np.where(np.isnan(actual + lower), np.nan, is_covered),
        }


@dataclass(frozen=True, eq=False)
class SymbolOutcomes:
    """Summaries of a forecast of symbols, whose ``chances`` have a last axis for them."""

    chances: Floats
    symbols: pd.Index

    @property
    def _mode(self) -> np.ndarray:
        return decode(self.chances.argmax(-1).astype(np.float64), self.symbols)

    def summary(self) -> dict[str, np.ndarray]:
        """Give the columns of `Forecast.summary`."""
        each = zip(probability_names(self.symbols), np.moveaxis(self.chances, -1, 0), strict=True)
        return {"mode": self._mode, **dict(each)}

    def scores(self, actual: Floats) -> dict[str, np.ndarray]:
        """Give the columns of `Forecast.score` that need no density, from the actual codes."""
        is_gap, is_actual = np.isnan(actual), actual[..., None] == np.arange(len(self.symbols))
        return {
            "observed": decode(actual, self.symbols),
            "mode": self._mode,
            "hit": np.where(is_gap, np.nan, self.chances.argmax(-1) == actual),
            "brier": np.where(is_gap, np.nan, ((self.chances - is_actual) ** 2).sum(-1)),
        }
