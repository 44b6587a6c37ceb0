"""The elk's steps and angles, with distance to water on the moves: against nutpie."""

import time

import numpy as np

from tests.benchmarks.common import in_new_process, report
from tests.benchmarks.fits import _sample
from tests.benchmarks.sampling import REPEATS, rate


def fit(sampler):
    """NUTS starts at moveHMM's estimates, so that its chains agree on the labels."""
    import pymc as pm

    from tests.studies.laws import elk

    with pm.Model() as model:
        elk(sampler)
        start = {"y_step_coef": np.log([[0.35], [3.3]]), "y_angle_direction": np.array([-3.0, 0.1])}
        nuts = {"nuts_sampler": "nutpie", "initvals": start}
        names = [rv.name for rv in model.free_RVs]
        return _sample(names, time.perf_counter(), draws=2000, **nuts if sampler == "nuts" else {})[
            1
        ]


def run(repeats=REPEATS):
    runs = [
        [rate(in_new_process(__name__, "fit", x)) for x in ("gibbs", "nuts")]
        for _ in range(repeats)
    ]
    ours, peer = np.median(runs, axis=0)
    detail = f"{ours:,.0f} a second against {peer:,.0f}"
    report("Elk: times nutpie's effective draws", ours / peer, at_least=10, detail=detail)
