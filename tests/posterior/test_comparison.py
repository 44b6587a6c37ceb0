"""Pointwise likelihoods and the criteria built on them."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_regimes as pr
from pymc_regimes._compat import psis_loo
from pymc_regimes.posterior.checking.efficiency import standard_error
from tests import oracles
from tests.helpers import fit_of, observed_logp, sample
from tests.mcmc import LIMIT
from tests.sampling.test_gibbs import simulate

Y = np.array([0.3, -1.2, np.nan, 1.4, 0.1, 2.6])
MOVING = np.random.default_rng(0).dirichlet([2, 2], (6, 2))
LIKELIHOODS = {
    "constant": lambda y: pr.HiddenMarkov(
        "y", oracles.sticky(2), pm.Normal.dist([0, 2]), observed=y
    ),
    "with an end": lambda y: pr.HiddenMarkov(
        "y", pr.Chain(MOVING, end=0), pm.Normal.dist([0, 2]), observed=y
    ),
    "state space": lambda y: pr.StateSpace(
        "y", [[0.5, 1], [0, 0.9]], [1, 0], [0.3, 0.1], 0.5, init_mean=0, init_cov=2, observed=y
    ),
}


def build(name, y):
    with pm.Model() as model:
        LIKELIHOODS[name](y)
    return model


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_terms_are_differences_of_whole_likelihoods(name):
    model, seen = build(name, Y), [0, 1, 3, 4, 5]
    whole, loo = observed_logp(model), pr.log_likelihood(model=model)
    without = [observed_logp(build(name, np.where(np.arange(6) == t, np.nan, Y))) for t in seen]
    assert loo["time"].to_numpy().tolist() == seen
    np.testing.assert_allclose(loo[0, 0], whole - np.array(without))
    assert float(pr.log_likelihood(model=model, kind="one_step").sum()) == pytest.approx(whole)


def test_an_autoregression_has_one_step_terms_and_points_to_leave_future_out():
    with pm.Model() as model:
        pr.SwitchingAR("y", oracles.sticky(2), [0, 2], [0.5], 1, observed=Y[3:])
        assert float(pr.log_likelihood(kind="one_step").sum()) == pytest.approx(
            observed_logp(model)
        )
        with pytest.raises(ValueError, match="leave_future_out"):
            pr.log_likelihood()


DATA = simulate([0, 3], [1, 1], 60, stay=0.85)
PRIOR = pr.NormalPrior(1.5, precision_rate=(4, 2))


def fit_normal(y, n_states=2, draws=1000):
    with pm.Model() as model:
        pr.SwitchingNormal("y", pr.DirichletChain("c", n_states), prior=PRIOR, observed=y)
        return model, sample(draws)


@pytest.fixture(scope="module")
def fitted():
    return fit_normal(DATA)


def refitted_score(y, t, kind):
    """Score point t by a fit that has not seen it; also give the Monte Carlo error."""
    model, fit = fit_normal(y)
    densities = np.exp(
        pr.log_likelihood(fit, model=model, kind=kind, observed=DATA)[..., [t]].to_numpy()
    )
    return np.log(densities.mean()), standard_error(densities)[0] / densities.mean()


def test_psis_agrees_with_real_refits(fitted):
    model, fit = fitted
    pr.log_likelihood(fit, model=model)
    loo, future = psis_loo(fit, "y")[0], pr.leave_future_out(fit, model=model, start=54)
    for t in (int(loo.argmin()), 30):
        score, error = refitted_score(np.where(np.arange(60) == t, np.nan, DATA), t, "loo")
        assert abs(loo[t] - score) < LIMIT * 2 * error  # the estimate has an error of its own
    score, error = refitted_score(DATA[:54], 54, "one_step")
    assert abs(future["elpd"][54] - score) < LIMIT * 2 * error


def test_every_criterion_prefers_the_true_two_regimes(fitted, tmp_path):
    fits = {"one": fit_normal(DATA, 1), "two": fitted}
    table = pr.compare(fits)
    assert table.index.tolist() == ["two", "one"]
    assert table.loc["one", "difference"] > 2 * table.loc["one", "difference_se"]
    assert table["dic"].idxmin() == table["elpd_lfo"].idxmax() == "two"
    assert table.loc["one", "p_dic"] == pytest.approx(table.loc["one", "p_loo"], abs=0.2)
    for model, fit in fits.values():
        pr.log_likelihood(fit, model=model)
    assert az.compare({name: fit for name, (_, fit) in fits.items()}).index[0] == "two"
    fitted[1].to_netcdf(tmp_path / "fit.nc")
    assert psis_loo(az.from_netcdf(tmp_path / "fit.nc"), "y")[0].sum() == pytest.approx(
        table.loc["two", "elpd_loo"], abs=0.05
    )


def test_dic_is_free_of_labels():
    mus = np.random.default_rng(0).normal([0, 3], 0.2, (20, 2))
    with pm.Model() as model:
        pr.HiddenMarkov(
            "y", oracles.sticky(2), pm.Normal.dist(pm.Normal("mu", shape=2)), observed=DATA
        )
        found = pr.dic(fit_of(mu=np.where(np.arange(20)[:, None] % 2, mus, mus[:, ::-1])))
        terms = pr.log_likelihood(fit_of(mu=mus), kind="one_step").to_numpy()[0]
    deviance = np.mean([-2 * observed_logp(model, {"mu": mu}) for mu in mus])
    assert found["dic"] == pytest.approx(
        2 * deviance + 2 * special.logsumexp(terms, 0, 1 / 20).sum()
    )


def test_models_are_compared_on_the_points_that_all_of_them_score():
    fits = {}
    for lags in (0, 3):
        with pm.Model() as model:
            pr.SwitchingAR("y", [[1.0]], 0, np.zeros(lags), 1, observed=DATA)
        fits[lags] = model, None
    table = pr.compare(fits)
    assert table.loc[0, "dic"] == pytest.approx(table.loc[3, "dic"])
    assert np.isnan(table.loc[3, "elpd_loo"])
    with pytest.raises(ValueError, match="different data"):
        pr.compare({"a": fits[0], "b": (build("constant", DATA + 1), None)})


@pytest.mark.filterwarnings("ignore:Pareto k is above")
def test_importance_sampling_says_how_many_draws_it_needs():
    with pm.Model() as model:
        emission = pm.Normal.dist(pm.Normal("mu", shape=2))
        pr.HiddenMarkov("y", oracles.sticky(2), emission, observed=Y)
    mu = np.random.default_rng(0).normal(size=(25, 2)) / 10
    for n in (1, 3, 20, 24):
        with pytest.raises(ValueError, match=f"idata has {n} draws.*at least 25"):
            pr.leave_future_out(fit_of(mu=mu[:n]), model=model)
        with pytest.raises(ValueError, match=rf"fits\['short'\] has {n} draws.*at least 25"):
            pr.compare({"long": (model, fit_of(mu=mu)), "short": (model, fit_of(mu=mu[:n]))})
    scores = pr.leave_future_out(fit_of(mu=mu), model=model)
    table = pr.compare({"enough": (model, fit_of(mu=mu))})
    assert scores["elpd"].sum() == table["elpd_lfo"].item() > -np.inf
    assert scores["pareto_k"].notna().all()
