"""Summaries of known predictive mixtures, against SciPy's root-finding and quadrature."""

from itertools import pairwise
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, optimize, stats

import pymc_regimes as pr
from pymc_regimes.posterior.forecasting import mixture_law
from tests import oracles, saved_fits
from tests.helpers import fit_of
from tests.mcmc import LIMIT

P = np.array([[0.8, 0.2], [0.35, 0.65]])
MU, SIGMA = np.array([0.0, 2.0]), np.array([1.0, 0.5])
Y = np.array([1.0, 0.0, 2.0, 1.0, 2.0])
BREAKS = [-np.inf, -30, -5, -1, 0, 0.5, 1, 2, 2.5, 5, 30, np.inf]


def area(function, low=-np.inf, high=np.inf):
    edges = np.unique(np.clip(BREAKS, low, high))
    return sum(integrate.quad(function, a, b, epsabs=1e-11)[0] for a, b in pairwise(edges))


def expected_row(cdf, actual):
    """Work out everything from a distribution function alone."""
    lower, median, upper = (
        optimize.brentq(lambda x, q=q: cdf(x) - q, -99, 99, xtol=1e-13) for q in (0.05, 0.5, 0.95)
    )
    mean = area(lambda x: 1 - cdf(x), 0) - area(cdf, high=0)
    return {
        "lower": lower,
        "median": median,
        "upper": upper,
        "mean": mean,
        "sd": (area(lambda x: 2 * x * ((x > 0) - cdf(x))) - mean**2) ** 0.5,
        "crps": area(lambda x: cdf(x) ** 2, high=actual)
        + area(lambda x: (1 - cdf(x)) ** 2, actual),
        "mafe_draws": area(cdf, high=actual) + area(lambda x: 1 - cdf(x), actual),
        "worst": lower - area(cdf, high=lower) / 0.05,
        "best": upper + area(lambda x: 1 - cdf(x), upper) / 0.05,
    }


def everything(outlook, actual=None):
    table = outlook.score(actual).assign(**outlook.summary())
    return table.assign(
        worst=outlook.expected_shortfall(0.05).values.ravel(),
        best=outlook.expected_shortfall(0.05, "upper").values.ravel(),
    )


def assert_row(row, expected, tolerance=2e-6):
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=tolerance, abs=tolerance)


CONTINUOUS = {
    "normal": (lambda: pm.Normal.dist(MU, SIGMA), stats.norm(MU, SIGMA).cdf),
    "student": (lambda: pm.StudentT.dist([4, 9], mu=MU), stats.t([4, 9], MU).cdf),
    "list": (
        lambda: [pm.Normal.dist(1, 2), pm.Exponential.dist(2)],
        lambda x: [stats.norm.cdf(x, 1, 2), stats.expon.cdf(2 * x)],
    ),
    "normal mixture": (
        lambda: pm.NormalMixture.dist([0.3, 0.7], [[0, 1], [2, 25]], [1, 0.5]),
        lambda x: stats.norm.cdf(x, [[0, 1], [2, 25]], [1, 0.5]) @ [0.3, 0.7],
    ),
    "other mixture": (
        lambda: pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(MU), pm.Laplace.dist(MU, 1)]),
        lambda x: 0.3 * stats.norm.cdf(x, MU) + 0.7 * stats.laplace.cdf(x, MU),
    ),
    "asymmetric": (
        lambda: pm.AsymmetricLaplace.dist(kappa=2.0, mu=MU, b=2.0),
        stats.laplace_asymmetric(2, MU, 0.5).cdf,
    ),
    "censored": (
        lambda: pm.Censored.dist(pm.Normal.dist(MU), lower=0, upper=2.5),
        lambda x: np.maximum(stats.norm.cdf(x, MU), x >= 2.5) * (x >= 0),
    ),
}


def two_steps(emission, y=Y):
    """Give a forecast, and the regimes' probabilities at its second step."""
    with pm.Model():
        pr.HiddenMarkov("y", P, emission, observed=y)
        ahead = pr.state_probabilities(kind="filtered").values[-1] @ P @ P
        return pr.forecast(steps=2, draws=2), ahead


