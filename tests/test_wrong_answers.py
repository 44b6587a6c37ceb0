"""Ordinary uses that once gave a wrong number in silence, beyond the battery's checks."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from scipy import signal, stats

import pymc_regimes as pr
from pymc_regimes._compat import IS_PYMC_6, get_group
from pymc_regimes.blocks.contract import OWN_STATISTICS
from pymc_regimes.inputs import Data, Labels, find_wild
from tests.helpers import draw, fit_of, sample
from tests.likelihoods.discrete import quick_graphs  # noqa: F401
from tests.mcmc import LIMIT

RNG = np.random.default_rng(0)
Y = RNG.normal(np.repeat([0.0, 5.0], 40))
TABLE = pd.DataFrame(RNG.normal(size=(80, 2)), columns=["a", "b"])
STICKY = [[0.9, 0.1], [0.1, 0.9]]


def model_of(block, *arguments, chain=lambda: pr.DirichletChain("c", 2), coords=None, **options):
    with pm.Model(coords=coords) as model:
        block("y", chain(), *arguments, **options)
    return model


def mean_of(idata, name):
    return idata.posterior[name].mean(["chain", "draw"]).to_numpy()


# Magnitudes


@pytest.mark.parametrize("overdispersed", [False, True])
def test_counts_in_the_billions_keep_their_rates(overdispersed):
    counts = np.random.default_rng(0).poisson(np.repeat([6e9, 9e9, 6e9, 9e9], 50))
    model = model_of(pr.SwitchingPoisson, overdispersed=overdispersed, observed=counts)
    np.testing.assert_allclose(mean_of(sample(100, model=model), "y_rate"), [6e9, 9e9], rtol=1e-3)


def test_unix_seconds_as_a_predictor_give_the_slope_of_row_numbers():
    counts = np.random.default_rng(0).poisson(5 * np.exp(np.arange(300) / 300))
    options = {"chain": lambda: pr.DirichletChain("c", 1), "observed": counts}
    slopes = sample(model=model_of(pr.SwitchingPoisson, 1.7e9 + np.arange(300), **options))
    slopes = slopes.posterior["y_coef"][..., 1]
    assert abs(slopes.mean() - 1 / 300) < LIMIT * slopes.std() < 0.4 / 300


@pytest.mark.parametrize(
    "options",
    [
        {"lags": 2, "switching": ["lags", "sigma"]},
        {"prior": pr.RegressionPrior(variance=(2, 2), coef_scale=1e10)},
    ],
    ids=["shared intercept", "own prior"],
)
def test_a_large_offset_leaves_the_noise_alone(options):
    y = 1e9 + np.random.default_rng(0).normal(size=300) * np.repeat([1, 4, 1], 100)
    chain = lambda: pr.BreakChain("c", 2)  # noqa: E731
    idata = sample(200, model=model_of(pr.SwitchingRegression, chain=chain, observed=y, **options))
    np.testing.assert_allclose(mean_of(idata, "y_sigma"), [1, 4, 1], rtol=LIMIT / 200**0.5)


def test_a_var_that_would_lose_its_digits_says_so():
    model = model_of(pr.SwitchingVAR, switching=["lags", "cov"], observed=TABLE + 1e9)
    with pytest.raises(ValueError, match="Subtract its mean"):
        pr.RegimeGibbs(model=model)


def test_observations_put_in_by_observe_are_checked_before_a_kernel_sees_them():
    model = model_of(pr.SwitchingCategorical, observed=list("abab"))
    with pytest.raises(ValueError, match="is 7 at row 2"):
        pr.RegimeGibbs(model=pm.observe(model, {"y": [0, 1, 7, 1]}))


@pytest.mark.parametrize("rows", [[60], [60, 61, 200], list(range(5, 300, 12))], ids=len)
@pytest.mark.parametrize("block", [pr.SwitchingNormal, pr.SwitchingRegression])
def test_student_tails_survive_a_code_for_missing(block, rows):
    y = np.random.default_rng(0).normal(np.tile(np.repeat([0, 6], 25), 6))
    y[rows] = -9999
    with model_of(block, tails="student", observed=y):
        means = pr.summary(sample(200)).regimes["mean"]
    np.testing.assert_allclose(means, [0, 6], atol=LIMIT / 150**0.5)


@pytest.mark.parametrize("value", [-999, 14])
def test_the_summary_names_a_lone_value_and_does_not_call_its_regime_alike(value):
    y = np.random.default_rng(0).normal(size=300)
    y[50] = value
    with model_of(pr.SwitchingNormal, observed=y):
        problems = " ".join(pr.summary(sample(200)).problems)
    assert f"{value} at row 50" in problems
    assert "alike" not in problems


@pytest.mark.parametrize("argument", ["X", "Z"])
def test_the_summary_names_a_wild_predictor_but_not_the_filling_of_a_gap(argument):
    table = (TABLE + 1e6).shift()
    for code, n_named in [(1e6, 0), (-9999, 1)]:
        table.loc[50, "b"] = code
        given = {"X": table} if argument == "X" else {"chain": lambda: pr.LogitChain("c", table)}
        with model_of(pr.SwitchingRegression, observed=Y, **given):
            found = [x for x in pr.summary(sample(20, tune=20)).problems if "wild" in x]
        assert len(found) == n_named
    assert found[0].startswith(argument)
    assert "-9999 at row 50, column 'b'." in found[0]


def test_a_code_too_large_to_square_is_refused_with_its_row():
    y = np.where(np.arange(80) == 7, np.finfo(float).max, Y)
    with pytest.raises(ValueError, match=r"1.79769e\+308 at row 7"):
        model_of(pr.SwitchingNormal, tails="student", observed=y)


def test_a_short_regime_far_away_and_heavy_tails_are_not_wild():
    spell = np.r_[Y, 500 + Y[:3], Y]
    for y in (spell, np.random.default_rng(0).standard_t(4, 5000), np.arange(50.0) // 49):
        assert not find_wild(Data(y, Labels(y.shape))).any()


# A fit with another model than its own


@pytest.fixture(scope="module")
def regression():
    with pm.Model() as model:
        x = pm.Data("x", TABLE["a"].to_numpy())
        pr.SwitchingRegression("y", pr.DirichletChain("c", 2), x, observed=Y)
        pm.set_data({"x": TABLE["b"].to_numpy()})
        return model, sample(20)


def test_set_data_before_or_after_a_fit_is_allowed(regression):
    model, idata = regression
    found = []
    for x in (TABLE["b"], 3 * TABLE["b"], TABLE["a"]):
        pm.set_data({"x": x.to_numpy()}, model=model)
        found.append(float(pr.dic(idata, model=model)["dic"]))
    assert len(set(found)) == 3


def test_set_data_does_not_excuse_a_model_built_with_other_values(regression):
    with pm.Model():
        x = pm.Data("x", 2 * TABLE["b"].to_numpy())
        pr.SwitchingRegression("y", pr.DirichletChain("c", 2), x, observed=Y)
        pm.set_data({"x": np.ones(80)})
        with pytest.raises(ValueError, match="other values of 'x'"):
            pr.dic(regression[1])


@pytest.mark.parametrize(
    ("chain", "unit"), [(pr.DirichletChain, "states"), (pr.BreakChain, "breaks")]
)
def test_a_fit_of_an_unknown_count_is_refused_by_a_model_of_the_largest(chain, unit):
    y = TABLE["a"]
    unknown, fixed = (
        model_of(pr.SwitchingNormal, chain=partial(chain, "c", **{f"{x}_{unit}": 3}), observed=y)
        for x in ("max", "n")
    )
    with pytest.raises(ValueError, match="Pass the model that was sampled"):
        pr.summary(sample(100, model=unknown), model=fixed)


# Labels


@pytest.mark.parametrize("built", [[0, 1, 2], [2, 0, 1], [2, 1, 0]], ids=str)
@pytest.mark.parametrize("given", [[0, 1, 2], [1, 2, 0], [2, 1, 0]], ids=str)
def test_numbered_columns_are_matched_by_label(built, given):
    X, future = pd.DataFrame(RNG.normal(size=(80, 3))), pd.DataFrame([[1.0, 10.0, 100.0]], [80])
    model = model_of(pr.SwitchingRegression, X[built], chain=lambda: [[1.0]], observed=Y)
    idata = fit_of(y_sigma=[[1.0]], y_coef=[[[0.0, *np.add(built, 1)]]])
    assert pr.forecast(idata, model=model, X=future[given]).summary()["mean"].item() == (
        pytest.approx(321)
    )


def as_xarray(values):
    return xr.DataArray(pd.Series(values))


@pytest.mark.parametrize("kind", [pd.Series, dict, as_xarray])
def test_a_labelled_prior_is_matched_by_label(kind):
    prior = pr.RegressionPrior(coef_scale=1.0, coef_mean=kind({"b": 1.5, "a": 0.5, "const": 0.0}))
    model = model_of(pr.SwitchingRegression, TABLE, prior=prior, observed=Y)
    np.testing.assert_array_equal(
        draw(model["y_coef"].owner.inputs[0].owner.inputs[2], 1).ravel(), [0, 0.5, 1.5]
    )
    with pytest.raises(ValueError, match=r"scale has the labels \['b', 'c', 'a'\]"), pm.Model():
        pr.LogitChain("c", TABLE, scale=kind({"b": 1.0, "c": 1.0, "a": 2.0}))


def test_a_labelled_matrix_and_start_are_matched_by_label():
    P = pd.DataFrame([[0.3, 0.7], [0.9, 0.1]], ["high", "low"], ["low", "high"])
    for coords, expected in [({}, [0.7, 0.2]), ({"state": ["low", "high"]}, [0.9, 0.8])]:
        with pm.Model(coords=coords):
            chain = pr.Chain(P, init={"low": 0.8, "high": 0.2})
        assert [chain.P.data[0, 0], chain.init.data[0]] == expected


@pytest.mark.parametrize("kind", [pd.DataFrame, xr.DataArray])
@pytest.mark.parametrize("rows", [["calm", "wild"], [0, 1], [1, 0]], ids=str)
def test_a_matrix_and_its_prior_follow_their_labels_without_a_coordinate(kind, rows):
    P = np.array([[0.9, 0.1], [0.3, 0.7]])
    labelled = kind(pd.DataFrame(P, sorted(rows), sorted(rows)).loc[rows, rows[::-1]])
    with pm.Model():
        np.testing.assert_array_equal(pr.Chain(labelled).P.data, P)
        prior = pr.DirichletChain("c", 2, concentration=labelled).block.concentration
    np.testing.assert_array_equal(prior, P)


def test_values_by_subject_in_another_order_are_pointed_out():
    table = pd.DataFrame({"id": list("bbbaaa"), "y": [8, 9, 7] * 2})
    with pm.Model(coords={"id": ["a", "b"]}):
        sizes, y = pm.Data("n", [10, 100], dims="id"), pr.panel(table, id="id")["y"]
        with pytest.warns(UserWarning, match=r"dims of 'n' list them as \['a', 'b'\]"):
            pr.HiddenMarkov(
                "y", STICKY, pm.Binomial.dist(sizes[:, None, None], [0.1, 0.8]), observed=y
            )
        law = pm.Binomial.dist(sizes[[1, 0]][:, None, None], [0.1, 0.8])
        pr.HiddenMarkov("indexed", STICKY, law, observed=y)
        assert (pr.viterbi(var_name="indexed").sel(series="a") == 1).all()


def test_a_categorical_of_numbers_is_not_one_slope():
    X = pd.DataFrame({"quarter": pd.Categorical(np.arange(80) % 4 + 1)})
    names = model_of(pr.SwitchingRegression, X, observed=Y).coords["y_predictor"]
    assert names == ("intercept", "quarter[2]", "quarter[3]", "quarter[4]")


@pytest.mark.parametrize("kind", [np.array, np.ndarray.tolist])
def test_a_tall_array_is_not_silently_hundreds_of_series(kind):
    tall = kind(np.random.default_rng(0).integers(3, size=(300, 2)))
    model = model_of(pr.HiddenMarkov, pm.Normal.dist([0, 2]), chain=lambda: STICKY, observed=Y)
    for call in (
        partial(model_of, pr.SwitchingNormal),
        partial(model_of, pr.SwitchingCategorical),
        partial(pr.viterbi, model=model),
    ):
        with pytest.warns(UserWarning, match="300 series of 2 points. If it is 2 series of 300"):
            call(observed=tall)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=20, freq="h"),
        pd.date_range("2024-01-01", periods=20, freq="D", tz="Europe/Paris"),
        pd.period_range("2001", periods=20, freq="Q"),
        pd.Index(range(1990, 2010)),
        pd.Index(1900 + np.arange(20) / 12),
        pd.date_range("2024-01-01", periods=20, freq="MS") + pd.Timedelta(days=14),
    ],
    ids=["hours", "days", "quarters", "years", "fractions", "mid-month"],
)
@pytest.mark.filterwarnings("error:later skips")
def test_later_data_that_skip_times_of_a_regular_calendar_are_pointed_out(index):
    y = pd.Series(2.0, index)
    with model_of(pr.HiddenMarkov, pm.Normal.dist([0, 2]), chain=lambda: STICKY, observed=y[:10]):
        pr.viterbi(later=y[10:])
        for rows in ([15], [10, 12]):
            with pytest.warns(UserWarning, match=r"later skips .*reindex"):
                pr.viterbi(later=y.iloc[rows])


@pytest.mark.parametrize("kind", [pd.PeriodIndex, list])
def test_years_before_1677(kind, tmp_path):
    years = [str(year) for year in range(1200, 1280)]
    y = pd.Series(Y, pd.PeriodIndex(years, freq="Y") if kind is pd.PeriodIndex else years)
    with model_of(pr.HiddenMarkov, pm.Normal.dist([0, 5]), chain=lambda: STICKY, observed=y):
        assert str(pr.changepoints(state=1).summary()["start"].iloc[-1]) == "1240"
        assert str(pr.forecast(steps=2).summary().index[-1]) == "1281"
        assert len(pr.one_step_forecasts(start="1270").summary()) == 10
        pr.to_netcdf(pr.viterbi(), tmp_path / "regimes.nc")
        pr.plot_regimes()


@pytest.mark.filterwarnings("error")
def test_a_calendar_without_a_stated_frequency_is_continued_without_a_warning():
    y = pd.Series(Y[:5], pd.to_datetime([f"2020-0{month}-01" for month in range(1, 6)]))
    with model_of(pr.HiddenMarkov, pm.Normal.dist([0, 5]), chain=lambda: STICKY, observed=y):
        assert pr.forecast().summary().index[0] == pd.Timestamp("2020-06-01")


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_compare_takes_the_same_symbols_under_other_categories():
    weather = np.random.default_rng(0).choice(["dry", "wet"], 120)
    forms = {"plain": weather, "roomy": pd.Categorical(weather, ["wet", "snow", "dry"])}
    forms["other"] = weather[::-1]
    models = {name: model_of(pr.SwitchingCategorical, observed=y) for name, y in forms.items()}
    fits = {name: (model, sample(200, model=model)) for name, model in models.items()}
    with pytest.raises(ValueError, match="different data"):
        pr.compare(fits)
    del fits["other"]
    np.testing.assert_allclose(pr.compare(fits)["elpd_loo"], 120 * np.log(0.5), atol=4)


# Results

ATOMS = {
    "hurdle": lambda: pm.HurdleGamma.dist([0.15, 0.95], alpha=1, beta=[1, 0.15]),
    "censored": lambda: pm.Censored.dist(pm.Normal.dist([0, 2]), lower=-0.5, upper=2.0),
}


@pytest.mark.parametrize("name", ATOMS)
def test_residuals_of_a_law_with_a_mass_at_a_point_are_standard_normal(name):
    y = draw(pr.HiddenMarkov.dist(STICKY, ATOMS[name](), shape=3000), 1)
    with model_of(pr.HiddenMarkov, ATOMS[name](), chain=lambda: STICKY, observed=y):
        assert stats.kstest(pr.residuals(), "norm").pvalue > 1e-4


def test_residuals_of_angles_rounded_to_pi_are_standard_normal():
    angles = np.random.default_rng(0).vonmises(np.pi, 2.0, 3000)
    angles = np.where(abs(angles) > 3.1, np.pi * np.sign(angles), angles)
    law = pm.VonMises.dist([np.pi], 2.0)
    with model_of(pr.HiddenMarkov, law, chain=lambda: [[1.0]], observed=angles):
        found = pr.residuals().to_numpy()
    assert abs(found).max() < 6
    assert abs(found.mean()) < LIMIT / 3000**0.5


@pytest.mark.parametrize(
    "law",
    [
        lambda: pm.HurdleGamma.dist([0.3], alpha=2, beta=0.5),
        lambda: pm.HurdleLogNormal.dist([0.3], mu=1, sigma=0.4),
        lambda: pm.HurdlePoisson.dist([0.3], mu=1.5),
        lambda: pm.HurdleNegativeBinomial.dist([0.3], mu=1.5, alpha=3),
    ],
)
def test_the_summary_has_a_hurdles_mean_and_sd(law):
    grid = np.arange(200) if "int" in law().dtype else np.arange(0.0005, 80, 0.001)
    masses = np.exp(pm.logp(change_dist_size(law(), grid.shape), grid).eval()) * (grid[1] - grid[0])
    mean = masses @ grid
    with model_of(pr.HiddenMarkov, law(), chain=lambda: [[1.0]], observed=[0, 1, 3]):
        found = pr.summary().regimes.loc[0, ["mean", "sigma"]]
    np.testing.assert_allclose(found, [mean, (masses @ grid**2 - mean**2) ** 0.5], rtol=1e-5)


def test_multivariate_ess_of_sticky_chains():
    noise = np.random.default_rng(0).normal(size=(4, 5300, 5))
    draws = signal.lfilter([1], [1, -0.99], noise, axis=1)[:, 300:]
    found = pr.efficiency(xr.Dataset({"x": (("chain", "draw", "k"), draws)}))
    assert 1 / 1.5 < found["multivariate_ess"] / (20_000 * 0.01 / 1.99) < 1.5


def test_compare_warns_of_a_ranking_by_unreliable_scores():
    with pm.Model() as model:
        law = pm.Normal.dist(pm.Normal("mu", shape=1))
        pr.HiddenMarkov("y", [[1.0]], law, observed=[0.0, 0.1, 9.0, 0.2, 0.0])
    with pytest.warns(UserWarning, match=r"Pareto k is above 0.7 for \['only'\]"):
        pr.compare({"only": (model, fit_of(mu=RNG.normal(size=(400, 1))))})


def test_the_summary_does_not_advise_both_more_breaks_and_fewer():
    """The draws are at the limit, with two regimes alike that still pass for distinct in some."""
    with model_of(pr.SwitchingNormal, chain=lambda: pr.BreakChain("c", max_breaks=2), observed=Y):
        mu = RNG.normal([0, 0, 5], [0.9, 0.9, 0.2], (200, 3))
        others = {"y_zeta": np.ones(200), "y_kappa": np.ones(200), "c_n_breaks": np.full(200, 2)}
        idata = fit_of(y_mu=mu, y_sigma=np.ones((200, 3)), c_stay=np.full((200, 2), 0.9), **others)
        problems = " ".join(pr.summary(idata).problems)
    assert "fewer breaks" in problems
    assert "is reached" in problems
    assert "Raise" not in problems


def test_the_plot_draws_the_summarys_mean_of_an_autoregression():
    with pm.Model():
        pr.SwitchingAR("y", STICKY, [1.0, 0.0], [[0.8], [0.1]], 1, form="intercept", observed=Y)
        lines = pr.plot_regimes()[0].lines[1:]
        expected = np.array([1, 0]) + np.array([0.8, 0.1]) * Y[:-1].mean()
        np.testing.assert_allclose(pr.summary().regimes["mean"], expected)
    np.testing.assert_allclose([np.nanmax(line.get_ydata()) for line in lines], expected)


# PyMC's and ArviZ's own tools

#: NUTS takes over after `pm.do`, and its first, untuned trees would take minutes uncompiled.
SHORT_TREES = {"max_treedepth": 4, "early_max_treedepth": 4}


def test_do_on_a_shared_sigma_reaches_the_sampler():
    model = model_of(pr.SwitchingNormal, switching="mean", observed=Y)
    fixed = pm.do(model, {"y_sigma": [50.0, 50.0]})
    posterior = sample(100, tune=100, chains=1, model=fixed, nuts=SHORT_TREES).posterior
    assert float(posterior["y_mu"].std("draw").min()) > 2


def test_do_on_selected_coefficients_reaches_the_sampler():
    model = model_of(pr.SwitchingRegression, TABLE, select=True, observed=Y)
    fixed = pm.do(model, {"y_coef": np.zeros((2, 3))})
    idata = sample(50, tune=50, chains=1, model=fixed, nuts=SHORT_TREES)
    assert float(idata.posterior["y_sigma"].max("c_state").mean()) > 3  # 5 about a mean of zero


def test_a_conditioned_fit_predicts_the_spread_of_the_data():
    with model_of(
        pr.SwitchingNormal, chain=lambda: pr.DirichletChain("c", max_states=4), observed=Y
    ):
        best = pr.condition(sample(200), n_states=2)
        drawn = pm.sample_posterior_predictive(best, random_seed=0, progressbar=False)
    assert float(drawn.posterior_predictive["y"].std()) == pytest.approx(Y.std(), rel=0.2)


def test_drawing_predictions_does_not_make_the_data_count_twice():
    def results():
        return pr.summary(idata).regimes, float(pr.log_evidence(idata, random_seed=0))

    with model_of(pr.SwitchingNormal, observed=Y):
        idata = sample(200, tune=20)
        regimes, evidence = results()
        pm.sample_posterior_predictive(idata.isel(draw=slice(5)), progressbar=False)
        regimes_after, evidence_after = results()
    np.testing.assert_allclose(regimes_after, regimes)
    assert evidence_after == pytest.approx(evidence)


def test_regimes_that_swap_under_a_symmetric_matrix_fixed_by_do_are_aligned():
    with pm.do(model_of(pr.SwitchingNormal, observed=Y), {"c_P": np.array(STICKY)}):
        means = np.sort(pr.summary(sample(200)).regimes["mean"])
    np.testing.assert_allclose(means, Y.reshape(2, -1).mean(1), atol=LIMIT / 40**0.5)


def test_regimes_that_swap_under_an_uneven_matrix_are_called_blurred_and_not_alike():
    with model_of(pr.SwitchingNormal, chain=lambda: [[0.9, 0.1], [0.11, 0.89]], observed=Y):
        problems = " ".join(pr.summary(sample(200)).problems)
    assert "different numbers in different draws" in problems
    assert "alike" not in problems


@pytest.mark.slow
def test_smc_draws_are_aligned():
    model = model_of(pr.SwitchingNormal, observed=Y[20:60])
    options = {"progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample_smc(500, model=model, chains=2, cores=1, random_seed=1, **options)
    assert pr.state_probabilities(idata, model=model)[0].max() > 0.98


def test_our_steps_record_the_statistics_by_which_their_draws_are_known():
    steps = pr.RegimeGibbs, pr.PolyaGammaLogit, pr.SplitMerge
    assert {name for step in steps for name in step.stats_dtypes_shapes} == OWN_STATISTICS


@pytest.mark.parametrize(("cores", "tune"), [(1, 20), (2, 20), (1, 0)])
def test_a_step_used_again_gives_the_draws_of_a_new_one(cores, tune):
    with model_of(pr.SwitchingNormal, chain=lambda: pr.LogitChain("c", TABLE), observed=Y):
        steps = [[pr.RegimeGibbs(), pr.PolyaGammaLogit()] for _ in range(2)]
        sample(20, tune=20, seed=5, step=steps[1])
        fresh, again = (sample(20, tune=tune, step=step, cores=cores) for step in steps)
    np.testing.assert_allclose(again.posterior["y_mu"], fresh.posterior["y_mu"])


@pytest.mark.parametrize("y", [Y, Y.reshape(2, -1)], ids=["series", "panel"])
def test_the_stored_terms_pair_with_the_observations_and_warn_of_psense(y):
    with model_of(pr.SwitchingNormal, observed=y):
        idata = sample(200)
        pm.stats.compute_log_prior(idata, progressbar=False)
        with pytest.warns(UserWarning, match="az.psense"):
            pr.log_likelihood(idata)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
    assert idata.log_likelihood["y"].dims[2:] == get_group(idata, "observed_data")["y"].dims
    found = az.loo_pit(idata)["y"] if IS_PYMC_6 else az.loo_pit(idata, y="y")
    assert found.shape == y.shape
    assert stats.kstest(np.ravel(found), "uniform").pvalue > 1e-4


def test_loo_pit_takes_the_rows_that_are_no_gaps():
    with model_of(pr.SwitchingNormal, observed=pd.Series(Y).where(np.arange(80) != 7)):
        idata = sample(200)
        pr.log_likelihood(idata)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
    scored = idata.sel(y_time=idata.log_likelihood["y_time"].to_numpy())
    found = az.loo_pit(scored)["y"] if IS_PYMC_6 else az.loo_pit(scored, y="y")
    assert found.shape == (79,)
    assert stats.kstest(np.ravel(found), "uniform").pvalue > 1e-4
