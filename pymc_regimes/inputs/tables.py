"""The arguments in which a model takes a row for each time, and how they differ."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.exposure import EXPOSURE, read_exposure, without_unexposed
from pymc_regimes.inputs.labels import Data, Labels
from pymc_regimes.inputs.predictors import Predictors, read_predictors


@dataclass(frozen=True)
class TableKind:
    """A table of predictors. If it ``drives_moves``, it is needed even where there is a gap."""

    argument: str
    drives_moves: bool = False
    has_slopes: ClassVar[bool] = True

    def read(
        self, values: Any, like: Labels, shape: tuple[int, ...], columns: tuple[str, ...] = ()
    ) -> Predictors:
        """Read (series, time) rows of the given ``shape``, with a model's ``columns`` if any."""
        if not columns:
            return read_predictors(values, self.argument, like)
        table = read_predictors(values, self.argument, replace(like, columns=pd.Index(columns)))
        if isinstance(values, Mapping | list) and len(table.labels.shape) > 1:  # by series
            values = next(iter(values.values() if isinstance(values, Mapping) else values))
        if len(columns) == 1 and type(values).__name__ == "Series":  # its name is no label
            table = replace(table, labels=replace(table.labels, columns=None))
        return table.in_order_of(columns)

    def ask_for(self, columns: tuple[str, ...]) -> str:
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

    def read(
        self, values: Any, like: Labels, shape: tuple[int, ...], columns: tuple[str, ...] = ()
    ) -> Predictors:
        return read_exposure(values, like, shape)

    def ask_for(self, columns: tuple[str, ...]) -> str:
        return "a number, or values"

    def with_gaps(self, observed: Data, values: Floats, argument: str) -> Data:
        return without_unexposed(observed, values, argument)

    def as_argument(self, rows: pd.DataFrame) -> pd.Series:
        return rows[EXPOSURE]


_KINDS = TableKind("X"), TableKind("Z", drives_moves=True), _Exposures(EXPOSURE)
TABLES = {kind.argument: kind for kind in _KINDS}
