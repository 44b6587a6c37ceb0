"""Planted disagreement must warn from every call; planted renumbering must change nothing."""

import warnings

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_regimes as pr
from pymc_regimes._compat import from_groups, get_group
from pymc_regimes.posterior.checking import diagnosis
from tests.helpers import sample

pytestmark = pytest.mark.filterwarnings("error::pymc_regimes.ConvergenceWarning")

MEANS, SIGMAS = np.array([0.0, 4.0, 8.0]), np.array([1.0, 0.5, 0.75])
PATH = np.repeat([0, 1, 2, 0, 2, 1], 10)
Y = np.random.default_rng(0).normal(MEANS[PATH], SIGMAS[PATH])


def as_fit(draws):
    """Assemble a fit from arrays by chain and draw."""
    dims = {name: [f"{name}_{i}" for i in range(x.ndim - 2)] for name, x in draws.items()}
    variables = {name: (["chain", "draw", *dims[name]], x) for name, x in draws.items()}
    return from_groups({"posterior": xr.Dataset(variables)})


def draws_of(shape=(2, 100), seed=0):
    """Make independent draws near the truth."""
    rng = np.random.default_rng(seed)
    rows = [rng.dirichlet(row, shape) for row in 1 + np.diag([10, 20, 30])]
    mu, sigma = rng.normal(MEANS, 0.1, (*shape, 3)), SIGMAS * rng.lognormal(0, 0.05, (*shape, 3))
    return {"c_P": np.stack(rows, -2), "y_mu": mu, "y_sigma": sigma}


def renumbered(draws, where, order=(2, 0, 1)):
    draws = {name: x.copy() for name, x in draws.items()}
    for x in draws.values():
        x[where] = x[where][..., order]
    draws["c_P"][where] = draws["c_P"][where][..., order, :]
    return draws


def shifted(draws, by=1.0):
    mu = draws["y_mu"].copy()
    mu[1, :, 0] += by
    return draws | {"y_mu": mu}


def own_priors(centres=0.0, **options):
    with pm.Model() as model:
        P, sigma = pm.Dirichlet("c_P", np.ones((3, 3))), pm.HalfNormal("y_sigma", shape=3)
        mu = pm.Normal("y_mu", centres, 10, shape=3, **options)
        pr.HiddenMarkov("y", P, pm.Normal.dist(mu, sigma), observed=Y)
    return model


def blocks(sampler="gibbs", order=None):
    with pm.Model() as model:
        pr.SwitchingNormal("y", pr.DirichletChain("c", 3, order=order), observed=Y, sampler=sampler)
    return model


MODELS = {
    "own": own_priors(),
    "unlike priors": own_priors(MEANS),
    "gibbs": blocks(),
    "nuts": blocks("nuts"),
}
CALLS = [
    *(pr.state_probabilities, pr.viterbi, pr.sample_states, pr.changepoints, pr.residuals),
    *(pr.transition_probabilities, pr.stationary_probabilities, pr.expected_durations),
    *(pr.log_likelihood, pr.dic, pr.implied_moments, pr.one_step_forecasts, pr.plot_regimes),
    lambda fit: pr.forecast(fit, 2),
    lambda fit: pr.leave_future_out(fit, start=59),
]


@pytest.mark.parametrize("call", CALLS)
def test_every_result_warns_at_the_users_line(call):
    with MODELS["own"], pytest.warns(pr.ConvergenceWarning, match="for y_mu.*fewer") as caught:
        call(as_fit(shifted(draws_of())))
    assert [x.filename for x in caught if x.category is pr.ConvergenceWarning] == [__file__]


def test_compare_warns_at_the_users_line_of_the_chains_and_of_their_weights():
    with (
        pytest.warns(pr.ConvergenceWarning, match="for y_mu.*fewer") as of_chains,
        pytest.warns(UserWarning, match="Pareto k is above") as of_both,
    ):
        pr.compare({"only": (MODELS["own"], as_fit(shifted(draws_of())))})
    assert len(of_chains) == 1
    assert [x.filename for x in of_both if issubclass(x.category, UserWarning)] == [__file__] * 2


@pytest.mark.parametrize("kind", MODELS)
def test_renumbering_does_not_hide_a_disagreement(kind):
    with MODELS[kind], pytest.warns(pr.ConvergenceWarning):
        pr.dic(as_fit(renumbered(shifted(draws_of()), 1)))


