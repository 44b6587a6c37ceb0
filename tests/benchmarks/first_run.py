"""A newcomer's first run and their second, beside the last release."""

import numpy as np

from tests.benchmarks import released
from tests.benchmarks.common import report
from tests.benchmarks.sampling import draws_for_1000, medians, report_wait

REPEATS = 3
README = """
import json
from time import perf_counter as now

import pymc as pm
import pymc_regimes as pr

if __name__ == "__main__":
    start = now()
    rate = pr.datasets.load("us_real_interest")["real_rate"]
    with pm.Model():
        regime = pr.DirichletChain("regime", max_states=5)
        pr.SwitchingNormal("rate", regime, observed=rate)
        idata = pm.sample(random_seed=1)
        sampled = now()
        counts = pr.model_probabilities(idata)
        best = pr.condition(idata, n_states=counts["probability"].idxmax())
        pr.changepoints(best).summary()
        pr.plot_regimes(best)
        pr.plot_forecast(pr.forecast(idata, steps=8))
    print("\\n" + json.dumps({"sampling": sampled - start, "results": now() - sampled}))
"""
#: The most that each may take of the release's time, with empty caches and with warm ones.
TARGETS = {"sampling": (1 / 1.4, 1.5), "results": (1.5, 1.5)}


def readme(repeats=REPEATS):
    for is_released in (False, True):
        released.run(README, is_released)
    for is_cold, caches in [(True, "empty caches"), (False, "warm")]:
        runs = [[released.run(README, x, is_cold) for x in (False, True)] for _ in range(repeats)]
        for part, targets in TARGETS.items():
            now, then = np.median([[x[part] for x in pair] for pair in runs], axis=0)
            title = f"README's {part}, {caches}: share of {released.RELEASE}'s"
            detail = f"{now:.1f} s against {then:.1f}"
            report(title, now / then, at_most=targets[not is_cold], detail=detail)


def block(repeats=REPEATS):
    calls = [(name, draws_for_1000(name)) for name in ("blocks", "numpyro_dynamax")]
    ours, peer = medians(*calls, repeats=repeats, is_cold=True)
    report_wait("1,000 effective draws, empty caches: times faster than NumPyro", ours, peer)


def run():
    readme()
    block()
