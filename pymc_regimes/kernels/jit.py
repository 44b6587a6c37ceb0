"""How every kernel is compiled and cached."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import IndexDataCacheFile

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


class _FilePerSignature(IndexDataCacheFile):
    """Names each cache file by what it holds, and keeps no index.

    Numba numbers them as they come, so two processes that fill a cache at once can take the
    same number, and a later one then runs the code for another count of regimes.
    """

    def _name(self, key: Any) -> str:
        digest = hashlib.sha256(f"{key} {numba.__version__}".encode()).hexdigest()
        return self._data_name(int(digest[:15], 16))

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._name(key), data)

    def load(self, key: Any) -> Any:
        try:
            return self._load_data(self._name(key))
        except OSError:
            return None


def _compile(function: F, is_cached: bool, **options: Any) -> F:
    path = Path(function.__code__.co_filename)
    options = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True, **options}
    if not path.is_file():  # typed into a notebook
        return numba.njit(**options)(function)
    # Numba names a cache file after the function and watches only that function's own
    # file, so without the hash a change to a callee would leave stale code running.
    function.__qualname__ += "_" + source_hash(path)
    compiled = numba.njit(cache=is_cached, **options)(function)
    if is_cached:
        compiled._cache._cache_file.__class__ = _FilePerSignature
    return compiled


def kernel(function: F) -> F:
    """Compile a function, cached on disk, letting sums be reordered."""
    return _compile(function, True, fastmath=_FAST_MATH)


def exact_kernel(function: F) -> F:
    """Compile a function, cached on disk, whose arithmetic must run in the order written.

    Besides accuracy, that keeps a division made before a loop from being moved into it.
    """
    return _compile(function, True, fastmath={"contract"})


def inlined(function: F) -> F:
    """Compile a small helper into each kernel that calls it; Python cannot call it.

    It may not allocate: counting references to arrays would cost more than its work.
    """
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return _compile(function, False, fastmath={"contract"}, **options)
