"""A key that two models share only if they are the same, whichever process built them.

The package's own classes enter by their settings and never by name or module, so that
moving one does not orphan saved results.
"""

import dis
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.abstract import _logcdf, _logprob
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.graph.type import Type
from pytensor.scalar.basic import ScalarOp
from pytensor.tensor.elemwise import Elemwise

_PACKAGE = __name__.split(".")[0]
_LIBRARIES = {_PACKAGE, "pymc", "pytensor", "numpy", "scipy", "pandas", "xarray", "numba"}


class NoKeyError(Exception):
    """Something cannot be described well enough to recognise it again."""


def key_of(*parts: Any) -> str:
    """Hash models, arrays, settings and whatever they hold, or raise `NoKeyError`."""
    try:
        text = _Describer().describe(parts)
    except Exception as error:  # a user's object may fail in any way when it is looked into
        raise NoKeyError(f"{type(error).__name__}: {error}") from error
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _root(x: Any) -> str:
    name = x.__name__ if inspect.ismodule(x) else getattr(x, "__module__", None)
    return (name or "").split(".")[0]


def is_library(x: Any) -> bool:
    """Tell whether a module, class or function is installed code rather than the user's."""
    if _root(x) in _LIBRARIES or _root(x) in sys.builtin_module_names:
        return _root(x) != "__main__"
    path = getattr(sys.modules.get(_root(x)), "__file__", None) or ""
    return _root(x) in sys.stdlib_module_names and path.startswith(sysconfig.get_path("stdlib"))


def names_in(code: CodeType) -> set[str]:
    """Give the global and attribute names that some code uses, nested functions included."""
    return set(code.co_names).union(*(names_in(x) for x in code.co_consts if inspect.iscode(x)))


@cache
def _usual_attributes() -> frozenset[str]:
    """Name what every Op with an inner graph holds, as opposed to a subclass's settings."""
    x = pt.scalar()
    return frozenset(vars(SymbolicRandomVariable([x], [-x], ndim_supp=0))) - {"ndim_supp"}


