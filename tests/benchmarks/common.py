"""Timing, test series and reporting."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from tests import oracles

ROOT = Path(__file__).parents[2]
#: The titles of the figures that have missed their bars.
MISSED = []


def median_seconds(*functions, repeats=9, least=0.02):
    """Time functions in turn, so that a slow moment of the machine hits them all alike."""
    counts = []
    for function in functions:
        function()
        start = time.perf_counter()
        function()
        counts.append(max(int(least / (time.perf_counter() - start)), 1))
    rounds = np.empty((repeats, len(functions)))
    for row in rounds:
        for i, (function, count) in enumerate(zip(functions, counts, strict=True)):
            start = time.perf_counter()
            for _ in range(count):
                function()
            row[i] = (time.perf_counter() - start) / count
    return np.median(rounds, axis=0)


def three_regimes(n_steps=1000, seed=0):
    rng = np.random.default_rng(seed)
    path = oracles.simulate_path(rng, oracles.sticky(3), n_steps)
    return rng.normal(np.array([-2.0, 0.0, 2.0])[path], np.array([0.7, 0.5, 1.0])[path])


def in_new_process(module, function, *arguments, environment=None):
    """Call a function that returns a dict in a fresh interpreter; add the whole time as "wall"."""
    call = f"import json, {module} as m; print(json.dumps(m.{function}(*{arguments!r})))"
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", call],
        cwd=ROOT,
        env=os.environ | (environment or {}),
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1]) | {"wall": time.perf_counter() - start}


def report(title, ratio, at_least=None, at_most=None, detail=""):
    target = f"at least {at_least:g}" if at_least else f"at most {at_most:.3g}" if at_most else ""
    is_missed = not (at_least or -np.inf) <= ratio <= (np.inf if at_most is None else at_most)
    if is_missed:
        MISSED.append(title)
    print(
        f"{title:<58}{ratio:>9.2f}  {target:<14}{'MISSED' if is_missed else '':<7}{detail}",
        flush=True,
    )
