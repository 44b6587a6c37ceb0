"""RegimeGibbs on normal regimes and breaks: the right posterior, in one order, from any start."""

import gc

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.model.fgraph import clone_model
from scipy import stats
from scipy.special import gammaln, softmax

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.chains.dirichlet import update as dirichlet
from pymc_regimes.chains.dirichlet.update import update as update_rows
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.posterior.checking.efficiency import standard_error
from tests import oracles
from tests.helpers import fit_of, observed_logp, sample, shared_table
from tests.mcmc import LIMIT, SIZES, assert_keeps_the_joint_law, assert_same_law, stack

PRIOR = pr.NormalPrior(0.5, 3.0, precision_rate=(3.0, 2.0), mean_scale=(4.0, 6.0), floor=0.3)
SKEWED = [[0.5, 2.0], [1.0, 3.0]]


def simulate(mu, sigma, n_steps=300, seed=0, stay=0.95):
    rng = np.random.default_rng(seed)
    path = oracles.simulate_path(rng, oracles.sticky(len(mu), stay), n_steps)
    return rng.normal(np.array(mu)[path], np.array(sigma)[path])


def step_names(fit):
    return set(fit.sample_stats.data_vars)


def largest_rhat(fit):
    return max(float(x.max()) for x in az.rhat(fit).data_vars.values())


JOINT_CASES = {
    "dirichlet": (lambda: pr.DirichletChain("c", 2, concentration=SKEWED), (3,)),
    "panel": (lambda: pr.DirichletChain("c", 3, concentration=0.5), (2, 3)),
    "many starts": (lambda: pr.DirichletChain("c", 3, concentration=[0.5, 1, 2]), (6, 2)),
    "breaks": (lambda: pr.BreakChain("c", 2, stay=(2.0, 0.5)), (6,)),
    "panel of breaks": (lambda: pr.BreakChain("c", 1, stay=(0.5, 0.3)), (2, 4)),
}


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("case", JOINT_CASES)
def test_the_joint_law_is_kept(case, size):
    chain, shape = JOINT_CASES[case]
    with pm.Model() as model:
        pr.SwitchingNormal("y", chain(), prior=PRIOR, observed=np.zeros(shape))
        assert_keeps_the_joint_law(model, [pr.RegimeGibbs()], size)


def test_many_short_series_that_start_alike_leave_the_matrix_free_to_move():
    paths = pd.DataFrame(np.repeat([[0, 0, 0], [0, 0, 1], [0, 1, 1]], [60, 20, 20], axis=0)).T
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), prior=PRIOR, observed=paths, known=paths)
        P = sample(500, tune=50).posterior["c_P"].to_numpy()
    leave, back = np.meshgrid(*[np.linspace(0, 1, 1001)[1:-1]] * 2)
    density = (back / (leave + back)) ** 100 * (1 - leave) ** 140 * leave**40 * (1 - back) ** 20
    for draws, values in ((P[..., 0, 1], leave), (P[..., 1, 0], back)):
        assert az.ess(draws) > 200
        error = draws.mean() - np.average(values, weights=density)
        assert abs(error) < LIMIT * az.mcse(draws)


@kernel
def as_in_the_paper(chain):
    chain.moves[-1] = 0
    return update_rows(chain)


def test_the_joint_test_fails_without_the_stationary_start(monkeypatch):
    monkeypatch.setattr(dirichlet, "update", as_in_the_paper)
    with pm.Model() as model:
        chain = pr.DirichletChain("c", 2, concentration=[[0.5, 0.2], [1.0, 0.3]])
        pr.SwitchingNormal("y", chain, prior=PRIOR, observed=np.zeros((8, 2)))
        step = pr.RegimeGibbs()
    with pytest.raises(AssertionError):
        assert_keeps_the_joint_law(model, [step], 3000)


