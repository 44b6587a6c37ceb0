"""Every ordinary form of the same data gives the same result, and untidy data a message."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr

import pymc_regimes as pr
from pymc_regimes.inputs import read_data, read_predictors
from tests import oracles

pytestmark = pytest.mark.quick
VALUES = np.array([1.0, 4.0, np.nan, 0.0, 5.0])
LISTED = [1, 4, None, 0, 5]
DAYS = pd.date_range("2021-03-26", periods=5)
INDEXES = {
    "dates": DAYS,
    "zone": DAYS.tz_localize("Europe/Berlin"),
    "periods": pd.period_range("2020Q3", periods=5, freq="Q"),
    "irregular": DAYS + pd.to_timedelta([0, 0, 1, 5, 40], "D"),
    "years": pd.Index([1990, 1991, 1992, 1995, 1996]),
    "text": pd.Index(["mon", "tue", "wed", "thu", "fri"]),
}
FORMS = {
    "list": LISTED,
    "tuple": tuple(VALUES),
    "single precision": VALUES.astype(np.float32),
    "strided": np.repeat(VALUES, 2)[::2],
    "masked integers": np.ma.masked_equal([1, 4, -9, 0, 5], -9),
    "decimals": [None if x is None else Decimal(x) for x in LISTED],
    "nullable": pd.Series(LISTED, dtype="Int64"),
    "arrow": pd.Series(LISTED, dtype="int64[pyarrow]"),
    "objects": pd.Series([1, 4.0, pd.NA, 0, 5], dtype=object),
    "one column": pd.DataFrame({"y": VALUES}, DAYS),
    "column of dates": pd.DataFrame({"day": DAYS, "y": VALUES}),
    "python dates": pd.Series(VALUES, [x.date() for x in DAYS]),
    "polars": pl.Series(LISTED),
    "polars frame": pl.DataFrame({"day": [x.date() for x in DAYS], "y": LISTED}),
    "xarray": xr.DataArray(VALUES, {"day": DAYS}),
    **{name: pd.Series(VALUES, index) for name, index in INDEXES.items()},
}


def build(observed, **options):
    with pm.Model() as model:
        pr.HiddenMarkov(
            "y", oracles.sticky(2), pm.Poisson.dist([1, 4]), observed=observed, **options
        )
    return model


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_series(form):
    found = pr.state_probabilities(model=build(FORMS[form]))
    np.testing.assert_array_equal(found, pr.state_probabilities(model=build(VALUES)))
    if form in INDEXES:
        assert found.indexes["time"].equals(INDEXES[form])
    elif form in ("one column", "column of dates", "python dates", "polars frame", "xarray"):
        assert found.indexes["time"].tolist() == DAYS.tolist()


@pytest.mark.parametrize("name", INDEXES)
def test_any_index_saves_to_netcdf(name, tmp_path):
    with build(FORMS[name]):
        prior = pm.sample_prior_predictive(2, compile_kwargs={"mode": "FAST_COMPILE"})
    prior.to_netcdf(tmp_path / "prior.nc")
    with xr.open_dataset(tmp_path / "prior.nc", group="observed_data") as saved:
        np.testing.assert_array_equal(saved["y"], VALUES)


def test_forms_of_a_panel():
    wide = pd.DataFrame({"a": VALUES, "b": VALUES[::-1]}, DAYS.rename("day"))
    long = wide.melt(var_name="who", ignore_index=False).reset_index().sort_values("day")
    forms = [
        wide,
        wide.T.to_numpy(),
        wide.T.to_numpy().tolist(),
        [wide["a"], wide["b"]],
        dict(wide.items()),
        xr.DataArray(wide, dims=["day", "who"]),
        long.set_index(["day", "who"])["value"],
        pr.panel(long, id="who", time="day")["value"],
        pr.panel(pl.from_pandas(long), id="who")["value"],
    ]
    for form in forms:
        np.testing.assert_array_equal(read_data(form, "observed").values, wide.T)
    assert pr.viterbi(model=build(forms[-2])).indexes["series"].tolist() == ["a", "b"]


def test_forms_of_predictors():
    table = pd.DataFrame({"a": [1.0, 2, 3], "b": [1.0, 0, 1]})
    forms = [
        table.to_numpy(),
        table.to_numpy().tolist(),
        table.astype({"b": bool}),
        pl.from_pandas(table),
    ]
    for form in [*forms, table.convert_dtypes(), xr.DataArray(table, dims=["time", "name"]).T]:
        np.testing.assert_array_equal(read_predictors(form, "X").values, table)


UNTIDY = {
    "the text '4' at row 1": [1, "4", 2],
    r"the text '1' at row 0 \(2021-03-26\)": pd.Series(list("14205"), DAYS),
    "the text '3' at row 0": pl.Series(["3"]),
    "runs backwards at row 1.*row numbers": pd.Series(VALUES)[::-1],
    "ambiguous: '01/02/2020'.*day or the month": pd.Series([1, 2], ["01/02/2020", "02/01/2020"]),
    "'total' at row 2 is no date": pd.Series([1, 2, 3], ["2020-03-02", "2020-03-01", "total"]),
    "repeats 2021-03-27.* at row 2": pd.Series([1, 2, 3], DAYS[[0, 1, 1]]),
    "no label at row 1": pd.Series([1, 2], [DAYS[0], pd.NaT]),
    "observed is empty": pd.Series([], dtype=float),
    "series 1 of observed is empty": [[1, 2], []],
    "column 'who'.*pr.panel": pd.DataFrame({"who": ["a", "b"], "y": [1, 2]}),
    "holds date": [datetime.date(2020, 1, 1)],
    "must be a series": 3.0,
}


@pytest.mark.parametrize("message", UNTIDY)
def test_untidy_data_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(UNTIDY[message])


@pytest.mark.parametrize(
    "add",
    [
        lambda y: pr.SwitchingNormal("y", [[1]], observed=y),
        lambda y: pr.SwitchingRegression("y", [[1]], observed=y),
        lambda y: pr.SwitchingMixture("y", [[1]], 2, observed=y),
        lambda y: pr.SwitchingQuantile("y", [[1]], 0.5, observed=y),
        lambda y: pr.DynamicQuantile("y", 0.5, observed=y),
    ],
)
def test_a_constant_series_has_no_scale_for_a_default_prior(add):
    with pm.Model(), pytest.raises(ValueError, match=r"constant \(2.5 from row 1 on\).*Give"):
        add([np.nan, 2.5, 2.5, 2.5])


def test_the_shipped_data_sets():
    for name, n_rows in {
        "coal_disasters": 112,
        "fedfunds": 226,
        "us_treasury_monthly": 558,
    }.items():
        data = pr.datasets.load(name)
        assert len(data) == n_rows
        assert data.attrs["credit"]
    with pytest.raises(ValueError, match="us_gnp"):
        pr.datasets.load("gnp")
