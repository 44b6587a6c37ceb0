"""What `find_breaks` reads and refuses, and how its result is shown."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import pymc_regimes as pr
from pymc_regimes.posterior.fit import draws

RNG = np.random.default_rng(0)
MONTHS = pd.period_range("2001-01", periods=60, freq="M")
X = pd.DataFrame(RNG.normal(size=(60, 2)), MONTHS, ["a", "b"])
Y = (RNG.normal(np.repeat([0.0, 6.0], [25, 35])) + X["a"]).rename("sales")


def assert_same(found, expected):
    np.testing.assert_allclose(found.probability, expected.probability, atol=1e-12)
    assert found.log_evidence == pytest.approx(expected.log_evidence)


@pytest.mark.parametrize(
    "y",
    [
        Y.tolist(),
        Y.to_numpy()[:, None],
        Y[::-1],
        Y.to_frame(),
        Y.astype("Float64"),
        xr.DataArray(Y.to_numpy(), {"time": MONTHS.to_timestamp()}),
        pl.DataFrame({"day": MONTHS.to_timestamp().to_numpy(), "y": Y.to_numpy()}),
    ],
    ids=["list", "column", "newest first", "frame", "nullable", "xarray", "polars"],
)
def test_forms_of_the_same_series_agree(y):
    assert_same(pr.find_breaks(y), pr.find_breaks(Y))


def test_results_carry_the_dates():
    found = pr.find_breaks(Y[::-1])
    assert (found.positions.tolist(), found.dates.tolist()) == ([25], [pd.Period("2003-02")])
    assert found.summary()["date"].tolist() == [pd.Period("2003-02")]
    for array in (found.probability, found.filtered, found.fitted):
        assert array.indexes["time"].equals(MONTHS)
    assert_same(pickle.loads(pickle.dumps(found)), found)


def test_predictors_are_matched_by_date_and_their_leading_nan_make_gaps():
    assert_same(pr.find_breaks(Y, X.sample(frac=1, random_state=0)), pr.find_breaks(Y, X))
    shifted, gapped = X.shift(2), Y.mask(Y.index < MONTHS[2])
    assert_same(pr.find_breaks(Y, shifted), pr.find_breaks(gapped, shifted.fillna(99)))


def test_constant_and_repeated_predictors_do_no_harm():
    assert pr.find_breaks(Y, X.assign(one=0.1, again=X["a"])).positions.tolist() == [25]


def test_each_series_of_a_panel_is_on_its_own():
    ys, Xs = {"long": Y, "short": 100 * Y[30:]}, {"short": X[30:], "long": X}
    found, alone = pr.find_breaks(ys, Xs), {x: pr.find_breaks(ys[x], Xs[x]) for x in ys}
    assert found.log_evidence == pytest.approx(sum(x.log_evidence for x in alone.values()))
    for name, one in alone.items():
        assert found.dates[name].equals(one.dates)
        for attribute in ("probability", "filtered", "fitted", "count"):
            own, wanted = getattr(found, attribute).sel(series=name), getattr(one, attribute)
            np.testing.assert_array_equal(own[: len(wanted)], wanted)
            assert not own[len(wanted) :].fillna(0).any()
    assert found.summary().index.tolist() == [("long", 1)]
    assert "1 break in 2 series" in repr(found)
    assert pr.find_breaks({("a", 1): Y, ("b", 2): Y}).summary().index[1] == (("b", 2), 1)
    assert list(pr.find_breaks(np.stack([Y, -Y])).positions) == [0, 1]


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_an_executor_gives_the_same_numbers(kind):
    from distributed import Client

    panel = pd.DataFrame(np.random.default_rng(1).normal(size=(60, 140)), MONTHS).add(Y, axis=0)
    panel[0] += np.resize([0, 9, 5], 60)
    make = {
        "threads": lambda: ThreadPoolExecutor(2),
        "processes": lambda: ProcessPoolExecutor(1, get_context("spawn")),
        "dask": lambda: Client(
            processes=False, n_workers=1, protocol="inproc://", dashboard_address=None
        ),
    }
    expected = pr.find_breaks(panel, lags=0, trend=False)
    with make[kind]() as executor:
        found = pr.find_breaks(panel, lags=0, trend=False, executor=executor)
    assert_same(found, expected)
    assert found.periods == expected.periods


def test_a_tall_array_is_not_silently_hundreds_of_series():
    with pytest.warns(UserWarning, match="read as 30 series of 2 points"):
        pr.find_breaks(RNG.normal(size=(30, 2)))


def test_outcomes_may_be_booleans_or_two_categories():
    expected = pr.find_breaks((Y > 3).astype(int), family="bernoulli")
    words = pd.Series(pd.Categorical(np.where(Y > 3, "yes", "no")))
    for y in (Y > 3, words):
        assert_same(pr.find_breaks(y, family="bernoulli"), expected)


def test_a_listed_model_can_be_run_alone():
    found = pr.find_breaks(Y, X, lags=0)
    first, second = (
        np.log(x.weight / x.probability)
        + pr.find_breaks(Y, X, trend=x.trend, lags=0, min_length=2, prior=x.prior).log_evidence
        for x in found.models.groupby("hazard")
        .get_group(found.models["hazard"][0])[:2]
        .itertuples()
    )
    assert first == pytest.approx(second)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"family": "gamma"}, "family must be one of"),
        (Y, {"trend": "linear"}, "trend must be one of"),
        (Y, {"lags": -1}, "lags, if not"),
        (Y, {"lags": 60}, "never has the 61 values in a row"),
        (Y, {"min_length": 0}, "min_length must be"),
        (Y, {"min_length": 61}, "60 rows, fewer than min_length=61"),
        (Y, {"max_breaks": 1.5}, "max_breaks must be"),
        (Y, {"prior": pr.NormalPrior()}, "must be a pr.BreakPrior"),
        (Y, {"prior": pr.BreakPrior(rate=(1, 1))}, r"no use for \['rate'\]"),
        (Y, {"X": X[1:]}, "index of X"),
        (Y, {"X": X.mask(X.iloc[9, 1] == X)}, r"X is NaN at row 9 \(2001-10\), column 'b'"),
        (Y, {"X": X, "prior": pr.BreakPrior(coef_scale=(1, 2, 3))}, "has 3 values"),
        (Y, {"family": "poisson"}, r"at row 0 \(2001-01\), but family='poisson' needs a count"),
        ([0, 1, 2], {"family": "bernoulli"}, "is 2 at row 2"),
        ([0, 1, 2], {"family": "poisson", "lags": 1}, "takes no X, trend or lags"),
        ([0, 1], {"family": "poisson", "prior": pr.BreakPrior(sigma=1)}, r"for \['sigma'\]"),
        (pd.Categorical(["a", "b"]), {}, "categories"),
        ({"a": [1.0, 2.0], "b": [np.nan]}, {}, "Series 'b' of y has no values"),
        ([1.0, np.inf], {}, "y is infinite at row 1"),
        (Y, {"season": 1}, "season must be"),
        (Y, {"season": "weekly"}, "season must be"),
        (Y, {"season": [12, 60]}, "period 60, but y spans only 60 rows"),
        (Y, {"spacing": "days"}, "spacing must be one of"),
        (Y.set_axis([f"r{i}" for i in range(60)]), {"spacing": "dates"}, "needs an index of dates"),
        (Y, {"shared": "yes"}, "shared must be one of"),
        (Y, {"exposure": 2.0}, "exposure is for counts"),
        ([1, 2], {"family": "poisson", "exposure": [1, -1]}, "cannot be negative"),
        ([1, 2], {"family": "poisson", "exposure": [1, 0]}, "where exposure is 0"),
        ([1, 2], {"family": "poisson", "X": [1, 2]}, "whose effects last as common"),
        ([0, 1] * 9, {"family": "bernoulli", "season": 2}, "takes no season or common"),
        (Y, {"X": X, "common": ["c"]}, r"common names \['c'\]"),
        (Y, {"X": X, "common": X}, "both have the columns"),
        (Y, {"common": X[1:]}, "index of common"),
        (Y, {"executor": 2}, "executor must be"),
        (np.zeros((2, 2, 5)), {}, "one series, or series by time"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pr.find_breaks(y, **options)


@pytest.mark.parametrize(
    "field",
    [
        {"hazard": 1},
        {"sigma": 0},
        {"center": np.nan},
        {"shape": [1, 2]},
        {"rate": 3},
        {"jump_scale": -1},
        {"coef_scale": pd.Series({"b": 1.0, "a": 2.0})},
    ],
    ids=lambda field: next(iter(field)),
)
def test_a_bad_prior_is_named(field):
    with pytest.raises(ValueError, match=f"^{next(iter(field))} must"):
        pr.BreakPrior(**field)


def test_terms_lost_to_gaps_and_the_wrong_family_are_warned_of():
    with pytest.warns(UserWarning, match="leaves out 4 term"):
        pr.find_breaks(Y.mask(Y.index.isin(MONTHS[[10, 40]])), lags=2)
    with pytest.warns(UserWarning, match="small counts"):
        pr.find_breaks(np.random.default_rng(0).random(100) < 0.3)
    with pytest.warns(UserWarning, match="times a Poisson law's variance"):
        pr.find_breaks(np.random.default_rng(0).negative_binomial(5, 0.1, 200), family="poisson")


def test_slow_work_shows_progress_unless_told_not_to(monkeypatch, capsys):
    monkeypatch.setattr(draws, "_SECONDS_BEFORE_PROGRESS", -1.0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    pr.find_breaks(Y, progressbar=False)
    assert capsys.readouterr().err == ""
    pr.find_breaks(Y)
    assert "Breaks" in capsys.readouterr().err


def test_the_result_prints_its_dates_and_keeps_names_as_text():
    y = Y.rename("<b>$a$</b>").mask(Y.index == MONTHS[7], 50)
    found = pr.find_breaks(y)
    assert "1 break in <b>$a$</b>" in repr(found)
    assert "outliers: 2001-08." in repr(found)
    assert "2003-02" in found._repr_html_()
    assert "<b>" not in found._repr_html_() + pr.find_breaks({y.name: y})._repr_html_()
    top, _ = pr.plot_breaks(found)
    assert top.get_ylabel() == r"<b>\$a\$</b>"


def test_the_plot_shows_the_chosen_series():
    found = pr.find_breaks({"long": Y.to_numpy(), "short": Y.to_numpy()[10:]})
    top, bottom = pr.plot_breaks(found, series="short")
    np.testing.assert_array_equal(top.lines[0].get_ydata(), Y[10:])
    assert [line[0, 0] for line in top.collections[0].get_segments()] == [15]
    heights = bottom.collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() == found.probability.sel(series="short").max()
    with pytest.raises(ValueError, match="Choose the series"):
        pr.plot_breaks(found)
    assert len(pr.plot_breaks(found, series="long", ax=top)) == 1
