"""Ordinary analyses whose posteriors have several modes, at the defaults."""

import numpy as np
import pymc as pm
import pytest

import pymc_regimes as pr
from tests.studies import volatility
from tests.studies.defaults import LIMIT, MODELS, diagnose


def six_late_breaks():
    lengths = [1045, 55, 80, 70, 100, 50, 100]
    mean = np.repeat([2000, 3200, 1700, 2600, 1500, 2800, 1900], lengths)
    sd = np.repeat([350, 650, 350, 550, 320, 600, 380], lengths)
    y = np.random.default_rng(0).normal(mean, sd)
    pr.SwitchingNormal("y", pr.BreakChain("c", 6), observed=y)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["DAX, 3 normal regimes", "GDP, 2 regimes, 2 lags", "six breaks"])
def test_chains_agree(name, seed):
    with pm.Model():
        MODELS.get(name, six_late_breaks)()
        assert diagnose(pm.sample(chains=4, random_seed=seed, progressbar=False))[0] < LIMIT


@pytest.mark.slow
def test_every_chain_finds_a_regime_of_ties_that_a_shared_mean_hides():
    """The holidays' zeros outweigh the other modes by about 39 in log mass."""
    with pm.Model():
        MODELS["DAX, 3 Student variances"]()
        fit = pm.sample(100, chains=4, random_seed=0, progressbar=False)
        assert (fit.posterior["y_sigma"].min("c_state") < 0.05).all()
        assert "collapsed on ties" in " ".join(pr.summary(fit).problems)


@pytest.mark.slow
def test_every_chain_weighs_a_predictor_that_acts_on_either_the_mean_or_the_moves():
    with pm.Model():
        volatility.add_model("logit, 1 lag", *volatility.read())
        fit = pm.sample(chains=2, random_seed=1, progressbar=False)
    assert diagnose(fit)[0] < LIMIT
    in_mean = fit.posterior["mean_included"].values[..., 2]  # MKT
    assert (np.count_nonzero(np.diff(in_mean), axis=1) > 50).all()
