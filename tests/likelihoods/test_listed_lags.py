"""Autoregressions with only some lags, as in ``lags=[1, 12]``."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.ar_model import AutoReg

import pymc_regimes as pr
from tests.helpers import observed_logp, sample
from tests.segmentation.enumeration import Model, assert_matches, posterior

pytestmark = pytest.mark.filterwarnings("ignore:.*(cannot sum a gap|cannot be summed)")

P = [[0.8, 0.2], [0.3, 0.7]]
RNG = np.random.default_rng(0)
SHORT = RNG.normal(size=(30, 2))
SHORT[12] = np.nan


def seasonal(n=240):
    y = np.random.default_rng(1).normal(size=n)
    for t in range(12, n):
        y[t] += 1 + 0.25 * y[t - 1] + 0.65 * y[t - 12]
    return y


def assert_same_as_with_zeros(models, values, kept):
    """The first model lists its lags; the second has all, with zeros where the first has none."""
    full = {name: x * kept if "coef" in name else x for name, x in values.items()}
    listed = {name: x[..., kept] if "coef" in name else x for name, x in values.items()}
    ours, theirs = (pm.do(*pair) for pair in zip(models, (listed, full), strict=True))
    assert observed_logp(ours) == pytest.approx(observed_logp(theirs))
    paths = [pr.forecast(steps=5, model=x, draws=3, random_seed=1) for x in (ours, theirs)]
    assert_allclose(*(x.predictions["y"] for x in paths))


@pytest.mark.parametrize("form", ["intercept", "mean"])
def test_a_regression_is_the_full_one_with_zeros(form):
    with pm.Model() as listed:
        pr.SwitchingRegression("y", P, lags=[3, 1], form=form, observed=SHORT[:, 0])
    with pm.Model() as full:
        pr.SwitchingRegression("y", P, lags=3, form=form, observed=SHORT[:, 0])
    assert listed.coords["y_predictor"] == ("intercept", "lag 1", "lag 3")
    coef = "y_coef" if form == "intercept" else "y_own_coef"
    values = {coef: RNG.normal(size=(2, 4)) / 2, "y_sigma": np.array([1.0, 2.0])}
    assert_same_as_with_zeros([listed, full], values, np.array([True, True, False, True]))


def test_a_var_is_the_full_one_with_zeros():
    with pm.Model() as listed:
        pr.SwitchingVAR("y", P, lags=[2], observed=pd.DataFrame(SHORT, columns=["a", "b"]))
    with pm.Model() as full:
        pr.SwitchingVAR("y", P, lags=2, observed=SHORT)
    assert listed.coords["y_predictor"] == ("intercept", "a lag 2", "b lag 2")
    values = {"y_coef": RNG.normal(size=(2, 2, 5)) / 2, "y_cov": np.stack([np.eye(2)] * 2)}
    assert_same_as_with_zeros([listed, full], values, np.array([True, False, False, True, True]))


@pytest.mark.parametrize("kind", ["intercept", "mean", "var"])
def test_one_regime_agrees_with_statsmodels_at_the_default_prior(kind):
    y = seasonal()
    with pm.Model():
        if kind == "var":
            pr.SwitchingVAR("y", [[1.0]], lags=[1, 12], observed=y)
        else:
            pr.SwitchingRegression("y", [[1.0]], lags=[1, 12], form=kind, observed=y)
        draws = sample(300, 50, chains=1).posterior["y_coef"].to_numpy().reshape(300, 3)
    peer = AutoReg(y, [1, 12]).fit()
    assert (abs(draws.mean(0) - peer.params) < 0.6 * peer.bse)[1:].all()
    assert_allclose(draws.std(0)[1:], peer.bse[1:], rtol=0.25)


def test_a_fit_is_refused_by_a_model_with_other_lags():
    with pm.Model():
        pr.SwitchingRegression("y", [[1.0]], lags=[1, 12], observed=seasonal())
        fit = sample(5, 5, chains=1)
    with pm.Model(), pytest.raises(ValueError, match=r"another kind.*lags \[2, 12\]"):  # noqa: PT012
        pr.SwitchingRegression("y", [[1.0]], lags=[2, 12], observed=seasonal())
        pr.viterbi(fit)


def test_find_breaks_matches_enumeration():
    scales = {"level_scale": 3, "lag_scale": 0.6, "jump_scale": 2.0, "lag_mean": (0.2, 0.4)}
    prior = pr.BreakPrior(hazard=0.2, center=0.5, sigma=0.8, shape=1.5, **scales)
    y = SHORT[:9, 0] + 3 * (np.arange(9) > 5)
    found = pr.find_breaks(y, trend=False, lags=[1, 3], prior=prior, min_length=1)
    assert_matches(found, posterior(y, [Model(prior, False, (1, 3))]))
    assert "the lags [1, 12]" in str(pr.find_breaks(seasonal(), lags=[1, 12]))


@pytest.mark.parametrize(
    ("lags", "message"),
    [([0, 1], r"lags\[0\].*at least 1"), ([1, 1], "repeats"), ([1.5], "whole"), ("1", "a list")],
)
def test_mistakes_are_named(lags, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pr.SwitchingRegression("y", P, lags=lags, observed=SHORT[:, 0])


def test_counts_take_no_list_either():
    with pytest.raises(ValueError, match="takes no X, trend or lags"):
        pr.find_breaks([1, 2, 3, 4], family="poisson", lags=[2])
