"""Time and memory as the length, the number of series and the draws grow."""

import re
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm

import pymc_regimes as pr
from tests import oracles
from tests.benchmarks.common import in_new_process, median_seconds, report, three_regimes
from tests.benchmarks.sweeps import stepper
from tests.helpers import SHARED_DATA, fit_of, shared_table


def model_and_fit(n_steps, n_series, n_draws):
    y = three_regimes(n_steps * n_series).reshape(n_series, n_steps).squeeze()
    with pm.Model() as model:
        pr.HiddenMarkov(
            "y", oracles.sticky(3), pm.Normal.dist(pm.Normal("mu", shape=3), 0.7), observed=y
        )
    return model, fit_of(mu=np.random.default_rng(0).normal([-2, 0, 2], 0.02, (n_draws, 3)))


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def gradient_job(*sizes):
    model, _ = model_and_fit(*sizes)
    function, point = model.compile_dlogp(), {"mu": np.array([-2.0, 0, 2])}
    return lambda: function(point)


def probabilities_job(*sizes):
    model, fit = model_and_fit(*sizes)
    return lambda: pr.state_probabilities(fit, model=model)


def peak_gigabytes():
    # Not getrusage, whose peak a new process inherits from the one that started it.
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) / 2**20


def large_average(n_steps, n_series):
    (model, fit), start = model_and_fit(n_steps, n_series, 300), time.perf_counter()
    with model:
        pr.state_probabilities(fit), pr.viterbi(fit), pr.changepoints(fit).start, pr.dic(fit)
    return {"peak": peak_gigabytes(), "seconds": time.perf_counter() - start}


def daily_changepoints():
    returns = shared_table("sp500_daily", index_col=0, parse_dates=True)["log_return"]
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=returns)
        fit = pm.sample(500, tune=200, chains=2, cores=1, regime_gibbs={"sweeps": 1}, random_seed=0)
        start, changes = time.perf_counter(), pr.changepoints(fit, state=1, min_run=5)
    for name in (
        "start",
        "end",
        "start_by_occurrence",
        "end_by_occurrence",
        "count",
        "longest_run",
    ):
        getattr(changes, name)
    changes.summary(), changes.between("2008", "2008")
    return {"peak": peak_gigabytes(), "seconds": time.perf_counter() - start}


def cores():
    model, fit = model_and_fit(10_000, 1, 100)
    with pm.Model() as panel:
        y = three_regimes(300_000).reshape(300, -1)
        pr.SwitchingNormal("y", pr.DirichletChain("c", 3), observed=y)
    jobs = {
        "probabilities": probabilities_job(10_000, 1, 400),
        "probabilities of a panel": probabilities_job(1000, 100, 40),
        "longest run": lambda: pr.changepoints(fit, model=model, progressbar=False).longest_run,
        "Gibbs sweeps of a panel": stepper(panel, pr.RegimeGibbs)[0],
    }
    for name, job in jobs.items():
        alone = mock.patch("numba.config.NUMBA_NUM_THREADS", 1)(job)
        one, every = median_seconds(alone, job, repeats=5)
        report(f"{name}: times faster on every core than on one", one / every)


def run():
    cores()
    cases = [
        ("gradient", gradient_job, "length", (10_000, 1, 1), (100_000, 1, 1)),
        ("gradient", gradient_job, "series", (1000, 10, 1), (1000, 100, 1)),
        ("probabilities", probabilities_job, "length", (10_000, 1, 100), (100_000, 1, 100)),
        ("probabilities", probabilities_job, "series", (1000, 10, 100), (1000, 100, 100)),
        ("probabilities", probabilities_job, "draws", (1000, 1, 400), (1000, 1, 4000)),
    ]
    for name, job, axis, *sizes in cases:
        small, large = (job(*x) for x in sizes)
        short, long = median_seconds(small, large, repeats=5)
        report(f"{name}, ten times the {axis}: times the time", long / short, at_most=12)
        report(
            f"{name}, ten times the {axis}: times the memory",
            peak_bytes(large) / peak_bytes(small),
            at_most=12,
        )
    for n_steps, n_series in ((10**6, 1), (1000, 1000)):
        result = in_new_process(__name__, "large_average", n_steps, n_series)
        title = f"averages over {n_series:,} series of {n_steps:,}: GB"
        report(title, result["peak"], at_most=2, detail=f"{result['seconds']:.0f} s")
    if (SHARED_DATA / "sp500_daily.csv").exists():
        result = in_new_process(__name__, "daily_changepoints")
        detail = f"{result['seconds']:.0f} s"
        report(
            "all change points, 24,368 days, 1,000 draws: GB",
            result["peak"],
            at_most=1,
            detail=detail,
        )
