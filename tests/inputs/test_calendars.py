"""Dates as text, fiscal years, time zones and changes of clocks: read, found, continued, saved."""

import datetime

import matplotlib.dates
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_regimes as pr
from pymc_regimes._compat import from_groups
from pymc_regimes.inputs import read_data
from pymc_regimes.inputs.calendars import locate_time
from tests.inputs.test_labels import (
    DAYS,
    FIT,
    WIDE,
    P,
    X,
    Y,
    assert_same,
    filtered,
    hidden,
    regression,
)

FISCAL = pd.period_range("2020Q1", periods=8, freq="Q-MAR")
MONTHS = pd.period_range("1999-09", periods=8, freq="M")
AUTUMN = pd.date_range("2023-10-28 22:00", periods=8, freq="h", tz="Europe/Paris")
DAY_FORMATS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT%H:%M:%S", "%b %d, %Y", "%d %B %Y", "%d-%b-%y"),
    *(
        "%m/%d/%Y",
        "%d/%m/%Y",
        "%d.%m.%Y",
        "%m/%d/%y",
        "%a, %d %b %Y",
        "%d%b%Y",
        "%b %d, %y",
        "%m/%d/%Y %I:%M %p",
    ),
]
SPELLINGS = [
    *((DAYS, x) for x in DAY_FORMATS),
    *((MONTHS, x) for x in ("%Y-%m", "%b %Y", "%B %Y", "%m/%Y", "%YM%m", "%b-%y", "%Y%m")),
    *(
        (pd.period_range("2019Q3", periods=8, freq="Q"), x)
        for x in ("%YQ%q", "Q%q %Y", "%Y-Q%q", "%qQ%y")
    ),
    (pd.period_range("1995", periods=8, freq="Y"), "%Y"),
    (pd.date_range("1965-01-01", periods=8, freq="5YS"), "%d %b %y"),
    (pd.date_range("2020-09-01", periods=8, freq="MS"), "%d/%m/%Y"),
    (pd.date_range("2020-12-07", periods=8, freq="W-MON"), "%G-W%V"),
]


@pytest.mark.parametrize(("index", "spelling"), SPELLINGS, ids=[x for _, x in SPELLINGS])
def test_text_dates_are_dates_in_either_direction(index, spelling):
    y = Y.set_axis(index.strftime(spelling))
    for form in (y, y[::-1], y[::-1].rename_axis("date").reset_index(), y[::-1].to_xarray()):
        data = read_data(form, "y")
        assert_array_equal(data.values, Y)
        assert data.labels.time.tolist() == index.tolist()


def test_newest_first_text_gives_the_clean_result():
    expected = filtered(hidden(WIDE))
    text = WIDE.set_axis(DAYS.strftime("%d/%m/%Y").rename("day"))[::-1]
    long = text.melt(var_name="place", ignore_index=False).reset_index()
    for form in (text, pr.panel(long, id="place", time="day"), text.stack()):
        assert_same(filtered(hidden(form)), expected)
    years = Y.set_axis(range(1990, 1998))
    assert_same(filtered(hidden(years[::-1])), filtered(hidden(years)))
    offsets = Y.set_axis(AUTUMN.astype(str))[::-1]
    assert read_data(offsets, "y").labels.time.tolist() == AUTUMN.tolist()


def test_unread_labels_that_count_down_warn():
    with pytest.warns(UserWarning, match="count down from 'FY2022' to 'FY2020'"):
        read_data(pd.Series([1, 2, 3], ["FY2022", "FY2021", "FY2020"]), "y")


def test_dates_in_doubt_are_settled_by_their_neighbours():
    clean = Y.set_axis(pd.date_range("2023-01-08", periods=8))
    y, expected = clean.set_axis(clean.index.strftime("%d/%m/%Y")), filtered(hidden(clean))
    unsure = hidden(y[3::-1])  # 8 to 11 January, or August to November: in one order either way
    assert filtered(unsure).time.values.tolist() == y.index[:4].tolist()
    assert_same(filtered(unsure, later=y[4:]), expected)
    assert_same(filtered(hidden(clean[:2]), later=y[2:4]), expected[:4])
    changes = pr.changepoints(model=hidden(y), state=1)
    assert changes.between("11/01/2023", "11/01/2023") == pytest.approx(changes.start[3].item())


