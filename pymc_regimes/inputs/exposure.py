"""Exposures: the time, area or population in which each count arose."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.labels import Data, Labels
from pymc_regimes.inputs.matching import is_positions
from pymc_regimes.inputs.predictors import Predictors
from pymc_regimes.inputs.read import read_data

EXPOSURE = "exposure"


def read_exposure(data: Any, like: Labels, shape: tuple[int, ...]) -> Predictors:
    """Read exposures as observations are read, into a table of one column.

    ``like`` is as for `read_data`, and a single number, or one for each series, fills ``shape``.
    """
    data = np.full(shape, data) if np.isscalar(data) else data
    read = read_data(data, EXPOSURE, like=replace(like, categories=None), sort_numbers=True)
    require_exposures(read)
    values, labels = read.values, replace(read.labels, columns=pd.Index([EXPOSURE]))
    if labels.shape[1:] == (1,) and all(map(is_positions, labels.times)):
        values = values.repeat(shape[-1], 1)
        labels = replace(labels, shape=values.shape, times=(), rows=())
    return Predictors(values[..., None], labels, EXPOSURE, (EXPOSURE,))


def require_exposures(exposure: Data) -> None:
    """Refuse categories and negative numbers."""
    if exposure.labels.categories is not None:
        raise TypeError("exposure holds categories, but must hold numbers.")
    for position in np.argwhere(exposure.values < 0)[:1]:
        raise ValueError(
            f"exposure is {exposure.values[*position]:g} at {exposure.labels.place(position)}, "
            "but cannot be negative. Give the exposure itself, and not its logarithm."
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
