"""How every kernel is compiled and cached."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Full fastmath would assume that no NaN or infinity occurs, and both do.
_FAST_MATH = {"contract", "reassoc", "nsz"}
_SIBLING_IMPORT = re.compile(r"^from pymc_regimes\.kernels\.(\w+) import", re.MULTILINE)


@cache
def source_hash(path: Path) -> str:
    """Hash a module's source together with that of the kernel modules it imports."""
    source = path.read_text(encoding="utf-8")
    siblings = [Path(__file__).with_name(f"{name}.py") for name in _SIBLING_IMPORT.findall(source)]
    text = source + "".join(source_hash(sibling) for sibling in siblings)
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def _compile(function: F, **options: Any) -> F:
    # Numba names a cache file after the function and watches only that function's own
    # file, so without the hash a change to a callee would leave stale code running.
    function.__qualname__ += "_" + source_hash(Path(function.__code__.co_filename))
    options = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True, **options}
    return numba.njit(**options)(function)


def kernel(function: F) -> F:
    """Compile a function, cached on disk, letting sums be reordered."""
    return _compile(function, cache=True, fastmath=_FAST_MATH)


def exact_kernel(function: F) -> F:
    """Compile a function, cached on disk, whose arithmetic must run in the order written.

    Besides accuracy, that keeps a division made before a loop from being moved into it.
    """
    return _compile(function, cache=True, fastmath={"contract"})


class Settled:
    """Calls a kernel whose arguments keep the types of the first call, without checking them.

    Numba takes microseconds to work out the type of a named tuple or a generator.
    """

    def __init__(self) -> None:
        self._entry: Callable[..., Any] | None = None

    def __call__(self, function: Any, *arguments: Any) -> Any:
        if self._entry is None:
            self._entry = function.compile(tuple(map(numba.typeof, arguments)))
        return self._entry(*arguments)

    def __reduce__(self) -> Any:
        return Settled, ()  # the address holds in this process only


def inlined(function: F) -> F:
    """Compile a small helper into each kernel that calls it; Python cannot call it.

    It may not allocate: counting references to arrays would cost more than its work.
    """
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return _compile(function, fastmath={"contract"}, **options)
