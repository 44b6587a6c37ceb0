"""One sweep of each Gibbs sampler, and the change-point passes, against their yardsticks."""

import shutil
import subprocess
from functools import partial

import numpy as np
import pymc as pm
from hmmlearn.hmm import GMMHMM
from polyagamma import random_polyagamma

import pymc_regimes as pr
from pymc_regimes.posterior.changes.runs import Runs
from tests import oracles
from tests.benchmarks import released
from tests.benchmarks.common import median_seconds, report, three_regimes
from tests.studies.simulation import paper_simulation

# `_LOGIT_SCRIPT` imports this module under the last release too, whose folders differ.
try:
    from pymc_regimes.sampling.modes.exploration import Plan
except ModuleNotFoundError:
    from pymc_regimes.sampling.exploration import Plan

SWEEPS = 10
_LOGIT_SCRIPT = """
from tests.benchmarks.sweeps import logit_sweep, median_seconds
print(median_seconds(logit_sweep()[0], repeats=99)[0])
"""
_R_SCRIPT = """
suppressMessages(library(MCMCpack)); y <- scan(file("stdin"), quiet = TRUE)
run <- function(n) system.time(MCMCregressChange(y ~ 1, m = 2, b0 = 0, B0 = 0.1, c0 = 2, d0 = 2,
                                                 mcmc = n, burnin = 0))[["elapsed"]]
invisible(run(100)); cat((run(2100) - run(100)) / 2000)
"""


def stepper(model, *methods):
    """Give a function that has each step method make one draw of `SWEEPS` sweeps."""
    steps, point = (
        [method(model=model, sweeps=SWEEPS, rng=1) for method in methods],
        model.initial_point(),
    )

    for worker in (worker for step in steps for worker in step.workers):
        worker.follow(Plan())  # the yardsticks have no moves between modes either

    for step in steps:
        step.stop_tuning()

    def sweep():
        for step in steps:
            point.update(step.step(point)[0])

    for _ in range(50):
        sweep()
    return sweep, steps


def logit_sweep():
    """Give a function that makes `SWEEPS` sweeps with selection, and one of their draws alone."""
    X, y = (x[:1104] for x in paper_simulation(0))
    with pm.Model() as model:
        pr.SwitchingRegression("y", pr.LogitChain("c", X, select=True), X, select=True, observed=y)
    sweep, (_, step) = stepper(model, pr.RegimeGibbs, pr.PolyaGammaLogit)
    engine, rng = step.workers[0].engine, np.random.default_rng(0)
    chain = engine.records[engine.chain]
    coef = chain.coef[rng.integers(2, size=1103)]
    z = coef[:, 0] + (coef[:, 1:] * np.asarray(X)[1:] * chain.included).sum(1)
    options = {"method": "devroye", "disable_checks": True, "random_state": rng}
    return sweep, partial(random_polyagamma, 1, z, **options)


def logit():
    ours, draws = 1e6 * median_seconds(*logit_sweep()) / [SWEEPS, 1]
    detail = f"{ours:.0f} us against {draws:.0f}"
    report("sweep with selection over its Pólya-Gamma draws", ours / draws, None, 3, detail)
    rounds = [[released.run(_LOGIT_SCRIPT, x) for x in (False, True)] for _ in range(3)]
    now, then = 1e6 * np.median(rounds, axis=0) / SWEEPS
    detail = f"{now:.0f} us against {then:.0f}"
    report(f"the same sweep: share of {released.RELEASE}'s", now / then, None, 1.5, detail)


def mixture():
    for n_steps in (1000, 24_000):
        y = three_regimes(n_steps)
        with pm.Model() as model:
            pr.SwitchingMixture("y", pr.DirichletChain("c", 4), 4, observed=y)
        peer = GMMHMM(4, n_mix=4, n_iter=1, random_state=0, implementation="scaling").fit(
            y[:, None]
        )
        ours, score = 1e6 * median_seconds(
            stepper(model, pr.RegimeGibbs)[0], lambda: peer.score(y[:, None])
        )
        ours /= SWEEPS
        title = f"mixture sweep over GMMHMM.score, T = {n_steps:,}"
        report(title, ours / score, at_most=1.5, detail=f"{ours:,.0f} us against {score:,.0f}")


def mcmcpack(y):
    """Time one of its sweeps, as the difference between a long run and a short one."""
    options = {"input": " ".join(map(str, y)), "capture_output": True, "text": True, "check": True}
    return float(subprocess.run(["Rscript", "-e", _R_SCRIPT], **options).stdout.split()[-1])


def breaks():
    found = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", "library(MCMCpack)"], capture_output=True
    )
    if not found or found.returncode:
        print("break-point sweeps: skipped, since R with MCMCpack is absent")
        return
    for n_steps in (102, 999):
        y = np.random.default_rng(0).normal(np.repeat([0, 2, -1], n_steps // 3))
        likelihoods, sweeps = (pr.SwitchingNormal, pr.SwitchingRegression), []
        for likelihood in likelihoods:
            with pm.Model() as model:
                likelihood("y", pr.BreakChain("c", 2), observed=y)
            sweeps.append(stepper(model, pr.RegimeGibbs)[0])
        rounds = [[mcmcpack(y), *median_seconds(*sweeps, repeats=3) / SWEEPS] for _ in range(7)]
        peer, *own = 1e6 * np.median(rounds, axis=0)
        for likelihood, ours in zip(likelihoods, own, strict=True):
            title = f"breaks, {likelihood.__name__}, T = {n_steps}: times MCMCpack"
            report(title, peer / ours, at_least=10, detail=f"{ours:,.1f} us against {peer:,.0f}")


def changepoints():
    from pymc_regimes.posterior.fit.reading import read_regimes  # not in the last release

    with pm.Model() as model:
        pr.HiddenMarkov(
            "y", oracles.sticky(3), pm.Normal.dist([-2, 0, 2]), observed=three_regimes(24_000)
        )
    [trellis] = read_regimes(None, model, None).trellises({})
    for min_run in (1, 2, 5):
        ours, smoothing = median_seconds(
            lambda: Runs(trellis, 0, min_run).starts_and_ends(), trellis.smooth
        )
        report(
            f"starts and ends, min_run = {min_run}: smoothing passes", ours / smoothing, at_most=3
        )


def run():
    for benchmark in (changepoints, logit, mixture, breaks):
        benchmark()
