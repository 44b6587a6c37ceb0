"""Fitting a switching GARCH."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.likelihoods.garch import update
from pymc_regimes.sampling.engine.moves import log_density
from tests.helpers import draw, sample, shared_table
from tests.likelihoods import garch
from tests.likelihoods.discrete import (  # noqa: F401
    CHAINS,
    Z,
    assert_keeps_the_contract,
    draws_given_a_path,
    engine_of,
    quick_graphs,
)
from tests.mcmc import LIMIT, assert_keeps_the_joint_law, assert_same_law, stack
from tests.studies.defaults import diagnose

P = np.array([[0.98, 0.02], [0.04, 0.96]])
TRUTH = {"mu": 0.1, "omega": [0.05, 3.0], "alpha": [0.05, 0.1], "beta": [0.8, 0.6]}
SHORT = np.array([np.nan, 0.7, -2.5, 0.0, 1.9, np.nan, np.nan, -0.4, 3.0, -1.2])
FULL = {"asymmetric": True, "tails": "student"}


def model_of(y, n_states=2, sampler="gibbs", **options):
    with pm.Model() as model:
        chain = pr.DirichletChain("c", n_states, sampler=sampler)
        pr.SwitchingGARCH("y", chain, observed=y, sampler=sampler, **options)
    return model


def simulate(n_steps):
    with pm.Model():
        return draw(pr.SwitchingGARCH("y", P, **TRUTH, observed=np.full(n_steps, np.nan)), 1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        FULL,
        {"mu": 0.3, "alpha": 0.1, "nu": 5, "asymmetric": True},
        {"omega": 0.4, "gamma": 0.2},
        {"beta": 0.7, **FULL},
    ],
)
def test_the_kernels_keep_the_contract(options):
    assert_keeps_the_contract(model_of([SHORT, SHORT[1:5], SHORT[:1]], 3, **options))


def test_the_kernels_follow_numbers_given_by_regime():
    model = model_of(SHORT, beta=[0.2, 0.9], nu=[4, 20])
    engine, point = engine_of(model)
    assert not engine.is_symmetric
    expected = model.compile_logp(jacobian=False, mode=NUMPY_MODE)(point)
    assert log_density(engine.shared) == pytest.approx(expected)


def assert_update_matches_importance_sampling(power):
    y, path = np.r_[SHORT, 2 * SHORT[::-1]], np.arange(20) // 3 % 2
    prior = pr.GARCHPrior(center=0.0, scale=1.0, floor=0.1)
    found = draws_given_a_path(model_of(y, prior=prior, **FULL), path, 40_000, power)
    found = np.column_stack([x.reshape(len(x), -1) for x in found.values()])

    rng, size = np.random.default_rng(0), 200_000
    mu, nu = rng.normal(size=(size, 1)), 2 + rng.gamma(2, 10, (size, 1))
    x = rng.normal(np.log([0.3, 4, 7 / 3, 1]), [1.5, 1.5, 1.5, 2], (size, 2, 4))
    beta, feedback, leverage = special.expit(x[..., 1:]).transpose(2, 0, 1)
    omega, reaction = (0.1 + np.exp(x[..., 0])) * (1 - beta), feedback * (1 - beta)
    h, fit = omega / (1 - reaction - beta), np.zeros(size)
    for t in range(2, 20):
        e = y[t - 1] - mu
        news = h if np.isnan(y[t - 1]) else (1 - leverage * np.sign(e)) * e**2
        h = omega + reaction * news + beta * h
        if not np.isnan(y[t]):
            fit += stats.t.logpdf(y[t], nu, mu, np.sqrt(h[:, [path[t]]] * (1 - 2 / nu)))[:, 0]
    weights = special.softmax(power * fit)
    chosen = rng.choice(size, int(0.25 / (weights @ weights)), p=weights)
    expected = np.column_stack([mu, x.reshape(size, -1), nu - 2])[chosen]
    assert_same_law(found[None, 100:], expected[None])


@pytest.mark.parametrize("power", [1.0, 0.3])
def test_the_update_keeps_the_law_given_a_path(power):
    assert_update_matches_importance_sampling(power)


@pytest.mark.slow
def test_that_check_fails_without_the_ratio_of_the_proposals(monkeypatch):
    from numba import njit

    monkeypatch.setattr(update, "_log_proposal", njit(lambda *_: 0.0))
    for name in ("_log_hastings", "_update_regime", "_update_shared", "update"):
        monkeypatch.setattr(update, name, njit(getattr(update, name).py_func))
    with pytest.raises(AssertionError):
        assert_update_matches_importance_sampling(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("count", [{"n_states": 2}, {"max_states": 3}])
def test_it_keeps_the_joint_law(count):
    with pm.Model() as model:
        prior = pr.GARCHPrior(center=0.0, scale=1.0)
        pr.SwitchingGARCH("y", pr.DirichletChain("c", **count), prior=prior, observed=Z[:6], **FULL)
        step = pr.SplitMerge() if "max_states" in count else pr.RegimeGibbs()
        assert_keeps_the_joint_law(model, [step], 12_000, is_label_free=True)


@pytest.fixture(scope="module")
def fitted():
    y = simulate(640)
    y[[50, 51, 300]] = np.nan
    with model_of(y[:600]) as model:
        return model, sample(200, tune=100), y


def parameters_at(fit, chain, i):
    point = fit.posterior.isel(chain=chain, draw=i)
    return {"P": point["c_P"].to_numpy()} | {x: point[f"y_{x}"].to_numpy() for x in TRUTH}


def test_a_fit_finds_the_truth_with_its_regimes_in_order_of_variance(fitted):
    model, fit, _ = fitted
    assert "diverging" not in fit.sample_stats
    for name, truth in TRUTH.items():
        lower, upper = fit.posterior[f"y_{name}"].quantile([0.002, 0.998], ["chain", "draw"])
        assert ((lower < truth) & (truth < upper)).all(), name
    report = pr.summary(fit, model=model)
    assert (report.converged, report.problems) == (True, [])
    assert report.regimes["sigma"].is_monotonic_increasing
    for name in ("omega", "alpha", "beta"):
        means = fit.posterior[f"y_{name}"].mean(["chain", "draw"])
        np.testing.assert_allclose(report.regimes[name], means)


def test_a_saved_fit_scores_later_returns_as_a_plain_filter_does(fitted, tmp_path):
    _, fit, y = fitted
    fit.isel(draw=slice(2)).to_netcdf(tmp_path / "fit.nc")
    fit = az.from_netcdf(tmp_path / "fit.nc")
    terms = [garch.filtered(y, **parameters_at(fit, *i))[2][600:] for i in np.ndindex(2, 2)]
    found = pr.one_step_forecasts(fit, model=model_of(y[:600]), later=y[600:]).score()
    np.testing.assert_allclose(found["log_score"], special.logsumexp(terms, 0, b=0.25))
    with pytest.raises(ValueError, match="another kind of 'y'"):
        pr.volatility(fit, model=model_of(y[:600], prior=pr.GARCHPrior(scale=5.0)))


def test_units_change_nothing_but_the_units():
    draws = []
    for unit in (1.0, 0.01):
        model = model_of(unit * SHORT, **FULL)
        draws.append(draws_given_a_path(model, np.arange(10) % 2, 10))
        draws[-1]["omega"] = draw(model["y_omega"], 3) / unit**2
        draws[-1]["mu"] = draw(model["y_mu"], 3) / unit
    for role, x in draws[0].items():
        np.testing.assert_allclose(draws[1][role], x, rtol=1e-5, atol=1e-6)


def test_runs_of_exact_zeros_leave_the_variance_above_its_floor():
    y = np.random.default_rng(0).normal(size=400)
    y[np.arange(400) % 40 < 4] = 0.0
    with model_of(y, mu=0):
        fit = sample(100, tune=50, chains=1)
        assert pr.volatility(fit, per_draw=True).min() > 0.25


def test_a_replaced_parameter_is_not_ignored():
    """The kernels would miss it, so they leave the likelihood to NUTS and keep only the chain."""
    with pm.do(model_of(SHORT), {"y_mu": 0.0}) as model:
        assert pr.RegimeGibbs().vars == [model.rvs_to_values[model["c_P"]]]


def test_an_unknown_count_refuses_variables_of_the_users():
    with pm.Model(), pytest.raises(ValueError, match="a plain number"):
        pr.SwitchingGARCH("y", CHAINS["unknown count"](), mu=pm.Normal("m"), observed=SHORT)


@pytest.mark.slow
@pytest.mark.parametrize("chain", CHAINS)
def test_it_samples_forecasts_and_dates_changes_on_every_chain(chain):
    y = np.random.default_rng(0).choice([-1, 1], 60) * np.repeat([0.1, 20.0], 30)
    future = {"Z": Z[60:]} if chain == "logit" else {}
    with pm.Model():
        pr.SwitchingGARCH("y", CHAINS[chain](), observed=y, prior=pr.GARCHPrior(0.0, 2.0))
        fit = sample(300, tune=100, chains=1)
        starts, outlook = pr.changepoints(fit).start, pr.forecast(fit, 1, random_seed=0, **future)
        each = pr.volatility(fit, kind="forecast", per_draw=True, **future)
    assert "diverging" not in fit.sample_stats
    assert int(starts[1:].idxmax()) == 30
    variance = (each**2).mean() + fit.posterior["y_mu"].var()
    assert outlook.summary()["sd"].item() ** 2 == pytest.approx(float(variance))


@pytest.mark.slow
@pytest.mark.parametrize("nuts_sampler", ["pymc", "nutpie", "numpyro"])
def test_each_nuts_agrees_with_the_blocks_own_sampler(nuts_sampler):
    y, fits, names = simulate(300), [], ["y_mu", "y_omega", "y_alpha", "y_gamma", "y_beta", "y_nu"]
    for sampler, options in (("gibbs", {}), ("nuts", {"nuts_sampler": nuts_sampler})):
        with model_of(y, sampler=sampler, **FULL):
            fits.append(pr.relabel(sample(600, tune=400, **options)))
    assert "diverging" in fits[1].sample_stats
    assert_same_law(*(stack(fit, [*names, "c_P"]) for fit in fits))


@pytest.mark.slow
def test_a_variable_of_the_users_gives_the_posterior_of_the_same_default_prior():
    y, fits, prior = simulate(300), [], pr.GARCHPrior(center=0.0, scale=1.0)
    for is_own in (False, True):
        with pm.Model():
            mu = pm.Normal("y_mu") if is_own else None
            pr.SwitchingGARCH("y", pr.DirichletChain("c", 2), mu=mu, prior=prior, observed=y)
            fits.append(pr.relabel(sample(600, tune=400)))
            assert "persistence" in pr.summary(fits[-1]).regimes
    assert_same_law(*(stack(fit, ["y_mu", "y_omega", "y_alpha", "y_beta"]) for fit in fits))


@pytest.mark.slow
def test_the_evidence_of_each_count_gives_its_posterior_probability():
    y, evidence = simulate(300)[:40], []
    for count in (1, 2):
        with model_of(y, count):
            evidence.append(pr.log_evidence(sample(1000), random_seed=0))
    with pm.Model():
        pr.SwitchingGARCH("y", pr.DirichletChain("c", max_states=2), observed=y)
        has_two = sample(2000).posterior["c_n_states"].to_numpy() == 2
    expected = special.expit(float(evidence[1]) - float(evidence[0]))
    assert 0.02 < expected < 0.98
    errors = (
        az.mcse(1.0 * has_two),
        expected * (1 - expected) * np.hypot(*(x.mcse for x in evidence)),
    )
    assert abs(has_two.mean() - expected) < LIMIT * np.hypot(*errors)


@pytest.mark.slow
def test_a_backtest_scores_each_origin_as_a_plain_filter_does():
    y = simulate(30)

    def build(past):
        with pm.Model() as model:
            pr.SwitchingGARCH("y", P, **TRUTH | {"mu": pm.Normal("m", 0.1, 1e-6)}, observed=past)
        return model

    settings = {"draws": 50, "tune": 100, "chains": 1}
    table = pr.backtest(build, y, initial=28, sample_kwargs=settings, random_seed=0)
    np.testing.assert_allclose(table["log_score"], garch.filtered(y, P, **TRUTH)[2][28:], 1e-4)


def returns_of(index):
    is_long = index == "smi_daily"
    column = shared_table(index)["log_return"] if is_long else shared_table("eu_stocks")[index]
    return column.to_numpy(copy=True)


def fit_at_the_defaults(y, seed):
    """Check that it converges in order of variance, and give its predicted volatility."""
    with model_of(y):
        fit = pm.sample(chains=4, cores=1, random_seed=seed, progressbar=False)
        rhat, size = diagnose(fit)
        assert rhat < 1.01
        assert size > 400
        assert pr.summary(fit).regimes["sigma"].is_monotonic_increasing
        return pr.volatility(fit, kind="predicted").to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "unit"), [(0, 1.0), (1, 0.01), (2, 0.01)])
@pytest.mark.parametrize("index", ["smi_daily", "DAX", "SMI", "CAC", "FTSE"])
def test_the_defaults_converge_on_real_returns(index, seed, unit):
    fit_at_the_defaults(unit * returns_of(index), seed)


@pytest.mark.slow
def test_a_crash_of_twenty_sds_leaves_the_volatility_before_it_much_as_it_was():
    y = returns_of("DAX")
    plain = fit_at_the_defaults(y, 0)
    y[900] = -20 * y.std()
    ratios = (fit_at_the_defaults(y, 0) / plain)[:900]
    assert 0.8 < np.median(ratios) < 1.25
