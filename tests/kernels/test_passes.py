"""The kernels against enumeration, a peer, and inputs on which rescaling fails."""

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_regimes import kernels
from pymc_regimes.trellis import Layout, Trellis, dense_layout
from tests import oracles
from tests.oracles import Enumeration, central_differences, from_table

pytestmark = pytest.mark.quick


def make_trellis(init, P, table, sparse=False, end=None):
    n_states = len(init)
    layout, weights = dense_layout(n_states), np.reshape(P, (-1, n_states**2)).astype(float)
    if sparse:
        used = weights.any(0)
        layout = Layout(layout.edges[:, used].copy(), layout.history, n_states)
        weights = weights[:, used].copy()
    ending = None if end is None else (len(table) - 1, end)
    return Trellis(np.array(init, dtype=float), weights, table, layout, ending)


def gradient(trellis):
    arrays = trellis.init, trellis.weights, trellis.table
    outputs = [np.empty_like(x) for x in arrays]
    layout, work = trellis.layout, np.empty_like(trellis.table)
    return kernels.passes.inference.gradient(
        *arrays, layout.edges, layout.width, *outputs, work
    ), *outputs


def value(trellis):
    layout = trellis.layout
    return kernels.passes.inference.log_likelihood(
        trellis.init, trellis.weights, trellis.table, layout.edges, layout.width
    )


@st.composite
def cases(draw, scales=(1, 30, 1000)):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n_states = draw(st.sampled_from([1, 2, 3, 6]))
    n_steps = draw(st.integers(1, 3 if n_states == 6 else 6))
    P = rng.dirichlet(np.ones(n_states), (n_steps if draw(st.booleans()) else 1, n_states))
    init = rng.dirichlet(np.ones(n_states))
    if draw(st.booleans()):
        P *= (rng.random((n_states, n_states)) < 0.4) | np.eye(n_states, dtype=bool)
        P /= P.sum(-1, keepdims=True)
        init = np.eye(n_states)[0] if draw(st.booleans()) else init
    table = draw(st.sampled_from(scales)) * rng.normal(size=(n_steps, n_states))
    return init, P, table, draw(st.booleans())


@given(cases())
def test_every_pass_matches_enumeration(case):
    init, P, table, _ = case
    exact, trellis = Enumeration(init, P, from_table(table), len(table)), make_trellis(*case)
    predicted, filtered, terms = trellis.filter()
    for total in (value(trellis), gradient(trellis)[0], terms.sum()):
        assert total == pytest.approx(exact.log_likelihood, rel=1e-12, abs=1e-12)
    np.testing.assert_allclose(trellis.smooth(), exact.probabilities(), atol=1e-11)
    np.testing.assert_allclose(np.exp(filtered), exact.probabilities("filtered"), atol=1e-11)
    np.testing.assert_allclose(np.exp(predicted), exact.probabilities("predicted"), atol=1e-11)
    np.testing.assert_allclose(trellis.one_step(), terms, rtol=1e-12, atol=1e-12)
    np.testing.assert_array_equal(trellis.viterbi(), exact.viterbi)
    others = [exact.log_density(np.arange(len(table)) != t) for t in range(len(table))]
    np.testing.assert_allclose(trellis.leave_one_out(), exact.log_likelihood - others, atol=1e-9)


@given(cases())
def test_gradients_are_expected_counts_over_probabilities(case):
    init, P, table, _ = case
    exact, trellis = Enumeration(init, P, from_table(table), len(table)), make_trellis(*case)
    counts = np.zeros(P.shape)
    for t in range(1, len(table)):
        np.add.at(counts[t % len(P)], (exact.paths[:, t - 1], exact.paths[:, t]), exact.weights)
    _, d_init, d_weights, _ = gradient(trellis)
    sources, targets = trellis.layout.edges
    np.testing.assert_allclose(d_weights * trellis.weights, counts[:, sources, targets], atol=1e-11)
    np.testing.assert_allclose(d_init * init, exact.probabilities()[0], atol=1e-11)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("end", [None, 2])
