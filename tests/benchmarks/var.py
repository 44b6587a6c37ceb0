"""The switching VAR: the wait for 400 effective draws beside nutpie, and how a sweep scales."""

import time

import numpy as np

from tests import oracles
from tests.benchmarks.common import in_new_process, median_seconds, report
from tests.benchmarks.fits import _sample

LAGS, WANTED = 4, 400
LENGTHS = 500, 5000, 50_000, 200_000


def simulate(n_rows, size):
    """Two regimes that differ in level, persistence, variance and correlation."""
    rng = np.random.default_rng(0)
    path, y = oracles.simulate_path(rng, oracles.sticky(2), n_rows), np.zeros((n_rows, size))
    roots = np.linalg.cholesky([0.8 * np.eye(size) + 0.2, 1.6 * np.eye(size) + 2.4])
    slopes = np.array([0.6, 0.3])[:, None, None] * np.eye(size) + 0.15 * np.eye(size, k=-1)
    for t, k in enumerate(path):
        y[t] = 0.3 - k + slopes[k] @ y[t - 1] + 0.1 * y[t - 2] + roots[k] @ rng.normal(size=size)
    return y, path


def build(n_rows, size, sampler="gibbs"):
    import pymc as pm

    import pymc_regimes as pr

    with pm.Model() as model:
        chain = pr.DirichletChain("c", 2, sampler=sampler)
        pr.SwitchingVAR("y", chain, lags=LAGS, observed=simulate(n_rows, size)[0], sampler=sampler)
    return model


def fit(sampler, draws, size=4):
    """Count what labels cannot affect: NUTS's chains are renumbered before they are judged."""
    import pymc_regimes as pr
    from tests.benchmarks.fits import _min_ess

    start, names = time.perf_counter(), ["c_P", "y_coef", "y_cov"]
    with build(500, size, sampler):
        options = {"nuts_sampler": "nutpie"} if sampler == "nuts" else {}
        idata, result = _sample(names, start, draws=draws, **options)
        aligned = pr.relabel(idata)
        likeliest = pr.state_probabilities(aligned).argmax("state")
    right = float((likeliest == simulate(500, size)[1]).mean())
    ess = _min_ess({name: aligned.posterior[name].to_numpy() for name in names})
    return result | {"ess": ess, "right": max(right, 1 - right)}


def wait(sampler):
    """Draw just enough, with the default tuning and warm caches."""
    draws = 250
    while (ess := in_new_process(__name__, "fit", sampler, draws)["ess"]) < WANTED:
        draws = int(draws * min(1.2 * WANTED / ess, 4))
    return in_new_process(__name__, "fit", sampler, draws)


def sweeps(n_rows):
    from pymc_regimes.sampling.engine.engine import Engine
    from pymc_regimes.sampling.steps.discovery import find_groups

    model = build(n_rows, 4)
    point = model.initial_point()
    engine = Engine(model, *find_groups(model), [None], point)
    engine.load(point, np.random.default_rng(0))
    program = engine.sweep()
    return lambda: program.run(10)


def run():
    ours, peer = wait("gibbs"), wait("nuts")
    for part, title in (("total", "from the model block"), ("sampling", "sampling alone")):
        detail = f"{ours[part]:.2f} s against {peer[part]:.1f}"
        title = f"VAR, 400 effective draws, {title}: over nutpie"
        report(title, peer[part] / ours[part], at_least=10, detail=detail)
    costs = 1e5 * median_seconds(*map(sweeps, LENGTHS)) / LENGTHS
    title, detail = "VAR: a sweep's dearest row over its cheapest", f"{costs.round(2)} µs"
    report(title, costs.max() / costs.min(), at_most=2, detail=f"{detail} at {LENGTHS} rows")
    report("VAR: time of a sweep at 50,000 rows over 5,000", 10 * costs[2] / costs[1], at_most=13)
    ten = in_new_process(__name__, "fit", "gibbs", 1000, 10)
    detail = f"{ten['total']:.1f} s, {ten['right']:.0%} of the regimes right"
    report("VAR of ten variables: effective draws", ten["ess"], at_least=WANTED, detail=detail)
