"""The one place where users' data become float arrays with labels."""

from pymc_regimes.inputs.arguments import (
    longest,
    read_lags,
    require_between,
    require_choice,
    require_count,
    require_pair,
    shown_lags,
    users_level,
)
from pymc_regimes.inputs.by_series import repeated_over_time
from pymc_regimes.inputs.calendars import (
    as_kind_of,
    first_skipped,
    format_time,
    is_dated,
    plain_index,
    wall_clock,
)
from pymc_regimes.inputs.coding import Coded, Coding, read_predictors
from pymc_regimes.inputs.formulas import Formula, formula
from pymc_regimes.inputs.labels import Data, Labels, are_same_data
from pymc_regimes.inputs.matching import (
    TimesError,
    are_unnamed,
    arrange,
    by_position,
    extended_by,
    in_column_order,
    is_positions,
    match_names,
    read_like,
    warn_of_position,
)
from pymc_regimes.inputs.ordering import holds_dates, is_row_numbers, read_index
from pymc_regimes.inputs.parameters import as_labelled, by_label, in_order_of
from pymc_regimes.inputs.predictors import Predictors, line_up
from pymc_regimes.inputs.read import as_pandas, panel, read_cells, read_data, read_symbols
from pymc_regimes.inputs.recent import Continued, Recent, is_even, last_rows
from pymc_regimes.inputs.single_steps import as_rows, one_column, with_times
from pymc_regimes.inputs.sizes import EXPOSURE, TRIALS, read_exposure, without_unexposed
from pymc_regimes.inputs.snapshots import snapshot
from pymc_regimes.inputs.spacing import Spacing, elapsed, read_unit, spacing_of
from pymc_regimes.inputs.streams import (
    Holds,
    by_stream,
    decode_streams,
    is_ordered,
    read_scalar,
    read_streams,
)
from pymc_regimes.inputs.symbols import check_symbols, decode, plain_symbols, probability_names
from pymc_regimes.inputs.tables import TABLES, TableKey, TableKind, split_key
from pymc_regimes.inputs.variables import read_variables
from pymc_regimes.inputs.wild import find_wild, without_wild

__all__ = [
    "EXPOSURE",
    "TABLES",
    "TRIALS",
    "Coded",
    "Coding",
    "Continued",
    "Data",
    "Formula",
    "Holds",
    "Labels",
    "Predictors",
    "Recent",
    "Spacing",
    "TableKey",
    "TableKind",
    "TimesError",
    "are_same_data",
    "are_unnamed",
    "arrange",
    "as_kind_of",
    "as_labelled",
    "as_pandas",
    "as_rows",
    "by_label",
    "by_position",
    "by_stream",
    "check_symbols",
    "decode",
    "decode_streams",
    "elapsed",
    "extended_by",
    "find_wild",
    "first_skipped",
    "format_time",
    "formula",
    "holds_dates",
    "in_column_order",
    "in_order_of",
    "is_dated",
    "is_even",
    "is_ordered",
    "is_positions",
    "is_row_numbers",
    "last_rows",
    "line_up",
    "longest",
    "match_names",
    "one_column",
    "panel",
    "plain_index",
    "plain_symbols",
    "probability_names",
    "read_cells",
    "read_data",
    "read_exposure",
    "read_index",
    "read_lags",
    "read_like",
    "read_predictors",
    "read_scalar",
    "read_streams",
    "read_symbols",
    "read_unit",
    "read_variables",
    "repeated_over_time",
    "require_between",
    "require_choice",
    "require_count",
    "require_pair",
    "shown_lags",
    "snapshot",
    "spacing_of",
    "split_key",
    "users_level",
    "wall_clock",
    "warn_of_position",
    "with_times",
    "without_unexposed",
    "without_wild",
]
