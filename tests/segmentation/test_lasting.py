"""Seasons, common predictors, uneven dates, and the estimates for each segment."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

import pymc_regimes as pr
from tests.helpers import shared_table
from tests.mcmc import LIMIT

ROWS = np.arange(280)
DAYS = pd.date_range("2024-01-01", periods=280)
WEEK = np.tile([0, 1, 2, 3, 9, 25, 18], 40) - 58 / 7
STEP = ROWS >= 200


def noise(seed=0, n=280):
    return np.random.default_rng(seed).normal(size=n)


def assert_breaks(found, rows, within=1):
    assert len(found.positions) == len(rows), found
    np.testing.assert_allclose(found.positions, rows, atol=within)


@pytest.mark.quick
@pytest.mark.parametrize("index", [DAYS, None], ids=["dates", "no dates"])
def test_a_weekly_pattern_is_estimated_and_does_not_hide_a_step(index):
    y = pd.Series(WEEK + 4 * STEP + noise(), index)
    found = pr.find_breaks(y)
    assert_breaks(found, [200])
    assert (found.periods, found.problems) == ((7,), [])
    np.testing.assert_allclose(found.season, WEEK, atol=LIMIT / 40**0.5)
    np.testing.assert_allclose(found.fitted[:195], WEEK[:195], atol=LIMIT / 40**0.5)
    assert "A season of 7 rows" in repr(found)
    assert found.filtered[:200].max() < 0.5


@pytest.mark.parametrize("given", ["nothing", "X", "common"])
def test_the_seat_belt_law_is_found(given):
    months = pd.period_range("1969-01", periods=192, freq="M")
    y = np.log(shared_table("seatbelts")["drivers"]).set_axis(months)
    dummies = pd.get_dummies(months.month, drop_first=True).set_axis(months)
    found = pr.find_breaks(y, **({} if given == "nothing" else {given: dummies}))
    assert abs(found.positions - 169).min() <= 1
    assert found.periods == (12,) * (given == "nothing")


@pytest.mark.parametrize("is_dated", [True, False])
def test_a_day_and_a_week_of_hours(is_dated):
    hours = np.arange(1200)
    season = 5 * np.sin(2 * np.pi * hours / 24) - 4 * (hours % 168 >= 120)
    index = pd.date_range("2024-01-01", periods=1200, freq="h") if is_dated else None
    found = pr.find_breaks(pd.Series(season + 2 * (hours >= 700) + noise(n=1200), index))
    assert found.periods == (24, 168)
    assert_breaks(found, [700], 3)


@pytest.mark.parametrize("code", [-9999, 9.97e36])
def test_a_code_for_missing_values_hides_neither_season_nor_step(code):
    found = pr.find_breaks(np.where(np.isin(ROWS, [50, 131]), code, WEEK + 4 * STEP + noise()))
    assert (found.periods, found.outliers.tolist()) == ((7,), [50, 131])
    assert_breaks(found, [200])


@pytest.mark.parametrize("seed", range(3))
def test_three_years_of_months_are_enough(seed):
    y = np.resize(5 * noise([seed, 1], 12), 36) + 5 * (ROWS[:36] >= 20) + noise(seed, 36)
    found = pr.find_breaks(pd.Series(y, pd.period_range("2020-01", periods=36, freq="M")))
    assert found.periods == (12,)
    assert_breaks(found, [20])


def test_a_period_need_not_be_whole():
    found = pr.find_breaks(6 * np.sin(2 * np.pi * ROWS / 17.3) + 3 * STEP + noise())
    assert found.periods == pytest.approx((17.3,), abs=0.05)
    assert_breaks(found, [200], 2)


def test_a_season_without_noise_has_no_break_and_keeps_a_step():
    assert_breaks(pr.find_breaks(WEEK), [])
    assert_breaks(pr.find_breaks(WEEK + STEP), [200], 0)


def test_levels_that_alternate_slowly_are_breaks_and_no_season():
    found = pr.find_breaks(np.tile(np.repeat([0, 4], 40), 6) + noise(n=480))
    assert found.periods == ()
    assert_breaks(found, np.arange(40, 480, 40), 2)


def test_a_prior_with_a_scale_takes_the_data_as_given_and_a_season_left_in_is_pointed_out():
    y = WEEK / 4 + noise()
    assert pr.find_breaks(y, prior=pr.BreakPrior(sigma=1.0)).periods == ()
    assert pr.find_breaks(y, prior=pr.BreakPrior(sigma=1.0), season=7).periods == (7,)
    found = pr.find_breaks(y, season=None)
    assert not found.season.any()
    assert "Try season=7" in repr(found)
    assert "1.00" not in repr(found) + found._repr_html_()


@pytest.mark.parametrize(("unit", "level"), [(1e-9, 0), (-1e9, 1e18), (1, 1e9)])
def test_units_and_levels_change_no_seasonal_result(unit, level):
    y, x = WEEK + 2 * STEP + noise() + noise(1), noise(1)
    old, new = pr.find_breaks(y, common=x), pr.find_breaks(unit * y + level, common=x + 1e6)
    np.testing.assert_allclose(new.probability, old.probability, atol=1e-4)
    np.testing.assert_allclose(new.season / unit, old.season, atol=1e-4)


def test_the_evidence_of_common_terms_is_near_the_exact_one():
    """With no break allowed, a predictor's evidence is known exactly when it is given as X."""
    x, options = noise(1), {"trend": False, "lags": 0, "max_breaks": 0, "season": None}
    y = x + noise()
    exact = pr.find_breaks(y, x, prior=pr.BreakPrior(coef_scale=1, origin=x.mean()), **options)
    found = pr.find_breaks(y, common=x, **options)
    assert found.log_evidence == pytest.approx(exact.log_evidence, abs=0.5)


