"""Where each series starts on the one count of rows that trends and seasons follow."""

import warnings

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.arguments import users_level
from pymc_regimes.inputs.calendars import as_kind_of, format_time, is_dated, wall_clock
from pymc_regimes.inputs.labels import Labels
from pymc_regimes.inputs.matching import is_positions
from pymc_regimes.inputs.ordering import is_row_numbers
from pymc_regimes.inputs.spacing import spacing_of


def first_rows(labels: Labels, fitted: Labels) -> Floats:
    """Count the steps from the earliest fitted time to each series' first; zero without times."""
    starts = np.zeros(labels.shape[:-1])
    if not labels.times or not fitted.times:
        return starts
    reference = fitted.times[0]
    indexes = [as_kind_of(x, reference) for x in (*fitted.times, *labels.times)]
    if len({x[0] for x in indexes}) == 1:
        return starts
    if not all(_are_times(x) and is_dated(x) == is_dated(reference) for x in indexes):
        if labels is not fitted and not all(map(is_positions, labels.times)):
            warnings.warn(
                f"observed starts at {format_time(labels.times[0])[0]}, which cannot be placed "
                "among the fitted times, so trend() and season() start afresh at its first row. To "
                "go on from the fitted rows, give it as later=, or give both an index of dates.",
                stacklevel=users_level(),
            )
        return starts
    firsts = _steps_to_firsts(indexes)
    firsts = firsts[len(fitted.times) :] - firsts[: len(fitted.times)].min()
    return starts + (firsts if labels.is_ragged else firsts[0])


def warn_of_missing_rows(labels: Labels, argument: str) -> None:
    """A season counts rows, so it slips wherever the dates skip a step. Weekends are no step."""
    for index in filter(is_dated, labels.times):
        spacing = spacing_of(index)
        if spacing is None or spacing.is_even:
            continue
        steps = np.diff(spacing.time)
        is_weekend = bool(spacing.row_periods) & (wall_clock(index)[1:].day_of_week == 0)
        for row in np.flatnonzero(steps - 2 * is_weekend > 1.5)[:1]:
            warnings.warn(
                f"The dates of {argument} skip a step after {format_time(index)[row]}, but "
                "season() counts rows, so it is out of phase from there on. Add the missing rows "
                "with .asfreq() or .reindex(), or make a factor of the month or weekday.",
                stacklevel=users_level(),
            )
            return


def _are_times(index: pd.Index) -> bool:
    return is_dated(index) or (index.dtype.kind in "iufm" and not is_row_numbers(index))


def _steps_to_firsts(indexes: list[pd.Index]) -> Floats:
    """Place each index on a calendar along which all of them move one step a row."""
    every = indexes[0].append(indexes[1:]).unique().sort_values()
    places, spacing = [every.get_indexer(x) for x in indexes], spacing_of(every)
    calendars = []
    if spacing is not None and np.allclose(spacing.time, spacing.time.round(), 0, 0.05):
        calendars.append(spacing.time.round())
    # An uneven calendar, as of trading days, is known only where some series spans each step.
    if np.unique(np.concatenate([x[:-1] for x in places])).size == len(every) - 1:
        calendars.append(np.arange(float(len(every))))
    for steps in calendars:
        if all((np.diff(steps[x]) == 1).all() for x in places):
            return steps[[x[0] for x in places]]
    raise ValueError(
        "trend() and season() count rows, but the series start at different times and their rows "
        "follow no one calendar. Add the missing times as NaN, give data that follow the sample "
        "as later=, or drop the dates so that each series counts from its own first row."
    )
