"""Reading predictors, and lining them up with the series they drive."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Bools, Floats
from pymc_regimes.inputs.labels import Labels
from pymc_regimes.inputs.read import Data, read_data


@dataclass(frozen=True, eq=False)
class Predictors(Data):
    """Predictors as series by time by column, with the name of the argument they came in."""

    argument: str
    names: tuple[str, ...]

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

    def in_order_of(self, names: Sequence[str]) -> "Predictors":
        """Arrange new predictors like the ones a model was built with."""
        if self.labels.columns is None or (len(names) == 1 and len(self.names) == 1):
            order = list(range(len(self.names)))
        else:
            order = [self.names.index(name) for name in names if name in self.names]
        if len(order) != len(names):
            raise ValueError(
                f"{self.argument} needs the {len(names)} columns {list(names)}, "
                f"but has {list(self.names)}."
            )
        labels = Labels(self.labels.shape, self.labels.times, self.labels.series, pd.Index(names))
        return Predictors(self.values[..., order], labels, self.argument, tuple(names))


def read_predictors(data: Any, argument: str) -> Predictors:
    """Read a table of predictors; unnamed columns are called x0, x1, ... (or z0, z1, ...)."""
    read = read_data(data, argument, multivariate=True)
    columns = read.labels.columns
    if columns is None or isinstance(columns, pd.RangeIndex):
        names = tuple(f"{argument.lower()}{i}" for i in range(read.values.shape[-1]))
    else:
        names = tuple(str(column) for column in columns)
    for i, name in enumerate(names):
        if name in names[:i]:
            raise ValueError(f"{argument} has two columns named {name!r}. Rename one.")
        if np.isnan(read.values[..., i]).all():
            raise ValueError(f"Column {name!r} of {argument} is NaN in every row. Drop it.")
    return Predictors(read.values, read.labels, argument, names)


def check_aligned(given: Labels, observed: Labels, argument: str) -> None:
    """Refuse rows that do not line up with the observed series."""
    is_shared = len(given.shape) == 1 and not observed.is_ragged
    if given.shape != (observed.shape[-1:] if is_shared else observed.shape):
        raise ValueError(
            f"{argument} has {_extent(given)}, but observed has {_extent(observed)}. "
            f"Row t of {argument} belongs to observation t, so they must match."
        )
    if given.series is not None and observed.series is not None:
        names = given.series.tolist(), observed.series.tolist()
        if names[0] != names[1] and list(range(len(names[0]))) not in names:
            raise ValueError(
                f"{argument} holds the series {names[0]}, but observed holds {names[1]}. "
                "Give the same series in the same order."
            )
    for n in range(max(len(given.times), len(observed.times), 1)):
        ours, theirs = given.time_of(n), observed.time_of(n)
        if len(ours) == len(theirs) and any(
            index.equals(pd.RangeIndex(len(index))) for index in (ours, theirs)
        ):
            continue  # mere positions say nothing about time
        if not ours.equals(theirs):
            pairs = enumerate(zip(ours, theirs, strict=False))
            row = next((i for i, (a, b) in pairs if a != b), min(len(ours), len(theirs)))
            found = [index[row] if row < len(index) else "nothing" for index in (ours, theirs)]
            where = f" of series {n}" if observed.is_ragged else ""
            raise ValueError(
                f"The index of {argument} (columns {_columns(given)}) differs from that of "
                f"observed at row {row}{where}: {found[0]} against {found[1]}. "
                f"Align them first, for example with {argument}.reindex(y.index)."
            )


def _extent(labels: Labels) -> str:
    series = " by ".join(map(str, labels.shape[:-1]))
    return (f"{series} series of " if series else "") + f"{labels.n_steps} rows"


def _columns(labels: Labels) -> list[Any]:
    return [] if labels.columns is None else labels.columns.tolist()


def line_up(observed: Data, predictors: Sequence[Predictors]) -> Data:
    """Check predictors against a series, making a gap of each row where they have not begun."""
    values = observed.values.copy()
    for table in predictors:
        check_aligned(table.labels, observed.labels, table.argument)
        is_early = np.broadcast_to(table.is_leading_gap, observed.labels.shape)
        # A move is made at every step, but an emission only where there is an observation.
        is_used = observed.labels.inside if table.argument == "Z" else ~observed.is_gap
        table.require(is_used & ~is_early)
        values[is_early] = np.nan
    return Data(values, observed.labels)
