"""An update of one row against a refit, and a monitor's tick against refiltering."""

import pickle
import time
from copy import copy

import numpy as np

from tests.benchmarks.common import median_seconds, report, three_regimes

REPEATS = 3


def run():
    updates()
    ticks()


def ticks():
    import pymc as pm

    import pymc_regimes as pr

    y = three_regimes(1_005_000)
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 3), observed=y[:5000])
        idata = pm.sample(500, chains=2, random_seed=1, progressbar=False)
        live, light = pr.monitor(idata), pr.monitor(idata, draws=20)
        ours, peer = median_seconds(
            lambda: live.update(0.3),
            lambda: pr.state_probabilities(idata, kind="filtered", later=[0.3]),
        )
    detail = f"{1000 * ours:.1f} ms against {1000 * peer:.0f}"
    report("Tick with 1,000 draws: times quicker than later=", peer / ours, 100, detail=detail)
    young = copy(light)
    for rows in np.split(y[5000:], 100):
        light.update(rows)
    first, last = median_seconds(lambda: young.update(0.3), lambda: light.update(0.3))
    sizes = [len(pickle.dumps(x._standing)) for x in (young, light)]
    detail = f"{sizes[1]:,} bytes of state against {sizes[0]:,}"
    report("The millionth tick's time over the first's", last / first, at_most=1.2, detail=detail)


def updates():
    import pymc as pm

    import pymc_regimes as pr

    growth = pr.datasets.load("us_gnp")["growth"]

    def fit(rows):
        with pm.Model() as model:
            pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=rows)
            return model, pm.sample(chains=4, random_seed=1, progressbar=False)

    (model, idata), updates, refits = fit(growth[:-REPEATS]), [], []
    for end in range(len(growth) - REPEATS, len(growth)):
        start = time.perf_counter()
        model, idata = pr.update(idata, growth[end : end + 1], model=model, random_seed=end)
        updates.append(time.perf_counter() - start)
        fit(growth[: end + 1])
        refits.append(time.perf_counter() - start - updates[-1])
    ours, peer = np.median(updates), np.median(refits)
    detail = f"{ours:.2f} s against {peer:.2f}"
    report("Update of one row: times quicker than a refit", peer / ours, at_least=10, detail=detail)
