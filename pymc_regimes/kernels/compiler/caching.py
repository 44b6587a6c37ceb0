"""The kernels' cache on disk, which several processes may fill at once.

Numba has no public way to name its cache's files; `self_test` checks the one used here.
"""

import hashlib
import logging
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


class _FilePerSignature(IndexDataCacheFile):
    """Names each cache file by what it holds, and keeps no index.

    Numba numbers them as they come, so two processes that fill a cache at once can take the
    same number, and a later one then runs the code for another count of regimes.
    """

    def _name(self, key: Any) -> str:
        versions = numba.__version__, llvmlite.__version__
        digest = hashlib.sha256(f"{key} {versions}".encode()).hexdigest()
        return self._data_name(int(digest[:15], 16))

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
        kernel._cache._cache_file.__class__ = _FilePerSignature
