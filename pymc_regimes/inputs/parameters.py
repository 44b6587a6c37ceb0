"""Priors and parameters that come with labels, as a dict or a pandas or xarray object."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes.inputs.arguments import users_level
from pymc_regimes.inputs.matching import is_positions

INTERCEPTS = {"const": "intercept", "Intercept": "intercept"}  # as other packages call it


def as_labelled(value: Any) -> Any:
    """Give values that carry labels as a Series or a data frame; leave others alone."""
    if isinstance(value, xr.DataArray) and value.indexes and value.ndim <= 2:
        return value.to_pandas()
    return pd.Series(value) if isinstance(value, Mapping) else value


def _places(labels: pd.Index, wanted: Sequence[Any], argument: str) -> Any:
    """Find each wanted label among those given."""
    given, names = [str(x) for x in labels], [str(x) for x in wanted]
    given = [x if x in names else INTERCEPTS.get(x, x) for x in given]
    if sorted(given) == sorted(names):
        return [given.index(name) for name in names]
    if is_positions(labels.sort_values() if labels.dtype.kind == "i" else labels):
        return labels.argsort()
    is_misplaced = any(x in names and x != y for x, y in zip(given, names, strict=False))
    if is_misplaced or len(given) != len(names):
        raise ValueError(
            f"{argument} has the labels {labels.tolist()}, but needs {list(wanted)}, each once, in "
            "any order."
        )
    warnings.warn(
        f"{argument} has the labels {labels.tolist()}, unlike {list(wanted)}, so its values are "
        "taken by position. Give it those labels, or pass bare values with .to_numpy().",
        stacklevel=users_level(),
    )
    return np.arange(len(names))


def by_label(argument: str, value: Any, *axes: Sequence[Any]) -> Any:
    """Put labelled values in the order of the last ``axes``, as an array; leave others alone."""
    value = as_labelled(value)
    if not isinstance(value, pd.Series | pd.DataFrame) or value.ndim > len(axes):
        return value
    pairs = zip(value.axes, axes[-value.ndim :], strict=True)
    return value.to_numpy()[np.ix_(*(_places(*pair, argument) for pair in pairs))]


def in_order_of(names: Sequence[Any], value: Any) -> Any:
    """Reorder each axis whose labels are just these names."""
    value = as_labelled(value)
    axes = value.axes if isinstance(value, pd.Series | pd.DataFrame) else ()
    for axis, labels in enumerate(axes):
        if len(labels) == len(names) and set(labels) == set(names):
            value = value.reindex(list(names), axis=axis)
    return value
