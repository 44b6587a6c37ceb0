"""One segmentation for many columns."""

import pickle
from dataclasses import replace
from itertools import combinations, pairwise, product

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import pymc_regimes as pr
from tests.segmentation.enumeration import Model

PRIOR = pr.BreakPrior(hazard=0.1, center=0, sigma=1, shape=2, level_scale=3)
EXACT = {"trend": False, "lags": 0, "shared": True}


def columns(n_rows, n_columns, seed=0):
    values = np.random.default_rng(seed).normal(size=(n_rows, n_columns))
    return pd.DataFrame(values).add_prefix("c")


def after(row, frame):
    return np.arange(len(frame))[:, None] >= row


def enumerated(frame, prior, most):
    """Sum over the breaks, and over the columns that each touches; give each row's probability."""
    n, width = frame.shape
    evidences = [Model(prior).segment_function(frame[x].to_numpy(), None) for x in frame]
    subsets = np.array([x for x in product([0, 1], repeat=width) if any(x)])
    odds = np.array([1 / width, 1, 20])[:, None] ** subsets.sum(axis=1)
    log_priors = np.log((odds / odds.sum(axis=1, keepdims=True)).mean(axis=0))
    terms, marks = [], []
    for breaks in (x for k in range(most + 1) for x in combinations(range(1, n), k)):
        for chosen in product(range(len(subsets)), repeat=len(breaks)):
            term = sum(log_priors[i] + np.log(prior.hazard / (1 - prior.hazard)) for i in chosen)
            for j, evidence in enumerate(evidences):
                own = [t for t, i in zip(breaks, chosen, strict=True) if subsets[i, j]]
                term += sum(evidence(*span)[0] for span in pairwise([0, *own, n]))
            terms.append(term)
            marks.append(np.isin(np.arange(n), breaks))
    return np.exp(terms - logsumexp(terms)) @ marks


@pytest.mark.quick
def test_one_break_matches_enumeration():
    frame, prior = columns(150, 3), replace(PRIOR, hazard=1e-4)
    frame += after(70, frame) * [0.7, 0.6, 0]
    found = pr.find_breaks(frame, prior=prior, max_breaks=1, min_length=1, **EXACT)
    expected = enumerated(frame, prior, 1)
    assert 0.1 < expected.sum() < 0.999
    np.testing.assert_allclose(found.probability, expected, atol=1e-3)


def test_several_breaks_are_near_enumeration():
    frame, prior = columns(16, 2), replace(PRIOR, hazard=0.03)
    frame += after(5, frame) * [6, 0] + after(11, frame) * [0, 5]
    found = pr.find_breaks(frame, prior=prior, max_breaks=3, min_length=1, **EXACT)
    np.testing.assert_allclose(found.probability, enumerated(frame, prior, 3), atol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_faint_shifts_add_up(seed):
    frame = columns(200, 30, seed)
    found = pr.find_breaks(frame + 0.4 * after(120, frame), shared=True)
    [position] = found.positions
    assert abs(position - 120) <= 3
    assert (found.affected > 0.5).mean(axis=None) > 0.7


@pytest.fixture(scope="module")
def mixed():
    frame = columns(200, 12).set_axis(pd.period_range("2000-01", periods=200, freq="M"))
    frame += 4 * after(60, frame) * (np.arange(12) < 6) + 4 * after(150, frame) * (
        np.arange(12) == 3
    )
    frame["c11"] += np.resize([0, 9, 3, 5], 200)
    frame.iloc[:30, 10], frame.iloc[100, 9] = np.nan, 50
    return frame, pr.find_breaks(frame, shared=True)


def test_each_break_names_the_columns_that_it_touched(mixed):
    frame, found = mixed
    assert found.dates.tolist() == list(frame.index[[60, 150]])
    assert found.summary()["affected"].tolist() == [tuple(frame.columns[:6]), ("c3",)]
    assert found.affected.columns.equals(frame.columns)
    assert (found.probability.dims, found.count.dims) == (("time",), ("n_breaks",))
    assert (found.periods["c11"], found.outliers["c9"].tolist()) == ((4,), [100])
    np.testing.assert_allclose(found.segments.loc["c3", "level"], [0, 4, 8], atol=0.6)
    np.testing.assert_allclose(
        found.fitted.sel(series="c0")[60:], frame["c0"][60:].mean(), atol=0.01
    )
    assert found.filtered[60] > 0.9
    assert "2 breaks shared by 12 series" in repr(pickle.loads(pickle.dumps(found)))


def test_the_plot_shows_several_columns_and_which_were_spared(mixed):
    *tops, _ = pr.plot_breaks(mixed[1])
    assert [ax.get_ylabel() for ax in tops] == list(mixed[0].columns[:6])
    tops = pr.plot_breaks(mixed[1], series=["c3", "c0"])[:2]
    assert [[len(x.get_segments()) for x in ax.collections] for ax in tops] == [[2], [1, 1]]


@pytest.mark.parametrize("seed", range(3))
def test_a_common_shock_counts_once(seed):
    frame = columns(200, 20, seed) + 1.5 * columns(200, 1, seed + 10).to_numpy()
    assert pr.find_breaks(frame, shared=True).positions.tolist() == []
    frame["c3"] += 6 * (frame.index >= 80)
    found = pr.find_breaks(frame, shared=True)
    assert found.positions.tolist() == [80]
    assert found.affected.columns[found.affected.loc[1] > 0.9].tolist() == ["c3"]


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "bernoulli"])
def test_counts_and_outcomes_share_breaks(family):
    rng, is_late = np.random.default_rng(0), np.arange(160) >= 100
    y = rng.random((20, 160)) < 0.3 + 0.3 * is_late
    y = y if family == "bernoulli" else rng.poisson(10 + 2 * is_late, y.shape)
    [position] = pr.find_breaks(y, family=family, shared=True).positions
    assert abs(position - 100) <= 3


def test_one_column_shares_with_none():
    y = columns(80, 1)["c0"] + 4 * (np.arange(80) >= 30)
    np.testing.assert_array_equal(
        pr.find_breaks(y, shared=True).probability, pr.find_breaks(y).probability
    )


def test_series_with_other_times_and_a_tall_array_are_pointed_out():
    with pytest.raises(ValueError, match="same times for every series"):
        pr.find_breaks({"a": np.arange(9.0), "b": np.arange(7.0)}, shared=True)
    with pytest.warns(UserWarning, match="20 series of 14 points"):
        pr.find_breaks(columns(20, 14).to_numpy(), shared=True)


@pytest.mark.parametrize("seed", range(3))
def test_a_total_among_its_parts_makes_no_break(seed):
    frame = columns(280, 4, seed).assign(total=lambda x: x.sum(axis=1))
    frame.iloc[27, 1], frame.iloc[:60, 0], frame.iloc[233, 2] = np.nan, np.nan, 40
    assert pr.find_breaks(frame, shared=True).positions.tolist() == []
