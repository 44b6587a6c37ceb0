"""Posteriors that are hard to cross, at the defaults, beside the last release."""

import json
import logging
from time import perf_counter, process_time
from unittest import SkipTest

import numpy as np
import pandas as pd
import pymc as pm

import pymc_regimes as pr
from tests.benchmarks import released
from tests.benchmarks.common import report
from tests.helpers import shared_table
from tests.studies.volatility import add_model, read

SEEDS = range(3)
_SCRIPT = """
from tests.benchmarks import mixing
if __name__ == "__main__":
    mixing.measure(*{!r})
"""


def far_tail(chain, size):
    rate = pr.datasets.load("us_real_interest")["real_rate"]
    pr.SwitchingQuantile("y", getattr(pr, chain)("c", size), 0.999, observed=rate)


def returns(n_days, n_components):
    y, chain = shared_table("sp500_daily")["log_return"][-n_days:], pr.DirichletChain("c", 3)
    if n_components:
        pr.SwitchingMixture("y", chain, n_components, observed=y.to_numpy())
    else:
        pr.SwitchingNormal("y", chain, observed=y.to_numpy())


def volatility():
    """The first model of the study, whose priors are the paper's."""
    add_model("logit, 1 lag", *read())


def measure(model, arguments, seeds, options):
    """Print a row for each seed. With ``cores=1`` the time is that of the processor."""
    logging.disable(logging.WARNING)
    clock, rows = process_time if options.get("cores") == 1 else perf_counter, []
    options = {"chains": 2, "progressbar": False, "compute_convergence_checks": False} | options
    with pm.Model():
        globals()[model](*arguments)
        pm.sample(**options | {"draws": 5, "tune": 0, "chains": 1})  # compiles
        for seed in seeds:
            start = clock()
            fit = pm.sample(random_seed=seed, **options)
            rows.append({"seconds": clock() - start, "ess": pr.efficiency(fit)["min_ess"]})
            if model == "volatility":
                rows[-1]["mcse"] = pr.inclusion_probabilities(fit)["mcse"]["moves"].max()
    print("\n" + json.dumps(rows))


def both(model, *arguments, seeds=SEEDS, **options):
    """Give this tree's rows, and the release's for the first seed."""
    scripts = (_SCRIPT.format((model, arguments, list(x), options)) for x in (seeds, seeds[:1]))
    return [pd.DataFrame(released.run(x, bool(i))) for i, x in enumerate(scripts)]


def _detail(now, then):
    spans = (
        f"{x['ess'].min():.0f} to {x['ess'].max():.0f} in {x['seconds'].median():.0f} s"
        for x in (now, then)
    )
    return ", against ".join(spans)


def quantiles(**options):
    for title, *chain in [("3 regimes", "DirichletChain", 3), ("2 breaks", "BreakChain", 2)]:
        now, then = both("far_tail", *chain, **options)
        title = f"{title} at tau = 0.999: fewest effective draws"
        report(title, now["ess"].min(), at_least=400, detail=_detail(now, then))


def mixture(**options):
    now, then = both("returns", 5000, 3, **options)
    title, share = "mixture, 5,000 days", now["seconds"].median() / then["seconds"].median()
    report(f"{title}: fewest effective draws", now["ess"].min(), 400, detail=_detail(now, then))
    report(f"{title}: share of {released.RELEASE}'s time", share, at_most=1.5)


def mixture_over_normal(**options):
    mixed, normal = (
        np.array([(x["ess"] / x["seconds"]).median() for x in both("returns", 3000, n, **options)])
        for n in (3, 0)
    )
    (now, then), title = normal / mixed, "effective draws a second, normal regimes over mixture"
    detail = f"{normal[0]:.0f} over {mixed[0]:.1f}, against {normal[1]:.0f} over {mixed[1]:.1f}"
    report(title, now, at_most=10, detail=f"{detail} = {then:.0f}")


def inclusion(**options):
    now, then = both("volatility", draws=2500, tune=1000, **options)
    seconds = [x["seconds"].median() for x in (now, then)]
    detail = f"in {seconds[0]:.0f} s, against {then['mcse'].max():.2f} in {seconds[1]:.0f} s"
    title = "inclusion in the volatility study's moves: largest mcse"
    report(title, now["mcse"].max(), at_most=0.03, detail=detail)


def run():
    quantiles()
    try:
        for name in ("sp500_daily", "realized_volatility"):
            shared_table(name)
    except SkipTest as reason:
        print(f"mixtures and inclusion: skipped, since {reason}")
        return
    for benchmark in (mixture, mixture_over_normal, inclusion):
        benchmark()
