"""The Kalman filter against statsmodels and finite differences."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from tests.helpers import assert_gradient_matches_differences, draw, evaluate, fit_of, observed_logp
from tests.mcmc import LIMIT
from tests.oracles import central_differences


def random_system(rng, size, n_variables, n_steps=1):
    def covariance(n, rank):
        root = rng.normal(size=(n_steps, n, rank))
        return root @ root.mT

    A, C = rng.normal(0, 0.5, (n_steps, size, size)), rng.normal(size=(n_steps, n_variables, size))
    Q, R = covariance(size, max(size - 1, 1)), covariance(n_variables, n_variables + 2)
    return A, C, Q, R, rng.normal(size=size), covariance(size, size + 1)[0]


def peer(system, y):
    A, C, Q, R, mean, cov = system
    model = KalmanSmoother(y.shape[1], len(mean), tolerance=0)
    model.bind(np.ascontiguousarray(y))
    # In statsmodels row t of the transition leads out of t; here it leads into t.
    matrices = {
        "transition": np.roll(A, -1, 0),
        "state_cov": np.roll(Q, -1, 0),
        "design": C,
        "obs_cov": R,
    }
    for name, matrix in matrices.items():
        model[name] = np.moveaxis(matrix, 0, -1).copy()
    model["selection"] = np.eye(len(mean))
    model.initialize_known(mean, cov)
    return model.smooth()


def build(system, y):
    with pm.Model() as model:
        pr.StateSpace("y", *system[:4], init_mean=system[4], init_cov=system[5], observed=y)
    return model


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.booleans())
def test_likelihood_filter_and_smoother_match_statsmodels(seed, size, n_variables, is_moving):
    rng = np.random.default_rng(seed)
    system, y = (
        random_system(rng, size, n_variables, 20 if is_moving else 1),
        rng.normal(size=(20, n_variables)),
    )
    y[rng.random(y.shape) < 0.25] = np.nan
    model, expected = build(system, y), peer(system, y)
    assert observed_logp(model) == pytest.approx(expected.llf, abs=1e-8)
    for kind in ("predicted", "filtered", "smoothed"):
        found = pr.state_estimates(model=model, kind=kind)
        np.testing.assert_allclose(
            found["mean"], getattr(expected, f"{kind}_state").T[:20], atol=1e-8
        )
        np.testing.assert_allclose(
            found["covariance"], getattr(expected, f"{kind}_state_cov").T[:20], atol=1e-8
        )


@pytest.mark.parametrize("n_steps", [1, 6], ids=["constant", "moving"])
def test_every_gradient_matches_finite_differences(n_steps):
    rng = np.random.default_rng(0)
    arrays = [*random_system(rng, 2, 2, n_steps), rng.normal(size=(3, 6, 2))]
    arrays[6][0, 2], arrays[6][1, 4, 0] = np.nan, np.nan
    *system, y = inputs = [pt.tensor(shape=x.shape) for x in arrays]
    logp = pm.logp(
        pr.StateSpace.dist(*system[:4], init_mean=system[4], init_cov=system[5]), y
    ) @ np.array([1, -2, 0.5])
    function = pytensor.function(inputs, [logp, *pt.grad(logp, inputs)], mode=NUMPY_MODE)
    for i, gradient in enumerate(function(*arrays)[1:]):
        expected = central_differences(
            lambda x, i=i: function(*arrays[:i], x, *arrays[i + 1 :])[0], arrays[i]
        )
        np.testing.assert_allclose(gradient, expected, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_the_gradient_under_other_backends(mode):
    with pm.Model() as model:
        pr.StateSpace(
            "y",
            pm.Normal("a"),
            1,
            pm.HalfNormal("q"),
            0.5,
            init_mean=0,
            init_cov=1,
            observed=[1, np.nan, 2],
        )
    assert_gradient_matches_differences(model, mode)


def test_draws_follow_logp():
    def dist(shift, **options):
        A, C, Q, R, mean, cov = random_system(np.random.default_rng(1), 2, 2, 4)
        return pr.StateSpace.dist(
            A + shift, C, Q, R, init_mean=mean + shift, init_cov=cov, **options
        )

    draws = draw(dist(0, size=20_000), 1)
    ratios = np.exp(evaluate(pm.logp(dist(0.04), draws) - pm.logp(dist(0), draws)))
    assert abs(ratios.mean() - 1) < LIMIT * stats.sem(ratios) < 0.05


def test_forecasts_and_residuals_match_statsmodels():
    rng = np.random.default_rng(2)
    system, y = random_system(rng, 2, 2), rng.normal(size=(8, 2))
    model, expected = build(system, y), peer(system, np.vstack([y, np.full((2, 2), np.nan)]))
    means, covs = expected.forecasts.T, expected.forecasts_error_cov.T
    sds = np.sqrt(covs.diagonal(axis1=1, axis2=2))
    np.testing.assert_allclose(pr.residuals(model=model), (y - means[:8]) / sds[:8], atol=1e-7)
    outlook = pr.forecast(steps=2, model=model, draws=2000, random_seed=0)
    ahead = pr.one_step_forecasts(model=model, start=6, draws=2000, random_seed=0)
    for draws, steps in ((outlook, slice(8, 10)), (ahead, slice(6, 8))):
        z = ((draws.predictions["y"][0] - means[steps]) / sds[steps]).to_numpy().reshape(2000, -1)
        assert stats.kstest(z, "norm").pvalue.min() > 1e-4
    densities = [
        stats.multivariate_normal.logpdf(y[0], means[8], covs[8]),
        stats.norm.logpdf(1, means[9, 1], sds[9, 1]),
    ]
    np.testing.assert_allclose(
        outlook.score([y[0], [np.nan, 1]])["log_score"].iloc[[0, 3]], densities
    )


def test_averaged_estimates_include_the_parameters_uncertainty():
    with pm.Model():
        pr.StateSpace(
            "y",
            1,
            1,
            pm.HalfNormal("q"),
            1,
            init_mean=1e8,
            init_cov=1,
            observed=1e8 + np.array([0, 3, 1]),
        )
        kept, mean = (
            pr.state_estimates(fit_of(q=[0.1, 1.0, 5.0]), per_draw=x) for x in (True, False)
        )
    expected = kept["sd"][0].to_numpy() ** 2
    np.testing.assert_allclose(
        mean["sd"] ** 2, expected.mean(0) + kept["mean"][0].var("draw"), 1e-6
    )


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        (r"Q has shape \(3, 3\), but must end in \(2, 2\)", {"Q": np.eye(3)}),
        ("R must be a covariance", {"R": -1}),
        ("A varies along axes of lengths", {"A": np.ones((5, 2, 2))}),
        ("observed has shape", {"C": np.eye(2)}),
    ],
)
def test_mistakes_are_named(message, changes):
    arguments = {
        "A": np.eye(2),
        "C": [1, 0],
        "Q": 1,
        "R": 1,
        "init_mean": 0,
        "init_cov": 1,
    } | changes
    with pm.Model(), pytest.raises(ValueError, match=message):
        pr.StateSpace("y", **arguments, observed=[0.0, 1.0, 2.0])
