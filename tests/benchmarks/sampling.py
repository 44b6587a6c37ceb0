"""The user's wait, on three normal regimes and 1,000 points."""

import subprocess
import sys
import tempfile

import numpy as np

from tests.benchmarks.common import ROOT, in_new_process, report
from tests.benchmarks.released import empty_caches

REPEATS = 3
_IMPORTS = """
from time import perf_counter as now
start = now(); import pymc; middle = now(); import pymc_regimes
print(middle - start, now() - middle)
"""


def fit(name, *arguments, is_cold=False):
    with tempfile.TemporaryDirectory() as folder:
        caches = empty_caches(folder) if is_cold else None
        return in_new_process("tests.benchmarks.fits", name, *arguments, environment=caches)


def medians(*calls, repeats=REPEATS, is_cold=False):
    """Run the contenders in turn, so that a slow spell of the machine hits them all alike.

    A short fit feels such spells most, and may be listed several times; its runs are pooled.
    """
    runs = {call: [] for call in calls}
    for call in calls * repeats:
        runs[call].append(fit(*call, is_cold=is_cold))
    return [{key: np.median([run[key] for run in x]) for key in x[0]} for x in runs.values()]


def rate(result):
    return result["ess"] / result["sampling"]


def draws_for_1000(name):
    """Find how many draws per chain give 1,000 effective ones; this also warms the caches."""
    draws = 500
    while (ess := fit(name, draws)["ess"]) < 1000:
        draws = int(draws * 1050 / ess)
    return draws


def rates():
    samplers = "nutpie", "pymc"
    calls = [(name, sampler) for sampler in samplers for name in ("pymc_extras", "nuts")]
    blocks, *results = medians(*(x for call in calls for x in (("blocks",), call)))
    for sampler, peer, ours in zip(samplers, results[::2], results[1::2], strict=True):
        title = f"NUTS ({sampler}): times pymc-extras' effective draws"
        detail = f"{rate(ours):,.0f} a second against {rate(peer):,.1f}"
        report(title, rate(ours) / rate(peer), at_least=20, detail=detail)
        title = f"probabilities of 4,000 draws over sampling time ({sampler})"
        detail = f"{ours['probabilities']:.2f} s against {ours['sampling']:.2f}"
        report(title, ours["probabilities"] / ours["sampling"], at_most=1, detail=detail)
    title, best = "blocks: times pymc-extras' better rate", max(map(rate, results[::2]))
    report(title, rate(blocks) / best, at_least=100, detail=f"{rate(blocks):,.0f} a second")


def report_wait(title, ours, peer, at_least=None):
    detail = f"{ours['total']:.2f} s against {peer['total']:.2f}"
    report(title, peer["total"] / ours["total"], at_least, detail=detail)


def waits():
    draws = draws_for_1000("blocks")
    rival = "numpyro_dynamax", draws_for_1000("numpyro_dynamax")
    ours, peer = medians(("blocks", draws, True), rival, repeats=7)
    report_wait("to 1,000 effective draws, warm: times faster than NumPyro", ours, peer, 5)
    report("kernels compiled again for a second model", ours["kernels_compiled"], at_most=0)
    ours, peer = medians(("blocks", draws), ("pymc_extras", "nutpie", 500), is_cold=True)
    report_wait("the same, empty caches: times faster than pymc-extras", ours, peer, 1)
    bare = [sys.executable, "-c", _IMPORTS]
    runs = [subprocess.check_output(bare, cwd=ROOT).split() for _ in range(9)]
    peer, ours = np.median(np.array(runs, dtype=float), axis=0)
    detail = f"{ours:.3f} s after {peer:.2f}"
    report("import: per cent added to PyMC's", 100 * ours / peer, at_most=10, detail=detail)
