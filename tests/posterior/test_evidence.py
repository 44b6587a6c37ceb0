"""The evidence, against closed forms, quadrature and plain averages over the prior."""

import pickle
from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import pymc_regimes as pr
from pymc_regimes._compat import MISNORMALISED, from_groups
from pymc_regimes.posterior.comparison.evidence.proposal import Proposal
from tests.conjugate import PRIOR, log_breaks, log_regression
from tests.helpers import draw, fit_of, sample
from tests.mcmc import LIMIT, REFERENCE

ORDERED = pm.distributions.transforms.ordered
COUNTS = REFERENCE["number_of_states"]
Y = np.array([-1.2, -0.7, 1.4, 0.9, 1.3, -0.9])


def assert_near(found, expected, error=0.0):
    assert abs(found - expected) < LIMIT * np.hypot(found.mcse, error), (found, expected)
    assert found.mcse < 0.1


class PriorDraws:
    """Two normal regimes, with a sigma each: the evidence and the posterior, by weighting."""

    def __init__(self, means, concentration=1.0, is_ordered=False, n_draws=400_000):
        self.rng = rng = np.random.default_rng(0)
        rows = np.broadcast_to(concentration, (2, 2))
        P = np.stack([rng.dirichlet(row, n_draws) for row in rows], 1)
        mu, sigma = rng.normal(means, 1, (n_draws, 2)), rng.gamma(8, 0.1, (n_draws, 2))
        is_kept = mu[:, 0] < mu[:, 1] if is_ordered else slice(None)
        self.values = {"P": P[is_kept], "mu": mu[is_kept], "sigma": sigma[is_kept]}
        P, mu, sigma = self.values.values()
        masses = P[:, [1, 0], [0, 1]] / P[:, [1, 0], [0, 1]].sum(1, keepdims=True)
        for y in Y:
            masses = np.einsum("ni,nij->nj", masses * stats.norm.pdf(y, mu, sigma), P)
        self.weights = masses.sum(1)
        self.log_evidence = np.log(self.weights.mean())
        self.error = stats.sem(self.weights) / self.weights.mean()
        with pm.Model() as self.model:
            P, sigma = pm.Dirichlet("P", rows), pm.Gamma("sigma", 8, 10, shape=2)
            options = {"transform": ORDERED, "initval": [-1, 1]} if is_ordered else {}
            mu = pm.Normal("mu", means, 1, shape=2, **options)
            pr.HiddenMarkov("y", P, pm.Normal.dist(mu, sigma), observed=Y)

    def posterior(self, rising=None):
        """Draw from it all, or only where the means rise, or fall, as a stuck chain would."""
        weights = self.weights * (
            rising is None or (np.diff(self.values["mu"])[:, 0] > 0) == rising
        )
        chosen = self.rng.choice(weights.size, 2000, p=weights / weights.sum())
        return {name: x[chosen] for name, x in self.values.items()}

    def check(self, rising=None):
        found = pr.log_evidence(fit_of(**self.posterior(rising)), model=self.model, random_seed=0)
        assert_near(found, self.log_evidence, self.error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("means", "concentration"), [((0, 0), 1.0), ((-0.2, 0.3), [[2, 1], [1, 3]])], ids=str
)
def test_every_copy_counts_whichever_the_draws_cover(means, concentration):
    case = PriorDraws(means, concentration)
    for rising in (None, True, False):
        case.check(rising)


@pytest.mark.slow
@pytest.mark.parametrize("means", [(0, 0), (0.5, -0.5)], ids=str)
def test_an_ordered_prior_is_normalised(means):
    PriorDraws(means, is_ordered=True).check()


def test_a_copy_that_no_permutation_gives_is_refused_unless_it_is_covered():
    case = PriorDraws((0, 0))
    with pm.Model():
        P, sigma = pm.Dirichlet("P", np.ones((2, 2))), pm.Gamma("sigma", 8, 10, shape=2)
        laws = [pm.Normal.dist(pm.Normal(x), sigma[i]) for i, x in enumerate("ab")]
        pr.HiddenMarkov("y", P, laws, observed=Y)

        def evidence(draws):
            a, b = draws.pop("mu").T
            return pr.log_evidence(fit_of(a=a, b=b, **draws), random_seed=0)

        assert_near(evidence(case.posterior()), case.log_evidence, case.error)
        stuck = case.posterior(rising=True)
        stuck["mu"] = 0.2 * stuck["mu"] + [-0.8, 1.0]
        with pytest.raises(ValueError, match="fit about as well with other numbers"):
            evidence(stuck)


@pytest.fixture(scope="module")
def regressions():
    case, fits = REFERENCE["predictor_selection"], {}
    y, X = np.array(case["y"]), np.array(case["X"])
    for name, options in {"lag": {"lags": 1}, "selection": {"X": X, "select": True}}.items():
        with pm.Model() as model:
            pr.SwitchingRegression("y", [[1.0]], prior=PRIOR, observed=y, **options)
            fits[name] = model, sample(1500, tune=50)
    return y, X, fits


def by_subset(y, X):
    return [log_regression(y, X[:, subset]) for subset in ([], [0], [1], [0, 1])]


def test_one_regime_matches_the_closed_form_with_and_without_selection(regressions):
    y, X, fits = regressions
    with fits["lag"][0]:
        assert_near(pr.log_evidence(fits["lag"][1], random_seed=0), log_regression(y[1:], y[:-1]))
    with fits["selection"][0]:
        fit, exact = fits["selection"][1], by_subset(y, X)
        assert_near(pr.log_evidence(fit, random_seed=0), special.logsumexp(exact, b=0.25))
        assert_near(pr.log_evidence(pr.condition(fit, predictors=[0]), random_seed=0), exact[1])