def test_a_forecast_takes_the_dates_of_its_covariates():
    ahead = pd.to_datetime(["2023-04-17", "2023-04-19", "2023-04-20"])
    future, model = X[:3].set_axis(ahead), regression(Y, X, X)

    def outlook(**new):
        return pr.forecast(FIT, 3, model=model, draws=4, random_seed=0, **new).predictions["y"]

    bare = outlook(X=future.to_numpy(), Z=future.to_numpy())
    for new in (
        {"X": future[::-1], "Z": future},
        {"X": future.to_numpy(), "Z": future.set_axis(ahead.strftime("%b %d, %Y"))},
        {"observed": Y, "X": pd.concat([X, future]), "Z": pd.concat([future, X])},
    ):
        assert_same(outlook(**new), bare.assign_coords(time=ahead))
    with pytest.raises(ValueError, match="Z .*lacks the dates '2023-04-17'"):
        outlook(X=future, Z=future.shift(freq="D"))
    with pytest.raises(ValueError, match="rows of X are not in time order, and Z has no dates"):
        outlook(X=future[::-1], Z=future.to_numpy())
    with pytest.warns(UserWarning, match="X is labelled 2023-04-13 to .*by position.*to_numpy"):
        assert_same(outlook(X=X[-3:], Z=future), outlook(X=X[-3:].to_numpy(), Z=future))


def paris(*times):
    return pd.to_datetime(list(times), utc=True).tz_convert("Europe/Paris")


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (FISCAL, pd.period_range("2022Q1", periods=2, freq="Q-MAR")),
        (
            pd.date_range(end="2024-03-30 02:30", periods=8, tz="Europe/Paris"),
            paris("2024-03-31 03:00+02:00", "2024-04-01 02:30+02:00"),
        ),
        (
            pd.date_range(end="2023-10-28 02:30", periods=8, tz="Europe/Paris"),
            paris("2023-10-29 02:30+02:00", "2023-10-30 02:30+01:00"),
        ),
        (
            pd.date_range(end="2024-03-31 02:30", periods=8).tz_localize(
                "Europe/Paris", nonexistent="shift_forward"
            ),
            paris("2024-04-01 02:30+02:00", "2024-04-02 02:30+02:00"),
        ),
        (
            pd.DatetimeIndex((AUTUMN - pd.Timedelta("4h")).tolist()),
            paris("2023-10-29 02:00+02:00", "2023-10-29 02:00+01:00"),
        ),
        (
            pd.bdate_range(end="2024-03-29", periods=20, tz="Europe/Paris").delete(4),
            paris("2024-04-01 00:00+02:00", "2024-04-02 00:00+02:00"),
        ),
    ],
)
def test_the_calendar_continues(index, expected):
    outlook = pr.forecast(model=hidden(pd.Series(0.0, index)), steps=2, draws=2)
    assert outlook.predictions.indexes["time"].tolist() == expected.tolist()


TOKYO = pd.date_range("2020-03-30", periods=4, tz="Asia/Tokyo")


@pytest.mark.parametrize(
    ("index", "label", "rows"),
    [
        (FISCAL, "2020Q4", (3, 4)),
        (FISCAL, FISCAL[3], (3, 4)),
        (FISCAL, "2021", (4, 8)),
        (FISCAL, "2020-02-15", (3, 4)),
        (FISCAL, pd.Timestamp("2020-02-15"), (3, 4)),
        (pd.period_range("2020", periods=3, freq="Y-JUN"), "2021", (1, 2)),
        (MONTHS, "2000Q1", (4, 7)),
        (TOKYO, "2020Q2", (2, 4)),
        (TOKYO, datetime.date(2020, 4, 1), (2, 3)),
        (TOKYO, pd.Timestamp("2020-04-01"), (2, 3)),
        (TOKYO, "2020-03-31 15:00+00:00", (2, 3)),
        (AUTUMN, "2023-10-29 02:00", (4, 6)),
        (AUTUMN, AUTUMN[5], (5, 6)),
        (AUTUMN, "2023-10-29", (2, 8)),
    ],
)
def test_dates_are_found(index, label, rows):
    assert locate_time(index, label, "t") == slice(*rows)


