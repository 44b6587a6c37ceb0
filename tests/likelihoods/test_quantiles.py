"""Asymmetric Laplace models, and quantile regression by linear programming."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_regimes as pr
from pymc_regimes.posterior.checking.efficiency import standard_error
from tests.helpers import fit_of, sample
from tests.mcmc import LIMIT, SIZES, assert_keeps_the_joint_law, assert_same_law, stack

RATE = pr.datasets.load("us_real_interest")["real_rate"]
X = np.array([0.5, 1.5, -0.3, 2.0, 1.0, 0.2, -1.0, 0.8])
Y = np.array([1.1, 2.9, -0.2, 2.4, 2.6, 0.4, -0.9, 0.9])


def loss(residuals, tau):
    return np.where(residuals > 0, tau * residuals, (tau - 1) * residuals)


@pytest.mark.parametrize("tau", [0.5, 0.05, 0.001])
def test_the_posterior_matches_quadrature(tau):
    with pm.Model():
        prior = pr.QuantilePrior(scale=(3, tau), coef_scale=2.0)
        pr.SwitchingQuantile("y", [[1.0]], tau, X, prior=prior, observed=Y)
        draws = stack(sample(1500), ["y_coef", "y_scale"])
    a, b = np.meshgrid(np.linspace(-4, 3, 1400), np.linspace(-2, 4, 1200))
    rates = tau + loss(Y - a[..., None] - b[..., None] * X, tau).sum(-1)  # the scale integrates out
    weights = special.softmax(-(3 + 8) * np.log(rates) - (a**2 + b**2) / 8)
    exact = [(weights * x).sum() for x in (a, b, rates / 10, a**2, b**2)]
    found = np.concatenate([draws, draws[..., :2] ** 2], -1)
    assert (abs(found.mean((0, 1)) - exact) < LIMIT * standard_error(found)).all()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("tau", "scale"), [(0.3, (4, 2)), (0.98, 0.03)])
def test_the_joint_law_is_kept(tau, scale, size):
    with pm.Model() as model:
        prior = pr.QuantilePrior(scale, coef_scale=[1, 0.5], coef_mean=[0.3, -0.5])
        pr.SwitchingQuantile(
            "y", pr.DirichletChain("c", 2), tau, X[:4], prior=prior, observed=Y[:4]
        )
        assert_keeps_the_joint_law(model, [pr.RegimeGibbs()], size)


DRIFT = {"drift_scale": 0.7, "scale": (4, 2), "initial": (0.5, 1.0)}


@pytest.mark.parametrize("size", SIZES)
def test_a_drifting_quantile_keeps_the_joint_law(size):
    with pm.Model() as model:
        pr.DynamicQuantile("y", 0.2, observed=Y[:6].reshape(2, 3), **DRIFT)
        assert_keeps_the_joint_law(model, [pr.RegimeGibbs()], size)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["breaks", "drift"])
def test_gibbs_and_nuts_agree(kind):
    fits = []
    for sampler in ("gibbs", "nuts"):
        with pm.Model() as model:
            if kind == "drift":
                pr.DynamicQuantile("y", 0.3, observed=[*Y, np.nan, 1.0], sampler=sampler, **DRIFT)
            else:
                chain = pr.BreakChain("c", 1, stay=(5, 1), sampler=sampler)
                pr.SwitchingQuantile("y", chain, 0.2, observed=RATE[60:], sampler=sampler)
            fit = sample(3000, tune=1000, **{"target_accept": 0.97} if fits else {})
        fits.append(stack(fit, [rv.name for rv in model.free_RVs]))
    assert_same_law(*fits)


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0.001, 0.999])
@pytest.mark.parametrize("kind", ["cubic", "2 regimes", "3 regimes", "2 breaks"])
def test_extreme_quantiles_mix_with_default_settings(kind, tau):
    with pm.Model():
        chain = (
            pr.BreakChain("c", 2)
            if kind == "2 breaks"
            else pr.DirichletChain("c", 1 if kind == "cubic" else int(kind[0]))
        )
        powers = np.vander(np.arange(103.0) - 51, 4)[:, :3] if kind == "cubic" else None
        pr.SwitchingQuantile("y", chain, tau, powers, observed=RATE)
        assert pr.efficiency(pm.sample(random_seed=0, progressbar=False))["min_ess"] > 400


def test_the_sandwich_gives_the_asymptotic_standard_errors():
    rng, n, tau = np.random.default_rng(0), 3000, 0.25
    x = rng.normal(size=n)
    with pm.Model():
        wrong_scale = pr.QuantilePrior(scale=2.0)
        pr.SwitchingQuantile(
            "y", [[1.0]], tau, x, prior=wrong_scale, observed=1 + x + rng.normal(size=n)
        )
        fit = sample(600, tune=100)
        table, curve = pr.sandwich_intervals(fit), pr.quantile_curve(fit, sandwich=True)
    expected = np.sqrt(tau * (1 - tau) / n) / stats.norm.pdf(stats.norm.ppf(tau))
    # The posterior measures the density at the quantile from a few hundred points.
    np.testing.assert_allclose(table["sd"], expected, rtol=0.25)
    assert (table["posterior_sd"] > 1.5 * expected).all()
    middle = abs(x).argmin()
    assert float((curve["upper"] - curve["lower"])[middle]) == pytest.approx(
        2 * 1.645 * table["sd"].iloc[0], rel=0.01
    )


def test_the_particle_filter_of_a_drifting_quantile_matches_a_grid():
    tau, scale, drift, grid = 0.3, 0.4, 0.5, np.linspace(-8, 9, 1500)
    with pm.Model():
        pr.DynamicQuantile("y", tau, observed=Y[:4], **DRIFT)
        fit = fit_of(y_drift=[drift] * 200, y_scale=[scale] * 200, y_level=np.ones((200, 4)))
        densities = np.exp(pr.log_likelihood(fit, kind="one_step", later=Y[4:6]).to_numpy()[0])
        means = pr.state_estimates(fit, kind="filtered", later=Y[4:6], per_draw=True)[
            "mean"
        ].to_numpy()[0, ..., 0]
        outlook = pr.forecast(fit, 2, draws=4000, random_seed=0)
    mass, step = stats.norm.pdf(grid, 0.5, 1), stats.norm.pdf(grid[:, None], grid, drift)
    for t, y in enumerate(Y[:6]):
        mass = mass / mass.sum() * tau * (1 - tau) / scale * np.exp(-loss(y - grid, tau) / scale)
        assert abs(densities[:, t].mean() - mass.sum()) < LIMIT * stats.sem(densities[:, t])
        assert abs(means[:, t].mean() - np.average(grid, weights=mass)) < LIMIT * stats.sem(
            means[:, t]
        )
        mass = step @ mass
    draws = outlook.predictions["y"].to_numpy()[0]
    squares = (draws - 1 - scale * (1 / tau - 1 / (1 - tau))) ** 2
    variances = scale**2 * (tau**-2 + (1 - tau) ** -2) + drift**2 * np.array([1, 2])
    assert (abs(squares.mean(0) - variances) < LIMIT * stats.sem(squares)).all()
    density = np.average(
        tau * (1 - tau) / scale * np.exp(-loss(2 - grid, tau) / scale),
        weights=stats.norm.pdf(grid, 1, drift),
    )
    assert outlook.score([2.0, 0.0])["log_score"].iloc[0] == pytest.approx(
        np.log(density), abs=1e-3
    )


@pytest.mark.parametrize(
    ("tau", "expected"),
    [
        (0, [-6.31184, -0.0248625, 0.00202910]),
        (1, [5.91104, 0.131553, 0.00182378]),
        (1, [3.06447, 0.0584576, 0.00488461, 0.0000728768]),
    ],
)
def test_the_reference_envelopes(tau, expected):
    powers = np.vander(np.arange(1, 104) - 52.0, len(expected), increasing=True)[:, 1:]
    np.testing.assert_allclose(pr.extreme_quantile(RATE, powers, tau).coef, expected, rtol=1e-5)


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.8])
def test_statsmodels_agrees_in_between(tau):
    data = pr.datasets.load("fedfunds").dropna()
    table = data[["output_gap", "inflation"]]
    peer = sm.QuantReg(data["fedfunds"], sm.add_constant(table)).fit(
        tau, p_tol=1e-10, max_iter=20_000
    )
    found = pr.extreme_quantile(data["fedfunds"], table, tau)
    assert found.coef.index.tolist() == ["intercept", "output_gap", "inflation"]
    np.testing.assert_allclose(found.coef, peer.params, atol=1e-4)


@given(
    st.integers(0, 10**6), st.sampled_from([0, 0.02, 0.5, 0.9, 1]), st.sampled_from([1e-6, 1, 1e6])
)
def test_the_right_share_of_points_lies_on_each_side_in_any_units(seed, tau, unit):
    rng = np.random.default_rng(seed)
    y = rng.standard_t(3, 40)
    residuals = (
        y - pr.extreme_quantile(unit * y, rng.normal(size=(40, 2)) * [unit, 1], tau).fitted / unit
    )
    assert (residuals < -1e-7).sum() <= 40 * tau <= (residuals < 1e-7).sum()
    assert (abs(residuals) < 1e-7).sum() == 3


@pytest.mark.parametrize(("tau", "truth"), [(0, 1.0), (0.5, 1.5), (1, 2.0)])
def test_intervals_cover(tau, truth):
    rng, covered = np.random.default_rng(0), []
    for _ in range(40):
        x = rng.beta(3, 3, 60)
        table = pr.extreme_quantile(1 + x + rng.random(60), x, tau).intervals(0.8, draws=50)
        covered.append((table["lower"] <= [truth, 1]) & ([truth, 1] <= table["upper"]))
    assert (abs(np.mean(covered, 0) - 0.8) < 3 * np.sqrt(0.16 / 40)).all()


def test_the_simulated_series_is_the_curve_plus_noise():
    curve = pr.extreme_quantile(RATE, np.arange(103), 1)
    noise = curve.simulate(2.0, random_seed=0) - curve.fitted
    assert noise.index.equals(RATE.index)
    assert stats.kstest(noise / 2, "norm").pvalue > 1e-4


MISTAKES = {
    "strictly between 0 and 1.*extreme_quantile": lambda: pr.SwitchingQuantile(
        "y", [[1]], 1, observed=Y
    ),
    "strictly between 0 and 1": lambda: pr.DynamicQuantile("y", -0.1, observed=Y),
    "tau must be one number from 0 to 1": lambda: pr.extreme_quantile(Y, X, 1.5),
    "rank deficient: column 'twice'": lambda: pr.extreme_quantile(
        Y, pd.DataFrame({"x": X, "twice": 2 * X}), 0
    ),
    "rank deficient: 1 points": lambda: pr.extreme_quantile(Y[:1], X[:1], 0.5),
    "unbounded": lambda: pr.extreme_quantile(Y, X, 0, at=[5.0]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        MISTAKES[message]()
