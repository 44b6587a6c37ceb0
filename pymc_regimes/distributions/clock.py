"""The times of a series whose chain runs in continuous time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_regimes._typing import Floats, Ints, Tensor
from pymc_regimes.inputs import Labels, as_kind_of, elapsed, format_time, is_dated


@dataclass(frozen=True)
class Clock:
    """How the index of a series becomes the gaps between its rows.

    Attributes
    ----------
    variable : the name of the data variable that holds the gaps
    unit : of time: a duration for dates, and else a number
    exact : the absorbing regimes whose time of entry is that of a row
    declared : those of them that are entered only where ``known`` says so
    """

    variable: str
    unit: Any
    exact: tuple[int, ...] = ()
    declared: tuple[int, ...] = ()

    def with_known(self, known: Ints | None) -> "Clock":
        """Note the exact regimes that ``known`` names."""
        named = () if known is None else np.intersect1d(self.exact, known).astype(int).tolist()
        return replace(self, declared=tuple(named)) if named else self

    def gaps(self, labels: Labels, argument: str) -> Floats:
        """Give the time from each row's predecessor; zero for first rows and padding."""
        found = np.zeros((max(len(labels.times), 1), labels.n_steps))
        for n, row in enumerate(found):
            steps = elapsed(labels.time_of(n), self.unit, argument)
            row[1 : 1 + steps.size] = steps
        return np.array(np.broadcast_to(found if labels.is_ragged else found[0], labels.shape))

    def describe_unit(self, labels: Labels) -> str:
        """Name the unit of time."""
        if labels.time_of(0).dtype.kind in "iuf":
            return "units of the index" + (f" times {self.unit:g}" if self.unit else "")
        days = self.unit / pd.Timedelta(days=1) if self.unit else 1.0
        return {1.0: "days", 365.2425: "years"}.get(round(days, 6), f"units of {days:g} days")

    def followed_by(self, labels: Labels, times: Any) -> Labels:
        """Add future times to every series: the same for all, or a dict of each one's."""
        names = [labels.name_of(n) for n in range(labels.lengths.size)]
        if isinstance(times, Mapping) and set(times) != set(names):
            raise ValueError(f"As a dict, times needs one entry for each of the series {names}.")
        count = len(names) if labels.is_ragged or isinstance(times, Mapping) else 1
        joined = []
        for n in range(count):
            past = labels.time_of(n)
            future = _read_times(times[names[n]] if isinstance(times, Mapping) else times, past)
            joined.append(past.append(future).rename(past.name))
            steps = elapsed(joined[-1][len(past) - 1 :], self.unit, "times")
            for row in np.flatnonzero(~(steps > 0))[:1]:
                before, given = format_time(joined[-1])[len(past) - 1 + row :][:2]
                of_series = f" in series {names[n]!r}" * (count > 1)
                raise ValueError(
                    f"times has {given} after {before}{of_series}. Give rising times that follow "
                    "the last observation; for a panel, a dict by series gives each its own."
                )
        shape = (*labels.shape[:-1], labels.n_steps + count_times(times))
        return replace(labels, shape=shape, times=tuple(joined), rows=())

    def entries(self, has_value: Tensor, known: Ints | None, size: int) -> tuple[Tensor, Tensor]:
        """Mark, by row and regime, entries that cannot come before the row, and those at it.

        An exact entry comes at a row or not at all. Only after a series' last sighting is it open.
        """
        regimes, known = np.arange(size), np.array(-1) if known is None else known
        is_seen = has_value | (known >= 0)
        is_closed = pt.cumsum(is_seen.astype("int64")[..., ::-1], -1)[..., ::-1] > 0
        is_hidden = has_value[..., None] & ~np.isin(regimes, self.declared)
        is_timed = is_closed[..., None] & np.isin(regimes, self.exact)
        return is_timed, is_timed & (is_hidden | (known[..., None] == regimes))

    def weigh_entries(self, P: Tensor, Q: Tensor, has_value: Tensor, known: Ints | None) -> Tensor:
        """Put the density of an exact entry in the place of its probability."""
        size = P.type.shape[-1]
        is_timed, is_now = (x[..., None, :] for x in self.entries(has_value, known, size))
        densities = (P[..., None] * Q[..., None, :, :]).sum(-2)
        return pt.switch(is_timed & ~np.eye(size, dtype=bool), is_now * densities, P)


def count_times(times: Any) -> int:
    """Give the number of future times, which must be the same for every series."""
    sizes = {np.size(x) for x in (times.values() if isinstance(times, Mapping) else [times])}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError("times needs at least one time, and as many for every series.")
    return sizes.pop()


def _read_times(times: Any, past: pd.Index) -> pd.Index:
    """Read times like those of an index; after dates, durations count from the last."""
    future = pd.Index([times] if np.ndim(times) == 0 else times)
    if isinstance(future, pd.TimedeltaIndex) and isinstance(past, pd.DatetimeIndex):
        return past[-1] + future
    future = as_kind_of(future, past)
    kinds = [(is_dated(x), x.dtype.kind == "m", x.dtype.kind in "iuf") for x in (past, future)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"times has {future[0]}, which is not the kind of time that the series ends with, "
            f"{format_time(past)[-1]}. Give times like its index; after dates, a pd.Timedelta "
            "counts from the last row."
        )
    return future