class _Describer:
    def __init__(self) -> None:
        self._open: list[int] = []  # what is being described, to cut circles
        self._seen: dict[Any, int] = {}  # functions and classes, which are described once
        self._names: set[str] = set()  # the attributes that the user's code may read of a module

    def describe(self, x: Any) -> str:
        if x is None or x is Ellipsis or isinstance(x, bool | int | float | complex | str | bytes):
            return repr(x.item() if isinstance(x, np.generic) else x)
        if id(x) in self._open:
            return f"back {self._open[::-1].index(id(x))}"
        if (inspect.isfunction(x) or inspect.isclass(x)) and not is_library(x):
            if x in self._seen:
                return f"seen {self._seen[x]}"
            self._seen[x] = len(self._seen)
        self._open.append(id(x))
        parts = self._parts(x)
        text = parts if isinstance(parts, str) else f"({','.join(map(self.describe, parts))})"
        self._open.pop()
        return text if len(text) < 200 else hashlib.sha256(text.encode()).hexdigest()

    def _parts(self, x: Any) -> str | Sequence[Any]:
        """Describe something in words, or by the things that make it up."""
        if isinstance(x, list | tuple):
            return x
        if isinstance(x, Mapping):
            return ["mapping", *sorted((self.describe(k), self.describe(v)) for k, v in x.items())]
        if isinstance(x, set | frozenset):
            return ["set", *sorted(map(self.describe, x))]
        if isinstance(x, np.ndarray | np.generic):
            content = x.tolist() if x.dtype.hasobject else hashlib.sha256(x.tobytes()).hexdigest()
            return [str(x.dtype), x.shape, content]
        if isinstance(x, pd.Index):
            return [str(x.dtype), str(getattr(x, "freq", None)), [str(y) for y in x.astype(object)]]
        if isinstance(x, pd.Series | pd.DataFrame):
            return [x.to_numpy(), *x.axes]
        if isinstance(x, np.dtype | np.ufunc | pd.Timestamp | pd.Period | range | slice):
            return repr(x)
        if isinstance(x, pm.Model):
            return self._model(x)
        if isinstance(x, Variable):
            return self._graph([], [x])
        if isinstance(x, FunctionGraph):
            return self._graph(x.inputs, x.outputs)
        if isinstance(x, Type):
            return [type(x), getattr(x, "dtype", None), getattr(x, "shape", None)]
        if isinstance(x, Op):
            return self._op(x)
        if inspect.ismodule(x) or inspect.isclass(x) or inspect.isroutine(x) or inspect.iscode(x):
            return self._code(x)
        if is_dataclass(x) and _root(type(x)) == _PACKAGE:
            settings = {field.name: getattr(x, field.name) for field in fields(x)}
            if "blocks" in settings:  # all but how they are sampled repeats the graph
                settings["blocks"] = [y and (y.wants_gibbs, y.order) for y in settings["blocks"]]
            return [settings]
        if isinstance(x, property):
            return [x.fget]
        if hasattr(x, "py_func"):  # compiled by numba
            return [x.py_func]
        make, *state = x.__reduce_ex__(2)  # all that a pickle would hold
        return [make, *(list(y) if hasattr(y, "__next__") else y for y in state)]

    def _model(self, model: pm.Model) -> list[Any]:
        groups = model.free_RVs, model.observed_RVs, model.potentials, model.deterministics
        outputs, starts = list(model.named_vars.values()), []
        outputs += [model.rvs_to_values[rv] for rv in model.observed_RVs]
        for rv in model.free_RVs:
            transform, start = model.rvs_to_transforms[rv], model.rvs_to_initial_values[rv]
            if transform is not None:  # known by what it does, wherever it keeps its bounds
                value = model.rvs_to_values[rv]
                outputs.append(pt.as_tensor(transform.backward(value, *rv.owner.inputs)))
            outputs += [start] if isinstance(start, Variable) else []
            starts.append((transform is None, "tensor" if isinstance(start, Variable) else start))
        return [
            list(model.named_vars),
            [[x.name for x in group] for group in groups],
            starts,
            dict(model.named_vars_to_dims),
            {dim: values and [str(x) for x in values] for dim, values in model.coords.items()},
            self._graph([], outputs),
        ]

    def _graph(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> str:
        """List a graph's steps with numbered variables, which keeps two like draws apart."""
        numbers, steps = {x: i for i, x in enumerate(inputs)}, [[x.type for x in inputs]]

        def refer(x: Variable) -> Any:
            if isinstance(x, Constant):
                return x.type, x.data
            if x not in numbers:
                numbers[x] = len(numbers)
                value = x.get_value(borrow=True) if isinstance(x, SharedVariable) else None
                steps.append([x.type, None if isinstance(value, np.random.Generator) else value])
            return numbers[x]

        for node in toposort(outputs, blockers=inputs):
            steps.append([node.op, *map(refer, node.inputs)])
            for x in node.outputs:
                numbers[x] = len(numbers)
        steps.append([refer(x) for x in outputs])
        return self.describe(steps)

    def _op(self, op: Op) -> list[Any]:
        kind = type(op)
        parts: list[Any] = [kind, getattr(op, "gufunc_signature", None)]
        if isinstance(op, Elemwise):
            return [kind, op.scalar_op]
        if isinstance(op, HasInnerGraph):
            parts.append(self._graph(op.inner_inputs, op.inner_outputs))
        if isinstance(op, OpFromGraph):
            names = [x for x in vars(op) if x[0] != "_" and x not in _usual_attributes()]
        elif isinstance(op, ScalarOp) and is_library(kind):
            names = ["name", "o_type"]
        elif hasattr(op, "__props__") and is_library(kind):
            names = list(op.__props__)
        elif isinstance(op, HasInnerGraph) and is_library(kind):
            names = ["info", "truncate_gradient"]  # a loop
        else:
            names = list(vars(op))
        parts.append({name: getattr(op, name, None) for name in names})
        if hasattr(op, "ndim_supp") and not _is_importable(kind):
            # A CustomDist keeps the user's functions in PyMC's tables, and on a new class.
            parts += [_logprob.dispatch(kind), _logcdf.dispatch(kind)]
        return parts

    def _code(self, x: Any) -> str | list[Any]:
        """Describe installed code by its name, and the user's by all that it can reach."""
        if inspect.iscode(x):
            return [x.co_code, x.co_names, x.co_consts]
        if inspect.ismodule(x):
            if is_library(x):
                return x.__name__
            return [{name: vars(x)[name] for name in sorted(self._names & vars(x).keys())}]
        if inspect.ismethod(x):
            return [x.__func__, x.__self__]
        if isinstance(x, staticmethod | classmethod):
            return [x.__func__]
        if inspect.isclass(x):
            if _is_importable(x):
                return _PACKAGE if _root(x) == _PACKAGE else f"{_root(x)}.{x.__qualname__}"
            own = {k: v for k, v in vars(x).items() if k[:2] != "__" or inspect.isfunction(v)}
            return [x.__bases__, {k: v for k, v in own.items() if k != "_abc_impl"}]
        if not inspect.isfunction(x):
            owner = getattr(x, "__self__", None)
            return [getattr(x, "__qualname__", None), None if inspect.ismodule(owner) else owner]
        if _is_importable(x):
            return _PACKAGE if _root(x) == _PACKAGE else f"{_root(x)}.{x.__qualname__}"
        cells = [cell.cell_contents for cell in x.__closure__ or ()]
        if is_library(x):
            return [x.__code__.co_name, cells, x.__defaults__]
        names = names_in(x.__code__)
        self._names |= names
        used = {name: x.__globals__[name] for name in sorted(names & x.__globals__.keys())}
        imported = [import_module(name) for name in sorted(_imports(x.__code__))]
        return [x.__code__, x.__defaults__, x.__kwdefaults__, cells, used, imported]


def _imports(code: CodeType) -> set[str]:
    """Name the modules that some code imports as it runs."""
    found = {step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"}
    return found.union(*(_imports(x) for x in code.co_consts if inspect.iscode(x)))


def _is_importable(x: Any) -> bool:
    """Tell whether a class or function is installed code that its name identifies."""
    found = sys.modules.get(x.__module__)
    for name in x.__qualname__.split("."):
        found = getattr(found, name, None)
    return is_library(x) and (found is x or x.__module__ == "builtins")
