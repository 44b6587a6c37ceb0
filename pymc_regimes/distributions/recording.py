"""Noting the public calls that built a series, so that a saved fit can make them again.

Later releases must keep those calls working, whereas the objects behind them may change.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, MappingView
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable

from pymc_regimes._typing import Tensor
from pymc_regimes.inputs import Formula, snapshot

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Call:
    """A call of a public name, with all that it could see of the model in context."""

    function: str
    arguments: dict[str, Any]
    prefix: str = ""
    coords: Mapping[str, Any] = field(default_factory=dict)


class UsersData(NamedTuple):
    """Stands for a ``pm.Data`` among a call's arguments."""

    name: str
    values: np.ndarray
    dims: Any


class UsersOwn(NamedTuple):
    """Stands for an argument that only the user's code can make."""

    description: str


class History(NamedTuple):
    """How a series came to be. It rides on the series' Op, and holds no part of a model.

    Attributes
    ----------
    call : the one that added it, unless the user wrote its law
    updates : the new data of each `update` since
    rows : the index of the observations as they were given, and their name, if they had any
    """

    call: Call | None = None
    updates: tuple[dict[str, Any], ...] = ()
    rows: tuple[pd.Index | None, Any] = None, None


def rows_of(observed: Any) -> tuple[pd.Index | None, Any]:
    """Give the `History.rows` of some observations."""
    if isinstance(observed, pd.Series):
        return observed.index, observed.name
    return (observed.index if isinstance(observed, pd.DataFrame) else None), None


def _noted(x: Any, model: pm.Model | None) -> Any:
    if isinstance(x, Formula):
        return Call("formula", {"text": x.text, "data": x.data})
    if isinstance(x, SharedVariable) and model is not None and x in model.data_vars:
        return UsersData(x.name, x.get_value(), model.named_vars_to_dims.get(x.name))
    if isinstance(x, Variable):
        return UsersOwn(f"the variable {x.name!r}" if x.name else "a tensor")
    if isinstance(x, Iterator | MappingView):  # it would keep the model from being pickled
        return UsersOwn("an iterator")
    if isinstance(x, Recorded):
        return x.call or UsersOwn(f"a {type(x).__name__}")
    if type(x) is dict:
        return {key: _noted(item, model) for key, item in x.items()}
    return type(x)(_noted(y, model) for y in x) if type(x) in (list, tuple) else x


def _call(name: str, given: Mapping[str, Any], model: pm.Model | None, coords: Any) -> Call:
    arguments = {key: _noted(x, model) for key, x in given.items()}
    return Call(name, snapshot(arguments), "" if model is None else model.prefix, coords)


def _context() -> tuple[pm.Model | None, dict[str, Any]]:
    """Give any model in context, and the coordinates that it has so far."""
    model = pm.Model.get_context(error_if_none=False)
    return model, {} if model is None else {d: x for d, x in model.coords.items() if x is not None}


def recorded(family: Callable[_Arguments, Tensor]) -> Callable[_Arguments, Tensor]:
    """Make a function that adds a series note its arguments, in the series' `History`."""

    @wraps(family)
    def add(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Tensor:
        (model, coords), rv = _context(), family(*args, **kwargs)
        given = inspect.signature(family).bind(*args, **kwargs).arguments
        rows = rows_of(given.get("observed"))
        if streams := streams_of(rv):  # other columns may be private, and the model ignores them
            given["observed"] = snapshot(given["observed"], streams)
        rv.owner.op.history = History(_call(family.__name__, given, model, coords), rows=rows)
        return rv

    add.is_recorded = True  # type: ignore[attr-defined]
    return add


def streams_of(rv: Tensor) -> tuple[Any, ...] | None:
    """Name a series' streams, if it has any."""
    structure = getattr(rv.owner.op, "structure", None)
    return (structure and structure.emission.columns) or None


class Recorded:
    """An argument of a family, such as a chain, that knows the call that made it."""

    call: Call | None = None


def recorded_init(init: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Do as `recorded` for the ``__init__`` of a `Recorded`, but not for its subclasses'."""

    @wraps(init)
    def initialise(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        (model, coords), result = _context(), init(*args, **kwargs)
        given = inspect.signature(init).bind(*args, **kwargs).arguments
        made = given.pop("self")
        if vars(type(made)).get("__init__") is initialise:
            made.call = _call(type(made).__name__, given, model, coords)
        return result

    return initialise
