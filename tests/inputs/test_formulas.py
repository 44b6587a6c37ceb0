"""`formula`, against statsmodels and against columns made by hand."""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import pymc_regimes as pr
from pymc_regimes.inputs import Coding, read_predictors
from tests.helpers import sample
from tests.mcmc import LIMIT

RNG = np.random.default_rng(0)
DATES = pd.date_range("2000-01-01", periods=130, freq="MS")
ALL = pd.DataFrame(
    {
        "x": np.r_[0.5, 4, RNG.uniform(1, 3, 128)],
        "z": RNG.normal(size=130),
        "a": RNG.choice(["p", "q", "r"], 130),
        "b": RNG.choice(["u", "v"], 130),
        "n": RNG.integers(1, 4, 130),
    },
    DATES,
)
ALL["y"] = np.sin(2 * ALL["x"]) + (ALL["a"] == "q") * ALL["z"] + RNG.normal(0, 0.3, 130)
PAST, FUTURE = ALL[:120], ALL[120:]


def held(model, name="y_X"):
    return model[name].get_value()


def regression(X, y=PAST["y"], coef=None):
    """A regression of one regime, whose coefficients are fixed if they are given."""
    with pm.Model() as model:
        prior = pr.RegressionPrior((1e-3, 1e-6), 1e4)
        pr.SwitchingRegression("y", [[1.0]], X, prior=prior, observed=y)
    if coef is None:
        return model
    return pm.do(model, {"y_coef": np.array([coef], float), "y_sigma": np.ones(1)})


def means(model, steps, **new):
    return pr.forecast(model=model, steps=steps, draws=1, **new).summary()["mean"].to_numpy()


@pytest.mark.filterwarnings("ignore:The design matrix is rank")  # its cr spans the intercept
@pytest.mark.parametrize(
    "text",
    [
        "a * z + C(n)",
        "a:z + a:b",
        "a / x + (b + z + C(n))**2",
        "bs(x, df=5) + center(z)",
        "b * bs(x, knots=[1.5, 2], degree=2)",
        "cr(x, df=4) + scale(z)",
        "a + a:cr(x, df=3, constraints='center')",
        "I(x**2 / (1 + z * z)) + I(x > 2) + I((a == 'q') & (z < 0))",
    ],
)
def test_least_squares_and_its_predictions_are_those_of_statsmodels(text):
    peer = smf.ols(f"y ~ {text}", PAST).fit()
    X = pr.formula(text, PAST)
    design = np.c_[np.ones(120), read_predictors(X, "X").values]
    assert design.shape[1] == np.linalg.matrix_rank(design) == peer.df_model + 1
    coef = np.linalg.lstsq(design, PAST["y"])[0]
    assert_allclose(design @ coef, peer.fittedvalues, atol=1e-8)
    found = means(regression(X, coef=coef), 10, X=FUTURE)
    assert_allclose(found, peer.predict(FUTURE), atol=1e-8)


def test_a_fit_of_one_regime_agrees_with_statsmodels():
    text = "a * z + bs(x, df=5)"
    peer = smf.ols(f"y ~ {text}", PAST).fit()
    with regression(pr.formula(text, PAST)):
        fit = sample(500, 20)
        found = pr.forecast(fit, 10, X=FUTURE).summary()
    coef = fit.posterior["y_coef"].squeeze().stack(all=("chain", "draw")).to_pandas()
    for ours, theirs in {"a[q]": "a[T.q]", "a[r]:z": "a[T.r]:z", "z": "z"}.items():
        error = peer.bse[theirs]
        assert abs(coef.loc[ours].mean() - peer.params[theirs]) < LIMIT * error / 1000**0.5
        assert coef.loc[ours].std() == pytest.approx(error, rel=0.15)
    expected = peer.get_prediction(FUTURE)
    assert (
        abs(found["mean"] - expected.predicted_mean) < LIMIT * expected.se_mean / 1000**0.5
    ).all()


