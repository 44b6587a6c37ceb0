"""Reversible jump over the number of regimes."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_regimes as pr
from pymc_regimes.chains.dirichlet.split_merge import merge_matrix, split_matrix
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.likelihoods.normal import update as normal
from pymc_regimes.likelihoods.normal.update import merge_moments, split_moments
from pymc_regimes.likelihoods.normal.update import split as split_normal
from pymc_regimes.posterior.checking.efficiency import standard_error
from tests import oracles
from tests.helpers import sample, shared_table
from tests.mcmc import LIMIT, REFERENCE, SIZES, assert_keeps_the_joint_law, assert_same_law, stack
from tests.sampling.test_gibbs import AWKWARD, PRIOR, simulate

CASE = REFERENCE["number_of_states"]
MOVES = {"split and merge": 0, "birth and death": 1, "jump": 2}


def reference_model(y=CASE["y"], **options):
    with pm.Model() as model:
        chain = pr.DirichletChain("c", max_states=CASE["max_states"], **options)
        pr.SwitchingNormal("y", chain, prior=pr.NormalPrior(**CASE["prior"]), observed=y)
    return model


def only(move, model):
    step = pr.SplitMerge(model=model, sweeps=1)
    [worker] = step.workers
    sweep, *moves = worker.programs
    worker.programs = [sweep, *[moves[MOVES[move]]] * 3]
    return step


def assert_count_follows(table, expected):
    error = np.hypot(table["mcse"], CASE["standard_error"])
    assert (abs(table["probability"] - expected) < LIMIT * error).all(), table


def split(P, mu, sigma, numbers):
    """Split regime 0 of the chain and of each likelihood into regimes 0 and 1."""
    large, log_jacobian = split_matrix(P, numbers[: 2 * len(P)].copy())
    mu, sigma = (np.insert(x, 1, 0.0, axis=1).copy() for x in (mu, sigma))
    for row, pair in enumerate(numbers[2 * len(P) :].reshape(-1, 2)):
        log_jacobian += split_moments(mu[row], sigma[row], 1, numbers[0], *pair)
    return large, mu, sigma, log_jacobian


def merge(P, mu, sigma):
    (small, numbers), mu, sigma = merge_matrix(P), mu.copy(), sigma.copy()
    pairs = [merge_moments(*row, 1, numbers[0]) for row in zip(mu, sigma, strict=True)]
    return small, np.delete(mu, 1, 1), np.delete(sigma, 1, 1), np.append(numbers, pairs)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 2))
def test_a_split_keeps_the_moments_inverts_and_has_the_stated_jacobian(seed, size, n_likelihoods):
    rng = np.random.default_rng(seed)
    P = 0.7 * np.eye(size) + 0.3 * rng.dirichlet(np.full(size, 3), size)
    mu, sigma = rng.normal(size=(n_likelihoods, size)), rng.uniform(0.5, 2, (n_likelihoods, size))
    numbers = rng.uniform(0.35, 0.65, 2 * (size + n_likelihoods))
    *large, log_jacobian = split(P, mu, sigma, numbers)
    if not np.isfinite(log_jacobian):
        return
    law, new_law = oracles.stationary(P), oracles.stationary(large[0])
    np.testing.assert_allclose(np.r_[new_law[:2].sum(), new_law[2:]], law)
    np.testing.assert_allclose(large[1] @ new_law, mu @ law, atol=1e-12)
    np.testing.assert_allclose((large[1] ** 2 + large[2] ** 2) @ new_law, (mu**2 + sigma**2) @ law)
    for found, expected in zip(merge(*large), (P, mu, sigma, numbers), strict=True):
        np.testing.assert_allclose(found, expected)

    def pack(P, mu, sigma):
        return np.concatenate([P[~np.eye(len(P), dtype=bool)], mu.ravel(), sigma.ravel()])

    def transform(x):
        moving, means, sds, numbers = np.split(x, np.cumsum([size * (size - 1), mu.size, mu.size]))
        P = np.zeros((size, size))
        P[~np.eye(size, dtype=bool)] = moving
        P += np.diag(1 - P.sum(1))
        return pack(*split(P, means.reshape(mu.shape), sds.reshape(mu.shape), numbers)[:3])

    numerical = oracles.central_differences(transform, np.r_[pack(P, mu, sigma), numbers])
    assert log_jacobian == pytest.approx(np.linalg.slogdet(numerical)[1], abs=1e-5)


@pytest.fixture(scope="module")
def fitted():
    with reference_model() as model:
        return model, sample(2000, split_merge={"sweeps": 2})


def test_the_reference_posterior(fitted):
    model, fit = fitted
    assert_count_follows(pr.model_probabilities(fit, model=model), CASE["posterior"])
    assert all(0 < float(rate.mean()) < 1 for rate in fit.sample_stats.data_vars.values())


@pytest.mark.slow
@pytest.mark.parametrize("move", MOVES)
def test_each_move_alone_gives_the_reference_posterior(move):
    with reference_model() as model:
        table = pr.model_probabilities(sample(15_000, step=only(move, model)))
    assert_count_follows(table, CASE["posterior"])
    np.testing.assert_allclose(table["probability"], CASE["posterior"], atol=0.02)


@kernel
def split_with_a_wrong_term(law):
    return split_normal(law) + 1.5


def test_without_data_the_count_follows_its_prior_unless_a_term_is_dropped(monkeypatch):
    def count_without_data():
        with reference_model([np.nan] * 5, concentration=np.eye(4) + 0.7) as model:
            return pr.model_probabilities(sample(1500, tune=0, step=only("split and merge", model)))

    assert_count_follows(count_without_data(), 0.25)
    monkeypatch.setattr(normal, "split", split_with_a_wrong_term)
    with pytest.raises(AssertionError):
        assert_count_follows(count_without_data(), 0.25)


@pytest.mark.parametrize("size", SIZES)
def test_the_joint_law_is_kept(size):
    with pm.Model() as model:
        chain = pr.DirichletChain("c", max_states=3, concentration=np.eye(3) + 1)
        pr.SwitchingNormal("y", chain, prior=PRIOR, observed=[0.3, -1, 0.8, 2])
        assert_keeps_the_joint_law(model, [pr.SplitMerge()], size)


def test_reweighting_agrees_with_a_potential_on_the_count(fitted):
    weights = np.array([8.0, 4, 2, 1])
    expected = weights * CASE["posterior"] / (weights @ CASE["posterior"])
    assert_count_follows(
        pr.model_probabilities(fitted[1], model=fitted[0], prior=weights), expected
    )
    with reference_model() as model:
        pm.Potential("fewer", -np.log(2) * model["c_n_states"])
        assert_count_follows(
            pr.model_probabilities(sample(1500, split_merge={"sweeps": 1})), expected
        )


@pytest.mark.slow
def test_a_dependant_of_the_means_leaves_the_count_to_split_merge_and_the_rest_to_nuts():
    with reference_model() as model:
        pm.Normal("echo", model["y_mu"][0], 1)  # integrates out, so the reference still holds
        fit = sample(3000, tune=1000)
        assert {"diverging", "jump_acceptance"} <= set(fit.sample_stats.data_vars)
        assert_count_follows(pr.model_probabilities(fit), CASE["posterior"])
    residual = stack(fit, ["echo"]) - stack(fit, ["y_mu"])[..., :1]
    assert_same_law(residual, np.random.default_rng(0).normal(size=(1, 20_000, 1)))


def test_a_conditioned_fit_is_the_fixed_size_fit(fitted):
    model, fit = fitted
    two = pr.condition(fit, model=model, n_states=2)
    matching = (fit.posterior["c_n_states"] == 2).sum("draw")
    assert two.posterior["c_P"].shape == (matching.size, int(matching.min()), 2, 2)
    with pm.Model() as fixed:
        chain = pr.DirichletChain("c", 2)
        pr.SwitchingNormal("y", chain, prior=pr.NormalPrior(**CASE["prior"]), observed=CASE["y"])
        direct = sample(1000, regime_gibbs={"order": "mean"})
    sorted_means = [np.sort(stack(x, ["y_mu"])) for x in (two, direct)]
    assert_same_law(*sorted_means)
    starts = [
        pr.changepoints(x, model=m, per_draw=True).start.to_numpy()[..., 1:]
        for x, m in ((two, model), (direct, fixed))
    ]
    error = np.hypot(*map(standard_error, starts))
    assert (abs(starts[0].mean((0, 1)) - starts[1].mean((0, 1))) < LIMIT * error).all()
    np.testing.assert_allclose(
        pr.state_probabilities(two, model=model), pr.state_probabilities(two, model=fixed)
    )
    np.testing.assert_allclose(
        pr.state_probabilities(fit.isel(draw=slice(50)), model=model).sum("state"), 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_mode_is_the_true_count(count):
    y = simulate(3.0 * np.arange(count), np.ones(count), 1000, seed=count)
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", max_states=6), observed=y)
        assert pr.model_probabilities(sample())["probability"].idxmax() == count


@pytest.mark.slow
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_give_a_valid_fit(case):
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", max_states=4), observed=AWKWARD[case])
        fit = sample(200, tune=100)
        np.testing.assert_allclose(pr.state_probabilities(fit).sum("state"), 1)


@pytest.mark.slow
def test_chains_started_at_different_counts_agree_on_daily_returns():
    returns = shared_table("sp500_daily", index_col=0)["log_return"][-2500:]
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", max_states=6), observed=returns)
        starts = [{"c_n_states": count} for count in (1, 2, 4, 6)]
        fit = pm.sample(chains=4, initvals=starts, random_seed=0, progressbar=False)
    shares = (fit.posterior["c_n_states"].to_numpy()[..., None] == np.arange(1, 7)).mean(1)
    assert np.ptp(shares, axis=0).max() < 0.05


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("n_states must be a whole number from 1 to 4", lambda fit: pr.condition(fit, n_states=5)),
        ("either n_states or predictors", pr.condition),
        ("No block of this model has select", lambda fit: pr.condition(fit, predictors="best")),
        (
            "a weight, not negative, for each count",
            lambda fit: pr.model_probabilities(fit, prior=[1]),
        ),
        ("either n_states, or max_states", lambda _: pr.DirichletChain("d", 2, max_states=3)),
    ],
)
def test_mistakes_are_named(fitted, message, call):
    with fitted[0], pytest.raises(ValueError, match=message):
        call(fitted[1])
