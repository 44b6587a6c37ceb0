"""`find_breaks` at its defaults: against ruptures, up to a million points, and on a first call."""

import re
import tempfile
import time
from functools import partial
from pathlib import Path
from timeit import timeit

import numpy as np

import pymc_regimes as pr
from tests.benchmarks import released
from tests.benchmarks.common import in_new_process, report

QUIET = 3000, 10**4, 3 * 10**4, 10**5, 10**6
COMPARED = (100, 50), (300, 300), (1000, 100), (1000, 1000), (10**4, 250), (10**4, 500)


def shifting(n_steps, length):
    """Make unit noise about a mean that changes sign, and size, after each ``length`` rows."""
    rng, count = np.random.default_rng(0), -(-n_steps // length)
    levels = rng.uniform(0.5, 1.5, count) * (-1) ** np.arange(count)
    return rng.normal(np.repeat(levels, length)[:n_steps])


def processor_seconds(*functions, repeats):
    """Time functions in turn, after a round to warm up, and give their medians."""
    rounds = [
        [timeit(function, timer=time.process_time, number=1) for function in functions]
        for _ in range(repeats + 1)
    ]
    return np.median(rounds[1:], axis=0)


def peak_megabytes():
    """Read Linux's own record, since ``getrusage`` starts from the parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def against_ruptures(n_steps, length):
    import ruptures

    y, penalty = shifting(n_steps, length), 2 * np.log(n_steps)
    ours, filtering, pelt, compiled = 1e3 * processor_seconds(
        lambda: pr.find_breaks(y, progressbar=False),
        lambda: pr.find_breaks(y, progressbar=False).filtered,
        lambda: ruptures.Pelt().fit_predict(y, penalty),
        lambda: ruptures.KernelCPD().fit_predict(y, pen=penalty),
        repeats=9 if n_steps <= 1000 else 3,
    )
    report(
        f"T = {n_steps:,}, a break every {length}: times faster than Pelt",
        pelt / ours,
        at_least=1,
        detail=f"{ours:.0f} ms, {filtering:.0f} with filtered; Pelt {pelt:.0f}, "
        f"KernelCPD {compiled:.1f}",
    )


def measure(n_steps, length):
    """Give the processor time and added memory of a call, after a short one to load the code."""
    start = time.process_time()
    pr.find_breaks(shifting(100, 50), progressbar=False)
    first, y = time.process_time() - start, shifting(n_steps, length)
    start, before = time.process_time(), peak_megabytes()
    found = pr.find_breaks(y, progressbar=False)
    added = peak_megabytes() - before
    return {
        "first": first,
        "seconds": time.process_time() - start,
        "peak": peak_megabytes(),
        "detail": f"{added:,.0f} MB, {len(found.positions):,} breaks, dropped {found.dropped:.0e}",
    }


def without_a_break():
    costs = {n: in_new_process(__name__, "measure", n, n) for n in QUIET}
    for n_steps, cost in costs.items():
        report(f"T = {n_steps:,}, no break: seconds", cost["seconds"], detail=cost["detail"])
        if tenth := costs.get(n_steps // 10):
            report("  over a tenth of the rows", cost["seconds"] / tenth["seconds"], at_most=15)
    report(f"T = {QUIET[-1]:,}, no break: peak GB", costs[QUIET[-1]]["peak"] / 1024, at_most=2)


def seconds_by_size():
    calls = [partial(pr.find_breaks, shifting(*size), progressbar=False) for size in COMPARED]
    return processor_seconds(*calls, repeats=5).tolist()


def against_the_release():
    script = f"from {__name__} import seconds_by_size; print(seconds_by_size())"
    ours, theirs = (released.run(script, is_released) for is_released in (False, True))
    for (n_steps, length), new, old in zip(COMPARED, ours, theirs, strict=True):
        title = f"T = {n_steps:,}, segments of {length}: time over {released.RELEASE}'s"
        report(title, new / old, at_most=1.5, detail=f"{1e3 * new:.0f} ms")


def run():
    for n_steps in (1000, 10_000):
        for length in (100, 250, 500):
            against_ruptures(n_steps, length)
    against_the_release()
    for n_steps in (10**5, 10**6):
        cost = in_new_process(__name__, "measure", n_steps, 250)
        report(
            f"T = {n_steps:,}, a break every 250: seconds", cost["seconds"], detail=cost["detail"]
        )
    without_a_break()
    with tempfile.TemporaryDirectory() as cache:
        for title in ("with empty caches", "in a later process"):
            cost = in_new_process(
                __name__, "measure", 100, 50, environment={"NUMBA_CACHE_DIR": cache}
            )
            report(f"first call {title}: seconds", cost["first"])
