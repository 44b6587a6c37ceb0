"""The Ops under numba, C and JAX, and through each NUTS implementation."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

import pymc_regimes as pr
from pymc_regimes import ops
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.ops.forward import Forward, ForwardBackward
from pymc_regimes.ops.simplex import Simplex
from pymc_regimes.trellis import add_memory, dense_layout
from tests import oracles
from tests.helpers import sample

C_MODE = pytensor.compile.mode.Mode(linker="cvm", optimizer="fast_run")


@pytest.mark.parametrize("mode", ["NUMBA", C_MODE, "JAX"], ids=["numba", "c", "jax"])
@pytest.mark.parametrize(
    "layout", [dense_layout(2), add_memory(dense_layout(2), 1)[0]], ids=["dense", "sparse"]
)
def test_backends_agree_on_easy_and_hard_inputs(mode, layout):
    inputs = pt.vector(), pt.matrix(), pt.tensor3()
    values = ops.log_likelihood(*inputs, layout)
    outputs = [values, *pt.grad(values @ np.array([1.0, -2.0]), inputs)]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Numba will use object mode")
        function = pytensor.function(inputs, outputs, mode=mode)
    reference = pytensor.function(inputs, outputs, mode=NUMPY_MODE)
    rng = np.random.default_rng(0)
    for n_rows, scale in [(1, 1), (7, 1), (1, 500)]:
        weights = rng.random((n_rows, layout.edges.shape[1])) / 2
        weights[:, 1] *= scale == 1
        table = np.asfortranarray(rng.normal(0, scale, (2, 7, layout.n_states)))
        arrays = rng.dirichlet(np.ones(layout.n_states)), weights, table
        found, expected = function(*arrays), reference(*arrays)
        for x, y, factor in zip(found, expected, [1, 1, weights, 1], strict=True):
            np.testing.assert_allclose(x * factor, y * factor, rtol=1e-9, atol=1e-12)
    with pytest.raises(Exception, match="one matrix per observation"):
        function(arrays[0], np.tile(weights, (3, 1)), table)


def test_the_backward_pass_runs_once_and_only_when_needed():
    table = pt.matrix()
    value = ops.log_likelihood(np.ones(2) / 2, np.ones((1, 4)) / 2, table, dense_layout(2))
    mode = pytensor.compile.mode.Mode(linker="py", optimizer="fast_run")
    for outputs, wanted in [(value, Forward), ([value, pt.grad(value, table)], ForwardBackward)]:
        nodes = pytensor.function([table], outputs, mode=mode).maker.fgraph.apply_nodes
        assert [type(node.op) for node in nodes if isinstance(node.op, Forward)] == [wanted]


def test_the_density_vectorises_over_parameters():
    y, mu, mus = np.array([0.0, 1.0, 3.0]), pt.tensor(shape=(2,)), np.array([[0, 2], [1.0, 3]])
    logp = pm.logp(pr.HiddenMarkov.dist(oracles.sticky(2), pm.Normal.dist(mu)), y)
    batched = vectorize_graph(logp, {mu: pt.constant(mus)}).eval(mode=NUMPY_MODE)
    np.testing.assert_allclose(batched, [logp.eval({mu: row}, mode=NUMPY_MODE) for row in mus])


def test_draws_under_jax_equal_those_of_the_kernel():
    uniforms = pt.vector()
    arrays = np.array([0.5, 0.5]), oracles.sticky(2, 0.7).reshape(1, 4), pt.zeros((20, 2))
    path = ops.sample_path(*arrays, dense_layout(2), uniforms)
    point = {uniforms: np.random.default_rng(0).random(20)}
    np.testing.assert_array_equal(path.eval(point, mode="JAX"), path.eval(point, mode=NUMPY_MODE))


@pytest.mark.parametrize(
    "sampler", ["pymc", "nutpie", pytest.param("numpyro", marks=pytest.mark.slow)]
)
def test_each_nuts_matches_quadrature(sampler):
    rng = np.random.default_rng(3)
    y = rng.normal(2.0 * oracles.simulate_path(rng, oracles.sticky(2, 0.85), 40))
    table = -0.5 * (y[:, None] - [0, 2]) ** 2
    grid = np.linspace(0, 1, 401)[1:-1]
    matrices = [np.array([[stay, 1 - stay], [0.2, 0.8]]) for stay in grid]
    density = np.exp([oracles.log_forward(oracles.stationary(P), P, table) for P in matrices])
    with pm.Model():
        stay = pm.Uniform("stay")
        pr.HiddenMarkov("y", [[stay, 1 - stay], [0.2, 0.8]], pm.Normal.dist([0, 2]), observed=y)
        fit = sample(nuts_sampler=sampler)
    error = float(fit.posterior["stay"].mean()) - np.average(grid, weights=density)
    assert abs(error) < 4 * float(az.mcse(fit)["stay"])


@pytest.mark.parametrize("mode", [NUMPY_MODE, "NUMBA", "JAX"], ids=["numpy", "numba", "jax"])
def test_our_simplex_transform_is_pymcs(mode):
    free, weights = pt.tensor(shape=(2, 3, 2)), np.random.default_rng(0).normal(size=(2, 3, 3))
    outputs = []
    for transform in (Simplex(), pm.distributions.transforms.simplex):
        rows = transform.backward(free)
        outputs += [rows, pt.grad((rows * weights).sum(), free)]
    found = pytensor.function([free], outputs, mode=mode)(
        np.arange(-6.0, 6).reshape(2, 3, 2) ** 3 / 9
    )
    np.testing.assert_allclose(found[0], found[2], rtol=1e-10)
    np.testing.assert_allclose(found[1], found[3], rtol=1e-7, atol=1e-14)
