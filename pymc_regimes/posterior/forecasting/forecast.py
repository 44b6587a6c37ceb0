"""A predictive law and draws from it."""

from collections.abc import Callable, Iterator
from copy import copy, deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from pymc.util import RandomState, get_random_generator

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.inputs import (
    Data,
    Labels,
    plain_symbols,
    read_like,
    require_between,
    require_choice,
)
from pymc_regimes.posterior.fit.components import Predictive
from pymc_regimes.posterior.fit.draws import Draws
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.forecasting.mixture_law import MixtureLaw
from pymc_regimes.posterior.forecasting.outcomes import (
    AngleLaw,
    Outcomes,
    SampleLaw,
    SymbolOutcomes,
    put_stream,
)
from pymc_regimes.posterior.forecasting.scores import HOLDS_SYMBOLS
from pymc_regimes.posterior.output.coordinates import label
from pymc_regimes.posterior.output.pickling import PickledWithModel


class _Window:
    """The last steps of each series, which a forecast is about."""

    def __init__(self, labels: Labels, size: int) -> None:
        self.labels = labels.tail(size)
        steps = labels.lengths[..., None] - self.labels.lengths[..., None] + np.arange(size)
        self.cells = (
            *np.indices(steps.shape, sparse=True)[:-1],
            np.minimum(steps, labels.n_steps - 1),
        )


def _own_generator(seed: RandomState) -> Generator:
    """Take over a random stream, and move a caller's generator on to another."""
    rng = get_random_generator(seed, copy=False)
    own = deepcopy(rng)
    rng.bit_generator.state = type(rng.bit_generator)(rng.integers(2**63, size=4)).state
    return own


