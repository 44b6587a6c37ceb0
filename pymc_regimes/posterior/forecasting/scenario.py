"""Forecasts that are conditional on some future values or regimes."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from pymc.util import RandomState

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.inputs import Data, Labels, is_positions, read_like, users_level
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.forecasting.forecast import Forecast
from pymc_regimes.posterior.output.coordinates import label

_N_TRIES = 8  # paths for each draw, where the filter cannot foresee what a given value says
_LEAST_SHARE = 0.1


def _with_all_steps(given: Any, future: Labels, argument: str) -> Any:
    """Leave free whichever variables and steps a table of one series does not mention."""
    columns, n_steps = future.columns, future.n_steps
    if isinstance(given, Mapping) and columns is not None and not columns.empty:
        given = pd.DataFrame(
            {
                key: _with_all_steps(x, replace(future, columns=None), argument)
                for key, x in given.items()
            }
        )
    elif isinstance(given, Mapping) or np.isscalar(given):
        given = pd.Series(given) if isinstance(given, Mapping) else [given] * n_steps
    if isinstance(given, pd.Series) and columns is not None and given.name in columns:
        given = given.to_frame()
    if isinstance(given, pd.DataFrame) and columns is not None:
        if unknown := [x for x in given.columns if x not in columns]:
            raise ValueError(f"{argument} has {unknown}, but the variables are {columns.tolist()}.")
        given = given.reindex(columns=columns)
    if isinstance(given, pd.Series | pd.DataFrame) and not is_positions(given.index):
        rows = [future.locate(x, argument).start for x in given.index]
        return given.set_axis(rows).reindex(range(n_steps))
    if (
        isinstance(given, list | tuple | np.ndarray | pd.Series | pd.DataFrame)
        and len(given) != n_steps
    ):
        raise ValueError(
            f"{argument} has {len(given)} row(s), but the forecast has {n_steps} step(s). Give one "
            "for each, with NaN or None where it is free, or label the rows by their times."
        )
    return pd.Series(given, dtype=object) if np.ndim(given) == 1 and columns is None else given


def _by_series(given: Any, future: Labels, argument: str) -> Any:
    """Do as `_with_all_steps` for a dict of a panel's series, of which some may be left out."""
    if len(future.shape) == 1:
        return _with_all_steps(given, future, argument)
    names = [future.name_of(n) for n in range(future.shape[0])]
    if not (isinstance(given, Mapping) and given.keys() <= set(names)):
        return given
    found = {}
    for n, name in enumerate(names):
        own = replace(future, shape=future.shape[-1:], times=(future.time_of(n),), series=None)
        free = np.nan if future.columns is None else dict.fromkeys(future.columns, np.nan)
        found[name] = _with_all_steps(given.get(name, free), own, argument)
    return found


def _with_values(fit: SeriesFit, given: Any) -> Data:
    labels, values = fit.data.labels, fit.data.values.copy()
    future = labels.tail(fit.steps)
    if fit.variable_axis:
        future = replace(
            future, columns=pd.Index(fit.variable_axis["variable"], tupleize_cols=False)
        )
    found = read_like(
        _by_series(given, future, "given"), future, "given", multivariate=bool(fit.variable_axis)
    )
    fit.check_data(Data(found, future), "given")
    values[labels.is_last(fit.steps)] = found.reshape(-1, *values.shape[len(labels.shape) :])
    return Data(values, labels)


