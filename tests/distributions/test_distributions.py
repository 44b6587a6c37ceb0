"""HiddenMarkov and SwitchingAR: densities, gradients, draws and regime probabilities."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.shape_utils import change_dist_size
from pymc.model.fgraph import clone_model
from scipy import special, stats

import pymc_regimes as pr
from pymc_regimes._compat import from_groups, get_group
from tests import oracles
from tests.helpers import (
    assert_gradient_matches_differences,
    draw,
    evaluate,
    fit_of,
    observed_logp,
)
from tests.oracles import Enumeration, from_table

P2 = np.array([[0.8, 0.2], [0.35, 0.65]])
Y = np.array([0.3, -1.2, 2.0, 1.4, 0.1, 2.6])


def assert_model_matches(model, exact):
    assert observed_logp(model) == pytest.approx(exact.log_likelihood, abs=1e-10)
    for kind in ("smoothed", "filtered", "predicted"):
        found = pr.state_probabilities(model=model, kind=kind)
        np.testing.assert_allclose(found, exact.probabilities(kind), atol=1e-10)
    best = pr.viterbi(model=model).to_numpy()
    assert exact.weights[(exact.paths == best).all(1)] == pytest.approx(exact.weights.max())
    paths = pr.sample_states(model=model, draws=4000, random_seed=0)
    exact.assert_frequencies_match(paths.to_numpy()[0])


@pytest.mark.quick
def test_hamiltons_reference_likelihood():
    y = pr.datasets.load("us_gnp")["growth"].to_numpy()
    P = [[0.754673, 0.245327], [0.095915, 0.904085]]
    rho = [0.013486, -0.057521, -0.246983, -0.212923]
    dist = pr.SwitchingAR.dist(P, [-0.358811, 1.163516], rho, np.exp(-0.262658))
    assert evaluate(pm.logp(dist, y)) == pytest.approx(-181.26339, abs=1e-5)


@pytest.mark.quick
def test_filardos_reference_likelihood():
    data = pr.datasets.load("filardo")
    leading = data["leading_growth"].shift().to_numpy()[1:]
    to_zero = special.expit(
        np.add([1.6493936, -4.35941747], np.outer(leading, [-0.9945672, -1.7702123]))
    )
    chain = pr.Chain(np.stack([to_zero, 1 - to_zero], axis=-1), init="stationary")
    rho = [0.189474, 0.079344, 0.110944, 0.122251]
    dist = pr.SwitchingAR.dist(chain, [-0.865888, 0.517298], rho, np.exp(-0.362469))
    logp = evaluate(pm.logp(dist, data["ip_growth"].to_numpy()[1:]))
    assert logp == pytest.approx(-586.5718, abs=1e-4)


@pytest.mark.quick
def test_federal_funds_reference_likelihood():
    y = pr.datasets.load("fedfunds")["fedfunds"].to_numpy()
    P = [[0.9820939, 0.0179061], [0.0503587, 0.9496413]]
    dist = pr.HiddenMarkov.dist(P, pm.Normal.dist([3.70877, 9.556793], 2.107562))
    assert evaluate(pm.logp(dist, y)) == pytest.approx(-508.63592, abs=1e-5)


COUNTS = np.array([0, 3, 1, 7, 4, 0])
TREND = np.arange(6.0)[:, None] * [0.1, 0.4]
COVS = np.array([[[1, 0.5], [0.5, 2]], [[0.5, -0.2], [-0.2, 0.4]]])
MEANS = np.array([[0, 0], [1.0, 2.0]])
PAIRS = np.column_stack([Y, Y[::-1]])
EMISSIONS = {
    "normal": (
        lambda: pm.Normal.dist([0, 2], [1, 0.5]),
        Y,
        stats.norm.logpdf(Y[:, None], [0, 2], [1, 0.5]),
    ),
    "time-varying": (lambda: pm.Normal.dist(TREND, 1), Y, stats.norm.logpdf(Y[:, None], TREND)),
    "poisson": (
        lambda: pm.Poisson.dist([1, 5]),
        COUNTS,
        stats.poisson.logpmf(COUNTS[:, None], [1, 5]),
    ),
    "two families": (
        lambda: [pm.StudentT.dist(nu=4.1, mu=0, sigma=1.1), pm.Gamma.dist(3.1, 1 / 0.6)],
        Y,
        np.column_stack([stats.t.logpdf(Y, 4.1, 0, 1.1), stats.gamma.logpdf(Y, 3.1, scale=0.6)]),
    ),
    "multivariate": (
        lambda: pm.MvNormal.dist(MEANS, COVS),
        PAIRS,
        np.column_stack(
            [stats.multivariate_normal.logpdf(PAIRS, *x) for x in zip(MEANS, COVS, strict=True)]
        ),
    ),
}


@pytest.mark.parametrize("gaps", [[], [0, 3]], ids=["whole", "gaps"])
@pytest.mark.parametrize("name", EMISSIONS)
@pytest.mark.quick
def test_emissions_match_enumeration(name, gaps):
    emission, y, table = EMISSIONS[name]
    y, table = y.astype(float), table.copy()
    y[gaps], table[gaps] = np.nan, 0
    with pm.Model() as model:
        pr.HiddenMarkov("y", P2, emission(), observed=y)
    assert not model.free_RVs
    assert_model_matches(model, Enumeration(oracles.stationary(P2), P2, from_table(table), 6))


def test_one_missing_variable_is_summed_out_of_a_multivariate_normal():
    y, table = PAIRS.copy(), EMISSIONS["multivariate"][2].copy()
    y[2, 0] = np.nan
    table[2] = stats.norm.logpdf(y[2, 1], MEANS[:, 1], np.sqrt(COVS[:, 1, 1]))
    with pm.Model() as model:
        pr.HiddenMarkov("y", P2, pm.MvNormal.dist(MEANS, COVS), observed=y)
    assert_model_matches(model, Enumeration(oracles.stationary(P2), P2, from_table(table), 6))


@pytest.mark.parametrize(("init", "end"), [(None, None), ("stationary", 0), ([0.1, 0.9], 1)])
def test_time_varying_chains_match_enumeration(init, end):
    P = np.random.default_rng(0).dirichlet([2, 2], (6, 2))
    with pm.Model() as model:
        pr.HiddenMarkov("y", pr.Chain(P, init, end), pm.Normal.dist([0, 2], 1), observed=Y)
    start = [0.5, 0.5] if init is None else oracles.stationary(P[0]) if end == 0 else init
    assert_model_matches(model, Enumeration(start, P, oracles.normal_terms(Y, [0, 2], 1), 6, end))


@pytest.mark.parametrize("start", ["conditional", "reduced"])
@pytest.mark.parametrize("form", ["mean", "intercept"])
@pytest.mark.parametrize(("n_states", "shared"), [(1, True), (2, True), (3, False)])
def test_autoregressions_match_enumeration(form, start, n_states, shared):
    rng = np.random.default_rng(1)
    P, mu = rng.dirichlet(np.ones(n_states), n_states), rng.normal(size=n_states)
    rho, sigma = rng.normal(0, 0.5, (n_states, 2)), rng.uniform(0.5, 2, n_states)
    if shared:
        rho[:], sigma[:] = rho[0], sigma[0]
    with pm.Model() as model:
        parameters = (rho[0], sigma[0]) if shared else (rho, sigma)
        pr.SwitchingAR("y", P, mu, *parameters, form=form, start=start, observed=Y)
    terms = oracles.autoregressive_terms(Y, mu, rho, sigma, form, start)
    assert_model_matches(model, Enumeration(oracles.stationary(P), P, terms, 6))


def test_an_autoregression_conditions_on_the_points_after_a_gap_and_says_so():
    y = np.append(Y, [0.5, -0.4])
    y[3] = np.nan
    mu, rho, sigma = np.array([0.0, 2]), np.array([[0.5, -0.2]] * 2), np.ones(2)
    with pm.Model() as model, pytest.warns(UserWarning, match="leaves out 2 likelihood"):
        pr.SwitchingAR("y", P2, mu, rho, sigma, observed=y)
    terms = oracles.autoregressive_terms(y, mu, rho, sigma)
    assert_model_matches(model, Enumeration(oracles.stationary(P2), P2, terms, 8))


def gappy_gamma(P):
    y = np.where([0, 1, 0, 0, 0, 1], np.nan, abs(Y))
    pr.HiddenMarkov("y", P, pm.Gamma.dist(pm.HalfNormal("a", 3, shape=2), 2), observed=y)


def two_supports(P):
    laws = [pm.Normal.dist(pm.Normal("mu")), pm.LogNormal.dist(pm.Normal("m"), pm.HalfNormal("s"))]
    pr.HiddenMarkov("y", P, laws, observed=Y)


def hamilton_with_an_end(P):
    chain = pr.Chain(P, init=pm.Dirichlet("init", [1, 1]), end=1)
    rho = pm.Normal("rho", shape=(2, 2))
    pr.SwitchingAR("y", chain, pm.Normal("mu", shape=2), rho, pm.HalfNormal("s"), observed=Y)


def panel_with_own_matrices(P):
    own = pt.special.softmax(pm.Normal("logits", shape=(3, 1, 2, 2)) + P, axis=-1)
    emission = pm.Normal.dist(pm.Normal("mu", shape=(3, 1, 2)), 1)
    pr.HiddenMarkov("y", own, emission, observed=np.stack([Y, -Y, 2 * Y]))


def batches_sharing_a_moving_matrix(P):
    moving = pt.special.softmax(pm.Normal("slope", shape=(2, 2)) * Y[:, None, None] + P, axis=-1)
    pr.HiddenMarkov("y", moving, pm.Normal.dist([0, 2]), observed=np.resize(Y[1:], (2, 3, 6)))


def unobserved_series(P):
    pr.HiddenMarkov("y", P, pm.Normal.dist([1, 5]), shape=4)


@pytest.mark.parametrize(
    "likelihood",
    [
        gappy_gamma,
        two_supports,
        hamilton_with_an_end,
        panel_with_own_matrices,
        batches_sharing_a_moving_matrix,
        unobserved_series,
    ],
)
def test_gradients_match_finite_differences(likelihood):
    with pm.Model() as model:
        likelihood(pm.Dirichlet("P", [[3, 1], [1, 3]]))
    assert_gradient_matches_differences(model)


@pytest.mark.parametrize("end", [None, 1])
def test_draws_have_the_frequencies_that_logp_gives(end):
    P = np.random.default_rng(2).dirichlet([2, 2], (4, 2))
    dist = pr.HiddenMarkov.dist(pr.Chain(P, end=end), pm.Bernoulli.dist([0.1, 0.8]))
    outcomes = np.indices((2,) * 4).reshape(4, -1).T
    probabilities = np.exp(evaluate(pm.logp(dist, outcomes)))
    assert probabilities.sum() == pytest.approx(1)
    draws = draw(change_dist_size(dist, 20_000), 1)
    assert draws.dtype.kind == "i"
    oracles.assert_counts_match(np.bincount(draws @ [8, 4, 2, 1]), probabilities)


@pytest.mark.parametrize("form", ["mean", "intercept"])
@pytest.mark.parametrize("initial", [None, [1.0, -1.0]])
def test_autoregressive_draws_follow_logp(form, initial):
    # If draws follow p, the ratio q / p has mean one for any other density q.
    def dist(shift, **options):
        start = "conditional" if initial else "reduced"
        mu, rho = np.array([0, 2]) + shift, np.array([[0.5, -0.3], [-0.4, 0.2]]) + shift / 2
        return pr.SwitchingAR.dist(P2, mu, rho, [0.7, 1.2], form=form, start=start, **options)

    draws = draw(dist(0, shape=(40_000, 6), initial=initial), 1)
    ratios = np.exp(evaluate(pm.logp(dist(0.1), draws) - pm.logp(dist(0), draws)))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.02
    assert initial is None or (draws[:, :2] == initial).all()


def test_predictive_sampling_uses_the_draws_and_keeps_dims():
    with pm.Model(coords={"day": range(6), "regime": ["calm", "wild"]}) as model:
        mu = pm.Normal("mu", [0, 50], 1, dims="regime")
        pr.HiddenMarkov("y", P2, pm.Normal.dist(mu, 0.01), observed=Y, dims="day")
        prior = pm.sample_prior_predictive(
            50, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
        )
        fit = fit_of(mu=np.tile([-7.0, 7.0], (500, 1)))
        fit = from_groups(
            {
                "posterior": get_group(fit, "posterior")
                .rename(mu_0="regime")
                .assign_coords(regime=["calm", "wild"])
            }
        )
        predicted = pm.sample_posterior_predictive(
            fit, random_seed=0, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
        ).posterior_predictive["y"]
    assert prior.prior_predictive["y"].dims == ("chain", "draw", "day")
    np.testing.assert_allclose(abs(predicted), 7, atol=0.1)
    shares = (predicted > 0).mean("day").to_numpy().ravel()
    assert abs(shares.mean() - oracles.stationary(P2)[1]) < 4 * stats.sem(shares)
    probabilities = pr.state_probabilities(fit, model=clone_model(model))
    assert probabilities["state"].to_numpy().tolist() == ["calm", "wild"]


def test_posterior_averages_are_means_of_the_draws():
    mus = np.array([[0.0, 2.0], [0.5, 1.0], [-1.0, 1.5]])
    with pm.Model() as model:
        pr.HiddenMarkov("y", P2, pm.Normal.dist(pm.Normal("mu", shape=2)), observed=Y)
    each = [
        Enumeration(oracles.stationary(P2), P2, oracles.normal_terms(Y, mu, 1), 6) for mu in mus
    ]
    expected, fit = np.array([exact.probabilities() for exact in each]), fit_of(mu=mus)
    np.testing.assert_allclose(pr.state_probabilities(fit, model=model, per_draw=True)[0], expected)
    np.testing.assert_allclose(pr.state_probabilities(fit, model=model), expected.mean(0))
    np.testing.assert_array_equal(
        pr.viterbi(fit, model=model, per_draw=True)[0], [exact.viterbi for exact in each]
    )
    np.testing.assert_array_equal(pr.viterbi(fit_of(mu=mus[[0, 0]]), model=model), each[0].viterbi)


def test_swapping_pm_data_changes_the_length():
    with pm.Model() as model:
        y, x = pm.Data("obs", Y), pm.Data("x", Y**2)
        pr.HiddenMarkov("y", P2, pm.Normal.dist(x[:, None] * [0.1, 0.5]), observed=y)
        pm.set_data({"obs": Y[:4], "x": Y[2:]})
    terms = oracles.normal_terms(Y[:4], Y[2:, None] * [0.1, 0.5], 1)
    assert_model_matches(model, Enumeration(oracles.stationary(P2), P2, terms, 4))
    assert draw(model["y"], 1).shape == (4,)


NORMAL = [0, 2]


def hidden(chain=P2, mu=NORMAL, observed=Y):
    return pr.HiddenMarkov("y", chain, pm.Normal.dist(mu), observed=observed)


MISTAKES = {
    "Row 1 of P sums to 0.9": lambda: hidden([[0.5, 0.5], [0.4, 0.5]]),
    "transpose it": lambda: hidden(P2.T),
    "must sum to 1": lambda: hidden(pm.Dirichlet("P", np.ones((2, 2))).T),
    r"P\[0, 1\] is -0.2": lambda: hidden([[1.2, -0.2], [0.5, 0.5]]),
    r"P\[0, 0\] is nan": lambda: hidden([[np.nan, 0.5], [0.5, 0.5]]),
    "is square": lambda: hidden(np.full((2, 3), 1 / 3)),
    "reducible.*init=": lambda: hidden([[0.9, 0.1], [0, 1]]),
    "init has shape": lambda: hidden(pr.Chain(P2, init=[1, 0, 0])),
    "init sums to 0.5": lambda: hidden(pr.Chain(P2, init=[0.25, 0.25])),
    "end must be a regime": lambda: hidden(pr.Chain(P2, end=2)),
    "no path that ends in regime 1": lambda: hidden(pr.Chain(np.eye(2), [1, 0], end=1)),
    r"P has shape \(5, 2, 2\).*6 time steps": lambda: hidden(np.tile(P2, (5, 1, 1))),
    "3 on the axis of regimes": lambda: hidden(mu=[0, 1, 2]),
    "no axis for the 2 regimes": lambda: hidden(mu=0),
    "infinite at row 2": lambda: hidden(observed=[0, 1, np.inf]),
    "row 1.*a parameter is NaN": lambda: hidden(mu=[[0, 1], [np.nan, 1]], observed=[0, 1]),
    "lists 1 distributions": lambda: pr.HiddenMarkov("y", P2, [pm.Normal.dist()], observed=Y),
    "-1.2 at row 1.*outside the support": lambda: pr.HiddenMarkov(
        "y", P2, pm.Gamma.dist(pm.HalfNormal("a", shape=2), 1), observed=Y
    ),
    "0.3 at row 0.*outside the support": lambda: pr.HiddenMarkov(
        "y", P2, pm.Poisson.dist([1, 2]), observed=Y
    ),
    "form must be one of": lambda: pr.SwitchingAR("y", P2, NORMAL, [0.5], 1, form="x", observed=Y),
    "observed has 2 points": lambda: pr.SwitchingAR("y", P2, NORMAL, [0.5, 0], 1, observed=Y[:2]),
    "Give shape=": lambda: draw(pr.HiddenMarkov.dist(P2, pm.Normal.dist(NORMAL)), 1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def test_data_may_lie_outside_a_support_that_parameters_can_widen():
    with pm.Model() as model:
        upper = pm.HalfNormal("upper", 1, shape=2)
        pr.HiddenMarkov("y", P2, pm.Uniform.dist(0, upper), observed=[1.0, 50.0])
    assert observed_logp(model, {"upper_log__": np.log([60.0, 60.0])}) == pytest.approx(
        -2 * np.log(60)
    )