@pytest.mark.parametrize("shape", [(2, 1000), (4, 1000)])
def test_the_warning_follows_r_hat(shape):
    verdicts = set()
    for by in (0.0, 0.015, 0.04, 0.06):
        fit = as_fit(shifted(draws_of(shape), by))
        r_hat = float(az.rhat(get_group(fit, "posterior"))["y_mu"].max())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pr.changepoints(fit, model=MODELS["gibbs"])
        verdicts.add(bool(caught))
        assert bool(caught) == (r_hat > 1.025)
    assert verdicts == {False, True}


@pytest.mark.parametrize("part", [np.s_[:1], np.s_[:, :20]], ids=["one chain", "short"])
def test_what_cannot_be_judged_does_not_warn_and_is_not_called_converged(part):
    fit = as_fit({name: x[part] for name, x in shifted(draws_of()).items()})
    with MODELS["own"]:
        pr.state_probabilities(fit)
        report = pr.summary(fit)
    assert not report.converged
    assert "nothing shows whether" in report.problems[0]


def test_constant_chains_warn_only_if_they_differ():
    same = {name: np.broadcast_to(x[:1, :1], x.shape) for name, x in draws_of().items()}
    with MODELS["own"]:
        pr.dic(as_fit(same))
        with pytest.warns(pr.ConvergenceWarning, match="y_mu"):
            pr.dic(as_fit(shifted(same)))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("kind", "where"),
    [
        *((kind, where) for kind in MODELS for where in (np.s_[1], np.s_[1, 50:])),
        *((kind, np.s_[:, ::3]) for kind in ("own", "nuts")),
    ],
)
def test_a_mere_renumbering_changes_no_result(kind, where):
    plain, switched = as_fit(draws_of()), as_fit(renumbered(draws_of(), where))
    with MODELS[kind]:
        for call in (pr.state_probabilities, pr.transition_probabilities):
            np.testing.assert_allclose(call(switched), call(plain))
        np.testing.assert_array_equal(pr.viterbi(switched), PATH)
        assert pr.summary(switched).converged


def test_results_per_draw_keep_the_numbers_of_the_users_own_variables():
    draws = renumbered(draws_of(), 1)
    with MODELS["own"], pytest.warns(UserWarning, match=r"pr\.relabel") as caught:
        found = pr.transition_probabilities(as_fit(draws), per_draw=True)
    np.testing.assert_allclose(found, draws["c_P"])
    assert [x.category for x in caught] == [UserWarning]


def test_priors_that_tell_regimes_apart_keep_their_numbers():
    draws = renumbered(draws_of(), np.s_[:, ::3])
    found = pr.transition_probabilities(as_fit(draws), model=MODELS["unlike priors"])
    np.testing.assert_allclose(found, draws["c_P"].mean((0, 1)))


def test_a_switched_chain_takes_the_numbers_that_unlike_priors_favour():
    fit = as_fit(renumbered(draws_of((3, 100)), np.s_[:2]))
    np.testing.assert_array_equal(pr.viterbi(fit, model=MODELS["unlike priors"]), PATH)


def test_an_order_holds_for_own_emissions_or_says_that_it_cannot():
    with pm.Model():
        emission = pm.Normal.dist(pm.Normal("y_mu", shape=3), pm.HalfNormal("y_sigma", shape=3))
        pm.Normal("echo", pm.Normal("unrelated", shape=3))
        pr.HiddenMarkov("y", pr.DirichletChain("c", 3, order="mean"), emission, observed=Y)
        np.testing.assert_array_equal(pr.viterbi(as_fit(renumbered(draws_of(), np.s_[:]))), PATH)
    with pm.Model():
        emission = pm.Normal.dist(MEANS[::-1])
        pr.HiddenMarkov("y", pr.DirichletChain("c", 3, order="mean"), emission, observed=Y)
        with pytest.warns(UserWarning, match="not in the chain's order='mean'"):
            pr.viterbi(as_fit(draws_of()))


def test_switched_components_of_a_mixture_are_no_disagreement():
    scales = np.random.default_rng(0).normal([0.5, 2], 0.05, (2, 100, 2))
    with pm.Model():
        law = pm.NormalMixture.dist([0.5, 0.5], MEANS[:, None], pm.HalfNormal("scales", shape=2))
        pr.HiddenMarkov("y", np.full((3, 3), 1 / 3), law, observed=Y)
        pr.dic(as_fit({"scales": np.array([scales[0], scales[1, :, ::-1]])}))
        with pytest.warns(pr.ConvergenceWarning, match="scales"):
            pr.dic(as_fit({"scales": np.array([scales[0], scales[1, :, ::-1] + 1])}))


