"""Reading a table of predictors as it was given, in which text and categories are factors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.categories import widest_of
from pymc_regimes.inputs.labels import Labels
from pymc_regimes.inputs.matching import listed
from pymc_regimes.inputs.predictors import Level, Predictors, column_names
from pymc_regimes.inputs.read import from_polars, is_number, read_cells

_FEW_LEVELS = 30  # more than a small panel has series, so that their names may be a factor


def read_columns(data: Any, argument: str, like: Labels | None = None) -> Predictors:
    """Read a table with its cells as they are, for `find_levels` or `with_levels` to number."""
    read = read_cells(data, argument, like)
    names = column_names(read.labels.columns, argument, read.values.shape[-1])
    for name in (name for i, name in enumerate(names) if name in names[:i]):
        raise ValueError(f"{argument} has two columns named {name!r}. Rename one.")
    return Predictors(read.values, read.labels, argument, names)


def find_levels(table: Predictors, data: Any) -> Predictors:
    """Make a factor of each column that is categorical in ``data``, or that holds text."""
    levels, texts, labels = {}, set(), table.labels.columns
    for i, name in enumerate(table.names):
        found = list(_categories_of(data, None if labels is None else labels[i]))
        if (categories := widest_of(found, f"column {name!r} of {table.argument}")) is not None:
            levels[name] = [as_level(x) for x in categories]
        elif table.values.dtype == object:
            cells = pd.Series(table.values[..., i].ravel(), dtype=object).dropna()
            if len(cells) and all(isinstance(x, str) for x in cells):
                levels[name] = sorted(map(str, cells.unique()))
                texts.add(name)
    return replace(with_levels(table, levels), texts=frozenset(texts))


def _categories_of(data: Any, column: Any) -> Iterator[pd.Index]:
    """Give the categories that each series declares for a column."""
    is_polars = type(getattr(data, "dtype", None)).__name__ == "Categorical"
    if hasattr(data, "get_column"):
        data = dict(zip(data.columns, data, strict=True))
    data = from_polars(data)
    if is_polars:  # the order of its categories is an accident of the session
        yield pd.Categorical(data).categories
    elif isinstance(getattr(data, "dtype", None), pd.CategoricalDtype):
        yield data.dtype.categories
    elif isinstance(data, pd.DataFrame | Mapping) and column in data:
        yield from _categories_of(data[column], column)
    elif isinstance(data, Mapping | list | tuple):
        for item in data.values() if isinstance(data, Mapping) else data:
            if hasattr(item, "shape"):
                yield from _categories_of(item, column)


def as_level(cell: Any) -> Level:
    """Give a level as JSON can hold it. A whole number is one level, whatever its type."""
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    if not is_number(cell):
        return str(cell)
    return int(cell) if float(cell).is_integer() else float(cell)


def with_levels(table: Predictors, levels: Mapping[str, Sequence[Level]]) -> Predictors:
    """Put each factor's cells as their places among its ``levels``; the rest must be numbers."""
    values = np.empty(table.values.shape)
    for i, (name, cells) in enumerate(table.cells.items()):
        where = f"Column {name!r} of {table.argument}"
        if name in levels:
            values[..., i] = places_among(levels[name], cells, table.labels, where)
        else:
            values[..., i] = _numbers(cells, table, i)
    return replace(table, values=values, levels=levels)


def places_among(levels: Sequence[Level], cells: np.ndarray, labels: Labels, where: str) -> Floats:
    """Number cells by their levels, with NaN for those that are missing."""
    which, found = pd.factorize(cells.ravel())
    known = {level: place for place, level in enumerate(levels)}
    places = [known.get(as_level(cell)) for cell in found]
    if None in places:
        unseen = places.index(None)
        position = np.unravel_index(np.argmax(which == unseen), cells.shape)
        raise ValueError(
            f"{where} has the level {as_level(found[unseen])!r} at {labels.place(position)}, which "
            f"is none of the fitted levels {listed(levels)}. Correct it, or fit data that have it."
        )
    return np.array([*places, np.nan])[which].reshape(cells.shape)


def _numbers(cells: np.ndarray, table: Predictors, column: int) -> Floats:
    if cells.dtype == object:
        is_missing = pd.isna(cells)
        for position in np.argwhere(~is_missing & ~np.vectorize(is_number, [bool])(cells))[:1]:
            cell = cells[*position]
            kind = "the text" if isinstance(cell, str | bytes) else type(cell).__name__
            raise TypeError(
                f"{table.argument} holds {kind} {str(cell)!r} at "
                f"{table.labels.place([*position, column])}, not a number. Convert numbers held as "
                "text with pd.to_numeric, and levels with pd.Categorical; put dates in the index."
            )
        cells = np.where(is_missing, np.nan, cells).astype(np.float64)
    for position in np.argwhere(np.isinf(cells))[:1]:
        raise ValueError(
            f"{table.argument} is infinite at {table.labels.place([*position, column])}. "
            "Correct the value, or make it NaN if it is missing."
        )
    return cells


def without_unused_levels(table: Predictors) -> Predictors:
    """Leave out the levels that no row has, since nothing can be learnt of them."""
    levels = {}
    for name, own in table.levels.items():
        codes = table.values[..., table.names.index(name)]
        levels[name] = [own[int(code)] for code in np.unique(codes[~np.isnan(codes)])]
    return with_levels(table, levels)


def require_meant_as_factor(table: Predictors, name: str) -> None:
    """Refuse a column of text that is likelier to hold numbers, or to name the rows."""
    levels, cells = table.levels[name], table.cells[name]
    is_numeric = pd.to_numeric(pd.Series(levels), errors="coerce").notna()
    if is_numeric.mean() > 0.5:
        example = levels[is_numeric.argmax()]
        position = [*np.argwhere(cells == example)[0], table.names.index(name)]
        raise TypeError(
            f"{table.argument} holds the text {example!r} at {table.labels.place(position)}, not a "
            "number. For one slope, convert the column with pd.to_numeric; for an effect of each "
            "value, with pd.Categorical."
        )
    if len(levels) > max(_FEW_LEVELS, pd.notna(cells).sum() / 2):
        raise ValueError(
            f"Column {name!r} of {table.argument} has {len(levels)} different texts, so it seems "
            "to name the rows. Make it the index, or drop it; for an effect of each text, convert "
            "it with pd.Categorical."
        )
