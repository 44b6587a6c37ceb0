"""Scenarios and imputations against Gaussian conditioning, over every path."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_regimes as pr
from tests.gaussian_paths import Exact, Linear, assert_moments_match
from tests.helpers import fit_of
from tests.mcmc import LIMIT

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*cannot sum a gap out", "ignore:The regimes are named"
)
P = np.array([[0.8, 0.2], [0.3, 0.7]])
COEF = np.array([[[0.5, 0.6, 0.3], [0, -0.4, 0.5]], [[-1.5, 0.2, -0.5], [1, 0.5, 0.7]]])
COV = np.array([[[1, 0.6], [0.6, 1]], [[2, -0.5], [-0.5, 0.7]]])
DATES = pd.period_range("2020-01", periods=8, freq="M")
Y = pd.DataFrame([[0, 1], [1, 0.5], [0.3, -1], [1, 0.2], [-2, 1.5]], DATES[:5], ["jobs", "rate"])
N = 2000


def var(y=Y, size=2, **options):
    with pm.Model(coords={"state": ["calm", "storm"][:size]}) as model:
        chain, prior = pr.Chain(P if size == 2 else [[1.0]]), pr.VARPrior(cov=(5, 1), coef_scale=1)
        pr.SwitchingVAR("y", chain, prior=prior, observed=y, **options)
    return pm.do(
        model, {"y_coef": COEF[:size], "y_cov": COV[:size]} | ({"y_nu": 4.0} if options else {})
    )


def exact_var(y, size=2, regimes=None):
    """The first row is taken as given, so any law that the regimes share will do for it."""
    ones, zeros = np.tile(np.eye(2), (size, 1, 1)), np.zeros((size, 2))
    x = Linear(
        COEF[:size, :, 1:], ones, COV[:size], 0 * ones, COEF[:size, :, 0], zeros, zeros, ones
    )
    return Exact(x, P if size == 2 else np.ones((1, 1)), np.asarray(y, float), regimes)


def assert_scenario(outlook, exact):
    steps, n_effective = outlook.predictions.sizes["time"], outlook.ess / 2  # resampling adds noise
    draws = outlook.predictions["y"].values.reshape(-1, steps, exact.mean.shape[1])
    assert_moments_match(draws, exact.mean[-steps:], exact.sd[-steps:], n_effective)
    tolerance = LIMIT * 0.5 / n_effective**0.5
    np.testing.assert_allclose(
        outlook.state_probabilities(), exact.probabilities[-steps:], atol=tolerance
    )


@pytest.mark.parametrize("size", [1, 2])
def test_a_path_of_rates_informs_the_regimes_and_the_other_variable(size):
    y = Y.copy()
    y.iloc[-1, 1] = np.nan
    given = {"rate": [None, 2.5, 3.0]}
    outlook = pr.forecast(steps=3, model=var(y, size), given=given, draws=N, random_seed=0)
    assert_scenario(outlook, exact_var([*y.values, [np.nan] * 2, [np.nan, 2.5], [np.nan, 3]], size))
    assert outlook.ess > N / 2


def test_all_forms_of_a_scenario_agree():
    model, forms = var(), [
        {"rate": [np.nan, 2.5]},
        {"rate": {"2020-07": 2.5}},
        pd.Series([2.5], DATES[6:7], name="rate"),
        pd.DataFrame({"rate": [np.nan, 2.5], "jobs": np.nan}, DATES[5:7]),
        [[None, None], [None, 2.5]],
    ]  # fmt: skip
    found = [
        pr.forecast(steps=2, model=model, given=x, draws=20, random_seed=0).summary() for x in forms
    ]
    for other in found[1:]:
        pd.testing.assert_frame_equal(other, found[0])
    for given, message in [
        ({"rates": [1, 2]}, r"given has \['rates'\]"),
        ({"rate": [1, 2, 3]}, r"3 row\(s\), but the forecast has 2"),
        ({"rate": {"2021-07": 1}}, "not a time"),
    ]:
        with pytest.raises(ValueError, match=message):
            pr.forecast(steps=2, model=model, given=given)


def test_future_regimes_inform_those_before_them():
    outlook = pr.forecast(steps=3, model=var(), regimes=[None, "storm", 1], draws=N, random_seed=0)
    exact = exact_var(Y.reindex(DATES), regimes={6: 1, 7: 1})
    assert_scenario(outlook, exact)
    np.testing.assert_allclose(outlook.state_probabilities(), exact.probabilities[-3:], atol=1e-10)
    with pytest.raises(ValueError, match="regimes='gale' is not a regime"):
        pr.forecast(model=var(), regimes=["gale"])


def test_hamiltons_model_takes_a_scenario():
    y, mu, rho = (
        np.array([0.5, 1.2, -1, 0.3, np.nan, np.nan, -2.5]),
        np.array([1.0, -1.0]),
        [0.6, -0.2],
    )
    with pm.Model() as model:
        pr.SwitchingAR("y", P, mu, rho, 0.7, start="reduced", observed=y[:4])
    A, Q, zeros = np.array([rho, [1, 0]]), np.diag([0.49, 0]), np.zeros((2, 2))
    parts = [np.stack([x, x]) for x in (A, np.eye(1, 2), Q, np.zeros((1, 1)))]
    exact = Exact(Linear(*parts, zeros, mu[:, None], zeros, parts[2]), P, y[:, None])
    assert_scenario(pr.forecast(steps=3, model=model, given=y[4:], draws=N, random_seed=0), exact)


def test_a_scenario_reweights_the_draws_and_says_when_few_carry_it():
    with pm.Model() as model:
        pr.HiddenMarkov("y", [[1.0]], pm.Normal.dist(pm.Normal("mu", shape=1), 1), observed=[0.0])
    mu = stats.norm.ppf((np.arange(N) + 0.5) / N)[:, None]
    outlook = pr.forecast(fit_of(mu=mu), 2, model=model, given=[None, 2.0], random_seed=0)
    assert_moments_match(
        outlook.predictions["y"].values[0], np.array([1, 2]), np.array([1.5**0.5, 0]), outlook.ess
    )
    with pytest.warns(UserWarning, match="only about .* draws carry it"):
        pr.forecast(fit_of(mu=mu), model=model, given=[7.0])


def test_each_series_of_a_panel_has_its_own_scenario_and_an_impossible_one_is_refused():
    with pm.Model() as model:
        chain = pr.Chain([[0.8, 0.2], [0, 1]], init=[1, 0])
        pr.HiddenMarkov(
            "y", chain, pm.Poisson.dist([1, 50]), observed={"a": [0, 1], "b": [2, 0, 1]}
        )
    found = pr.forecast(
        steps=2, model=model, regimes={"b": [None, 0]}, given={"a": [48, None]}, random_seed=0
    )
    np.testing.assert_allclose(
        found.state_probabilities().sel(state=0), [[0, 0], [1, 1]], atol=1e-9
    )
    with pytest.raises(ValueError, match="impossible under every draw"):
        pr.forecast(steps=2, model=model, regimes=[1, 0])


def test_a_ragged_edge_informs_the_regimes_the_forecast_and_the_missing_cells():
    y = Y.copy()
    y.iloc[-2:, 1] = np.nan
    exact, model = exact_var(y.reindex(DATES[:6])), var(y)
    found = pr.state_probabilities(model=model)
    # The newest row's lag is summed out as if the regime had not changed since.
    np.testing.assert_allclose(found, exact.probabilities[:5], atol=0.05)
    assert found[-1, 1] > 0.9 > 0.5 > exact_var(Y[:3].reindex(DATES[:5])).probabilities[-1, 1]
    draws = pr.impute(model=model, draws=N, random_seed=0).values[0]
    assert_moments_match(draws, exact.mean[:5], exact.sd[:5])
    draws = pr.forecast(model=model, draws=N, random_seed=0).predictions["y"].values[0]
    assert_moments_match(draws, exact.mean[5:], exact.sd[5:])
    live = pr.monitor(model=var(y[:4]))
    np.testing.assert_allclose(live.update(y[4:]), found[-1], atol=1e-10)


def test_gaps_within_the_sample_are_drawn_given_what_follows_them():
    y = Y.copy()
    y.iloc[1, 0] = y.iloc[2] = np.nan
    exact = exact_var(y, 1)
    assert_moments_match(pr.impute(model=var(y, 1), random_seed=0).values[0], exact.mean, exact.sd)
    start = {"init_mean": 0, "init_cov": np.eye(2)}
    with pm.Model():
        pr.StateSpace("y", COEF[0, :, 1:], np.eye(2), COV[0], COV[1], **start, observed=y)
        draws = pr.impute(random_seed=0).values[0]
    one = [x[None] for x in (COEF[0, :, 1:], np.eye(2), *COV, *np.zeros((3, 2)), np.eye(2))]
    exact = Exact(Linear(*one), np.ones((1, 1)), y.values)
    assert_moments_match(draws, exact.mean, exact.sd)


def test_student_tails_widen_a_cell_beside_a_wild_one():
    y = Y.copy()
    y.iloc[-1] = 8.0, np.nan
    draws = pr.impute(model=var(y, 1, tails="student"), draws=N, random_seed=0).values[0, :, -1, 1]
    mean = COEF[0] @ np.r_[1, y.iloc[-2]]
    scale = np.sqrt((4 + (8 - mean[0]) ** 2) / 5 * linalg.det(COV[0]))
    law = stats.t(5, mean[1] + 0.6 * (8 - mean[0]), scale)
    assert stats.kstest(draws, law.cdf).pvalue > 1e-4


def test_independent_rows_are_imputed_from_their_regime_and_need_their_predictors():
    X, y = pd.Series([np.nan, 1, 0, 1, 0.5]), [np.nan, 0.0, np.nan, 10.0, 10.5]
    with pm.Model() as model:
        pr.SwitchingRegression("y", P, X, observed=y)
    values = {"y_coef": [[[0.0, 0.0], [10.0, 0.0]]], "y_sigma": [[0.1, 0.1]]}
    values |= {
        x.name: [model.initial_point()[model.rvs_to_values[x].name] * 0 + 1]
        for x in model.free_RVs
        if x.name not in values
    }
    draws = pr.impute(fit_of(**values), model=model, draws=N, random_seed=0).values[0]
    assert np.isnan(draws[:, 0]).all()
    share = 0.2 * 0.7 / (0.2 * 0.7 + 0.8 * 0.2)
    assert (draws[:, 2] > 5).mean() == pytest.approx(share, abs=LIMIT * 0.5 / N**0.5)