@pytest.mark.filterwarnings("ignore:'y' is an autoregression")
@pytest.mark.parametrize("chain", [pr.DirichletChain, pr.BreakChain])
@pytest.mark.parametrize("is_regression", [False, True])
def test_compiled_sweeps_and_threaded_ones_give_the_draws_of_plain_ones(
    chain, is_regression, monkeypatch
):
    y = [pd.Series(simulate([0, 3], [1, 0.6], n, seed=n)) for n in (30, 45, 20)]
    y[0][7] = np.nan
    with pm.Model() as model:
        if is_regression:
            X = [pd.DataFrame({"x": np.cos(x.index)}) for x in y]
            pr.SwitchingRegression("y", chain("c", 2), X, lags=1, select=True, observed=y)
        else:
            known = [pd.Series(0.0, x.index).where(x.index == 3) for x in y]
            pr.SwitchingNormal("y", chain("c", 2), observed=y, known=known)

    def last_draw(is_compiled, is_threaded):
        step, point = pr.RegimeGibbs(model=model, rng=5), model.initial_point()
        [worker] = step.workers
        worker.engine.samplers[0].is_large_panel = is_threaded
        if not is_compiled:
            calls = worker.programs.calls
            worker.programs.run = lambda n: len([function(x) for function, x in n * calls])
        for _ in range(10):
            point = step.step(point)[0]
        return np.concatenate([np.ravel(x) for x in point.values()])

    monkeypatch.setattr("pymc_regimes._threads.thread_count", lambda: 2)
    plain = last_draw(False, False)
    np.testing.assert_allclose(last_draw(True, False), plain, 1e-8)
    np.testing.assert_array_equal(last_draw(False, True), plain)


def test_the_models_density_is_the_documented_one():
    y, P, mu, sigma = (
        np.array([0.1, 2.0, 1.5]),
        np.array([[0.7, 0.3], [0.4, 0.6]]),
        [0, 2.0],
        [1, 0.5],
    )
    with pm.Model() as model:
        pr.SwitchingNormal(
            "y", pr.DirichletChain("c", 2, concentration=SKEWED), prior=PRIOR, observed=y
        )
    values = {"c_P": P, "y_mu": mu, "y_sigma": sigma, "y_zeta": 1.3, "y_kappa": 0.8}
    expected = (
        sum(stats.dirichlet.logpdf(*row) for row in zip(P, SKEWED, strict=True))
        + stats.gamma.logpdf(1.3, 3, scale=0.5)
        + stats.invgamma.logpdf(0.8, 4, scale=6)
        + (
            stats.gamma.logpdf(np.power(sigma, -2.0), 3, scale=1 / 1.6)
            + np.log(2 / np.power(sigma, 3))
        ).sum()
        + stats.norm.logpdf(mu, 0.5, np.sqrt(0.8) * np.array(sigma)).sum()
        + oracles.Enumeration(
            oracles.stationary(P), P, oracles.normal_terms(y, mu, sigma), 3
        ).log_likelihood
    )
    assert pm.observe(model, values).logp().eval(mode=NUMPY_MODE) == pytest.approx(expected)


def test_a_break_chain_is_normalised_by_its_ending():
    y, stay = np.array([0.1, 0.3, 2.0, 1.5, -1.0, -2.0]), [0.8, 0.6]
    with pm.Model() as model:
        pr.HiddenMarkov("y", pr.BreakChain("c", 2), pm.Normal.dist([0, 2, -1]), observed=y)
    P = [[0.8, 0.2, 0], [0, 0.6, 0.4], [0, 0, 1]]
    exact = oracles.Enumeration([1, 0, 0], P, oracles.normal_terms(y, [0, 2, -1], 1), 6, end=2)
    fixed = pm.do(model, {"c_stay": stay})
    assert observed_logp(fixed) == pytest.approx(exact.log_likelihood)
    np.testing.assert_allclose(
        pr.state_probabilities(model=fixed), exact.probabilities(), atol=1e-12
    )


def two_regimes(sampler="gibbs", side=False):
    with pm.Model() as model:
        chain = pr.DirichletChain("c", 2, sampler=sampler)
        pr.SwitchingNormal("y", chain, observed=simulate([0, 3], [1, 0.6], 80), sampler=sampler)
        if side:
            pm.Normal("survey", model["y_sigma"].mean(), 0.05, observed=1.1)
    return model


NAMES = ["c_P", "y_mu", "y_sigma", "y_zeta", "y_kappa"]


@pytest.fixture(scope="module")
def fitted():
    model = two_regimes()
    return model, sample(1000, model=model)


def test_plain_sample_assigns_the_step_and_reports_acceptance(fitted):
    assert step_names(fitted[1]) == {"gibbs_acceptance", "gibbs_sweeps"}
    assert 0.5 < float(fitted[1].sample_stats["gibbs_acceptance"].mean()) < 1
    assert largest_rhat(fitted[1]) < 1.01


@pytest.mark.slow
@pytest.mark.parametrize("side", [False, True], ids=["alone", "with a dependant"])
def test_gibbs_and_nuts_agree(side):
    with two_regimes("nuts", side):
        nuts = sample(
            2000, tune=1000, nuts_sampler="nutpie", initvals={"y_mu": np.array([0.0, 3.0])}
        )
    # Outside a model context the step is offered every variable, and must hand some on.
    gibbs = sample(2000, tune=1000, model=two_regimes("gibbs", side))
    assert "gibbs_acceptance" in step_names(gibbs)
    assert ("diverging" in step_names(gibbs)) == side
    assert_same_law(stack(gibbs, NAMES), stack(nuts, NAMES))


