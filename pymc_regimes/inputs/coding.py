"""Turning the columns that a user gives into the numbers that coefficients multiply."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.expressions import ROW_FUNCTIONS, Value, evaluate
from pymc_regimes.inputs.factors import (
    find_levels,
    read_columns,
    require_meant_as_factor,
    without_unused_levels,
)
from pymc_regimes.inputs.formulas import Formula, Terms, parse
from pymc_regimes.inputs.labels import Labels
from pymc_regimes.inputs.predictors import Level, Predictors
from pymc_regimes.inputs.row_numbers import first_rows, warn_of_missing_rows


@dataclass(frozen=True)
class Coding:
    """All that was learnt from the fitted table, as JSON can hold it.

    Attributes
    ----------
    text : the formula; without one, each column is a term
    columns : the names of the raw columns
    levels : those of each raw column that is a factor
    state : the centres, knots and levels that each call in the formula found, by its text
    """

    text: str | None
    columns: Sequence[str]
    levels: Mapping[str, Sequence[Level]]
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def terms(self) -> Terms:
        if self.text is not None:
            return parse(self.text)
        return Terms([[x] for x in self.columns], {x: ast.Name(x) for x in self.columns})

    def starts(self, labels: Labels, fitted: Labels) -> Floats:
        """Number each series' first row, if any term follows the rows."""
        if any(self.terms.calls(*ROW_FUNCTIONS)):
            return first_rows(labels, fitted)
        return np.zeros(labels.shape[:-1])

    def raw(self, given: Floats, labels: Labels, argument: str) -> Predictors:
        """Name the raw columns, in which a factor's cells are their places among its levels."""
        labels = replace(labels, columns=pd.Index(self.columns))
        return Predictors(given, labels, argument, tuple(self.columns), levels=self.levels)

    def apply(self, given: Floats, labels: Labels, argument: str, starts: Any) -> "Coded":
        """Code raw columns. Without `starts`, their rows are a grid and not times."""
        raw, terms, rows = self.raw(given, labels, argument), self.terms, None
        if starts is not None:
            rows = np.where(labels.inside, np.add.outer(starts, np.arange(labels.n_steps)), np.nan)
        values = {name: evaluate(x, raw, rows, self.state) for name, x in terms.trees.items()}
        factors = {name: x.levels for name, x in values.items() if x.levels is not None}
        for name in (name for name, levels in factors.items() if len(levels) < 2):
            raise ValueError(
                f"The factor {name!r} of {argument} has only the levels {list(factors[name])}, so "
                "it has no effects to compare. Drop it: the intercept is added for you."
            )
        columns = [
            (":".join(term), *column)
            for term, codings in zip(terms.products, terms.codings(factors), strict=True)
            for coding in codings
            for column in _products(
                [_columns(x, values[x], coding[x]) for x in term if x in coding]
            )
        ]
        owners, names, numbers = zip(*columns, strict=True)
        for name in (name for i, name in enumerate(names) if name in names[:i]):
            raise ValueError(f"{argument} comes to two columns named {name!r}. Rename one.")
        labels = replace(labels, columns=pd.Index(names))
        table = np.stack(numbers, -1)
        origin = {"coding": self, "given": given, "starts": starts}
        return Coded(table, labels, argument, names, owners=owners, **origin)

    @property
    def reach(self) -> int:
        """How many earlier rows may enter a row's columns, at most."""
        calls = self.terms.calls("lag")
        lags = ([*x.args[1:], *(y.value for y in x.keywords if y.arg == "k")] for x in calls)
        return sum(ast.literal_eval(x[0]) if x else 1 for x in lags)


def _columns(name: str, value: Value, is_reduced: bool) -> dict[str, Floats]:
    """Give an expression's columns by name; a factor that ``is_reduced`` lacks its first level."""
    if value.levels is not None:
        missing = 0 * value.numbers
        dummies = [
            (f"{name}[{x}]", (value.numbers == i) + missing) for i, x in enumerate(value.levels)
        ]
        return dict(dummies[is_reduced:])
    if value.parts is not None:
        return {f"{name}[{x}]": value.numbers[..., i] for i, x in enumerate(value.parts)}
    return {name: value.numbers}


def _products(factors: list[dict[str, Floats]]) -> Iterator[tuple[str, Any]]:
    """Multiply one column of each in every way; the first's vary fastest, as in R."""
    for chosen in product(*(x.items() for x in reversed(factors))):
        names, columns = zip(*reversed(chosen), strict=True)
        yield ":".join(names), prod(columns)


@dataclass(frozen=True, eq=False, kw_only=True)
class Coded(Predictors):
    """Predictors that a `Coding` has made from the raw columns ``given``, and their `starts`."""

    coding: Coding
    given: Floats
    starts: Any
    owners: tuple[str, ...]

    @property
    def terms(self) -> tuple[str, ...]:
        return self.owners

    @property
    def raw(self) -> Predictors:
        raw = self.coding.raw(self.given, self.labels, self.argument)
        return replace(raw, is_in_use=self.is_in_use)

    def matched_to(self, observed: Labels) -> Predictors:
        matched = self.raw.matched_to(observed)
        if self.is_in_use:
            return self
        if self.argument != "Z" or matched.values.shape == self.given.shape:
            return _fit(matched, self.coding.text)  # lags and trends follow the order of the rows
        # Each series' one row has been repeated, after the chain set its priors from these columns.
        if any(self.coding.terms.calls("lag", *ROW_FUNCTIONS)):
            raise ValueError(
                "Z has one row for each series, but its formula follows time. Give its data a row "
                "for each series and time, through pr.panel."
            )
        return self.coding.apply(matched.values, matched.labels, self.argument, None)


def _fit(raw: Predictors, text: str | None) -> Coded:
    raw = without_unused_levels(raw)
    coding = Coding(text, list(raw.names), raw.levels)
    if any(coding.terms.calls("season")):
        warn_of_missing_rows(raw.labels, raw.argument)
    return coding.apply(raw.values, raw.labels, raw.argument, coding.starts(raw.labels, raw.labels))


def read_raw(data: Any, argument: str, like: Labels | None = None) -> Predictors:
    """Read a table of predictors, or a formula's columns, and find the levels of its factors."""
    if isinstance(data, Formula):
        return replace(data.table, argument=argument)
    if isinstance(data, str):
        raise TypeError(
            f"{argument} is the text {data!r}. For a formula, use pr.formula(text, data)."
        )
    return find_levels(read_columns(data, argument, like), data)


def read_predictors(data: Any, argument: str, like: Labels | None = None) -> Predictors:
    """Read a table or a formula; unnamed columns are called x0, x1, ... (or z0, z1, ...).

    ``like`` is as for `read_data`.
    """
    table, text = read_raw(data, argument, like), data.text if isinstance(data, Formula) else None
    table.require_values()
    declared = {ast.unparse(x.args[0]) for x in parse(text).calls("C") if x.args} if text else set()
    for name in sorted(table.texts - declared):
        require_meant_as_factor(table, name)
    if text or table.levels:
        table = _fit(table, text)
        table.require_values()  # a lag may be longer than the series
    return table
