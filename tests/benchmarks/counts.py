"""Counts and symbols: effective draws a second, as a multiple of PyMC's NUTS on the same model."""

import time

import numpy as np

from tests import oracles
from tests.benchmarks.common import in_new_process, report
from tests.benchmarks.fits import _sample
from tests.benchmarks.sampling import REPEATS, rate

N_STEPS = 1000
MODELS = ("Poisson", "Poisson regression", "negative binomial regression", "categorical")


def fit(name, sampler):
    """Fit three regimes. NUTS starts at the truth, so that its chains agree on the labels."""
    import pymc as pm

    import pymc_regimes as pr

    rng = np.random.default_rng(0)
    path, X = oracles.simulate_path(rng, oracles.sticky(3), N_STEPS), rng.normal(size=(N_STEPS, 2))
    rates, coef = (
        np.array([2.0, 8.0, 25.0]),
        np.array([[0.7, 0.3, 0], [2.1, 0, 0.2], [3.2, -0.2, 0]]),
    )
    means, p = np.exp(coef[path, 0] + (X * coef[path, 1:]).sum(1)), 0.6 * np.eye(3, 4) + 0.1
    with pm.Model() as model:
        chain, options = pr.DirichletChain("c", 3, sampler=sampler), {"sampler": sampler}
        if name == "categorical":
            y, truth = rng.multinomial(1, p[path]).argmax(1), {"y_p": p}
            pr.SwitchingCategorical("y", chain, observed=y, **options)
        elif name == "Poisson":
            y, truth = rng.poisson(rates[path]), {"y_rate": rates}
            pr.SwitchingPoisson("y", chain, observed=y, **options)
        else:
            options["overdispersed"] = "negative" in name
            means *= rng.gamma(10, 0.1, N_STEPS) if options["overdispersed"] else 1
            y, truth = rng.poisson(means), {"y_coef": coef}
            pr.SwitchingPoisson("y", chain, X, observed=y, **options)
        start = {"initvals": truth | {"c_P": oracles.sticky(3)}, "init": "adapt_diag"}
        settings = start | {"nuts_sampler": "pymc"} if sampler == "nuts" else {}
        names = [rv.name for rv in model.free_RVs]
        return _sample(names, time.perf_counter(), draws=2000, **settings)[1]


def run(repeats=REPEATS):
    for name in MODELS:
        runs = [
            [rate(in_new_process(__name__, "fit", name, sampler)) for sampler in ("gibbs", "nuts")]
            for _ in range(repeats)
        ]
        ours, peer = np.median(runs, axis=0)
        detail = f"{ours:,.0f} a second against {peer:,.0f}"
        report(f"{name}: times NUTS's effective draws", ours / peer, at_least=5, detail=detail)
