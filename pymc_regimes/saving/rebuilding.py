"""Writing the calls that built a model, and making them again."""

import inspect
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import fields, is_dataclass
from typing import Any

import pandas as pd
import pymc as pm

import pymc_regimes
from pymc_regimes._typing import InferenceData
from pymc_regimes.distributions.recording import Call, Recorded, UsersData, UsersOwn
from pymc_regimes.posterior.fit.draws import Posterior
from pymc_regimes.posterior.fit.opening import open_fit
from pymc_regimes.posterior.new_data.moving import NewData
from pymc_regimes.posterior.updating.longer_model import continued_model
from pymc_regimes.saving.values import UnsavableError, ValueWriter, read_value


def _public(name: str) -> Any:
    """Look up a name that a file may call: a family, a chain, a prior or `formula`."""
    found = getattr(pymc_regimes, name) if name in pymc_regimes.__all__ else None
    is_chain = inspect.isclass(found) and issubclass(found, Recorded)
    is_family = getattr(found, "is_recorded", False)
    if not (is_chain or is_family or is_dataclass(found) or name == "formula"):
        raise UnsavableError(f"a {name}")
    return found


class CallWriter(ValueWriter):
    """Also writes calls. Each gets a number, since several series may share one chain."""

    def __init__(self) -> None:
        super().__init__()
        self._numbers: dict[Call, int] = {}

    def take_apart(self, x: Any) -> tuple[str | None, Any]:
        if isinstance(x, UsersOwn):
            raise UnsavableError(x.description)
        if isinstance(x, UsersData):
            return "data", x
        if is_dataclass(x) and not isinstance(x, Call):  # a prior
            x = Call(type(x).__name__, {y.name: getattr(x, y.name) for y in fields(x) if y.init})
        if not isinstance(x, Call):
            return super().take_apart(x)
        _public(x.function)
        coords = {dim: pd.Index(list(y), tupleize_cols=False) for dim, y in x.coords.items()}
        number = self._numbers.setdefault(x, len(self._numbers))
        return "call", [number, x.function, x.arguments, x.prefix, coords]


def read_calls(written: Any, buffer: bytes) -> Any:
    """Undo `CallWriter.write`, without making any call."""
    calls: dict[int, Call] = {}

    def call(number: int, *parts: Any) -> Call:
        return calls.setdefault(number, Call(*parts))

    return read_value(written, buffer, {"data": UsersData, "call": call})


def _make(x: Any, model: pm.Model, made: dict[Call, Any]) -> Any:
    """Give an argument as the user gave it, after adding to the model whatever that takes."""
    if isinstance(x, UsersData):
        if x.name not in model.named_vars:
            pm.Data(x.name, x.values, dims=x.dims, model=model)
        return model[x.name]
    if type(x) is dict:
        return {key: _make(item, model, made) for key, item in x.items()}
    if type(x) in (list, tuple):
        return type(x)(_make(item, model, made) for item in x)
    if isinstance(x, Call) and x not in made:
        # A chain goes first, and adds its own coordinates, which the series has seen too.
        chains = {key: y for key, y in x.arguments.items() if isinstance(y, Call)}
        arguments = _make(chains, model, made)
        model.add_coords({dim: y for dim, y in x.coords.items() if dim not in model.coords})
        arguments |= _make(
            {key: y for key, y in x.arguments.items() if key not in chains}, model, made
        )
        inner = x.prefix.removeprefix(model.prefix).removeprefix("::")
        with model, pm.Model(inner) if inner else nullcontext():
            made[x] = _public(x.function)(**arguments)
    return made[x] if isinstance(x, Call) else x


def rebuild(name: str, calls: list[Call]) -> pm.Model:
    """Make the calls in a new model. Their warnings were given the first time."""
    model = pm.Model(name, model=None)
    with warnings.catch_warnings(action="ignore"):
        _make(calls, model, {})
    return model


def with_updates(
    model: pm.Model, idata: InferenceData, updates: Mapping[str, list[NewData]]
) -> pm.Model:
    """Give each series the rows of the updates that it has not had."""
    with warnings.catch_warnings(action="ignore"):
        for name, steps in updates.items():
            for new in steps[len(model[name].owner.op.history.updates) :]:
                model = continued_model(open_fit(Posterior(idata, model), model[name]), new)[0]
    return model
