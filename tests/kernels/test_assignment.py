"""The assignment problem, against SciPy's solver."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from pymc_regimes.kernels.numerics.assignment import cheapest_assignment


@given(st.integers(0, 10**6), st.integers(1, 9))
def test_the_cheapest_assignment_is_scipys(seed, size):
    cost = np.random.default_rng(seed).exponential(size=(size, size))
    np.testing.assert_array_equal(
        cheapest_assignment(cost), optimize.linear_sum_assignment(cost.T)[1]
    )


@given(st.integers(0, 10**6), st.integers(1, 9), st.sampled_from([np.inf, -np.inf, np.nan]))
def test_it_gives_a_permutation_whatever_the_costs(seed, size, spoilt):
    rng = np.random.default_rng(seed)
    cost = np.where(rng.random((size, size)) < 1.5 * rng.random(), spoilt, rng.random((size, size)))
    assert sorted(cheapest_assignment(cost)) == list(range(size))
