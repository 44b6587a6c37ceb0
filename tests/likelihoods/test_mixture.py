"""Hierarchical Markov normal mixtures, and implied moments."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_regimes as pr
from pymc_regimes._compat import get_group
from pymc_regimes.likelihoods.mixture import update
from pymc_regimes.likelihoods.mixture.model import complement
from tests import oracles
from tests.helpers import draw, observed_logp, sample
from tests.mcmc import LIMIT, SIZES, assert_keeps_the_joint_law, assert_same_law, stack

PRIOR = pr.MixturePrior(
    (5, 6), (4, 5), (7, 6), 0.5, 0.3, 1.5, coef_scale=[0.7, 1.2], coef_mean=[0.4, -0.2]
)
X = np.array([0.5, 1.5, -0.3, 2.0, 1.0, 0.2])


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_the_complement_is_orthonormal(seed, size):
    p = np.random.default_rng(seed).dirichlet(np.full(size, 0.3))
    basis = np.column_stack([complement(p), p / np.linalg.norm(p)])
    np.testing.assert_allclose(basis.T @ basis, np.eye(size), atol=1e-12)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("serial", "n_components"), [(True, 3), (False, 2), (True, 1)])
def test_the_joint_law_is_kept(serial, n_components, size, monkeypatch):
    monkeypatch.setattr(update, "tidy", None)  # the prior's components are unordered
    with pm.Model() as model:
        chain = pr.DirichletChain("c", 2, concentration=[[2, 0.5], [1, 1]])
        pr.SwitchingMixture(
            "y", chain, n_components, X, serial_correlation=serial, prior=PRIOR, observed=X
        )
        assert_keeps_the_joint_law(model, [pr.RegimeGibbs()], size)


def simulate(serial_correlation=True, n_steps=400):
    rng = np.random.default_rng(0)
    path, wide = oracles.simulate_path(rng, oracles.sticky(2), n_steps), rng.random(n_steps) < 0.3
    if not serial_correlation:  # regime means that the model lacks would split its posterior
        return rng.normal(0.3 - 1.0 * wide, (0.5 + 2 * path) * (1 + 2 * wide))
    return rng.normal(4 * path - 1.0 * wide, (0.5 + 0.5 * path) * (1 + 2 * wide))


def build(**options):
    with pm.Model() as model:
        chain = pr.DirichletChain("c", 2, sampler=options.get("sampler", "gibbs"))
        y = simulate(options.get("serial_correlation", True))
        pr.SwitchingMixture("y", chain, 2, observed=y, **options)
    return model


@pytest.fixture(scope="module")
def fitted():
    model = build()
    return model, sample(100, tune=100, model=model)


def at_one_draw(model, fit):
    values = {rv.name: fit.posterior[rv.name][0, 0].to_numpy() for rv in model.free_RVs}
    return pm.do(model, values), fit.posterior.isel(chain=0, draw=0)


def test_both_constraints_hold_in_every_draw(fitted):
    posterior = fitted[1].posterior
    laws = [oracles.stationary(P) for P in posterior["c_P"].to_numpy().reshape(-1, 2, 2)]
    np.testing.assert_allclose(
        (laws * posterior["y_regime_mean"].to_numpy().reshape(-1, 2)).sum(1), 0, atol=1e-10
    )
    np.testing.assert_allclose(
        (posterior["y_weights"] * posterior["y_component_mean"]).sum("y_component"), 0, atol=1e-10
    )
    assert (np.diff(posterior["y_sigma"], axis=-1) > 0).all()
    assert (np.diff(posterior["y_regime_mean"], axis=-1) > 3).all()


def test_the_likelihood_is_that_of_the_expanded_chain(fitted):
    model, values = at_one_draw(*fitted)
    weights, P = values["y_weights"].to_numpy().ravel(), values["c_P"].to_numpy()
    means = (values["y_coef"][0] + values["y_regime_mean"] + values["y_component_mean"]).to_numpy()
    table = stats.norm.logpdf(
        simulate()[:, None], means.ravel(), values["y_sigma"].to_numpy().ravel()
    )
    expanded = np.kron(P, np.ones((2, 2))) * weights
    assert observed_logp(model) == pytest.approx(
        oracles.log_forward(oracles.stationary(expanded), expanded, table)
    )


def test_everything_after_the_fit_works_on_it(fitted):
    model, fit = fitted[0], fitted[1].isel(draw=slice(10))
    with model:
        assert pr.forecast(fit, 3).predictions["y"].shape == (2, 10, 3)
        assert np.isfinite(pr.log_likelihood(fit)).all()
        assert stats.kstest(pr.residuals(fit), "norm").pvalue > 1e-4
        count, starts = pr.changepoints(fit).count, pr.changepoints(fit).start
        assert count.to_numpy() @ np.arange(count.size) == pytest.approx(float(starts.sum()))


def test_relabel_undoes_a_swap_of_the_regimes(fitted):
    model, fit = fitted[0], fitted[1].isel(draw=slice(10)).copy()
    original = stack(fit, ["y_regime_mean", "y_regime_contrasts", "y_sigma", "c_P"])
    swapped = get_group(fit, "posterior").copy(deep=True)
    for name, array in swapped.data_vars.items():
        axes = [i - 2 for i, dim in enumerate(array.dims) if dim in ("c_state", "c_next_state")]
        array[0, 3] = np.flip(array[0, 3].to_numpy(), axes) * (
            -1 if name == "y_regime_contrasts" else 1
        )
    found = stack(
        pr.relabel(swapped, model=model), ["y_regime_mean", "y_regime_contrasts", "y_sigma", "c_P"]
    )
    np.testing.assert_allclose(found, original)


@pytest.mark.slow
@pytest.mark.parametrize("serial", [True, False])
def test_gibbs_and_nuts_agree(serial):
    def label_free(model, fit):
        moments = pr.implied_moments(fit, model=model, lags=1, per_draw=True)
        names = ["mean", "variance", "skewness", "kurtosis"]
        return np.stack(
            [*(moments[name] for name in names), moments["autocorrelation"][..., 1, 1]], -1
        )

    gibbs, nuts = (build(serial_correlation=serial, sampler=x) for x in ("gibbs", "nuts"))
    fit = sample(1500, model=gibbs)
    start = {rv.name: fit.posterior[rv.name][0, 0].to_numpy() for rv in gibbs.free_RVs}
    other = sample(
        1500,
        tune=700,
        model=nuts,
        initvals=start,
        nuts_sampler="pymc",
        init="adapt_diag",
        target_accept=0.9,
    )
    assert_same_law(label_free(gibbs, fit), label_free(nuts, other))


def test_implied_moments_match_a_long_simulation():
    P = np.array([[0.9, 0.08, 0.02], [0.05, 0.8, 0.15], [0.2, 0.05, 0.75]])
    law = pm.NormalMixture.dist(
        [[0.7, 0.3]] * 3, [[1, 0], [2, 4], [-1, 1]], [[0.5, 1], [1, 2], [0.3, 3]]
    )
    with pm.Model():
        pr.HiddenMarkov("y", P, law, observed=[0.0])
        implied = pr.implied_moments(lags=6, powers=3)
    y = draw(pr.HiddenMarkov.dist(P, law, shape=(200, 3000)), 1)
    z = (y - float(implied["mean"])) / np.sqrt(float(implied["variance"]))
    checks = [(z, 0), (z**2, 1), (z**3, implied["skewness"]), (z**4, implied["kurtosis"])]
    for power in (1, 2, 3):
        centred = y**power - (y**power).mean()
        for lag in (0, 1, 4):
            checks.append(
                (
                    centred * np.roll(centred, lag),
                    implied["autocovariance"].sel(power=power, lag=lag),
                )
            )
    for values, expected in checks:
        by_series = values[:, 4:].mean(1)
        assert abs(by_series.mean() - float(expected)) < LIMIT * stats.sem(by_series)

    covariance, (first, second) = (
        implied["autocovariance"].to_numpy(),
        implied["recursion"].to_numpy(),
    )
    np.testing.assert_allclose(
        covariance[:, 3:], first * covariance[:, 2:-1] + second * covariance[:, 1:-2]
    )
    np.testing.assert_allclose(
        np.sort_complex([1, *implied["eigenvalues"].values]), np.sort_complex(np.linalg.eigvals(P))
    )


@pytest.mark.slow
def test_without_serial_correlation_only_the_squares_have_memory():
    with build(serial_correlation=False):
        implied = pr.implied_moments(sample(50, tune=50), lags=3, per_draw=True)["autocorrelation"]
    np.testing.assert_allclose(implied.sel(power=1, lag=[1, 2, 3]), 0, atol=1e-12)
    assert (implied.sel(power=2, lag=1) > 0.01).all()
