"""Spreading work over the cores. Kernels release the interpreter's lock, so threads will do."""

import multiprocessing
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from math import ceil
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_N_TRIALS = 3  # the first calls may load or compile a kernel
_LOCKED_PER_CALL = 25e-6  # seconds that a call holds the lock, which limits the useful threads
_TASK = 0.01  # seconds of calls handed to a thread at once


def thread_count() -> int:
    """Count the threads to use: one inside a parallel chain or any other worker."""
    is_worker = (
        multiprocessing.parent_process() is not None
        or threading.current_thread() is not threading.main_thread()
    )
    if is_worker:
        return 1
    from numba import config  # slow to import

    return int(config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def map_in_order(
    function: Callable[[Item], Result], items: Iterable[Item], most_threads: int
) -> Generator[Result, None, None]:
    """Do as ``map``, on threads if the calls prove slow, with few results waiting at once."""
    items, seconds = iter(items), 1.0
    for item in islice(items, _N_TRIALS):
        start, result = time.perf_counter(), function(item)
        seconds = min(seconds, time.perf_counter() - start)
        yield result
    n_threads = min(thread_count(), most_threads, int(seconds / _LOCKED_PER_CALL))
    if n_threads <= 1:
        yield from map(function, items)
        return
    waiting: deque[Future[list[Result]]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        while task := list(islice(items, ceil(_TASK / max(seconds, 1e-6)))):
            waiting.append(pool.submit(list, map(function, task)))
            if len(waiting) > n_threads:
                yield from waiting.popleft().result()
        while waiting:
            yield from waiting.popleft().result()


def map_over_slices(function: Callable[[slice], Result], size: int) -> list[Result]:
    """Cut ``range(size)`` into a slice for each thread, and apply a function to them all."""
    n_threads = min(thread_count(), size)
    first, *others = (
        slice(size * i // n_threads, size * (i + 1) // n_threads) for i in range(n_threads)
    )
    # No thread outlives the call, since PyMC may fork at any time.
    with ThreadPoolExecutor(n_threads) as pool:
        results = pool.map(function, others)
        return [function(first), *results]
