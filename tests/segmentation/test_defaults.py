"""What `find_breaks` finds, and does not find, with nothing tuned."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import pymc_regimes as pr
from tests.studies import breaks as study
from tests.studies import planted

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
    [position] = (found := pr.find_breaks(y)).positions
    assert abs(position - 120) <= margin
    assert found.problems == []


def test_a_coefficient_can_break_and_a_predictor_can_explain_a_shift():
    x = 50 + 10 * noise(1)
    [position] = pr.find_breaks(noise() + (x - 50) * np.where(STEP, 0.7, 1), x).positions
    assert abs(position - 120) <= 3
    assert pr.find_breaks(noise() + x + 20 * STEP, x + 20 * STEP).positions.size == 0


def test_a_huge_shift_does_not_hide_a_small_one():
    y = noise() + 1e4 * (np.arange(200) >= 50) + 4 * STEP
    np.testing.assert_allclose(pr.find_breaks(y).positions, [50, 120], atol=1)


@pytest.mark.parametrize("unit", [1.0, 0.1, 5 / 9])
@pytest.mark.parametrize(("mean", "sd"), [(20.0, 0.2), (20.0, 0.3), (20.4, 0.3)])
def test_rounded_readings_have_no_break_until_they_shift(unit, mean, sd):
    y = mean + sd * np.random.default_rng(0).normal(size=300)
    assert pr.find_breaks(unit * np.round(y)).positions.tolist() == []
    [position] = pr.find_breaks(unit * np.round(y + 5 * sd * (np.arange(300) >= 200))).positions
    assert abs(position - 200) <= 2


@pytest.mark.parametrize("sd", [30, 100, 1e4])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_noisy_stretch_does_not_hide_a_shift_in_a_quiet_one(sd, direction):
    y = np.r_[noise()[:120] + np.repeat([0, 5], 60), sd * noise(1)[:120]]
    expected = np.sort(np.array([60, 120]) * direction % 240)
    np.testing.assert_allclose(pr.find_breaks(y[::direction]).positions, expected, atol=2)


def test_a_running_total_that_turns_has_a_break():
    found = pr.find_breaks((np.where(STEP, 1.0, -1.0) + noise() / 2).cumsum())
    np.testing.assert_allclose(found.positions, [120], atol=2)
    np.testing.assert_allclose(found.segments["slope"], [-1, 1], atol=4 * 0.5 / 80**0.5)
    assert "random walks with drift" in repr(found)


@pytest.mark.parametrize("later", [200 + 30 * noise(1), noise(1) / 100, np.resize([9.0], 900)])
def test_later_data_leave_a_filtered_alarm_as_it_was(later):
    early = noise()[:90] + 7 * (np.arange(90) >= 70)
    then, now = (pr.find_breaks(y).filtered[:90] for y in (early, np.r_[early, later]))
    assert then[70] > 0.5
    np.testing.assert_allclose(now, then, atol=1e-9)


def test_a_break_that_is_sure_but_hard_to_date_is_listed():
    found = pr.find_breaks(np.random.default_rng(1).normal(np.repeat([0, 0.4], 500)))
    assert found.count[0] < 0.2
    np.testing.assert_allclose(found.positions, [500], atol=100)


@pytest.mark.parametrize("n_rows", [12, 36, 200])
def test_overdispersed_counts_are_warned_of_and_have_no_break_in_their_own_family(n_rows):
    counts = np.random.default_rng(0).negative_binomial(20, 20 / 2020, n_rows)
    with pytest.warns(UserWarning, match="Poisson law's variance.*negative_binomial"):
        assert "does not fit" in repr(pr.find_breaks(counts, family="poisson"))
    found = pr.find_breaks(counts, family="negative_binomial")
    assert (found.positions.tolist(), found.problems) == ([], [])


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("rate", [1e13, 1e15])
def test_huge_counts_have_just_their_breaks(family, rate):
    counts = np.random.default_rng(0).poisson(np.where(STEP, 1.5 * rate, rate))
    assert pr.find_breaks(counts, family=family).positions.tolist() == [120]


def test_rare_large_orders_are_no_outliers_and_their_end_is_a_break():
    rng = np.random.default_rng(15)
    orders = (rng.random(400) < 0.15) * (1 + rng.poisson(6, 400)) * (np.arange(400) < 250)
    found = pr.find_breaks(orders, family="negative_binomial")
    np.testing.assert_allclose(found.positions, [250], atol=20)
    assert (found.outliers.tolist(), found.problems) == ([], [])


def test_a_glaring_jump_in_a_smooth_series_is_a_break_even_if_it_overshoots():
    y = np.cumsum(lfilter([0.1], [1, -0.95], noise())) - 8 * STEP
    y[120:122] -= 5, 3
    assert 120 in pr.find_breaks(y).positions


@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.sampled_from([3, 5, 11, 13, 30, 45, 90]),
    st.sampled_from(["normal", "poisson", "negative_binomial"]),
    st.sampled_from([0.0, 0.1, 3.0, 1e6]),
    st.sets(st.sampled_from(["X", "common", "season", "shared", "gaps", "walk", "dates"])),
)
@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_awkward_data_give_a_whole_result(seed, n, family, rate, features):
    rng = np.random.default_rng(seed)
    y = rng.poisson(rate, (n, 2)).astype(float)
    y = y.cumsum(axis=0) if "walk" in features else y
    y[1:][rng.random((n - 1, 2)) < 0.4 * ("gaps" in features)] = np.nan
    index = np.cumsum(rng.integers(1, 5, n))
    options = {
        "X": np.c_[rng.random(n) < 0.1, np.ones(n)] if family == "normal" else None,
        "common": np.c_[rng.normal(size=n), np.arange(n) > n // 2],
        "season": 2 + seed % (n // 2),
        "shared": True,
    }
    options = {name: x for name, x in options.items() if name in features}
    frame = pd.DataFrame(y, index) if "shared" in features else pd.Series(y[:, 0], index)
    found = pr.find_breaks(
        frame, family=family, spacing="dates" if "dates" in features else "rows", **options
    )
    assert float(found.count.sum()) == pytest.approx(1)
    assert np.isfinite([found.log_evidence, *found.filtered, *found.fitted.to_numpy().flat]).all()
    assert found.segments["n"].sum() <= frame.notna().to_numpy().sum()
    assert "break" in repr(found)


def clustered():
    log_sd = lfilter([0.35], [1, -0.9], np.random.default_rng(0).normal(size=600))
    return np.exp(log_sd) * np.random.default_rng(1).normal(size=600)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (noise(rho=0.5), {"lags": 0, "max_breaks": 0}, "autocorrelated"),
        (clustered(), {"max_breaks": 0}, "come in clusters"),
        (np.random.default_rng(0).standard_t(1.5, 400), {}, "heavier tails"),
        (
            np.exp(np.arange(200) / 80 + np.resize([0, 0.4, 0.1, 0.9], 200) + noise() / 50),
            {},
            "logar",
        ),
    ],
    ids=["lags", "volatility", "tails", "a season that grows"],
)
def test_a_model_that_does_not_fit_says_so_and_states_no_probability(y, options, message):
    found = pr.find_breaks(y, **options)
    assert message in " ".join(found.problems)
    assert "does not fit" in repr(found)
    assert "Likeliest" not in repr(found)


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
    assert (found.problems, found.segments["n"].tolist()) == ([], [len(y)])


@pytest.mark.parametrize("family", ["normal", "poisson", "bernoulli"])
def test_a_run_without_noise_is_no_misfit(family):
    assert pr.find_breaks(1 * STEP, family=family).problems == []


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
    assert (scores[["covering", "F1"]] >= [0.719, 0.779]).all()


@pytest.mark.slow
def test_planted_changes_are_found_and_others_are_rare():
    means = planted.simulated_table(20, 40).mean()
    assert means[list(planted.CHANGES)].mean() >= 0.95
    assert means["false break"] <= 0.05
