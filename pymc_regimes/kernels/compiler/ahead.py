"""Compiling on several cores: helper processes fill the cache ahead of the one that needs it.

Nothing waits for a helper or depends on one. Whatever is not in the cache when its turn comes is
compiled there and then, which is also where any error is raised.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

import numba
from numba.core import event

#: A kernel, and the types of its arguments.
Job = tuple[Any, tuple[Any, ...]]

_MOST_HELPERS = 3


@contextmanager
def _helper(jobs: list[Job]) -> Iterator[None]:
    """Have another process compile some kernels, for as long as the context lasts."""
    environment = {
        "PYTHONPATH": os.pathsep.join(sys.path),
        "NUMBA_CACHE_DIR": numba.config.CACHE_DIR,
    }
    with tempfile.TemporaryFile() as orders:
        pickle.dump([(kernel.__module__, kernel.__name__, kinds) for kernel, kinds in jobs], orders)
        orders.seek(0)
        process = subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=orders,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | environment,
        )
    try:
        yield
    finally:
        process.kill()
        process.wait()


class _StartHelpers(event.Listener):
    """Starts the helpers when numba first has to compile, so that a warm run starts none."""

    def __init__(self, shares: list[list[Job]], running: ExitStack) -> None:
        self._shares, self._running = shares, running

    def on_start(self, _: Any) -> None:
        while self._shares:
            with suppress(OSError):  # a helper that cannot start costs only time
                self._running.enter_context(_helper(self._shares.pop()))

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def compiling_ahead(jobs: Iterable[Job], n_cores: int) -> Iterator[None]:
    """Share out kernels that the context will need in about this order.

    Each helper works backwards from its own place in the list, towards this process.
    """
    # To import a user's own module again might run their script.
    ours = [job for job in dict.fromkeys(jobs) if job[0].__module__.startswith("pymc_regimes.")]
    is_python = sys.executable and not getattr(sys, "frozen", False)
    n_processes = min(n_cores, 1 + _MOST_HELPERS) if is_python else 1
    shares = [ours[: len(ours) * i // n_processes][::-1] for i in range(2, n_processes + 1)]
    with (
        ExitStack() as running,
        event.install_listener("numba:compile", _StartHelpers(shares, running)),
    ):
        yield


if __name__ == "__main__":
    for module, name, kinds in pickle.load(sys.stdin.buffer):
        getattr(import_module(module), name).compile(kinds)
