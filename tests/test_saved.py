"""Saved fits: they open in a new process and in later releases, and only with their own model."""

import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_regimes as pr
from pymc_regimes._compat import get_group, set_group
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.distributions.registration import FORMAT_VERSION
from tests import saved_fits
from tests.helpers import sample
from tests.saved_fits import KINDS, Y, build, results

SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def _without_compilers():
    with pytensor.config.change_flags(cxx="", mode=NUMPY_MODE):
        yield


def assert_same_results(path, names):
    found, expected = (
        results(path.stem, az.from_netcdf(path)),
        json.loads(path.with_suffix(".json").read_text()),
    )
    for name in names:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.quick
def test_fits_from_every_release_give_the_same_results(kind, version):
    path = SAVED / f"v{version}" / f"{kind}.nc"
    assert az.from_netcdf(path).constant_data["y_format"][0] == version
    assert_same_results(path, ["states", "log_score"])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.usefixtures("_without_compilers")
def test_saved_models_come_back_with_their_priors_under_either_pymc(kind, version):
    """If a new default prior fails this, the calls of older formats must keep the old one."""
    path = SAVED / f"v{version}" / "with_model" / f"{kind}.nc"
    model, fit = pr.load(path, model=build(kind) if kind in saved_fits.BY_HAND else None)
    found = results(kind, fit, model)
    expected = json.loads((path.parents[1] / f"{kind}.json").read_text())
    for name in ("states", "log_score"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("kind", saved_fits.MONITORED)
@pytest.mark.usefixtures("_without_compilers")
def test_saved_monitors_go_on_as_new_ones_do(kind):
    model = build(kind) if kind in saved_fits.BY_HAND else None
    loaded = pr.load(SAVED / "v1" / "monitors" / f"{kind}.nc", model=model)
    fresh = saved_fits.start_monitor(kind, SAVED / "v1")
    rows = saved_fits.new_rows(kind, [2.0, 1.0])
    np.testing.assert_allclose(loaded.update(rows), fresh.update(rows), atol=1e-7)
    assert loaded.time == fresh.time


def test_a_fit_is_refused_by_a_model_in_which_something_else_switches():
    with pm.Model():
        options = {"lags": 1, "form": "mean", "tails": "student", "observed": Y}
        pr.SwitchingRegression("y", pr.DirichletChain("c", 2), switching="lags", **options)
        with pytest.raises(ValueError, match="another kind of 'y'"):
            pr.viterbi(az.from_netcdf(SAVED / "v1" / "hamilton.nc"))


@pytest.mark.parametrize(
    "kinds", [["selection", "quantile_breaks"], pytest.param(list(KINDS), marks=pytest.mark.slow)]
)
def test_a_fit_from_another_process_gives_the_same_forecast_draws(kinds, tmp_path):
    subprocess.run(
        [sys.executable, "-m", saved_fits.__name__, tmp_path, *kinds],
        check=True,
        cwd=SAVED.parents[1],
    )
    for kind in kinds:
        assert_same_results(tmp_path / f"{kind}.nc", ["states", "log_score", "draws"])


WRONG_MODELS = {
    "no draws of 'c_P'": lambda: pr.SwitchingQuantile(
        "y", pr.DirichletChain("c", 2), 0.2, observed=Y
    ),
    "another kind of 'y'.*quantile 0.8": lambda: pr.SwitchingQuantile(
        "y", pr.BreakChain("c", 1), 0.8, observed=Y
    ),
    "fitted without X": lambda: pr.SwitchingQuantile(
        "y", pr.BreakChain("c", 1), 0.2, Y**2, observed=Y
    ),
    "other data": lambda: pr.SwitchingQuantile("y", pr.BreakChain("c", 1), 0.2, observed=Y + 1),
}


@pytest.mark.parametrize("message", WRONG_MODELS)
def test_a_fit_with_the_wrong_model_is_refused(message):
    with pm.Model():
        WRONG_MODELS[message]()
        with pytest.raises(
            ValueError, match=f"{message}|another kind" if "c_P" in message else message
        ):
            pr.state_probabilities(az.from_netcdf(SAVED / "v1/quantile_breaks.nc"))


def test_bare_draws_of_another_shape_are_refused():
    draws = get_group(az.from_netcdf(SAVED / "v1/quantile_breaks.nc"), "posterior")
    with pm.Model():
        WRONG_MODELS["fitted without X"]()
        with pytest.raises(ValueError, match=r"shape \(2, 1\) in idata but \(2, 2\)"):
            pr.state_probabilities(draws)


def test_a_fit_from_a_later_format_asks_for_an_upgrade():
    fit = az.from_netcdf(SAVED / "v1/mixture.nc")
    set_group(fit, "constant_data", get_group(fit, "constant_data") + 1)
    with pytest.raises(ValueError, match="Upgrade pymc_regimes"):
        pr.viterbi(fit, model=build("mixture"))


@pytest.mark.parametrize("cores", [1, 2])
def test_interrupting_keeps_the_draws_so_far(cores):
    def interrupt(trace, draw):
        if draw.draw_idx == 60:
            raise KeyboardInterrupt

    with build("quantile_breaks"):
        fit = sample(1000, tune=20, cores=cores, callback=interrupt)
        assert 0 < fit.posterior.sizes["draw"] <= 41
        np.testing.assert_allclose(pr.state_probabilities(fit).sum("state"), 1)
