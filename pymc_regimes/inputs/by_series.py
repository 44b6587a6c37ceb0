"""Tables that have one row for each series of a panel, in place of one for each time."""

import warnings
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from pymc_regimes.inputs.arguments import users_level
from pymc_regimes.inputs.labels import Data, Labels
from pymc_regimes.inputs.matching import is_positions, listed
from pymc_regimes.inputs.ordering import names_time
from pymc_regimes.inputs.text_dates import is_text

Table = TypeVar("Table", bound=Data)


def repeated_over_time(table: Table, panel: Labels, argument: str) -> Table:
    """Repeat each series' one row at all its times; leave any other table as it is."""
    if len(panel.shape) != 2:
        return table
    series = pd.RangeIndex(panel.shape[0]) if panel.series is None else panel.series
    labels, names = table.labels, None
    if len(labels.shape) == 1 and _runs_over(labels.time, series, panel, argument):
        names = labels.time
    elif labels.shape[1:] == (1,) and panel.n_steps > 1 and all(map(is_positions, labels.times)):
        names = labels.series  # as `panel` leaves a table with a column of ids
    if names is None:
        return table
    places = names.get_indexer(series)
    if (places < 0).any():
        raise ValueError(
            f"{argument} has one row for each series, but none for "
            f"{listed(series[places < 0].tolist())}. Add the rows that it lacks."
        )
    rows = table.values.reshape(len(names), 1, table.values.shape[-1])[places]
    values = np.where(panel.inside[..., None], rows, np.nan)
    labels = Labels(panel.shape, panel.times, panel.series, labels.columns)
    return replace(table, values=values, labels=labels)


def _runs_over(index: pd.Index, series: pd.Index, panel: Labels, argument: str) -> bool:
    """Tell the names of series from times; numbers may be either, so they must be just those."""
    if is_text(index):
        return bool(index.isin(series).any()) and not index.equals(panel.time)
    if set(index) != set(series):
        return False
    if index.name is not None:
        return not names_time(index.name) and index.name != panel.time.name
    if is_positions(index) or len(index) != panel.n_steps:
        return not is_positions(index)
    warnings.warn(
        f"The index of {argument} could be the series or the times, and is read as the times. Say "
        "which, with .rename_axis('series') or .rename_axis('time').",
        stacklevel=users_level(),
    )
    return False