def test_a_common_dummy_explains_its_shift_and_leaves_another():
    found = pr.find_breaks(3 * (ROWS >= 90) + 3 * STEP + noise(), common=1.0 * (ROWS >= 90))
    assert_breaks(found, [200])
    assert found.segments["coef[common0]"].tolist() == pytest.approx([3, 3], abs=LIMIT / 7)


def test_a_promotion_that_stops_working_is_a_break_and_not_outliers():
    promoted = (ROWS % 10 == 5).astype(float)
    y = 50 + 20 * promoted * (ROWS < 150) + noise()
    y[62] += 30
    found = pr.find_breaks(y, promoted)
    assert_breaks(found, [150], 5)
    assert found.outliers.tolist() == [62]
    assert found.segments["coef[x0]"].tolist() == pytest.approx([20, 0], abs=LIMIT / 13**0.5)


def test_one_effect_among_many_changes_and_is_named():
    X = pd.DataFrame(noise(1, (280, 8)), columns=list("abcdefgh"))
    found = pr.find_breaks(X.sum(axis=1) + 1.5 * X["c"] * STEP + noise(), X)
    assert_breaks(found, [200], 5)
    assert found.models["changing"][0] == ("c",)
    assert "The effects of c most probably change" in repr(found)


def test_common_may_name_columns_of_x():
    X = pd.DataFrame(noise(1, (280, 2)), DAYS, ["a", "b"])
    y = X.sum(axis=1) + 3 * STEP + noise()
    named, given = pr.find_breaks(y, X, common="b"), pr.find_breaks(y, X["a"], common=X["b"][::-1])
    pd.testing.assert_frame_equal(named.segments, given.segments)


def test_segments_agree_with_least_squares():
    x = 5 + noise(1)
    y = np.where(STEP, 30 + 0.1 * (ROWS - 200) - x, 10 + 2 * x) + noise() * (1 + STEP)
    table = pr.find_breaks(pd.Series(y, DAYS), x, trend=True, lags=0).segments
    assert table[["start", "end"]].to_numpy().ravel().tolist() == list(DAYS[[0, 199, 200, 279]])
    for (_, row), rows in zip(table.iterrows(), (ROWS[:200], ROWS[200:]), strict=True):
        fit = sm.OLS(y[rows], np.column_stack([rows**0, rows - rows[0], x[rows]])).fit()
        names = ["level", "slope", "coef[x0]"]
        found = [[row[name + end] for end in ("", "_lower", "_upper")] for name in names]
        np.testing.assert_allclose(found, np.column_stack([fit.params, fit.conf_int(0.1)]))
        assert row["sd"] == pytest.approx(fit.scale**0.5)


def test_intervals_of_levels_and_common_effects_cover_under_autocorrelation():
    hits, n_series = [], 100
    for seed in range(n_series):
        x = 3 + noise([seed, 1], 120)
        y = 2 * x + 10 * (ROWS[:120] >= 60) + lfilter([1], [1, -0.5], noise(seed, 120))
        row = pr.find_breaks(y, common=x, trend=False, lags=1, season=None).segments.iloc[0]
        truths = {"level": 0, "sd": 1, "coef[common0]": 2}
        hits.append([row[f"{k}_lower"] < x < row[f"{k}_upper"] for k, x in truths.items()])
    np.testing.assert_allclose(np.mean(hits, axis=0), 0.9, atol=LIMIT * 0.3 / n_series**0.5)