@pytest.mark.filterwarnings("ignore:overflow", "ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_laws(name):
    emission, cdf = CONTINUOUS[name]
    outlook, ahead = two_steps(emission())
    assert outlook.exact.all()
    table = everything(outlook, [0.0, 0.7])
    assert_row(table.iloc[1], expected_row(lambda x: ahead @ cdf(x), 0.7))
    if name == "censored":  # a value on an atom at the edge of the interval is inside it
        assert table[["lower", "upper", "coverage"]].values[0].tolist() == [0, 2.5, 1]


COUNTS = {
    "poisson": (lambda: pm.Poisson.dist([1, 6]), stats.poisson([1, 6]).pmf),
    "too many to list": (
        lambda: pm.NegativeBinomial.dist(n=2, p=[0.4, 0.001]),
        stats.nbinom(2, [0.4, 0.001]).pmf,
    ),
    "inflated": (
        lambda: pm.ZeroInflatedPoisson.dist(0.75, [2, 5]),
        lambda k: 0.25 * (k == 0) + 0.75 * stats.poisson.pmf(k, [2, 5]),
    ),
}


@pytest.mark.parametrize("name", COUNTS)
def test_counts(name, monkeypatch):
    monkeypatch.setattr(mixture_law, "_CHEAP", 1000)
    emission, pmf = COUNTS[name]
    outlook, ahead = two_steps(emission())
    counts = np.arange(50_000)
    mass = pmf(counts[:, None]) @ ahead
    cdf, mean = mass.cumsum(), mass @ counts
    expected = {
        "mean": mean,
        "sd": (mass @ (counts - mean) ** 2) ** 0.5,
        "crps": ((cdf - (counts >= 3)) ** 2).sum(),
        "worst": np.diff(np.minimum(cdf, 0.05), prepend=0) @ counts / 0.05,
        "best": np.diff(np.maximum(cdf, 0.95), prepend=0.95) @ counts / 0.05,
    }
    row = everything(outlook, [0, 3]).iloc[1]
    assert_row(row, expected)
    assert (
        row[["lower", "median", "upper"]].tolist() == cdf.searchsorted([0.05, 0.5, 0.95]).tolist()
    )


@pytest.mark.parametrize("law", [pm.Normal, pm.Laplace])
def test_weights_that_just_miss_one_are_no_heavy_tail(law):
    members = law.dist(np.array([[0.0, 1, 2], [3, 4, 5]]), 1)
    rough, precise = (
        everything(two_steps(pm.Mixture.dist(np.full(3, third), members))[0], [0, 0])
        for third in (0.3333333, 1 / 3)
    )
    np.testing.assert_allclose(rough, precise, rtol=1e-6)


def test_a_law_without_moments_has_quantiles_and_a_crps():
    outlook, ahead = two_steps(pm.Cauchy.dist(MU, 1))
    row = everything(outlook, [0, 0]).iloc[1]
    assert np.isnan(row["mean"])
    assert row[["sd", "worst", "best"]].tolist() == [np.inf, -np.inf, np.inf]
    assert ahead @ stats.cauchy.cdf(outlook.quantiles(1e-5)[1], MU) == pytest.approx(1e-5)
    crps = area(lambda x: (ahead @ stats.cauchy.cdf(x, MU) - (x > 0)) ** 2)
    assert row["crps"] == pytest.approx(crps)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("law", [pm.Normal, pm.Logistic])
def test_units_change_nothing_else(law, unit):
    columns = ["mean", "sd", "lower", "upper", "crps", "worst"]
    plain, scaled = (
        everything(two_steps(law.dist(MU * c, SIGMA * c), Y * c)[0], [c, c])[columns] / c
        for c in (1.0, unit)
    )
    np.testing.assert_allclose(scaled, plain, rtol=1e-7)


N_DRAWS = 40
MUS = MU + 0.4 * np.random.default_rng(0).normal(size=(N_DRAWS, 2))
LAWS = {
    "normal": (lambda mu: pm.Normal.dist(mu, SIGMA), lambda mu: stats.norm(mu, SIGMA)),
    "logistic": (lambda mu: pm.Logistic.dist(mu, SIGMA), lambda mu: stats.logistic(mu, SIGMA)),
}


def uncertain_means(name, shifts):
    """Give one-step forecasts over many draws, and the distribution function at the last."""
    emission, law = LAWS[name]
    with pm.Model():
        mu = pm.Normal("mu", shape=2)
        pr.HiddenMarkov("y", P, emission(mu + shifts[:, None] if shifts.any() else mu), observed=Y)
        outlook = pr.one_step_forecasts(fit_of(mu=MUS), draws=2)
    ahead = np.tile(oracles.stationary(P), (N_DRAWS, 1))
    for y, shift in zip(Y[:-1], shifts, strict=False):
        joint = ahead * law(MUS + shift).pdf(y)
        ahead = joint / joint.sum(1, keepdims=True) @ P
    np.testing.assert_allclose(outlook.state_probabilities()[-1], ahead.mean(0))
    last = law(MUS + shifts[-1])
    return outlook, lambda x: (ahead * last.cdf(x)).sum() / N_DRAWS


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("slope", [0, 0.3])
@pytest.mark.parametrize("name", LAWS)
def test_mixtures_over_the_posterior(name, slope, is_large, monkeypatch):
    if is_large:  # in many chunks, most of them not kept, and with the economies of a costly job
        for setting, value in {"_VALUES_PER_CHUNK": 200, "_VALUES_KEPT": 300, "_CHEAP": 1}.items():
            monkeypatch.setattr(mixture_law, setting, value)
    outlook, cdf = uncertain_means(name, slope * np.arange(5))
    assert outlook.integrated_draws == N_DRAWS
    assert_row(everything(outlook).iloc[-1], expected_row(cdf, Y[-1]), 1e-5 if is_large else 1e-7)


def test_a_huge_job_thins_its_integrals_but_not_its_quantiles(monkeypatch):
    monkeypatch.setattr(mixture_law, "_MOST_EVALUATIONS", 1)
    monkeypatch.setattr(mixture_law, "_FEWEST_DRAWS", 20)
    outlook, cdf = uncertain_means("logistic", np.arange(5.0))
    assert outlook.integrated_draws == 20
    assert cdf(outlook.quantiles(0.01).values[-1]) == pytest.approx(0.01, rel=1e-8)


@pytest.mark.parametrize("scatter", [0.03, 0.4, 2.5])
def test_many_normals_add_up_however_they_are_scattered(scatter):
    mu, log_sd = scatter * np.random.default_rng(1).normal(size=(2, 600))
    law = stats.norm(mu, np.exp(log_sd))
    with pm.Model():
        emission = pm.Normal.dist(pm.Normal("mu"), pm.HalfNormal("sd"), shape=1)
        pr.HiddenMarkov("y", [[1.0]], emission, observed=Y)
        outlook = pr.forecast(fit_of(mu=mu, sd=law.std()))
    levels = np.array([1e-14, 1e-8, 0.01, 0.5, 0.9])
    found = law.cdf(outlook.quantiles(levels).values).mean(1)
    np.testing.assert_allclose(found, levels, rtol=1e-7)

    def distance(shift, sd):
        return stats.foldnorm.mean(abs(shift) / sd, scale=sd)

    error = distance(0.7 - mu, law.std()).mean()
    spread = distance(mu - mu[:, None], np.sqrt(law.var() + law.var()[:, None])).mean()
    expected = {"mean": mu.mean(), "sd": (mu.var() + law.var().mean()) ** 0.5, "mafe_draws": error}
    row = everything(outlook, 0.7).iloc[0]
    assert_row(row, expected, 1e-10)
    assert row["crps"] == pytest.approx(error - spread / 2, rel=1e-6)


def test_a_state_that_is_all_but_ruled_out_can_still_be_forecast():
    with pm.Model():
        chain = pr.Chain(np.eye(2), init=[0.5, 0.5])
        pr.HiddenMarkov("y", chain, pm.Normal.dist([0, 50], 1), observed=[0, 0, 50, 50])
        ahead = pr.one_step_forecasts()
        score = pr.forecast(observed=[0.0]).score(200.0)["log_score"].item()
    np.testing.assert_allclose(ahead.state_probabilities()[:, 0], [0.5, 1, 1, 1])
    assert score == pytest.approx(stats.norm.logpdf(150) - 1250)


def test_draws_are_settled_by_the_seed_whenever_they_are_read():
    rng = np.random.default_rng(5)
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist(pm.Data("mu", MU), SIGMA), observed=Y)
        at_once = pr.forecast(steps=2, draws=9, exact=False, random_seed=5).predictions
        first, second = (pr.forecast(steps=2, draws=9, random_seed=rng) for _ in range(2))
        pm.set_data({"mu": MU + 50})
    rng.random(), first.score([0, 0])
    assert (second.predictions["y"] != at_once["y"]).all()
    assert first.predictions.identical(at_once)


