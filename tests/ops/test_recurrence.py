"""The linear recursion under each backend."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_regimes as pr
from pymc_regimes import ops
from tests.helpers import draw
from tests.likelihoods.garch import STUDENT, P
from tests.ops.test_backends import C_MODE
from tests.oracles import central_differences


def plainly(drive, carry):
    values = drive.copy()
    for t in range(1, values.shape[1]):
        values[:, t] += carry[:, t] * values[:, t - 1]
    return values


@pytest.mark.parametrize("mode", ["NUMBA", C_MODE, "JAX"], ids=["numba", "c", "jax"])
def test_the_values_and_gradients_are_those_of_a_plain_loop(mode):
    drive, carry, weights = np.random.default_rng(0).random((3, 2, 5, 3))
    inputs = pt.tensor3(), pt.tensor3()
    values = ops.recurrence(*inputs)
    outputs = [values, *pt.grad(None, inputs, known_grads={values: pt.constant(weights)})]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Numba will use object mode")
        found = pytensor.function(inputs, outputs, mode=mode)(drive, carry)
    expected = [
        plainly(drive, carry),
        central_differences(lambda x: (weights * plainly(x, carry)).sum(), drive),
        central_differences(lambda x: (weights * plainly(drive, x)).sum(), carry),
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_a_familys_own_op_runs_under_numba():
    with pm.Model():
        y = pr.SwitchingGARCH("y", P, **STUDENT | {"nu": None}, observed=[[1.0, 2, 3]] * 2)
    np.testing.assert_allclose(pm.draw(y, 2, random_seed=0, mode="NUMBA"), draw(y, 2))