def test_compare_weighs_the_observations_that_all_models_score(regressions):
    y, X, fits = regressions
    table = pr.compare(fits, evidence=True, random_seed=0).loc[list(fits)]
    exact = [log_regression(y[1:], y[:-1]), special.logsumexp(by_subset(y[1:], X[1:]), b=0.25)]
    assert (abs(table["log_evidence"] - exact) < LIMIT * table["evidence_mcse"]).all()
    np.testing.assert_allclose(table["probability"], special.softmax(table["log_evidence"]))
    assert "log_evidence" not in pr.compare(fits)


@pytest.mark.slow
@pytest.mark.parametrize("stay", [(3, 2), (10, 0.05)], ids=["inside", "rounds to one"])
def test_a_small_break_model_matches_quadrature(stay):
    with pm.Model():
        pr.SwitchingRegression("y", pr.BreakChain("c", 2, stay=stay), prior=PRIOR, observed=Y)
        assert_near(pr.log_evidence(sample(1000, 50), random_seed=0), log_breaks(Y, 2, stay))


def fixed_count(count, seed):
    with pm.Model():
        prior = pr.NormalPrior(**COUNTS["prior"])
        pr.SwitchingNormal("y", pr.DirichletChain("c", count), prior=prior, observed=COUNTS["y"])
        return pr.log_evidence(sample(1000, 100, seed=seed), random_seed=seed)


@pytest.mark.slow
def test_fixed_counts_give_the_reference_posterior():
    found = special.softmax([fixed_count(count, 0) for count in range(1, 5)])
    np.testing.assert_allclose(found, COUNTS["posterior"], atol=0.02)


@pytest.mark.slow
def test_the_stated_error_is_the_spread_over_seeds():
    found = [fixed_count(3, seed) for seed in range(20)]
    statistic = 19 * np.var(found, ddof=1) / np.mean([x.mcse**2 for x in found])
    assert 1e-3 < stats.chi2(19).cdf(statistic) < 1 - 1e-3


def test_a_model_without_regimes_or_without_parameters():
    rng = np.random.default_rng(0)
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[3, 1])
        found = pr.log_evidence(fit_of(rate=rng.gamma(6, 1 / 3, 1000)), random_seed=0)
    exact = integrate.quad(lambda x: stats.poisson.pmf([3, 1], x).prod() * x * np.exp(-x), 0, 40)
    assert_near(found, np.log(exact[0]))
    assert pickle.loads(pickle.dumps(found)).mcse == found.mcse
    with pm.Model():
        pr.HiddenMarkov("y", [[1.0]], pm.Normal.dist([0.0]), observed=Y)
        assert pr.log_evidence() == pytest.approx(stats.norm.logpdf(Y).sum())


@pytest.mark.parametrize(
    ("message", "prior"),
    [
        ("potential 'order'", lambda: pm.Potential("order", -(pm.Normal("x", shape=2) ** 2))),
        ("Flat, in 'x', does not integrate", lambda: pm.Flat("x", shape=2)),
        (
            "components of the mixture in 'z'",
            lambda: pm.NormalMixture("z", [0.5, 0.5], pm.Normal("x", shape=2), 1, observed=Y),
        ),
        ("has 20 draws, but the evidence needs at least 100", lambda: pm.Normal("x", shape=2)),
    ],
)
def test_what_cannot_be_estimated_is_refused_with_the_reason(message, prior):
    with pm.Model() as model:
        prior()
        pr.HiddenMarkov("y", np.full((2, 2), 0.5), pm.Normal.dist(model["x"]), observed=Y)
        with pytest.raises(ValueError, match=message):
            pr.log_evidence(fit_of(x=np.random.default_rng(0).normal(size=(20, 2))))


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.LKJCorr("x", n=3, eta=2),
        lambda: pm.VonMises("x", 3, 1),
        lambda: pm.GaussianRandomWalk(
            "x", 0, pm.Gamma("s", 9, 9), init_dist=pm.Normal.dist(), shape=3
        ),
    ],
    ids=["correlations", "angle", "walk"],
)
def test_a_prior_that_the_data_leave_alone_adds_nothing_or_is_refused(prior):
    with pm.Model() as model:
        is_refused = isinstance(prior().owner.op, MISNORMALISED)
        pm.Normal("y", observed=0.0)
        fit = fit_of(
            **dict(zip(map(str, model.basic_RVs), draw(model.basic_RVs, 600), strict=True))
        )
        with pytest.raises(ValueError, match="not integrate") if is_refused else nullcontext():
            assert_near(pr.log_evidence(fit, random_seed=0), stats.norm.logpdf(0))


def test_chains_that_disagree_are_reported():
    draws = np.random.default_rng(0).normal([[0], [1]], 0.4, (2, 1000))
    with pm.Model(), pytest.warns(pr.ConvergenceWarning):  # noqa: PT031
        pm.Normal("y", pm.Normal("x"), observed=Y)
        pr.log_evidence(from_groups({"posterior": xr.Dataset({"x": (("chain", "draw"), draws)})}))


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_a_proposal_has_the_density_of_its_own_draws(seed, n_axes):
    rng = np.random.default_rng(seed)
    points = np.log(rng.gamma(2, size=(600, n_axes))) + rng.integers(2, size=(600, 1)) * 3
    proposal = Proposal(points, rng)
    drawn = proposal.draw(5000, rng)
    known = stats.multivariate_normal(np.full(n_axes, 3.5), 0.3)
    weights = np.exp(known.logpdf(drawn) - proposal.log_density(drawn))
    assert abs(weights.mean() - 1) < LIMIT * stats.sem(weights)
