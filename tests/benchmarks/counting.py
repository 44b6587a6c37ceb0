"""What an unknown number of regimes costs, on the README's example."""

import time

import numpy as np
import pymc as pm

import pymc_regimes as pr
from tests.benchmarks.common import report


def fit(seed, **count):
    rate = pr.datasets.load("us_real_interest")["real_rate"]
    with pm.Model():
        pr.SwitchingNormal("rate", pr.DirichletChain("regime", **count), observed=rate)
        start = time.perf_counter()
        idata = pm.sample(random_seed=seed, progressbar=False)
        seconds = time.perf_counter() - start
        return seconds, pr.model_probabilities(idata)["mcse"].max() if "max_states" in count else 0


def run():
    rounds = np.array([[fit(seed, n_states=3), fit(seed, max_states=5)] for seed in range(10)])
    (fixed, _), (unknown, error) = np.median(rounds[1:], axis=0)  # the first round compiles
    detail = f"{unknown:.2f} s against {fixed:.2f}"
    report("up to 5 regimes: times the wait for 3", unknown / fixed, at_most=2.5, detail=detail)
    worst = f"at worst {100 * rounds[:, 1, 1].max():.2f}"
    report("its largest error in P(K), in per cent", 100 * error, at_most=1.1, detail=worst)
