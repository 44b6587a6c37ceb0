"""Finding backtest results under the names that earlier releases gave them. It writes nothing.

The first release wrote ``origin-*.json``, named by the code of ``build`` and the bare values of
the data. That decides the model only if ``build`` is a plain function that reaches nothing else.
The second wrote ``scores-{task}-{model}.json``, named by the model's graph and all the code in it.
Any change to how either name is made would lose those results.
"""

import builtins
import dis
import hashlib
import inspect
import re
import sys
import sysconfig
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache, partial
from importlib import import_module
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.logprob.transforms import SimplexTransform
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.graph.type import Type
from pytensor.scalar.basic import ScalarOp
from pytensor.tensor.elemwise import Elemwise

from pymc_regimes.blocks.builder import BlockRV, block_variable
from pymc_regimes.blocks.slots import FillSlots, OpenAxes
from pymc_regimes.ops.simplex import Simplex

FIRST_PATTERN, SECOND_PREFIX = "origin-*.json", "scores"
_FIRST_ARGUMENTS = {"X", "Z", "data"}  # the covariates that the first release took

_PACKAGE = __name__.split(".")[0]
_LIBRARIES = {_PACKAGE, "pymc", "pytensor", "numpy", "scipy", "pandas", "xarray", "numba"}
# These are empty in any model that the second release could build.
_LATER_FIELDS = {"coded", "stream_symbols", "clock"}
_DEPTH = 3
_MODULES = {"math", "numpy", "pandas", "pymc", "pymc_regimes", "pytensor", "scipy"}
_BUILTINS = {"abs", "bool", "dict", "enumerate", "float", "int", "len", "list", "max", "min"}
_BUILTINS |= {"range", "round", "sorted", "str", "sum", "tuple", "zip"}
#: Names by which code reaches files, chance, the clock or the labels of its data.
_LEADS_OUTSIDE = re.compile(
    r"^_|load|read|open|file|txt|memmap|^io$|rand|rng|rvs|draw|sample|now|today|config|environ"
    r"|^(os|sys|index|axes|keys|items|columns|loc|at|xs|asfreq|asof|truncate|rolling|groupby)$"
    r"|_index$|^to_(dict|period|timestamp|xarray)$|^idx|^(Custom|Density)Dist$"
)


def first_name(build: Any, task: Any) -> str | None:
    """Name an origin's result as the first release did, if that name decides the model."""
    past, known = task.past, task.known
    columns = {name for key in ("X", "Z") for name in known.get(key, ())}
    is_read_as_then = past.ndim == 1 and past.dtype == np.float64 and set(known) <= _FIRST_ARGUMENTS
    has_factors = any((known[key].dtypes != np.float64).any() for key in {"X", "Z"} & set(known))
    if has_factors or not (is_read_as_then and is_decided((build, task.options), columns)):
        return None
    digest = hashlib.sha256(f"{_describe(build)} {task.seed} {task.options}".encode())
    for tables in ({"past": past, "actual": task.actual}, known, task.future):
        for name, table in {**tables, **tables.get("data", {})}.items():
            if not isinstance(table, dict):
                digest.update(name.encode() + np.asarray(table, dtype=np.float64).tobytes())
    return f"origin-{digest.hexdigest()[:24]}.json"


def _held_by(x: Any) -> tuple[Any, ...]:
    used = inspect.getclosurevars(x)
    return x.__defaults__, x.__kwdefaults__, dict(used.nonlocals), dict(used.globals)


def _describe(x: Any, depth: int = _DEPTH) -> str:
    if isinstance(x, partial):
        return _describe((x.func, x.args, x.keywords), depth)
    if isinstance(x, dict):
        return _describe(list(x.items()), depth)
    if isinstance(x, list | tuple):
        return f"[{', '.join(_describe(item, depth) for item in x)}]"
    if inspect.iscode(x):
        return f"{x.co_code.hex()} {x.co_names} {_describe(x.co_consts, depth)}"
    if inspect.isfunction(x) and depth:
        return _describe((x.__code__, *_held_by(x)), depth - 1)
    if isinstance(x, np.ndarray | pd.Series | pd.DataFrame):
        return repr(np.asarray(x).tolist())
    return type(x).__name__ if " at 0x" in repr(x) or inspect.ismodule(x) else repr(x)


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _steps(inner)


def is_decided(x: Any, columns: Collection[str], depth: int = _DEPTH) -> bool:
    """Tell whether a file name pins down all that ``x`` does; in doubt, it does not.

    ``columns`` are those of the predictors. Like the dates, they are no part of the name.
    """
    if type(x) is partial:
        return is_decided((x.func, x.args, x.keywords), columns, depth)
    if type(x) in (list, tuple, dict):
        items = x.items() if isinstance(x, dict) else x
        return all(is_decided(item, columns, depth) for item in items)
    if inspect.ismodule(x):
        return x.__name__.split(".")[0] in _MODULES
    if inspect.isfunction(x):
        held = _held_by(x)
        steps_are_plain = all(_is_plain(step, x, held[-1], columns) for step in _steps(x.__code__))
        return (
            depth > 0 and steps_are_plain and not vars(x) and is_decided(held, columns, depth - 1)
        )
    if type(x) is np.ndarray:
        return x.dtype in (np.float64, np.int64, np.bool_)
    if isinstance(x, str):
        return x not in columns and not re.search(r"\d{4}", x)
    return x is None or isinstance(x, int | float | np.number)