def test_value_at_risk_depends_on_neither_seed_nor_draws():
    with pm.Model() as model:
        pr.HiddenMarkov("y", P, pm.Normal.dist(pm.Normal("mu", shape=2), SIGMA), observed=Y)
        first, second = (pr.forecast(fit_of(mu=MUS), 2, draws=n, random_seed=n) for n in (3, 50))
    simulated = pr.forecast(fit_of(mu=MUS), 2, model=model, exact=False)
    assert not simulated.exact.any()
    assert simulated.quantiles(0.1).identical(
        simulated.predictions["y"].quantile(0.1, ["chain", "draw"])
    )
    found = first.quantiles([0.01, 0.5])
    assert found.identical(second.quantiles([0.01, 0.5]))
    like = first.predictions["y"].quantile([0.01, 0.5], ["chain", "draw"])
    assert found.identical(like.copy(data=found))
    assert first.quantiles(0.01).identical(found[0])
    pd.testing.assert_frame_equal(first.score([0, 1]), second.score([0, 1]))


@pytest.mark.parametrize("form", ["mean", "intercept"])
def test_an_autoregression_is_exact_one_step_ahead(form):
    rho = np.array([[0.6], [-0.3]])
    with pm.Model():
        pr.SwitchingAR("y", P, MU, rho, SIGMA, form=form, observed=Y)
        outlook = pr.forecast(steps=2, draws=50)
        ahead = pr.one_step_forecasts(observed=np.r_[Y, 0.7], start=0, draws=2)
        last = pr.state_probabilities(kind="filtered").values[-1]
        assert not pr.forecast(later=[np.nan], draws=2).exact.any()
    assert outlook.exact.values.tolist() == [True, False]
    law = stats.norm(MU + rho.T * (Y[-1] - MU[:, None] * (form == "mean")), SIGMA)
    expected = expected_row(lambda x: (last[:, None] * P * law.cdf(x)).sum(), 0.7)
    assert_row(everything(outlook, [0.7, 0]).iloc[0], expected)
    assert_row(everything(ahead).iloc[-1], expected)
    assert np.isnan(ahead.quantiles(0.5)[0])
    assert outlook.quantiles(0.1)[1] == outlook.predictions["y"][..., 1].quantile(0.1)
    np.testing.assert_allclose(outlook.state_probabilities()[1], last @ P @ P)


