"""How every kernel is compiled and cached."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

from pymc_regimes.kernels.compiler.caching import cache_on_disk
from pymc_regimes.kernels.compiler.linking import on_demand

F = TypeVar("F", bound=Callable[..., Any])

# Full fastmath would assume that no NaN or infinity occurs, and both do.
_FAST_MATH = {"contract", "reassoc", "nsz"}
_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_IMPORT = re.compile(r"^from pymc_regimes\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_PACKAGE = Path(__file__).parents[2]
_SHAPE_ALL = [Path(__file__), Path(__file__).with_name("record.py")]


def _imported_by(file: Path) -> list[Path]:
    """List the package's modules that a file imports from, or imports whole."""
    modules = []
    for origin, names in _IMPORT.findall(file.read_text(encoding="utf-8")):
        place = _PACKAGE.joinpath(*origin.split("."))
        modules.append(place.with_suffix(".py"))
        modules += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
    return [module for module in modules if module.exists()]


def sources_of(path: Path) -> list[Path]:
    """List the files that shape a module's compiled code: itself, its imports, and theirs."""
    found = [path, *_SHAPE_ALL]
    for file in found:
        for module in _imported_by(file):
            if module not in found:
                found.append(module)
    return found


@cache
def source_hash(path: Path) -> str:
    """Hash all the source that a module's compiled code depends on."""
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources_of(path)))).hexdigest()[:10]


def _compile(function: F, is_cached: bool, **options: Any) -> F:
    options = _OPTIONS | options
    path = Path(function.__code__.co_filename)
    if is_saved := path.is_file():  # and not typed into a notebook
        # Numba names a cache file after the function and watches only that function's own
        # file, so without the hash a change to a callee would leave stale code running.
        function.__qualname__ += "_" + source_hash(path)
    compiled = numba.jit(**options)(function)
    if is_cached and is_saved:
        cache_on_disk(compiled)
    return compiled  # type: ignore[no-any-return]


def kernel(function: F) -> F:
    """Compile a function, cached on disk, letting sums be reordered."""
    return _compile(function, True, fastmath=_FAST_MATH)


def exact_kernel(function: F) -> F:
    """Compile a function, cached on disk, whose arithmetic must run in the order written.

    Besides accuracy, that keeps a division made before a loop from being moved into it.
    """
    return _compile(function, True, fastmath={"contract"})


def python_kernel(function: F) -> F:
    """Compile a function, cached on disk, that calls back into Python with ``numba.objmode``."""
    return _compile(function, True, nogil=False)


def fallback(function: F) -> F:
    """Compile a function only when a kernel first reaches a call to it; Python cannot call it.

    Its annotation must say that it returns a float, a bool or None.
    """
    return on_demand(kernel(function))  # type: ignore[no-any-return]


def inlined(function: F) -> F:
    """Compile a small helper into each kernel that calls it; Python cannot call it.

    It may not allocate: counting references to arrays would cost more than its work.
    """
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return _compile(function, False, fastmath={"contract"}, **options)