def test_switched_scalars_that_cannot_be_permuted_are_not_called_disagreement():
    low, high = np.random.default_rng(0).normal([[[0.0]], [[6.0]]], 0.1, (2, 2, 100))
    fit = as_fit({"a": np.array([low[0], high[1]]), "b": np.array([high[0], low[1]])})
    with pm.Model():
        laws = [pm.Normal.dist(pm.Normal(name, 0, 10), 2) for name in "ab"]
        pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], laws, observed=Y)
        pr.dic(fit)
        with pytest.warns(UserWarning, match="different numbers in different draws"):
            pr.state_probabilities(fit)


@pytest.mark.parametrize(("order", "expected"), [(None, [0, 1, 2]), ("sigma", [1, 2, 0])])
def test_blocks_sampled_by_nuts_are_numbered_once(order, expected):
    draws = renumbered(renumbered(draws_of(), np.s_[:]), np.s_[0, ::2], (1, 0, 2))
    with blocks("nuts", order):
        found, relabelled = pr.viterbi(as_fit(draws)), pr.relabel(as_fit(draws))
    np.testing.assert_array_equal(np.take(expected, found), PATH)
    np.testing.assert_allclose(relabelled.posterior["y_mu"], draws_of()["y_mu"][..., expected])


def test_regimes_that_overlap_in_the_key_are_not_blended():
    rng, is_wild = np.random.default_rng(0), np.arange(80) // 20 % 2
    draws = {
        "c_P": np.broadcast_to([[0.9, 0.1], [0.1, 0.9]], (2, 100, 2, 2)),
        "y_mu": rng.normal([0.1, 0.0], 0.1, (2, 100, 2)),
        "y_sigma": rng.normal([1.0, 5.0], 0.1, (2, 100, 2)),
    }
    with pm.Model():
        chain = pr.DirichletChain("c", 2, order="mean", sampler="nuts")
        pr.SwitchingNormal("y", chain, observed=rng.normal(0, 1 + 4 * is_wild), sampler="nuts")
        regimes = pr.summary(as_fit(renumbered(draws, np.s_[:, ::2], (1, 0)))).regimes
    np.testing.assert_allclose(regimes["sigma"], draws["y_sigma"].mean((0, 1))[::-1])


def test_a_block_that_fell_back_to_nuts_is_aligned_but_a_gibbs_fit_is_left():
    draws = renumbered(draws_of(), np.s_[:])
    with blocks() as model:
        left = pr.transition_probabilities(as_fit(draws))
        pm.Potential("penalty", -(model["y_mu"].sum() ** 2))
        aligned = pr.transition_probabilities(as_fit(draws))
    with blocks() as model:
        pm.Potential("the first is high", model["y_mu"][0])
        meant = pr.transition_probabilities(as_fit(draws))
    np.testing.assert_allclose([left, meant], [draws["c_P"].mean((0, 1))] * 2)
    np.testing.assert_allclose(aligned, draws_of()["c_P"].mean((0, 1)))


def test_a_fit_is_judged_once_but_again_if_it_changes(monkeypatch):
    calls, judge, fit = [], diagnosis.judge, as_fit(draws_of())
    monkeypatch.setattr(diagnosis, "judge", lambda x: calls.append(1) or judge(x))
    with own_priors():
        pr.changepoints(fit), pr.dic(fit)
        assert len(calls) == 1
        fit.posterior["y_mu"].values[1] += 1
        with pytest.warns(pr.ConvergenceWarning):
            pr.dic(fit)


def test_results_leave_nothing_in_a_pickle_of_the_model():
    model = own_priors()
    pr.dic(as_fit(draws_of()), model=model)
    assert any(vars(model)["_pymc_regimes_cache"].values())
    assert not vars(cloudpickle.loads(cloudpickle.dumps(model)))["_pymc_regimes_cache"]


def test_a_continuous_state_is_judged_too():
    fit = as_fit({"q": np.random.default_rng(0).normal([[1], [2]], 0.1, (2, 60))})
    with pm.Model(), pytest.warns(pr.ConvergenceWarning, match="for q"):  # noqa: PT031
        pr.StateSpace("y", 1, 1, pm.HalfNormal("q"), 1, init_mean=0, init_cov=9, observed=Y[:5])
        pr.state_estimates(fit)


