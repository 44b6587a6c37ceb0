"""Priors and parameters that come with labels, as a dict, a Series or a data frame."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes.inputs.arguments import users_level
from pymc_regimes.inputs.matching import is_positions

_INTERCEPTS = {"const": "intercept", "Intercept": "intercept"}  # as other packages call it


def _places(labels: pd.Index, wanted: Sequence[Any], argument: str) -> Any:
    """Find each wanted label among those given."""
    given, names = [str(x) for x in labels], [str(x) for x in wanted]
    given = [x if x in names else _INTERCEPTS.get(x, x) for x in given]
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
    value = pd.Series(value) if isinstance(value, Mapping) else value
    if not isinstance(value, pd.Series | pd.DataFrame) or value.ndim > len(axes):
        return value
    pairs = zip(value.axes, axes[-value.ndim :], strict=True)
    return value.to_numpy()[np.ix_(*(_places(*pair, argument) for pair in pairs))]


def in_order_of(names: Sequence[Any], value: Any) -> Any:
    """Reorder each axis of a dict, Series or frame whose labels are just these names."""
    value = pd.Series(value) if isinstance(value, Mapping) else value
    for axis, labels in enumerate(
        value.axes if isinstance(value, pd.Series | pd.DataFrame) else ()
    ):
        if len(labels) == len(names) and set(labels) == set(names):
            value = value.reindex(list(names), axis=axis)
    return value
