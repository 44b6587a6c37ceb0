"""From a fit to a deliverable: the table of parameters, the checks of the fit, and `augment`."""

from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_regimes as pr
from tests import saved_fits
from tests.helpers import draw, fit_of, sample

P = np.array([[0.9, 0.1], [0.2, 0.8]])
MONTHS = pd.date_range("1990-01", periods=240, freq="MS")
NOISE = np.random.default_rng(0).normal(size=240)


def saved(kind):
    fit = az.from_netcdf(Path(__file__).parents[1] / "saved" / "v1" / f"{kind}.nc")
    return fit, pr.summary(fit, model=saved_fits.build(kind)).table


@cache
def regression():
    macro = pr.datasets.load("us_macro")
    X = macro[["tbill", "unemployment"]].set_axis(["a_b & $c$", "x|*y*"], axis=1)
    with pm.Model(coords={"regime": ["calm", "50%"]}):
        chain = pr.DirichletChain("policy", 2, order="sigma")
        options = {"switching": ["intercept", "sigma"], "observed": macro["inflation"]}
        pr.SwitchingRegression("rule", chain, X, **options)
        return (fit := sample(200, 100)), pr.summary(fit)


def test_the_table_holds_every_parameter_and_a_common_one_once():
    fit, report = regression()
    assert list(report.table) == [
        "block",
        "parameter",
        "regime",
        "mean",
        "sd",
        "lower",
        "upper",
        "r_hat",
        "ess",
    ]
    table = report.table.fillna({"regime": "all"}).set_index(["block", "parameter", "regime"])
    assert table.index.is_unique
    assert {x for x in table.index if x[1].startswith("coef")} == {
        ("rule", "coef[intercept]", "calm"),
        ("rule", "coef[intercept]", "50%"),
        ("rule", "coef[a_b & $c$]", "all"),
        ("rule", "coef[x|*y*]", "all"),
    }
    for key, x in {
        ("policy", "P[to 50%]", "calm"): fit.posterior["policy_P"][..., 0, 1],
        ("rule", "coef[x|*y*]", "all"): fit.posterior["rule_coef"][..., 1, 2],
        ("rule", "sigma", "50%"): fit.posterior["rule_sigma"][..., 1],
    }.items():
        own = x.to_dataset(name="x")
        expected = [
            x.mean(),
            x.std(),
            *x.quantile([0.05, 0.95]),
            az.rhat(own)["x"],
            az.ess(own)["x"],
        ]
        np.testing.assert_allclose(table.loc[key], np.array(expected, float))
    assert "P to" in repr(report)


def test_names_stay_text_in_latex_and_markdown():
    report = regression()[1]
    latex, markdown = report.to_latex(), report.to_markdown()
    assert r"rule & coef{[}a\_b \& \$c\${]} &  & " in latex
    assert r"& 50\% &" in latex
    rows = [x for x in latex.splitlines() if x.endswith(r"\\")]
    assert {x.replace(r"\&", "").count("&") for x in rows} == {8}
    assert len(rows) == len(report.table) + 1 == markdown.count("\n") - 1
    assert r"coef\[x\|\*y\*\]" in markdown
    assert {x.replace(r"\|", "").count("|") for x in markdown.splitlines()} == {10}


@pytest.mark.parametrize(
    ("kind", "parameter", "variable", "place"),
    [
        ("var", "coef[inflation, fedfunds lag 1]", "y_coef", (1, 1, 1)),
        ("var", "cov[fedfunds, inflation]", "y_cov", (1, 1, 0)),
        ("selection", "coef[to 0, intercept]", "c_coef", (1, 0, 0)),
        ("garch", "beta", "y_beta", (1,)),
        ("visits", "rates[to 2]", "c_rates", (1, 2)),
    ],
)
def test_rows_are_named_by_their_labels(kind, parameter, variable, place):
    fit, table = saved(kind)
    [mean] = table.query("parameter == @parameter and regime == 1")["mean"]
    assert mean == pytest.approx(fit.posterior[variable].values[:, :, *place].mean())
    assert "cov[inflation, fedfunds]" not in set(table["parameter"])


def test_the_printed_summary_has_a_continuous_chains_rates():
    model, fit = saved_fits.build("visits"), saved("visits")[0]
    header, _, _, last, *_ = str(pr.summary(fit, model=model)).split("\nrates to")[1].splitlines()
    assert header.split() == ["0", "1", "2"]
    assert last.split()[:2] == ["1", "0"]  # there is no way back


def test_predictors_named_like_the_regimes_stay_predictors():
    Z = pd.DataFrame(NOISE.reshape(-1, 2), columns=["a", "b"])
    y = np.repeat([0, 4, 0, 4], 30) + NOISE[:120]
    with pm.Model(coords={"c": ["a", "b"]}):
        pr.SwitchingNormal("y", pr.LogitChain("c", Z, 2, select=True, order="mean"), observed=y)
        table = pr.summary(sample(100, tune=100, chains=1)).table
    included = table[table["parameter"].str.startswith("included")]
    assert included["parameter"].tolist() == ["included[a]", "included[b]"]
    assert included["regime"].isna().all()


@pytest.mark.parametrize("kind", saved_fits.KINDS)
def test_every_kind_of_fit_has_a_table(kind):
    table = saved(kind)[1]
    assert len(table)
    assert not table.duplicated(["block", "parameter", "regime"]).any()
    assert np.isfinite(table[["mean", "sd", "lower", "upper"]]).all(axis=None)


