"""Every family's kernels agree with the PyMC model that it builds."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.kernels.assignment import cheapest_assignment
from pymc_regimes.sampling.discovery import find_groups
from pymc_regimes.sampling.engine import Engine
from pymc_regimes.sampling.moves import log_density
from tests import oracles

DATA = pr.datasets.load("fedfunds")[100:112]
Y, X = DATA["fedfunds"], DATA[["output_gap", "inflation"]]
MODELS = {
    "normal": lambda: pr.SwitchingNormal("y", pr.DirichletChain("c", 3), observed=Y),
    "regression": lambda: pr.SwitchingRegression(
        "y", pr.LogitChain("c", X, 3, select=True), X, lags=1, select=True, observed=Y
    ),
    "quantile": lambda: pr.SwitchingQuantile(
        "y", pr.BreakChain("c", 2, stay=(3, 2)), 0.3, X, observed=[Y, Y]
    ),
    "shared mean": lambda: pr.SwitchingNormal(
        "y", pr.DirichletChain("c", 3), switching="sigma", tails="student", observed=Y
    ),
    "partial regression": lambda: pr.SwitchingRegression(
        "y",
        pr.DirichletChain("c", 3),
        X,
        lags=2,
        switching=["inflation", "lag 2", "sigma"],
        select=True,
        observed=Y,
    ),
    "mixture": lambda: pr.SwitchingMixture("y", pr.DirichletChain("c", 3), 2, X, observed=Y),
}


@pytest.fixture(params=MODELS, scope="module")
def loaded(request):
    with pm.Model() as model:
        MODELS[request.param]()
    rng, point = np.random.default_rng(0), model.initial_point()
    engine = Engine(model, *find_groups(model), [None], point)
    engine.load(point, rng)
    engine.sweep().run(3)
    engine.store(point)
    point |= {name: np.ones_like(x) for name, x in point.items() if name.endswith("included")}
    engine.load(point, rng)
    engine.shared.draw_unused()
    return model, engine, point


def test_the_engines_density_is_the_models(loaded):
    model, engine, point = loaded
    expected, values = (
        model.compile_logp(jacobian=False, mode=NUMPY_MODE)(point),
        engine.state.views,
    )
    if "stay" in values[engine.chain]:  # held as log odds
        expected -= np.log(2 + 2 * np.cosh(values[engine.chain]["stay"])).sum()
    if "level" in values[engine.emissions[0]]:  # held in place of the intercept and contrasts
        expected += np.log(np.linalg.norm(oracles.stationary(values[engine.chain]["P"])))
        expected += 3 * np.log(2)  # each regime's two components are sorted
    assert log_density(engine.shared) == pytest.approx(expected, rel=1e-9)


def test_renumbering_in_the_engine_and_in_the_model_agree_and_change_no_density(loaded):
    _, engine, point = loaded
    if not engine.is_symmetric:
        assert not engine.chain.is_exchangeable
        return
    before, order, renumbered = log_density(engine.shared), np.array([2, 0, 1]), dict(point)
    P = engine.state.views[engine.chain].get("P", np.eye(3)).copy()
    engine.renumber(order)
    assert log_density(engine.shared) == pytest.approx(before, rel=1e-9)
    engine.store(renumbered)
    for block, codec in engine.codecs.items():
        for role, x in block.permute(codec.read(point), order, P).items():
            np.testing.assert_allclose(codec.read(renumbered)[role], x, 1e-9, 1e-12)


@given(st.integers(0, 10**6), st.integers(1, 9))
def test_the_cheapest_assignment_is_scipys(seed, size):
    cost = np.random.default_rng(seed).exponential(size=(size, size))
    np.testing.assert_array_equal(
        cheapest_assignment(cost), optimize.linear_sum_assignment(cost.T)[1]
    )
