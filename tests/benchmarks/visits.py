"""`ContinuousChain` on ``cav`` against ``expm`` under NUTS, and its cost for many visits."""

import time

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_regimes as pr
from tests.benchmarks.common import in_new_process, median_seconds, report
from tests.benchmarks.fits import _sample
from tests.benchmarks.sampling import rate
from tests.studies.visits import GRADES, cav, grades


def with_block():
    with pm.Model():
        cav()
        return _sample(["c_coef"], time.perf_counter())[1]


def with_expm():
    """The regimes are seen, so each move is one entry; each distinct gap is computed once."""
    with pm.Model():
        prior, y = cav().block.linear, grades()
    moves = y.reset_index().groupby("PTNUM").shift().join(y.reset_index(), rsuffix="_new").dropna()
    gaps, which = np.unique((moves["years_new"] - moves["years"]).round(9), return_inverse=True)
    sources, targets = (moves[x].to_numpy(int) for x in ("state", "state_new"))
    with pm.Model():
        lines = pm.Normal("c_coef", prior.mean, prior.scale, shape=7, initval=np.full(7, -2.0))
        rates = pt.zeros((4, 4))[GRADES.nonzero()].set(pt.exp(lines))
        Q = rates - np.eye(4) * rates.sum(1, keepdims=True)
        rows = pt.linalg.expm(Q * gaps[:, None, None])[which, sources]
        ends = pt.switch(targets[:, None] == 3, Q[:, 3], np.eye(4)[targets])
        pm.Potential("y", pt.log((rows * ends).sum(1)).sum())
        options = {"nuts_sampler": "pymc", "init": "adapt_diag"}
        return _sample(["c_coef"], time.perf_counter(), **options)[1]


def sweeps(n_visits):
    rng = np.random.default_rng(0)
    times = rng.exponential(size=n_visits).cumsum()
    y = pd.Series(3 * (np.sin(times / 3) > 0) + rng.normal(size=n_visits), times)
    with pm.Model() as model:
        chain = pr.ContinuousChain("c", 2)
        pr.HiddenMarkov("y", chain, pm.Normal.dist([0.0, 3.0]), observed=y)
        step, point = pr.RegimeGibbs(sweeps=10), model.initial_point()
    point["c_coef"] = np.full((2, 1, 1), -2.0)
    return lambda: step.step(point)


def run():
    ours, peer = (rate(in_new_process(__name__, x)) for x in ("with_block", "with_expm"))
    detail = f"{ours:,.1f} a second against {peer:,.2f}"
    report("cav: times the effective draws of expm under NUTS", ours / peer, 5, detail=detail)
    seconds = median_seconds(*map(sweeps, (1000, 10_000, 100_000)), repeats=5)
    report("Visits: cost of 10,000 over 1,000", seconds[1] / seconds[0], at_most=15)
    detail = f"{100 * seconds[2]:.0f} ms a sweep"
    report(
        "Visits: cost of 100,000 over 10,000", seconds[2] / seconds[1], at_most=15, detail=detail
    )