def test_slab_values_do_not_count_but_coefficients_do():
    rng, X = np.random.default_rng(0), np.random.default_rng(1).normal(size=(60, 2))
    draws = {"y_slab": rng.normal(size=(2, 100, 1, 3)), "y_sigma": rng.lognormal(size=(2, 100, 1))}
    draws["y_slab"][1, ..., 2] += 50
    with pm.Model():
        pr.SwitchingRegression("y", [[1.0]], X, select=True, observed=Y)
        pr.inclusion_probabilities(as_fit(draws | {"y_included": np.tile([1, 0], (2, 100, 1))}))
        with pytest.warns(pr.ConvergenceWarning, match="y_coef"):
            pr.inclusion_probabilities(as_fit(draws | {"y_included": np.tile([0, 1], (2, 100, 1))}))


def counted(counts):
    """Make a fit whose unused slots differ wildly between chains, and whose draws are marked."""
    counts, draws = np.array(counts), draws_of(np.shape(counts))
    draws["y_mu"][..., 2] += (counts < 3) * 100 * np.arange(len(counts))[:, None]
    marks = np.arange(counts.size).reshape(counts.shape)
    with pm.Model() as model:
        pr.SwitchingNormal("y", pr.DirichletChain("c", max_states=3), observed=Y)
    draws |= {"c_weights": draws["c_P"], "c_n_states": counts, "mark": marks}
    dims = model.named_vars_to_dims
    variables = {name: (("chain", "draw", *dims.get(name, ())), x) for name, x in draws.items()}
    return model, from_groups({"posterior": xr.Dataset(variables)})


def test_unused_slots_do_not_count_but_the_count_does():
    model, fit = counted(np.full((2, 100), 2))
    pr.model_probabilities(fit, model=model)
    model, fit = counted([[2] * 100, [3] * 100])
    for draws in (fit, get_group(fit, "posterior")[["c_n_states"]]):
        with pytest.warns(pr.ConvergenceWarning, match="c_n_states"):
            pr.model_probabilities(draws, model=model)


def test_condition_keeps_chains_apart_and_thins_them_evenly():
    counts = np.random.default_rng(0).choice([2, 3], (3, 200))
    model, fit = counted(counts)
    marks = pr.condition(fit, model=model, n_states=3).posterior["mark"].to_numpy()
    assert marks.shape == (3, (counts == 3).sum(1).min())
    assert (marks // 200 == np.arange(3)[:, None]).all()
    assert (counts.flat[marks] == 3).all()
    assert (np.diff(marks) > 0).all()
    assert (marks[:, -1] % 200 > 190).all()


@pytest.mark.parametrize("visits", [0, 3])
def test_a_chain_that_hardly_visits_the_model_is_left_out_and_remembered(visits):
    model, fit = counted([[3] * 100, [3] * visits + [2] * (100 - visits)])
    with model:
        with pytest.warns(pr.ConvergenceWarning, match=rf"\[100, {visits}\] draws"):
            three = pr.condition(fit, n_states=3)
        assert three.posterior["y_mu"].shape == (1, 100, 3)
        with pytest.warns(pr.ConvergenceWarning):
            pr.viterbi(three)
        assert not pr.summary(three).converged


def test_a_backtest_warns_once_and_again_from_its_folder(tmp_path, monkeypatch):
    def build(y):
        with pm.Model() as model:
            pr.HiddenMarkov("y", [[1.0]], pm.Normal.dist(pm.Normal("mu", shape=1)), observed=y)
        return model

    mu = np.random.default_rng(0).normal([[[0]], [[9]]], 1, (2, 60, 1))
    for fake in (lambda **_: as_fit({"mu": mu}), None):  # the second run must fit nothing
        monkeypatch.setattr(pm, "sample", fake)
        with pytest.warns(pr.ConvergenceWarning, match="2 of 2 origins") as caught:
            table = pr.backtest(build, Y, initial=58, folder=tmp_path, progressbar=False)
        assert len(caught) == 1
        assert table["error"].isna().all()
        assert "r_hat" not in table


def test_a_sampled_fit_is_quiet_until_a_chain_is_moved():
    with MODELS["gibbs"]:
        posterior = get_group(sample(200, tune=100), "posterior")
        np.testing.assert_array_equal(pr.viterbi(posterior), PATH)
        posterior["y_zeta"].values[0] *= 50
        with pytest.warns(pr.ConvergenceWarning, match="y_zeta"):
            pr.viterbi(posterior)
