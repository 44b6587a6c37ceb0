"""The plots of emissions, of passage, of a grid of predictors, and of pooled residuals."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit
from scipy.stats import norm

import pymc_regimes as pr
from tests.mcmc import LIMIT

P, Y = [[0.8, 0.2], [0.1, 0.9]], np.random.default_rng(0).normal(size=(2, 60, 2)) * 2


def test_each_regimes_density_has_the_area_of_its_share():
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist([-1, 2], 1.5), observed=Y[..., 0])
        ax, shares = pr.plot_emissions(), pr.state_probabilities().mean(["series", "time"]).values
    for line, mean, share in zip(ax.lines, (-1, 2), shares, strict=False):
        x, found = line.get_data()
        expected = share * norm.pdf(x, mean, 1.5)
        error = np.sqrt(expected.max() / (x[1] - x[0]) / 200_000)  # of a histogram's bar
        assert abs(found - expected).max() < LIMIT * error


def test_checks_have_a_row_for_each_variable_and_pool_a_panel():
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.MvNormal.dist(np.eye(2), np.eye(2)), observed=Y)
        scores = pr.residuals()
        assert pr.plot_emissions().shape == (2,)
    for i, row in enumerate(pr.plot_residuals(scores)):
        np.testing.assert_allclose(row[1].lines[0].get_ydata(), np.sort(scores[..., i], None))


def test_the_passage_to_a_regime():
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 5]), observed=[0])
        steps, found = pr.plot_passage(state=1, span=9).lines[0].get_data()
    np.testing.assert_allclose(found, 1 - 0.8**steps)


@pytest.mark.parametrize("kind", ["staying", "occupancy", "duration"])
def test_every_term_of_a_predictor_moves_with_it(kind):
    data = pd.DataFrame({"x": Y[0, :, 0], "arm": ["a", "b", "b"] * 20})
    with pm.Model() as model:
        chain = pr.LogitChain("c", pr.formula("x + I(x**2) + arm", data))
        pr.HiddenMarkov("y", chain, pm.Normal.dist([0, 1]), observed=Y[1, :, 0])
    slopes = {"intercept": -1, "x": 0.3, "arm[b]": 0.5}
    own = [slopes.get(name, -0.2) for name in model.coords["c_predictor"]]
    fixed = pm.do(model, {"c_coef": np.array([[own], [np.zeros(4)]])})

    def expected(x, is_b):
        leave = expit(-1 + 0.3 * x - 0.2 * x**2 + 0.5 * is_b)
        return {"staying": 1 - leave, "occupancy": 0.5 / (0.5 + leave), "duration": 1 / leave}[kind]

    x, found = pr.plot_transitions(model=fixed, against="x", kind=kind).lines[0].get_data()
    np.testing.assert_allclose(found, expected(x, 1))
    found = pr.plot_transitions(model=fixed, against="arm", kind=kind).lines[0].get_ydata()
    np.testing.assert_allclose(found, expected(data["x"].mean(), np.arange(2)))
