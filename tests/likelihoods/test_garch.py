"""Switching GARCH at given parameters: its density, its draws, and what follows a fit."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_regimes as pr
from tests import oracles
from tests.helpers import (
    assert_gradient_matches_differences,
    draw,
    fit_of,
    observed_logp,
    shared_table,
)
from tests.likelihoods import garch
from tests.likelihoods.discrete import quick_graphs  # noqa: F401
from tests.likelihoods.garch import NORMAL, STUDENT, P
from tests.mcmc import LIMIT

Y = np.array([np.nan, 0.7, -2.5, 0.0, 1.9, np.nan, np.nan, -0.4, 3.0, -1.2])
each_law = pytest.mark.parametrize("given", [NORMAL, STUDENT], ids=["normal", "student"])


def model_of(y, given, chain=P, **options):
    with pm.Model() as model:
        pr.SwitchingGARCH("y", chain, **given, observed=y, **options)
    return model


@each_law
def test_the_density_is_that_of_a_plain_filter(given):
    assert observed_logp(model_of(Y, given)) == pytest.approx(garch.log_likelihood(Y, **given))


@pytest.mark.slow
def test_the_reference_likelihoods_of_the_swiss_index():
    y = shared_table("smi_daily")["log_return"]
    first = {"omega": [0.021631876185, 0.020659831566], "alpha": [0.087024443479, 0.005396009353]}
    first["beta"] = [0.881493722371, 0.994040728662]
    second = {"omega": [0.2071, 0.0922], "alpha": [0.0005, 0.0052], "gamma": [0.2137, 0.1516]}
    second |= {"beta": [0.5264, 0.8716], "nu": 9.2469}
    for given, calm, expected in (
        (first, np.array([0.978348086740, 0.998703301894]), -3389.296243),
        (second, np.array([0.9977, 0.0027]), -3350.847004),
    ):
        model = model_of(y, given | {"mu": 0}, np.column_stack([calm, 1 - calm]))
        assert observed_logp(model) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("nu", [None, 6.0])
def test_one_regime_is_the_garch_of_arch(nu):
    arch = pytest.importorskip("arch.univariate")
    y, given = np.random.default_rng(0).standard_t(5, 200), [0.1, 0.05, 0.12, 0.8]
    process, law = arch.GARCH(1, 1, 1), arch.StudentsT() if nu else arch.Normal()
    errors, h, start = y - 0.2, np.empty(200), 0.1 / (1 - 0.05 - 0.06 - 0.8)
    process.compute_variance(np.array(given), errors, h, start, process.variance_bounds(errors))
    terms = law.loglikelihood([nu] if nu else [], errors, h, individual=True)
    given = dict(zip(("omega", "alpha", "gamma", "beta"), given, strict=True))
    with model_of(y, given | {"mu": 0.2, "nu": nu}, [[1.0]]):
        np.testing.assert_allclose(pr.log_likelihood(kind="one_step")[0, 0], terms[1:], rtol=1e-10)
        np.testing.assert_allclose(pr.volatility(), h**0.5, rtol=1e-10)


def test_the_gradient_matches_differences_on_a_ragged_panel_with_gaps():
    options = {"asymmetric": True, "tails": "student"}
    assert_gradient_matches_differences(model_of([Y, Y[1:5]], {}, **options))


def test_parameters_may_vary_by_series_and_time():
    rng, panel = np.random.default_rng(0), np.array([Y, Y[::-1]])
    mu, omega = rng.normal(size=(2, 10)), rng.uniform(0.1, 1, (2, 10, 2))
    beta = np.array([0.3, 0.7]).reshape(2, 1, 1)
    expected = sum(
        garch.log_likelihood(y, **STUDENT | {"mu": mu[n], "omega": omega[n], "beta": beta[n] / 2})
        for n, y in enumerate(panel)
    )
    model = model_of(panel, STUDENT | {"mu": mu, "omega": omega, "beta": beta / 2})
    assert observed_logp(model) == pytest.approx(expected)


def test_a_series_of_a_panel_keeps_its_own_parameters():
    frame, omega = pd.DataFrame({"a": Y, "b": Y[::-1]}), np.array([[[0.1, 1.0]], [[0.4, 3.0]]])
    with model_of(frame, NORMAL | {"omega": omega}):
        found = pr.log_likelihood(kind="one_step", observed=frame[["b"]]).sum()
    assert found == pytest.approx(garch.log_likelihood(Y[::-1], **NORMAL | {"omega": omega[1]}))


def test_variables_that_leave_no_long_run_variance_have_no_density():
    with pm.Model() as model:
        pr.SwitchingGARCH("y", P, **NORMAL | {"beta": pm.Normal("beta")}, observed=Y)
    logp = model.compile_logp()
    with np.errstate(all="ignore"):
        assert np.isfinite(logp({"beta": 0.79}))
        assert [logp({"beta": x}) for x in (0.81, -0.01)] == [-np.inf] * 2


@each_law
def test_draws_are_uniform_under_their_own_one_step_laws(given):
    y = np.full((1500, 8), np.nan)
    y[:, 0] = -3.0
    drawn = draw(model_of(y, given)["y"], 1)
    assert (drawn[:, 0] == -3).all()
    residuals = pr.residuals(model=model_of(drawn, given)).to_numpy()[:, 1:]
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 1e-4
    sizes = abs(residuals) - np.sqrt(2 / np.pi)
    for x in (sizes, sizes * abs(drawn[:, :-1]).clip(max=3), sizes * np.sign(drawn[:, :-1])):
        assert abs(x.mean()) < LIMIT * x.std() / np.sqrt(x.size)


@each_law
def test_one_step_results_follow_the_whole_past(given):
    predicted, _, terms = garch.filtered(Y, **given)
    laws, is_scored = garch.laws(Y, **given), np.isfinite(Y) & (np.arange(10) > 1)
    with model_of(Y[:4], given):
        ahead = pr.one_step_forecasts(later=Y[4:])
        residuals = pr.residuals(observed=Y)
    cdf = (predicted * laws.cdf(Y[:, None])).sum(1)
    np.testing.assert_allclose(residuals, np.where(is_scored, stats.norm.ppf(cdf), np.nan))
    np.testing.assert_allclose(ahead.score()["log_score"], np.where(is_scored, terms, np.nan)[4:])
    limits = np.r_[np.zeros(4), ahead.quantiles(0.01)]
    np.testing.assert_allclose((predicted * laws.cdf(limits[:, None])).sum(1)[7:], 0.01, 1e-7)


@each_law
def test_the_first_step_of_a_forecast_is_exact_and_the_next_are_simulated(given):
    extended = np.r_[Y, np.nan]
    chances, laws = garch.filtered(extended, **given)[0][-1], garch.laws(extended, **given)

    def density(x):
        return chances @ laws.pdf(x)[-1]

    with model_of(Y, given):
        outlook = pr.forecast(steps=2, draws=1500, random_seed=0)
    assert outlook.exact.values.tolist() == [True, False]
    limit = float(outlook.quantiles(0.05)[0])
    assert chances @ laws.cdf(limit)[-1] == pytest.approx(0.05)
    shortfall = integrate.quad(lambda x: x * density(x), -np.inf, limit)[0] / 0.05
    assert float(outlook.expected_shortfall(0.05)[0]) == pytest.approx(shortfall, rel=1e-5)
    first = outlook.predictions["y"].to_numpy()[0, :, 0]
    assert stats.kstest(laws.cdf(first[:, None, None])[:, -1] @ chances, "uniform").pvalue > 1e-4

    # The score of the second step averages over the first, and is not told what it was.
    scores = outlook.score([9.0, -4.0])["log_score"].to_numpy()
    grid = np.linspace(-25, 25, 101)
    weights = np.array([density(x) for x in grid]) * (grid[1] - grid[0])
    second = np.exp([garch.filtered(np.r_[Y, x, -4.0], **given)[2][-1] for x in grid])
    mean = weights @ second
    assert scores[0] == pytest.approx(np.log(density(9.0)))
    assert abs(np.exp(scores[1]) - mean) < LIMIT * np.sqrt(weights @ (second - mean) ** 2 / 1500)


def test_volatility_weighs_the_variances_by_each_kind_of_probability():
    y = pd.Series(Y, pd.bdate_range("2024-01-01", periods=10))
    h, (predicted, filtered, _) = garch.variances(Y, **STUDENT), garch.filtered(Y, **STUDENT)
    with model_of(y, STUDENT):
        smoothed = pr.state_probabilities().to_numpy()
        for kind, p in {"predicted": predicted, "filtered": filtered, "smoothed": smoothed}.items():
            found = pr.volatility(kind=kind)
            np.testing.assert_allclose(found**2, (p * h).sum(1))
        assert found.indexes["time"].equals(y.index)
        whole, future = pr.volatility(steps=3), pr.volatility(kind="forecast", steps=3)
    np.testing.assert_allclose(whole, np.r_[found, future])
    assert future.indexes["time"].equals(pd.bdate_range("2024-01-15", periods=3))


def test_forecast_volatility_is_the_sum_over_all_future_paths():
    extended, expected = np.r_[Y, np.nan], np.zeros(4)
    omega, alpha, gamma, beta = (np.array(STUDENT[x]) for x in ("omega", "alpha", "gamma", "beta"))
    for path in np.ndindex(2, 2, 2, 2):
        chance = garch.filtered(extended, **STUDENT)[0][-1, path[0]] * P[path[:-1], path[1:]].prod()
        h = garch.variances(extended, **STUDENT)[-1]
        for t, k in enumerate(path):
            expected[t] += chance * h[k]
            h = omega + (alpha + gamma / 2) * h[k] + beta * h
    with model_of([np.r_[Y, Y], Y], STUDENT):
        found = pr.volatility(kind="forecast", steps=4)
    np.testing.assert_allclose(found[1] ** 2, expected)


def test_forecast_volatility_is_that_of_simulated_paths_with_durations_and_ragged_series():
    with pm.Model():
        chain = pr.DurationChain("c", 2, max_duration=3, pmf=[[0.1, 0.6, 0.1], [0.5, 0.1, 0.1]])
        pr.SwitchingGARCH("y", chain, **NORMAL, observed=[Y, Y[:3]])
        exact = pr.volatility(kind="forecast", steps=4).to_numpy()
        drawn = pr.forecast(steps=4, draws=2000, random_seed=0).predictions["y"].to_numpy()[0]
    squares = (drawn - NORMAL["mu"]) ** 2
    assert (abs(squares.mean(0) - exact**2) < LIMIT * stats.sem(squares)).all()


def test_volatility_is_averaged_over_the_draws():
    with pm.Model():
        pr.SwitchingGARCH("y", P, **NORMAL | {"mu": pm.Normal("m")}, observed=Y)
        each, mean = (pr.volatility(fit_of(m=[0.0, 2.0]), per_draw=x) for x in (True, False))
    np.testing.assert_allclose(each[0, 1], pr.volatility(model=model_of(Y, NORMAL | {"mu": 2})))
    np.testing.assert_allclose(mean, each.mean(["chain", "draw"]))


def test_the_plot_shows_the_volatility_and_its_forecast():
    with model_of(pd.DataFrame({"$a": Y, "b": Y[::-1]}), NORMAL):
        ax, found = pr.plot_volatility(steps=2, series="b"), pr.volatility(steps=2).sel(series="b")
        assert len(pr.plot_volatility(kind="forecast", series="$a").lines) == 1
    sizes, past, future = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(sizes[:10], abs(Y[::-1]))
    np.testing.assert_allclose(np.r_[past, future], found)


def test_no_return_can_be_left_out_and_other_models_have_no_volatility():
    with model_of(Y, NORMAL):
        with pytest.raises(ValueError, match="leave_future_out"):
            pr.log_likelihood()
        scores = pr.leave_future_out(start=7)["elpd"]
    np.testing.assert_allclose(scores, garch.filtered(Y, **NORMAL)[2][7:])
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist(0, [1, 2]), observed=Y)
        with pytest.raises(TypeError, match="not a SwitchingGARCH"):
            pr.volatility()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mu": [0, 1]}, "common to the regimes"),
        ({"omega": [1, 2, 3]}, r"omega has shape \(3,\)"),
        ({"omega": [1, 0]}, "omega must be finite and greater than 0"),
        ({"alpha": -0.1}, "alpha must be at least 0"),
        ({"beta": np.nan}, "beta must be finite"),
        ({"alpha": 0.1, "gamma": -0.2}, "could make the variance negative"),
        ({"alpha": 0.06, "beta": [0.5, 0.94]}, "must be below 1"),
        ({"nu": 2}, "nu must be finite and greater than 2"),
        ({"tails": "t"}, "tails must be one of"),
        ({"asymmetric": "yes"}, "asymmetric must be one of"),
    ],
)
def test_bad_parameters_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        model_of(Y, given)


@pytest.mark.parametrize(
    "given", [{}, {"alpha": 0.3}, {"gamma": [0.2, 1.0]}, {"beta": 0.9}, {"omega": 2, "alpha": 0.1}]
)
def test_the_prior_keeps_every_regime_stationary_beside_what_is_given(given):
    model = model_of(Y, given, oracles.sticky(2), asymmetric=True)
    names = [x for x in ("omega", "alpha", "gamma", "beta") if x not in given]
    assert not any(f"y_{x}" in model for x in given)
    drawn = dict(zip(names, draw([model[f"y_{x}"] for x in names], 100), strict=True)) | given
    assert all(np.min(x) > 0 for x in drawn.values())
    assert (drawn["alpha"] + np.divide(drawn["gamma"], 2) + drawn["beta"] < 1).all()