@pytest.mark.parametrize("is_frozen", [False, True])
def test_making_a_step_leaves_the_garbage_collector_as_it_was(fitted, is_frozen):
    gc.freeze() if is_frozen else gc.unfreeze()
    try:
        with pytest.raises(ValueError, match="order"):
            pr.RegimeGibbs(model=fitted[0], order="height")
        assert (gc.get_freeze_count() > 10_000) == is_frozen
    finally:
        gc.unfreeze()


def test_a_block_that_the_user_builds_on_goes_to_nuts():
    with two_regimes(side=True) as model:
        assigned = pm.sampling.mcmc.assign_step_methods(model)[1]
    assert {method.name: len(found) for method, found in assigned.items()} == {
        "regime_gibbs": 1,
        "nuts": 4,
    }


@pytest.mark.parametrize("context", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_draws_do_not_depend_on_cores(fitted, context):
    parallel = sample(1000, model=clone_model(fitted[0]), cores=2, mp_ctx=context)
    # A kernel just compiled and the same one from the cache may round the last bit differently.
    np.testing.assert_allclose(stack(parallel, NAMES), stack(fitted[1], NAMES), 1e-9, 1e-12)


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_units_change_nothing_but_units(fitted, factor):
    with pm.Model():
        y = factor * simulate([0, 3], [1, 0.6], 80)
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=y)
        scaled = sample(1000)
    for name, power in zip(NAMES, [0, 1, 1, 2, 0], strict=True):
        np.testing.assert_allclose(
            stack(scaled, [name]) / factor**power, stack(fitted[1], [name]), 1e-5, 1e-8
        )


@pytest.mark.parametrize(
    ("mu", "sigma", "ordered"),
    [([0, 0, 0], [0.5, 2, 8], "y_sigma"), ([4, 0, -4], [0.5, 1, 1], "y_mu")],
)
def test_chains_share_one_order(mu, sigma, ordered):
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 3), observed=simulate(mu, sigma, 600))
        fit = sample(1000, chains=4)
    assert (np.diff(fit.posterior[ordered], axis=-1) > 0).all()
    assert largest_rhat(fit) < 1.01


AWKWARD = {
    "ties": np.where(np.arange(200) % 3, np.random.default_rng(0).normal(size=200), 0.0),
    "two values": np.arange(60) // 30 * 1.0,
    "more regimes than points": np.array([0.3, 1.0]),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_give_a_valid_fit(case):
    with pm.Model():
        pr.SwitchingNormal(
            "y", pr.DirichletChain("c", 3, concentration=0.05), observed=AWKWARD[case]
        )
        fit = sample(200, tune=100)
        np.testing.assert_allclose(pr.state_probabilities(fit).sum("state"), 1)
    assert np.isfinite(stack(fit, NAMES)).all()
    assert fit.posterior["y_sigma"].min() > 1e-4 * AWKWARD[case].std()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(i, marks=pytest.mark.slow) for i in range(1, 10))]
)
@pytest.mark.parametrize(
    ("name", "breaks"), [("nile", ["1898"]), ("us_real_interest", ["1972-07-01", "1980-07-01"])]
)
def test_the_known_breaks_are_found(name, breaks, seed):
    with pm.Model():
        pr.SwitchingNormal("y", pr.BreakChain("c", len(breaks)), observed=pr.datasets.load(name))
        ends = pr.changepoints(sample(300, seed=seed), per_draw=True).end_by_occurrence.mean("draw")
    for by_chain in ends.idxmax("time").to_numpy()[:, : len(breaks)]:
        assert [
            str(date)[: len(known)] for date, known in zip(by_chain, breaks, strict=True)
        ] == breaks


