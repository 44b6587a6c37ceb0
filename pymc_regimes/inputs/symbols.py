"""Symbols: observations without size or order, held as their places in a list of them."""

from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.labels import Labels

_MOST_NAMED, _MOST_SYMBOLS = 12, 1000


class Codebook:
    """Numbers symbols: those that it is given, or else any that it meets."""

    def __init__(self, symbols: pd.Index | None = None) -> None:
        self._symbols = symbols
        self._codes: dict[Any, int] = {}
        if symbols is not None:  # results may show a symbol as text, and that can come back
            for names in (plain_symbols(symbols).tolist(), symbols.tolist()):
                self._codes |= {name: code for code, name in enumerate(names)}

    def encode(self, array: np.ndarray, is_seen: Any, labels: Labels, argument: str) -> Floats:
        """Give the codes of the entries that are seen."""
        which, found = pd.factorize(array[is_seen].astype(object))
        for i, symbol in enumerate(found.tolist()):
            if symbol in self._codes:
                continue
            if self._symbols is None and _can_be_symbol(symbol):
                self._codes[symbol] = len(self._codes)
                continue
            place = labels.place(np.argwhere(is_seen)[np.argmax(which == i)])
            raise ValueError(f"{argument} holds {symbol!r} at {place}, {self._objection()}")
        return np.array([self._codes[symbol] for symbol in found], np.float64)[which]

    def _objection(self) -> str:
        if self._symbols is None:
            return (
                "but symbols are whole numbers, booleans or text. Bin measurements with pd.cut, "
                "or pass a pd.Categorical if its values really are symbols."
            )
        names = plain_symbols(self._symbols).tolist()
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        return (
            f"which is none of the symbols {names[:_MOST_NAMED]}{more}. Correct it or make it "
            "missing; to allow for a symbol that the sample lacks, fit a pd.Categorical that has "
            "it among its categories."
        )

    def met(self) -> list[Any]:
        """List the symbols that it has met: numbers as they rise, and then text."""
        numbers = [x for x in self._codes if not isinstance(x, str)]
        words = sorted(str(x) for x in self._codes if isinstance(x, str))
        if numbers and not words and all(isinstance(x, bool | np.bool_) for x in numbers):
            return [False, True]
        return [*sorted(map(int, numbers)), *words]


class Ledger(Codebook):
    """Numbers every cell, whatever it holds, so that it can be found again once it is in place."""

    def __init__(self) -> None:
        self._cells: list[Any] = []

    def encode(self, array: np.ndarray, is_seen: Any, labels: Labels, argument: str) -> Floats:
        start = len(self._cells)
        self._cells.extend(array[is_seen])
        return np.arange(start, len(self._cells), dtype=np.float64)

    def decode(self, codes: Floats) -> np.ndarray:
        """Give the cells that codes stand for, with None for NaN."""
        cells = np.fromiter([*self._cells, None], object)
        return cells[np.nan_to_num(codes, nan=-1).astype(int)]


def is_number(cell: Any) -> bool:
    """Tell a real number of any type; NumPy counts durations among them."""
    is_real = isinstance(cell, Real | Decimal | np.bool_)
    return is_real and not isinstance(cell, np.timedelta64)


def _can_be_symbol(x: Any) -> bool:
    return isinstance(x, str | np.bool_) or (isinstance(x, Real) and float(x).is_integer())


def as_symbols(symbols: Iterable[Any]) -> pd.Index:
    """Make the categories that mark data as symbols; see `Labels.symbols`."""
    index = pd.Index(list(symbols), tupleize_cols=False)
    return pd.CategoricalIndex(index, categories=index)


def check_symbols(symbols: pd.Index, argument: str) -> None:
    """Refuse too few or too many for a law of symbols, and two that print alike."""
    names = plain_symbols(symbols).tolist()
    if len(names) < 2:
        raise ValueError(
            f"{argument} has only the symbols {names}, and needs at least two. Give it as a "
            "pd.Categorical whose categories are all that could occur."
        )
    if len(names) > _MOST_SYMBOLS:
        raise ValueError(
            f"{argument} has {len(names):,} symbols; the limit is {_MOST_SYMBOLS:,}. Merge the "
            "rare ones, or use SwitchingPoisson if these are counts."
        )
    for name in pd.Index(names)[pd.Index(names).duplicated()]:
        raise ValueError(
            f"{argument} holds both the text {name!r} and a value that prints like it. Give all "
            "the symbols one type."
        )


def plain_symbols(symbols: pd.Index) -> np.ndarray:
    """Give symbols as coordinates and netCDF can hold them: numbers, booleans or else text."""
    values = symbols.tolist()
    is_plain = all(isinstance(x, Real | np.bool_) for x in values)
    return np.array(values if is_plain else [str(x) for x in values])


def decode(codes: Floats, symbols: pd.Index) -> np.ndarray:
    """Give the symbols that codes stand for, with None for NaN."""
    is_gap = np.isnan(codes)
    values = plain_symbols(symbols)[np.where(is_gap, 0, codes).astype(np.intp)]
    return np.where(is_gap, np.array(None), values) if is_gap.any() else values


def probability_names(symbols: pd.Index) -> list[str]:
    """Name each symbol's probability, in a way that no other column of a table can share."""
    return [f"p[{symbol}]" for symbol in plain_symbols(symbols).tolist()]
