"""The package is a guest in PyMC: it replaces nothing, and leaves graphs to PyTensor."""

import json
import tracemalloc
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods.compound import BlockedStep, StepMethodState

import pymc_regimes as pr
from tests.helpers import observed_logp, run_script, sample

FLOW = pr.datasets.load("nile")["volume"]
#: Prints what importing every module changes in PyMC, PyTensor and the garbage collector.
INVENTORY = """
import gc, importlib, inspect, json, pkgutil, sys
import pymc, pytensor.link.numba.dispatch, pytensor.link.jax.dispatch
from pytensor.compile.mode import optdb
from pytensor.graph.rewriting.db import RewriteDatabase

def functions():
    modules = [x for name, x in sys.modules.items() if name.split(".")[0] in ("pymc", "pytensor")]
    classes = [x for module in modules for x in vars(module).values() if inspect.isclass(x)]
    return {
        (home, name): x
        for home in modules + classes
        for name, x in vars(home).items()
        if callable(x) or isinstance(x, property | classmethod)
    }

def rewrites(database, seen):
    for rewrite in set().union(*database.__db__.values()) - seen:
        seen.add(rewrite)
        if isinstance(rewrite, RewriteDatabase):
            rewrites(rewrite, seen)
    return seen

def all_rewrites():
    return rewrites(optdb, rewrites(pymc.logprob.rewriting.logprob_rewrites_db, set()))

before = functions(), all_rewrites(), gc.get_threshold(), gc.isenabled()
import pymc_regimes
for module in pkgutil.walk_packages(pymc_regimes.__path__, "pymc_regimes."):
    importlib.import_module(module.name)
after = functions()
added = all_rewrites() - before[1]
# These two rewrite nothing: they import our numba or JAX forms if a graph holds one of our Ops.
loaders = {x for x in added if type(x) is pymc_regimes.ops.kernel_op._LoadBackend}
tracked = [getattr(x, "tracks", list)() or [object] for x in added - loaders]
print(json.dumps({
    "n_functions": len(before[0]),
    "n_rewrites": len(before[1]),
    "replaced": [str(key) for key, x in before[0].items() if after.get(key) is not x],
    "rewritten": [op.__module__ for ops in tracked for op in ops],
    "collects_as_before": (gc.get_threshold(), gc.isenabled()) == before[2:],
}))
"""


@pytest.mark.quick
def test_importing_replaces_no_function_and_rewrites_only_our_own_ops(tmp_path):
    done = run_script(tmp_path, INVENTORY)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["n_functions"] > 5000
    assert found["n_rewrites"] > 200
    assert found["replaced"] == []
    assert {x.split(".")[0] for x in found["rewritten"]} == {"pymc_regimes"}
    assert found["collects_as_before"]


def two_regimes():
    with pm.Model() as model:
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=FLOW)
    return model


def test_a_user_may_wrap_sample(monkeypatch):
    with two_regimes():
        expected = sample(5, tune=5, chains=1).posterior["y_mu"]
        monkeypatch.setattr(pm, "sample", partial(pm.sample, cores=1))
        np.testing.assert_array_equal(sample(5, tune=5, chains=1).posterior["y_mu"], expected)


def test_deterministics_are_stabilised_and_a_failed_check_in_one_loses_nothing():
    with two_regimes() as model:
        mu, sigma = model["y_mu"], model["y_sigma"]
        pm.Deterministic("soft", pt.log(1 + pt.exp(mu)))
        pm.Deterministic("term", pm.logp(pm.Normal.dist(0, sigma[0] - sigma[1]), 0))
        posterior = sample(50, tune=20, chains=1).posterior
    np.testing.assert_allclose(posterior["soft"], np.logaddexp(0, posterior["y_mu"]))
    is_invalid = np.diff(posterior["y_sigma"])[..., 0] > 0
    assert 0 < is_invalid.mean() < 1
    np.testing.assert_array_equal(np.isneginf(posterior["term"]), is_invalid)


def test_results_accept_an_emission_that_needs_stabilising():
    with pm.Model() as model:
        emission = pm.Poisson.dist(pt.log(1 + pt.exp(pm.Normal("level", 0, 1000, shape=2))))
        pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[10, 12, 900, 910])
    point = {"level": np.array([11.0, 905.0])}
    terms = pr.log_likelihood(model=pm.do(model, point), kind="one_step")
    assert np.isfinite(terms).all()
    assert float(terms.sum()) == pytest.approx(observed_logp(model, point))


class Stay(BlockedStep):
    """Leaves its variables alone, which spares compiling NUTS."""

    _state_class = StepMethodState

    def __init__(self, vars, **_):
        self.vars = [pm.modelcontext(None).rvs_to_values[x] for x in vars]
        self.rng = np.random.default_rng(0)

    def step(self, point):
        return point, [{}]


def test_recording_keeps_no_work_and_no_unwanted_variable_for_each_draw():
    with two_regimes() as model:
        kernel = pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 1))
        pm.gp.Latent(cov_func=kernel).prior("f", np.arange(100.0)[:, None])
        others = [model["length"], model["f_rotated_"], pm.Normal("z", shape=20_000)]
        options = {"step": [pr.RegimeGibbs(sweeps=1), Stay(others)], "var_names": ["y_mu", "f"]}
        sample(1, tune=1, chains=1, **options)
        tracemalloc.start()
        try:
            sample(990, tune=10, chains=1, **options)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < 60e6  # a matrix for each draw would take 80 MB, and z 160
