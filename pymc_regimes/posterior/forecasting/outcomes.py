"""What a forecast says of each value: from its exact law where that is known, else from draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._angles import circular_sd, mean_direction, unwrapped, wrapped
from pymc_regimes._typing import Bools, Floats
from pymc_regimes.inputs import decode, probability_names
from pymc_regimes.posterior.forecasting.mixture_law import MixtureLaw
from pymc_regimes.posterior.forecasting.scores import crps_of_draws

_HUGE = 1e100  # stands for infinity, which laws need not take


class SampleLaw:
    """The law of some draws, along the first axis, with the methods of `MixtureLaw`."""

    def __init__(self, draws: Floats) -> None:
        self._draws = draws

    def quantiles(self, levels: Floats) -> Floats:
        return np.quantile(self._draws, levels, axis=0)

    def cdf(self, x: Floats) -> Floats:
        return (self._draws[..., None] <= x).mean(0)

    @property
    def moments(self) -> tuple[Floats, Floats]:
        return self._draws.mean(0), self._draws.var(0)

    def tail_mean(self, level: float, tail: str) -> Floats:
        ordered, n_tail = np.sort(self._draws, axis=0), level * len(self._draws)
        weights = np.clip(n_tail - np.arange(len(ordered)), 0, 1) / n_tail
        return (weights if tail == "lower" else weights[::-1]) @ ordered

    def errors(self, actual: Floats) -> tuple[Floats, Floats]:
        return abs(self._draws - actual).mean(0), crps_of_draws(self._draws, actual)


class AngleLaw(SampleLaw):
    """The law of drawn angles. Its quantiles run round the circle from opposite its mean."""

    def __init__(self, draws: Floats) -> None:
        super().__init__(unwrapped(draws))

    @property
    def moments(self) -> tuple[Floats, Floats]:
        return mean_direction(self._draws), circular_sd(self._draws) ** 2

    def errors(self, actual: Floats) -> tuple[Floats, Floats]:
        """Distances are along the circle; for their mean between draws, each has one partner."""
        error = abs(wrapped(self._draws - actual)).mean(0)
        partners = np.roll(self._draws, len(self._draws) // 2, 0)
        return error, error - abs(wrapped(self._draws - partners)).mean(0) / 2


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

    def cdf(self, x: Floats) -> Floats:
        """Give the probability of at most each cell's value."""
        points = self.comparable(np.nan_to_num(x).clip(-_HUGE, _HUGE))
        found = self._gather(lambda law, cells: law.cdf(points[cells][:, None])[:, 0])
        return np.where(np.isnan(x), np.nan, found.clip(0, 1))

    def tail_mean(self, level: float, tail: str) -> Floats:
        """Give the mean of the lowest or highest ``level`` of outcomes."""
        return self._gather(lambda law, _: law.tail_mean(level, tail))

    @property
    def means(self) -> Floats:
        return self._gather(lambda law, _: law.moments[0])

    def summary(self, prob: float) -> dict[str, Floats]:
        """Give the columns of `Forecast.summary`."""
        mean, variance = self._gather(lambda law, _: law.moments)
        lower, median, upper = self.quantiles([(1 - prob) / 2, 0.5, (1 + prob) / 2])
        return {"mean": mean, "sd": variance**0.5, "lower": lower, "median": median, "upper": upper}

    def comparable(self, actual: Floats) -> Floats:
        """Put any angles on the same turn of the circle as their quantiles."""
        for _, cells in (part for part in self._parts if isinstance(part[0], AngleLaw)):
            actual = np.where(cells, self.means + wrapped(actual - self.means), actual)
        return actual

    def scores(self, actual: Floats, prob: float) -> dict[str, Floats]:
        """Give the columns of `Forecast.score` that need no density."""
        mean, variance = self._gather(lambda law, _: law.moments)
        lower, upper = self.quantiles([(1 - prob) / 2, (1 + prob) / 2])
        error, crps = self._gather(lambda law, cells: law.errors(actual[cells]))
        observed, actual = actual, self.comparable(actual)
        is_covered = (lower <= actual) & (actual <= upper)
        return {
            "observed": observed,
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


def put_stream(table: dict[str, np.ndarray], own: dict[str, np.ndarray], i: int, size: int) -> None:
    """Put one stream's columns in a table of ``size`` streams, with NaN where another has none."""
    for name, values in own.items():
        whole = table.get(name, np.full((*values.shape, size), np.nan))
        table[name] = whole.astype(
            np.float64 if {whole.dtype.kind, values.dtype.kind} <= {*"iuf"} else object
        )
        table[name][..., i] = values
