"""A panel with its own means, sigmas and transitions: against nutpie, and as it grows."""

import time

import numpy as np

from tests.benchmarks.common import in_new_process, median_seconds, report
from tests.benchmarks.fits import _sample
from tests.benchmarks.sampling import rate


def fit(sampler):
    """NUTS starts at the population's true values, so that its chains agree on the labels."""
    import pymc as pm

    from tests.studies.terms import pooled, simulated_panel

    with pm.Model() as model:
        pooled(simulated_panel(30, 200), sampler=sampler)
        start = {"y_mu": np.array([0.0, 4.0]), "y_sigma": np.ones(2)}
        nuts = {"nuts_sampler": "nutpie", "initvals": start}
        names = [rv.name for rv in model.free_RVs]
        return _sample(names, time.perf_counter(), **nuts if sampler == "nuts" else {})[1]


def _sweep(n_series):
    import pymc as pm

    from pymc_regimes.sampling.steps.discovery import find_groups
    from tests.battery.test_kernels import engine_of
    from tests.studies.terms import pooled, simulated_panel

    with pm.Model() as model:
        pooled(simulated_panel(n_series, 30))
    sweep = engine_of(model, *find_groups(model))[0].sweep()
    sweep.run(30)
    return sweep


def run():
    ours, peer = (rate(in_new_process(__name__, "fit", x)) for x in ("gibbs", "nuts"))
    detail = f"{ours:,.0f} a second against {peer:,.1f}"
    report("30 pooled series: times nutpie's effective draws", ours / peer, 5, detail=detail)
    few, many = median_seconds(_sweep(30), _sweep(3000))
    detail = f"{1e3 * many:.0f} ms a sweep"
    report("3,000 pooled series over 30, for each series", many / few / 100, None, 1.5, detail)
