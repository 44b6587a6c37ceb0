"""A monitor gives what refiltering gives, whatever comes in."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_regimes as pr

RNG = np.random.default_rng(3)
N_OLD, N_NEW = 90, 80
DATES = pd.date_range("2001-01-01", periods=N_OLD + N_NEW + 3, freq="MS")
Y = pd.Series(RNG.normal(size=len(DATES)) + 2 * (np.arange(len(DATES)) // 12 % 2), DATES)
Y.iloc[[30, 88, 100, 101, 150]] = np.nan
RAW = pd.DataFrame(
    {"price": RNG.normal(size=len(DATES)), "sky": RNG.choice(["dry", "wet"], len(DATES))}, DATES
)
PAIR = pd.DataFrame({"a": Y, "b": Y.shift(-3).fillna(0.3)})
P = [[0.9, 0.1], [0.2, 0.8]]
NEW, AHEAD = slice(N_OLD, N_OLD + N_NEW), slice(N_OLD + N_NEW, None)

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*cannot sum a gap out"),
    pytest.mark.filterwarnings("ignore::pymc_regimes.ConvergenceWarning"),
]


def with_draws(build):
    """Give a model, and draws about its starting point: any will do to compare two filters."""
    with pm.Model() as model:
        build()
    if not model.free_RVs:
        return model, None
    names, point = [x.name for x in model.free_RVs], model.initial_point()
    outputs = [x for x in model.unobserved_value_vars if x.name in names]
    values = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    rng = np.random.default_rng(0)
    draws = [
        values({k: x + 0.1 * rng.normal(size=x.shape) for k, x in point.items()}) for _ in "abc"
    ]
    arrays = {
        x.name: np.array(each)[None]
        for x, each in zip(outputs, zip(*draws, strict=True), strict=True)
    }
    dims = {
        k: ["chain", "draw", *(f"{k}_{i}" for i in range(x.ndim - 2))] for k, x in arrays.items()
    }
    return model, xr.Dataset({k: (dims[k], x) for k, x in arrays.items()})


def chain():
    return pr.DirichletChain("c", 2)


def plain(observed=Y[:N_OLD]):
    with pm.Model() as model:
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 2], 1), observed=observed)
    return model


def filtered(model, idata=None, **new):
    return pr.state_probabilities(idata, model=model, kind="filtered", **new)


def formula(text):
    return pr.formula(text, RAW[:N_OLD])


#: How to build each model, its series, and its raw tables.
MODELS = {
    "formulas": (
        lambda: pr.SwitchingRegression(
            "y",
            pr.LogitChain("c", formula("price + season(12, 1)")),
            formula("sky + lag(lag(price, 2)) + trend()"),
            lags=[1, 3],
            observed=Y[:N_OLD],
        ),
        Y,
        {"X": RAW, "Z": RAW},
    ),
    "hamilton": (lambda: pr.SwitchingAR("y", P, [0, 2], [0.3, 0.2], 1, observed=Y[:N_OLD]), Y, {}),
    "garch": (lambda: pr.SwitchingGARCH("y", chain(), observed=Y[:N_OLD]), Y, {}),
    "var": (lambda: pr.SwitchingVAR("y", chain(), lags=2, observed=PAIR[:N_OLD]), PAIR, {}),
    "partly seen": (
        lambda: pr.HiddenMarkov(
            "y", P, pm.MvNormal.dist([[0, 0], [2, 1]], [[1, 0.5], [0.5, 2]]), observed=PAIR[:N_OLD]
        ),
        PAIR,
        {},
    ),
}


@pytest.mark.parametrize("kind", MODELS)
def test_ticks_and_jumps_equal_refiltering(kind):
    build, y, tables = MODELS[kind]
    model, idata = with_draws(build)
    live, rows = pr.monitor(idata, model=model), []
    for own in np.split(np.arange(N_OLD, N_OLD + N_NEW), [1, 2, 11, 12, 13]):
        live.update(y.iloc[own], **{key: x.iloc[own] for key, x in tables.items()})
        rows.append(live.rows)
    rows, new = pd.concat(rows), {key: x[NEW] for key, x in tables.items()}
    assert rows.index.equals(DATES[NEW])
    expected = filtered(model, idata, later=y[NEW], **new)[N_OLD:]
    np.testing.assert_allclose(rows[[0, 1]], expected, atol=1e-10)
    scores = pr.one_step_forecasts(idata, model=model, later=y[NEW], draws=1, **new).score()
    expected = scores["log_score"].groupby(level=0).max()
    np.testing.assert_allclose(rows["log_score"], expected, atol=1e-10)

    options = {"steps": 3, "draws": 1500, "random_seed": 0}
    found = live.forecast(**options, **{key: x[AHEAD] for key, x in tables.items()})
    new = {key: x[N_OLD:] for key, x in tables.items()}
    expected = pr.forecast(idata, model=model, later=y[NEW], **options, **new)
    xr.testing.assert_allclose(found.state_probabilities(), expected.state_probabilities())
    xr.testing.assert_equal(found.exact, expected.exact)
    found, expected, is_exact = found.summary(), expected.summary(), found.exact.values.ravel()
    np.testing.assert_allclose(found[is_exact], expected[is_exact], atol=1e-5)
    assert (abs(found["mean"] - expected["mean"]) < 4 * expected["sd"] * (2 / 1500) ** 0.5).all()


@pytest.mark.quick
def test_skipped_dates_are_gaps_and_all_forms_of_a_row_agree():
    model = plain()
    expected = filtered(model, later=[np.nan, np.nan, 1.5])[-1]
    date = DATES[N_OLD + 2]
    for y, time in [
        (1.5, date),
        (1.5, str(date.date())),
        (1.5, date.to_period("M")),
        (pd.Series([1.5], [date]), date),
        ({date: 1.5}, None),
        (1.5, date.date()),
        (pd.Series({"value": 1.5}, name=date), None),
        ({"value": 1.5}, date),
        ([None, np.nan, 1.5], None),
        ([np.nan, 1.5], DATES[[N_OLD, N_OLD + 2]]),
    ]:
        live = pr.monitor(model=model)
        np.testing.assert_allclose(live.update(y, time=time), expected, atol=1e-12)
        assert live.time == date
        assert live.rows["log_score"].isna().tolist() == [True, True, False]


@pytest.mark.quick
def test_series_of_a_panel_skip_as_many_steps_as_each_needs():
    model = plain({"long": Y[:40], "short": Y[5:37]})
    live = pr.monitor(model=model)
    found = live.update({"short": 2.0, "long": -1.0}, time=DATES[40])
    whole = {"long": [*Y[:40], -1.0], "short": [*Y[5:37], np.nan, np.nan, np.nan, 2.0]}
    for name, values in whole.items():
        np.testing.assert_allclose(found.loc[name], filtered(plain(values))[-1], atol=1e-12)
    assert live.rows.groupby(level="series").size().to_dict() == {"long": 1, "short": 4}
    found = live.update([0.1, None])
    np.testing.assert_allclose(found.loc["short"], filtered(plain([*values, np.nan]))[-1])
    assert live.log_score.isna().tolist() == [False, True]
    assert live.forecast(2).summary().index.get_level_values("series").size == 4


@pytest.mark.quick
def test_a_holiday_is_no_step_if_the_sample_had_holidays():
    days = pd.bdate_range("2020-01-01", periods=400).delete([5, 20, 390])
    y = pd.Series(np.resize(Y.dropna(), len(days)), days)
    live = pr.monitor(model=(model := plain(y[:300])))
    for day, value in y[300:].items():
        live.update(value, time=day)
        assert len(live.rows) == 1
    np.testing.assert_allclose(live.probabilities, filtered(model, later=y[300:])[-1], atol=1e-12)
    with pytest.warns(UserWarning, match="longer wait than any"):
        live.update(0.0, time=days[-1] + pd.Timedelta(days=14))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("y", "given", "message"),
    [
        ([1, 2.5], {}, "whole|count|no density"),
        ([1, -1], {}, "no density under the model at 1964"),
        (np.inf, {}, "infinite"),
        ("many", {}, "not a number"),
        (1, {"time": 1961}, "repeats the sample"),
        (1, {"time": 2962}, "more than 112 steps after 1963"),
        ([1, 2], {"time": 1963}, "time has 1 label"),
        (1, {"X": [1.0]}, "has no X"),
    ],
)
def test_a_bad_row_is_refused_and_changes_nothing(y, given, message):
    with pm.Model():
        counts = pr.datasets.load("coal_disasters")["disasters"]
        pr.HiddenMarkov("y", P, pm.Poisson.dist([1, 3]), observed=counts)
        live, expected = pr.monitor(), pr.state_probabilities(kind="filtered", later=[2])[-1]
    with pytest.raises((ValueError, TypeError), match=message):
        live.update(y, **given)
    np.testing.assert_allclose(live.update(2), expected, atol=1e-12)


def test_a_row_of_a_table_is_one_step_with_its_own_time():
    table = pd.DataFrame({"y": Y.fillna(0).to_numpy(), "other": 9.0}).rename_axis("day")
    model, idata = with_draws(lambda: pr.SwitchingNormal("y", chain(), observed=table["y"][:40]))
    live = pr.monitor(idata, model=model)
    expected = filtered(model, idata, later=[np.nan, table["y"][41]])[-1]
    np.testing.assert_allclose(live.update(table.iloc[41]), expected, atol=1e-12)
    with pytest.raises(ValueError, match="y repeats the sample"):
        live.update(table.iloc[41])
    with pytest.warns(UserWarning, match="the series was 'y'"):
        live.update(table[["other"]][42:43])
    with pytest.warns(UserWarning, match="-9999 at 43, far from"):
        live.update(-9999)
    with pytest.raises(ValueError, match="Pick it"):
        pr.monitor(model=plain()).update(table.iloc[41])


@pytest.mark.quick
def test_rounded_times_are_an_even_calendar():
    times = (2000 + np.arange(60) / 23).round(5)
    live = pr.monitor(model=plain(pd.Series(Y[:50].to_numpy(), times[:50])))
    live.update(1.0, time=times[55])
    assert len(live.rows) == 6


def test_a_missing_lagged_predictor_is_refused_at_once_and_a_gap_gets_past_it():
    X = pr.formula("lag(price)", RAW[:40])
    model, idata = with_draws(lambda: pr.SwitchingRegression("y", chain(), X, observed=Y[:40]))
    live = pr.monitor(idata, model=model)
    with pytest.raises(ValueError, match="X has no value for 2004-05"):
        live.update(1.0)
    live.update(None)
    live.update(None, X=RAW.iloc[41])
    live.update(1.0, X=RAW.iloc[42])
    expected = filtered(model, idata, later=[np.nan, np.nan, 1.0], X=RAW[40:43])[-1]
    np.testing.assert_allclose(live.probabilities, expected, atol=1e-12)


def test_skipped_steps_need_z_but_not_x():
    x = RAW[["price"]]
    model, idata = with_draws(lambda: pr.SwitchingRegression("y", chain(), x[:40], observed=Y[:40]))
    expected = filtered(model, idata, later=[np.nan, 1.0], X=[[9.0], [0.5]])[-1]
    for row in (0.5, [0.5], {"price": 0.5}, pd.Series({"price": 0.5})):
        found = pr.monitor(idata, model=model).update(1.0, time=DATES[41], X=row)
        np.testing.assert_allclose(found, expected, atol=1e-12)
    model, idata = with_draws(
        lambda: pr.SwitchingNormal("y", pr.LogitChain("c", x[:40]), observed=Y[:40])
    )
    with pytest.raises(ValueError, match="Z has no value for 2004-05"):
        pr.monitor(idata, model=model).update(1.0, time=DATES[41], Z=0.5)


@pytest.mark.quick
def test_your_own_covariate_is_followed_unless_the_graph_looks_along_it():
    def build(change):
        with pm.Model() as model:
            mean = change(pm.Data("x", RAW["price"][:40]))[:, None] + np.array([0, 2])
            pr.HiddenMarkov("y", P, pm.Normal.dist(mean, 1), observed=Y[:40])
        return model

    expected = filtered(model := build(pt.exp), later=[1.0], data={"x": [0.3]})[-1]
    np.testing.assert_allclose(pr.monitor(model=model).update(1.0, data={"x": 0.3}), expected)
    with pytest.raises(ValueError, match="depends on its place in the series"):
        pr.monitor(model=build(pt.cumsum))


@pytest.mark.quick
def test_ess_is_what_reweighting_would_leave_and_memory_does_not_grow():
    with pm.Model() as model:
        pr.HiddenMarkov("y", [[1.0]], pm.Normal.dist(pm.Normal("mu", shape=1), 1), observed=Y[:70])
    mu = np.linspace(-1, 1, 40)
    live = pr.monitor(xr.Dataset({"mu": (("draw", "k"), mu[:, None])}), model=model)
    assert (live.ess, live.is_stale) == (40, False)
    live.update(np.full(30, 2.0))
    weights = stats.norm.pdf(2.0, mu) ** 30
    assert live.ess == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert live.is_stale
    assert "stale" in repr(live)
    sizes = []
    for _ in range(2):
        live.update(np.zeros(300))
        sizes.append(len(pickle.dumps(live._standing)))
    assert sizes[0] == sizes[1]


def test_a_drifting_quantile_is_followed_as_by_quadrature():
    tau, scale, drift, n_draws, y = 0.3, 0.4, 0.5, 100, Y[:25]
    with pm.Model() as model:
        pr.DynamicQuantile("y", tau, scale=scale, initial=(0, 2), observed=y[:20])
    values = {"y_drift": ("draw", np.full(n_draws, drift))}
    values["y_level"] = ("draw", "time"), np.zeros((n_draws, 20))
    live = pr.monitor(xr.Dataset(values), model=model)
    live.update(y[20:])
    grid = np.linspace(-10, 10, 2001)
    mass, scores = stats.norm.pdf(grid, 0, 2) * 0.01, []
    for t, value in enumerate(y):
        mass = stats.norm.pdf(grid[:, None], grid, drift) @ mass * 0.01 if t else mass
        mass *= np.exp(-(value - grid) * (tau - (value < grid)) / scale) * tau * (1 - tau) / scale
        scores.append(np.log(mass.sum()))
        mass /= mass.sum()
    error = (
        4 * 2 / np.sqrt(400 * n_draws)
    )  # resampling about doubles the error of so many particles
    np.testing.assert_allclose(live.rows["log_score"], scores[20:], atol=error)
    assert live.state["mean"].item() == pytest.approx(mass @ grid, abs=error)
    drawn = live.forecast(draws=2000, random_seed=0).predictions["y"].to_numpy()
    expected = mass @ grid + scale * (1 / tau - 1 / (1 - tau))
    assert drawn.mean() == pytest.approx(expected, abs=4 * drawn.std() / np.sqrt(n_draws))