def test_fiscal_quarters_by_their_own_names():
    y = Y.set_axis(FISCAL)
    changes = pr.changepoints(model=hidden(y), state=1)
    assert changes.between("2020Q4", "2020Q4") == pytest.approx(changes.start[3].item())
    later = y[6:].set_axis(FISCAL[6:].astype(str))
    assert_same(filtered(hidden(y[:6]), later=later), filtered(hidden(y)))


@pytest.mark.parametrize("is_ragged", [False, True])
def test_plots_run_forwards_on_the_local_clock(is_ragged):
    y = Y.set_axis(AUTUMN)
    model = hidden({"a": y, "b": y[:5] if is_ragged else y})
    axes = [
        pr.plot_regimes(model=model, series="a")[0],
        pr.plot_forecast(pr.forecast(model=model, steps=1, draws=20), series="a"),
        pr.plot_residuals(pr.residuals(model=model), series="a")[0],
    ]
    for ax in axes:
        drawn = ax.lines[0].get_xdata(orig=False)[:8]
        assert_allclose(np.diff(drawn) * 24, 1, rtol=1e-6)
        assert matplotlib.dates.num2date(drawn[0], ax.xaxis.get_units()).hour == 22
    ax = pr.plot_changepoints(pr.changepoints(model=model), series="a")
    assert str(ax.xaxis.get_units()) == "Europe/Paris"


@pytest.mark.parametrize(
    ("index", "stored", "note"),
    [
        (FISCAL, FISCAL.to_timestamp(), {"period_frequency": "Q-MAR"}),
        (AUTUMN, AUTUMN.tz_convert(None), {"time_zone": "Europe/Paris"}),
        (DAYS, DAYS, {}),
    ],
)
def test_results_save(index, stored, note, tmp_path):
    model, path = hidden({("a", 1): Y.set_axis(index), ("b", 2): Y.set_axis(index)}), tmp_path / "a"
    result = pr.forecast(model=hidden(Y.set_axis(index)), steps=2, draws=3).predictions
    assert_array_equal(xr.load_dataset(pr.to_netcdf(result, path))["y"], result["y"])
    result = pr.state_probabilities(model=model)
    saved = xr.load_dataarray(pr.to_netcdf(result, path))
    assert_array_equal(saved, result)
    assert saved.indexes["time"].tolist() == stored.tolist()
    assert saved["time"].attrs == note
    assert result.indexes["time"].equals(index)
    one = xr.load_dataarray(pr.to_netcdf(result.isel(time=1), path))
    assert one["time"] == stored[1].to_datetime64()
    tree = from_groups({"posterior": result.expand_dims(["chain", "draw"]).to_dataset(name="p")})
    assert_array_equal(
        xr.load_dataset(pr.to_netcdf(tree, path), group="posterior")["p"][0, 0], result
    )


def test_awkward_results_save(tmp_path):
    attrs = {
        "none": None,
        "yes": True,
        "map": {"a": [1]},
        "mixed": [1, "a"],
        "when": DAYS[0],
        3: [],
    }
    result = xr.Dataset(
        {"root": ("k", [1 + 2j, 3j]), "a/b": ("k", [True, False]), 7: ("k", [None, 2])},
        {"k": pd.Index(["a", 1]), "pair": ("k", pd.Index([(1, 2), (3, 4)], tupleize_cols=False))},
        attrs | {"words": ["a", "b"], "grid": np.eye(2), "level": 0.5},
    ).assign_coords(kind=("k", pd.Categorical(["x", "y"])), bin=("k", pd.interval_range(0, 2)))
    saved = xr.load_dataset(pr.to_netcdf(result, tmp_path / "a.nc"))
    assert_array_equal(saved["root"], [[1, 2], [0, 3]])
    assert_array_equal(saved["7"], [np.nan, 2])
    assert saved["pair"].values.tolist() == ["(1, 2)", "(3, 4)"]
    assert (saved.attrs["map"], saved.attrs["level"]) == ('{"a": [1]}', 0.5)
    with pytest.raises(TypeError, match="not Forecast.*predictions"):
        pr.to_netcdf(pr.forecast(model=hidden(Y), draws=2), tmp_path / "a.nc")
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 2]), observed=Y)
        moments = pr.implied_moments()
    assert_same(xr.load_dataset(pr.to_netcdf(moments, tmp_path / "a.nc")), moments)
