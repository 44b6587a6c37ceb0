"""What a kernel needs however it is compiled, and all that it needs if numba alone compiles it."""

import hashlib
import logging
import os
from contextlib import suppress
from functools import cache
from typing import Any

import llvmlite
import numba
from numba.core.caching import IndexDataCacheFile


@cache
def announce() -> None:
    """Say, once in a process, why the user is waiting."""
    logging.getLogger("pymc").info(
        "Compiling pymc_regimes' kernels for this kind of model. Later runs will find them cached."
    )


def report_failure(error: Exception) -> None:
    """Say that our compiler has given way to numba's."""
    logging.getLogger("pymc").warning(
        f"pymc_regimes' quick way of compiling failed ({error!r}), so numba's own takes over. "
        "Only the wait is longer. Set PYMC_REGIMES_PLAIN_NUMBA=1 to use that from the start."
    )


class _FilePerSignature(IndexDataCacheFile):
    """Names each cache file by what it holds, and keeps no index.

    Numba numbers them as they come, so two processes that fill a cache at once can take the
    same number, and a later one then runs the code for another count of regimes.
    """

    maker: str

    def _name(self, key: Any) -> str:
        versions = self.maker, numba.__version__, llvmlite.__version__
        digest = hashlib.sha256(f"{key} {versions}".encode()).hexdigest()
        return self._data_name(int(digest[:15], 16))

    def holds(self, key: Any) -> bool:
        return os.path.exists(self._data_path(self._name(key)))

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next run's wait
            self._save_data(self._name(key), data)

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # absent or damaged
            return self._load_data(self._name(key))
        announce()
        return None


def cache_on_disk(kernel: Any) -> None:
    """Have a kernel cached, if numba finds anywhere to write."""
    with suppress(RuntimeError):
        kernel.enable_caching()
        files = kernel._cache._cache_file
        files.__class__, files.maker = _FilePerSignature, type(kernel).__name__


def address_of(kernel: Any, kinds: tuple[Any, ...]) -> int:
    """Say where a kernel's machine code for some types of argument begins."""
    if hasattr(kernel, "address") and (address := kernel.address(kinds)):
        return int(address)
    kernel.compile(kinds)
    result = kernel.overloads[kinds]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))
