"""What `find_breaks` finds, and does not find, with nothing tuned."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import pymc_regimes as pr
from tests.studies import breaks as study

STEP = np.arange(200) >= 120


def noise(seed=0, rho=0.0):
    return lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=200))


def test_the_classic_series():
    nile = pr.find_breaks(pr.datasets.load("nile")["volume"])
    assert nile.dates.tolist() == [1899]
    rate = pr.find_breaks(pr.datasets.load("us_real_interest")["real_rate"])
    assert rate.dates.to_period("Q").astype(str).tolist() == ["1972Q4", "1980Q4"]
    coal = pr.find_breaks(pr.datasets.load("coal_disasters"), family="poisson")
    assert 1887 <= coal.dates[0] <= 1895


@pytest.mark.parametrize(
    ("y", "margin"),
    [
        (noise() + 3 * STEP, 2),
        (noise() * (1 + 4 * STEP), 5),
        (noise() + 0.3 * np.cumsum(STEP), 10),
        (noise() + np.arange(200) + 6 * STEP, 1),
        (noise(rho=0.9) + 12 * STEP, 0),
        (noise(rho=1.0) + 20 * STEP, 0),
        (np.where(STEP, noise(1, -0.8), noise(2, 0.8)), 10),
        (1.0 * STEP, 0),
    ],
    ids=["mean", "sd", "slope", "on a trend", "on an AR", "on a walk", "lag", "no noise"],
)
def test_each_kind_of_change_is_one_break(y, margin):
    [position] = pr.find_breaks(y).positions
    assert abs(position - 120) <= margin


def test_a_coefficient_can_break_and_a_predictor_can_explain_a_shift():
    x = 50 + 10 * noise(1)
    [position] = pr.find_breaks(noise() + (x - 50) * np.where(STEP, 0.7, 1), x).positions
    assert abs(position - 120) <= 3
    assert pr.find_breaks(noise() + x + 20 * STEP, x + 20 * STEP).positions.size == 0


def test_a_huge_shift_does_not_hide_a_small_one():
    y = noise() + 1e4 * (np.arange(200) >= 50) + 4 * STEP
    np.testing.assert_allclose(pr.find_breaks(y).positions, [50, 120], atol=1)


@pytest.mark.parametrize("size", [6, 30, -1e9])
@pytest.mark.parametrize("rows", [[0], [60], [60, 61], [199]], ids=str)
@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_an_outlier_is_no_break(size, rows, rho):
    y = noise(3, rho) + 8 * STEP
    y[rows] += size
    found = pr.find_breaks(y)
    assert found.positions.tolist() == [120]
    assert abs(size) < 10 or set(rows) <= set(found.outliers)


def test_a_code_for_missing_values_does_not_hide_other_outliers():
    y = noise() + 8 * STEP
    y[[30, 150]] = 9.97e36, 30
    found = pr.find_breaks(y)
    assert (found.positions.tolist(), found.outliers.tolist()) == ([120], [30, 150])


def test_outliers_among_counts_and_ties_are_no_breaks():
    counts, flat = np.random.default_rng(0).poisson(3, 200), np.zeros(200)
    counts[70] = flat[70] = 40
    for found in (pr.find_breaks(counts, family="poisson"), pr.find_breaks(flat)):
        assert (found.positions.size, found.outliers.tolist()) == (0, [70])


def test_the_filter_sees_a_jump_in_the_last_value():
    assert pr.find_breaks(np.r_[noise(), 15]).filtered[-1] > 0.9


@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_gaps_neither_make_breaks_nor_move_them(rho):
    y = noise(4, rho) + 12 * STEP
    y[np.random.default_rng(0).random(200) < 0.15] = np.nan
    y[118:122] = noise(4, rho)[118:122] + 12 * STEP[118:122]
    found = pr.find_breaks(y)
    assert found.positions.tolist() == [120]
    assert np.isfinite(found.fitted).all()


def test_a_break_in_a_gap_is_dated_by_the_first_value_after_it():
    y = pd.Series(noise() + 8 * STEP).mask(lambda x: x.index.isin(range(112, 120)))
    [row] = pr.find_breaks(y).summary(0.99).itertuples()
    assert (row.date, row.lower, row.upper) == (120, 112, 120)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(-30, 30), st.sampled_from([-1, 1]), st.floats(-1e3, 1e3))
def test_units_and_levels_change_only_the_evidence(seed, power, sign, level):
    unit, x = sign * 10.0**power, noise(seed + 1)[80:]
    y = (noise(seed, 0.5) + 3 * STEP)[80:] + x
    y[[10, 90]] = np.nan, 40
    old = pr.find_breaks(y, x)
    new = pr.find_breaks(unit * (y + level), (x - level) / unit)
    for name in ("probability", "filtered", "positions", "outliers"):
        np.testing.assert_allclose(getattr(new, name), getattr(old, name), atol=1e-8)
    np.testing.assert_allclose(new.fitted / unit - level, old.fitted, atol=1e-8)
    jacobian = (len(y) - 1) * np.log(abs(unit))
    assert old.log_evidence - new.log_evidence == pytest.approx(jacobian, abs=1e-7)


@pytest.mark.parametrize(
    "y",
    [[3.0], [1, 2], [1, 5, 2], [0] * 50, [0.1 + 0.2, 0.3] * 30, [1e9] * 400, np.arange(300) / 7],
    ids=["one", "two", "three", "zeros", "rounding", "large", "line"],
)
def test_short_and_noiseless_series_have_no_break(y):
    found = pr.find_breaks(y)
    assert found.positions.size == 0
    assert found.count[0] > 0.95
    assert found.outliers.size == 0
    assert np.isfinite([found.log_evidence, *found.fitted, *found.filtered]).all()
    assert "No break" in repr(found)


@pytest.mark.parametrize(("family", "value"), [("poisson", 0), ("bernoulli", 0), ("bernoulli", 1)])
def test_constant_counts_have_no_break(family, value):
    found = pr.find_breaks([value] * 100, family=family)
    assert found.positions.size == 0
    np.testing.assert_allclose(found.fitted, value, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_false_alarms_are_rare(rho):
    assert study.share_without_breaks([rho], 100, 400) >= 0.95


@pytest.mark.slow
def test_probabilities_are_calibrated_under_their_own_prior():
    table = study.calibration(study.from_the_prior, 400)
    assert (abs(table["observed"] - table["stated"]) < 4 * table["error"]).all()


@pytest.mark.slow
def test_the_annotated_series_score_above_no_change():
    scores = study.annotated_scores().mean()
    assert scores["covering"] > scores["covering, no change"] + 0.05
    assert scores["F1"] > scores["F1, no change"] + 0.05
