"""Labels in containers other than a frame with an index of dates."""

import numpy as np
import pandas as pd
import pytest

from pymc_regimes.inputs import read_data, read_predictors

Y = pd.Series([0.1, -0.3, 2.2], pd.date_range("2023-04-10", periods=3))
WIDE = pd.DataFrame({"north": Y, "south": -Y})


@pytest.mark.parametrize(
    "given",
    [
        Y[::-1].to_dict(),
        Y.set_axis(pd.MultiIndex.from_arrays([Y.index]))[::-1],
        Y.set_axis([f"2023年4月{day}日" for day in Y.index.day])[::-1],
        Y.set_axis(Y.index.strftime("%Y_%m_%d"))[::-1],
        Y.set_axis(Y.index.strftime("%Y. %m. %d."))[::-1],
    ],
)
def test_dates_newest_first(given):
    data = read_data(given, "observed")
    assert data.values.tolist() == Y.tolist()
    assert data.labels.time.tolist() == Y.index.tolist()


def test_a_list_of_series_keeps_names_that_were_fitted():
    like = read_data(WIDE, "observed").labels
    data = read_data([WIDE["south"], WIDE["north"]], "later", like=like)
    assert data.labels.series.tolist() == ["south", "north"]


def test_a_record_array_has_columns():
    table = read_predictors(WIDE.to_records(index=False), "X").in_order_of(["south", "north"])
    np.testing.assert_array_equal(table.values, WIDE[["south", "north"]])


def test_years_and_months_as_two_levels_warn():
    index = pd.MultiIndex.from_tuples([(2020, 12), (2021, 1), (2021, 2)], names=["Year", "Month"])
    with pytest.warns(UserWarning, match="separate series for each year"):
        assert read_data(Y.set_axis(index), "observed").values.shape == (2, 2)