@pytest.mark.parametrize("outlier", [0, 2000], ids=["scaled", "log space"])
def test_path_frequencies_match_enumeration(sparse, end, outlier):
    rng = np.random.default_rng(0)
    P = rng.dirichlet(np.ones(3), (5, 3)) * [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    P /= P.sum(-1, keepdims=True)
    table = rng.normal(size=(5, 3))
    table[1, 2] += outlier  # unreachable at that step
    trellis = make_trellis([1, 0, 0], P, table, sparse, end)
    exact = Enumeration([1, 0, 0], P, from_table(table), 5, end)
    exact.assert_frequencies_match(np.array([trellis.sample(rng) for _ in range(10_000)]))


@pytest.mark.parametrize("n_states", [2, 3, 6, 70])
def test_hmmlearn_agrees(n_states):
    rng = np.random.default_rng(n_states)
    peer = GaussianHMM(n_states)
    peer.startprob_ = rng.dirichlet(np.ones(n_states))
    peer.transmat_ = rng.dirichlet(np.ones(n_states), n_states)
    peer.means_, variances = rng.normal(0, 2, (n_states, 1)), rng.uniform(0.2, 2, (n_states, 1))
    peer.covars_ = variances
    y = rng.normal(0, 2, (500, 1))
    table = stats.norm.logpdf(y, peer.means_.T, np.sqrt(variances.T))
    trellis = make_trellis(peer.startprob_, peer.transmat_, table)
    assert value(trellis) == pytest.approx(peer.score(y), rel=1e-12)
    np.testing.assert_allclose(trellis.smooth(), peer.predict_proba(y), atol=1e-9)
    np.testing.assert_array_equal(trellis.viterbi(), peer.predict(y))


@pytest.mark.parametrize("n_states", [4, 13, 39])
@pytest.mark.parametrize("moves", ["constant", "varying", "with zeros", "barely possible"])
def test_vector_passes_match_log_space_to_the_last_digits(n_states, moves):
    # The regimes lie far apart, so most masses are negligible, and the jumps then need them.
    rng = np.random.default_rng(n_states)
    P = rng.dirichlet(np.ones(n_states), (75 if moves == "varying" else 1, n_states))
    is_far = abs(np.subtract.outer(*[np.arange(n_states)] * 2)) > 2
    P[:, is_far] *= {"with zeros": 0, "barely possible": 1e-15}.get(moves, 1)
    P /= P.sum(-1, keepdims=True)
    y = np.clip(rng.normal(0, 2, 75).cumsum() + n_states / 2, 0, n_states)
    table = -((y[:, None] - np.arange(n_states)) ** 2)
    trellis = make_trellis(np.full(n_states, 1 / n_states), P, table)
    arrays = trellis.init, trellis.weights, trellis.table
    fast, exact = ([np.empty_like(x) for x in arrays] for _ in range(2))
    edges, width = trellis.layout.edges, trellis.layout.width
    total = kernels.passes.inference.scaled_gradient(
        *arrays, edges, width, *fast, np.empty_like(table)
    )
    assert total == pytest.approx(
        kernels.passes.logspace.gradient(*arrays, edges, *exact), rel=1e-13
    )
    for found, expected in zip(fast, exact, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-100)
    np.testing.assert_allclose(trellis.one_step(), trellis.filter()[2], 1e-12, 1e-12)
    left_out = kernels.passes.logspace.leave_one_out(*arrays, edges)
    np.testing.assert_allclose(trellis.leave_one_out(), left_out, 1e-12, 1e-12)


def test_a_million_steps_with_positive_log_densities():
    # With equal rows the chain is a mixture, whose likelihood has a closed form.
    weights = np.array([0.2, 0.3, 0.5])
    table = np.random.default_rng(0).normal(5, 3, (1_000_000, 3))
    total, _, d_weights, d_table = gradient(make_trellis(weights, np.tile(weights, (3, 1)), table))
    joint = np.exp(table) * weights
    shares = joint / joint.sum(1, keepdims=True)
    assert total == pytest.approx(np.log(joint.sum(1)).sum(), rel=1e-12)
    np.testing.assert_allclose(d_table, shares, atol=1e-12)
    np.testing.assert_allclose(d_weights.reshape(3, 3), shares[:-1].T @ shares[1:] / weights, 1e-9)


LEFT_TO_RIGHT = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]
HARD_CASES = {
    "a point 100 sd from every regime": ([0.5, 0.5], oracles.sticky(2), [0, 1], [0, 101, 1, -100]),
    "the best regime is unreachable": ([1, 0, 0], LEFT_TO_RIGHT, [0, 1, 100], [100, 100, 0, 100]),
    "mass underflows and is needed later": (
        [1, 0, 0], LEFT_TO_RIGHT, [0, 5, 10], [0] + [5] * 80 + [0] * 200,
    ),
    "mass is lost from both directions": (
        [0.5, 0.5], np.eye(2), [0, 5], [0] * 80 + [5] * 400 + [0] * 80,
    ),
    "a tiny transition is needed": ([1, 0], [[1, 1e-250], [0.5, 0.5]], [0, 50], [0, 50, 50]),
}  # fmt: skip


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("case", HARD_CASES)
def test_inputs_on_which_rescaling_fails(case, sparse):
    init, P, mu, y = (np.array(x, dtype=float) for x in HARD_CASES[case])

    def exact(mu):
        return oracles.log_forward(init, P, stats.norm.logpdf(y[:, None], mu))

    trellis = make_trellis(init, P, stats.norm.logpdf(y[:, None], mu), sparse)
    total, *gradients = gradient(trellis)
    assert total == pytest.approx(exact(mu), rel=1e-12)
    assert value(trellis) == pytest.approx(exact(mu), rel=1e-12)
    assert all(np.isfinite(x).all() for x in gradients)
    d_mu = (gradients[2] * (y[:, None] - mu)).sum(0)
    np.testing.assert_allclose(d_mu, central_differences(exact, mu, 1e-4), atol=1e-4)


