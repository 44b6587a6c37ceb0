"""The monitor of a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.util import RandomState

from pymc_regimes._typing import Bools, Floats, InferenceData, Tensor
from pymc_regimes.inputs import (
    TABLES,
    Coded,
    Continued,
    Data,
    Labels,
    Recent,
    as_rows,
    extended_by,
    is_positions,
    one_column,
    require_count,
    split_key,
    with_times,
)
from pymc_regimes.posterior.fit.draws import Posterior
from pymc_regimes.posterior.fit.finding import ANY_SERIES
from pymc_regimes.posterior.fit.opening import open_fit
from pymc_regimes.posterior.fit.reading import find_fit, read_fit, read_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.forecasting.ahead import forecast_of
from pymc_regimes.posterior.forecasting.forecast import Forecast
from pymc_regimes.posterior.monitoring.filters import State, filter_of
from pymc_regimes.posterior.monitoring.monitor import Monitor, Standing
from pymc_regimes.posterior.new_data.members import with_data
from pymc_regimes.posterior.new_data.moving import read_later, read_new_rows, require_new_data
from pymc_regimes.posterior.new_data.timing import clock_of, count_steps, gaps_of
from pymc_regimes.posterior.output.coordinates import label

_OBSERVED = ""  # among the recent arrays, whose other names are those of data variables
_LOG_WEIGHT = "log weight"


def _has_times(rows: Data) -> bool:
    return not all(map(is_positions, rows.labels.times))


def _is_gap(rows: Continued) -> Bools:
    new = rows.arrays[_OBSERVED][:, rows.before.size :]
    return np.asarray(np.isnan(new).reshape(*new.shape[:2], -1).all(-1))


class FitMonitor(Monitor):
    """Follows a fit's series, with its draws at equal weights."""

    def __init__(self, idata: InferenceData | None, fit: SeriesFit) -> None:
        self.idata, self.model, self._fit, self._filter = idata, fit.model, fit, filter_of(fit)
        call = fit.rv.owner.op.history.call
        self._column = getattr(call and call.arguments["observed"], "name", None)
        tables = fit.process.predictors.items()
        self._arguments = {name: split_key(key)[0] for key, (name, _) in tables}
        self._coded: dict[str, Coded] = {
            fit.process.predictors[key][0]: table for key, table in fit.process.coded.items()
        }

    @classmethod
    def start(
        cls, idata: InferenceData | None, model: pm.Model | None, var_name: str | None, draws: Any
    ) -> "FitMonitor":
        """Filter the sample."""
        has_regimes = isinstance(open_fit(*find_fit(idata, model, var_name, ANY_SERIES)), Fit)
        fit = (read_regimes if has_regimes else read_fit)(idata, model, var_name)
        self = cls(idata, fit if draws is None else fit.thinned(require_count("draws", draws)))
        state = self._filter.start()
        state[_LOG_WEIGHT] = np.zeros((len(self._fit.draws), self._filter.n_series))
        self._standing = Standing(self._sample(), state)
        return self

    def as_data(self) -> dict[str, Any]:
        """Give all but the fit and its model, as values that a file can hold."""
        draws = self._fit.draws
        own = {"name": self._fit.name, "values": draws.values, "coords": draws.coords}
        return own | {"standing": self._standing.as_data()}

    @classmethod
    def from_data(cls, data: Any, idata: InferenceData | None, model: pm.Model) -> "FitMonitor":
        fit = open_fit(Posterior(idata, model), model[data["name"]])
        draws = replace(fit.draws, values=data["values"], coords=data["coords"])
        self = cls(idata, fit.with_draws(draws))
        self._standing = Standing.from_data(data["standing"])
        return self

    def _is_by_series(self, variable: Tensor) -> bool:
        return self._filter.axes[variable] == len(self._filter.batch) > 0

    def _for_each_series(self, values: Floats, is_by_series: bool) -> Floats:
        """Give values, whose time follows any series axes, a single one."""
        n_series, batch = self._filter.n_series, self._filter.batch
        if is_by_series:
            return values.reshape(n_series, *values.shape[len(batch) :])
        return np.broadcast_to(values, (n_series, *values.shape))

    def _sample(self) -> Recent:
        data = self._fit.data
        arrays = {_OBSERVED: self._for_each_series(data.values, True)}
        for x, axis in self._filter.axes.items():
            values = x.get_value() if self._is_by_series(x) else np.moveaxis(x.get_value(), axis, 0)
            values = self._coded[x.name].given if x.name in self._coded else values
            arrays[x.name] = self._for_each_series(values, self._is_by_series(x))
        reach = max((table.coding.reach for table in self._coded.values()), default=0)
        recent = Recent.of(data.labels, arrays, self._filter.span + reach)
        # In continuous time any wait will do, and no step is skipped.
        return replace(recent, steps=(0.0, np.inf)) if clock_of(self._fit.process) else recent

    def _read(self, y: Any, time: Any, new: Mapping[str, Any]) -> Continued:
        fit, labels = self._fit, self._standing.recent.labels
        old = Data(fit.data.values, labels)
        y = one_column(y, labels, self._column) if fit.data.values.ndim == 1 else y
        later, is_shuffled = read_later(as_rows(y, fit.process.event_ndim, labels), old, "y")
        fit.check_data(later := with_times(later, time), "y")
        # Gaps need no X, and whatever they do need is asked for.
        if not new and later.is_gap.all() and not clock_of(fit.process):
            longer = extended_by(labels, later.labels.n_steps, {"y": later.labels})
            blank = dict.fromkeys(self._standing.recent.arrays, np.nan)
            return self._standing.recent.followed_by(longer, blank, _has_times(later))
        new = self._as_one_step(new) if later.labels.n_steps == 1 else new
        rows = self._continued((later, is_shuffled), 0, new)
        for name, table in self._coded.items():  # a later row may lag it
            rows.require(rows.arrays[name], ~_is_gap(rows), table.argument)
        rows.warn_of_wild(_OBSERVED)
        return rows

    def _as_one_step(self, new: Mapping[str, Any]) -> dict[str, Any]:
        """Give covariates that hold a single step's values an axis of time."""
        labels, axes, found = self._standing.recent.labels, self._filter.axes, dict(new)
        for argument, given in new.items():
            if argument in TABLES and given is not None:
                found[argument] = TABLES[argument].as_one_step(given, labels)
        for x in (x for x in axes if x.name in (new.get("data") or {})):
            given = new["data"][x.name]
            if np.ndim(given) == x.ndim - 1 and not isinstance(given, pd.Series | Mapping):
                found["data"] = {**found["data"], x.name: np.expand_dims(given, axes[x])}
        return found

    def _continued(self, read: tuple[Data, bool], steps: int, new: Any) -> Continued:
        """Follow the recent rows with observations, or with future steps."""
        require_new_data(new)
        for argument in {"later", "observed"} & new.keys():
            raise TypeError(f"A monitor takes no {argument}=. Give new rows to its update method.")
        fit, recent, later = self._fit, self._standing.recent, read[0]
        axes, arrays = self._filter.given_axes, dict[str, Any]()
        rows = read_new_rows(fit.model, fit.process, axes, recent.labels, read, steps, new, "y")
        for x in rows.others:
            raise ValueError(
                f"data has {x.name!r}, which does not follow time, and so cannot change in a "
                "monitor. Leave it out."
            )
        for x, (covariate, values) in rows.timed.items():
            if not steps and (kind := TABLES.get(covariate.argument)):
                own = kind.with_gaps(later.stream(covariate.stream), values, "y")
                later = later.with_stream(covariate.stream, own)
            values = self._for_each_series(values, covariate.by_series)
            arrays[x.name] = values.reshape(*values.shape[:2], *recent.arrays[x.name].shape[2:])
        for x, gaps in gaps_of(fit.model, fit.process, rows.labels, "y").items():
            is_new = rows.labels.is_last(later.labels.n_steps + steps)
            arrays[x.name] = gaps[is_new].reshape(self._filter.n_series, -1)
        arrays[_OBSERVED] = np.nan if steps else self._for_each_series(later.values, True)
        return recent.followed_by(rows.labels, arrays, _has_times(later))

    def _covariates(self, rows: Continued, is_emitted: Bools) -> dict[Tensor, Floats]:
        """Give each data variable's (series, row, ...) values, coded and checked."""
        found = {}
        for x in self._filter.axes:
            values, argument = rows.arrays[x.name], self._arguments.get(x.name)
            if (table := self._coded.get(x.name)) is not None:
                values = rows.coded(x.name, table.coding, table.argument, table.starts)
            is_for_gaps_too = argument is None or TABLES[argument].drives_moves
            is_needed = rows.is_step if is_for_gaps_too else is_emitted
            rows.require(values, is_needed, argument or f"data[{x.name!r}]")
            if not self._is_by_series(x) and np.ptp(rows.counts):
                raise ValueError(
                    f"The series share {argument or x.name}, so they must have the same times."
                )
            found[x] = np.nan_to_num(values).astype(x.dtype)
        return found

    def _as_variable(self, x: Tensor, values: Floats) -> Floats:
        if self._is_by_series(x):
            return values.reshape(*self._filter.batch, *values.shape[1:])
        return np.moveaxis(values[0], 0, self._filter.axes[x])

    def _advance(self, rows: Continued) -> tuple[State, Floats]:
        state, own, covariates = (
            self._standing.state,
            self._filter,
            self._covariates(rows, ~_is_gap(rows)),
        )
        y, is_step = rows.arrays[_OBSERVED], rows.is_step
        table = np.full((*is_step.shape, len(self._columns) + 1), np.nan)
        for step, is_moving in enumerate(is_step.T):
            window = slice(rows.before.size + step - own.reach, rows.before.size + step + 1)
            values = [self._as_variable(x, given[:, window]) for x, given in covariates.items()]
            after, terms = own.advance(state, y[:, window], values)
            for series in np.flatnonzero(is_moving & ~np.isfinite(terms).all(0))[:1]:
                raise ValueError(
                    f"y has no density under the model at {rows.place(series, step)}: it is "
                    f"{y[series, window.stop - 1]}. Correct it, or make all of it NaN."
                )
            after[_LOG_WEIGHT] = state[_LOG_WEIGHT] + terms
            if not is_moving.all():
                for name, x in after.items():
                    x[:, ~is_moving] = state[name][:, ~is_moving]
            state, top = after, terms.max(0)
            scores = top + np.log(np.exp(terms - top).mean(0))
            table[:, step, :-1] = self._results(state)
            table[:, step, -1] = np.where(own.is_scored(y[:, window]), scores, np.nan)
        return state, table

    @property
    def _columns(self) -> list[Any]:
        if isinstance(self._fit, Fit):
            return self._fit.regime_names
        return [f"mean[{i}]" for i in range(self._results(self._standing.state).shape[1])]

    def _results(self, state: State) -> Floats:
        chances = self._filter.chances(state)
        return self._moments(state)[0] if chances is None else chances

    def _moments(self, state: State) -> tuple[Floats, Floats]:
        if (moments := self._filter.moments(state)) is None:
            raise AttributeError(f"{self._fit.name!r} has no continuous state. Use probabilities.")
        means, variances = moments
        return means.mean(0), np.sqrt(means.var(0) + variances.mean(0).clip(0))

    def _now(self) -> Any:
        return self.probabilities if isinstance(self._fit, Fit) else self.state

    @property
    def probabilities(self) -> Any:
        if (chances := self._filter.chances(self._standing.state)) is None:
            raise AttributeError(f"{self._fit.name!r} has no regimes. Use state.")
        return self._along(chances, pd.Index(self._columns, name="state"), "probability")

    @property
    def state(self) -> pd.DataFrame:
        """The mean and sd of each component of a continuous state, now."""
        mean, sd = self._moments(self._standing.state)
        index = pd.RangeIndex(mean.shape[1], name="component")
        index = index if self._series is None else pd.MultiIndex.from_product([self._series, index])
        return pd.DataFrame({"mean": mean.ravel(), "sd": sd.ravel()}, index)

    @property
    def ess(self) -> float:
        """How many of the draws would count, by Kish's measure, if the new rows reweighted them."""
        logs = self._standing.state[_LOG_WEIGHT].sum(1)
        weights = np.exp(logs - logs.max())
        return float(weights.sum() ** 2 / (weights**2).sum())

    @property
    def is_stale(self) -> bool:
        """Whether `ess` is under half of the draws, so that it is time for `update`."""
        return self.ess < len(self._fit.draws) / 2

    def forecast(
        self,
        steps: int = 1,
        *,
        draws: int | None = None,
        exact: bool = True,
        given: Any = None,
        regimes: Any = None,
        random_seed: RandomState = None,
        **new: Any,
    ) -> Forecast:
        """Forecast from the newest row. The arguments are as for `pymc_regimes.forecast`."""
        fit, own, (recent, state, *_) = self._fit, self._filter, self._standing
        nothing = read_later(None, Data(fit.data.values, recent.labels), "y")
        rows = self._continued(nothing, steps := count_steps(steps, new.get("times")), new)
        if not rows.is_given.all():
            raise ValueError("The covariates of the forecast skip a step. Give a row for each.")
        window, covariates = slice(-own.span - steps, None), self._covariates(rows, rows.is_step)
        arrays = {x: held.get_value() for x, held in fit.frozen.items()}
        arrays |= {x: self._as_variable(x, values[:, window]) for x, values in covariates.items()}
        labels = rows.labels.tail(own.span + steps)
        process = fit.process.moved_to(with_data(fit.process.tensors, arrays), labels, None)
        data = self._as_data(rows.arrays[_OBSERVED], labels)
        process, data, unknowns = own.resumed(state, process, data)
        ahead = fit.with_rows(process, data, steps)
        ahead.draws = replace(fit.draws, values=fit.draws.values | unknowns)
        outlook = forecast_of(ahead, draws, random_seed, exact, given, regimes)
        shown = rows.labels.tail(int(rows.labels.lengths.min()))
        past = fit.decoded(self._as_data(rows.arrays[_OBSERVED], shown).values)
        outlook.history = label(past, fit.name, shown, {}, fit.variable_axis)
        return outlook

    def _as_data(self, y: Floats, labels: Labels) -> Data:
        return Data(y[:, -labels.n_steps :].reshape(*labels.shape, *y.shape[2:]), labels)

    def _notes(self) -> list[str]:
        advice = " The parameters are stale: run pr.update." * self.is_stale
        worth = f"Reweighting would leave {self.ess:,.0f} of {len(self._fit.draws):,} draws."
        return [*super()._notes(), worth + advice]
