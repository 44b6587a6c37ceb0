"""Exact distributions of when regimes began and ended."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_regimes._progress import Progress
from pymc_regimes._typing import Floats, InferenceData
from pymc_regimes.distributions.chain import LAST_IN_USE
from pymc_regimes.inputs import (
    require_between,
    require_choice,
    require_count,
)
from pymc_regimes.posterior.changes.episodes import (
    Anchor,
    Episode,
    around,
    choose_dates,
    find_anchors,
    one_each,
    tiling_anchors,
    with_room,
)
from pymc_regimes.posterior.changes.runs import SIDES, Runs, add_padded
from pymc_regimes.posterior.changes.table import COLUMNS, DATE_COLUMNS, EpisodeTable
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.new_data.moving import NewData
from pymc_regimes.posterior.output.coordinates import as_array, series_coords
from pymc_regimes.posterior.output.pickling import PickledWithModel

Side = Literal["start", "end"]
_MAX_OCCURRENCES = 1000
_MAX_OCCURRENCE_CELLS = 10**7
_UNLISTED_MASS = 1e-12


class ChangePoints(PickledWithModel):
    """The change points of a fit, as `changepoints` returns them.

    An episode is a run of at least ``min_run`` steps in one regime. Its start is its first
    step and its end its last. A run at the first observation has a start; one still going
    at the last has no end. Each quantity is computed on first use, and all are conditional
    on the whole sample.

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 5], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0, 5, 5, 0])
    ...     spells = pr.changepoints(state=1)
    >>> spells.start.values.round(2), spells.end.values.round(2)
    (array([0., 1., 0., 0.]), array([0., 0., 1., 0.]))
    """

    def __init__(
        self,
        fit: Fit,
        state: Any,
        min_run: int,
        max_count: int | None,
        per_draw: bool,
        progressbar: bool,
    ) -> None:
        fit.draws.progress = Progress(None)  # these results have a bar, if one is wanted
        self._fit, self._labels = fit, fit.data.labels
        self._regime = None if state is None else fit.find_regime(state)
        self._max_count = None if max_count is None else require_count("max_count", max_count)
        self._per_draw, self._progressbar = per_draw, progressbar
        self.state = None if self._regime is None else fit.regime_names[self._regime]
        self.min_run = require_count("min_run", min_run)
        if min_run > self._labels.n_steps:
            raise ValueError(
                f"min_run={min_run} is longer than the series, which has "
                f"{self._labels.n_steps} steps."
            )

    def __repr__(self) -> str:
        subject = "any regime" if self.state is None else f"regime {self.state!r}"
        return (
            f"Change points of {self._fit.name!r}: episodes of {subject} lasting at least "
            f"{self.min_run} step(s), over {len(self._fit.draws):,} draw(s)\n"
            "  over time:  start, end, start_by_occurrence, end_by_occurrence\n"
            "  overall:    count, longest_run\n"
            "  ask:        summary(), between(t1, t2), joint(times)"
        )

    def _each_draw(self, title: str, function: Callable[[int, Runs], Any]) -> Iterator[list[Any]]:
        """Apply a function of the series' number and its runs."""
        return self._fit.each_draw(
            lambda n, trellis: function(n, Runs(trellis, self._regime, self.min_run)),
            title=title if self._progressbar else None,
        )

    @property
    def _leading_coords(self) -> dict[str, Any]:
        return (self._fit.draws.coords if self._per_draw else {}) | series_coords(self._labels)

    @cached_property
    def _by_regime(self) -> Floats:
        results = self._each_draw("Starts and ends", lambda _, runs: runs.starts_and_ends())
        return self._fit.combine(map(self._fit.padded, results), per_draw=self._per_draw)

    def _marginal(self, side: Side) -> xr.DataArray:
        values = self._by_regime[..., SIDES.index(side)]
        values = values.sum(-1) if self._regime is None else values[..., self._regime]
        return self._fit.label(values, side, per_draw=self._per_draw)

    @cached_property
    def start(self) -> xr.DataArray:
        """The probability that an episode starts at each time."""
        return self._marginal("start")

    @cached_property
    def end(self) -> xr.DataArray:
        """The probability that an episode has its last step at each time."""
        return self._marginal("end")

    def _distribution(self, by_draw: Iterable[list[Floats]]) -> Floats:
        """Gather distributions on 0, 1, 2, ..., whose lengths differ from draw to draw."""
        rows: list[Floats] = []
        for parts in by_draw:
            if self._per_draw or not rows:
                rows += parts
            else:
                rows = [add_padded(total, part) for total, part in zip(rows, parts, strict=True)]
        width = max(row.size for row in rows)
        table = np.array([add_padded(np.zeros(width), row) for row in rows])
        table /= 1 if self._per_draw else len(self._fit.draws)
        return table.reshape(*(len(x) for x in self._leading_coords.values()), width)

    def _label_distribution(self, values: Floats, name: str, dim: str) -> xr.DataArray:
        return as_array(values, name, self._leading_coords | {dim: np.arange(values.shape[-1])})

    @cached_property
    def _counts(self) -> Floats:
        return self._distribution(self._each_draw("Counts", lambda _, runs: runs.count()))

    def _mass_beyond(self, count: int) -> float:
        """The probability of more episodes than ``count``, in the series where it is largest."""
        beyond = self._counts[..., count + 1 :].sum(-1)
        return float((beyond.mean((0, 1)) if self._per_draw else beyond).max())

    @cached_property
    def count(self) -> xr.DataArray:
        """The distribution of the number of episodes, from 0; see ``attrs["mass_left_out"]``."""
        most = self._max_count or self._counts.shape[-1]
        result = self._label_distribution(self._counts[..., : most + 1], "count", "n_episodes")
        return result.assign_attrs(mass_left_out=self._mass_beyond(most))

    @cached_property
    def longest_run(self) -> xr.DataArray:
        """The distribution of the longest run's length, from 0, whatever ``min_run`` is."""
        values = self._distribution(self._each_draw("Longest run", lambda _, runs: runs.longest()))
        return self._label_distribution(values, "longest_run", "length")

    def _n_listed(self, limit: int) -> int:
        """Count the occurrences that are possible at all, up to a limit."""
        tails = np.cumsum(self._counts[..., ::-1], -1).reshape(-1, self._counts.shape[-1]).max(0)
        return max(min(int((tails > _UNLISTED_MASS).sum()) - 1, limit), 1)

    def _tabulate_occurrences(self) -> Floats:
        """Give (draw or 1, series, side, time, occurrence), and learn `_counts` on the way."""
        draws, shape = self._fit.draws, self._labels.shape
        room = min(_MAX_OCCURRENCES, _MAX_OCCURRENCE_CELLS // int(np.prod(shape)))
        limit = max(min(self._max_count or room, shape[-1] // self.min_run), 1)
        # Spare columns cost less than another pass to count, unless they take much memory.
        is_counted_first = self._per_draw or limit > room or "_counts" in vars(self)
        width = self._n_listed(limit) if is_counted_first else limit
        size = (int(np.prod(shape[:-1])), 2, shape[-1], width)
        tables = draws.allocate(size) if self._per_draw else np.empty((1, *size))
        tables.fill(0.0)
        self._counts = self._distribution(
            list(map(Runs.count, series, tables[i % len(tables)]))
            for i, series in enumerate(self._each_draw("Occurrences", lambda _, runs: runs))
        )
        tables = np.ascontiguousarray(tables[..., : self._n_listed(limit)])
        tables /= len(draws) // len(tables)
        return tables

    @cached_property
    def _by_occurrence(self) -> tuple[xr.DataArray, ...]:
        draws, shape, tables = self._fit.draws, self._labels.shape, self._tabulate_occurrences()
        most = tables.shape[-1]
        results = []
        for i, side in enumerate(SIDES):
            values = tables[:, :, i].reshape(*(draws.shape if self._per_draw else ()), *shape, most)
            values[..., ~self._labels.inside, :] = np.nan
            name, numbers = f"{side}_by_occurrence", np.arange(1, most + 1)
            result = self._fit.label(values, name, per_draw=self._per_draw, occurrence=numbers)
            result.attrs["mass_left_out"] = self._mass_beyond(most)
            results.append(result.transpose(..., "occurrence", "time"))
        return tuple(results)

    @property
    def start_by_occurrence(self) -> xr.DataArray:
        """When the first, second, ... episode starts: occurrence by time.

        ``attrs["mass_left_out"]`` is the probability of more episodes than are listed.
        """
        return self._by_occurrence[0]

    @property
    def end_by_occurrence(self) -> xr.DataArray:
        """When the first, second, ... episode ends: occurrence by time."""
        return self._by_occurrence[1]

    def _probability(
        self, side: Side, rules: Callable[[int], tuple[slice, list[int]]]
    ) -> xr.DataArray:
        require_choice("of", side, SIDES)
        by_series = [rules(n) for n in range(self._labels.lengths.size)]
        results = self._each_draw(
            "Probability", lambda n, runs: runs.probability(side, *by_series[n])
        )
        values = np.reshape(list(results), (*self._fit.draws.shape, *self._labels.shape[:-1]))
        values = values if self._per_draw else values.mean((0, 1))
        return as_array(values, "probability", self._leading_coords)

    def between(self, t1: Any, t2: Any, of: Side = "start") -> xr.DataArray:
        """Give the probability of at least one start, or end, from ``t1`` to ``t2`` inclusive.

        The times are labels of the series' index, or positions if it has none.
        """

        def rules(series: int) -> tuple[slice, list[int]]:
            window = slice(
                self._labels.locate(t1, "t1", after=True, series=series).start,
                self._labels.locate(t2, "t2", after=False, series=series).stop,
            )
            if window.start >= window.stop:
                raise ValueError(
                    f"No observation lies from t1={t1!r} to t2={t2!r}; is t1 after t2?"
                )
            return window, []

        return (1 - self._probability(of, rules)).clip(0, 1)

    def joint(
        self,
        times: Sequence[Any],
        of: Side = "start",
        *,
        given: Sequence[Any] = (),
        first: bool = True,
    ) -> xr.DataArray:
        """Give the probability of starts, or ends, at all of the given times.

        Parameters
        ----------
        times : sequence of labels
        of : {"start", "end"}
        given : sequence of labels
            Change points to condition on.
        first : bool
            If true, as in the paper, ``given`` and then ``times`` are the first change
            points, with no others before or between them. If false, others may occur.
        """
        times, given = ([x] if np.ndim(x) == 0 else list(x) for x in (times, given))

        def probability(labels: list[Any]) -> xr.DataArray:
            def rules(series: int) -> tuple[slice, list[int]]:
                found = [self._labels.locate(label, "times", series=series) for label in labels]
                steps = [span.start for span in found]
                if not steps or any(span.stop - span.start > 1 for span in found):
                    raise ValueError(f"times must name single time steps, not {labels!r}.")
                if first and (np.diff(steps) <= 0).any():
                    raise ValueError(f"The first change points must be in time order: {labels!r}.")
                return slice(max(steps) if first else 0), steps

            return self._probability(of, rules)

        if not given:
            return probability(times)
        condition = probability(given)
        if not (condition > 0).any():
            raise ValueError(f"given={given!r} has probability zero, so nothing follows from it.")
        return probability(given + times) / condition

    def _episodes(self, threshold: float, tiles: bool) -> list[tuple[list[Episode], list[Anchor]]]:
        """Find each series' probable episodes, with a step that each must cover."""
        fit = self._fit
        means = self._by_regime.mean((0, 1)) if self._per_draw else self._by_regime
        marginals = fit.by_series(means)
        if self._never_returns:
            return [(one_each(x, min(threshold, 0.5), self.min_run), []) for x in marginals]
        regimes = list(range(fit.n_regimes)) if self._regime is None else [self._regime]
        anchors = [
            tiling_anchors(x, threshold)
            if tiles
            else with_room(find_anchors(x, regimes, threshold), self.min_run, len(x))
            for x in marginals
        ]
        totals = [[np.zeros(0) for _ in range(2 * len(found))] for found in anchors]
        for parts in self._each_draw(
            "Episodes", lambda n, runs: runs.through([x[:2] for x in anchors[n]])
        ):
            for sums, distances in zip(totals, parts, strict=True):
                sums[:] = map(add_padded, sums, distances)
        results = []
        for found, sums, series in zip(anchors, totals, marginals, strict=True):
            reaches = [x / len(fit.draws) for x in sums]
            sides = zip(found, reaches[::2], reaches[1::2], strict=True)
            results.append(([around(*x, len(series)) for x in sides], found))
        return results

    @cached_property
    def _never_returns(self) -> bool:
        """Whether the chain must pass through the regimes in order, as a chain of breaks does."""
        fit = self._fit
        sources, targets = fit.layout.regimes[fit.layout.edges]
        is_other = (targets != sources) & (targets != sources + 1)
        end = fit.structure.end
        is_last = end == fit.n_regimes - 1 or (end == LAST_IN_USE and fit.draws.n_regimes)
        return bool(is_last) and not any(
            x.weights[:, is_other].any() or x.init[fit.layout.regimes > 0].any()
            for x in fit.trellises(fit.draws.point(0))
        )

    def summary(self, prob: float = 0.9, threshold: float = 0.5) -> pd.DataFrame:
        """List the probable episodes with their dates, as one history without overlaps.

        Each row stands for a stretch that is probably within an episode, and follows the episode
        that covers the stretch's surest step. Unlike "the i-th episode", that stays one event
        when the number of earlier episodes is uncertain. A chain of breaks has a row for each
        regime. The dates are the most probable ones that fit together, and the intervals are
        equal-tailed, stretched if need be to hold them.

        Parameters
        ----------
        prob : float
            The probability within each interval.
        threshold : float
            Episodes less probable than this are left out. But with any regime and ``min_run=1``
            the rows tile the sample, doubtful or not, unless this is above one half.

        Returns
        -------
        pandas.DataFrame
            The regime, the probability that the episode occurred, and its dates. A missing
            end means that it is still going at the last observation.
        """
        require_between("prob", prob, 0, 1)
        require_between("threshold", threshold, 0, 1)
        fit, labels, rows = self._fit, self._labels, []
        tiles = self.min_run == 1 and (self._regime is None or self._never_returns)
        least = 0.0 if tiles and threshold <= 0.5 else threshold
        names = series_coords(labels).get("series", range(labels.lengths.size))
        for n, (episodes, anchors) in enumerate(self._episodes(threshold, tiles)):
            length, times = int(labels.lengths.flat[n]), labels.time_of(n)
            number = itertools.count(1)
            dates = choose_dates(episodes, anchors, self.min_run, length, tiles)
            for x, (start, end) in zip(episodes, dates, strict=True):
                if x.probability > least and self._regime in (None, x.regime):
                    row = [names[n], next(number), fit.regime_names[x.regime], x.probability]
                    row += [times[t] for t in (start, *x.start.interval(prob, start))]
                    ends = end, *x.end.interval(prob, end)
                    rows.append(row + [times[t] if t < length - 1 else None for t in ends])
        table = pd.DataFrame(rows, columns=["series", "episode", *COLUMNS])
        if pd.api.types.is_integer_dtype(labels.time_of(0)):
            table = table.astype(dict.fromkeys(DATE_COLUMNS, "Int64"))
        table = table.set_index(["series", "episode"])
        return EpisodeTable(table if len(labels.shape) > 1 else table.droplevel("series"))


def changepoints(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    state: Any = None,
    min_run: int = 1,
    max_count: int | None = None,
    per_draw: bool = False,
    progressbar: bool = True,
    **new: Unpack[NewData],
) -> ChangePoints:
    """Find when episodes of a regime began and ended, how many there were, and how surely.

    The distributions are those of Aston, Peng and Martin (2008): exact given the
    parameters, with no sampling of paths, and then averaged over the posterior.

    Parameters
    ----------
    state : name or number, optional
        The regime of interest. By default a run of any regime is an episode.
    min_run : int
        Shorter runs do not count; a recession is usually two quarters.
    max_count : int, optional
        Where to cut off the count and the tables by occurrence. By default the count is
        whole, and the tables stop at 1,000 occurrences or ten million cells.
    progressbar : bool
        Show a bar during any computation that takes more than a second.

    Returns
    -------
    ChangePoints

    Examples
    --------
    >>> growth = pr.datasets.load("us_gnp")["growth"]
    >>> P, rho = [[0.755, 0.245], [0.0951, 0.9049]], [0.014, -0.058, -0.247, -0.213]
    >>> mu = [-0.3577, 1.1643]
    >>> with pm.Model():
    ...     y = pr.SwitchingAR("y", P, mu, rho, 0.769, start="reduced", observed=growth)
    ...     recessions = pr.changepoints(state=0, min_run=2)
    >>> int(recessions.count.argmax("n_episodes"))
    7
    >>> round(float(recessions.between("1960Q1", "1960Q3")), 2)
    0.93
    """
    fit = read_regimes(idata, model, var_name, per_draw, **new)
    return ChangePoints(fit, state, min_run, max_count, per_draw, progressbar)
