"""The last rows of series that go on, which is all that is kept of their past."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.inputs.arguments import users_level
from pymc_regimes.inputs.calendars import (
    continued,
    format_time,
    frequency,
    is_dated,
    wall_clock,
)
from pymc_regimes.inputs.coding import Coding
from pymc_regimes.inputs.labels import Data, Labels
from pymc_regimes.inputs.matching import is_positions
from pymc_regimes.inputs.wild import find_wild

_FEWEST_ROWS = 64  # enough to tell a calendar
_SKIP_ALWAYS_ALLOWED = 100


def _steps_between(index: pd.Index) -> Floats:
    if is_dated(index):
        return np.asarray(np.diff(wall_clock(index)) / np.timedelta64(1, "s"))
    if index.dtype.kind == "m":
        return np.asarray(np.diff(index) / np.timedelta64(1, "s"))
    return np.diff(index.to_numpy(float)) if index.dtype.kind in "iuf" else np.empty(0)


def _places_on(calendar: pd.Index, times: pd.Index) -> Ints:
    """Find times on a calendar, or give -1; numbers may be off by rounding."""
    if is_dated(calendar) != is_dated(times):
        return np.full(len(times), -1)
    if calendar.dtype.kind == "f" and len(calendar) > 1:
        tolerance = 0.05 * (calendar[1] - calendar[0])
        return calendar.get_indexer(times, "nearest", tolerance=tolerance)
    return calendar.get_indexer(times)


def is_even(index: pd.Index) -> bool:
    """Tell whether each time of an index foretells the next."""
    if isinstance(index, pd.DatetimeIndex):
        clocks = [index, wall_clock(index), *([index.tz_convert("UTC")] if index.tz else [])]
        return any(frequency(x) is not None for x in clocks)
    steps = np.diff(index.asi8) if isinstance(index, pd.PeriodIndex) else _steps_between(index)
    return len(steps) == len(index) - 1 and np.allclose(
        steps, steps[:1], 0.005 * (index.dtype.kind == "f"), 0
    )


def _with_skipped(index: pd.Index, n_new: int, most: int) -> tuple[pd.Index, Ints]:
    """Put in the times that the last rows of an even calendar skip; say where those rows go."""
    past, new, size = index[:-n_new], index[-n_new:], n_new
    while (calendar := continued(past, size))[-1] < new[-1] and size < n_new + most:
        size = min(4 * size, n_new + most)
    places = _places_on(calendar, new)
    for row in np.flatnonzero(places < len(past))[:1]:
        given, due = format_time(index)[row - n_new], format_time(calendar)[len(past) + row]
        if new[row] > calendar[-1]:
            raise ValueError(
                f"The time {given} is more than {most:,} steps after {due}, which was due. "
                "Correct it; or, if so much time has passed, give the steps between as NaN."
            )
        raise ValueError(
            f"The time {given} is not on the calendar of the series, on which {due} was due. Give "
            "a time like that, or none."
        )
    calendar = calendar[: places[-1] + 1]
    if calendar.dtype.kind == "f":  # keep the user's own rounding
        times = calendar.to_numpy(copy=True)
        times[places] = new
        calendar = pd.Index(times, name=calendar.name)
    return calendar, places - len(past)


def last_rows(values: Floats, lengths: Ints, size: int) -> Floats:
    """Cut (series, time, ...) values to each series' last rows, with NaN before a short one."""
    rows = lengths[:, None] - size + np.arange(size)
    kept = values[np.arange(len(values))[:, None], rows.clip(0)].astype(np.float64)
    kept[rows < 0] = np.nan
    return kept


