"""Categorical data, whose values stand for their place among the categories."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd


def find_categories(data: Any, argument: str) -> pd.Index | None:
    """Give the categories of any categorical series in ``data``; numbers stand for themselves."""
    found = [x for x in all_categories(data) if x.inferred_type in ("string", "interval", "mixed")]
    return widest_of(found, argument)


def widest_of(found: list[pd.Index], argument: str) -> pd.Index | None:
    """Give the categories that hold all the others in their order, if there are any."""
    if not found:
        return None
    widest = max(found, key=len)
    for categories in found:
        if [x for x in widest if x in categories] != categories.tolist():
            raise ValueError(
                f"The series of {argument} have different categories, {widest.tolist()} and "
                f"{categories.tolist()}. Give them one pd.CategoricalDtype."
            )
    return widest


def all_categories(data: Any) -> Iterator[pd.Index]:
    """Give the categories of each categorical series in ``data``."""
    if isinstance(getattr(data, "dtype", None), pd.CategoricalDtype):
        yield data.dtype.categories
    elif isinstance(data, pd.DataFrame | Mapping):
        for _, item in data.items():
            yield from all_categories(item)
    elif isinstance(data, list | tuple) and data and hasattr(data[0], "__len__"):
        for item in data:
            yield from all_categories(item)
