"""Switching GARCH: its value and gradient against ``scan``, and its sampler against NUTS."""

import time

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from tests.benchmarks.common import in_new_process, median_seconds, report
from tests.benchmarks.fits import _sample
from tests.benchmarks.sampling import rate

N_STEPS = 2500
P = np.array([[0.99, 0.01], [0.02, 0.98]])
TRUTH = {"mu": 0.05, "omega": [0.02, 0.3], "alpha": [0.05, 0.1], "beta": [0.9, 0.85]}


def simulate(n_steps):
    with pm.Model():
        y = pr.SwitchingGARCH("y", P, **TRUTH, observed=np.full(n_steps, np.nan))
    return pm.draw(y, random_seed=0, mode=NUMPY_MODE)


def with_ops(y, P, **parameters):
    with pm.Model():
        return pm.logp(pr.SwitchingGARCH("y", P, **parameters, observed=y), y)


def with_scan(y, P, mu, omega, alpha, beta):
    """One loop for the variances and the filter, which rescales instead of taking logarithms."""

    def step(before, square, variances, chances, P, omega, alpha, beta):
        variances = omega + alpha * before + beta * variances
        joint = (chances @ P) * pt.exp(-square / variances / 2) / pt.sqrt(2 * np.pi * variances)
        return variances, joint / joint.sum(), joint.sum()

    squares, leaving = (y - mu) ** 2, pt.stack([P[1, 0], P[0, 1]])
    starts = [omega / (1 - alpha - beta), leaving / leaving.sum(), None]
    sequences, fixed = [squares[:-1], squares[1:]], [P, omega, alpha, beta]
    return pt.log(pytensor.scan(step, sequences, starts, fixed, return_updates=False)[2]).sum()


def value_and_gradient(build, y):
    values = {name: np.array(x) for name, x in {"P": P, **TRUTH}.items()}
    inputs = {name: pt.tensor(name, shape=x.shape) for name, x in values.items()}
    logp = build(y, **inputs)
    function = pm.compile([*inputs.values()], [logp, *pt.grad(logp, [*inputs.values()])])
    function.trust_input = True
    return lambda: function(*values.values())


def gradients():
    y = simulate(40 * N_STEPS)
    ours, scan = (value_and_gradient(build, y[:N_STEPS]) for build in (with_ops, with_scan))
    found, expected = ours(), scan()
    for i in (0, 2, 3, 4, 5):  # that in P depends on how the stationary law is written
        np.testing.assert_allclose(found[i], expected[i], rtol=1e-8)
    longer = [value_and_gradient(with_ops, y[: n * N_STEPS]) for n in (4, 40)]
    seconds = median_seconds(ours, scan, *longer)
    detail = f"{1e6 * seconds[0]:,.0f} µs against {1e6 * seconds[1]:,.0f}"
    report("GARCH value and gradient: times scan", seconds[1] / seconds[0], 10, detail=detail)
    report("GARCH: cost of 10,000 steps over 2,500", seconds[2] / seconds[0], at_most=6)
    report("GARCH: cost of 100,000 steps over 10,000", seconds[3] / seconds[2], at_most=15)


def fit(sampler):
    """NUTS starts without jitter, so that its chains agree on the labels."""
    y = simulate(N_STEPS)
    with pm.Model():
        chain = pr.DirichletChain("c", 2, sampler=sampler)
        pr.SwitchingGARCH("y", chain, observed=y, sampler=sampler)
        settings = {"init": "adapt_diag", "nuts_sampler": "pymc"} if sampler == "nuts" else {}
        names = ["c_P", *(f"y_{name}" for name in TRUTH)]
        return _sample(names, time.perf_counter(), **settings)[1]


def run():
    gradients()
    ours, peer = (rate(in_new_process(__name__, "fit", x)) for x in ("gibbs", "nuts"))
    detail = f"{ours:,.0f} a second against {peer:,.0f}"
    report("GARCH: times NUTS's effective draws", ours / peer, at_least=1, detail=detail)
