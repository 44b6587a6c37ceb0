"""An ordinary update of one row, against sampling the longer series afresh."""

import time

import numpy as np

from tests.benchmarks.common import report

REPEATS = 3


def run():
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