def test_functions_give_the_columns_that_they_name():
    x, t = PAST["x"], np.arange(120)
    expected = {
        "log(x)": np.log(x),
        "sqrt(abs(`x 2`))": np.sqrt(2 * x),
        "lag(x, 2)": x.shift(2),
        "center(lag(x))": x.shift() - x.shift().mean(),
        "lag(b)[v]": (PAST["b"] == "v").astype(float).shift(),
        "C(n, levels=[3, 1, 2])[1]": PAST["n"] == 1,
        "C(n, levels=[3, 1, 2])[2]": PAST["n"] == 2,
        "trend()": t,
        "season(3)[2]": t % 3 == 1,
        "season(3)[3]": t % 3 == 2,
        "season(4, 2)[sin 1]": np.sin(np.pi * t / 2),
        "season(4, 2)[cos 1]": np.cos(np.pi * t / 2),
        "season(4, 2)[cos 2]": np.cos(np.pi * t),
        "cos(pi * x)": np.cos(np.pi * x),
    }
    text = " + ".join(dict.fromkeys(x.rpartition("[")[0] if x[-1] == "]" else x for x in expected))
    read = read_predictors(pr.formula(text, PAST.assign(**{"x 2": -2 * x})), "X")
    assert read.names == tuple(expected)
    assert_allclose(read.values, np.array(list(expected.values()), float).T, atol=1e-12)


def test_the_fitted_transform_survives_json():
    text = "poly(x, 2) + cr(x, 3, constraints='center') + bs(x, 4) + scale(z) * a + C(n) + trend()"
    read = read_predictors(pr.formula(text, PAST), "X")
    coding = Coding(**json.loads(json.dumps(asdict(read.coding), allow_nan=False)))
    again = coding.apply(read.given[5:9], read.labels.tail(4), "X", 5)
    assert_allclose(again.values, read.values[5:9], atol=1e-12)


@pytest.mark.parametrize(
    "data",
    [
        PAST[::-1],
        pl.from_pandas(PAST.reset_index()),
        dict(PAST),
        PAST.assign(when=DATES[:120], ratio=np.inf, mixed=[1, "a"] * 60, blank=np.nan),
    ],
    ids=["newest first", "polars", "dict", "spare columns"],
)
def test_other_forms_of_the_data_give_the_same(data):
    text = "lag(x) + a + trend()"
    expected = read_predictors(pr.formula(text, PAST), "X").values
    assert_array_equal(read_predictors(pr.formula(text, data), "X").values, expected)


def test_rows_without_dates_are_lagged_in_the_order_of_the_observations():
    X = pr.formula("lag(x) + trend()", PAST[::-1].reset_index(drop=True))
    with pm.Model() as model:
        pr.SwitchingRegression("y", pr.LogitChain("c", X), X, observed=PAST["y"][::-1])
    for name in ("y_X", "c_Z"):
        assert_array_equal(held(model, name), np.c_[PAST["x"].shift(fill_value=0), range(120)])


def test_trend_and_season_go_on_without_new_predictors():
    model = regression(
        pr.formula("trend() + season(3)", PAST[:100]["y"]), PAST[:100]["y"], [0, 1, 0.1, 0.2]
    )
    assert_allclose(means(model, 3), [100.1, 101.2, 102])
    assert_allclose(means(model, 2, later=PAST["y"][100:104]), [104.2, 105])
    assert_allclose(means(model, 1, observed=ALL["y"][110:115]), [115.1])
    assert_allclose(means(model, 1, observed=np.zeros(5)), [5.2])
    with pytest.warns(UserWarning, match="start afresh"):
        assert_allclose(means(model, 1, observed=pd.Series(np.zeros(5), range(7, 12))), [5.2])


def test_lags_go_on_from_the_fitted_rows():
    model, x = regression(pr.formula("lag(x, 2)", PAST), coef=[0, 1]), ALL["x"]
    assert_allclose(means(model, 4, X=FUTURE[:4]), x[118:122])
    assert_allclose(means(model, 2), x[118:120])
    assert_allclose(means(model, 1, later=FUTURE["y"][:3], X=FUTURE[:4]), x[121:122])
    for new in ({"steps": 3}, {"steps": 1, "observed": FUTURE["y"]}):
        with pytest.raises(ValueError, match=r"X= is missing: give the columns \['x'\]"):
            means(model, **new)


def test_a_panels_lags_stay_in_their_series_and_its_seasons_follow_the_dates():
    parts = {"early": ALL[:7], "late": ALL[20:25]}
    X, y = pr.formula("lag(x) + trend()", parts), {name: x["y"] for name, x in parts.items()}
    model = regression(X, y, [0, 1, 100])
    expected = ALL["x"].shift().to_numpy() + 100 * np.arange(130)
    assert_allclose(held(model)[1, 1:5] @ [1, 100], expected[21:25])
    assert np.isnan(model.rvs_to_values[model["y"]].data[:, 0]).all()
    new = {"late": ALL[25:27], "early": ALL[7:9]}
    assert_allclose(means(model, 2, X=new), expected[[7, 8, 25, 26]])