def test_trends_and_seasons_follow_uneven_dates():
    kept = np.random.default_rng(0).random(280) < np.where(ROWS < 140, 0.9, 0.4)
    y = pd.Series(WEEK + 0.5 * ROWS + 6 * STEP + noise(), DAYS)[kept]
    found = pr.find_breaks(y, spacing="dates")
    assert (found.periods, found.dates.tolist()) == ((7,), [y[DAYS[200] :].index[0]])
    assert found.segments["slope"].tolist() == pytest.approx([0.5, 0.5], abs=LIMIT * 0.008)
    assert "7 steps of 1 day" in repr(found)
    assert "spacing='dates'" in repr(pr.find_breaks(y))


@pytest.mark.parametrize("freq", ["MS", "ME", "QS", "W", "h"])
def test_even_dates_are_rows(freq):
    y = pd.Series(0.1 * ROWS + 5 * STEP + noise(), pd.date_range("2000", periods=280, freq=freq))
    found, expected = (pr.find_breaks(y, spacing=x).probability for x in ("dates", "rows"))
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_with_a_season_a_predictor_and_exposure_agree_with_a_glm(family):
    rng, x = np.random.default_rng(0), noise(1)
    exposure = np.exp(ROWS / 140 + noise(2) / 3)
    means = 6 * exposure * np.exp(WEEK / 20 + 0.3 * x + 0.7 * STEP)
    y = rng.poisson(means if family == "poisson" else rng.gamma(15, means / 15))
    found = pr.find_breaks(y, family=family, common=x, exposure=exposure)
    assert_breaks(found, [200], 3)
    assert (found.periods, found.problems) == ((7,), [])
    law = (
        sm.families.Poisson() if family == "poisson" else sm.families.NegativeBinomial(alpha=1 / 15)
    )
    is_late, days = found.positions[0] <= ROWS, np.eye(7)[ROWS % 7]
    design = np.column_stack([x, ~is_late, is_late, days[:, 1:] - days[:, :1]])
    fit, table = sm.GLM(y, design, law, exposure=exposure).fit(), found.segments
    estimates = [table["coef[common0]"][0], *np.log(table["level"]) + found.season.mean().item()]
    assert (abs(estimates - fit.params[:3]) < fit.bse[:3]).all()
    np.testing.assert_allclose(found.fitted[:190], fit.fittedvalues[:190], rtol=0.05)


def test_the_plot_shows_the_season():
    found = pr.find_breaks(WEEK + 4 * STEP + noise())
    top, middle, bottom = pr.plot_breaks(found)
    np.testing.assert_array_equal(middle.lines[0].get_ydata(), found.season)
    assert len(pr.plot_breaks(found, ax=[top, bottom])) == 2


@pytest.mark.parametrize("seed", range(3))
def test_steady_growth_under_a_yearly_season_is_no_staircase(seed):
    days = np.arange(1095)
    y = 0.01 * days + 15 * np.sin(2 * np.pi * days / 365.25) + 4 * noise(seed, 1095)
    assert_breaks(pr.find_breaks(pd.Series(y, pd.date_range("2022", periods=1095))), [])


@pytest.mark.parametrize("has_exposure", [False, True])
def test_a_closed_day_leaves_the_rates_those_of_the_data(has_exposure):
    is_open = ROWS % 7 != 6
    y = pd.Series(np.random.default_rng(0).poisson(is_open * (30 + 15 * STEP)), DAYS)
    found = pr.find_breaks(y, family="poisson", exposure=is_open if has_exposure else None)
    assert_breaks(found, [200])
    rates = np.array([30, 45]) * (1 if has_exposure else 6 / 7)
    np.testing.assert_allclose(found.segments["level"], rates, atol=LIMIT * (45 / 68) ** 0.5)
    means = found.summary().loc[1, ["mean_before", "mean_after"]].astype(float)
    np.testing.assert_allclose(means, found.segments["level"], rtol=0.01)


def test_the_printed_table_shows_a_slope_that_turns():
    found = pr.find_breaks(abs(ROWS - 140) / 2 + noise())
    before, after = found.segments["slope"]
    assert f"{before:.4g} to {after:.4g}" in repr(found)
