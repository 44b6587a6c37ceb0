"""The updates of parameters that vary by series."""

import numpy as np
import pymc as pm
import pytest

import pymc_regimes as pr
from tests.helpers import sample
from tests.mcmc import assert_keeps_the_joint_law, assert_same_law, stack
from tests.studies.terms import pooled, simulated_panel

_RNG = np.random.default_rng(0)
Y, COUNTS = _RNG.normal(size=(3, 4)), _RNG.poisson(3, (3, 4))
#: The first predictor's level differs by series, and the second is all but constant in each.
X = _RNG.normal(size=(3, 4, 2)) * [1, 0.2] + [[[1.0, 0.0]], [[2.0, 1.0]], [[0.0, -1.0]]]
NORMAL = pr.NormalPrior(
    center=0.0, precision_rate=(4.0, 4.0), precision_shape=4.0, mean_scale=(4, 4)
)
LINE = {"coef_scale": 0.7}
SPREADS = {"mean": 0.7, "sigma": 0.4}
MODELS = {
    "normal": lambda: pr.SwitchingNormal(
        "y", pr.DirichletChain("c", 2, by_series=True), by_series=SPREADS, prior=NORMAL, observed=Y
    ),
    "ties, and so a floor": lambda: pr.SwitchingNormal(
        "y", pr.DirichletChain("c", 2), by_series={"sigma": 1.5}, prior=NORMAL, observed=Y.round()
    ),
    "three regimes, one Student sigma": lambda: pr.SwitchingNormal(
        "y",
        pr.DirichletChain("c", 3, by_series=True, concentration=np.eye(3) + 1),
        switching="mean",
        by_series=SPREADS,
        tails="student",
        prior=NORMAL,
        observed=Y,
    ),
    "regression, logit": lambda: pr.SwitchingRegression(
        "y",
        pr.LogitChain("c", X, scale=1.0, select=True, by_series=True),
        X,
        by_series=SPREADS | {"x0": 0.5},
        select=True,
        prior=pr.RegressionPrior((4.0, 3.0), **LINE),
        observed=Y,
    ),
    "shared intercept, three-way logit": lambda: pr.SwitchingRegression(
        "y",
        pr.LogitChain("c", X[0], 3, scale=1.0, select=True, by_series=True),
        X,
        switching=["x0", "sigma"],
        by_series={"mean": 0.7, "x0": 0.5},
        prior=pr.RegressionPrior((4.0, 3.0), **LINE),
        observed=Y,
    ),
    "rates": lambda: pr.SwitchingPoisson(
        "y",
        pr.BreakChain("c", 1, stay=(2, 2)),
        by_series={"rate": 0.5},
        prior=pr.PoissonPrior(rate=(3, 1)),
        observed=COUNTS,
    ),
    "negative binomial": lambda: pr.SwitchingPoisson(
        "y",
        pr.DirichletChain("c", 2),
        X,
        overdispersed=True,
        switching=["rate", "x1"],
        by_series={"rate": 0.4, "x0": 0.2, "dispersion": 0.4},
        prior=pr.PoissonPrior(coef_scale=0.3, dispersion=(3, 6)),
        observed=COUNTS,
    ),
    "far quantile": lambda: pr.SwitchingQuantile(
        "y",
        pr.DirichletChain("c", 2),
        0.08,
        X[0],
        by_series={"intercept": 0.7, "scale": 0.4},
        prior=pr.QuantilePrior((5.0, 1.0), **LINE),
        observed=Y,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_pooled_updates_keep_the_joint_law(name):
    with pm.Model() as model:
        MODELS[name]()
        steps = [pr.RegimeGibbs(), *[pr.PolyaGammaLogit() for _ in range("logit" in name)]]
        assert_keeps_the_joint_law(model, steps, 10_000)


@pytest.mark.slow
def test_a_pooled_fit_agrees_with_nuts():
    y, fits = simulated_panel(5, 60), []
    for sampler in ("gibbs", "nuts"):
        with pm.Model() as model:
            pooled(y, sampler=sampler)
            start = {"y_mu": np.array([0.0, 4.0]), "y_sigma": np.ones(2)}
            nuts = {"initvals": start, "init": "adapt_diag", "target_accept": 0.95}
            options = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
            fits.append(pm.sample(1000, **options, **nuts if sampler == "nuts" else {}))
    names = [x.name for x in (*model.free_RVs, *model.deterministics)]
    assert_same_law(*(stack(fit, names) for fit in fits))


@pytest.mark.slow
def test_rounded_data_give_the_sigmas_that_they_give_without_ties():
    changes, found = pr.datasets.load("us_treasury_monthly").diff().round(2), []
    for y in (changes, changes + _RNG.uniform(-0.005, 0.005, changes.shape)):
        with pm.Model():
            chain, panel = pr.DirichletChain("c", 2), dict(y.items())
            pr.SwitchingNormal("y", chain, switching="sigma", by_series="sigma", observed=panel)
            found.append(stack(sample(), ["y_series_sigma"]))
    gaps = (found[0].mean((0, 1)) - found[1].mean((0, 1))) / found[1].std((0, 1))
    assert abs(gaps).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("n_series", [6, 30])
def test_regimes_keep_their_labels_where_levels_differ_by_far_more_than_they_do(n_series):
    y = simulated_panel(n_series, 60) + 30 * np.random.default_rng(0).normal(size=(n_series, 1))
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), by_series="mean", observed=y)
        means = sample().posterior["y_series_mu"]
    # The posterior lets some series have the regimes the other way round, but no draw has all.
    assert not (np.diff(means) < 0).all((2, 3)).any()
    assert (
        np.median(np.diff(means), 1) > 2
    ).all()  # in every chain and series; the truth is near 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 11])  # under a prior twice as wide, half the draws of these do
def test_a_few_short_series_seldom_have_their_regimes_the_other_way_round(seed):
    y = simulated_panel(6, 60, seed) + 30 * np.random.default_rng(0).normal(size=(6, 1))
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), by_series="mean", observed=y)
        means = sample(3000).posterior["y_series_mu"]
    assert (np.diff(means) < 0).any((2, 3)).mean() < 0.1
