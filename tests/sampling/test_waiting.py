"""What shortens or explains a wait changes no draw."""

import logging

import numpy as np
import pymc as pm
import pytest

import pymc_regimes as pr
from tests.helpers import run_script, sample
from tests.mcmc import stack
from tests.sampling.test_pymc_tools import FLOW


def two_regimes():
    with pm.Model() as model:
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=FLOW)
    return model


def test_only_a_long_search_reports_its_progress(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "pymc")
    for silence in (1e9, 0.0):
        monkeypatch.setattr("pymc_regimes._progress._FIRST_SILENCE", silence)
        with two_regimes():
            sample(5, tune=5, chains=1)
        assert ("a chain is looking for the modes of y: " in caplog.text) == (silence == 0)


@pytest.mark.slow
def test_a_fit_with_spawned_chains_finds_the_same_posterior(tmp_path):
    script = """
        import pymc as pm
        import pymc_regimes as pr

        if __name__ == "__main__":
            with pm.Model():
                flow = pr.datasets.load("nile")["volume"]
                pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=flow)
                fit = pm.sample(1000, chains=2, cores=2, mp_ctx="spawn", random_seed=2)
            print("\\n", *fit.posterior["y_mu"].mean(("chain", "draw")).values)
    """
    done = run_script(tmp_path, script)
    assert done.returncode == 0, done.stderr
    with two_regimes():
        draws = stack(sample(1000), ["y_mu"]).reshape(-1, 2)
    gap = np.array(done.stdout.splitlines()[-1].split(), float) - draws.mean(0)
    assert (abs(gap) < 4 * draws.std(0) * np.sqrt(2 / 1000)).all()  # half the draws are effective


@pytest.mark.slow
def test_after_warming_up_a_fit_compiles_no_kernel(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    warming = "from pymc_regimes import warm_up; warm_up.main(['normal'])"
    fitting = """
        import pymc as pm
        import pymc_regimes as pr

        with pm.Model():
            flow = pr.datasets.load("nile")["volume"]
            pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=flow)
            pr.state_probabilities(pm.sample(50, chains=1, random_seed=1))
    """
    for script, compiles in [(warming, True), (fitting, False)]:
        before = set(tmp_path.glob("cache/*/*.nbc"))
        done = run_script(tmp_path, script, **cache)
        assert done.returncode == 0, done.stderr
        new = set(tmp_path.glob("cache/*/*.nbc")) - before
        assert bool(new) == compiles, new