@dataclass(frozen=True, eq=False)
class Recent:
    """The last times and values of each series.

    Attributes
    ----------
    lengths : how many rows each series has had in all
    steps : the shortest and the longest of an uneven calendar; None if it is even
    arrays : (series, row, ...) values by name, which end with each series' newest row
    is_guessed : whether the last times were guessed from an uneven calendar
    """

    labels: Labels
    lengths: Ints
    steps: tuple[float, float] | None
    arrays: dict[str, Floats]
    is_guessed: bool = False

    @classmethod
    def of(cls, labels: Labels, arrays: Mapping[str, Floats], size: int) -> "Recent":
        """Keep at least ``size`` rows of (series, time, ...) arrays, whose padding is last."""
        size, lengths = max(size, _FEWEST_ROWS), labels.lengths.ravel()
        steps = None
        if not all(map(is_even, labels.times)):
            every = np.concatenate([_steps_between(index) for index in labels.times])
            steps = every.min(initial=np.inf), every.max(initial=0.0)
        kept = {name: last_rows(x, lengths, size) for name, x in arrays.items()}
        return cls(labels.tail(min(size, labels.n_steps)), lengths, steps, kept)

    @property
    def size(self) -> int:
        return next(iter(self.arrays.values())).shape[1]

    def followed_by(
        self, labels: Labels, arrays: Mapping[str, Any], has_times: bool
    ) -> "Continued":
        """Add (series, new row, ...) values, and NaN for skipped times.

        ``labels`` has the times of the recent rows and the new.
        """
        n_series, n_new = len(self.lengths), labels.n_steps - self.labels.n_steps
        if self.is_guessed and has_times:
            warnings.warn(
                "Earlier rows came without times, and theirs were guessed from an uneven calendar. "
                "So a row that is sent twice may go unnoticed. Give every row its time.",
                stacklevel=users_level(),
            )
        found = [self._timed(labels, n, n_new) for n in range(len(labels.times))]
        times, places = zip(*found, strict=True)
        cells = np.arange(n_series)[:, None], np.broadcast_to(places, (n_series, n_new))
        is_given = np.zeros((n_series, cells[1].max() + 1), bool)
        is_given[cells] = True
        joined = {}
        for name, old in self.arrays.items():
            new = np.full((*is_given.shape, *old.shape[2:]), np.nan)
            new[cells] = arrays[name]
            joined[name] = np.concatenate([old, new], 1)
        if all(index.equals(times[0]) for index in times[1:]):
            times = times[:1]
        labels = replace(labels, shape=(*labels.shape[:-1], max(map(len, times))), times=times)
        return Continued(
            self,
            labels,
            cells[1][:, -1] + 1,
            is_given,
            joined,
            not has_times and self.steps is not None,
        )

    def _timed(self, labels: Labels, n: int, n_new: int) -> tuple[pd.Index, Ints]:
        """Give a series' times, with any that it skipped, and the places of its new rows."""
        index, in_turn = labels.times[n], np.arange(n_new)
        if is_positions(index):  # also if its calendar has given out
            stop = self.lengths[n] + n_new
            return pd.RangeIndex(stop - len(index), stop), in_turn
        if self.steps is None:
            return _with_skipped(index, n_new, max(self.lengths[n], _SKIP_ALWAYS_ALLOWED))
        steps = _steps_between(index[-n_new - 1 :])
        is_long, is_short = steps > 1.5 * self.steps[1], steps < 0.75 * self.steps[0]
        for row in np.flatnonzero(is_long | is_short)[:1]:
            wait = "longer" if is_long[row] else "shorter"
            warnings.warn(
                f"The row of {format_time(index)[row - n_new]} comes after a {wait} wait than any "
                "in the sample. The calendar is uneven, so it is taken as the very next step. If "
                "steps were missed, give them as NaN.",
                stacklevel=users_level(),
            )
        return index, in_turn


@dataclass(frozen=True, eq=False)
class Continued:
    """Recent rows and new ones. A series with fewer new steps than another is padded after them.

    Attributes
    ----------
    counts : each series' new steps, the skipped ones included
    is_given : by series and new step, whether the user gave it
    """

    before: Recent
    labels: Labels
    counts: Ints
    is_given: Bools
    arrays: dict[str, Floats]
    is_guessed: bool

    @property
    def is_step(self) -> Bools:
        return np.arange(self.is_given.shape[1]) < self.counts[:, None]

    @property
    def new_labels(self) -> Labels:
        """The labels of the new steps alone."""
        counts = self.counts[: len(self.labels.times)].tolist()
        times = tuple(x[-count:] for x, count in zip(self.labels.times, counts, strict=True))
        return replace(self.labels, shape=(*self.labels.shape[:-1], max(counts)), times=times)

    def place(self, series: int, step: int) -> str:
        """Describe a new step for an error message."""
        labels = self.new_labels
        of_series = f" of series {labels.name_of(series)!r}" if len(labels.shape) > 1 else ""
        return f"{format_time(self.labels.time_of(series))[step - self.counts[series]]}{of_series}"

    def coded(self, name: str, coding: Coding, argument: str, starts: Any) -> Floats:
        """Code raw columns; ``starts`` are the numbers of the series' very first rows, if any."""
        raw, before = self.arrays[name], self.before
        first = None if starts is None else np.ravel(starts) + before.lengths - before.size
        return coding.apply(raw, Labels(raw.shape[:2]), argument, first).values

    def require(self, values: Floats, is_needed: Bools, argument: str) -> None:
        """Refuse NaN in the new steps that need a covariate."""
        is_missing = np.isnan(values[:, self.before.size :]).reshape(*is_needed.shape, -1).any(-1)
        for series, step in np.argwhere(is_missing & is_needed)[:1]:
            raise ValueError(
                f"{argument} has no value for {self.place(series, step)}, or for a row that it "
                f"lags. Give {argument} for every step, those skipped included; y may be NaN."
            )

    def warn_of_wild(self, name: str) -> None:
        """Point out a new value that lies absurdly far from the recent ones."""
        values = self.arrays[name]
        is_wild = find_wild(Data(values, Labels(values.shape[:2])))[:, self.before.size :]
        for series, step, *column in np.argwhere(is_wild)[:1]:
            warnings.warn(
                f"y is {values[series, self.before.size + step, *column]:g} at "
                f"{self.place(series, step)}, far from all recent values. If that is a code for "
                "missing, go back to a saved monitor, and give NaN.",
                stacklevel=users_level(),
            )

    def recent(self) -> Recent:
        """Drop the oldest rows."""
        old, labels = self.before, self.labels
        arrays = {x: last_rows(y, old.size + self.counts, old.size) for x, y in self.arrays.items()}
        labels = labels.tail(min(old.size, labels.n_steps))
        return Recent(labels, old.lengths + self.counts, old.steps, arrays, self.is_guessed)
