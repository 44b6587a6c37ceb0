"""Wild values: a few that lie absurdly far from all the rest, as codes for missing do."""

import numpy as np

from pymc_regimes._typing import Bools, Floats
from pymc_regimes.inputs.labels import Data

_TRIMMED = 0.05  # of the distinct values at each end; those between are the core
_FAR = 10.0  # in widths of the core, which for normal data is about 35 sds
_LARGEST_SHARE = 0.2


def _is_wild(series: Floats) -> Bools:
    """Mark the wild values of one variable, with time as the last axis."""
    is_seen = ~np.isnan(series)
    distinct = np.unique(series[is_seen])  # so that a code counts once, however often it recurs
    n_trimmed = max(int(_TRIMMED * distinct.size), 1)
    core = distinct[n_trimmed:-n_trimmed]
    if core.size < 2:
        return np.zeros(series.shape, bool)
    is_far = np.maximum(core[0] - series, series - core[-1]) > _FAR * (core[-1] - core[0])
    # Far values that follow one another, and differ, are a regime of their own.
    is_spell = is_far[..., 1:] & is_far[..., :-1] & (np.diff(series) != 0)
    is_far[..., 1:] &= ~is_spell
    is_far[..., :-1] &= ~is_spell
    return is_far & (is_far.sum() <= _LARGEST_SHARE * is_seen.sum())


def find_wild(data: Data) -> Bools:
    """Mark the wild values, judging each variable by itself."""
    variables = np.moveaxis(data.values.reshape(*data.labels.shape, -1), -1, 0)
    return np.stack([_is_wild(x) for x in variables], -1).reshape(data.values.shape)


def without_wild(data: Data) -> Data:
    """Make gaps of the wild values, so that they sway no default prior and no start."""
    return Data(np.where(find_wild(data), np.nan, data.values), data.labels)
