"""Compiling on several cores: forked helpers fill the cache ahead of the process that needs it.

Nothing waits for a helper or depends on one. Whatever is not in the cache when its turn comes is
compiled there and then, which is also where any error is raised.
"""

import os
import signal
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from numba.core.compiler_lock import global_compiler_lock

from pymc_regimes.kernels.compiler.plain import address_of, announce

#: A kernel, and the types of its arguments.
Job = tuple[Any, tuple[Any, ...]]

_JOBS_PER_PROCESS, _MOST_PROCESSES = 2, 4


def _fork_helper(jobs: list[Job]) -> int:
    with global_compiler_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of other threads, whose locks can stall only the helper
        if process := os.fork():
            return process
        try:
            for kernel, kinds in jobs:
                address_of(kernel, kinds)
        finally:
            os._exit(0)


def compile_all(jobs: Iterable[Job], n_cores: int) -> None:
    """Compile the kernels that our compiler has yet to cache. Neighbours should share callees."""
    missing = [
        (kernel, kinds)
        for kernel, kinds in dict.fromkeys(jobs)
        if hasattr(kernel, "awaits_caching") and kernel.awaits_caching(kinds)
    ]
    n_processes = min(n_cores, _MOST_PROCESSES, len(missing) // _JOBS_PER_PROCESS)
    helpers = []
    try:
        if n_processes > 1:  # so it is Linux, where PyMC forks too
            announce()
            missing[0][0].targetctx.refresh()
            with suppress(OSError):
                for i in range(n_processes, 1, -1):
                    helpers.append(_fork_helper(missing[: len(missing) * i // n_processes][::-1]))
        for kernel, kinds in missing:
            address_of(kernel, kinds)
    finally:
        for process in helpers:
            with suppress(ChildProcessError, ProcessLookupError):
                if not os.waitpid(process, os.WNOHANG)[0]:
                    os.kill(process, signal.SIGKILL)
                    os.waitpid(process, 0)