def test_series_on_no_one_calendar_cannot_share_a_season():
    parts = {"a": ALL[:12:2], "b": ALL[3:9]}
    with pytest.raises(ValueError, match="follow no one calendar"):
        read_predictors(pr.formula("season(2)", parts), "X")


def test_a_grid_holds_a_lagged_predictor_steady():
    with pm.Model() as model:
        chain = pr.LogitChain("c", pr.formula("lag(log(x))", PAST))
        pr.HiddenMarkov("y", chain, pm.Normal.dist([0, 1]), observed=PAST["y"])
    model = pm.do(model, {"c_coef": np.array([[[0.0, 1.0]]] * 2)})
    found = pr.transition_probabilities(model=model, Z=pd.DataFrame({"x": [1, 3]}))
    assert_allclose(found[:, 0, 1], [0.5, 0.75])


@pytest.mark.parametrize("inside", [False, True])
def test_a_backtests_transforms_see_only_the_past(inside):
    text = "center(x) + lag(z) + b + trend()"

    def build(y, X):
        return regression(pr.formula(text, X) if inside else X, y, [0, 1, 1, 1, 1])

    X = ALL if inside else pr.formula(text, ALL)
    table = pr.backtest(build, ALL["y"], X=X, initial=60, step=40, progressbar=False)
    rest = ALL["z"].shift() + (ALL["b"] == "v") + np.arange(130)
    expected = [ALL["x"].iloc[t] - ALL["x"][:t].mean() + rest.iloc[t] for t in (60, 100)]
    assert_allclose(table["mean"], expected)


def test_a_backtest_and_find_breaks_take_a_formula_without_columns(tmp_path):
    y = ALL["y"]
    for k in (1, 2):  # the folder must not take one formula's results for the other's
        X = pr.formula(f"I({k} * trend())", y)
        options = {"X": X, "initial": 129, "folder": tmp_path, "progressbar": False}
        table = pr.backtest(lambda y, X: regression(X, y, [0, 1]), y, **options)
        assert_allclose(table["mean"], [129 * k])
    found, expected = (pr.find_breaks(y, common=x, lags=0) for x in (X, 2.0 * np.arange(130)))
    assert found.log_evidence == pytest.approx(expected.log_evidence)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + w", "names 'w', which is none of the columns"),
        ("tanh(x)", "calls tanh, which is none of the allowed"),
        ("np.log(x)", "calls np.log"),
        ("I(print(x))", "calls print"),
        ("I(x.T)", "has x.T, but may hold only"),
        ("I([v for v in x])", "may hold only"),
        ("I(x[0])", "may hold only"),
        ("lag(x, print(1))", "written out as constants"),
        ("center(x, _state={})", "center takes the arguments"),
        ("lag(x, -1)", r"lag\(x, -1\).*at least 1"),
        ("log(z)", r"log\(z\). It is not finite at row \d+ \(2000-"),
        ("log(a)", "was given a factor"),
        ("I(a == 's')", r"one of its levels \['p', 'q', 'r'\]"),
        ("season(12, 7)", "order must be a whole number from 1 to 6"),
        ("season(52.18)", "Without an order"),
        ("y ~ x", "only what follows ~"),
        ("0 + a", "removes the intercept"),
        ("x + x**2", r"power outside a function.*I\(x\*\*2\)"),
        ("lag(x, 200)", r"'lag\(x, 200\)' of X is NaN in every row"),
        ("x +", "cannot be read"),
        ("1", "has no terms"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        read_predictors(pr.formula(text, PAST), "X")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 4}, r"C\(n\). It has the level 4 at row 120 \(2010-01\)"),
        ({"a": "s"}, "'a' of X has the level 's'"),
        ({"x": 9}, "fitted from 0.5 to 4, and is given 9"),
        ({"x": np.nan}, "X is NaN at row 120"),
    ],
)
def test_new_values_that_the_fit_cannot_code_are_named(change, message):
    model = regression(pr.formula("C(n) + a + bs(x, 3)", PAST), coef=np.zeros(8))
    with pytest.raises(ValueError, match=message):
        means(model, 1, X=FUTURE[:1].assign(**change))
