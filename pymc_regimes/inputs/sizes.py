"""The sizes of counts: the time, area or population in which each arose, or its trials."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.labels import Data, Labels
from pymc_regimes.inputs.matching import is_positions
from pymc_regimes.inputs.predictors import Predictors
from pymc_regimes.inputs.read import read_data

EXPOSURE, TRIALS = "exposure", "trials"


def read_exposure(
    data: Any, like: Labels, shape: tuple[int, ...], argument: str = EXPOSURE
) -> Predictors:
    """Read exposures, or trials, as observations are read, into a table of one column.

    ``like`` is as for `read_data`, and a single number, or one for each series, fills ``shape``.
    """
    data = np.full(shape, data) if np.isscalar(data) else data
    read = read_data(data, argument, like=like.of_numbers, sort_numbers=True)
    require_sizes(read, argument)
    values, labels = read.values, replace(read.labels, columns=pd.Index([argument]))
    if labels.shape[1:] == (1,) and all(map(is_positions, labels.times)):
        values = values.repeat(shape[-1], 1)
        labels = replace(labels, shape=values.shape, times=(), rows=())
    return Predictors(values[..., None], labels, argument, (argument,))


def require_sizes(sizes: Data, argument: str) -> None:
    """Refuse categories, negative numbers, and trials that are not whole."""
    if sizes.labels.categories is not None:
        raise TypeError(f"{argument} holds categories, but must hold numbers.")
    is_wrong, rule = sizes.values < 0, "cannot be negative"
    rule += ". Give the exposure itself, and not its logarithm"
    if argument == TRIALS:
        is_wrong, rule = is_wrong | (sizes.values % 1 > 0), "must be a whole number from 0"
    for position in np.argwhere(is_wrong)[:1]:
        raise ValueError(
            f"{argument} is {sizes.values[*position]:g} at {sizes.labels.place(position)}, but "
            f"{rule}."
        )


def without_unexposed(counts: Data, exposure: Floats, argument: str) -> Data:
    """Make a gap of each zero that had no exposure, since it says nothing; refuse other counts."""
    is_unexposed = np.broadcast_to(exposure[..., 0] == 0, counts.values.shape)
    for position in np.argwhere(is_unexposed & (counts.values > 0))[:1]:
        raise ValueError(
            f"{argument} is {counts.values[*position]:g} at {counts.labels.place(position)}, where "
            "exposure is 0 and nothing can be counted. Correct either, or make the count NaN."
        )
    return Data(np.where(is_unexposed, np.nan, counts.values), counts.labels)


def within_trials(successes: Data, trials: Floats, argument: str) -> Data:
    """Make a gap of each row without trials; refuse more successes than trials."""
    most = np.broadcast_to(trials[..., 0], successes.values.shape)
    for position in np.argwhere(successes.values > most)[:1]:
        raise ValueError(
            f"{argument} is {successes.values[*position]:g} at "
            f"{successes.labels.place(position)}, where trials is only {most[*position]:g}. "
            "Correct either, or make the count NaN."
        )
    return Data(np.where(most == 0, np.nan, successes.values), successes.labels)