def test_forbidden_moves_have_no_rows():
    Z, allowed = pd.DataFrame({"x": NOISE[:9]}), np.triu(np.ones((2, 2)))
    with pm.Model():
        chain = pr.LogitChain("c", Z, allowed=allowed)
        pr.HiddenMarkov("y", chain, pm.Normal.dist([0, 1]), observed=NOISE[:9])
        table = pr.summary(fit_of(c_coef=NOISE[:12].reshape(3, 2, 1, 2))).table
    assert table["parameter"].tolist() == ["coef[to 1, intercept]", "coef[to 1, x]"]


def problems_of(y, means=(0.0, 0.0), sd=1.0, moves=P):
    with pm.Model():
        pr.HiddenMarkov("y", moves, pm.Normal.dist(np.array(means), sd), observed=y)
        return " ".join(pr.summary().problems)


SEASON = np.where(MONTHS.month.isin([6, 7, 8, 9]), 3.0, 0.0)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (pd.Series(NOISE + SEASON / 2 - 0.5, MONTHS), {}, "season left.*time of year"),
        (NOISE + 3 * (np.arange(240) % 12 == 0), {}, r"at lag (12|24).*season"),
        (np.convolve(NOISE, [0.8, 0.6], "same"), {}, r"autocorrelation of 0\.\d+ left.*lag 1\."),
        (
            pd.Series(NOISE / 2 + SEASON, MONTHS),
            {"means": (0, 3), "sd": 0.5},
            "follows the calendar",
        ),
        (np.random.default_rng(0).standard_t(3, 240), {}, "tails too heavy"),
        (100 + NOISE.cumsum(), {"means": (95, 105), "sd": 4.0}, "wanders like a price"),
    ],
)
def test_the_summary_checks_the_fit(y, options, message):
    assert pd.Series([problems_of(y, **options)]).str.count(message).item()


@pytest.mark.parametrize(("stay", "n_steps"), [(0.5, 60), (0.83, 120), (0.97, 240)])
def test_it_does_not_cry_wolf_on_a_models_own_simulations(stay, n_steps):
    moves = np.where(np.eye(2), stay, 1 - stay)
    law = pr.HiddenMarkov.dist(moves, pm.Normal.dist([0.0, 4.0]), shape=n_steps)
    found = [problems_of(pd.Series(y, MONTHS[:n_steps]), (0, 4), 1.0, moves) for y in draw(law, 12)]
    assert not [x for x in found if "residual" in x or "calendar" in x]


def test_an_order_that_does_not_separate_the_regimes_is_pointed_out():
    half = NOISE[:120] * np.repeat([1, 5, 1], 40)
    with pm.Model():
        pr.SwitchingNormal(
            "y", pr.DirichletChain("c", 2, order="mean"), observed=np.r_[half, -half]
        )
        [problem] = pr.summary(sample(400, 100)).problems
    assert "order='mean' hardly tells" in problem
    assert "clearly in sigma" in problem


def test_augment_gives_a_shuffled_panel_back_as_it_was():
    table = pd.DataFrame({"who": [*"abaab"], "year": [2003, 2001, 2001, 2002, 2000]})
    table = pr.panel(table.assign(gdp=[5.1, 0.2, np.nan, -0.3, 4.4]), id="who", time="year")
    with pm.Model(coords={"regime": ["low", "high"]}):
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 5]), observed=table["gdp"])
        found, chances = pr.augment(), pr.state_probabilities()
        predicted = pr.state_probabilities(kind="predicted")
    assert found.index.equals(table.index)
    assert found.index.names == ["who", "year"]
    assert list(found) == ["gdp", "regime", "p[low]", "p[high]", "fitted", "residual"]
    pd.testing.assert_series_equal(found["gdp"], table["gdp"])
    assert found["regime"].tolist() == ["high", "low", "low", "low", "high"]
    cells = [0, 1, 0, 0, 1], [2, 1, 0, 1, 0], 1
    np.testing.assert_allclose(found["p[high]"], chances.values[cells])
    np.testing.assert_allclose(found["fitted"], 5 * predicted.values[cells])
    np.testing.assert_allclose(found["residual"], table["gdp"] - found["fitted"])


@pytest.mark.parametrize("index", [MONTHS[:3][::-1], ["2001-03", "2001-01", "2001-02"], None])
def test_augment_keeps_any_index(index):
    y = pd.Series([5.0, 0.0, 0.1], index, name="regime")
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 5]), observed=y)
        found = pr.augment()
        assert len(pr.augment(later=[1.0])) == 4
    pd.testing.assert_series_equal(found["observed[regime]"], y, check_names=False)
    assert found["regime"].tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    "kind", ["var", "laws", "categorical", "state_space", "duration", "factor"]
)
def test_augment_serves_every_kind_of_data(kind):
    model = saved_fits.build(kind)
    found = pr.augment(saved(kind)[0], model=model)
    assert len(found) == len(saved_fits.Y) + 5 * (kind == "duration")
    assert any(x.startswith("fitted") for x in found) == (kind != "categorical")
    assert ("regime" in found) == (kind != "state_space")


def test_a_backtest_records_the_regimes_as_they_stood_at_each_origin():
    def build(y):
        with pm.Model(coords={"regime": ["low", "high"]}) as model:
            pr.HiddenMarkov("y", P, pm.Normal.dist([0, 1]), observed=y)
        return model

    table = pr.backtest(build, NOISE[:8], initial=5, horizon=2, progressbar=False)
    filtered = pr.state_probabilities(model=build(NOISE[:8]), kind="filtered").values
    np.testing.assert_allclose(table[["p[low]", "p[high]"]], filtered[table["origin"]])


def test_a_monitor_keeps_the_users_rounding_of_times():
    y = pd.Series(NOISE[:60], (2000 + np.arange(60) / 23).round(5))
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 1]), observed=y.iloc[:50])
        live = pr.monitor()
    live.update(y.iloc[50:])
    assert live.rows.index.equals(y.index[50:])
