"""Tables whose labels are not the times that they are for, and that are taken by position."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_regimes as pr

P = [[0.9, 0.1], [0.2, 0.8]]
Y = pd.Series([0.1, -0.3, 2.2, 2.1, 1.8, 0.4, 0.3, 1.1], pd.date_range("2023-04-10", periods=8))
X = pd.Series(np.cos(np.arange(8.0)), Y.index)


def shifted(y, data=None):
    with pm.Model() as model:
        x = pm.Data("x", X.to_numpy()[: len(y)] if data is None else data["x"])
        pr.HiddenMarkov("y", P, pm.Normal.dist(x[:, None] + np.array([0, 2])), observed=y)
    return model


SCENARIOS = {
    "the last rows": X[2:5],
    "one row held": X.iloc[[4, 4, 4]],
    "chosen rows": X.reset_index(drop=True).iloc[[3, 0, 2]],
    "horizons": X[:3].set_axis(["h1", "h2", "h3"]),
    "the day before": X[4:7],
}


@pytest.mark.parametrize("later", [None, Y[5:6], Y[5:6].to_numpy()], ids=["none", "dated", "bare"])
@pytest.mark.parametrize("name", [name for name in SCENARIOS if name != "chosen rows"])
def test_a_scenario_keeps_the_calendar_of_the_sample(name, later):
    def medians(x):
        steps = 3 if later is None else 2
        return pr.forecast(None, steps, model=model, later=later, data={"x": x}).quantiles(0.5)

    model = shifted(Y[:5])
    with pytest.warns(UserWarning, match="is labelled .*by position.*to_numpy"):
        found = medians(SCENARIOS[name])
    assert found.identical(medians(SCENARIOS[name].to_numpy()))
    assert found.indexes["time"][-1] == Y.index[-1]


def test_chosen_rows_stay_in_the_order_given():
    model, x = shifted(Y[:5]), SCENARIOS["chosen rows"]
    with pytest.warns(UserWarning, match="by position"):
        found = pr.forecast(None, 3, model=model, data={"x": x}).summary()
    assert found.equals(pr.forecast(None, 3, model=model, data={"x": x.to_numpy()}).summary())


def test_a_backtest_takes_data_lagged_by_slicing():
    def run(x):
        return pr.backtest(shifted, Y[1:], initial=6, data={"x": x}, progressbar=False)

    with pytest.warns(UserWarning, match="2023-04-10 to 2023-04-16.*by position"):
        found = run(X[:-1])
    assert found["log_score"].tolist() == run(X[:-1].to_numpy())["log_score"].tolist()


def test_a_holiday_that_a_forecast_could_not_know_of():
    days = pd.bdate_range("2023-11-20", "2023-12-21").drop("2023-11-23")
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 2]), observed=pd.Series(1.0, days))
        outlook = pr.forecast(steps=3)
    actual = Y[:3].set_axis(pd.to_datetime(["2023-12-22", "2023-12-26", "2023-12-27"]))
    with pytest.warns(UserWarning, match="2023-12-26 where the forecast guessed 2023-12-25"):
        assert outlook.score(actual).equals(outlook.score(actual.to_numpy()))
    for shift in ("-7D", "7D", "1D"):
        with pytest.raises(ValueError, match="lacks the dates"):
            outlook.score(actual.shift(freq=shift))


def test_row_numbers_of_later_are_no_years():
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 2]), observed=Y[:6].set_axis(range(2000, 2006)))
        path = pr.viterbi(later=Y.reset_index(drop=True)[6:])
    assert path.time.values.tolist() == list(range(2000, 2008))
