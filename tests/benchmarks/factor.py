"""Kim's filter: its value and gradient against ``scan``, and the factor model's sampling."""

import time

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_regimes as pr
from tests.benchmarks.common import in_new_process, median_seconds, report
from tests.benchmarks.fits import _sample
from tests.helpers import shared_table

N_STEPS, SIZE = 800, 4
FIRST = np.array([0.2, 0.8])
VALUES = {
    "P": [[0.85, 0.15], [0.03, 0.97]],
    "A": [[0.4, 0.1], [1.0, 0.0]],
    "c": [[-1.5, 0.0], [0.3, 0.0]],
    "Q": [[1.0, 0.0], [0.0, 0.0]],
    "C": [[0.6, 0.0], [0.3, 0.0], [0.5, 0.0], [0.2, 0.1]],
    "R": [0.3, 0.4, 0.5, 0.2],
}


def with_ops(y, P, A, c, Q, C, R):
    start = {"init_mean": np.zeros(2), "init_cov": np.eye(2), "observed": y}
    with pm.Model():
        chain = pr.Chain(P, init=FIRST)
        series = pr.SwitchingStateSpace("y", chain, A, C, Q, R, c=c, switching="c", **start)
        return pm.logp(series, y)


def with_scan(y, P, A, c, Q, C, R):
    """Arrays are by the last regime and the new one. Variables enter in turn, with no inverse."""

    def observe(row, weights, means, covs, C, R):
        for i in range(SIZE):
            reach = (covs * C[i]).sum(-1)
            variance, surprise = (reach * C[i]).sum(-1) + R[i], row[i] - (means * C[i]).sum(-1)
            gain = reach / variance[..., None]
            means = means + gain * surprise[..., None]
            covs = covs - gain[..., None] * reach[..., None, :]
            weights *= pt.exp(-(surprise**2) / variance / 2) / pt.sqrt(2 * np.pi * variance)
        shares = (weights / weights.sum(0))[..., None]
        mean = (shares * means).sum(0)
        apart = means - mean
        cov = (shares[..., None] * (covs + apart[..., None] * apart[..., None, :])).sum(0)
        return weights.sum(0) / weights.sum(), mean, cov, weights.sum()

    def step(row, chances, mean, cov, P, A, c, Q, C, R):
        means, covs = (mean @ A.T)[:, None] + c, (A @ cov @ A.T + Q)[:, None]
        return observe(row, chances[:, None] * P, means, covs, C, R)

    start = pt.constant(FIRST[None]), pt.zeros((1, 2, 2)), pt.eye(2)[None, None]
    *state, first = observe(y[0], *start, C, R)
    found = pytensor.scan(step, [y[1:]], [*state, None], [P, A, c, Q, C, R], return_updates=False)
    return pt.log(first) + pt.log(found[3]).sum()


def value_and_gradient(build, y):
    values = {name: np.array(x) for name, x in VALUES.items()}
    inputs = {name: pt.tensor(name, shape=x.shape) for name, x in values.items()}
    logp = build(y, **inputs)
    function = pm.compile([*inputs.values()], [logp, *pt.grad(logp, [*inputs.values()])])
    function.trust_input = True
    return lambda: function(*values.values())


def gradients():
    y = np.random.default_rng(0).normal(size=(100 * N_STEPS, SIZE))
    ours, scan = (value_and_gradient(build, y[:N_STEPS]) for build in (with_ops, with_scan))
    found, expected = ours(), scan()
    for i in (0, 2, 3, 5, 6):  # those in P and Q depend on how their constraints are written
        np.testing.assert_allclose(found[i], expected[i], rtol=1e-7)
    longer = [value_and_gradient(with_ops, y[: n * N_STEPS]) for n in (10, 100)]
    seconds = median_seconds(ours, scan, *longer)
    detail = f"{1e6 * seconds[0]:,.0f} µs against {1e6 * seconds[1]:,.0f}"
    report("Kim's value and gradient: times scan", seconds[1] / seconds[0], 10, detail=detail)
    report("Kim: cost of 8,000 steps over 800", seconds[2] / seconds[0], at_most=15)
    report("Kim: cost of 80,000 steps over 8,000", seconds[3] / seconds[2], at_most=15)


def fit():
    levels = shared_table("us_coincident", index_col=0, parse_dates=True).iloc[:, :SIZE]
    with pm.Model() as model:
        pr.SwitchingFactor("y", pr.DirichletChain("c", 2), observed=100 * np.log(levels).diff()[1:])
        return _sample([x.name for x in model.free_RVs], time.perf_counter())[1]


def run():
    gradients()
    found = in_new_process(__name__, "fit")
    seconds = found["sampling"] * max(1, 400 / found["ess"])
    detail = f"{found['ess']:,.0f} in {found['sampling']:.0f} s; {found['total']:.0f} s in all"
    report("Factor model: seconds to 400 effective draws", seconds, at_most=60, detail=detail)
