"""``allowed=`` and ``init=``, the labels that they leave free, and the updates of such chains."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_regimes as pr
from pymc_regimes._evaluator import Evaluator
from pymc_regimes.blocks.pattern import symmetries_of
from tests.helpers import observed_logp, sample
from tests.mcmc import LIMIT, SIZES, assert_keeps_the_joint_law, assert_same_law, stack
from tests.studies.visits import GRADES, cav, fev

STAGES = np.eye(3) + np.eye(3, k=1)
CYCLE = STAGES + np.eye(3, k=-2)
ILLNESS = np.array([[1, 1, 1], [1, 1, 1], [0, 0, 1]])
Y = pd.Series([0.1, -0.4, 2.2, 1.7, 3.9], [0.0, 0.3, 1.5, 1.6, 6.0])
Z = pd.DataFrame({"x": [0.3, -1.0, 0.5, 2.0, 0.0]}, Y.index)
PRIOR = pr.NormalPrior(1.5, precision_rate=(4, 2), floor=0.0)
CHAINS = {
    "dirichlet": lambda **x: pr.DirichletChain("c", 3, **x),
    "logit": lambda **x: pr.LogitChain("c", Z, 3, scale=1.0, **x),
    "continuous": lambda **x: pr.ContinuousChain("c", 3, **x),
    "continuous with Z": lambda **x: pr.ContinuousChain("c", 3, Z, **x),
}


def test_symmetries():
    assert symmetries_of(np.ones((3, 3)), np.ones(3)) is None
    assert symmetries_of(STAGES, np.ones(3)).tolist() == [[0, 1, 2]]
    assert symmetries_of(CYCLE, np.ones(3)).tolist() == [[0, 1, 2], [1, 2, 0], [2, 0, 1]]
    assert symmetries_of(ILLNESS, np.ones(3)).tolist() == [[0, 1, 2], [1, 0, 2]]
    assert symmetries_of(ILLNESS, [1, 0, 0]).tolist() == [[0, 1, 2]]


@pytest.mark.parametrize("kind", ["dirichlet", "logit"])
def test_forbidden_moves_are_exactly_zero(kind):
    law = pm.Normal.dist([0.0, 2, 4])
    with pm.Model() as model:
        pr.HiddenMarkov("y", CHAINS[kind](allowed=STAGES, init=[1, 0, 0]), law, observed=Y)
    [rv] = model.free_RVs
    fixed = pm.do(model, {rv: pm.draw(rv, random_seed=0)})
    P = pr.transition_probabilities(model=fixed).values
    assert ((P > 0) == STAGES).all()
    with pm.Model() as by_hand:
        pr.HiddenMarkov("y", pr.Chain(P, [1, 0, 0]), pm.Normal.dist([0.0, 2, 4]), observed=Y)
    assert observed_logp(fixed) == pytest.approx(observed_logp(by_hand))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("dirichlet", {"allowed": STAGES}, "1 never leads to regime 0.*init="),
        ("dirichlet", {"allowed": STAGES, "init": [0, 1, 0]}, "Nothing can reach regime 0"),
        ("dirichlet", {"allowed": np.eye(3, k=1)}, "regime 2 no move"),
        ("dirichlet", {"allowed": np.ones((2, 2))}, r"needs \(3, 3\)"),
        ("dirichlet", {"allowed": 0.5 * CYCLE}, r"allowed\[0, 0\] is 0.5"),
        ("logit", {"allowed": CYCLE - np.eye(3)}, "regime 0 from staying"),
        ("logit", {"allowed": STAGES, "order": "mean"}, "already tells them apart"),
        ("logit", {"allowed": STAGES}, r"\[0\] at row 3 \(1.6\)"),
    ],
)
def test_mistakes_are_named(kind, options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pr.SwitchingNormal("y", CHAINS[kind](**options), observed=Y, known=[0, 0, 1, 0, None])


@pytest.mark.parametrize("n_iterations", SIZES)
@pytest.mark.parametrize(
    ("kind", "options", "n_series"),
    [
        ("dirichlet", {"allowed": CYCLE}, 6),
        ("dirichlet", {"allowed": ILLNESS, "init": [0.7, 0.3, 0]}, 1),
        ("dirichlet", {"allowed": STAGES, "init": [1, 0, 0], "by_series": True}, 2),
        ("logit", {"allowed": STAGES, "init": [0.7, 0.3, 0], "select": True}, 1),
        ("logit", {"allowed": STAGES, "by_series": True}, 2),
        ("continuous", {}, 3),
        ("continuous with Z", {"allowed": STAGES, "by_series": True}, 2),
    ],
)
def test_each_update_keeps_the_joint_law(kind, options, n_series, n_iterations):
    with pm.Model() as model:
        observed = dict.fromkeys(range(n_series), Y) if n_series > 1 else Y
        pr.SwitchingNormal("y", CHAINS[kind](**options), observed=observed, prior=PRIOR)
        steps = [pr.RegimeGibbs(), *([pr.PolyaGammaLogit()] if kind == "logit" else [])]
        assert_keeps_the_joint_law(model, steps, n_iterations)


@pytest.mark.parametrize("spread", [None, 1e-6], ids=["constant", "by the unseen jumps"])
def test_exact_entries_have_the_posterior_of_quadrature(spread):
    """Their times are data, which a test of the joint law cannot simulate."""
    visits = {
        n: pd.Series(states, times)
        for n, (states, times) in enumerate(
            [([0, 0, 2], [0, 1.0, 1.4]), ([0, 1, 2], [0, 2.0, 5]), ([0, np.nan, 1], [0, 0.5, 3])]
        )
    }
    with pm.Model():
        chain = pr.ContinuousChain(
            "c", 3, allowed=STAGES, init=[1, 0, 0], exact=2, by_series=spread
        )
        pr.HiddenMarkov("y", chain, pm.Categorical.dist(np.eye(3)), observed=visits)
        drawn = np.log(stack(sample(4000, cores=1), ["c_rates"])[..., [1, 5]])
    rng, prior = np.random.default_rng(0), chain.block.linear
    a, b = np.exp(points := rng.normal(prior.mean, prior.scale, (2, 400_000)))

    def ill(t):
        return a * (np.exp(-a * t) - np.exp(-b * t)) / (b - a)

    weights = np.exp(-a) * ill(0.4) * b * ill(2) * np.exp(-3 * b) * b * ill(3)
    assert_same_law(drawn, rng.choice(points.T, (1, 4000), p=weights / weights.sum()))


def simulate(P, start, means, n_series=20, n_steps=30):
    with pm.Model():
        law = pm.Normal.dist(np.array(means), 0.5)
        y = pr.HiddenMarkov("y", pr.Chain(P, start), law, shape=(n_series, n_steps))
    return pm.draw(y, random_seed=0, mode="FAST_COMPILE")


@pytest.mark.parametrize(
    ("allowed", "init", "means", "expected"),
    [
        (STAGES, [1, 0, 0], [3, 6, 0], [3, 6, 0]),
        (CYCLE, "uniform", [6, 3, 0], [0, 6, 3]),
        (ILLNESS, [0.5, 0.5, 0], [6, 3, 0], [3, 6, 0]),
    ],
)
def test_fixed_labels_are_kept_and_free_ones_aligned(allowed, init, means, expected):
    P = allowed + 9 * np.eye(3)
    y = simulate(P / P.sum(1, keepdims=True), init, means)
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 3, allowed=allowed, init=init), observed=y)
        fit = sample(200, 100, chains=4, cores=1)
        assert pr.summary(fit).converged
    np.testing.assert_allclose(fit.posterior["y_mu"].mean("draw"), [expected] * 4, atol=0.2)
    assert not fit.posterior["c_P"].values[..., allowed == 0].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("allowed", "init"), [(CYCLE, None), (ILLNESS, [0.5, 0.5, 0]), (STAGES, [1, 0, 0])]
)
def test_the_evidence_counts_only_the_copies_that_the_pattern_has(allowed, init):
    with pm.Model() as model:
        chain = pr.DirichletChain("c", 3, allowed=allowed, init=init)
        y = pr.SwitchingNormal("y", chain, observed=Y, prior=PRIOR)
        found = pr.log_evidence(sample(2000), random_seed=0)
    drawn = pm.draw(model.free_RVs, 100_000, random_seed=0)
    points = {rv.name: x for rv, x in zip(model.free_RVs, drawn, strict=True)}
    likelihoods = np.exp(Evaluator(model, [pm.logp(y, Y.to_numpy())]).over(points)[0])
    error = np.hypot(found.mcse, likelihoods.std() / likelihoods.mean() / 100_000**0.5)
    assert abs(found - np.log(likelihoods.mean())) < LIMIT * error


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_cav_has_the_rates_of_msm(seed):
    with pm.Model():
        cav()
        fit = sample(1000, None, seed=seed, cores=2)
        assert pr.summary(fit).converged
    rates = fit.posterior["c_rates"].values[..., GRADES > 0]
    msm = [0.12787, 0.04250, 0.22512, 0.34261, 0.04021, 0.13062, 0.30648]
    assert (abs(rates.mean((0, 1)) - msm) < 0.5 * rates.std((0, 1))).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_fev_converges(seed):
    with pm.Model():
        fev()
        report = pr.summary(sample(1000, None, seed=seed, cores=2))
    assert report.converged
    np.testing.assert_allclose(report.regimes["mean"][:2], [98, 52], atol=3)
