"""The arguments in which a model takes a row for each time, and how they differ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.coding import Coding, read_raw
from pymc_regimes.inputs.factors import read_columns, with_levels
from pymc_regimes.inputs.formulas import Formula
from pymc_regimes.inputs.labels import Data, Labels
from pymc_regimes.inputs.predictors import Predictors
from pymc_regimes.inputs.single_steps import as_record, as_rows
from pymc_regimes.inputs.sizes import (
    EXPOSURE,
    TRIALS,
    read_exposure,
    within_trials,
    without_unexposed,
)


@dataclass(frozen=True)
class TableKind:
    """A table of predictors. If it ``drives_moves``, it is needed even where there is a gap."""

    argument: str
    drives_moves: bool = False
    has_slopes: ClassVar[bool] = True

    def read(self, values: Any, like: Labels, shape: tuple[int, ...]) -> Predictors:
        """Read the raw columns of (series, time) rows of the given ``shape``."""
        return read_raw(values, self.argument, like)

    def read_new(
        self, values: Any, like: Labels, shape: tuple[int, ...], fitted: Coding
    ) -> Predictors:
        """Do as `read`, with the columns and the levels that a model was built with."""
        columns = tuple(fitted.columns)
        if isinstance(values, Formula):
            raise TypeError(
                f"Give new {self.argument} as a table of the raw columns {list(columns)}, and not "
                "as a formula. The fitted formula is applied to them."
            )
        table = read_columns(values, self.argument, replace(like, columns=pd.Index(columns)))
        if isinstance(values, Mapping | list) and len(table.labels.shape) > 1:  # by series
            values = next(iter(values.values() if isinstance(values, Mapping) else values))
        if len(columns) == 1 and type(values).__name__ == "Series":  # its name is no label
            table = replace(table, labels=replace(table.labels, columns=None))
        table = with_levels(table.in_order_of(columns), fitted.levels)
        if fitted.text is None:  # a formula may need only a column's past
            table.require_values()
        return table

    def as_one_step(self, values: Any, like: Labels) -> Any:
        """Give bare values of a single step, for all series or for each, an axis of time."""
        record = as_record(values, Labels((0,)))
        if record is not None and (
            like.series is None or not record.columns.isin(like.series).any()
        ):
            return record
        if isinstance(values, Mapping | pd.Series):
            return values
        return as_rows(values, 1, Labels((0,)) if np.ndim(values) < 2 else Labels(like.shape))

    def ask_for(self, columns: Sequence[str]) -> str:
        """Say in a message what the user should give."""
        return f"the columns {list(columns)},"

    def with_gaps(self, observed: Data, values: Floats, argument: str) -> Data:
        """Make a gap of each observation that the table's ``values`` make meaningless."""
        return observed

    def as_argument(self, rows: pd.DataFrame) -> pd.DataFrame | pd.Series:
        """Give one series' rows in the form that a model takes."""
        return rows


class _Exposures(TableKind):
    has_slopes = False

    def read(self, values: Any, like: Labels, shape: tuple[int, ...]) -> Predictors:
        return read_exposure(values, like, shape, self.argument)

    def read_new(
        self, values: Any, like: Labels, shape: tuple[int, ...], fitted: Coding
    ) -> Predictors:
        return self.read(values, like, shape)

    def as_one_step(self, values: Any, like: Labels) -> Any:
        return values if np.isscalar(values) else as_rows(values, 0, like)

    def ask_for(self, columns: Sequence[str]) -> str:
        return "a number, or values"

    def with_gaps(self, observed: Data, values: Floats, argument: str) -> Data:
        return without_unexposed(observed, values, argument)

    def as_argument(self, rows: pd.DataFrame) -> pd.Series:
        return rows[self.argument]


class _Trials(_Exposures):
    def with_gaps(self, observed: Data, values: Floats, argument: str) -> Data:
        return within_trials(observed, values, argument)


_KINDS = TableKind("X"), TableKind("Z", drives_moves=True), _Exposures(EXPOSURE), _Trials(TRIALS)
TABLES = {kind.argument: kind for kind in _KINDS}
#: What a model holds a table under: its argument, with the number of its stream if it has one.
TableKey = str | tuple[str, int]


def split_key(key: TableKey) -> tuple[str, int | None]:
    """Give a table's argument and its stream; None if it serves all."""
    return (key, None) if isinstance(key, str) else key
