"""What `monitor` returns, whatever it follows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs import Continued, Labels, Recent, format_time
from pymc_regimes.posterior.output.pickling import PickledWithModel


class Standing(NamedTuple):
    """All that new rows change, so that one assignment takes them in.

    Attributes
    ----------
    state : the filter's
    labels, table : the steps of the last update, and their results by series, step and column
    """

    recent: Recent
    state: Any
    labels: Labels | None = None
    table: Floats | None = None

    def as_data(self) -> dict[str, Any]:
        """Give it as values that a file can hold."""
        recent = vars(self.recent) | {"labels": _fields_of(self.recent.labels)}
        labels = self.labels and _fields_of(self.labels)
        return self._asdict() | {"recent": recent, "labels": labels}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Standing":
        recent = Recent(**data["recent"] | {"labels": Labels(**data["recent"]["labels"])})
        return cls(
            recent, data["state"], data["labels"] and Labels(**data["labels"]), data["table"]
        )


def _fields_of(labels: Labels) -> dict[str, Any]:
    return {x.name: getattr(labels, x.name) for x in fields(labels)}


class Monitor(PickledWithModel, ABC):
    """A filter that keeps its state, as `monitor` returns it. `save` and `load` take it.

    For a panel, each number is a Series by series, and each Series a frame with a row for each.

    Attributes
    ----------
    probabilities : pandas.Series
        Of each regime, now. For breaks: that the latest one was at each of the last 50 times.
    log_score : float
        The log predictive density of the newest row; NaN at a gap, and before any update.
    rows : pandas.DataFrame
        The results and the log score of each row of the last update.
    time
        That of the newest row.
    ess : float
        For a fit: how many of its draws would count, if the new rows were to reweight them.
    is_stale : bool
        For a fit: whether that is under half of them, so that it is time for `update`.
    state : pandas.DataFrame
        For a fit with a continuous state: its mean and sd, now.

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 3], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0.2, -0.4])
    ...     live = pr.monitor()
    >>> live.update(2.5).round(2).tolist()
    [0.31, 0.69]
    >>> round(live.log_score, 2), live.time
    (-2.97, 2)
    """

    _standing: Standing

    @abstractmethod
    def _read(self, y: Any, time: Any, new: Mapping[str, Any]) -> Continued:
        """Read new rows and their covariates."""

    @abstractmethod
    def _advance(self, rows: Continued) -> tuple[Any, Floats]:
        """Give the state after some rows, and their `_columns` and then their log scores."""

    @property
    @abstractmethod
    def _columns(self) -> list[Any]:
        """The names of the results that are listed for each row."""

    @property
    @abstractmethod
    def probabilities(self) -> Any:
        """Of each regime, now. For breaks: that the latest one was at each of the last 50 times."""

    def _now(self) -> Any:
        return self.probabilities

    def update(self, y: Any, *, time: Any = None, **new: Any) -> Any:
        """Take one row or several, and give `probabilities`; without regimes, ``state``.

        If any row is refused, none is taken.

        Parameters
        ----------
        y
            A value; a value for each variable or series; or rows in any form that ``observed``
            takes. NaN or None is a gap.
        time : label or list of labels, optional
            Unless ``y`` has an index. Times that an even calendar skips become gaps.
        **new
            ``X=``, ``Z=``, ``exposure=``, ``trials=`` and ``data=`` for those rows; for breaks,
            ``X=``, ``common=`` and ``exposure=``.
        """
        rows = self._read(y, time, new)
        state, table = self._advance(rows)
        self._standing = Standing(rows.recent(), state, rows.new_labels, table)
        return self._now()

    @property
    def _series(self) -> pd.Index | None:
        recent = self._standing.recent
        if len(recent.labels.shape) == 1:
            return None
        names = recent.labels.series
        return pd.RangeIndex(len(recent.lengths), name="series") if names is None else names

    def _by_series(self, values: Any, name: str) -> Any:
        """Label one value for each series."""
        series = self._series
        return values[0] if series is None else pd.Series(values, series, name=name)

    def _along(self, values: Floats, index: pd.Index, name: str) -> Any:
        """Label a row of values for each series."""
        if self._series is None:
            return pd.Series(values[0], index, name=name)
        return pd.DataFrame(values, self._series, index)

    @property
    def time(self) -> Any:
        """That of the newest row."""
        recent = self._standing.recent
        lasts = [recent.labels.time_of(n)[-1:].tolist()[0] for n in range(len(recent.lengths))]
        return self._by_series(lasts, "time")

    @property
    def log_score(self) -> Any:
        """The log predictive density of the newest row; NaN at a gap, and before any update."""
        recent, _, labels, table = self._standing
        scores = np.full(len(recent.lengths), np.nan)
        if labels is not None and table is not None:
            scores = table[np.arange(len(table)), labels.lengths.ravel() - 1, -1]
        return self._by_series(scores.tolist(), "log_score")

    @property
    def rows(self) -> pd.DataFrame:
        """The results and the log score of each row of the last update."""
        _, _, labels, table = self._standing
        columns = [*self._columns, "log_score"]
        if labels is None or table is None:
            return pd.DataFrame(columns=columns, dtype=float)
        times = [labels.time_of(n).rename("time") for n in range(len(table))]
        parts = [pd.DataFrame(x[: len(t)], t, columns) for x, t in zip(table, times, strict=True)]
        if self._series is None:
            return parts[0]
        return pd.concat(parts, keys=self._series, names=["series"])

    def _notes(self) -> list[str]:
        return [repr(self._now())]

    def __repr__(self) -> str:
        labels = self._standing.recent.labels
        lasts = sorted({format_time(index)[-1] for index in labels.times})
        return "\n".join([f"Monitor at {lasts[-1]}", *self._notes()])
