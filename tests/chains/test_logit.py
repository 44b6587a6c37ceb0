"""Logit transitions, switching regressions, and the selection of their predictors."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_regimes as pr
from pymc_regimes.chains.logit import polya_gamma
from pymc_regimes.kernels.compiler.record import Randomness, Record
from tests import oracles
from tests.helpers import observed_logp, sample
from tests.mcmc import LIMIT, REFERENCE, SIZES, assert_keeps_the_joint_law, assert_same_law, stack

CASE = REFERENCE["predictor_selection"]
X = pd.DataFrame(CASE["X"], columns=["rain", "wind"])


@pytest.fixture(params=["package", "own series"])
def polya_gamma_draws(request, monkeypatch):
    if request.param == "own series":
        monkeypatch.setattr(polya_gamma, "random_polyagamma", None)

    def draw(rng, z, size):
        (randomness := Randomness()).use(rng)
        chain = Record(z=np.full(size, z), omega=np.empty(size), rng=randomness)
        polya_gamma.draw_omega(chain)
        return chain.omega

    return draw


@pytest.mark.parametrize("z", [0.0, 2.0, 3.1, 3.2, 8.0, 50.0])
def test_polya_gamma_draws_match_a_peers(z, polya_gamma_draws):
    random_polyagamma = pytest.importorskip("polyagamma").random_polyagamma
    rng = np.random.default_rng(0)
    peer = random_polyagamma(1, z, size=200_000, method="devroye", random_state=rng)
    assert stats.ks_2samp(polya_gamma_draws(rng, z, 200_000), peer).pvalue > 1e-4


@pytest.mark.parametrize("z", [0.0, 1.0, -20.0, 99.0, 101.0, 178.0, -1000.0, 10_000.0])
def test_polya_gamma_moments(z, polya_gamma_draws):
    draws, z = polya_gamma_draws(np.random.default_rng(0), z, 100_000), abs(z)
    mean = np.tanh(z / 2) / (2 * z) if z else 1 / 4
    variance = (np.tanh(z / 2) - z / 2 * (1 - np.tanh(z / 2) ** 2)) / (2 * z**3) if z else 1 / 24
    assert abs(draws.mean() - mean) < LIMIT * stats.sem(draws)
    squares = (draws - mean) ** 2
    assert abs(squares.mean() - variance) < LIMIT * stats.sem(squares)


def test_row_t_drives_time_t_and_leading_nan_makes_a_gap():
    rng, y, Z = np.random.default_rng(0), np.array(CASE["y"][:6]), X[:6].shift()
    moves, coef, sigma = rng.normal(size=(3, 2, 3)), rng.normal(size=(3, 4)), np.array([1, 2, 0.5])
    with pm.Model() as model:
        pr.SwitchingRegression("y", pr.LogitChain("c", Z, 3), Z, lags=1, observed=y)
    fixed = pm.do(model, {"c_coef": moves, "y_coef": coef, "y_sigma": sigma})
    design = np.column_stack([np.ones(6), Z.fillna(0), np.roll(y, 1)])
    log_odds = np.zeros((6, 3, 3))
    log_odds[:, ~np.eye(3, dtype=bool)] = design[:, :3] @ moves.reshape(6, 3).T
    table = stats.norm.logpdf(y[:, None], design @ coef.T, sigma)
    table[:2] = 0  # the gap, and the point that the lag then conditions on
    exact = oracles.Enumeration(
        np.ones(3) / 3, special.softmax(log_odds, -1), oracles.from_table(table), 6
    )
    assert observed_logp(fixed) == pytest.approx(exact.log_likelihood)
    np.testing.assert_allclose(pr.state_probabilities(model=fixed), exact.probabilities())


def small_model(n_states):
    Z = X[:5] * [1, 0.5] + [0.5, -1]
    prior = pr.RegressionPrior(
        (4, 3), [1, 0.5, 0.8], inclusion=[0.3, 0.6], coef_mean=[0.5, -0.4, 0.2]
    )
    with pm.Model() as model:
        chain = pr.LogitChain(
            "c", Z, n_states, select=True, scale=[1, 1.5, 2], mean=[-0.5, 0.6, 0], inclusion=0.4
        )
        pr.SwitchingRegression("y", chain, Z, select=True, prior=prior, observed=np.zeros(5))
    return model


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("n_states", [2, 3])
def test_the_joint_law_is_kept(n_states, size):
    with small_model(n_states) as model:
        assert_keeps_the_joint_law(model, [pr.RegimeGibbs(), pr.PolyaGammaLogit()], size)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("n_states", [2, 3])
def test_moves_with_the_path_summed_out_keep_the_joint_law(n_states, size):
    with small_model(n_states) as model:
        step = pr.RegimeGibbs(sweeps=1)
    [worker] = step.workers
    engine = worker.engine
    # Without Pólya-Gamma updates, which would hide an error, only these move the chain.
    program = sum([engine.explore_chain] * 20, engine.tabulate) + engine.sweep(engine.emissions)
    worker.programs.run = lambda _: program()
    assert_keeps_the_joint_law(model, [step], size)


def reference_model(table=X, **options):
    numbers = dict(CASE["prior"])
    with pm.Model() as model:
        chain = pr.LogitChain(
            "c", table, select=True, scale=numbers.pop("transition_scale"), **options
        )
        prior = pr.RegressionPrior(**numbers)
        pr.SwitchingRegression(
            "y", chain, table, select=True, prior=prior, observed=CASE["y"], **options
        )
    return model


@pytest.fixture(scope="module")
def fitted():
    with reference_model() as model:
        return model, sample(4000)


def test_the_reference_inclusion_probabilities(fitted):
    table = pr.inclusion_probabilities(fitted[1], model=fitted[0])
    assert table.index.tolist() == [(block, x) for block in "yc" for x in X]
    errors = (
        table["probability"] - np.r_[CASE["inclusion_in_mean"], CASE["inclusion_in_transitions"]]
    )
    assert (abs(errors) < LIMIT * np.hypot(table["mcse"], CASE["standard_error"])).all()
    assert abs(errors).max() < 0.02


def test_models_are_ranked_and_conditioned_on(fitted):
    model, fit = fitted
    with model:
        table = pr.model_probabilities(fit)
        best, median = (pr.condition(fit, predictors=x) for x in ("best", "median"))
        named = pr.condition(fit, predictors={"y": {"rain"}, "c": ["wind"]})
    assert table["probability"].is_monotonic_decreasing
    assert table["probability"].sum() == pytest.approx(1)
    is_best = [
        (fit.posterior[x] == best.posterior[x][0, 0].values) for x in ("y_included", "c_included")
    ]
    matching = np.concatenate(is_best, -1).all(-1).sum(1)
    assert matching.sum() == round(8000 * table["probability"].iloc[0])
    assert best.posterior["y_sigma"].shape[:2] == (len(matching), matching.min())
    np.testing.assert_array_equal(stack(median, ["y_coef"]), stack(named, ["y_coef"]))
    assert (median.posterior["y_coef"].sel(y_predictor="wind") == 0).all()
    assert (median.posterior["c_coef"].sel(c_predictor="wind") != 0).all()


def test_forced_predictors_stay_in():
    with reference_model(force=["wind"]):
        table = pr.inclusion_probabilities(sample(100, tune=50))["probability"].unstack()
    assert (table["wind"] == 1).all()
    assert (table["rain"] < 1).all()


def simulate(n_states, n_steps=250, seed=0):
    rng = np.random.default_rng(seed)
    Z = rng.normal(1, 1, (n_steps, 2))
    log_odds = ((Z[:, 0] - 2.5)[:, None, None] + np.zeros((n_states, n_states))) * (
        1 - np.eye(n_states)
    )
    path = oracles.simulate_path(
        rng, special.softmax(log_odds, -1), n_steps, np.ones(n_states) / n_states
    )
    return Z, 4.0 * path + 0.5 * Z[:, 1] + rng.normal(size=n_steps)


@pytest.mark.slow
@pytest.mark.parametrize("n_states", [2, 3])
def test_polya_gamma_and_nuts_agree(n_states):
    Z, y = simulate(n_states)
    fits = []
    for sampler in ("gibbs", "nuts"):
        with pm.Model():
            chain = pr.LogitChain("c", Z, n_states, sampler=sampler)
            pr.SwitchingRegression("y", chain, Z, lags=1, observed=y, sampler=sampler)
            start = (
                {name: fits[0].posterior[name][0, 0].to_numpy() for name in ("y_coef", "y_sigma")}
                if fits
                else None
            )
            fits.append(
                sample(
                    2000,
                    tune=700,
                    **{"initvals": start, "nuts_sampler": "pymc", "init": "adapt_diag"}
                    if fits
                    else {},
                )
            )
    assert_same_law(*(stack(fit, ["c_coef", "y_coef", "y_sigma"]) for fit in fits))


@pytest.mark.slow
def test_a_users_own_emission_runs_under_nuts_beside_it():
    (Z, y), fits = simulate(2), []
    for sampler in ("gibbs", "nuts"):
        with pm.Model():
            emission = pm.StudentT.dist(nu=6, mu=pm.Normal("mu", [0, 4], 0.5), sigma=1)
            pr.HiddenMarkov("y", pr.LogitChain("c", Z, sampler=sampler), emission, observed=y)
            fits.append(sample(1000, tune=500))
    assert {"logit_acceptance", "diverging"} <= set(fits[0].sample_stats.data_vars)
    assert_same_law(*(stack(fit, ["c_coef", "mu"]) for fit in fits))


def select_from(Z, y):
    with pm.Model():
        pr.SwitchingRegression("y", pr.LogitChain("c", Z, select=True), Z, select=True, observed=y)
        fit = sample(300, tune=160)
        assert np.isfinite(stack(fit, ["c_coef", "y_coef", "y_sigma"])).all()
        return fit, pr.inclusion_probabilities(fit)["probability"]


def test_units_of_predictors_do_not_sway_selection():
    Z, y = simulate(2)
    inclusion = select_from(Z, y)[1]
    assert inclusion.round().tolist() == [0, 1, 1, 0]
    np.testing.assert_allclose(select_from(Z * [1e6, 1e-6], 1e3 * y)[1], inclusion, atol=1e-9)


def test_duplicated_and_collinear_predictors_share_the_credit():
    Z, y = simulate(2)
    fit, _ = select_from(np.column_stack([Z, Z[:, 1], Z.sum(1)]), y)
    slopes = stack(fit, ["y_coef"]).reshape(-1, 2, 5)[..., 2:].sum(-1)
    assert (abs(slopes.mean(0) - 0.5) < 4 * slopes.std(0)).all()
    assert (slopes.std(0) < 0.2).all()


def test_perfect_separation_gives_a_valid_fit():
    rng = np.random.default_rng(0)
    z = rng.choice([-1, 1], 200) * rng.uniform(0.5, 300, 200)
    with pm.Model():
        chain = pr.LogitChain("c", z, scale=10.0)
        pr.SwitchingNormal("y", chain, observed=10 * (z > 0) + rng.normal(size=200))
        slopes = sample(300, tune=160).posterior["c_coef"].to_numpy()[..., 0, 1]
    assert (slopes * [1, -1] > 0).all()
    assert abs(slopes).max() < 60


DATED = X.set_index(pd.date_range("2020-01-01", periods=16))
Y = pd.Series(CASE["y"], DATED.index)
HOLED = DATED.assign(wind=DATED["wind"].mask(np.arange(16) == 5))
MISTAKES = {
    r"X is NaN at row 5 \(2020-01-06\), column 'wind'": lambda: pr.SwitchingRegression(
        "y", [[1]], HOLED, observed=Y
    ),
    r"Z is NaN at row 5 \(2020-01-06\), column 'wind'": lambda: pr.LogitChain("c", HOLED),
    "index of X.*'wind'.*at row 0: 2020-01-02": lambda: pr.SwitchingRegression(
        "y", [[1]], DATED.shift(freq="D"), observed=Y
    ),
    "Z has 15 rows, but observed has 16": lambda: pr.SwitchingNormal(
        "y", pr.LogitChain("c", X[1:]), observed=Y
    ),
    "'one' of X is constant": lambda: pr.SwitchingRegression(
        "y", [[1]], DATED.assign(one=1), observed=Y
    ),
    "force names 'snow'": lambda: pr.LogitChain("c", X, select=True, force=["snow"]),
    "one for each of.*'intercept', 'rain', 'wind'": lambda: pr.LogitChain("c", X, scale=[1, 2]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        MISTAKES[message]()
