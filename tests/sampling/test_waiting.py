"""What shortens or explains a wait changes no draw."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_regimes as pr
from pymc_regimes._compat import IS_TESTED_PYMC
from pymc_regimes.sampling import recording
from tests.helpers import sample
from tests.mcmc import stack
from tests.sampling.test_pymc_tools import FLOW, run_script


def two_regimes():
    with pm.Model() as model:
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=FLOW)
    return model


@pytest.mark.skipif(not IS_TESTED_PYMC, reason="PyMC records the draws itself")
@pytest.mark.parametrize("cores", [1, 2])
def test_draws_recorded_in_batches_are_those_that_pymc_records(cores, monkeypatch):
    monkeypatch.setattr(recording, "_BATCH", 7)
    kinds, latest = set(), []

    def look(trace, draw):
        kinds.add(type(trace))
        if draw.chain == 0 and draw.draw_idx == 23:
            latest.append(trace.point(23)["y_mu"].copy())

    with two_regimes() as model:
        pm.Deterministic("ratio", pt.sort(model["y_sigma"])[::-1] / model["y_mu"].sum())
        ours = sample(30, tune=20, cores=cores, callback=look)
        monkeypatch.setattr(recording, "_trace_for", lambda **_: None)
        theirs = sample(30, tune=20)
    assert kinds == {recording.BatchedTrace}
    xr.testing.assert_allclose(ours.posterior["ratio"], theirs.posterior["ratio"], rtol=1e-12)
    names = list(theirs.posterior.data_vars)
    np.testing.assert_allclose(stack(ours, names), stack(theirs, names), 1e-12)
    np.testing.assert_array_equal(*(x.sample_stats["gibbs_sweeps"] for x in (ours, theirs)))
    np.testing.assert_allclose(latest, theirs.posterior["y_mu"][:1, 3], 1e-12)


def test_an_interrupted_run_keeps_the_draws_that_were_waiting():
    def interrupt(trace, draw):
        if draw.draw_idx == 29:
            raise KeyboardInterrupt

    with two_regimes():
        cut, whole = (sample(30, tune=20, chains=1, callback=x) for x in (interrupt, None))
    np.testing.assert_allclose(cut.posterior["y_mu"], whole.posterior["y_mu"][:, :10], 1e-12)


def test_data_that_change_during_sampling_are_recorded_as_they_were():
    with two_regimes():
        clock = pm.Data("clock", 0.0)
        pm.Deterministic("time", clock + 1)
        fit = sample(
            5, tune=0, chains=1, callback=lambda **_: clock.set_value(clock.get_value() + 1)
        )
    np.testing.assert_array_equal(fit.posterior["time"][0], [1, 2, 3, 4, 5])


def test_only_a_long_search_reports_its_progress(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "pymc")
    for silence in (1e9, 0.0):
        monkeypatch.setattr("pymc_regimes._progress._FIRST_SILENCE", silence)
        with two_regimes():
            sample(5, tune=5, chains=1)
        assert ("a chain is looking for the modes of y: " in caplog.text) == (silence == 0)


@pytest.mark.slow
def test_a_fit_under_an_unknown_numba_with_spawned_chains_finds_the_same_posterior(tmp_path):
    script = """
        import sys
        import numba
        numba.__version__ = "0.99.0"
        import pymc as pm
        import pymc_regimes as pr

        if __name__ == "__main__":
            with pm.Model():
                flow = pr.datasets.load("nile")["volume"]
                pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=flow)
                fit = pm.sample(1000, chains=2, cores=2, mp_ctx="spawn", random_seed=2)
            assert "pymc_regimes.kernels.compiler.dispatcher" not in sys.modules
            print("\\n", *fit.posterior["y_mu"].mean(("chain", "draw")).values)
    """
    done = run_script(tmp_path, script)
    assert done.returncode == 0, done.stderr
    with two_regimes():
        draws = stack(sample(1000), ["y_mu"]).reshape(-1, 2)
    gap = np.array(done.stdout.splitlines()[-1].split(), float) - draws.mean(0)
    assert (abs(gap) < 4 * draws.std(0) * np.sqrt(2 / 1000)).all()  # half the draws are effective