@pytest.mark.slow
def test_breaks_in_counts_mix_gibbs_with_nuts_and_match_the_exact_posterior():
    counts = pr.datasets.load("coal_disasters")["disasters"]
    with pm.Model():
        chain = pr.BreakChain("era", 1, stay=(8, 0.5))
        rate = pm.Gamma("rate", 2, 1, shape=2)
        pr.HiddenMarkov("y", chain, pm.Poisson.dist(rate), observed=counts)
        fit = sample(600, tune=400)
        ends = pr.changepoints(fit, state=0, per_draw=True).end.to_numpy()[..., :-1]
    assert {"gibbs_acceptance", "diverging"} <= step_names(fit)

    # The rates integrate out in closed form, and the chance of staying on a grid.
    n, totals = np.arange(1, len(counts)), counts.cumsum().to_numpy()[:-1]
    evidence = sum(
        gammaln(2 + total) - (2 + total) * np.log(1 + length)
        for total, length in [(totals, n), (counts.sum() - totals, len(counts) - n)]
    )
    stays = stats.beta.ppf((np.arange(4000) + 0.5) / 4000, 8, 0.5)[:, None]
    prior = softmax((n - 1) * np.log(stays), axis=1).mean(0)
    exact = softmax(evidence + np.log(prior))
    near = slice(35, 42)
    error = standard_error(ends[..., near])
    assert (abs(ends[..., near].mean((0, 1)) - exact[near]) < 4.5 * error).all()


def test_two_likelihoods_share_the_chain_but_not_the_path():
    first, second = simulate([0, 9], [1, 1], 60, 1, 0.8), simulate([5, -9], [1, 1], 90, 2, 0.8)
    with pm.Model():
        chain = pr.DirichletChain("c", 2)
        pr.HiddenMarkov("a", chain, pm.Normal.dist([0, 9]), observed=first)
        pr.HiddenMarkov("b", chain, pm.Normal.dist([5, -9]), observed=second)
        fit = sample(1000)
    # The paths are certain, so the posterior is Dirichlet, reweighted by the two starts.
    paths, counts = [(first > 4.5) * 1, (second < -2) * 1], np.ones((2, 2))
    for path in paths:
        np.add.at(counts, (path[:-1], path[1:]), 1)
    rng = np.random.default_rng(0)
    leave = np.column_stack(
        [rng.beta(counts[0, 1], counts[0, 0], 10**5), rng.beta(*counts[1], 10**5)]
    )
    weights = np.prod([leave[:, 1 - path[0]] / leave.sum(1) for path in paths], axis=0)
    exact = leave[rng.random(10**5) < weights]
    assert_same_law(stack(fit, ["c_P"])[..., [1, 2]], exact[None])


@pytest.mark.slow
def test_three_regimes_of_daily_returns_converge_with_default_settings():
    returns = shared_table("sp500_daily", index_col=0)["log_return"][-2500:]
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 3), observed=returns)
        assert largest_rhat(pm.sample(chains=4, random_seed=0, progressbar=False)) < 1.01


def test_relabel_permutes_every_regime_indexed_variable():
    rng, n_draws = np.random.default_rng(0), 12
    draws = {
        "P": rng.dirichlet([30, 3], (n_draws, 2)),
        "level": rng.normal([0, 4], 0.1, (n_draws, 2)),
        "mu": rng.normal([0, 4], 0.1, (n_draws, 2)),
        "rho": rng.normal([0.3, -0.1], 0.01, (n_draws, 2)),  # two lags, not two regimes
    }
    draws["P"][:, 1] = draws["P"][:, 1, ::-1]
    draws["gap"] = draws["mu"][:, 1] - draws["mu"][:, 0]
    switched = {name: x.copy() for name, x in draws.items()}
    for name in ("level", "mu"):
        switched[name][::3] = draws[name][::3, ::-1]
    switched["P"][::3], switched["gap"][::3] = draws["P"][::3, ::-1, ::-1], -draws["gap"][::3]
    with pm.Model():
        P, rho = pm.Dirichlet("P", np.ones((2, 2))), pm.Normal("rho", shape=2)
        mu = pm.Normal("mu", pm.Normal("level", shape=2))
        pm.Deterministic("gap", mu[1] - mu[0])
        pr.SwitchingAR("y", P, mu, rho, 1, observed=simulate([0, 4], [1, 1], 100))
        aligned = pr.relabel(fit_of(**switched))
    for name, expected in draws.items():
        np.testing.assert_allclose(aligned.posterior[name][0], expected)


def test_relabel_leaves_an_ordered_fit_alone_and_refuses_breaks(fitted):
    model, fit = fitted
    few = fit.isel(draw=slice(20))
    np.testing.assert_array_equal(stack(pr.relabel(few, model=model), NAMES), stack(few, NAMES))
    with pm.Model(), pytest.raises(ValueError, match="not exchangeable"):  # noqa: PT012
        emission = pm.Normal.dist(pm.Normal("mu", shape=2))
        pr.HiddenMarkov("y", pr.Chain([[0.9, 0.1], [0, 1]], [1, 0]), emission, observed=[0, 0, 3])
        pr.relabel(fit_of(mu=[[0, 3.0]]))
