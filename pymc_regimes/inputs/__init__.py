"""The one place where users' data become float arrays with labels."""

from pymc_regimes.inputs.arguments import (
    require_between,
    require_choice,
    require_count,
    require_pair,
)
from pymc_regimes.inputs.calendars import format_time, locate_time, plain_index
from pymc_regimes.inputs.labels import Data, Labels
from pymc_regimes.inputs.matching import arrange, read_like
from pymc_regimes.inputs.predictors import Predictors, check_aligned, line_up, read_predictors
from pymc_regimes.inputs.read import panel, read_data

__all__ = [
    "Data",
    "Labels",
    "Predictors",
    "arrange",
    "check_aligned",
    "format_time",
    "line_up",
    "locate_time",
    "panel",
    "plain_index",
    "read_data",
    "read_like",
    "read_predictors",
    "require_between",
    "require_choice",
    "require_count",
    "require_pair",
]
