"""Filters that keep their state, for all the draws of a fit at once."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, singledispatch
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_regimes import kernels
from pymc_regimes._evaluator import Evaluator, HeldEvaluator
from pymc_regimes._graph import shape_of, substitute
from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.distributions.process import Process
from pymc_regimes.inputs import Data, Labels, last_rows
from pymc_regimes.posterior.fit.continuous_fit import KalmanFit
from pymc_regimes.posterior.fit.kim_fit import KimFit
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.new_data.covariates import time_axes
from pymc_regimes.posterior.new_data.timing import gaps_of
from pymc_regimes.trellis import Trellis

#: Arrays by name, each with a first axis of draws and a second of series. Monitors save them.
State = dict[str, np.ndarray]
_CARRIED = "carried into the rows"
_ROWS_CHECKED = 4
_GAPS_BRIDGED = 8  # rows that a forecast can go back, beyond the lags, for lags without a gap


class Filter(ABC):
    """Carries the hidden state of a fit's series through new rows.

    Attributes
    ----------
    axes : the data variables that follow time, each with its axis of time
    given_axes : those of them whose new values the user gives
    reach : how many earlier rows the law of a new one takes
    span : how many rows a forecast starts from
    """

    reach, span = 0, 1

    def __init__(self, fit: SeriesFit) -> None:
        self.fit, labels = fit, fit.data.labels
        self.batch, self.n_series = labels.shape[:-1], labels.lengths.size
        self.given_axes = time_axes(fit.model, fit.process, labels)
        gaps = gaps_of(fit.model, fit.process, labels, "y")
        self.axes = self.given_axes | dict.fromkeys(gaps, len(self.batch))

    @abstractmethod
    def start(self) -> State:
        """Give the state at the end of the sample."""

    @abstractmethod
    def advance(self, state: State, y: Floats, covariates: Sequence[Any]) -> tuple[State, Floats]:
        """Give a new state, and the log densities, by draw and series, of one more row.

        It is the last of ``reach + 1`` rows: of each series, and of each variable in ``axes``.
        """

    @abstractmethod
    def resumed(self, state: State, process: Any, data: Data) -> tuple[Any, Data, State]:
        """Make a process and its data, which begin with the last ``span`` rows, know the rest.

        Also give the values, by draw, of the unknowns that the process then has.
        """

    def is_scored(self, y: Floats) -> Bools:
        """Tell for each series whether the last of those rows has a likelihood term."""
        return np.asarray(~np.isnan(y[:, -1]).reshape(len(y), -1).all(1))

    def chances(self, state: State) -> Floats | None:
        """Give each regime's probability by series, if there are regimes."""
        return None

    def moments(self, state: State) -> tuple[Floats, Floats] | None:
        """Give the means and variances of any continuous state, by draw and series."""
        return None

    def by_batch(self, x: np.ndarray) -> np.ndarray:
        """Give an array of the state the series axes of the model."""
        return x.reshape(len(x), *self.batch, *x.shape[2:])

    def unknown(self, name: str, values: np.ndarray) -> Tensor:
        """Stand for one draw of an array of the state."""
        return pt.tensor(name, dtype=values.dtype.name, shape=(*self.batch, *values.shape[2:]))


@singledispatch
def filter_of(fit: SeriesFit) -> Filter:
    """Make the filter that suits a kind of fit."""
    raise NotImplementedError(f"No filter is registered for a {type(fit).__name__}.")


