"""The user's wait, on three normal regimes and 1,000 points."""

import tempfile

import numpy as np

from tests.benchmarks.common import in_new_process, report

REPEATS = 3


def fit(name, *arguments, repeats=REPEATS, environment=None):
    runs = [
        in_new_process("tests.benchmarks.fits", name, *arguments, environment=environment)
        for _ in range(repeats)
    ]
    return {key: np.median([run[key] for run in runs]) for key in runs[0]}


def cold(name, *arguments):
    """Time one fit with empty caches; a run this long varies little."""
    with tempfile.TemporaryDirectory() as folder:
        empty = {
            "NUMBA_CACHE_DIR": f"{folder}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={folder}",
        }
        return fit(name, *arguments, repeats=1, environment=empty)["total"]


def rate(result):
    return result["ess"] / result["sampling"]


def draws_for_1000(name):
    """Find how many draws per chain give 1,000 effective ones; this also warms the caches."""
    draws = 500
    while (ess := fit(name, draws, repeats=1)["ess"]) < 1000:
        draws = int(draws * 1050 / ess)
    return draws


def rates():
    peer = rate(fit("pymc_extras", "nutpie"))
    for sampler in ("nutpie", "pymc"):
        ours = fit("nuts", sampler)
        title = f"NUTS ({sampler}): times pymc-extras' effective draws"
        detail = f"{rate(ours):,.0f} a second against {peer:,.1f} with nutpie"
        report(title, rate(ours) / peer, at_least=20, detail=detail)
        title = f"probabilities of 4,000 draws over sampling time ({sampler})"
        detail = f"{ours['probabilities']:.2f} s against {ours['sampling']:.2f}"
        report(title, ours["probabilities"] / ours["sampling"], at_most=1, detail=detail)
    ours, title = rate(fit("blocks")), "blocks: times pymc-extras' effective draws"
    report(title, ours / peer, at_least=100, detail=f"{ours:,.0f} a second")


def waits():
    draws = draws_for_1000("blocks")
    ours, peer = (
        fit("blocks", draws, True),
        fit("numpyro_dynamax", draws_for_1000("numpyro_dynamax")),
    )
    detail = f"{ours['total']:.2f} s against {peer['total']:.2f}"
    report(
        "to 1,000 effective draws, warm: times faster than NumPyro",
        peer["total"] / ours["total"],
        5,
        detail=detail,
    )
    report("kernels compiled again for a second model", ours["kernels_compiled"], at_most=0)
    ours, peer = cold("blocks", draws), cold("pymc_extras", "nutpie", 500)
    report(
        "the same, empty caches: times faster than pymc-extras",
        peer / ours,
        1,
        detail=f"{ours:.0f} s against {peer:.0f}",
    )
    times = fit("imports", repeats=9)
    detail = f"{times['ours']:.3f} s after {times['pymc']:.2f}"
    report(
        "import: per cent added to PyMC's",
        100 * times["ours"] / times["pymc"],
        at_most=10,
        detail=detail,
    )
