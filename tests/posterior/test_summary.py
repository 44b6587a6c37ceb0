"""The summary's numbers against direct formulas, and its problems against planted ones."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_regimes as pr
from pymc_regimes._compat import set_group
from tests.posterior.test_convergence import MODELS, Y, as_fit, counted, draws_of, shifted

P = [[0.8, 0.2], [0.1, 0.9]]
TWO = np.array([1.0, 3.0])
close = np.testing.assert_allclose


def test_a_good_fit_has_the_numbers_of_its_draws_and_no_problems():
    draws = draws_of((2, 200))
    report = pr.summary(as_fit(draws), model=MODELS["gibbs"], prob=0.8)
    regimes, stay = report.regimes, draws["c_P"].diagonal(axis1=2, axis2=3)
    assert (report.converged, report.problems) == (True, [])
    close(regimes[["mean", "sigma"]].T, [draws[x].mean((0, 1)) for x in ("y_mu", "y_sigma")])
    bounds = np.quantile(draws["y_mu"], [0.1, 0.9], (0, 1))
    close(regimes[["mean_lower", "mean_upper"]].T, bounds, atol=0.005)
    close(regimes["duration"], np.median(1 / (1 - stay), (0, 1)))
    close(regimes["share"], 1 / 3, atol=0.002)
    assert max(map(len, str(report).splitlines())) <= 100


@pytest.mark.parametrize(
    ("length", "gap", "verdict"),
    [(1000, 0, "Converged"), (100, 0.8, "Too short to be sure"), (1000, 0.8, "NOT converged")],
)
def test_short_chains_a_little_apart_are_not_called_converged(length, gap, verdict):
    draws = draws_of((2, length))
    draws["y_mu"][0] += gap * draws["y_mu"].std((0, 1))
    assert f"\n{verdict}: 2 chains" in str(pr.summary(as_fit(draws), model=MODELS["gibbs"]))


LAWS = [
    (lambda: pm.Poisson.dist(TWO), stats.poisson(TWO)),
    (lambda: pm.NegativeBinomial.dist(n=TWO, p=0.3), stats.nbinom(TWO, 0.3)),
    (lambda: pm.Binomial.dist(5, TWO / 4), stats.binom(5, TWO / 4)),
    (lambda: pm.Bernoulli.dist(TWO / 4), stats.bernoulli(TWO / 4)),
    (lambda: pm.Gamma.dist(TWO, 2), stats.gamma(TWO, scale=0.5)),
    (lambda: pm.Exponential.dist(TWO), stats.expon(scale=1 / TWO)),
    (lambda: pm.LogNormal.dist(TWO, 0.5), stats.lognorm(0.5, scale=np.exp(TWO))),
    (lambda: pm.Laplace.dist(TWO, 2), stats.laplace(TWO, 2)),
    (lambda: pm.Beta.dist(TWO, 1), stats.beta(TWO, 1)),
    (lambda: [pm.Normal.dist(1, 2), pm.StudentT.dist(2, mu=3, sigma=2)], stats.norm(TWO, 2)),
    (
        lambda: pm.NormalMixture.dist([0.5, 0.5], TWO[:, None] + [-3, 3], 4),
        stats.norm(TWO, 5),
    ),
    (lambda: pm.ZeroInflatedPoisson.dist(0.5, 2 * TWO), stats.norm(TWO, (TWO + TWO**2) ** 0.5)),
]


@pytest.mark.parametrize(("law", "reference"), LAWS)
def test_mean_and_sigma_are_those_of_the_emission(law, reference):
    with pm.Model():
        pr.HiddenMarkov("y", P, law(), observed=[1.0, 1.0])
        regimes = pr.summary().regimes
    close(regimes[["mean", "sigma"]].T, [reference.mean(), reference.std()], rtol=1e-6)


def test_an_unlisted_law_shows_what_is_known_and_vectors_a_column_each():
    with pm.Model():
        pr.HiddenMarkov("a", P, pm.Weibull.dist(2.0, TWO), observed=[1.0, 2.0])
        frame = pd.DataFrame(np.arange(6.0).reshape(3, 2), columns=["u", "v"])
        law = pm.MvNormal.dist([[0, 1], [2, 3]], np.diag([4.0, 9.0]))
        pr.HiddenMarkov("b", P, law, observed=frame)
        report = pr.summary()
    close(report.regimes.loc["a", "mean"], stats.weibull_min(2, scale=TWO).mean(), rtol=1e-6)
    assert report.regimes.loc["a", "sigma"].isna().all()
    close(report.regimes.loc["b", ["mean[v]", "sigma[u]"]], [[1, 2], [3, 2]])
    assert "mean[v]" in str(report)


def test_a_regression_is_read_at_its_average_predictors_and_names_stay_text():
    X = pd.DataFrame({"<b>x": np.arange(60.0), "share": np.cos(np.arange(60))})
    coef = np.array([[1, 0.1, 0.2, 0.5], [2, -0.1, 0.3, 0.25]])
    with pm.Model(coords={"regime": ["<i>a", "b&c"]}):
        pr.SwitchingRegression("y", P, X, lags=1, observed=Y)
        report = pr.summary(as_fit({"y_coef": coef[None, None], "y_sigma": TWO[None, None]}))
    close(report.regimes["mean"], coef @ [1, *X[1:].mean(), Y[:-1].mean()])
    close(report.regimes[["intercept", "<b>x", "coef[share]", "lag 1"]], coef)
    parser, texts = HTMLParser(), []
    parser.handle_data = texts.append
    parser.feed(report._repr_html_())
    assert {"<i>a", "b&c", "<b>x"} <= set(texts)


@pytest.mark.parametrize(
    ("chain", "durations"),
    [
        (lambda: pr.Chain(np.tile(P, (30, 1, 1))), [5, 10]),
        (lambda: pr.Chain(P, [1, 0], end=1), [12, 18]),
        (lambda: pr.DurationChain("c", 2, max_duration=2, pmf=[[0.1, 0.1], [0, 0.5]]), [9.1, 3]),
    ],
    ids=["moving", "ending", "durations"],
)
def test_shares_and_durations_of_other_chains_and_of_a_mean_form(chain, durations):
    with pm.Model():
        y = np.repeat([0.0, 9.0], [12, 18])
        pr.SwitchingAR("y", chain(), [0, 9], [0.5], 0.5, start="reduced", observed=y)
        regimes = pr.summary().regimes
    close(regimes[["mean", "share", "duration"]].T, [[0, 9], [0.4, 0.6], durations], atol=1e-3)


def test_a_ragged_panel_counts_every_step_once():
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 20]), observed=[np.zeros(6), np.full(2, 20.0)])
        close(pr.summary().regimes["share"], [0.75, 0.25])


def test_an_unknown_count_shows_the_most_probable_and_whether_the_limit_is_reached():
    rng = np.random.default_rng(0)
    model, fit = counted(rng.choice([2, 3], (2, 200), p=[0.9, 0.1]))
    report, is_two = pr.summary(fit, model=model), fit.posterior["c_n_states"].to_numpy() == 2
    close(report.counts, [0, is_two.mean(), 1 - is_two.mean()])
    close(report.regimes["mean"], fit.posterior["y_mu"].to_numpy()[is_two, :2].mean(0))
    [problem] = report.problems  # two regimes leave one of the three levels unexplained
    assert "autocorrelation" in problem
    model, fit = counted(rng.choice([2, 3], (2, 200), p=[0.4, 0.6]))
    [problem] = pr.summary(fit, model=model).problems
    assert "Raise max_states" in problem


def with_regime(mean, sigma, spread=0.1):
    """Make the last regime another, which hands its observations to the middle one."""
    draws, rng = draws_of((2, 200)), np.random.default_rng(1)
    draws["y_mu"][..., 2] = rng.normal(mean, spread, (2, 200))
    draws["y_sigma"][..., 2] *= sigma / 0.75
    return draws


@pytest.mark.parametrize(
    ("draws", "y", "sentence"),
    [
        (shifted(draws_of()), Y, "chains disagree"),
        ({k: x.repeat(5, 1) for k, x in draws_of((2, 40), 2).items()}, Y, "effective draws"),
        (with_regime(100, 1), Y, "Regime 2 is hardly or never visited"),
        (with_regime(4, 0.5), Y[Y < 6], "Regimes 1 and 2 are alike"),
        (with_regime(8, 0.01, 0.001), np.where(Y > 6, 8, Y), "regime 2 has collapsed on ties"),
    ],
)
def test_each_planted_problem_is_named_alone(draws, y, sentence):
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 3), observed=y)
        report = pr.summary(as_fit(draws))
    # Taking a regime away also leaves its level in the residuals.
    [problem] = (x for x in report.problems if "never" not in sentence or "residuals" not in x)
    assert sentence in problem
    assert report.converged == (sentence != "chains disagree")


def test_a_continuous_state_lists_its_parameters_and_divergences():
    q = np.random.default_rng(0).lognormal(size=(2, 200))
    fit = as_fit({"q": q})
    set_group(fit, "sample_stats", xr.Dataset({"diverging": (("chain", "draw"), q > 5)}))
    with pm.Model():
        pr.StateSpace("y", 1, 1, pm.HalfNormal("q"), 1, init_mean=0, init_cov=9, observed=Y)
        report = pr.summary(fit)
    assert report.regimes.empty
    close(report.parameters.loc["q", "mean"], q.mean())
    assert f"{(q > 5).sum()} divergences" in str(report)
