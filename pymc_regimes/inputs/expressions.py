"""The expressions in a formula, such as ``log(x + 1)``.

Python never runs them. Their syntax trees are checked against the tables here, and then walked.
"""

import ast
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs.arguments import require_between, require_count
from pymc_regimes.inputs.factors import as_level, places_among
from pymc_regimes.inputs.labels import Labels
from pymc_regimes.inputs.predictors import Level, Predictors, levels_at

CONSTANTS = {"pi": np.pi}
ROW_FUNCTIONS = "trend", "season"
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


@dataclass(frozen=True, eq=False)
class Value:
    """What an expression comes to, with NaN where it is missing.

    Attributes
    ----------
    levels : if it is a factor, what the numbers stand for
    parts : if it has several columns, their names along a last axis
    """

    numbers: Floats
    levels: Sequence[Level] | None = None
    parts: Sequence[Any] | None = None

    @property
    def column(self) -> Floats:
        """The numbers, for a function that needs one column of them."""
        if self.levels is not None or self.parts is not None:
            kind = "a factor" if self.parts is None else "several columns"
            raise ValueError(f"It needs one column of numbers, and was given {kind}.")
        return self.numbers


@dataclass(frozen=True, eq=False)
class _Call:
    """What a function may use besides its arguments.

    Attributes
    ----------
    state : what it learnt from the fitted data; if empty, these are those data
    rows : the number of each row; None if the rows are not times
    """

    state: dict[str, Any]
    rows: Floats | None
    labels: Labels

    @property
    def times(self) -> Floats:
        if self.rows is None:
            raise ValueError(
                "It follows time, which a grid lacks. Give the table an index of dates, or give "
                "observed= or later= too."
            )
        return self.rows


def _lag(call: _Call, x: Value, k: int = 1) -> Value:
    require_count("k", k)
    if call.rows is None:
        return x  # each row of a grid is a value that has been held for long
    shifted, series = np.full(x.numbers.shape, np.nan), [slice(None)] * (call.rows.ndim - 1)
    shifted[*series, k:] = x.numbers[*series, :-k]
    shifted[~call.labels.inside] = np.nan
    return replace(x, numbers=shifted)


def _trend(call: _Call) -> Value:
    return Value(call.times)


def _season(call: _Call, period: float, order: int | None = None) -> Value:
    if order is None:
        require_count("Without an order, period", period, 2)
        return Value(call.times % period, levels=range(1, int(period) + 1))
    require_between("period", period, 1)
    waves: dict[str, Floats] = {}
    for k in range(1, require_count("order", order, 1, int(period / 2)) + 1):
        angles = 2 * np.pi * (k * call.times % period) / period
        waves |= {f"sin {k}": np.sin(angles)} if 2 * k < period else {}  # else it is all zeros
        waves |= {f"cos {k}": np.cos(angles)}
    return Value(np.stack(list(waves.values()), -1), parts=list(waves))


def _factor(call: _Call, x: Value, *, levels: Sequence[Level] | None = None) -> Value:
    if x.levels is None:
        cells, found = x.column, np.unique(x.column[~np.isnan(x.column)])
    else:
        cells, found = levels_at(x.numbers, x.levels), np.array(x.levels, object)
    if levels is not None and (isinstance(levels, str) or not pd.Index(levels).is_unique):
        raise ValueError(f"levels must list each level once, not {levels!r}.")
    known = call.state.setdefault("levels", [as_level(x) for x in levels or found])
    return Value(places_among(known, cells, call.labels, "It"), known)


def _transformed(call: _Call, x: Value, name: str, **options: Any) -> Value:
    """Apply one of formulaic's transforms to the values that are there, and keep its state."""
    from formulaic.transforms import TRANSFORMS

    is_there = ~np.isnan(x.column)
    if not is_there.any():
        raise ValueError("It was given no values, only NaN.")
    state = {key: np.array(y) if isinstance(y, list) else y for key, y in call.state.items()}
    with np.errstate(all="ignore"):
        found = TRANSFORMS[name](x.column[is_there], **options, _state=state)
    if not call.state:  # the keys of a dict in it count from zero
        lists = {
            k: [y[i] for i in sorted(y)] if isinstance(y, dict) else y for k, y in state.items()
        }
        call.state.update({key: np.asarray(y).tolist() for key, y in lists.items()})
    found = np.column_stack(list(found.values())) if isinstance(found, dict) else np.asarray(found)
    if not np.isfinite(found).all():
        raise ValueError("It was given too few different values.")
    numbers = np.full((*is_there.shape, *found.shape[1:]), np.nan)
    numbers[is_there] = found
    return Value(numbers, parts=range(1, found.shape[1] + 1) if found.ndim > 1 else None)


def _poly(call: _Call, x: Value, degree: int = 1, *, raw: bool = False) -> Value:
    require_count("degree", degree)
    if not (raw or call.state) and np.unique(x.column[~np.isnan(x.column)]).size <= degree:
        raise ValueError(f"It needs more than {degree} different values.")
    return _transformed(call, x, "poly", degree=degree, raw=raw)


def _b_spline(
    call: _Call,
    x: Value,
    df: int | None = None,
    *,
    knots: Sequence[float] | None = None,
    degree: int = 3,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
) -> Value:
    low, high = call.state.get("lower_bound", -np.inf), call.state.get("upper_bound", np.inf)
    is_beyond = (x.column < low) | (x.column > high)
    for position in np.argwhere(is_beyond & (extrapolation == "raise"))[:1]:
        raise ValueError(
            f"It was fitted from {low:g} to {high:g}, and is given {x.column[*position]:g} at "
            f"{call.labels.place(position)}. Give it wider lower_bound and upper_bound, or "
            "extrapolation='clip'; or use cr, which goes on in a straight line."
        )
    options = {"df": df, "knots": knots and sorted(knots), "extrapolation": extrapolation}
    bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound}
    return _transformed(call, x, "bs", degree=degree, **options, **bounds)


