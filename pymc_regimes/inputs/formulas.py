"""`formula`, and the terms that formulaic finds in its text."""

import ast
import keyword
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import pandas as pd

from pymc_regimes.inputs.expressions import CONSTANTS, names_in
from pymc_regimes.inputs.factors import find_levels, read_columns
from pymc_regimes.inputs.labels import Labels
from pymc_regimes.inputs.predictors import Predictors
from pymc_regimes.inputs.snapshots import snapshot

_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`""")
_STAND_IN = re.compile(r"_quoted_(\d+)_")


@dataclass(frozen=True, eq=False)
class Terms:
    """What a formula's text says.

    Attributes
    ----------
    products : for each term, the names of the expressions that it multiplies
    trees : each expression's syntax tree, by its name
    """

    products: list[list[str]]
    trees: dict[str, ast.expr]

    @property
    def columns(self) -> list[str]:
        """The names that the expressions use."""
        return list(dict.fromkeys(x for tree in self.trees.values() for x in names_in(tree)))

    def calls(self, *functions: str) -> Iterator[ast.Call]:
        """Find the calls of some functions."""
        for node in (x for tree in self.trees.values() for x in ast.walk(tree)):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in functions:
                yield node

    def codings(self, factors: Collection[str]) -> list[list[dict[str, bool]]]:
        """For each term, list its products, and say which factors in them lose their first level.

        A factor keeps it where no earlier term stands for it, as in ``a:x`` without ``x``.
        """
        if all(len(product) == 1 for product in self.products):
            return [[{name: True}] for [name] in self.products]
        from formulaic import model_matrix

        # formulaic decides that for a sample under other names, which leaves it nothing to run.
        aliases = {name: f"v{i}" for i, name in enumerate(self.trees)}
        names = {alias: name for name, alias in aliases.items()}
        sample = {x: pd.Categorical([0, 1]) if names[x] in factors else [0.0, 1.0] for x in names}
        text = " + ".join(":".join(map(aliases.__getitem__, x)) for x in self.products)
        structure = model_matrix(text, pd.DataFrame(sample), context={}).model_spec.structure
        return [
            [{names[x.factor.expr]: x.reduced for x in part.factors} for part in term.scoped_terms]
            for term in structure[1:]
        ]


def parse(text: str) -> Terms:
    """Find the terms of a formula's right-hand side, without evaluating any."""
    quoted: list[str] = []

    def hide(match: re.Match) -> str:
        if (name := match[1]) is None or (name.isidentifier() and not keyword.iskeyword(name)):
            return name or match[0]
        quoted.append(name)
        return f"_quoted_{quoted.index(name)}_"

    def reveal(code: str, mark: str = "") -> str:
        return _STAND_IN.sub(lambda match: mark + quoted[int(match[1])] + mark, code)

    products, trees = [], {}
    for term in _terms_of(_QUOTED.sub(hide, text), text):
        names = []
        for factor in term.factors:
            is_column = factor.eval_method.value == "lookup"
            tree = ast.Name(factor.expr) if is_column else ast.parse(factor.expr, mode="eval").body
            for node in ast.walk(tree):
                if isinstance(node, ast.Name):
                    node.id = reveal(node.id)
            names.append(reveal(factor.expr, "" if is_column else "`"))
            trees[names[-1]] = tree
        products.append(names)
    return Terms(products, trees)


