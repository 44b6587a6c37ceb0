"""Streams: columns with laws of their own, of which some hold numbers and others symbols."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.categories import widest_of
from pymc_regimes.inputs.labels import Data, Labels
from pymc_regimes.inputs.read import (
    encode_streams,
    from_polars,
    in_stream_order,
    read_cells,
    read_data,
    read_symbols,
)
from pymc_regimes.inputs.symbols import Codebook, as_symbols, decode, is_number, plain_symbols

#: What a law takes. Grades are symbols in an order; "either" takes text as symbols.
Holds = Literal["numbers", "symbols", "grades", "either"]


def by_stream(
    given: Any, streams: Sequence[Hashable], argument: str, *, has_other_keys: bool = True
) -> list[Any] | None:
    """Give a dict's value for each stream, or None where it has none.

    Anything else gives None instead of a list. So does a dict that names no stream, if the
    argument ``has_other_keys``, such as series.
    """
    if not (isinstance(given, Mapping) and streams):
        return None
    if has_other_keys and not any(key in streams for key in given):
        return None
    for key in (key for key in given if key not in streams):
        raise ValueError(f"{argument} names {key!r}, which is none of the streams {list(streams)}.")
    return [given.get(name) for name in streams]


def _declared(data: Any, column: Hashable | None) -> Iterator[pd.CategoricalDtype]:
    """Give the type of each categorical series of one column, or of any."""
    data = from_polars(data)
    if isinstance(getattr(data, "dtype", None), pd.CategoricalDtype):
        yield data.dtype
    elif isinstance(data, pd.DataFrame | Mapping):
        if column is not None and column in data:
            yield from _declared(data[column], None)
        else:
            for _, item in data.items():
                yield from _declared(item, column)
    elif isinstance(data, list | tuple) and data and hasattr(data[0], "dtype"):
        for item in data:
            yield from _declared(item, column)
    elif isinstance(data, list | tuple) and data and isinstance(data[0], pd.DataFrame):
        yield from _declared(dict(enumerate(data)), column)


def is_ordered(data: Any, column: Hashable | None = None) -> bool:
    """Tell whether one column, or all the data, came as ordered categories."""
    declared = list(_declared(data, column))
    return bool(declared) and all(x.ordered for x in declared)


def _require_order(symbols: Any, is_declared: bool, argument: str) -> None:
    names = symbols.tolist()
    if not (is_declared or (all(map(is_number, names)) and names == sorted(names))):
        raise ValueError(
            f"{argument} holds the grades {names}, but nothing says which is the lowest. Give "
            "pd.Categorical(values, categories=[lowest, ..., highest], ordered=True)."
        )


def read_scalar(data: Any, holds: Holds, argument: str) -> Data:
    """Read series of one variable, as a law takes them."""
    if holds == "numbers":
        return read_data(data, argument)
    if holds == "either":
        try:
            read = read_data(data, argument)
        except TypeError:  # there is text
            return read_symbols(data, argument)
        return read if read.labels.categories is None else read_symbols(data, argument)
    read = read_symbols(data, argument)
    if holds == "grades":
        _require_order(read.labels.symbols, is_ordered(data), argument)
    return read


def read_streams(data: Any, holds: Mapping[Hashable, Holds], argument: str) -> Data:
    """Read the columns that ``holds`` names, in its order."""
    columns = pd.Index(list(holds), tupleize_cols=False)
    cells = read_cells(data, argument, Labels((0,), columns=columns), sort_numbers=False)
    values = in_stream_order(cells, columns, argument)
    found: list[pd.Index | None] = []
    for i, (name, kind) in enumerate(holds.items()):
        own, place = values[..., i], f"{argument}[{name!r}]"
        is_seen, declared = ~pd.isna(own), list(_declared(data, name))
        if kind == "numbers" or (kind == "either" and all(map(is_number, own[is_seen]))):
            found.append(None)
            continue
        names: Any = widest_of([x.categories for x in declared], place)
        if names is None:
            codebook = Codebook()
            codebook.encode(own, is_seen, cells.labels, place)
            names = codebook.met()
        found.append(as_symbols(names))
        if kind == "grades":
            _require_order(found[-1], is_ordered(data, name), place)
    like = Labels((0,), columns=columns, stream_symbols=tuple(found))
    return encode_streams(cells, like, argument)


def decode_streams(codes: Floats, stream_symbols: Sequence[pd.Index | None]) -> np.ndarray:
    """Put symbols in the place of their codes; the result holds objects if any is text."""
    each = [(i, x) for i, x in enumerate(stream_symbols) if x is not None]
    has_text = any(plain_symbols(x).dtype.kind == "U" for _, x in each)
    values = codes.astype(object if has_text else np.float64)
    for i, symbols in each:
        values[..., i] = decode(codes[..., i], symbols)
    return values
