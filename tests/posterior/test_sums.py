"""Portfolios, horizons and the distribution function, against sums over all paths."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.stats import norm, poisson, t

import pymc_regimes as pr
from tests.mcmc import LIMIT

P = np.array([[0.8, 0.15, 0.05], [0.2, 0.7, 0.1], [0.3, 0.1, 0.6]])
MEANS = np.array([[0.1, 0.3], [-0.5, 0.2], [1.0, -1.0]])
COVS = np.array([[[1, r], [r, 2]] for r in (0.3, -0.8, 1.2)]) * np.array([1, 2, 4])[:, None, None]
Y = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), columns=["stocks", "bonds"])
WEIGHTS = np.array([0.7, -0.4])


def assets(y=Y):
    with pm.Model() as model:
        pr.HiddenMarkov("y", P, pm.MvNormal.dist(MEANS, COVS), observed=y)
    return model


def over_paths(first, steps, x):
    """Give the probability that the portfolio's sum over some steps is at most x."""
    total = 0.0
    for path in map(np.array, product(range(3), repeat=steps)):
        mean, variance = (MEANS[path] @ WEIGHTS).sum(), (COVS[path] @ WEIGHTS @ WEIGHTS).sum()
        total += first[path[0]] * P[path[:-1], path[1:]].prod() * norm.cdf(x, mean, variance**0.5)
    return total


def test_a_portfolio_over_a_horizon_is_the_sum_over_all_paths():
    outlook = pr.forecast(steps=4, model=assets(), draws=4000, random_seed=0)
    first, named = outlook.state_probabilities().values[0], {"bonds": -0.4, "stocks": 0.7}
    expected = np.array([over_paths(first, n, -1.5) for n in range(1, 5)])
    for sums in (outlook.combine(named).cumulative(), outlook.cumulative().combine(WEIGHTS)):
        assert isinstance(sums, pr.Forecast)
        assert sums.exact.all()
        np.testing.assert_allclose(sums.cdf(-1.5), expected, atol=1e-7)
        assert over_paths(first, 4, sums.quantiles(0.01).values[-1]) == pytest.approx(0.01)
    drawn = (outlook.predictions["y"].values @ WEIGHTS).cumsum(-1)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(sums)).predictions["y"], drawn)
    assert abs((drawn <= -1.5).mean((0, 1)) - expected).max() < LIMIT * 0.5 / 4000**0.5
    assert sums.score([0.1, 0.2, 0.3, 0.4])["crps"].gt(0).all()


def test_blocks_of_one_step_forecasts_go_into_exceedance_tests():
    model = assets(Y[:4])
    each = pr.one_step_forecasts(model=model, later=Y[4:]).combine(WEIGHTS)
    first, blocks = each.state_probabilities().values, each.cumulative(3)
    actual = (Y @ WEIGHTS).rolling(3).sum()[[6, 9]]
    expected = [over_paths(first[i], 3, x) for i, x in zip((0, 3), actual, strict=True)]
    found = blocks.cdf(actual.reindex(range(4, 12))).dropna("time")
    assert found["time"].values.tolist() == [6, 9]
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert blocks.summary().index.tolist() == [6, 9]
    assert pr.plot_exceedances(blocks, 0.5).lines[1].get_xdata().tolist() == [6, 9]
    row = pr.exceedance_tests(blocks, 0.5).iloc[0]
    assert (row["steps"], row["exceedances"]) == (2, np.less(expected, 0.5).sum())
    below = [over_paths(p, 1, x) < 0.4 for p, x in zip(first, Y[4:] @ WEIGHTS, strict=True)]
    assert pr.exceedance_tests(each, 0.4)["exceedances"].item() == sum(below)


def test_each_series_of_a_panel_has_its_own_sums():
    together = pr.forecast(steps=3, model=assets({"a": Y, "b": Y[:5]})).combine(WEIGHTS)
    apart = [pr.forecast(steps=3, model=assets(y)).combine(WEIGHTS) for y in (Y, Y[:5])]
    np.testing.assert_allclose(together.cumulative().cdf(0), [x.cumulative().cdf(0) for x in apart])


@pytest.mark.parametrize("tails", ["normal", "student"])
def test_with_lags_the_first_step_is_exact_and_the_rest_simulated(tails):
    with pm.Model() as model:
        pr.SwitchingVAR("y", [[1.0]], tails=tails, observed=Y)
    slopes = np.array([[0.5, 0.1], [0.0, 0.3]])
    values = {"y_coef": np.c_[MEANS[0], slopes][None], "y_cov": COVS[:1]}
    values |= {"y_nu": np.full(model["y_nu"].type.shape, 5.0)} if tails == "student" else {}
    outlook = pr.forecast(steps=2, model=pm.do(model, values), random_seed=0)
    sums, law = outlook.combine(WEIGHTS).cumulative(), t(5) if tails == "student" else norm
    mean, sd = WEIGHTS @ (MEANS[0] + slopes @ Y.iloc[-1]), (WEIGHTS @ COVS[0] @ WEIGHTS) ** 0.5
    assert sums.exact.values.tolist() == [True, False]
    drawn = (outlook.predictions["y"].values @ WEIGHTS).sum(-1)
    np.testing.assert_allclose(
        sums.cdf(0.3), [law.cdf((0.3 - mean) / sd), (drawn <= 0.3).mean()], 1e-6
    )
    with pytest.raises(ValueError, match="without lags"):
        pr.one_step_forecasts(model=pm.do(model, values)).cumulative(2)


def test_a_state_space_has_exact_portfolios():
    start = {"init_mean": 0, "init_cov": 1, "observed": Y[:1] * np.nan}
    for add in (
        pr.StateSpace,
        lambda name, *x, **y: pr.SwitchingStateSpace(name, P, *x, switching=[], **y),
    ):
        with pm.Model():
            add("y", 0.5, [[1.0], [2.0]], 1, np.eye(2), **start)
            sums = pr.forecast().combine(WEIGHTS)
        variance = 1.25 * (WEIGHTS @ [1, 2]) ** 2 + WEIGHTS @ WEIGHTS
        assert sums.cdf(1.0).item() == pytest.approx(norm.cdf(variance**-0.5))


def test_the_distribution_function_of_counts():
    with pm.Model():
        pr.HiddenMarkov("y", [[1.0]], pm.Poisson.dist([3.0]), observed=[2, 5])
        found = pr.forecast().cdf([-1, 2, 2.5, np.inf])
    np.testing.assert_allclose(found.values.ravel(), poisson.cdf([-1, 2, 2, np.inf], 3), atol=1e-7)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda x: x.combine({"gold": 1}), r"\['gold'\], but the variables"),
        (lambda x: x.combine([1, 2, 3]), "one for each"),
        (lambda x: x.combine(WEIGHTS).combine([1]), "nothing to combine"),
        (lambda x: x.cumulative(2), "takes no steps"),
        (lambda x: x.cdf("low"), "must be a number"),
    ],
)
def test_mistakes_are_named(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(pr.forecast(steps=2, model=assets()))