def _natural_spline(
    call: _Call,
    x: Value,
    df: int | None = None,
    *,
    knots: Sequence[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: str | None = None,
) -> Value:
    bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound}
    found = _transformed(call, x, "cr", df=df, knots=knots, constraints=constraints, **bounds)
    if constraints is not None or found.parts is None:
        return found
    # The columns add up to one, so the intercept stands for the first, as for a factor's level.
    return Value(found.numbers[..., 1:], parts=found.parts[1:])


def _elementwise(function: Callable[..., Any], call: _Call, *operands: Value) -> Value:
    columns = [x.column for x in operands]
    is_missing = np.isnan(columns).any(0)
    with np.errstate(all="ignore"):
        numbers = np.where(is_missing, np.nan, function(*columns))
    for position in np.argwhere(~np.isfinite(numbers) & ~is_missing)[:1]:
        given = " and ".join(f"{x[*position]:g}" for x in columns)
        raise ValueError(
            f"It is not finite at {call.labels.place(position)}, where it is given {given}. "
            "Correct the value, or use another function."
        )
    return Value(numbers)


def _of_one(function: Callable[[Floats], Floats]) -> Callable[..., Value]:
    return lambda call, x: _elementwise(function, call, x)


#: Each takes a `_Call`, then any expression as ``x``, and then only constants.
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "C": _factor,
    "I": lambda call, x: x,
    "center": lambda call, x: _transformed(call, x, "center"),
    "scale": lambda call, x: _transformed(call, x, "scale"),
    "poly": _poly,
    "bs": _b_spline,
    "cr": _natural_spline,
    **{name: _of_one(getattr(np, name)) for name in ("log", "log1p", "exp", "sqrt", "abs")},
    **{name: _of_one(getattr(np, name)) for name in ("sin", "cos")},
    "lag": _lag,
    "trend": _trend,
    "season": _season,
}


def _split(node: ast.expr) -> tuple[Callable[..., Value], list[ast.expr]]:
    """Give what a node does and the expressions that it does it to, if it is allowed."""
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            return partial(_elementwise, _OPERATORS[type(op)]), [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return partial(_elementwise, _OPERATORS[type(op)]), [operand]
        case ast.Call(ast.Name(name)) if name in FUNCTIONS:
            return _bind(FUNCTIONS[name], node)
        case ast.Call(function):
            raise ValueError(
                f"The formula calls {ast.unparse(function)}, which is none of the allowed "
                f"functions {list(FUNCTIONS)}. Compute it beforehand, as a column of data."
            )
    raise ValueError(
        f"The formula has {ast.unparse(node)}, but may hold only columns, numbers, arithmetic, "
        "single comparisons, &, |, ~ and the allowed functions. Compute it as a column of data."
    )


def _bind(function: Any, node: Any) -> tuple[Callable[..., Value], list[ast.expr]]:
    signature = inspect.signature(function)
    try:
        given = signature.bind(
            None, *node.args, **{x.arg: x.value for x in node.keywords}
        ).arguments
        operands = [given["x"]] if "x" in given else []
        options = {key: ast.literal_eval(x) for key, x in given.items() if key not in ("call", "x")}
    except (TypeError, ValueError):
        raise ValueError(
            f"The formula has {ast.unparse(node)}, but {node.func.id} takes the arguments "
            f"{list(signature.parameters)[1:]}, and all but x must be written out as constants."
        ) from None
    return partial(function, **options), operands


def names_in(node: ast.expr) -> list[str]:
    """List the columns that an expression uses; refuse anything in it that is not allowed."""
    if isinstance(node, ast.Name):
        return [node.id]
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
        return []
    return [name for operand in _split(node)[1] for name in names_in(operand)]


def evaluate(
    node: ast.expr, table: Predictors, rows: Floats | None, state: dict[str, Any]
) -> Value:
    """Work an expression out; ``state`` holds what each call has learnt, or receives it."""
    if isinstance(node, ast.Name) and node.id in table.names:
        return Value(table.values[..., table.names.index(node.id)], table.levels.get(node.id))
    if isinstance(node, ast.Name | ast.Constant):
        constant: Any = CONSTANTS[node.id] if isinstance(node, ast.Name) else node.value
        numbers = np.where(table.labels.inside, 0.0, np.nan)
        return (
            Value(numbers, [constant]) if isinstance(constant, str) else Value(numbers + constant)
        )
    (function, operands), text = _split(node), ast.unparse(node)
    values = [evaluate(x, table, rows, state) for x in operands]
    call = _Call(state.get(text, {}), rows, table.labels)
    try:
        if isinstance(node, ast.Compare) and any(x.levels for x in values):
            values = _comparable(node, values)
        result = function(call, *values)
    except (ValueError, TypeError) as error:
        raise ValueError(f"The formula of {table.argument} fails at {text}. {error}") from None
    state |= {text: call.state} if call.state else {}
    return result


def _comparable(node: ast.Compare, sides: list[Value]) -> list[Value]:
    """Number a factor and the level that it is compared with alike, as in ``day == 'Sun'``."""
    [level], levels = node.comparators, list(sides[0].levels or ())
    is_equality = isinstance(node.ops[0], ast.Eq | ast.NotEq)
    if not (is_equality and isinstance(level, ast.Constant) and level.value in levels):
        raise ValueError(
            f"A factor may only be followed by == or != and one of its levels {levels}."
        )
    codes = sides[0].numbers
    return [Value(codes), Value(np.full(codes.shape, float(levels.index(level.value))))]  # type: ignore[arg-type]
