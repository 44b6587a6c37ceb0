"""Reading predictors, and lining them up with the series they drive."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.inputs.by_series import repeated_over_time
from pymc_regimes.inputs.labels import Data, Labels
from pymc_regimes.inputs.matching import arrange

Level = str | float | bool


@dataclass(frozen=True, eq=False)
class Predictors(Data):
    """Predictors as series by time by column, with the name of the argument they came in.

    Attributes
    ----------
    source : the user's ``pm.Data`` that holds them, if they came in one
    is_in_use : whether a likelihood relies on their present order
    levels : for each column that is a factor yet to be coded, what its values 0, 1, ... stand for
    texts : those of them that came as plain text, and not as categories
    """

    argument: str
    names: tuple[str, ...]
    source: Tensor | None = None
    is_in_use: bool = False
    levels: Mapping[str, Sequence[Level]] = field(default_factory=dict)
    texts: frozenset[str] = frozenset()

    @property
    def cells(self) -> dict[str, np.ndarray]:
        """Each column's values, which for a factor are its levels or None."""
        cells = dict(zip(self.names, np.moveaxis(self.values, -1, 0), strict=True))
        return cells | {name: levels_at(cells[name], x) for name, x in self.levels.items()}

    @property
    def terms(self) -> tuple[str, ...]:
        """For each column, the name of the term that it belongs to, as dummies do to a factor."""
        return self.names

    @property
    def is_leading_gap(self) -> Bools:
        """Which rows are among the incomplete ones at the start, as ``shift()`` leaves."""
        before_first_value = np.logical_and.accumulate(np.isnan(self.values), axis=-2)
        return np.asarray(before_first_value.any(axis=-1))

    @property
    def filled(self) -> Floats:
        """The values, with zero in the cells that nothing depends on."""
        return np.nan_to_num(self.values)

    @property
    def complete_rows(self) -> Floats:
        """All rows without NaN, of all series together."""
        rows = self.values.reshape(-1, self.values.shape[-1])
        return rows[~np.isnan(rows).any(axis=1)]

    def require(self, needed: Bools) -> None:
        """Refuse NaN in the needed rows."""
        missing = np.isnan(self.values) & needed[..., None]
        if missing.any():
            position = np.argwhere(missing)[0][-self.values.ndim :]
            raise ValueError(
                f"{self.argument} is NaN at {self.labels.place(position)}. Only leading rows, "
                "as shift() leaves, may be missing: fill the value in or drop the column."
            )

    def require_values(self) -> None:
        """Refuse a column that has none."""
        for i, name in enumerate(self.names):
            if np.isnan(self.values[..., i]).all():
                raise ValueError(
                    f"Column {name!r} of {self.argument} is NaN in every row. Drop it."
                )

    def in_order_of(self, names: tuple[str, ...]) -> "Predictors":
        """Arrange new predictors like the ones a model was built with; others are left out."""
        columns, are_defaults = self.labels.columns, names == _default_names(self.argument, names)
        labels = [] if columns is None else [str(column) for column in columns]
        if set(labels).issuperset(names):
            order = [labels.index(name) for name in names]
        elif columns is None or (are_defaults and len(labels) == 1):
            order = list(range(len(self.names)))
        elif columns.dtype.kind == "i" and (are_defaults or _counts_up(columns)):
            order = list(np.argsort(columns))
        else:
            order = []
        if len(order) != len(names):
            raise ValueError(
                f"{self.argument} needs the {len(names)} columns {list(names)}, "
                f"but has {list(self.names)}."
            )
        named = replace(self.labels, columns=pd.Index(names))
        return Predictors(self.values[..., order], named, self.argument, names)

    def matched_to(self, observed: Labels) -> "Predictors":
        """Put the rows and series in the order of the observations that they drive."""
        table = (
            self if self.source is not None else repeated_over_time(self, observed, self.argument)
        )
        if len(table.labels.shape) == 1 and observed.is_ragged:
            raise ValueError(
                f"{self.argument} is one table of {self.labels.n_steps} rows, but the series of "
                "observed have times of their own. Give a table for each series, or one row for "
                "each with their names as its index."
            )
        values = arrange(table, observed, self.argument)
        if self.source is not None or self.is_in_use:
            if self.labels.rows or not np.array_equal(values, self.values, equal_nan=True):
                holder = "another likelihood uses" if self.source is None else "a pm.Data holds"
                raise ValueError(
                    f"{self.argument} cannot be rearranged to match observed, because {holder} it. "
                    "Give both in time order, oldest first, with their series in one order."
                )
            return self
        series = observed.series if values.ndim > 2 else None
        labels = Labels(values.shape[:-1], observed.times, series, self.labels.columns)
        return replace(self, values=values, labels=labels)


def levels_at(places: Floats, levels: Sequence[Level]) -> np.ndarray:
    """Give the levels that places among them stand for, with None for NaN."""
    return np.array([*levels, None], object)[np.nan_to_num(places, nan=-1).astype(int)]


def _default_names(argument: str, columns: Sized) -> tuple[str, ...]:
    return tuple(f"{argument.lower()}{i}" for i in range(len(columns)))


def _counts_up(columns: pd.Index) -> bool:
    """Tell the labels of a frame that was given none; picking its columns may give any range."""
    return isinstance(columns, pd.RangeIndex) and columns.step == 1


def column_names(columns: pd.Index | None, argument: str, size: int) -> tuple[str, ...]:
    """Name a table's columns by their labels, or else x0, x1, ... (or z0, z1, ...)."""
    if columns is None or _counts_up(columns):
        return _default_names(argument, range(size))
    return tuple(str(column) for column in columns)


def line_up(observed: Data, predictors: Sequence[Predictors]) -> Data:
    """Check matched predictors, making a gap of each row where they have not begun."""
    values = observed.values.copy()
    for table in predictors:
        is_early = np.broadcast_to(table.is_leading_gap, observed.labels.shape)
        # A move is made at every step, but an emission only where there is an observation.
        is_used = observed.labels.inside if table.argument == "Z" else ~observed.is_gap
        table.require(is_used & ~is_early)
        values[is_early] = np.nan
    return Data(values, observed.labels)
