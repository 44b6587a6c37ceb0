"""The whole-array steps give what PyTensor and SciPy give one number at a time."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from scipy import special

from pymc_regimes._array_ops import WholeArray, betainc
from pymc_regimes._graph import NUMPY_MODE

POINTS = np.r_[np.linspace(0, 1, 401), np.geomspace(1e-100, 0.5, 200), np.nan, -1, 2]


@given(st.lists(st.floats(-2, 5), min_size=1, max_size=3), st.booleans())
def test_students_distribution_function_is_scipys_far_into_the_tail(log_shapes, is_spread):
    a, x = np.exp(log_shapes)[None], np.tile(POINTS[:, None], len(log_shapes))
    a = np.broadcast_to(a, x.shape) if is_spread else a
    np.testing.assert_allclose(betainc(a, a, x), special.betainc(a, a, x), 1e-11, 1e-280)
    np.testing.assert_array_equal(betainc(a, a + 1, x), special.betainc(a, a + 1, x))


@pytest.mark.parametrize(
    "step",
    [
        lambda x, y: pt.second(x, y),
        lambda x, y: pt.clip(x, y, 0.5),
        lambda x, y: pt.softplus(800 * x * y),
        lambda x, y: (5 * x * y).astype("int32"),
        lambda x, y: pt.betainc(y**2, y**2, pt.sigmoid(x + y)),
    ],
)
def test_each_step_agrees_with_pytensor(step):
    x, y = pt.col("x"), pt.row("y")
    ours, plain = (
        pytensor.function([x, y], step(x, y), mode=mode) for mode in (NUMPY_MODE, Mode("py", None))
    )
    assert any(isinstance(node.op, WholeArray) for node in ours.maker.fgraph.apply_nodes)
    values = np.linspace(-3, 3, 300)[:, None], np.array([[-1.0, 0.7, 2.0]])
    assert ours(*values).dtype == plain(*values).dtype
    np.testing.assert_allclose(ours(*values), plain(*values), 1e-11, 1e-300)


def test_a_copy_that_no_rewrite_removed_shares_no_memory():
    x, values = pt.vector("x"), np.arange(3.0)
    copied = pytensor.function([x], WholeArray(pt.identity)(x), mode=Mode("py", None))(values)
    assert copied.tolist() == [0, 1, 2]
    assert not np.shares_memory(copied, values)