def _with_regimes(fit: SeriesFit, regimes: Any) -> Any:
    """Give the process in which some future regimes are known."""
    if not isinstance(fit, Fit):
        raise ValueError(f"{fit.name!r} has no regimes. Leave regimes out.")
    labels, structure = fit.data.labels, fit.structure
    future = replace(labels.of_numbers.tail(fit.steps), columns=None)
    is_each = isinstance(regimes, Mapping) or np.ndim(np.array(regimes, object)) > 1
    shared = future if is_each else replace(future, shape=future.shape[-1:], times=future.times[:1])
    table = _by_series(regimes, shared, "regimes")
    cells = np.array(list(table.values()) if isinstance(table, Mapping) else table, object)
    cells = cells.T if isinstance(table, pd.DataFrame) else cells

    def number(x: Any) -> int:
        is_whole = isinstance(x, float) and x.is_integer()
        return -1 if pd.isna(x) else fit.find_regime(int(x) if is_whole else x, "regimes")

    known = np.full(labels.shape, -1) if structure.known is None else structure.known.copy()
    numbers = np.broadcast_to(np.vectorize(number, [int])(cells), future.shape)
    known[labels.is_last(fit.steps)] = numbers.ravel()
    return replace(fit.process, structure=replace(structure, known=known))


def _resample(log_weights: Floats, size: int, rng: Generator) -> tuple[Ints, Floats]:
    """Choose so many, systematically and in order; also give the weights."""
    if not np.isfinite(log_weights).any():
        raise ValueError(
            "The scenario is impossible under every draw. Check that the chain allows these "
            "regimes, and the model these values."
        )
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    chosen = np.searchsorted(weights.cumsum(), (np.arange(size) + rng.random()) / size)
    return chosen.clip(max=np.flatnonzero(weights)[-1]), weights


class Scenario(Forecast):
    """The given values and regimes are taken as data, which reweight the draws and their paths."""

    def __init__(
        self, fit: SeriesFit, n_draws: int | None, seed: RandomState, given: Any, regimes: Any
    ) -> None:
        data = fit.data if given is None else _with_values(fit, given)
        process = fit.process if regimes is None else _with_regimes(fit, regimes)
        self._informed = informed = fit.with_rows(process, data, fit.steps)
        self._log_weights = informed.log_likelihoods() - fit.log_likelihoods()
        super().__init__(fit, fit.steps, n_draws, seed, False)

    @cached_property
    def _simulated(self) -> tuple[Floats, np.ndarray]:
        n_draws, fit = len(self._fit.draws), self._informed
        chosen, self._weights = _resample(self._log_weights, n_draws, self._rng)
        points, logs = fit.draws.chosen(chosen), []

        def draw(point: Any, rng: Generator) -> Any:
            *drawn, log_weight = fit.draw_unseen(point, rng, True, _N_TRIES)
            logs.append(log_weight)
            return drawn

        values, states = self._gather(points, draw)
        kept, weights = _resample(np.array(logs), n_draws, self._rng)
        self._is_filter_exact = np.ptp(logs) < 1e-8
        shares = [1 / (x**2).sum() / x.size for x in (self._weights, weights)]
        by_draw = np.bincount(chosen, weights)
        self.ess = float(shares[1] * n_draws)
        if self._weights.size > 1:
            self.ess = min(self.ess, shares[0] * self._weights.size, 1 / (by_draw**2).sum())
        if self.ess < _LEAST_SHARE * min(
            n_draws, max(self._weights.size, n_draws * fit.draws.is_fixed)
        ):
            warnings.warn(
                f"The scenario is so unlikely that only about {self.ess:,.0f} draws carry it, so "
                "its results are rough. Sample more draws, or give a milder scenario.",
                stacklevel=users_level(),
            )
        return values[kept], states[kept]

    def state_probabilities(self) -> xr.DataArray:
        fit, window = self._informed, self._window
        if not isinstance(fit, Fit):
            return super().state_probabilities()
        if self._is_filter_exact:
            rows = np.flatnonzero(self._weights)
            each = fit.with_draws(fit.draws.chosen(rows)).each_draw(lambda _, x: x.smooth())
            pairs = zip(self._weights[rows], each, strict=True)
            total = sum(weight * fit.padded(x)[window.cells] for weight, x in pairs)
            values = fit.by_regime(np.asarray(total))
        else:
            values = (self._simulated[1][..., None] == np.arange(fit.n_regimes)).mean(0)
        return label(values, "probability", window.labels, {}, {"state": fit.regime_names})

    def _log_scores(self, actual: Floats) -> Floats:
        return np.full(self._window.labels.shape, np.nan)  # draws alone give no density
