"""A model with regimes and its draws, read as one trellis per draw and series."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice, repeat, starmap
from typing import Any, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph.traversal import ancestors

from pymc_regimes._evaluator import Evaluator
from pymc_regimes._graph import NUMPY_MODE, shape_of
from pymc_regimes._threads import map_in_order
from pymc_regimes._typing import Bools, Floats, Ints, Tensor
from pymc_regimes.blocks.contract import Count
from pymc_regimes.distributions.emission import LinearForm, Part
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.distributions.process import Process
from pymc_regimes.inputs import Data
from pymc_regimes.posterior.checking.agreement import warn_user
from pymc_regimes.posterior.fit.cache import cached, digest
from pymc_regimes.posterior.fit.cdf_tables import cdf_bounds
from pymc_regimes.posterior.fit.components import Predictive, read_laws, weighted_sum
from pymc_regimes.posterior.fit.draws import Draws, Posterior, track
from pymc_regimes.posterior.fit.finding import observed_data
from pymc_regimes.posterior.fit.gaussian_rows import (
    draw_gaps,
    each_series,
    has_news_after_gap,
    rows_from,
    whole_runs,
)
from pymc_regimes.posterior.fit.measures import Measure, measure_of
from pymc_regimes.posterior.fit.series_fit import Drawn, Point, SeriesFit, Unseen, share_out
from pymc_regimes.posterior.new_data.pooled import at_population, pooled_blocks
from pymc_regimes.trellis import Trellis

PATH_TYPE = np.int16
_Build = Callable[..., Sequence[Tensor]]
_CELLS_AT_ONCE = 2 * 10**7  # steps times edges, over all threads; this bounds their memory


class Fit(SeriesFit):
    """A fitted series whose hidden state is discrete."""

    process: Process

    def __init__(self, posterior: Posterior, rv: Tensor, *rows: Any, **new: Any) -> None:
        super().__init__(posterior, rv, *rows, **new)
        self.structure = self.process.structure
        self.layout, self.emission = self.structure.layout, self.structure.emission
        self.lags = self.emission.lags
        self._evaluators: dict[str, Evaluator] = {}
        if not self.is_moved:  # then earlier results on the same data may have prepared the graphs
            key = digest([self.data.values, *self.data_values])
            self._evaluators = cached(self.model, f"graphs of {self.name}", key, dict, size=1)
        self._random: dict[str, Evaluator] = {}
        self._fixed: list[Trellis] = []

    @property
    def n_regimes(self) -> int:
        return self.draws.n_regimes or self.layout.n_regimes

    @property
    def regime_names(self) -> list[Any]:
        return list(self.structure.regime_names or range(self.n_regimes))[: self.n_regimes]

    def _read_fitted(self) -> Data:
        data, streams = super()._read_fitted(), self.process.structure.emission.columns
        columns = pd.Index(streams, tupleize_cols=False) if streams else data.labels.columns
        return Data(data.values, replace(data.labels, columns=columns))

    @property
    def blocks(self) -> tuple[Any, ...]:
        return self.structure.blocks

    @cached_property
    def silent_regimes(self) -> list[int]:
        fitted = Process.of(self.rv).structure
        if fitted.clock is None or fitted.known is None:
            return []
        has_value = ~observed_data(self.model, self.rv, fitted.labels).is_gap
        return [k for k in fitted.clock.declared if not has_value[fitted.known == k].any()]

    @property
    def can_predict(self) -> bool:
        return not (self.process.clock and self.process.clock.exact)

    def check_data(self, data: Data, argument: str) -> None:
        self.process.structure.emission.check_data(data, argument)

    @property
    def parts(self) -> list[Part]:
        """The emission with its inputs and the data: whole, or stream by stream."""
        return self.emission.parts(self.process.inputs, self.value)

    @property
    def is_whole(self) -> bool:
        return "int" in self.emission.dtype(self.process.inputs)

    @cached_property
    def measures(self) -> list[Measure]:
        if not all(
            isinstance(x.emission, Independent) and not x.emission.event_ndim for x in self.parts
        ):
            return super().measures
        return [
            measure_of(
                x.inputs, self.fitted.stream(x.column).labels.symbols, x.emission.dtype(x.inputs)
            )
            for x in self.parts
        ]

    @cached_property
    def is_scored(self) -> Bools:
        return self.emission.is_scored(self.value).eval(mode=NUMPY_MODE)

    @property
    def count(self) -> Count | None:
        """The variable that holds the number of regimes, if that was sampled."""
        chain = self.structure.blocks[0]
        count = chain and chain.count
        return count if count and count.variable in self.draws.values else None

    @property
    def counts(self) -> Ints:
        """How many regimes each draw has in use."""
        if self.count is None:
            return np.full(len(self.draws), self.n_regimes)
        return self.count.regimes(self.draws.values[self.count.variable])

    def typical(self) -> Self:
        """Give every series the population's parameters, if the fit is pooled."""
        if not pooled_blocks(self.process):
            return self
        fit = copy(self)
        fit.process = at_population(self.process)
        fit._evaluators, fit._random, fit._fixed = {}, {}, []
        return fit

    def find_regime(self, state: Any, argument: str = "state") -> int:
        """Number a regime given by name or number."""
        if isinstance(state, str | int | np.integer) and not isinstance(state, bool):
            if state in self.regime_names:
                return self.regime_names.index(state)
            if not isinstance(state, str) and 0 <= state < self.n_regimes:
                return int(state)
        raise ValueError(
            f"{argument}={state!r} is not a regime of {self.name!r}. Its regimes are "
            f"{self.regime_names}; give a name, or a number from 0 to {self.n_regimes - 1}."
        )

    def _ready(
        self, build: _Build, point: Point, *arrays: np.ndarray, rng: Generator | None = None
    ) -> Evaluator:
        """Prepare the graph that ``build`` makes from tensors like ``arrays``, once, and try it.

        A graph that draws random numbers takes its seed from ``rng``, so no other result shares it.
        """
        prepared, width = self._evaluators if rng is None else self._random, self.layout.n_states
        name = f"{build.__name__} {self._is_worth_compiling(width)}"
        if name in prepared:
            return prepared[name]
        inputs = [pt.tensor(dtype=x.dtype.name, shape=x.shape) for x in arrays]
        seed = None if rng is None else int(rng.integers(2**30))
        try:
            evaluator = self.evaluator(build(*inputs), width, extra_inputs=inputs, random_seed=seed)
            evaluator(point, *arrays)
        except (ValueError, AssertionError, IndexError) as error:
            if self.data.labels.shape != self.fitted.labels.shape:
                raise ValueError(self.misfit()) from error
            raise
        prepared[name] = evaluator
        return evaluator

    def _evaluate(
        self, build: _Build, point: Point, *arrays: np.ndarray, rng: Generator | None = None
    ) -> list[np.ndarray]:
        return self._ready(build, point, *arrays, rng=rng)(point, *arrays)

    def _predict_and_evaluate(
        self, build: _Build, draws: Draws
    ) -> Iterator[tuple[Floats, list[np.ndarray]]]:
        """Give each draw's `predicted_states`, and what else a graph holds after `_trellis`."""
        for arrays in draws.evaluate(self._ready(build, draws.point(0))):
            yield self.padded([x.predict() for x in self._share_out(*arrays[:3])]), arrays[3:]

    @cached_property
    def _extents(self) -> list[tuple[int, int]]:
        """Each series' length, and the step of any end condition."""
        labels = self.data.labels
        lengths, ends = labels.lengths.ravel(), self.structure.end_steps(labels).ravel()
        return list(zip(lengths.tolist(), ends.tolist(), strict=True))

    def _trellis(self) -> list[Tensor]:
        return [
            self.process.init,
            self.process.weights_given(self.value),
            self.process.table(self.value, in_full=True),
        ]

    def _share_out(self, init: Floats, weights: Floats, table: Floats) -> list[Trellis]:
        labels = self.data.labels
        if weights.shape[-2] not in (1, labels.n_steps) or table.shape[:-1] != labels.shape:
            raise ValueError(self.misfit())
        parts = (
            share_out(x, n, labels.shape[:-1]) for x, n in ((init, 1), (weights, 2), (table, 2))
        )
        end = self.structure.last_regime(weights)
        return [
            Trellis(start, moves[:n], rows[:n], self.layout, None if end is None else (last, end))
            for start, moves, rows, (n, last) in zip(*parts, self._extents, strict=True)
        ]

    def trellises(self, point: Point) -> list[Trellis]:
        """Give the trellis of each series at one draw."""
        trellises = self._fixed or self._share_out(*self._evaluate(self._trellis, point))
        self._fixed = [] if point else trellises
        return trellises

    def _all_trellises(self) -> Iterator[list[Trellis]]:
        first, n_draws = self.draws.point(0), len(self.draws)
        if not first:  # the parameters are fixed
            return self.draws.progress.over(repeat(self.trellises(first), n_draws), n_draws)
        return starmap(self._share_out, self.draws.evaluate(self._ready(self._trellis, first)))

    def each_draw(
        self,
        function: Callable[[int, Trellis], Any],
        *,
        title: str | None = None,
        in_turn: bool = False,
    ) -> Iterator[list[Any]]:
        """Apply a function of a series' number and its trellis; give each draw's results.

        The calls share the cores, unless they must run ``in_turn`` as random draws do. With a
        ``title``, a slow job shows a progress bar; the draws' own `Progress` should then be silent.
        """
        cells = self.data.labels.n_steps * self.layout.edges.shape[1]
        jobs = chain.from_iterable(map(enumerate, self._all_trellises()))
        most_threads = 1 if in_turn else _CELLS_AT_ONCE // cells
        results = map_in_order(lambda job: function(*job), jobs, most_threads)
        with closing(results):
            for _ in track(len(self.draws), title):
                yield list(islice(results, len(self._extents)))

    def collect(
        self,
        function: Callable[[Trellis], np.ndarray],
        *,
        per_draw: bool,
        fill: float = np.nan,
        in_turn: bool = False,
    ) -> np.ndarray:
        """Average a function of the trellis, with time first, over draws; or keep every draw's."""
        results = self.each_draw(lambda _, trellis: function(trellis), in_turn=in_turn)
        return self.combine((self.padded(parts, fill) for parts in results), per_draw=per_draw)

    def by_regime(self, by_state: Floats) -> Floats:
        """Add up a last axis of states within the regimes in use."""
        return self.layout.by_regime(by_state)[..., : self.n_regimes]

    def terms(self, kind: str) -> Iterator[Floats]:
        def of_series(_: int, trellis: Trellis) -> Floats:
            return trellis.leave_one_out() if kind == "loo" else trellis.one_step()

        return map(self.padded, self.each_draw(of_series))

    def predictives(self) -> list[Predictive]:
        of_numbers = [x for x in self.parts if self.measures[x.column or 0].symbols is None]
        parameters: list[Tensor] = []

        def trellis_and_laws() -> list[Tensor]:
            return [*self._trellis(), *parameters]  # in one graph, all the parts share their work

        found = [self._predictive(x, trellis_and_laws, parameters) for x in of_numbers]
        return [x for x in found if x is not None]

    def law_of_sum(self, weights: Floats) -> Predictive | None:
        parameters: list[Tensor] = []

        def trellis_and_sum() -> list[Tensor]:
            return [*self._trellis(), *parameters]

        trellis_and_sum.__name__ += digest([weights])  # it holds them
        [part, *streams] = self.parts
        return None if streams else self._predictive(part, trellis_and_sum, parameters, weights)

    def _predictive(
        self, part: Part, build: _Build, parameters: list[Tensor], weights: Floats | None = None
    ) -> Predictive | None:
        """Add a part's parameters, or its weighted sum's, to those that ``build`` gives."""
        labels, value = self.data.labels, part.value
        laws = part.emission.laws(part.inputs, value, self.layout)
        try:
            if weights is None:
                components = read_laws(laws, len(labels.shape), part.emission.event_ndim)
            else:
                components = read_laws(
                    [weighted_sum(x, weights) for x in laws], len(labels.shape), 0
                )
        except NotImplementedError:
            return None
        tensors, first = [x for component in components for x in component.tensors], len(parameters)
        parameters += tensors
        is_stacked = laws[0].ndim > value.ndim
        n_laws = shape_of(laws[0])[len(labels.shape)] if is_stacked else len(laws)

        def evaluate(draws: Draws) -> Iterator[tuple[Floats, list[list[np.ndarray]]]]:
            for weights, found in self._predict_and_evaluate(build, draws):
                if n_laws != self.layout.n_states:  # states of one regime share a law
                    weights = self.layout.by_regime(weights)
                arrays = iter(found[first:])
                yield weights, [list(islice(arrays, len(x.tensors))) for x in components]

        is_known = labels.inside
        if self.lags or value in set(ancestors(tensors)):
            is_known = self._follows_observations()
        return Predictive(components, evaluate, is_known, part.column)

    def _follows_observations(self) -> Bools:
        """Mark the times up to the first forecast whose law needs no value that is unknown."""
        if not self.steps:
            return self.is_scored
        labels, values = self.data.labels, self.data.values.copy()
        values[labels.is_last(self.steps) & ~labels.is_last(self.steps - 1)] = 0.0
        return self.emission.is_scored(pt.constant(values)).eval(mode=NUMPY_MODE)

    def predicted_states(self, point: Point) -> Floats:
        """Give each state's probability at each time, given the observations before it."""
        return self.padded([trellis.predict() for trellis in self.trellises(point)])

    def symbol_probabilities(self, draws: Draws) -> Iterator[list[Floats]]:
        """Give each symbol's probability at each time, given the observations before it.

        Each draw has an array for every variable of symbols.
        """

        def trellis_and_chances() -> list[Tensor]:
            of_symbols = [x for x in self.parts if self.measures[x.column or 0].symbols is not None]
            laws = [x.inputs[0].owner for x in of_symbols]
            return [*self._trellis(), *(law.op.dist_params(law)[0] for law in laws)]

        for predicted, chances in self._predict_and_evaluate(trellis_and_chances, draws):
            by_regime = self.layout.by_regime(predicted)
            yield [np.einsum("...k,...ks->...s", by_regime, x) for x in chances]

    def _trellis_and_cdfs(self) -> list[Tensor]:
        return [*self._trellis(), *self._cdf_bounds()]

    def _cdf_bounds(self) -> list[Tensor]:
        """Tabulate by state the probability of less than, and of at most, each value."""
        found: dict[int | None, list[Tensor]] = {}
        for part in self.parts:
            with suppress(NotImplementedError):
                found[part.column] = cdf_bounds(part, self.layout)
        if not found:
            raise NotImplementedError(
                f"PyMC has no distribution function for the emission of {self.name!r}."
            )
        if not (streams := self.emission.columns):
            return found[None]
        if lacking := [name for i, name in enumerate(streams) if i not in found]:
            warn_user(
                f"PyMC has no distribution function for the streams {lacking} of {self.name!r}, so "
                "their residuals are NaN.",
                UserWarning,
            )
        blank = [pt.full_like(next(iter(found.values()))[0], np.nan)]
        bounds = [found.get(i, blank) for i in range(len(streams))]
        return [pt.stack([x[side] for x in bounds], -1) for side in (0, -1)]

    def cdf_bounds(self) -> Iterator[tuple[Floats, Floats]]:
        self.require_predictions()
        sums = "...s,...sv->...v" if self.emission.event_ndim else "...s,...s->..."
        for predicted, tables in self._predict_and_evaluate(self._trellis_and_cdfs, self.draws):
            bounds = [np.einsum(sums, predicted, table) for table in tables]
            yield bounds[0], bounds[-1]

    def draw_by_state(self, point: Point, rng: Generator) -> np.ndarray:
        """Draw each observation in every state, given the real ones before it."""

        def by_state() -> list[Tensor]:
            inputs = self.process.inputs
            return [self.emission.tabulate(lambda law, _: law, inputs, self.value, self.layout)]

        return self._evaluate(by_state, point, rng=rng)[0]

    def draw_one_step(self, point: Point, rng: Generator) -> Drawn:
        table, axis = self.draw_by_state(point, rng), len(self.data.labels.shape)
        cumulative = self.predicted_states(point).cumsum(-1)
        uniform = rng.random((*self.data.labels.shape, 1))
        states = (cumulative < uniform * cumulative[..., -1:]).sum(-1)
        chosen = states.reshape(states.shape + (1,) * (table.ndim - axis))
        values = np.take_along_axis(table, chosen, axis).squeeze(axis).astype(np.float64)
        if self.lags:
            values[~self.is_scored] = np.nan  # the lags may be missing
        return values, self.layout.regimes[states].astype(PATH_TYPE)

    @cached_property
    def _recent(self) -> tuple[int, Sequence[Tensor]]:
        """The step from which a forecast must simulate, and the emission's inputs from there."""
        labels, lags = self.data.labels, self.lags
        is_seen = ~np.isnan(self.data.values).reshape(labels.lengths.size, labels.n_steps, -1)
        is_complete = np.asarray(is_seen.all((0, 2)))
        start = max(int(labels.lengths.min()) - self.steps - lags, 0)
        while start and not is_complete[start : start + lags].all():
            start -= 1  # a gap among the lags is drawn too, from the lags before it
        inputs = self.emission.from_step(self.process.inputs, start) if start else None
        return (0, self.process.inputs) if inputs is None else (start, inputs)

    def draw_path(self, point: Point, rng: Generator) -> Ints:
        """Draw the regimes given all the data; the padding of a short series gets regime 0."""
        return self.padded([trellis.sample(rng) for trellis in self.trellises(point)], 0)

    def log_likelihoods(self) -> Floats:
        return np.array([sum(x) for x in self.each_draw(lambda _, x: x.log_likelihood())])

    @cached_property
    def _form(self) -> LinearForm | None:
        return self.emission.linear_form(self.process.law_inputs)

    def _form_graph(self) -> list[Tensor]:
        return [x for x in self._form or () if x is not None]

    def _forms(self, arrays: Sequence[np.ndarray]) -> list[LinearForm]:
        """Give each series its form, from the values of `_form_graph`."""
        rest = iter(arrays)
        form = LinearForm(*(None if x is None else next(rest) for x in self._form or ()))
        return each_series(form, self.data.labels.shape[:-1])

    @cached_property
    def _rows(self) -> list[Floats]:
        return [x.reshape(len(x), -1) for x in self.by_series(self.data.values)]

    @cached_property
    def _anchors(self) -> dict[bool, list[int]]:
        """The first rows of each series' last whole lags before the future, and of its first."""
        runs = [whole_runs(y[: len(y) - self.steps], self.lags) for y in self._rows]
        firsts = [(x - max(self.lags - 1, 0)).tolist() or [0] for x in runs]
        return {True: [x[-1] for x in firsts], False: [x[0] for x in firsts]}

    def _needs_smoothing(self, is_recent: bool) -> bool:
        """Tell whether some value bears on a gap before it or beside it."""
        if self._form is None:
            return False
        pairs = zip(self._rows, self._anchors[is_recent], strict=True)
        return not is_recent or any(has_news_after_gap(y[first:]) for y, first in pairs)

    def draw_unseen(
        self, point: Point, rng: Generator, is_recent: bool, n_tries: int = 0
    ) -> Unseen:
        if not self._needs_smoothing(is_recent):
            start, inputs = self._recent if is_recent else (0, self.process.inputs)
            return Unseen(*self._simulate(point, rng, start, inputs), 0.0)
        forms, values, paths, log_weight = (
            self._forms(self._evaluate(self._form_graph, point)),
            [],
            [],
            0.0,
        )
        each = zip(forms, self._rows, self._anchors[is_recent], self.trellises(point), strict=True)
        for form, y, first, trellis in each:
            form, tries, excess = rows_from(form, first, len(y)), [], []
            for _ in range(max(n_tries, 1)):
                states = trellis.sample_states(rng)
                path = self.layout.regimes[states]
                found = draw_gaps(form, y[first:], path[first:], rng, n_tries > 0)
                in_table = trellis.table[np.arange(len(y)), states][first:]
                tries.append((np.vstack([y[:first], found.values]), path))
                excess.append((found.terms - in_table)[self.lags :].sum())
            best = np.argmax(excess + rng.gumbel(size=len(excess)))
            values.append(tries[best][0])
            paths.append(tries[best][1])
            log_weight += np.logaddexp.reduce(excess) - np.log(len(excess))
        drawn = self.padded(values).reshape(self.data.values.shape)
        return Unseen(drawn, self.padded(paths, 0).astype(PATH_TYPE), log_weight)

    def draw_future(self, point: Point, rng: Generator) -> Drawn:
        return self.draw_unseen(point, rng, True)[:2]

    def _simulate(
        self, point: Point, rng: Generator, start: int, inputs: Sequence[Tensor]
    ) -> Drawn:
        """Draw the gaps from a step on, each given the rows before it."""

        def simulate(regimes: Tensor, noise: Tensor) -> list[Tensor]:
            resized = self.emission.resize(inputs, noise.type.shape, self.layout.n_regimes)
            given = self.data.values[*[slice(None)] * (noise.ndim - 1), start:]
            return [self.emission.simulate(resized, regimes, pt.constant(given), noise)]

        simulate.__name__ += str(start)
        regimes = self.draw_path(point, rng)[..., start:]
        [values] = self._evaluate(
            simulate, point, regimes, rng.standard_normal(regimes.shape), rng=rng
        )
        return values, regimes.astype(PATH_TYPE)

    def future_terms(self, point: Point, drawn: Floats, actual: Floats) -> Floats:
        # Steps in between are summed out if they can be, and otherwise taken as drawn.
        def tables(history: Tensor) -> list[Tensor]:
            table = self.emission.log_densities(
                self.process.inputs, pt.constant(actual), self.layout, history
            )
            return [table, self.process.table(history)] if self.lags else [table]

        tables.__name__ += digest([actual[self.data.labels.is_last(self.steps)]])  # it holds those
        table, *with_drawn = self._evaluate(tables, point, drawn if self.lags else actual)
        trellises = self.trellises(point)
        is_future, terms = self.data.labels.is_last(self.steps), np.zeros(self.data.labels.shape)
        if self.lags:
            added = self.by_series(np.where(is_future[..., None], with_drawn[0], 0.0))
            trellises = [
                replace(x, table=x.table + rows) for x, rows in zip(trellises, added, strict=True)
            ]
        predicted = self.padded([trellis.predict(log=True) for trellis in trellises], 0.0)
        terms[is_future] = np.logaddexp.reduce(predicted[is_future] + table[is_future], axis=-1)
        return terms