class GraphFilter(Filter):
    """A filter that evaluates the model's own graph, on the last rows alone."""

    #: How many axes each of `tables` has after that of time.
    core_ndims: tuple[int, ...]

    @abstractmethod
    def tables(self, process: Any, value: Tensor, is_resumed: bool) -> list[Tensor]:
        """Give what a step needs, with axes of series and time wherever it varies."""

    def carried(self, tables: Sequence[Floats]) -> State:
        """Pick from the tables of one row, by draw and series, what the next row's graph needs."""
        return {}

    @cached_property
    def _evaluate(self) -> HeldEvaluator:
        fit, n_rows, inputs = self.fit, self.reach + 1, {}
        for x, axis in self.axes.items():
            shape = shape_of(x)
            inputs[x] = pt.tensor(dtype=x.dtype, shape=(*shape[:axis], n_rows, *shape[axis + 1 :]))
        event_shape = fit.data.values.shape[len(self.batch) + 1 :]
        value = pt.tensor(dtype="float64", shape=(*self.batch, n_rows, *event_shape))
        typed = {x: x.type.filter_variable(new) for x, new in inputs.items()}
        labels = Labels((*self.batch, n_rows))
        process = fit.process.moved_to(substitute(fit.process.tensors, typed), labels, None)
        tables = self.tables(process, value, True)
        extra = [value, *inputs.values()]
        evaluator = Evaluator(fit.model, tables, extra_inputs=extra, frozen=fit.frozen)
        return evaluator.held_at(fit.draws.values, len(fit.draws))

    def _row(self, tables: Sequence[Floats], n_rows: int, row: int) -> list[Floats]:
        """Take one row from stacked tables, as (draw, series, ...)."""
        found = []
        for x, n_core in zip(tables, self.core_ndims, strict=False):
            core, n_missing = x.shape[x.ndim - n_core :], len(self.batch) + 2 + n_core - x.ndim
            x = x.reshape(len(x), *[1] * n_missing, *x.shape[1:])
            x = np.broadcast_to(x, (len(x), *self.batch, n_rows, *core))
            found.append(np.moveaxis(x, -1 - n_core, 0)[row].reshape(len(x), -1, *core))
        return found

    def newest(self, carried: State, y: Floats, covariates: Sequence[Any]) -> list[Floats]:
        """Give the tables of the last of some rows."""
        unknowns = {name: self.by_batch(x) for name, x in carried.items()}
        tables = self._evaluate(unknowns, y.reshape(*self.batch, *y.shape[1:]), *covariates)
        return self._row(tables, self.reach + 1, -1)

    def require_short_memory(self) -> None:
        """Refuse a model whose graph gives other values on the last rows than on them all."""
        fit, labels = self.fit, self.fit.data.labels
        plain = fit.process.moved_to(fit.process.tensors, labels, None)
        whole = fit.evaluator(self.tables(plain, fit.value, False))(fit.draws.point(0))
        whole, shortest = [x[None] for x in whole], int(labels.lengths.min())
        y = fit.data.values.reshape(self.n_series, *fit.data.values.shape[len(self.batch) :])
        for row in range(max(shortest - _ROWS_CHECKED, self.reach), shortest):
            rows = np.arange(row - self.reach, row + 1)
            covariates = [x.get_value().take(rows, axis) for x, axis in self.axes.items()]
            carried = self.carried(self._row(whole, labels.n_steps, row - 1))
            carried = {name: x.repeat(len(fit.draws), 0) for name, x in carried.items()}
            try:
                found = self.newest(carried, y[:, rows], covariates)
            except (AssertionError, IndexError, TypeError, ValueError) as error:
                raise ValueError(fit.misfit()) from error
            pairs = zip(found, self._row(whole, labels.n_steps, row), strict=True)
            if not all(np.allclose(a[:1], b, 1e-8, 1e-10, True) for a, b in pairs):
                raise ValueError(
                    f"The law of a row of {fit.name!r} depends on its place in the series, or on "
                    "other rows of a pm.Data, as a trend, a shift or a running sum does. Compute "
                    "that outside the model, and give it a pm.Data of its own."
                )


def flat(x: Floats) -> Floats:
    """Merge the axes of draws and series, for a kernel."""
    return np.array(x, np.float64, order="C").reshape(-1, *x.shape[2:])


@dataclass(frozen=True, eq=False)
class _ResumedProcess(Process):
    """A process whose first rows of the table are given, and hold what came before them."""

    seen: Tensor

    def table(self, value: Tensor, in_full: bool = False) -> Tensor:
        table, size = super().table(value, in_full), self.seen.type.shape[-2]
        return pt.concatenate([self.seen, table[..., size:, :]], -2)