def test_a_state_space_is_exact_at_every_step():
    with pm.Model():
        pr.StateSpace("y", 1, 1, 0.3, 0.5, init_mean=0, init_cov=2, observed=[1.0])
        outlook = pr.forecast(steps=3, draws=2)
    law = stats.norm(2 / 2.5, (2 * 0.5 / 2.5 + 3 * 0.3 + 0.5) ** 0.5)
    assert_row(everything(outlook, [0, 0, 0.7]).iloc[2], expected_row(law.cdf, 0.7))


@pytest.mark.parametrize("is_stacked", [False, True])
def test_each_variable_of_a_multivariate_normal(is_stacked):
    means, cov = np.array([[0, 0, 1], [2, -3, 1.0]]), np.diag([1.0, 4, 9]) + 0.5
    emission = (
        pm.MvNormal.dist(means, cov) if is_stacked else [pm.MvNormal.dist(x, cov) for x in means]
    )
    outlook, ahead = two_steps(emission, np.column_stack([Y, -Y, Y]))
    law = stats.norm(means[:, 1], 4.5**0.5)
    row = everything(outlook, np.full((2, 3), 0.7)).loc[6, 1]
    assert_row(row, expected_row(lambda x: ahead @ law.cdf(x), 0.7))


@pytest.mark.parametrize("law", [pm.Normal, pm.Weibull])
def test_a_ragged_panel_with_durations_equals_its_series(law):
    def summary(y, first):
        with pm.Model() as model:
            chain = pr.DurationChain("c", 2, max_duration=3)
            pr.HiddenMarkov("y", chain, law.dist(first + MU, SIGMA), observed=y)
        values = {x.name: pm.draw(x, random_seed=0, mode="FAST_COMPILE") for x in model.free_RVs}
        outlook = pr.forecast(fit_of(**{k: [v] for k, v in values.items()}), 2, model=model)
        assert outlook.exact.all()
        return outlook.summary()

    series = [Y + 1, Y[:3] + 0.5]
    together = summary(series, np.array([1.0, 3.0])[:, None, None])
    apart = pd.concat([summary(series[0], 1.0), summary(series[1], 3.0)])
    np.testing.assert_allclose(together, apart, rtol=1e-7)


@pytest.mark.parametrize("kind", [x for x in saved_fits.KINDS if x not in ("categorical", "laws")])
def test_the_law_of_every_kind_of_model_agrees_with_its_draws(kind):
    fit = az.from_netcdf(Path(__file__).parents[1] / "saved" / "v1" / f"{kind}.nc")
    future = saved_fits.COVARIATES.get(kind, {})  # symbols, which two kinds hold, have no quantiles
    with saved_fits.build(kind):
        outlook = pr.forecast(fit, draws=400, random_seed=0, **future)
    assert outlook.exact.all() == (kind != "dynamic_quantile")
    levels = xr.DataArray([0.1, 0.5, 0.9], dims="quantile")
    draws, quantiles = outlook.predictions["y"], outlook.quantiles(levels)
    margin = LIMIT * np.sqrt(levels * (1 - levels) / 800)
    assert ((draws < quantiles).mean(["chain", "draw"]) < levels + margin).all()
    assert ((draws <= quantiles).mean(["chain", "draw"]) > levels - margin).all()


def test_a_forecast_keeps_the_data_that_it_was_made_with():
    with pm.Model():
        pr.HiddenMarkov("y", [[1.0]], pm.Normal.dist(pm.Data("mu", [3.0])), observed=Y)
        outlook = pr.forecast(draws=2)
        pm.set_data({"mu": [50.0]})
    assert outlook.quantiles(0.5).item() == pytest.approx(3)
    assert outlook.score(3.0)["log_score"].item() == pytest.approx(stats.norm.logpdf(0))