class Forecast(PickledWithModel):
    """A predictive law and draws from it, as `forecast` and `one_step_forecasts` return them.

    Where the law is a known mixture over posterior draws and states, every summary comes from
    its distribution function, and depends on neither ``draws`` nor ``random_seed``. The others
    come from ``predictions``. Symbols have no mean or quantiles: see `probabilities`.

    Attributes
    ----------
    predictions : xarray.Dataset
        The series under its own name, chain by draw by time, and the number of its regime
        under ``{name}_state``. They are simulated when first needed.
    history : xarray.DataArray
        The observations that the forecast is conditioned on.
    exact : xarray.DataArray
        For each step, whether its summaries are exact rather than simulated.
    symbols : list or None
        The values that a series of symbols can take.
    ess : float
        Of a scenario: how many of the draws count, by Kish's measure.

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 10], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0, 10, 10])
    ...     outlook = pr.forecast(steps=2, random_seed=1)
    >>> outlook.quantiles(0.5).values.round()
    array([10., 10.])
    >>> outlook.exact.values.tolist()
    [True, True]
    >>> outlook.score([9.0, 0.5]).index.tolist()
    [3, 4]
    """

    def __init__(
        self, fit: SeriesFit, size: int, n_draws: int | None, seed: RandomState, wants_exact: bool
    ) -> None:
        self._posterior, self._rng = copy(fit.draws), _own_generator(seed)
        fit.draws.spread(n_draws)
        self._describe(fit, size)
        self._wants_exact = wants_exact
        if wants_exact:
            self._is_exact |= self._is_symbol & self._for_each_value(self._window.labels.inside)
            for predictive in fit.predictives():
                self._add_law(self._while_emitting(predictive))
        # Whatever is wrong with the data should be raised here, and not at the first summary.
        if self._is_exact.any():
            next(fit.terms("one_step"))
        else:
            self._simulated  # noqa: B018

    def _describe(self, fit: SeriesFit, size: int) -> None:
        """Take the last steps of a fit as the subject, with no law known yet."""
        self._fit, self._window, self.name = fit, _Window(fit.data.labels, size), fit.name
        self.history, self._shape = fit.observed, fit.data.values[self._window.cells].shape
        self.symbols = None if fit.symbols is None else plain_symbols(fit.symbols).tolist()
        self._laws: list[tuple[MixtureLaw, Bools]] = []
        self._predictives: list[Predictive] = []
        self._is_exact = np.zeros(self._shape, bool)
        self._is_symbol = self._cells_of([x.symbols is not None for x in fit.measures])

    @cached_property
    def _simulated(self) -> tuple[Floats, np.ndarray]:
        """Draw the values and the regimes."""
        fit = self._fit
        return self._gather(fit.draws, fit.draw_future if fit.steps else fit.draw_one_step)

    def _gather(self, draws: Draws, draw: Callable[..., Any]) -> tuple[Floats, np.ndarray]:
        window = self._window.cells
        # From the end, as a draw may start late.
        cells = *window[:-1], window[-1] - self._fit.data.labels.n_steps
        values = draws.allocate(self._shape)
        states = draws.allocate(self._window.labels.shape, np.int16)
        for i, point in enumerate(draws.points()):
            drawn, regimes = draw(point, self._rng)
            values[i], states[i] = drawn[cells], 0 if regimes is None else regimes[cells]
        is_padding = ~self._window.labels.inside
        values[:, is_padding], states[:, is_padding] = np.nan, -1
        values[np.isin(states, self._fit.silent_regimes)] = np.nan
        return values, states

    @cached_property
    def predictions(self) -> xr.Dataset:
        """Draws of the series, and of its regime if it has one."""
        values, states = self._simulated
        values = self._fit.decoded(values)
        if self._fit.is_whole and values.dtype.kind == "f" and (values % 1 == 0).all():
            values = values.astype(np.int64)
        has_regimes = isinstance(self._fit, Fit)
        regimes = {f"{self.name}_state": self._label(states, {})} if has_regimes else {}
        series = self._label(values, self._fit.variable_axis)
        series.attrs |= {HOLDS_SYMBOLS: 1} if self._is_symbol.any() else {}
        return xr.Dataset({self.name: series, **regimes})

    def _label(self, values: np.ndarray, axes: dict[str, Any]) -> xr.DataArray:
        draws = self._fit.draws
        values = values.reshape(*draws.shape, *values.shape[1:])
        return label(values, self.name, self._window.labels, draws.coords, axes)

    def _like_a_draw(self, values: np.ndarray) -> xr.DataArray:
        return label(values, self.name, self._window.labels, {}, self._fit.variable_axis)

    def _for_each_value(self, marks: Bools) -> Bools:
        return np.broadcast_to(marks[..., None] if self._fit.variable_axis else marks, self._shape)

    def _cells_of(self, variables: list[bool]) -> Bools:
        return np.broadcast_to(variables, self._shape)

    def _while_emitting(self, law: Predictive) -> Predictive:
        """Condition a law on the regime's being one that emits, as a patient's on being alive."""
        if not (silent := self._fit.silent_regimes):
            return law
        chances = np.nan_to_num(self.state_probabilities().to_numpy())
        emits, share = ~np.isin(np.arange(chances.shape[-1]), silent), np.zeros(law.is_known.shape)
        share[self._window.cells] = chances @ emits
        factors = emits / np.where(share > 0, share, 1.0)[..., None]

        def evaluate(draws: Draws) -> Iterator[Any]:
            return ((weights * factors, rest) for weights, rest in law.evaluate(draws))

        return replace(law, evaluate=evaluate, is_known=law.is_known & (share > 0))

    def _add_law(self, predictive: Predictive) -> None:
        """Keep a predictive law, with the values for which it is known."""
        window, seen = self._window, self._fit.representative.values
        is_known = window.labels.inside & predictive.is_known[window.cells]
        is_exact = self._for_each_value(is_known)
        if predictive.column is not None:
            is_exact = is_exact & (np.arange(self._shape[-1]) == predictive.column)
            seen = seen[..., predictive.column]
        if not is_exact.any():
            return
        *series, step, variable = np.nonzero(is_exact.reshape(*is_known.shape, -1))
        cells = *series, window.cells[-1][(*series, step)], variable
        seen = seen[~np.isnan(seen)]
        place = (seen.mean(), seen.std() or 1.0) if seen.size else (0.0, 1.0)
        law = MixtureLaw(predictive, self._posterior, self._distinct, cells, place)
        self._laws.append((law, is_exact))
        self._predictives.append(predictive)
        self._is_exact |= is_exact

    @property
    def _distinct(self) -> Ints:
        """Number the posterior draws; with fixed parameters, one stands for all."""
        return np.arange(len(self._posterior) if self._posterior.point(0) else 1)

    @cached_property
    def _needs_draws(self) -> Bools:
        """Mark the values that have a forecast, but no known law."""
        fit, has_forecast = self._fit, self._window.labels.inside
        if fit.lags and not fit.steps:
            has_forecast = has_forecast & fit.is_scored[self._window.cells]
        return self._for_each_value(has_forecast) & ~self._is_exact

    @cached_property
    def _outcomes(self) -> Outcomes:
        if self._is_symbol.all():
            raise TypeError(
                f"{self.name!r} holds symbols, which are not numbers and so have no quantiles or "
                "means. Use probabilities()."
            )
        parts: list[Any] = list(self._laws)
        is_angle = self._cells_of([x.is_angle for x in self._fit.measures])
        for law, is_of_kind in ((AngleLaw, is_angle), (SampleLaw, ~is_angle & ~self._is_symbol)):
            cells = self._needs_draws & is_of_kind
            if cells.any() or (law is SampleLaw and not parts):
                parts.append((law(self._simulated[0][:, cells]), cells))
        return Outcomes(parts)

    @property
    def exact(self) -> xr.DataArray:
        """For each step, whether its summaries are exact rather than simulated."""
        return self._like_a_draw(self._is_exact.copy()).rename("exact")

    @property
    def integrated_draws(self) -> int:
        """How many posterior draws enter numerical integrals: all, unless the job is huge."""
        return min((law.n_integrated for law, _ in self._laws), default=0)

    def _log_scores(self, actual: Floats) -> Floats | None:
        """Give the log density, step by step, of the values that came to pass."""
        if self._fit.silent_regimes:  # the model's densities are not conditional on emitting
            return None
        total, count = np.full(self._window.labels.shape, -np.inf), 0
        for terms in self._terms(actual):
            own, count = terms[self._window.cells], count + 1
            total = np.logaddexp(total, np.where(np.isnan(own), 0.0, own))
        return total - np.log(count)

    def _terms(self, actual: Floats) -> Iterator[Floats]:
        """Give each draw's log densities of the values that came to pass."""
        fit, drawn = copy(self._fit), self._fit.data.values.copy()
        is_simulated = self._needs_draws.any() or not self._is_exact.any()
        fit.draws = fit.draws if is_simulated else self._posterior
        if not fit.steps:
            yield from fit.terms("one_step")
            return
        for i, point in enumerate(fit.draws.points()):
            drawn[self._window.cells] = (
                self._simulated[0][i] if is_simulated else actual[self._window.cells]
            )
            yield fit.future_terms(point, drawn, actual)

    def __repr__(self) -> str:
        return f"Forecast of {self.name!r} from {len(self._fit.draws):,} draws\n{self.summary()!r}"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def quantiles(self, q: Any) -> xr.DataArray:
        """Give predictive quantiles; ``quantiles(0.01)`` of returns is the 1% value at risk."""
        require_between("q", q, 0, 1)
        levels = np.asarray(q, dtype=np.float64)
        each = [self._like_a_draw(x) for x in self._outcomes.quantiles(levels)]
        result = xr.concat(each, "quantile").assign_coords(quantile=levels.ravel())
        return result if levels.ndim else result.isel(quantile=0)

    def cdf(self, x: Any) -> xr.DataArray:
        """Give the probability of at most ``x``: a number, or a list along a new axis ``value``.

        A labelled array gives each step or variable a value of its own.
        """
        if isinstance(x, xr.DataArray | pd.Series | pd.DataFrame):
            points = self._read_like_a_draw(x, "x")
            return self._like_a_draw(self._outcomes.cdf(points)).rename("probability")
        points = np.asarray(x)
        if points.ndim > 1 or points.dtype.kind not in "iuf" or np.isnan(points).any():
            raise ValueError(f"x must be a number, a list of them or a labelled array, not {x!r}.")
        each = [self._like_a_draw(self._outcomes.cdf(np.full(self._shape, y))) for y in points.flat]
        result = xr.concat(each, "value").assign_coords(value=points.ravel()).rename("probability")
        return result if points.ndim else result.isel(value=0)

    def combine(self, weights: Any) -> "Forecast":
        """Forecast a weighted sum of the variables, such as a portfolio's return.

        ``weights`` is a dict or Series by name, or has one for each variable. The sum is exact at
        the steps at which a joint normal or Student law is. It has no ``log_score``.
        """
        from pymc_regimes.posterior.forecasting.sums import Combined  # which imports this module

        return Combined(self, weights)

    def cumulative(self, steps: int | None = None) -> "Forecast":
        """Forecast the running sums over the steps, such as a ten-day log return.

        They are exact for normal regimes without lags or predictors. One-step forecasts need
        ``steps``, and then give the sum of each block of so many rows, at its last row and given
        the rows before the block: that is what `exceedance_tests` needs. To ``score`` a forecast,
        give it the actual sums.
        """
        from pymc_regimes.posterior.forecasting.sums import Cumulative

        return Cumulative(self, steps)

    def expected_shortfall(
        self, level: float = 0.05, tail: Literal["lower", "upper"] = "lower"
    ) -> xr.DataArray:
        """Give the mean of the worst ``level`` of outcomes, with its sign as in the data."""
        require_between("level", level, 0, 1)
        require_choice("tail", tail, ("lower", "upper"))
        return self._like_a_draw(self._outcomes.tail_mean(level, tail))

    @cached_property
    def _symbol_outcomes(self) -> dict[int, SymbolOutcomes]:
        """The outcomes of each variable of symbols, by its number."""
        fit, cells, inside = self._fit, self._window.cells, self._window.labels.inside
        symbols = {i: x.symbols for i, x in enumerate(fit.measures) if x.symbols is not None}
        if not symbols or not isinstance(fit, Fit):
            return {}
        each = [np.zeros((*inside.shape, len(x))) for x in symbols.values()]
        if self._is_exact.any():
            for found in fit.symbol_probabilities(self._posterior.chosen(self._distinct)):
                for chances, x in zip(each, found, strict=True):
                    chances += x[cells] / len(self._distinct)
        else:
            draws = self._simulated[0].reshape(-1, *inside.shape, len(fit.measures))
            for chances, i in zip(each, symbols, strict=True):
                chances += (draws[..., i, None] == np.arange(chances.shape[-1])).mean(0)
        return {
            i: SymbolOutcomes(np.where(inside[..., None], chances, np.nan), x)
            for chances, (i, x) in zip(each, symbols.items(), strict=True)
        }

    def probabilities(self) -> xr.DataArray:
        """Give the probability of each symbol, in a forecast of symbols: time by symbol.

        Streams of symbols have an axis ``variable`` too, and zero for the symbols of the others.
        """
        if not (outcomes := self._symbol_outcomes):
            raise TypeError(f"{self.name!r} holds numbers, not symbols. Use quantiles().")
        names = [plain_symbols(x.symbols) for x in outcomes.values()]
        if any(x.dtype.kind == "U" for x in names):
            names = [x.astype(str) for x in names]
        each = [
            label(x.chances.copy(), "probability", self._window.labels, {}, {"symbol": own})
            for x, own in zip(outcomes.values(), names, strict=True)
        ]
        if not self._fit.variable_axis:
            return each[0]
        streams = self._fit.variable_axis["variable"][list(outcomes)].rename("variable")
        every = pd.unique(np.concatenate(names))
        each = [x.reindex(symbol=every, fill_value=0.0) for x in each]
        return xr.concat(each, streams).transpose(..., "variable", "symbol")

    def _columns(
        self, of_numbers: Callable[..., Any], of_symbols: Callable[..., Any]
    ) -> dict[str, Any]:
        """Gather a table's columns from the outcomes of numbers, and of each kind of symbols."""
        if self._fit.symbols is not None:
            return dict(of_symbols(self._symbol_outcomes[0], ...))
        table = {} if self._is_symbol.all() else of_numbers(self._outcomes)
        for i, outcomes in self._symbol_outcomes.items():
            put_stream(table, of_symbols(outcomes, (..., i)), i, self._shape[-1])
        return table

    def state_probabilities(self) -> xr.DataArray:
        """Give the probability of each regime, which is exact at every step: time by state."""
        fit, window = self._fit, self._window
        if not isinstance(fit, Fit):
            raise ValueError(f"{self.name!r} has a continuous state, and no regimes.")
        each = fit.with_draws(self._posterior.chosen(self._distinct)).each_draw(
            lambda _, trellis: trellis.predict()
        )
        total = sum(fit.padded(parts)[window.cells] for parts in each)
        values = fit.by_regime(np.divide(total, len(self._distinct)))
        values[~window.labels.inside] = np.nan
        return label(values, "probability", window.labels, {}, {"state": fit.regime_names})

    @property
    def _is_tabulated(self) -> Bools:
        return self._window.labels.inside

    def _table(self, columns: dict[str, Floats]) -> pd.DataFrame:
        table = xr.Dataset({name: self._like_a_draw(x) for name, x in columns.items()})
        template, inside = table[next(iter(columns))], self._is_tabulated
        return table.to_dataframe(template.dims)[
            np.repeat(inside.ravel(), template.size // inside.size)
        ]

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate the mean, standard deviation, median and an equal-tailed interval.

        For symbols, tabulate the likeliest as ``mode``, and each one's probability. Angles have
        their mean direction and circular sd, and an interval that may run beyond pi or -pi.
        """
        require_between("prob", prob, 0, 1)
        return self._table(self._columns(lambda x: x.summary(prob), lambda x, _: x.summary()))

    def score(self, actual: Any = None, prob: float = 0.9) -> pd.DataFrame:
        """Score each step against what happened; the columns' means are the usual summaries.

        Parameters
        ----------
        actual : array or pandas object
            One value for each step. Dates, series and columns are matched by their labels,
            and other dates than the forecast's are refused. One-step forecasts know theirs already.
        prob : float
            The probability within the interval whose coverage is counted.

        Returns
        -------
        pandas.DataFrame
            ``log_score`` is the log predictive density, so higher is better; for a
            multivariate series it is the joint one, repeated for each variable. ``mafe`` and
            ``msfe`` are errors of the predictive mean. ``mafe_draws`` and ``msfe_draws``
            are the expected errors of one draw, and so include the predictive spread.
            Symbols have instead the ``brier`` score, and whether the ``mode`` was a ``hit``.
        """
        require_between("prob", prob, 0, 1)
        fit, cells, whole = self._fit, self._window.cells, self._fit.data.values.copy()
        if fit.steps:
            whole[cells] = self._read_actual(actual)
        elif actual is not None:
            raise ValueError("One-step forecasts are scored on their own data; leave actual out.")
        seen = whole[cells]
        scores = self._columns(lambda x: x.scores(seen, prob), lambda x, own: x.scores(seen[own]))
        is_unscored = np.isnan([scores[x] for x in ("crps", "brier") if x in scores]).all(0)
        if (log_score := self._log_scores(whole)) is None:
            return self._table(scores)
        log_score = log_score[..., *[None] * len(fit.variable_axis)]
        return self._table(scores | {"log_score": np.where(is_unscored, np.nan, log_score)})

    def _read_actual(self, actual: Any) -> Floats:
        if actual is None:
            raise ValueError("Give actual, the values that came to pass.")
        values = self._read_like_a_draw([actual] if np.isscalar(actual) else actual, "actual")
        self._check_actual(Data(values, self._window.labels))
        return values

    def _read_like_a_draw(self, given: Any, argument: str) -> Floats:
        labels, is_multivariate = self._window.labels, bool(self._fit.variable_axis)
        past = self._fit.data.labels.time[: -self._fit.steps or None]
        values = read_like(given, labels, argument, multivariate=is_multivariate, past=past)
        if values.shape != self._shape:
            raise ValueError(
                f"{argument} has shape {values.shape}, but the forecast has {self._shape}. "
                "Give one value for each step, with NaN for those not yet known."
            )
        return values

    def _check_actual(self, actual: Data) -> None:
        self._fit.check_data(actual, "actual")