@filter_of.register(Fit)
class RegimeFilter(GraphFilter):
    """Keeps the log filtered probabilities, and for forecasts the last rows of the trellis."""

    fit: Fit
    core_ndims = 1, 1, 1

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        fit.require_predictions()
        shortest = int(fit.data.labels.lengths.min())
        if shortest <= fit.lags:
            raise ValueError(f"A monitor needs more than {fit.lags} rows of each series.")
        self.reach = fit.emission.reach
        self.span = min(fit.lags + self.reach + _GAPS_BRIDGED, shortest) if fit.lags else 1
        self._carried = fit.emission.carried(fit.process.law_inputs, fit.value, fit.layout)

    def _with_carried(self, process: Process) -> Process:
        carried = None
        if self._carried is not None:
            carried = pt.tensor(_CARRIED, shape=(*self.batch, shape_of(self._carried)[-1]))
        emission, inputs = process.structure.emission.resumed(process.inputs, carried)
        structure = replace(process.structure, emission=emission, end=None)
        return replace(process, structure=structure, inputs=tuple(inputs))

    def tables(self, process: Process, value: Tensor, is_resumed: bool) -> list[Tensor]:
        process = self._with_carried(process) if is_resumed else process
        carried = process.structure.emission.carried(process.law_inputs, value, self.fit.layout)
        return [
            process.weights,
            process.table(value, in_full=True),
            *([] if carried is None else [carried]),
        ]

    def carried(self, tables: Sequence[Floats]) -> State:
        return {} if self._carried is None else {_CARRIED: tables[2]}

    def start(self) -> State:
        fit, span = self.fit, self.span
        self.require_short_memory()

        def last_of(_: int, trellis: Trellis) -> Floats:
            ended = trellis.with_end_as_data()
            return np.stack([ended.table[-span:], *(x[-span:] for x in ended.filter()[:2])])

        table, predicted, filtered = np.moveaxis(np.array(list(fit.each_draw(last_of))), 2, 0)
        state = {"filtered": filtered[:, :, -1], "predicted": predicted, "table": table}
        if self._carried is not None:
            lengths = fit.data.labels.lengths.ravel()
            each = (x.reshape(-1, *x.shape[-2:]) for [x] in fit.evaluate([self._carried]))
            state["carried"] = np.array([last_rows(x, lengths, span) for x in each])
        return state

    def advance(self, state: State, y: Floats, covariates: Sequence[Any]) -> tuple[State, Floats]:
        carried = {_CARRIED: state["carried"][:, :, -1]} if "carried" in state else {}
        weights, table, *kept = self.newest(carried, y, covariates)
        arrays = map(flat, (state["filtered"], weights, table))
        predicted, filtered, terms = kernels.passes.logspace.advance(*arrays, self.fit.layout.edges)
        rows = zip(("predicted", "table", "carried"), (predicted, table, *kept), strict=False)
        after = {name: _shifted(state[name], row) for name, row in rows}
        return after | {"filtered": filtered.reshape(table.shape)}, terms.reshape(table.shape[:2])

    @cached_property
    def _mark_scored(self) -> Evaluator:
        value = pt.tensor(dtype="float64", shape=(None,) * (2 + self.fit.process.event_ndim))
        marks = self._with_carried(self.fit.process).structure.emission.is_scored(value)
        return Evaluator(self.fit.model, [marks], extra_inputs=[value])

    def is_scored(self, y: Floats) -> Bools:
        return self._mark_scored({}, y)[0][:, -1] if self.reach else super().is_scored(y)

    def chances(self, state: State) -> Floats:
        return self.fit.by_regime(np.exp(state["filtered"]).mean(0))

    def resumed(self, state: State, process: Process, data: Data) -> tuple[Any, Data, State]:
        seen = state["table"].copy()
        seen[:, :, 0] += state["predicted"][:, :, 0]
        unknowns: Mapping[str, Floats] = {"table of the rows seen": seen}
        process, n_states = self._with_carried(process), seen.shape[-1]
        start, [table] = pt.full(n_states, 1 / n_states), map(self.unknown, unknowns, [seen])
        process = _ResumedProcess(**vars(replace(process, init=start)), seen=table)
        if "carried" in state:
            unknowns = {**unknowns, _CARRIED: state["carried"][:, :, 0]}
        elif self.fit.lags:
            self._require_lags(data)
        return process, data, {name: self.by_batch(x) for name, x in unknowns.items()}

    def _require_lags(self, data: Data) -> None:
        rows = data.values.reshape(self.n_series, data.labels.n_steps, -1)[:, : self.span]
        is_whole = ~np.isnan(rows).any(-1)
        runs = np.lib.stride_tricks.sliding_window_view(is_whole, self.fit.lags, -1)
        if not runs.all(-1).any(-1).all():
            raise ValueError(
                f"A forecast needs {self.fit.lags} row(s) in succession without a gap, among the "
                f"last {self.span}. Give the monitor more rows, or use pr.forecast with later=."
            )