def test_a_point_that_one_regime_cannot_emit_is_left_out_exactly():
    init, P = np.array([0.4, 0.6]), oracles.sticky(2)
    table = np.array([[-1.0, -2.0], [-np.inf, -0.5], [-900.0, -1.0], [-3.0, -1.0]])
    exact = Enumeration(init, P[None], from_table(table), 4)
    others = [exact.log_density(np.arange(4) != t) for t in range(4)]
    trellis = make_trellis(init, P, table)
    np.testing.assert_allclose(trellis.leave_one_out(), exact.log_likelihood - others)
    assert trellis.one_step().sum() == pytest.approx(exact.log_likelihood)


def test_impossible_and_invalid_tables_do_not_give_numbers():
    table = np.array([[0.0, -np.inf], [-np.inf, 0.0], [0.0, 0.0]])
    impossible = make_trellis([0.5, 0.5], np.eye(2), table)
    assert value(impossible) == gradient(impossible)[0] == -np.inf
    with pytest.raises(ValueError, match="log-likelihood is -inf"):
        impossible.smooth()
    for n_states in (2, 6):
        for column in range(n_states):
            table = np.zeros((3, n_states))
            table[1, column] = np.nan
            init = np.full(n_states, 1 / n_states)
            assert np.isnan(value(make_trellis(init, oracles.sticky(n_states), table)))


def test_vectorised_exponential_is_accurate():
    x = np.append(np.linspace(-690, 690, 100_001), [-np.inf, 0.0])
    result = x.copy()
    kernels.numerics.exponential.exp_in_place(result, -699.0)
    np.testing.assert_allclose(result, np.exp(x), rtol=5e-16)


def test_vectorised_logarithm_is_accurate():
    x = np.r_[np.geomspace(1e-300, 1e300, 50_001), np.linspace(0.5, 4, 50_001), 1.0, np.nan]
    result = x.copy()
    kernels.numerics.logarithm.log_in_place(result)
    np.testing.assert_allclose(result, np.log(x), rtol=1e-15)


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_stationary_law_and_its_gradient(seed, n_states):
    rng = np.random.default_rng(seed)
    P, cotangent = rng.dirichlet(np.full(n_states, 2), n_states), rng.normal(size=n_states)
    np.testing.assert_allclose(kernels.numerics.stationary.stationary(P), oracles.stationary(P))
    d_P = np.empty_like(P)
    kernels.numerics.stationary.stationary_pullback(P, cotangent, d_P)
    expected = central_differences(
        lambda P: cotangent @ kernels.numerics.stationary.stationary(P), P
    )
    np.testing.assert_allclose(d_P, expected, atol=1e-6)


def test_stationary_law_survives_tiny_exits():
    P = np.array([[1.0, 1e-200], [3e-200, 1.0]])
    np.testing.assert_allclose(kernels.numerics.stationary.stationary(P), [0.75, 0.25])
