"""`SwitchingFactor` against the same model written out, and on the US business cycle."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_regimes as pr
from tests.gaussian_paths import Exact, Linear, assert_moments_match, kim_filter
from tests.helpers import assert_gradient_matches_differences, observed_logp, sample, shared_table

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot sum a gap out")
P = np.array([[0.8, 0.2], [0.1, 0.9]])
Y = pd.DataFrame(np.random.default_rng(0).normal(size=(25, 3)) * [1, 2, 3] + 5, columns=[*"abc"])
CENTER, LOADING, OWN_SIGMA = np.array([5, 4, 6.0]), np.array([0.8, -1, 2]), np.array([1, 1.5, 2])
MU, RHO, OWN_RHO = np.array([-1.5, 0.3]), 0.4, np.array([0.5, -0.3, 0.1])


def fixed(y, chain=P, mu=MU):
    with pm.Model() as model:
        options = {"outliers": False, "prior": pr.FactorPrior(center=CENTER)}
        pr.SwitchingFactor("y", chain, lags=1, own_lags=1, observed=y, **options)
    values = {"y_mu": mu, "y_rho": [RHO], "y_loading": LOADING, "y_own_sigma": OWN_SIGMA}
    values = {name: np.array(x) for name, x in (values | {"y_own_rho": OWN_RHO[:, None]}).items()}
    return pm.do(model, values, prune_vars=True)


def system(mu=MU, own_rho=OWN_RHO):
    """The state is the factor and its lag; the observations are less their own lags."""
    C, start = LOADING[:, None] * np.c_[np.ones(3), -own_rho], 4 * np.eye(2)
    shared = [[RHO, 0], [1, 0]], C, np.diag([1.0, 0]), np.diag(OWN_SIGMA**2)
    A, C, Q, R, d, start = (np.stack([x] * len(mu)) for x in (*shared, np.zeros(3), start))
    return Linear(A, C, Q, R, np.c_[mu, 0 * mu], d, np.c_[mu, mu] / (1 - RHO), start)


def test_its_density_is_the_filters_with_columns_that_start_late_and_end_early():
    y = Y.copy()
    y.iloc[:6, 1] = y.iloc[-2:, 2] = y.iloc[12, 0] = np.nan
    total, filtered = kim_filter(
        system(), P, ((y - CENTER) - OWN_RHO * (y - CENTER).shift()).values
    )
    model = fixed(y)
    assert observed_logp(model) == pytest.approx(total, rel=1e-10)
    np.testing.assert_allclose(
        pr.state_probabilities(model=model, kind="filtered"), filtered, atol=1e-10
    )
    assert pr.state_estimates(model=model)["mean"].shape == (25, 1)


def test_an_outlying_row_is_a_mixture_over_its_scales():
    y, scales, shares = Y[:2].copy(), np.array([1, 3, 20]), np.array([0.9, 0.08, 0.02])
    y.iloc[0], y.iloc[1] = np.nan, CENTER - 30 * LOADING
    others = {"y_outlier_scale": scales[1:].astype(float), "y_row_share": shares}
    with pm.Model() as model:
        prior = pr.FactorPrior(center=CENTER, scale=1)
        pr.SwitchingFactor("y", [[1.0]], lags=0, own_lags=0, prior=prior, observed=y)
    values = {"y_mu": MU[:1], "y_loading": LOADING, "y_own_sigma": OWN_SIGMA} | others
    cov = np.outer(LOADING, LOADING) + np.diag(OWN_SIGMA**2)
    each = [
        stats.multivariate_normal(CENTER + x * MU[0] * LOADING, x**2 * cov).pdf(y.iloc[1])
        for x in scales
    ]
    assert observed_logp(pm.do(model, values, prune_vars=True)) == pytest.approx(
        np.log(shares @ each)
    )


def test_the_ragged_edge_and_a_scenario_are_gaussian_given_the_regime():
    y = Y.copy()
    y.iloc[-2:, 1] = y.iloc[-1, 2] = np.nan
    model, whole = fixed(y, [[1.0]], MU[:1]), np.vstack([y, [[np.nan] * 3, [np.nan, 9.0, np.nan]]])
    # Written with the own noises as states. By the last rows the start is forgotten.
    A, C = linalg.block_diag(RHO, *OWN_RHO), np.c_[LOADING, np.eye(3)]
    Q, c = np.diag([1, *OWN_SIGMA**2]), np.r_[MU[0], 0, 0, 0]
    x = Linear(*(z[None] for z in (A, C, Q, np.zeros((3, 3)), c, CENTER, c, Q)))
    past, exact = (Exact(x, np.ones((1, 1)), z) for z in (whole[:-2], whole))
    assert_moments_match(pr.impute(model=model, random_seed=0).values[0], past.mean, past.sd)
    outlook = pr.forecast(steps=2, model=model, given={"b": [None, 9.0]}, random_seed=0)
    assert_moments_match(outlook.predictions["y"].values[0], exact.mean[-2:], exact.sd[-2:])
    live = pr.monitor(model=fixed(Y[:20], [[1.0]], MU[:1]))
    live.update(y[20:])
    outlook = live.forecast(2, given={"b": [None, 9.0]}, random_seed=0)
    assert_moments_match(outlook.predictions["y"].values[0], exact.mean[-2:], exact.sd[-2:])
    expected = pr.state_estimates(model=model, kind="filtered")[["mean", "sd"]].isel(time=-1)
    np.testing.assert_allclose(live.state, expected.to_dataframe()[["mean", "sd"]], atol=1e-10)


def test_the_gradient_matches_differences():
    with pm.Model() as model:
        switching = ["mean", "sigma", "lags"]
        pr.SwitchingFactor("y", pr.DirichletChain("c", 3), switching=switching, observed=Y[:9])
    assert_gradient_matches_differences(model)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_it_dates_us_recessions_as_well_as_chauvet_and_piger(seed):
    table = shared_table("us_coincident", index_col=0, parse_dates=True)
    growth, is_recession = 100 * np.log(table.iloc[:, :4]).diff()[1:], table["USREC"][1:]
    with pm.Model():
        pr.SwitchingFactor("y", pr.DirichletChain("c", 2), observed=growth)
        fit = sample(1000, None, seed=seed, cores=2)
        found, report = pr.state_probabilities(fit).sel(state=0).to_pandas(), pr.summary(fit)
    episodes = (is_recession.diff() == 1).cumsum()[is_recession == 1]
    error, peaks = (
        ((found - is_recession)["1967-06":"2025-05"] ** 2).mean(),
        found.groupby(episodes).max(),
    )
    assert report.converged
    assert len(peaks) == 9
    assert peaks.min() > 0.5
    assert error <= 0.0267
