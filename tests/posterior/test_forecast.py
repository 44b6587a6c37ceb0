"""Forecasts, scores, residuals and new data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import pymc_regimes as pr
from pymc_regimes._compat import IS_PYMC_6
from tests import oracles
from tests.helpers import draw, fit_of
from tests.mcmc import LIMIT
from tests.oracles import Enumeration

P = np.array([[0.8, 0.2], [0.35, 0.65]])
MU, SIGMA = np.array([0.0, 2.0]), np.array([1.0, 0.5])
Y = pd.Series([0.3, -1.2, 2.0, 1.4, 0.1, 2.6], pd.period_range("2020Q1", periods=6, freq="Q"))


def normal_model(y=Y, chain=P):
    with pm.Model() as model:
        pr.HiddenMarkov("y", chain, pm.Normal.dist(MU, SIGMA), observed=y)
    return model


def assert_mean(draws, expected):
    draws = np.asarray(draws).reshape(-1, *np.shape(expected))
    assert (abs(draws.mean(0) - expected) <= LIMIT * stats.sem(draws)).all()


def test_moments_tails_and_log_scores_match_closed_forms():
    outlook = pr.forecast(steps=3, model=normal_model(), draws=6000, random_seed=0)
    last = Enumeration(
        oracles.stationary(P), P, oracles.normal_terms(Y, MU, SIGMA), 6
    ).probabilities()[-1]
    shares = np.array([last @ np.linalg.matrix_power(P, h) for h in (1, 2, 3)])
    draws = outlook.predictions["y"]
    assert draws.dims == ("chain", "draw", "time")
    assert draws.indexes["time"].astype(str).tolist() == ["2021Q3", "2021Q4", "2022Q1"]
    assert_mean(draws, shares @ MU)
    assert_mean(draws**2, shares @ (MU**2 + SIGMA**2))
    assert_mean(outlook.predictions["y_state"], shares[:, 1])
    np.testing.assert_allclose(outlook.state_probabilities(), shares)

    z = (outlook.quantiles(0.05).to_numpy()[:, None] - MU) / SIGMA
    below = (shares * stats.norm.cdf(z)).sum(1)
    np.testing.assert_allclose(below, 0.05, rtol=1e-8)
    shortfall = (shares * (MU * stats.norm.cdf(z) - SIGMA * stats.norm.pdf(z))).sum(1) / below
    np.testing.assert_allclose(outlook.expected_shortfall(0.05), shortfall, rtol=1e-8)
    actual = np.array([1.0, np.nan, -0.5])
    densities = (shares * stats.norm.pdf(actual[:, None], MU, SIGMA)).sum(1)
    np.testing.assert_allclose(outlook.score(actual)["log_score"], np.log(densities))


@pytest.mark.parametrize("form", ["mean", "intercept"])
def test_autoregressive_forecasts_match_enumeration(form):
    rho, y = np.array([[0.6, -0.3], [0.2, 0.4]]), Y.to_numpy()[:5]
    with pm.Model():
        pr.SwitchingAR("y", P, MU, rho, SIGMA, form=form, observed=y)
        outlook = pr.forecast(steps=2, draws=5000, random_seed=0)
    terms = oracles.autoregressive_terms(np.append(y, [np.nan] * 2), MU, rho, SIGMA, form)
    exact = Enumeration(oracles.stationary(P), P, terms, 7)
    # Along one path the forecast is normal.
    levels, (first, second) = MU[exact.paths] * (form == "mean"), exact.paths[:, 5:].T
    means = np.tile(np.append(y, [0, 0]), (len(levels), 1))
    for t, regime in ((5, first), (6, second)):
        means[:, t] = MU[regime] + ((means - levels)[:, [t - 1, t - 2]] * rho[regime]).sum(1)
    variances = np.column_stack(
        [SIGMA[first] ** 2, SIGMA[second] ** 2 + (rho[second, 0] * SIGMA[first]) ** 2]
    )
    assert_mean(outlook.predictions["y"], exact.weights @ means[:, 5:])
    assert_mean(outlook.predictions["y"] ** 2, exact.weights @ (means[:, 5:] ** 2 + variances))
    densities = exact.weights @ stats.norm.pdf([1.0, 1.5], means[:, 5:], np.sqrt(variances))
    found = np.exp(outlook.score([1.0, 1.5])["log_score"].to_numpy())
    assert found[0] == pytest.approx(densities[0])
    assert abs(found[1] - densities[1]) < LIMIT * 0.4 / np.sqrt(5000)  # terms lie within (0, 0.8)


def test_a_break_chain_stays_in_its_last_regime_whatever_comes_later():
    model = normal_model(chain=pr.Chain([[0.9, 0.1], [0, 1]], init=[1, 0], end=1))
    assert (pr.forecast(steps=3, model=model, draws=200).predictions["y_state"] == 1).all()
    filtered = pr.state_probabilities(model=model, kind="filtered", later=[-2.0, -1.0])
    np.testing.assert_allclose(filtered[:6], pr.state_probabilities(model=model, kind="filtered"))
    np.testing.assert_allclose(filtered[5:, 1], 1)


FAMILIES = {
    "normal": lambda: (pr.HiddenMarkov, P, pm.Normal.dist(MU, SIGMA)),
    "counts": lambda: (pr.HiddenMarkov, P, pm.Poisson.dist([1, 6])),
    "bivariate": lambda: (
        pr.HiddenMarkov,
        P,
        pm.MvNormal.dist([[0, 0], [2, -3]], [[1, 0.5], [0.5, 1]]),
    ),
    "autoregression": lambda: (pr.SwitchingAR, P, MU, [0.5, -0.2], SIGMA),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_residuals_are_standard_normal_and_intervals_cover(family):
    kind, *arguments = FAMILIES[family]()
    y = draw(kind.dist(*arguments, shape=(1500, 2) if family == "bivariate" else 1500), 1)
    with pm.Model():
        kind("y", *arguments, observed=y)
        residuals = pr.residuals().to_numpy().reshape(1500, -1)[2:, -1]
        scores = pr.one_step_forecasts(start=2, draws=400, random_seed=0).score()
        terms = pr.log_likelihood(kind="one_step").to_numpy().ravel()[-1498:]
    assert stats.kstest(residuals, "norm").pvalue > 1e-4
    assert abs(np.corrcoef(residuals[1:], residuals[:-1])[0, 1]) < LIMIT / np.sqrt(1500)
    excess = scores["coverage"].mean() - 0.9  # whole numbers on an interval's edge add to it
    assert -LIMIT < excess / np.sqrt(0.09 / 1500) < (np.inf if family == "counts" else LIMIT)
    np.testing.assert_allclose(scores["log_score"].to_numpy().reshape(1498, -1)[:, 0], terms)


def test_later_data_continue_the_filter_and_another_series_restarts_it():
    short, whole = normal_model(Y[:4]), normal_model()
    for kind in ("filtered", "smoothed"):
        expected = pr.state_probabilities(model=whole, kind=kind)
        for new in ({"later": Y[4:]}, {"later": Y[4:].tolist()}, {"observed": Y}):
            assert pr.state_probabilities(model=short, kind=kind, **new).identical(expected)
    np.testing.assert_array_equal(
        pr.viterbi(model=short, observed=Y[2:]), pr.viterbi(model=normal_model(Y[2:]))
    )
    found = pr.forecast(steps=2, model=short, later=Y[4:], draws=50, random_seed=0).predictions
    assert found.identical(pr.forecast(steps=2, model=whole, draws=50, random_seed=0).predictions)


def test_a_one_step_forecast_never_looks_ahead():
    model, altered = normal_model(Y[:2]), Y.mask(Y.index >= Y.index[4], 2.0)
    first, second = (
        pr.one_step_forecasts(model=model, observed=y, draws=50, random_seed=0).predictions["y"]
        for y in (Y, altered)
    )
    np.testing.assert_array_equal(first[..., :3], second[..., :3])
    assert (first[..., 3] != second[..., 3]).any()


X = pd.DataFrame({"rain": np.arange(6.0), "wind": np.cos(np.arange(6))}, Y.index)


@pytest.fixture(scope="module")
def regression():
    with pm.Model() as model:
        pr.SwitchingRegression("y", pr.LogitChain("c", X[["wind"]]), X, observed=Y)
    moves = [[[0, 100.0]], [[0, -100.0]]]  # the sign of the wind decides the regime
    return model, fit_of(c_coef=[moves], y_coef=[[[0, 1, 0], [5, 0, 1.0]]], y_sigma=[[1.0, 1.0]])


def test_future_covariates_drive_the_series_and_the_regime(regression):
    model, fit = regression
    future = pd.DataFrame({"wind": [1.0, -1.0], "rain": [10.0, 20.0]})  # in another order
    outlook = pr.forecast(
        fit, 2, model=model, X=future, Z=future[["wind"]], draws=500, random_seed=0
    )
    assert (outlook.predictions["y_state"] == [1, 0]).all()
    assert_mean(outlook.predictions["y"], [6.0, 20.0])


def test_future_values_of_pm_data():
    with pm.Model():
        x = pm.Data("x", np.arange(6.0))
        pr.HiddenMarkov("y", P, pm.Normal.dist(x[:, None] + np.zeros(2), SIGMA), observed=Y)
        assert_mean(
            pr.forecast(steps=2, data={"x": [30, 40]}, random_seed=0).predictions["y"], [30, 40]
        )
        with pytest.raises(ValueError, match=r"data=\{'x': ...\}, with one row for each of the 2"):
            pr.forecast(steps=2)
    with pm.Model(), pytest.raises(ValueError, match="Hold each covariate in pm.Data"):  # noqa: PT012
        pr.HiddenMarkov("y", P, pm.Normal.dist(np.arange(12.0).reshape(6, 2)), observed=Y)
        pr.forecast(steps=2)


@pytest.mark.parametrize(
    ("message", "new"),
    [
        (r"Z= is missing.*\['wind'\].*each of the 2 new steps", {"X": X[:2]}),
        (r"X has shape \(3, 2\), but needs \(2, 2\)", {"X": X[:3], "Z": X[["wind"]][:2]}),
        (r"X needs the 2 columns \['rain', 'wind'\]", {"X": X[["rain"]][:2], "Z": X[:2]}),
        ("X is NaN at row 0", {"X": X.shift()[:2], "Z": X[:2]}),
        ("runs backwards|repeats", {"later": Y[:2]}),
    ],
)
def test_bad_new_data_is_named(regression, message, new):
    with pytest.raises(ValueError, match=message):
        pr.forecast(regression[1], 2, model=regression[0], **new)


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.date_range("2020-01-31", periods=6, freq="ME"), pd.Timestamp("2020-07-31")),
        (
            pd.date_range("2020-03-23", periods=6, tz="Europe/Paris"),
            pd.Timestamp("2020-03-29", tz="Europe/Paris"),
        ),
        (pd.bdate_range("2020-06-01", "2020-06-26").delete(7), pd.Timestamp("2020-06-29")),
        (pd.Index(range(1950, 1980, 5)), 1980),
        (pd.to_datetime(["2020-01-01", "2020-01-04", "2020-03-01"]), 3),
    ],
)
def test_future_dates_follow_the_index(index, expected):
    outlook = pr.forecast(model=normal_model(pd.Series(0.0, index)), draws=2)
    assert outlook.predictions.indexes["time"].tolist() == [expected]


@given(st.lists(st.floats(-100, 100), min_size=1, max_size=30), st.floats(-100, 100))
def test_crps_equals_its_definition(draws, observed):
    x = np.array(draws)
    expected = abs(x - observed).mean() - abs(x - x[:, None]).mean() / 2
    assert pr.crps(draws, observed) == pytest.approx(expected, abs=1e-9)


def test_scores_of_labelled_draws():
    with pm.Model():  # PyMC has no distribution function for this law
        pr.HiddenMarkov("y", P, pm.SkewNormal.dist(mu=MU, sigma=SIGMA, alpha=1), observed=Y)
        outlook = pr.forecast(steps=2, draws=300, random_seed=0)
    assert not outlook.exact.any()
    draws, actual = outlook.predictions["y"], np.array([1.0, 9.0])
    scores = outlook.score(actual)
    np.testing.assert_allclose(
        pr.crps(draws, actual), [pr.crps(draws[0, :, h].values, actual[h]) for h in range(2)]
    )
    np.testing.assert_allclose(scores["crps"], pr.crps(draws.to_numpy(), actual))
    np.testing.assert_allclose(scores["msfe_draws"], scores["msfe"] + draws[0].var("draw"))
    np.testing.assert_allclose(scores["mafe"], abs(draws[0].mean("draw") - actual))
    assert scores["coverage"].tolist() == [1, 0]


TABLE = pd.DataFrame({"north": Y, "south": Y.to_numpy()[::-1]})


@pytest.mark.parametrize("is_multivariate", [False, True])
def test_scores_match_what_happened_by_its_labels(is_multivariate):
    emission = (
        pm.MvNormal.dist([[0, 0], [2, -3]], np.eye(2)) if is_multivariate else pm.Normal.dist(MU)
    )
    with pm.Model():
        pr.HiddenMarkov("y", P, emission, observed=TABLE[:4])
        outlook = pr.forecast(steps=2, draws=50, random_seed=0)
    later, draws = TABLE[4:], outlook.predictions["y"]
    plain = later.to_numpy() if is_multivariate else later.to_numpy().T
    shuffled = later.iloc[::-1, ::-1]
    array = draws[0, 0].drop_vars(["chain", "draw"]).copy(data=plain)[::-1, ::-1].T
    for actual in (later, shuffled, dict(shuffled.items()), array):
        assert outlook.score(actual)["observed"].tolist() == plain.ravel().tolist()
        np.testing.assert_allclose(pr.crps(draws, actual), pr.crps(draws.values, plain))
    for score in (outlook.score, lambda actual: pr.crps(draws, actual)):
        with pytest.raises(ValueError, match="lacks the dates '2021Q1', '2021Q2'"):
            score(TABLE[:2])
        with pytest.raises(ValueError, match="unknown .* 'east'"):
            score(later.rename(columns={"north": "east"}))


def test_scores_of_one_series_refuse_other_dates():
    outlook = pr.forecast(steps=2, model=normal_model(Y[:4]), draws=20)
    draws = outlook.predictions["y"]
    table = draws[0].to_pandas()
    for sample in (draws, table, draws[0].rename(draw="sample")):
        np.testing.assert_allclose(
            pr.crps(sample, Y[4:][::-1]), pr.crps(table.values, Y.values[4:])
        )
        with pytest.raises(ValueError, match="unknown dates '2020Q1'"):
            pr.crps(sample, Y[:2])
    with pytest.raises(ValueError, match="actual .*lacks the dates '2021Q1'"):
        outlook.score(Y[:2])


@pytest.mark.parametrize("lags", [0, 2])
def test_durations_and_stationary_shares(lags):
    with pm.Model():
        pr.SwitchingAR("y", P, MU, np.zeros(lags), 1, observed=Y)
        np.testing.assert_allclose(pr.transition_probabilities(), P)
        np.testing.assert_allclose(pr.stationary_probabilities(), oracles.stationary(P))
        np.testing.assert_allclose(pr.expected_durations(), [5, 1 / 0.35])


def test_effective_sizes_of_a_known_process():
    noise = np.random.default_rng(0).normal(size=(40_000, 3))
    values = signal.lfilter([1], [1, -0.5], noise, axis=0)
    sizes = pr.efficiency(fit_of(x=values, total=values.sum(1), constant=np.ones(40_000)))
    # An AR(1) with coefficient 0.5 is worth a third of its length; 200 batches estimate it.
    assert abs(np.log(sizes["multivariate_ess"] * 3 / 40_000)) < LIMIT * np.sqrt(2 / 200 / 3)
    assert sizes["min_ess"] == pytest.approx(40_000 / 3, rel=0.15)


def test_a_forecast_can_be_scored_against_one_outcome_and_then_another():
    outlook = pr.forecast(model=normal_model())
    shares = outlook.state_probabilities().to_numpy()[0]
    for actual in (0.0, 3.0):
        expected = np.log(shares @ stats.norm(MU, SIGMA).pdf(actual))
        assert outlook.score([actual])["log_score"].item() == pytest.approx(expected)


LEVELS = {
    "stacked": lambda x, y: pr.HiddenMarkov("y", P, pm.Normal.dist(x[:, None] + MU), observed=y),
    "listed": lambda x, y: pr.HiddenMarkov(
        "y", P, [pm.Normal.dist(x), pm.Laplace.dist(x + 2, 1)], observed=y
    ),
    "mixture": lambda x, y: pr.HiddenMarkov(
        "y", P, pm.NormalMixture.dist([0.3, 0.7], x[:, None, None] + np.outer(MU, MU)), observed=y
    ),
    "streams": lambda x, y: pr.HiddenMarkov(
        "y", P, {"a": pm.Normal.dist(x[:, None] + MU)}, observed=pd.DataFrame({"a": y})
    ),
    "lags": lambda x, y: pr.SwitchingAR("y", P, x[:, None] + MU, [0.5, 0.3], 1.0, observed=y),
}


@pytest.mark.filterwarnings("ignore:.*gap")
@pytest.mark.parametrize("name", LEVELS)
def test_a_forecast_simulates_only_its_last_steps_to_the_same_effect(name, monkeypatch):
    level = 3.0 * np.arange(12)
    y = np.r_[level[:9] + 1, level[9] + 9, np.nan, level[11] + 1]
    with pm.Model() as model:
        LEVELS[name](pm.Data("x", level), y)

    def simulate():
        outlook = pr.forecast(model=model, steps=2, draws=400, data={"x": [50, -50]}, random_seed=0)
        return outlook._fit._recent[0], outlook.predictions["y"].to_numpy().reshape(-1, 2)

    start, short = simulate()
    assert start == (8 if name == "lags" else 12)  # the last two lags without a gap
    if name == "mixture" and not IS_PYMC_6:
        pytest.skip("PyMC 5 fixes the length of a mixture, so only its last steps can be drawn")
    monkeypatch.setattr(type(model["y"].owner.op.structure.emission), "from_step", lambda *_: None)
    start, whole = simulate()
    assert start == 0
    error = np.hypot(stats.sem(short), stats.sem(whole))
    assert (abs(short.mean(0) - whole.mean(0)) < LIMIT * error).all()
