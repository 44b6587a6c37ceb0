"""How every kernel is compiled and cached."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pymc_regimes.kernels.compiler.dispatcher import Kernel
from pymc_regimes.kernels.compiler.on_demand import on_demand
from pymc_regimes.kernels.compiler.pieces import Effort

F = TypeVar("F", bound=Callable[..., Any])

# Full fastmath would assume that no NaN or infinity occurs, and both do.
_FAST_MATH = {"contract", "reassoc", "nsz"}
_IMPORT = re.compile(r"^from pymc_regimes\.([\w.]+) import", re.MULTILINE)
_PACKAGE = Path(__file__).parents[1]


def sources_of(path: Path) -> list[Path]:
    """List the files that shape a module's compiled code: itself, its imports, and theirs."""
    found = [path, Path(__file__), Path(__file__).with_name("record.py")]
    for file in found:
        for name in _IMPORT.findall(file.read_text(encoding="utf-8")):
            module = _PACKAGE / f"{name.replace('.', '/')}.py"
            if module.exists() and module not in found:
                found.append(module)
    return found


@cache
def source_hash(path: Path) -> str:
    """Hash all the source that a module's compiled code depends on."""
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources_of(path)))).hexdigest()[:10]


def _compile(function: F, is_cached: bool, effort: Effort = Effort.TUNED, **options: Any) -> F:
    options |= {"nopython": True, "error_model": "numpy"}
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    path = Path(function.__code__.co_filename)
    if is_saved := path.is_file():  # and not typed into a notebook
        # Numba names a cache file after the function and watches only that function's own
        # file, so without the hash a change to a callee would leave stale code running.
        function.__qualname__ += "_" + source_hash(path)
    compiled: Any = Kernel(function, targetoptions=options)
    compiled.effort = effort
    if is_cached and is_saved:
        compiled.enable_caching()
    return compiled  # type: ignore[no-any-return]


def kernel(function: F) -> F:
    """Compile a function, cached on disk, letting sums be reordered."""
    return _compile(function, True, fastmath=_FAST_MATH)


def exact_kernel(function: F) -> F:
    """Compile a function, cached on disk, whose arithmetic must run in the order written.

    Besides accuracy, that keeps a division made before a loop from being moved into it.
    """
    return _compile(function, True, fastmath={"contract"})


def plain_kernel(function: F) -> F:
    """Do as `exact_kernel` in half the time, for work on regimes and not on each observation.

    Its loops are neither unrolled nor vectorised, which would not speed up such short ones.
    """
    return _compile(function, True, Effort.PLAIN, fastmath={"contract"})


def fallback(function: F) -> F:
    """Compile a function only when a kernel first reaches a call to it; Python cannot call it.

    Its annotation must say that it returns a float, a bool or None.
    """
    return on_demand(kernel(function))  # type: ignore[no-any-return]


def inlined(function: F) -> F:
    """Compile a small helper into each kernel that calls it; Python cannot call it.

    It may not allocate: counting references to arrays would cost more than its work.
    """
    return _compile(function, False, fastmath={"contract"}, forceinline=True, _nrt=False)
