"""The monitor of a result of `find_breaks`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.inputs import (
    EXPOSURE,
    TABLES,
    Coded,
    Coding,
    Continued,
    Data,
    Labels,
    Recent,
    TableKind,
    arrange,
    as_rows,
    extended_by,
    is_positions,
    one_column,
    repeated_over_time,
    require_count,
    spacing_of,
    with_times,
)
from pymc_regimes.posterior.monitoring.monitor import Monitor, Standing
from pymc_regimes.posterior.new_data.covariates import missing_table
from pymc_regimes.posterior.new_data.moving import read_later
from pymc_regimes.posterior.output.coordinates import pad
from pymc_regimes.segmentation.analysis import Analysis
from pymc_regimes.segmentation.monitoring.starts import (
    EXACT_STARTS,
    Starts,
    chance_since,
    chances_from,
)
from pymc_regimes.segmentation.monitoring.watch import Watch
from pymc_regimes.segmentation.observations import Observations
from pymc_regimes.segmentation.reading import Panel, require_values
from pymc_regimes.segmentation.settings import Family

_WITHIN = EXACT_STARTS  # a faint shift takes dozens of rows to show
_KINDS = {"X": TABLES["X"], "common": TableKind("common"), EXPOSURE: TABLES[EXPOSURE]}


@dataclass(frozen=True)
class _Table:
    """How an argument's raw columns become the ones named; ``starts`` is as for `Coded`."""

    coding: Coding
    names: Sequence[str]
    is_coded: bool
    starts: Any


