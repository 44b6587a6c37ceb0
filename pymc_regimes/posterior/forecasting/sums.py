"""Forecasts of sums: over the variables of a portfolio, and over the steps of a horizon."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes._typing import Floats
from pymc_regimes.inputs import Data, as_labelled, require_between, require_count
from pymc_regimes.posterior.fit.components import Predictive
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.forecasting.forecast import Forecast
from pymc_regimes.posterior.forecasting.horizons import law_of_running_sums


def _read_weights(weights: Any, names: list[Any]) -> Floats:
    """Match labelled weights to the variables; those left out get none."""
    if isinstance(weights := as_labelled(weights), pd.Series):
        if unknown := [x for x in weights.index if x not in names]:
            raise ValueError(f"weights has {unknown}, but the variables are {names}.")
        weights = weights.reindex(names, fill_value=0.0)
    require_between("weights", weights, -np.inf)
    if np.shape(weights) != (len(names),) or not np.any(weights):
        raise ValueError(
            f"Give weights as a dict, or one for each of {names}; not all of them zero."
        )
    return np.asarray(weights, np.float64)


def _require_numbers(fit: SeriesFit, is_used: Any = True) -> None:
    if (np.array([not x.has_size for x in fit.measures]) & is_used).any():
        raise TypeError(f"{fit.name!r} holds symbols or angles, which cannot be added up.")


class _Sum(Forecast):
    """Its fit only labels its values; the draws and the regimes are those of its parts."""

    def __init__(self, parts: Forecast, values: Floats, laws: list[Predictive]) -> None:
        self._parts, self._posterior, self._rng = parts, parts._posterior, parts._rng
        self._describe(parts._fit.showing(values), parts._window.labels.n_steps)
        self._wants_exact = parts._wants_exact
        for law in laws:
            self._add_law(law)
        if hasattr(parts, "ess"):
            self.ess = parts.ess

    def state_probabilities(self) -> xr.DataArray:
        return self._parts.state_probabilities()

    def _log_scores(self, actual: Floats) -> None:
        """The model gives densities of its own variables only."""

    def _check_actual(self, actual: Data) -> None:
        """A sum may lie outside the support of its parts."""


class Combined(_Sum):
    """A weighted sum of the variables."""

    def __init__(self, parts: Forecast, weights: Any) -> None:
        if not (fit := parts._fit).variable_axis:
            raise ValueError(
                f"{fit.name!r} has one variable, so there is nothing to combine. For a portfolio, "
                "fit its assets together with SwitchingVAR; the series of a panel are independent."
            )
        self._weights = _read_weights(weights, list(fit.variable_axis["variable"]))
        _require_numbers(fit, self._weights != 0)
        law = (
            fit.law_of_sum(self._weights) if parts._wants_exact and not fit.silent_regimes else None
        )
        super().__init__(parts, self._add_up(fit.data.values), [law] if law else [])

    def _add_up(self, values: Floats) -> Floats:
        is_used = self._weights != 0  # a gap in a variable that is left out does no harm
        return values[..., is_used] @ self._weights[is_used]

    @cached_property
    def _simulated(self) -> tuple[Floats, np.ndarray]:
        values, states = self._parts._simulated
        return self._add_up(values), states


class Cumulative(_Sum):
    """Running sums of future steps, or sums of one-step forecasts over blocks of rows."""

    def __init__(self, parts: Forecast, steps: int | None) -> None:
        fit, window = parts._fit, parts._window
        _require_numbers(fit)
        if bool(fit.steps) == (steps is not None):
            raise ValueError(
                "Of a forecast, cumulative() gives the running sums and takes no steps. Of "
                "one-step forecasts, cumulative(steps) gives the sum of each block of so many rows."
            )
        self._size = fit.steps or require_count("steps", steps, most=window.labels.n_steps)
        self._axis, values = len(window.labels.shape) - 1, np.full(fit.data.values.shape, np.nan)
        self._is_shown = window.labels.inside
        if not fit.steps:
            is_last = np.arange(window.labels.n_steps) % self._size == self._size - 1
            self._is_shown = self._is_shown & is_last
            rows = fit.data.values[window.cells]
            sums = np.sum([np.roll(rows, n, self._axis) for n in range(self._size)], 0)
            is_cell = np.zeros(fit.data.labels.shape, bool)
            is_cell[
                *(np.broadcast_to(x, self._is_shown.shape)[self._is_shown] for x in window.cells)
            ] = True
            values[is_cell] = sums[self._is_shown]
        laws = [
            law_of_running_sums(fit, law, window.cells, self._is_shown, self._size)
            for law in parts._predictives
        ]
        super().__init__(parts, values, [x for x in laws if x is not None])
        if not fit.steps and (self._for_each_value(self._is_shown) & ~self._is_exact).any():
            raise ValueError(
                "Sums over blocks need normal regimes without lags or predictors, on a Markov "
                "chain, and few enough regimes and steps. For any other model, take "
                "forecast(steps, later=...).cumulative() at each origin."
            )

    @property
    def _is_tabulated(self) -> np.ndarray:
        return self._is_shown

    @cached_property
    def _needs_draws(self) -> np.ndarray:
        return self._for_each_value(self._is_shown) & ~self._is_exact

    @cached_property
    def _simulated(self) -> tuple[Floats, np.ndarray]:
        if not self._fit.steps:
            raise ValueError("Sums over blocks have no draws. Use quantiles(), cdf() or summary().")
        values, states = self._parts._simulated
        return values.cumsum(1 + self._axis), states

    def combine(self, weights: Any) -> Forecast:
        return self._parts.combine(weights).cumulative(None if self._fit.steps else self._size)