def _is_plain(
    step: dis.Instruction, function: Any, described: Any, columns: Collection[str]
) -> bool:
    """Tell whether one instruction stays within what the file name describes."""
    if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
        is_builtin = step.argval not in function.__globals__ and hasattr(builtins, step.argval)
        return step.argval in (_BUILTINS if is_builtin else described)
    if step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
        return step.argval not in columns and not _LEADS_OUTSIDE.search(step.argval)
    if step.opname == "LOAD_CONST" and isinstance(step.argval, str | tuple):
        return is_decided(step.argval, columns)
    return not step.opname.startswith(("IMPORT", "STORE_GLOBAL", "STORE_ATTR"))


def second_key(x: Any) -> str | None:
    """Hash a model, or the fields of a task, as the second release did, if it could."""
    try:
        text = _Describer().describe((x,))
    except Exception:  # a user's object may fail in any way when it is looked into
        return None
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _root(x: Any) -> str:
    name = x.__name__ if inspect.ismodule(x) else getattr(x, "__module__", None)
    return (name or "").split(".")[0]


def _is_library(x: Any) -> bool:
    """Tell whether a module, class or function is installed code rather than the user's."""
    if _root(x) in _LIBRARIES or _root(x) in sys.builtin_module_names:
        return _root(x) != "__main__"
    path = getattr(sys.modules.get(_root(x)), "__file__", None) or ""
    return _root(x) in sys.stdlib_module_names and path.startswith(sysconfig.get_path("stdlib"))


def _names_in(code: CodeType) -> set[str]:
    """Give the global and attribute names that some code uses, nested functions included."""
    return set(code.co_names).union(*(_names_in(x) for x in code.co_consts if inspect.iscode(x)))


@cache
def _usual_attributes() -> frozenset[str]:
    """Name what every Op with an inner graph holds, as opposed to a subclass's settings."""
    x = pt.scalar()
    usual = frozenset(vars(SymbolicRandomVariable([x], [-x], ndim_supp=0))) - {"ndim_supp"}
    return usual | {"built_with", "history"}


def _is_open(x: Variable) -> bool:
    return bool(x.owner) and isinstance(x.owner.op, BlockRV) and None in x.type.shape


def _with_full_shapes(outputs: list[Variable]) -> dict[Variable, Variable]:
    """Map a graph to the one that the release built, whose variables took no conditioned draws."""
    former: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        op, inputs, result = node.op, [former.get(x, x) for x in node.inputs], node.outputs[0]
        if isinstance(op, OpenAxes | FillSlots):
            former[result] = inputs[0]
        elif _is_open(result):
            former[result] = block_variable(inputs[0], inputs[1].data, op.is_root, op.origin)
        elif any(x in former for x in node.inputs):
            former.update(
                zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True)
            )
    return former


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
        if (inspect.isfunction(x) or inspect.isclass(x)) and not _is_library(x):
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
            settings = {key: y for key, y in settings.items() if key not in _LATER_FIELDS or y}
            if "blocks" in settings:  # all but how they are sampled repeats the graph
                del settings["lacks_predictors"]  # which the release did not note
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
        records = {f"{rv.name}_inputs" for rv in model.observed_RVs}
        named = {name: x for name, x in model.named_vars.items() if name not in records}
        former = _with_full_shapes(list(named.values()))
        outputs, starts = [former.get(x, x) for x in named.values()], []
        outputs += [model.rvs_to_values[rv] for rv in model.observed_RVs]
        for rv in model.free_RVs:
            transform, start = model.rvs_to_transforms[rv], model.rvs_to_initial_values[rv]
            transform = SimplexTransform() if isinstance(transform, Simplex) else transform
            if transform is not None:  # known by what it does, wherever it keeps its bounds
                value, inputs = model.rvs_to_values[rv], former.get(rv, rv).owner.inputs
                value = transform.forward(former[rv], *inputs).type() if _is_open(rv) else value
                outputs.append(pt.as_tensor(transform.backward(value, *inputs)))
            outputs += [start] if isinstance(start, Variable) else []
            starts.append((transform is None, "tensor" if isinstance(start, Variable) else start))
        return [
            list(named),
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
        elif isinstance(op, ScalarOp) and _is_library(kind):
            names = ["name", "o_type"]
        elif hasattr(op, "__props__") and _is_library(kind):
            names = list(op.__props__)
        elif isinstance(op, HasInnerGraph) and _is_library(kind):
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
            if _is_library(x):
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
        if _is_library(x):
            return [x.__code__.co_name, cells, x.__defaults__]
        names = _names_in(x.__code__)
        self._names |= names
        used = {name: x.__globals__[name] for name in sorted(names & x.__globals__.keys())}
        imported = [import_module(name) for name in sorted(_imports(x.__code__))]
        return [x.__code__, x.__defaults__, x.__kwdefaults__, cells, used, imported]


def _imports(code: CodeType) -> set[str]:
    """Name the modules that some code imports as it runs."""
    return {step.argval for step in _steps(code) if step.opname == "IMPORT_NAME"}


def _is_importable(x: Any) -> bool:
    """Tell whether a class or function is installed code that its name identifies."""
    found = sys.modules.get(x.__module__)
    for name in x.__qualname__.split("."):
        found = getattr(found, name, None)
    return _is_library(x) and (found is x or x.__module__ == "builtins")
