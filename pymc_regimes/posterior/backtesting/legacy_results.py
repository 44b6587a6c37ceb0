"""Backtest results in the first format, ``origin-*.json``, which is read but never written.

Such a file is named by the code of ``build`` and the bare values of the data. That decides
the model only if ``build`` is a plain function that reaches nothing else.
"""

import builtins
import dis
import hashlib
import inspect
import re
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

PATTERN = "origin-*.json"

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


def file_name(build: Any, seed: int, options: Any, *groups: Mapping[str, Any]) -> str:
    """Name the result of one origin from its groups of tables."""
    digest = hashlib.sha256(f"{_describe(build)} {seed} {options}".encode())
    for tables in groups:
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