@dataclass(eq=False, repr=False)
class BreakMonitor(Monitor):
    """Follows where the current segment of each series started."""

    _family: Family
    _predictors: Sequence[str]
    _follows_dates: bool
    _column: str | None
    _n_sampled: Ints
    _tables: dict[str, _Table]
    _watches: list[Watch]
    _standing: Standing

    @classmethod
    def start(cls, panel: Panel, analyses: Sequence[Analysis]) -> "BreakMonitor":
        """Filter the sample."""
        watches, state = map(list, zip(*map(Watch.start, analyses), strict=True))
        shape, tables = (len(analyses), panel.labels.n_steps), {}
        arrays = {x: pad([getattr(y, x) for y in panel.series], shape) for x in ("y", "time")}
        for argument, table in panel.given.items():
            if isinstance(table, Coded):
                own, raw = _Table(table.coding, table.names, True, table.starts), table.given
            else:
                own = _Table(Coding(None, table.names, {}), table.names, False, None)
                raw = table.values
            tables[argument], arrays[argument] = own, np.broadcast_to(raw, (*shape, raw.shape[-1]))
        lags = max(x.lags for watch in watches for x in watch.models)
        reach = max((x.coding.reach for x in tables.values()), default=0)
        standing = Standing(Recent.of(panel.labels, arrays, lags + reach), state)
        family = analyses[0].settings.family
        column = None if panel.name == "y" else panel.name
        predictors, lengths = panel.predictors, standing.recent.lengths
        return cls(
            family, predictors, panel.follows_dates, column, lengths, tables, watches, standing
        )

    def as_data(self) -> dict[str, Any]:
        """Give it as values that a file can hold."""
        tables = {key: vars(x) | {"coding": vars(x.coding)} for key, x in self._tables.items()}
        state = [[x._asdict() for x in models] for models in self._standing.state]
        return {
            "settings": [
                self._family,
                self._predictors,
                self._follows_dates,
                self._column,
                self._n_sampled,
            ],
            "tables": tables,
            "watches": [x.as_data() for x in self._watches],
            "standing": self._standing._replace(state=state).as_data(),
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "BreakMonitor":
        given, standing = data["tables"].items(), Standing.from_data(data["standing"])
        tables = {key: _Table(**x | {"coding": Coding(**x["coding"])}) for key, x in given}
        state = [[Starts(**x) for x in models] for models in standing.state]
        watches = list(map(Watch.from_data, data["watches"]))
        family, predictors, follows_dates, column, lengths = data["settings"]
        standing = standing._replace(state=state)
        return cls(family, predictors, follows_dates, column, lengths, tables, watches, standing)

    def _read(self, y: Any, time: Any, new: Mapping[str, Any]) -> Continued:
        recent, old = self._standing.recent, self._standing.recent.labels
        for argument in sorted({x for x in new if new[x] is not None} - self._tables.keys()):
            raise TypeError(
                f"find_breaks was given no table {argument}, so its monitor takes none."
            )
        y = one_column(y, old, self._column) if len(old.shape) == 1 else y
        later, is_shuffled = read_later(as_rows(y, 0, old), Data(np.empty(old.shape), old), "y")
        require_values(later, self._family)
        later, n_rows = with_times(later, time), later.labels.n_steps
        labels = extended_by(old, n_rows, {"y": later.labels})
        has_times = not all(map(is_positions, later.labels.times))
        if self._follows_dates and recent.steps is not None and not has_times:
            raise ValueError('With spacing="dates" and uneven times, give time= for the new rows.')
        shape = len(recent.lengths), n_rows
        arrays: dict[str, Any] = dict.fromkeys(recent.arrays, np.nan)
        for argument in self._tables if new or not later.is_gap.all() else ():
            values = self._read_table(argument, new.get(argument), later.labels, is_shuffled)
            later = _KINDS[argument].with_gaps(later, values, "y")
            arrays[argument] = np.broadcast_to(values, (*shape, values.shape[-1]))
        return recent.followed_by(labels, arrays | {"y": later.values.reshape(shape)}, has_times)

    def _read_table(self, argument: str, given: Any, rows: Labels, is_shuffled: bool) -> Floats:
        coding, kind = self._tables[argument].coding, _KINDS[argument]
        if given is None:
            if coding.columns:
                raise missing_table(kind, coding.columns, rows.n_steps)
            return np.empty((rows.n_steps, 0))
        given = kind.as_one_step(given, rows) if rows.n_steps == 1 else given
        table = repeated_over_time(kind.read_new(given, rows, rows.shape, coding), rows, argument)
        if is_shuffled and table.labels.shape[:-1] and table.labels.series is None:
            raise ValueError(f"y holds the series in another order. Give {argument} their names.")
        return arrange(table, rows, argument, "y", is_strict=False)

    def _times(self, rows: Continued) -> Floats:
        """Give what trends and seasons follow, for the recent rows and the new."""
        time, size = rows.arrays["time"], rows.before.size
        for n, (own, count) in enumerate(zip(time, rows.counts, strict=True)):
            steps, index = np.arange(1.0, count + 1), rows.labels.time_of(n)
            if self._follows_dates and (spacing := spacing_of(index)) is not None:
                # These few rows may suggest another unit than the whole series did.
                old, new = spacing.time[:-count], spacing.time[-count:]
                steps = (new - old[-1]) * (own[size - 1] - own[size - len(old)]) / old[-1]
            own[size : size + count] = own[size - 1] + steps
        return time

    def _observations(self, rows: Continued) -> list[Observations]:
        y, columns = rows.arrays["y"], dict[str | None, Floats]()
        is_seen = ~np.isnan(y[:, rows.before.size :])
        for argument, table in self._tables.items():
            values = rows.arrays[argument]
            if table.is_coded:
                values = rows.coded(argument, table.coding, argument, table.starts)
            rows.require(values, is_seen, argument)
            keys = [None] if argument == EXPOSURE else table.names
            columns |= dict(zip(keys, np.moveaxis(values, -1, 0), strict=True))
        exposure = columns.get(None, np.ones(y.shape))
        whole = np.stack([*(columns[x] for x in self._predictors), self._times(rows)], -1)
        found = []
        for n, (watch, stop) in enumerate(zip(self._watches, rows.counts, strict=True)):
            common, X, time = np.split(whole[n], [len(watch.coef), len(self._predictors)], -1)
            found.append(
                Observations(y[n], X, common, exposure[n], time[:, 0]).head(rows.before.size + stop)
            )
        return found

    def _advance(self, rows: Continued) -> tuple[list[list[Starts]], Floats]:
        state, table = list(self._standing.state), np.full((*rows.is_given.shape, 2), np.nan)
        for n, data in enumerate(self._observations(rows)):
            n_seen = int(rows.before.lengths[n])
            steps = self._watches[n].follow(state[n], data, rows.before.size, n_seen)
            for step, (state[n], score) in enumerate(steps):
                table[n, step] = (
                    chance_since(state[n], self._first_counted(n, n_seen + step + 1)),
                    score,
                )
            if not np.isfinite([x.log_total for x in state[n]]).all():
                raise ValueError(
                    f"y has no density under the model by {rows.place(n, step)}. Correct the "
                    "value, or make it NaN."
                )
        return state, table

    @property
    def _columns(self) -> list[str]:
        return ["changed"]

    @property
    def probabilities(self) -> Any:
        recent, state, *_ = self._standing
        size = min(EXACT_STARTS, int(recent.labels.lengths.min()))
        pairs = zip(state, recent.lengths.tolist(), strict=True)
        chances = np.array([chances_from(x, stop - size, stop) for x, stop in pairs])
        index = recent.labels.time[-size:].rename("time")
        if recent.labels.is_ragged:
            index = pd.RangeIndex(size - 1, -1, -1, name="rows ago")
        return self._along(chances, index, "probability")

    def _first_counted(self, series: int, stop: int, within: int | None = None) -> int:
        if within is None:
            return max(stop - _WITHIN, int(self._n_sampled[series]))
        return stop - require_count("within", within)

    def changed(self, within: int | None = None) -> Any:
        """Give the probability that a new segment started at one of the last ``within`` rows.

        By default those are the last 50, but none of the sample's, whose breaks are no news.
        """
        recent, state, *_ = self._standing
        firsts = [self._first_counted(*x, within) for x in enumerate(recent.lengths.tolist())]
        return self._by_series(list(map(chance_since, state, firsts)), "changed")

    def _notes(self) -> list[str]:
        chances = np.round(self.changed(), 3)
        return ["Probability of a recent break:", str(chances)]
