"""The default prior of a regression with lags."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from tests.helpers import draw, sample
from tests.mcmc import LIMIT, assert_same_law, stack


def prices(seed):
    return 100 + np.random.default_rng(seed).normal(size=100).cumsum()


def build(y, n_states=2, **options):
    with pm.Model() as model:
        pr.SwitchingRegression("y", pr.DirichletChain("c", n_states), lags=1, observed=y, **options)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_regime_that_no_point_visits_does_not_blow_up_a_forecast(seed):
    with build(y := prices(seed)):
        fit = sample(1000, tune=50, chains=4, seed=seed)
        last = pr.forecast(fit, 20, random_seed=0).predictions["y"][..., -1] - y[-1]
    assert abs(last.mean()) < 15
    assert abs(np.quantile(last, [0.01, 0.99])).max() < 60


def test_a_unit_root_stays_possible_and_the_level_changes_nothing():
    fits = [sample(500, tune=50, model=build(prices(0) + shift, 1)) for shift in (0, 1e5)]
    lags = [stack(fit, ["y_coef"])[..., 1] for fit in fits]
    np.testing.assert_allclose(*lags, atol=1e-6)
    least_squares = stats.linregress(prices(0)[:-1], prices(0)[1:])
    assert abs(lags[0].mean() - least_squares.slope) < least_squares.stderr / 2
    assert (lags[0] > 1).mean() > 0.01


def test_the_models_prior_its_draws_and_the_engines_agree():
    model = build(prices(0))
    block = model["y"].owner.op.structure.blocks[1]
    coef, sigma = draw([model["y_coef"], model["y_sigma"]], 4000)
    heights = coef[..., 0] + coef[..., 1] * prices(0).mean()
    standard = (np.stack([heights, coef[..., 1]], -1) - block.linear.mean) / block.linear.scale
    standard /= sigma[..., None]
    assert abs(standard.mean((0, 1))).max() < LIMIT / np.sqrt(8000)
    assert abs(standard.std((0, 1)) - 1).max() < LIMIT / np.sqrt(16_000)
    density = pm.logp(model["y_coef"], coef[0]).eval({model["y_sigma"]: sigma[0]}, mode=NUMPY_MODE)
    expected = stats.norm.logpdf(standard[0]) - np.log(block.linear.scale * sigma[0, :, None])
    np.testing.assert_allclose(density, expected)

    engine, drawn = pr.RegimeGibbs(model=model).workers[0].engine, []
    engine.state.count[()] = 0
    for _ in range(4000):
        engine.shared.draw_unused()
        drawn.append(block.unpack(engine.state.views[block], None)["coef"].ravel())
    assert_same_law(np.array(drawn)[None], coef.reshape(1, 4000, -1))


def test_a_fit_records_its_defaults_and_the_first_ones_can_be_had():
    y = prices(0)
    for defaults in (1, 2):
        model = build(y, 1, prior=pr.RegressionPrior(defaults=defaults))
        fit = sample(5, tune=5, model=model)
        assert fit.constant_data["y_defaults"] == defaults
        block = model["y"].owner.op.structure.blocks[1]
        assert (block.variance[0] == 1) == (block.linear.mean[1] == 0) == (defaults == 1)
