"""What every function after the fit needs of a fitted series, whatever its model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, Self, Unpack

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from numpy.random import Generator

from pymc_regimes._evaluator import Evaluator
from pymc_regimes._graph import NUMPY_MODE, copy_shared, parents
from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.inputs import Data, decode, decode_streams
from pymc_regimes.posterior.fit.components import Predictive
from pymc_regimes.posterior.fit.draws import Draws, Posterior
from pymc_regimes.posterior.fit.finding import observed_data, process_of
from pymc_regimes.posterior.fit.measures import Measure
from pymc_regimes.posterior.new_data.moving import NewData, move, require_new_data
from pymc_regimes.posterior.new_data.pooled import Newcomers
from pymc_regimes.posterior.output.coordinates import label, pad

Point = Mapping[str, Any]
#: Drawn values in the shape of the data, and the regimes they came from if the model has any.
Drawn = tuple[Floats, np.ndarray | None]


class Unseen(NamedTuple):
    """As `Drawn`; ``log_weight`` is what the model gives the draw beyond its `SeriesFit.terms`."""

    values: Floats
    regimes: np.ndarray | None
    log_weight: float


# Beyond this many cells in all, compiling a graph repays its cost.
_CELLS_WORTH_COMPILING = 2e8
_OVERHEAD_IN_CELLS = 1e4


def share_out(x: np.ndarray, core_ndim: int, batch_shape: tuple[int, ...]) -> list[Floats]:
    """Give each series its own contiguous view of a parameter, copying nothing that is shared."""
    x = np.ascontiguousarray(x, np.float64) if x.flags.writeable else x.astype(np.float64, "C")
    rows = x.reshape(-1, *x.shape[-core_ndim:])
    if len(rows) == 1:
        return [rows[0]] * prod(batch_shape)
    owners = np.broadcast_to(np.arange(len(rows)).reshape(x.shape[:-core_ndim]), batch_shape)
    return [rows[i] for i in owners.flat]


class SeriesFit(ABC):
    """One observed variable of a model, with the draws of its parameters.

    A subclass for each kind of hidden state fills in the abstract methods: `Fit` for regimes, and
    a `ContinuousFit` for a continuous state. A series that has both inherits from both.
    Methods that take a ``point`` work at one draw, on arrays in the shape of the data.

    Attributes
    ----------
    process : the variable's tensors, pointed at ``data``
    data : the observations, followed by ``steps`` gaps to forecast
    fitted : the observations that the draws were fitted to
    continues : whether ``data`` begins with those
    newcomers : the series of ``data`` that a pooled fit has not seen, if there are any
    """

    #: How many earlier observations enter each one's density, given the hidden state.
    lags = 0

    def __init__(
        self,
        posterior: Posterior,
        rv: Tensor,
        steps: int = 0,
        window: tuple[Any, Data] | None = None,
        /,
        **new: Unpack[NewData],
    ) -> None:
        """Take new data, or else a ``window``: a process and its rows, future gaps included."""
        require_new_data(new)
        self._posterior, self.model = posterior, (model := posterior.model)
        self.rv, self.name, self.process = rv, str(rv.name), process_of(rv)
        self.data = self.fitted = self._read_fitted()
        self.draws = posterior.draws(rv, self._variables())
        self.steps, self.continues = steps, True
        self.newcomers: Newcomers | None = None
        self.is_moved = bool(steps) or any(value is not None for value in new.values())
        if window is not None:
            self.process, self.data = window
        elif self.is_moved:
            moved = move(model, self.process, self.fitted, steps, new, self.check_data)
            self.process, self.data, self.continues, self.newcomers = moved
        #: Observations that show where the series lies, and how widely.
        self.representative = self.data if window is None else self.fitted
        # A forecast computes on demand, perhaps after the model has been given other data.
        values = [model.rvs_to_values[x] for x in model.observed_RVs]
        self.frozen = copy_shared([*self.process.tensors, *self._variables(), *values])

    def _read_fitted(self) -> Data:
        return observed_data(self.model, self.rv, self.process.labels)

    def check_data(self, data: Data, argument: str) -> None:  # noqa: B027
        """Refuse new observations that the model could not emit whatever its parameters."""

    @property
    def blocks(self) -> tuple[Any, ...]:
        """Those that describe its chain and its likelihood, with None for the user's own."""
        return ()

    @property
    def silent_regimes(self) -> list[int]:
        """Those in which there is nothing to observe, as after a death."""
        return []

    @property
    def can_predict(self) -> bool:
        """Whether each observed row has a forecast, from its time and the rows before it."""
        return True

    def require_predictions(self) -> None:
        """Refuse to go on unless it `can_predict`."""
        if not self.can_predict:
            raise ValueError(
                f"The time of a row of {self.name!r} depends on whether an exact entry happened, "
                "so the row cannot be predicted from its time. Use pr.forecast with times=, or "
                "compare fits with pr.compare."
            )

    @property
    def has_checkable_law(self) -> bool:
        """Whether its residuals are meant to be independent and standard normal."""
        return self.can_predict and not any(x and x.is_working_likelihood for x in self.blocks)

    def showing(self, values: Floats) -> Self:
        """Give a copy that labels and plots other numbers for the same rows, such as their sums."""
        fit, labels = copy(self), self.data.labels.of_numbers
        is_scalar = values.ndim == len(labels.shape)
        fit.data = fit.fitted = Data(values, replace(labels, columns=None) if is_scalar else labels)
        is_whole = [x.is_whole and not is_scalar for x in self.measures]
        fit.measures = [Measure(is_whole=x) for x in is_whole[: 1 if is_scalar else None]]
        fit.is_scored = self.is_scored
        fit.representative = (
            self.representative if values.ndim == self.data.values.ndim else fit.data
        )
        return fit

    def _variables(self) -> list[Tensor]:
        return parents(self.model, self.process.tensors)

    def with_draws(self, draws: Draws) -> Self:
        """Give the same series and graphs with other draws."""
        fit = copy(self)
        fit.draws = draws
        return fit

    def with_rows(self, process: Any, data: Data, steps: int) -> Self:
        """Give the same draws for another process and its rows, which end in future steps."""
        fit = type(self)(self._posterior, self.rv, steps, (process, data))
        fit.draws, fit.frozen = replace(self.draws), fit.frozen | self.frozen
        return fit

    def with_values(self, values: Mapping[str, np.ndarray]) -> Self:
        """Put other values in place of some variables' draws."""
        kept = {name: values.get(name, x) for name, x in self.draws.values.items()}
        return self.with_draws(replace(self.draws, values=kept))

    def thinned(self, most: int) -> Self:
        """Keep at most about so many draws, evenly spaced in every chain."""
        return self.with_draws(self.draws.thinned(most))

    @abstractmethod
    def terms(self, kind: str) -> Iterator[Floats]:
        """Give each draw's log densities, given all other observations ("loo") or those before."""

    @abstractmethod
    def cdf_bounds(self) -> Iterator[tuple[Floats, Floats]]:
        """Give each draw's one-step probability of less than, and of at most, each value."""

    @abstractmethod
    def draw_one_step(self, point: Point, rng: Generator) -> Drawn:
        """Draw each observation given the real ones before it."""

    @abstractmethod
    def draw_future(self, point: Point, rng: Generator) -> Drawn:
        """Draw the steps after the last observation, given all of them.

        The result may leave out any number of the steps before.
        """

    @abstractmethod
    def draw_unseen(
        self, point: Point, rng: Generator, is_recent: bool, n_tries: int = 0
    ) -> Unseen:
        """Draw the values that the data lack, given all that they have.

        If the draw ``is_recent``, gaps that do not bear on the future steps may stay. With
        ``n_tries`` it is the pick of so many, and is exact once weighted.
        """

    def log_likelihoods(self) -> Floats:
        """Add up each draw's one-step terms."""
        return np.array([np.nansum(terms) for terms in self.terms("one_step")])

    @abstractmethod
    def future_terms(self, point: Point, drawn: Floats, actual: Floats) -> Floats:
        """Give log densities of future values, whose mean over draws is their forecast's."""

    def law_of_sum(self, weights: Floats) -> Predictive | None:
        """Do as `predictives` for a weighted sum of the variables."""
        return None

    def predictives(self) -> list[Predictive]:
        """Describe each observation's law given those before it, for streams where it is known."""
        return []

    @property
    def symbols(self) -> pd.Index | None:
        """What the observations stand for, if they are codes of symbols."""
        return self.fitted.labels.symbols

    @property
    def is_whole(self) -> bool:
        """Whether the observations are whole numbers."""
        return False

    @cached_property
    def measures(self) -> list[Measure]:
        """What each variable holds; a scalar series has one."""
        n_variables = self.fitted.values.size // prod(self.fitted.labels.shape)
        return [Measure(self.symbols, self.is_whole)] * n_variables

    def measure(self, variable: Any) -> Measure:
        """Look up one of the `measures` by its variable's label; with None, give the first."""
        names = list(self.variable_axis.get("variable", ()))
        return self.measures[names.index(variable) if variable in names else 0]

    def decoded(self, values: Floats) -> np.ndarray:
        """Put symbols in the place of any codes among values like the data."""
        if self.symbols is not None:
            return decode(values, self.symbols)
        streams = self.fitted.labels.stream_symbols
        return decode_streams(values, streams) if streams else values

    @property
    def value(self) -> Tensor:
        return pt.constant(self.data.values)

    @property
    def data_values(self) -> list[np.ndarray]:
        """The values of the model's data variables behind the series."""
        return [x.get_value(True) for x in self.frozen.values()]

    @cached_property
    def is_scored(self) -> Bools:
        """Which observations have a likelihood term."""
        return ~self.data.is_gap

    @property
    def variable_axis(self) -> dict[str, Any]:
        """The last axis of a multivariate series; empty for a scalar one."""
        if self.data.values.ndim == len(self.data.labels.shape):
            return {}
        columns = self.data.labels.columns
        return {"variable": range(self.data.values.shape[-1]) if columns is None else columns}

    @property
    def observed(self) -> xr.DataArray:
        """The observations, labelled."""
        values = self.decoded(self.data.values)
        return self.label(values, self.name, per_draw=False, **self.variable_axis)

    def evaluator(self, outputs: Sequence[Tensor], width: int = 1, **options: Any) -> Evaluator:
        """Prepare to evaluate tensors at every draw, compiling only if the job is large."""
        mode = None if self._is_worth_compiling(width) else NUMPY_MODE
        return Evaluator(self.model, outputs, mode=mode, frozen=self.frozen, **options)

    def evaluate(self, outputs: Sequence[Tensor], width: int = 1) -> Iterator[list[np.ndarray]]:
        """Give the values of some tensors at each draw in turn."""
        return self.draws.evaluate(self.evaluator(outputs, width))

    def _is_worth_compiling(self, width: int) -> bool:
        cells = (self.data.values.size * width + _OVERHEAD_IN_CELLS) * len(self.draws)
        return cells > _CELLS_WORTH_COMPILING

    def misfit(self) -> str:
        """Explain why the parameters cannot follow the data to a new shape."""
        return (
            f"A parameter of {self.name!r} varies over time or series, and does not fit data of "
            f"shape {self.data.labels.shape}. Hold each covariate in pm.Data when building the "
            "model, and give its new values as data={name: values}."
        )

    def by_series(self, values: np.ndarray) -> list[np.ndarray]:
        """Split an array in the shape of the data into its series, without their padding."""
        labels = self.data.labels
        rows = values.reshape(-1, *values.shape[len(labels.shape) - 1 :])
        return [row[:length] for row, length in zip(rows, labels.lengths.flat, strict=True)]

    def padded(self, parts: Sequence[np.ndarray], fill: float = np.nan) -> np.ndarray:
        """Undo `by_series`."""
        return pad(parts, self.data.labels.shape, fill)

    def combine(self, results: Iterator[np.ndarray], *, per_draw: bool) -> np.ndarray:
        """Average one result per draw, holding one at a time, or keep them by chain and draw."""
        first = next(results)
        if not per_draw:
            total = first.astype(np.float64)
            for result in results:
                total += result
            return total / len(self.draws)
        kept = self.draws.allocate(first.shape, first.dtype)
        kept[0] = first
        for i, result in enumerate(results, start=1):
            kept[i] = result
        return kept.reshape(*self.draws.shape, *first.shape)

    def label(self, values: np.ndarray, name: str, *, per_draw: bool, **axes: Any) -> xr.DataArray:
        """Label an array of (chain, draw), series, time and then the given axes."""
        return label(values, name, self.data.labels, self.draws.coords if per_draw else {}, axes)