@filter_of.register(KimFit)
class KimFilter(RegimeFilter):
    """Also reads the continuous state from what the emission carries."""

    fit: KimFit

    def moments(self, state: State) -> tuple[Floats, Floats]:
        layout, carried, shown = (
            self.fit.layout,
            state["carried"][:, :, -1],
            self.fit.emission.n_shown,
        )
        m = self.fit.emission.linear_form(self.fit.process.inputs).A.type.shape[-1]
        bounds = layout.n_states + layout.n_regimes * np.array([0, m, m * (m + 1)])
        means, covs = (
            x.reshape(*x.shape[:2], layout.n_regimes, -1)
            for x in np.split(carried, bounds, -1)[1:3]
        )
        weights = layout.by_regime(np.exp(state["filtered"]))[..., None]
        mean = (weights * means).sum(2)
        variance = (weights * (covs[..., :: m + 1] + (means - mean[:, :, None]) ** 2)).sum(2)
        return mean[..., :shown], variance[..., :shown]


def _shifted(rows: Floats, new: Floats) -> Floats:
    return np.concatenate([rows[:, :, 1:], new.reshape(rows[:, :, :1].shape)], 2)


@filter_of.register(KalmanFit)
class KalmanFilter(GraphFilter):
    """Keeps the filtered mean and covariance."""

    fit: KalmanFit
    core_ndims = 2, 2, 2, 2

    def tables(self, process: Any, value: Tensor, is_resumed: bool) -> list[Tensor]:
        return list(process.tensors[:4])

    def start(self) -> State:
        fit, lengths = self.fit, self.fit.data.labels.lengths.ravel()
        self.require_short_memory()

        def last(x: Floats) -> Floats:
            return last_rows(x.reshape(self.n_series, *x.shape[len(self.batch) :]), lengths, 1)[
                :, 0
            ]

        each = (map(last, fit.state_moments(point, "filtered")) for point in fit.draws.points())
        return dict(zip(("mean", "cov"), map(np.array, zip(*each, strict=True)), strict=True))

    def advance(self, state: State, y: Floats, covariates: Sequence[Any]) -> tuple[State, Floats]:
        lead = state["mean"].shape[:2]
        rows = np.broadcast_to(y.reshape(self.n_series, -1), (*lead, y[0].size))
        arrays = (*self.newest({}, y, covariates), state["mean"], state["cov"], rows)
        found = kernels.passes.kalman.advance(*map(flat, arrays))
        mean, cov, terms = (x.reshape(*lead, *x.shape[1:]) for x in found)
        return {"mean": mean, "cov": cov}, terms

    def moments(self, state: State) -> tuple[Floats, Floats]:
        return state["mean"], state["cov"].diagonal(axis1=-2, axis2=-1)

    def resumed(self, state: State, process: Any, data: Data) -> tuple[Any, Data, State]:
        unknowns = {f"filtered {name}": state[name] for name in ("mean", "cov")}
        tensors = [*process.tensors[:4], *map(self.unknown, unknowns, unknowns.values())]
        unseen = Data(np.full_like(data.values, np.nan), data.labels)  # the state has the row
        by_batch = {name: self.by_batch(x) for name, x in unknowns.items()}
        return replace(process, tensors=tensors), unseen, by_batch