def _terms_of(code: str, text: str) -> list[Any]:
    """Give formulaic's terms, in order of their degree and without the intercept."""
    import formulaic

    try:
        parsed = formulaic.Formula(code)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = re.split(r"\n|\. ", str(error))[0].rstrip(".")
        raise ValueError(
            f"The formula {text!r} cannot be read: {reason}. Write it as in 'x + a:log(z)', with "
            "backticks around a column's name if that is not one word."
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(
            f"The formula {text!r} has several parts. Give only what follows ~, without |; the "
            "series itself goes in observed."
        )
    for base, operator in pairwise(formulaic.parser.DefaultFormulaParser().get_tokens(code)):
        if operator.token in ("**", "^") and base.token != ")":
            raise ValueError(
                f"The formula {text!r} has a power outside a function, where it would cross a term "
                "with itself and change nothing. Write it as in I(x**2) or poly(x, 2)."
            )
    terms = [term for term in parsed if str(term) != "1"]
    if len(terms) == len(parsed):
        raise ValueError(
            f"The formula {text!r} removes the intercept, but that is the block's own and always "
            "there. Leave out 0 or -1; a factor's effects are then against its first level."
        )
    if not terms:
        raise ValueError(f"The formula {text!r} has no terms. For an intercept alone, give no X.")
    if any(x.eval_method.value == "literal" for term in terms for x in term.factors):
        raise ValueError(f"The formula {text!r} has a number in a term. Write it as in I(2 * x).")
    return terms


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """A formula's text and the columns that it uses. The block that gets it fits the transforms."""

    text: str
    table: Predictors
    data: Any = None  # those columns as they were given, for a saved fit

    def __repr__(self) -> str:
        return f"formula({self.text!r})"


def formula(text: str, data: Any) -> Formula:
    """Describe predictors by a formula, to give wherever ``X`` or ``Z`` is taken.

    After the fit, give new ``X`` and ``Z`` as raw columns: they get the fitted levels, centres and
    knots, and their lags continue from the fitted rows. No row is ever dropped.

    Parameters
    ----------
    text : str
        The right-hand side, with the operators ``+``, ``-``, ``:``, ``*``, ``/`` and ``**``. The
        intercept is the block's own. It is never run as code, and may call only these functions:

        - ``I``, ``log``, ``log1p``, ``exp``, ``sqrt``, ``abs``, ``sin`` and ``cos``, around
          arithmetic and comparisons;
        - ``C(x, levels=None)``, a factor; text and categories are factors without it;
        - ``center(x)``, ``scale(x)``, ``poly(x, degree)``, and the splines ``bs(x, df)`` and
          ``cr(x, df)``;
        - ``lag(x, k=1)``, within each series; its first ``k`` rows become gaps;
        - ``trend()``, the row's number from 0, and ``season(period, order=None)``, dummies or
          that many harmonics. A forecast needs no ``X`` for these two.
    data : table
        Holds the columns, in any form that ``X`` may have; others in it are ignored. If the
        formula uses none, the observed series will do.

    Returns
    -------
    Formula

    Examples
    --------
    >>> data = pr.datasets.load("fedfunds")
    >>> X = pr.formula("lag(inflation, 1) + season(4)", data)
    >>> with pm.Model() as model:
    ...     y = pr.SwitchingRegression("y", pr.DirichletChain("c", 2), X, observed=data["fedfunds"])
    >>> model.coords["y_predictor"]
    ('intercept', 'lag(inflation, 1)', 'season(4)[2]', 'season(4)[3]', 'season(4)[4]')
    """
    if not isinstance(text, str):
        raise TypeError(f"The first argument is the formula's text, not {type(text).__name__}.")
    if data is None:
        raise TypeError(
            "data is needed for its rows. If the formula uses no column, give observed."
        )
    used = parse(text).columns
    table = read_columns(data, "data", Labels((0,), columns=pd.Index(used, dtype=object)))
    for name in (x for x in used if x not in table.names and x not in CONSTANTS):
        raise ValueError(
            f"The formula names {name!r}, which is none of the columns of data, "
            f"{list(table.names)}. Correct it, or add that column."
        )
    places = [i for i, name in enumerate(table.names) if name in used]
    labels = table.labels.columns
    table = replace(
        table,
        values=table.values[..., places],
        labels=replace(table.labels, columns=None if labels is None else labels[places]),
        names=tuple(table.names[i] for i in places),
    )
    return Formula(text, find_levels(table, data), snapshot(data, table.names))
