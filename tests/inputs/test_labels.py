"""Whatever carries labels is matched by them, and one column is one series."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy.special import expit

import pymc_regimes as pr
from pymc_regimes._compat import from_groups
from pymc_regimes.inputs import read_data, read_like
from tests.helpers import fit_of, observed_logp

P = np.array([[0.9, 0.1], [0.2, 0.8]])
DAYS = pd.date_range("2023-04-08", periods=8)
Y = pd.Series([0.1, -0.3, 0.2, 2.1, 1.8, 2.4, 0.3, -0.1], DAYS)
X = pd.DataFrame({"rain": np.sin(np.arange(8)), "wind": np.cos(np.arange(8) * 2)}, DAYS)
WIDE = pd.DataFrame({"north": Y, "south": Y.to_numpy()[::-1], "west": Y**2})
MEANS = pd.DataFrame([[0, 2], [1, 3], [-1, 1.0]], WIDE.columns)
SLOPES = {
    "c_coef": [[[[-1, 2, 0.5]], [[-2, -1, 1.0]]]],
    "y_coef": [[[0, 1, -1], [2, 0.5, 1.0]]],
    "y_sigma": [[1.0, 0.7]],
}
FIT = fit_of(**SLOPES)


def hidden(y, chain=P, mu=(0.0, 2.0), **options):
    with pm.Model() as model:
        pr.HiddenMarkov("y", chain, pm.Normal.dist(np.array(mu), 1), observed=y, **options)
    return model


def regression(y, X, Z):
    with pm.Model() as model:
        pr.SwitchingRegression("y", pr.LogitChain("c", Z), X, observed=y)
    return model


def filtered(model, fit=None, **new):
    return pr.state_probabilities(fit, model=model, kind="filtered", **new)


def assert_same(found, expected):
    """Compare labels exactly and numbers to rounding."""
    xr.testing.assert_allclose(found, expected, rtol=1e-10)


COLUMN = Y.to_numpy()[:, None]
COLUMNS = {
    "array": COLUMN,
    "lists": COLUMN.tolist(),
    "xarray": xr.DataArray(COLUMN),
    "dated xarray": xr.DataArray(Y.to_frame()),
    "dataset": Y.rename("y").to_xarray().to_dataset(),
}


@pytest.mark.parametrize("form", COLUMNS)
def test_a_column_is_one_series(form):
    column, flat = COLUMNS[form], hidden(Y.to_numpy())
    assert_array_equal(filtered(hidden(column)), filtered(flat))
    assert_array_equal(filtered(hidden([1.0, 2.0]), observed=column), filtered(flat))
    assert_allclose(pr.extreme_quantile(column, X, 0.5).coef, pr.extreme_quantile(Y, X, 0.5).coef)
    found = []
    for y in (column, Y):
        with pm.Model() as model:
            pr.StateSpace("y", 0.9, 1, 1, 1, init_mean=0, init_cov=1, observed=y)
        found.append(observed_logp(model))
    assert found[0] == pytest.approx(found[1])


def test_a_column_of_known_regimes_or_in_pm_data_is_one_series():
    known = np.where(np.arange(8) == 1, 1, np.nan)
    for form in (pd.DataFrame({"any name": known}), pd.Series(known, DAYS)[::-1]):
        assert_same(filtered(hidden(WIDE, known=form)), filtered(hidden(WIDE, known=known)))
    assert_same(filtered(hidden(Y, known=known[:, None])), filtered(hidden(Y, known=known)))
    with pm.Model() as model:
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 2], 1), observed=pm.Data("seen", COLUMN))
    assert_allclose(filtered(model), filtered(hidden(Y)))


def test_one_later_step_of_a_panel():
    model, expected = hidden(WIDE[:7]), filtered(hidden(WIDE))
    row = WIDE.iloc[7]
    for later in (row.to_numpy()[:, None], row[::-1], row.to_dict(), WIDE[7:]):
        assert_same(filtered(model, later=later), expected)


def test_matrices_that_fit_both_series_and_steps_warn():
    matrices, y = np.stack([P, P[::-1], P[:, ::-1]]), WIDE[:3]
    with pytest.warns(UserWarning, match=r"per time step.*P\[None\].*P\[:, None\].*per series"):
        model = hidden(y, matrices)
    assert_same(filtered(model), filtered(hidden(y, matrices[None])))
    alone = filtered(hidden(y["south"], matrices[1]))
    assert_allclose(filtered(hidden(y, matrices[:, None])).sel(series="south"), alone)


def test_categories_are_their_codes_also_in_new_data():
    def build(y):
        with pm.Model() as model:
            pr.HiddenMarkov("y", P, pm.Categorical.dist(p=[[0.8, 0.2], [0.3, 0.7]]), observed=y)
        return model

    words = ["wet", "dry", None, "dry", "dry"]
    weather, expected = pd.Categorical(words, ["wet", "dry"]), filtered(build([0, 1, None, 1, 1]))
    for y in (weather, pd.Series(weather), pl.Series(words, dtype=pl.Enum(["wet", "dry"]))):
        assert_array_equal(filtered(build(y)), expected)
    model = build(weather[:3])
    for later in (pd.Categorical(words[3:]), words[3:], [1, 1]):
        assert_array_equal(filtered(model, later=later), expected)
    with pytest.raises(ValueError, match="'snow' at row 0.*none of the categories"):
        filtered(model, later=["snow"])
    assert_array_equal(read_data(pd.Categorical([5, 2]), "y").values, [5, 2])


OWN = {
    "means": lambda y, mu: pr.HiddenMarkov("y", P, pm.Normal.dist(mu[:, None]), observed=y),
    "list": lambda y, mu: pr.HiddenMarkov(
        "y", P, [pm.Normal.dist(mu[:, :1]), pm.StudentT.dist(4, mu=2)], observed=y
    ),
    "matrices": lambda y, mu: pr.HiddenMarkov(
        "y",
        np.stack([expit(mu), expit(-mu)], -1)[:, None],
        pm.Normal.dist([0, 2]),
        observed=y,
    ),
    "autoregression": lambda y, mu: pr.SwitchingAR(
        "y", P, mu[:, None], mu[..., None] / 4, 1, observed=y
    ),
    "state space": lambda y, mu: pr.StateSpace(
        "y", mu[:, :1, None, None] / 2, 1, 1, 1, init_mean=mu[:, 1:], init_cov=1, observed=y
    ),
}


@pytest.mark.parametrize("name", OWN)
def test_each_series_meets_its_own_parameters(name):
    with pm.Model():
        OWN[name](WIDE, MEANS.to_numpy())
        expected = pr.residuals()
        assert_same(pr.residuals(observed=WIDE.iloc[::-1, ::-1]), expected)
        for names in (["west", "north"], ["south"]):
            assert_same(pr.residuals(observed=WIDE[names]), expected.sel(series=names))
        array = xr.DataArray(WIDE, dims=["day", "place"])
        for west in (WIDE["west"], array.sel(place="west"), array.sel(place=["west"])):
            assert_same(pr.residuals(observed=west), expected.sel(series=["west"]))
        with pytest.raises(ValueError, match="new series 'east'"):
            pr.residuals(observed=WIDE.rename(columns={"west": "east"}))


def test_data_by_series_without_time():
    levels, names = pd.Series([0.5, -1, 2], WIDE.columns), ["west", "north", "south"]
    with pm.Model():
        level = pm.Data("level", levels)[:, None, None]
        pr.HiddenMarkov("y", P, pm.Normal.dist(level + np.array([0, 2])), observed=WIDE)
        expected = pr.state_probabilities()
        for given in (levels, levels[names].to_numpy()):
            found = pr.state_probabilities(observed=WIDE[names], data={"level": given})
            assert_same(found.sel(series=list(WIDE)), expected)
        found = pr.state_probabilities(observed={"east": Y}, data={"level": [0.5]})
        assert_allclose(found[0], expected[0])


def test_own_parameters_beside_covariates():
    weather = WIDE.cumsum() / 5
    with pm.Model():
        x, level = pm.Data("x", weather.T.to_numpy()), MEANS.to_numpy()[:, None]
        pr.HiddenMarkov("y", P, pm.Normal.dist(level + x[..., None]), observed=WIDE)
        expected = pr.state_probabilities()
        for names in (["west", "north"], ["south", "west", "north"]):
            for given in (weather[names[::-1]][::-1], weather[names].T.to_numpy()):
                found = pr.state_probabilities(observed=WIDE[names], data={"x": given})
                assert_same(found.sel(series=names), expected.sel(series=names))


@pytest.mark.parametrize(
    "law",
    [
        lambda: pm.HurdleGamma.dist(0.9, [1, 4], 1),
        lambda: pm.Censored.dist(pm.Normal.dist([0, 2]), lower=0, upper=None),
        lambda: pm.Truncated.dist(pm.Normal.dist([0, 2]), lower=0),
        lambda: pm.AsymmetricLaplace.dist(1, [0, 2], 1),
        lambda: pm.NormalMixture.dist([0.5, 0.5], [[0, 1], [2, 3]], 1),
    ],
)
def test_shared_parameters_serve_new_series(law):
    with pm.Model():
        pr.HiddenMarkov("y", P, law(), observed=WIDE.abs())
        found = pr.state_probabilities(observed={"east": WIDE["west"], "south": Y.abs()})
        assert_allclose(found, pr.state_probabilities().sel(series=["west", "north"]))


def test_variables_are_matched_by_name():
    with pm.Model():
        emission = pm.MvNormal.dist(MEANS.T.to_numpy(), np.eye(3))
        pr.HiddenMarkov("y", P, emission, observed=WIDE[:6])
        expected, back = pr.state_probabilities(later=WIDE[6:]), WIDE.iloc[::-1, ::-1]
        assert_same(pr.state_probabilities(observed=back), expected)
        for later in (
            back[:2],
            dict(back[:2].items()),
            back[:2].to_xarray(),
            xr.DataArray(back[:2]),
        ):
            assert_same(pr.state_probabilities(later=later), expected)
        with pytest.raises(ValueError, match="later lacks the columns 'west'"):
            pr.state_probabilities(later=WIDE[6:].drop(columns="west"))


def test_bare_rows_follow_the_series_as_it_was_given():
    known, bare = np.where(np.arange(8) == 1, 1, np.nan), X.to_numpy()[::-1]
    expected = filtered(regression(Y, X, X), FIT)
    assert_same(filtered(regression(Y[::-1], bare, bare), FIT), expected)
    model = regression(Y[:5], X[:5], X[:5])
    assert_same(filtered(model, FIT, observed=Y[::-1], X=bare, Z=bare), expected)
    assert_same(filtered(model, FIT, later=Y[:4:-1], X=bare[:3], Z=bare[:3]), expected)
    assert_same(filtered(hidden(Y[::-1], known=known[::-1])), filtered(hidden(Y, known=known)))


def test_predictors_of_unequal_series_by_name_or_padded():
    series, tables = {"a": Y[:5], "b": Y[1:4]}, {"b": X[1:6], "a": X[:7]}
    past = {name: X.loc[y.index] for name, y in series.items()}
    model, padded = regression(series, past, past), np.stack([X[:7], X[1:]])
    options = {"model": model, "observed": series, "draws": 2, "random_seed": 0}
    found = [pr.forecast(FIT, 2, X=x, Z=x, **options).predictions for x in (tables, padded)]
    assert_same(*found)
    assert_array_equal(found[0]["date"], [DAYS[5:7], DAYS[4:6]])


def test_two_axes_of_series_go_on():
    y = np.arange(24.0).reshape(2, 2, 6) / 10
    assert_same(filtered(hidden(y[..., :5]), later=y[..., 5:]), filtered(hidden(y)))


def with_dims(observed):
    with pm.Model(coords={"day": DAYS[::-1]}):
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 2]), observed=observed, dims="day")


def with_pm_data():
    with pm.Model():
        pr.SwitchingRegression("y", P, pm.Data("x", X.to_numpy()), observed=Y[::-1])


def with_a_shared_chain():
    with pm.Model():
        chain = pr.LogitChain("c", X.to_numpy())
        pr.SwitchingNormal("a", chain, observed=Y)
        pr.SwitchingNormal("b", chain, observed=Y[::-1])


def later(**new):
    return pr.forecast(FIT, 1, model=regression(Y[:5], X[:5], X[:5]), **{"Z": X[5:]} | new)


REFUSED = {
    "P varies over time": lambda: hidden(Y[::-1], np.stack([P] * 8)),
    "emission varies over time": lambda: hidden(Y[::-1], mu=X.to_numpy()),
    "coordinate in dims": lambda: with_dims(Y[::-1]),
    "dims is not in time order": lambda: with_dims(Y.to_numpy()),
    "later lacks the series 0": lambda: filtered(hidden({0: [1], 1: [2]}), later={1: [1], 2: [2]}),
    "a pm.Data holds it": with_pm_data,
    "another likelihood uses it": with_a_shared_chain,
    "rows of X are not in time order": lambda: regression(Y.to_numpy(), X[::-1], X),
    "Only one of X and the new": lambda: later(later=Y[6:4:-1], X=np.ones((3, 2))),
    "Only one of X and the new observations": lambda: later(later=[1, 2], X=X[:4:-1]),
    "lacks the dates '2023-04-11'": lambda: regression(Y, X.drop(DAYS[3]), X),
    "unknown dates '2023-04-15'": lambda: hidden(Y[:7], known=Y * np.nan),
    "later lacks the series 'west' and has the unknown series 'east'": lambda: filtered(
        hidden(WIDE[:6]), later=WIDE[6:].rename(columns={"west": "east"})
    ),
    r"X needs the 1 columns \['rain'\], but has \['wind'\]": lambda: pr.forecast(
        fit_of(y_coef=[[[0, 1.0]] * 2], y_sigma=[[1.0, 1.0]], c_coef=SLOPES["c_coef"]),
        model=regression(Y[:7], X[["rain"]][:7], X[:7]),
        X=X[["wind"]][7:],
        Z=X[7:],
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_matched_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_series_in_another_order_than_their_dims_warn():
    with pm.Model(coords={"place": WIDE.columns[::-1]}), pytest.warns(UserWarning, match="dims"):
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 2]), observed=WIDE, dims=("place", "day"))


def test_values_are_read_like_given_labels():
    labels = read_data(WIDE, "observed").labels.tail(2)
    expected = WIDE[6:].T.to_numpy()
    for form in (WIDE.iloc[:5:-1, ::-1], expected, WIDE[6:].stack(), dict(WIDE[6:].items())):
        assert_array_equal(read_like(form, labels, "actual", multivariate=False), expected)
    with pytest.raises(ValueError, match="lacks the dates '2023-04-15'"):
        read_like(WIDE[5:7], labels, "actual", multivariate=False)


def test_a_fit_of_an_xarray_column_as_a_panel_still_opens():
    column, expected = xr.DataArray(Y.to_frame()), pr.viterbi(model=hidden(Y))
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist(pm.Normal("mu", shape=2)), observed=column)
        posterior = xr.Dataset({"mu": (("chain", "draw", "k"), [[[0, 2.0]]])})

        def fit(y):
            observed = xr.Dataset({"y": (("series", "time"), y)})
            return from_groups({"posterior": posterior, "observed_data": observed})

        assert_allclose(pr.viterbi(fit(COLUMN.T)), expected)
        with pytest.raises(ValueError, match="read a column as many series"):
            pr.viterbi(fit(COLUMN))


def test_predictors_in_pm_data():
    with pm.Model(coords={"day": DAYS, "weather": X.columns}) as model:
        table = pm.Data("table", X, dims=("day", "weather"))
        pr.SwitchingRegression("y", pr.LogitChain("c", table), table, observed=Y)
    assert model.coords["y_predictor"] == ("intercept", "rain", "wind")
    plain = regression(Y, X, X)
    assert_same(filtered(model, FIT), filtered(plain, FIT))
    future = X[:2].shift(8, freq="D")[["wind", "rain"]]
    expected = filtered(plain, FIT, later=[1, 2], X=future, Z=future)
    for new in ({"X": future}, {"X": future, "Z": future}, {"data": {"table": future}}):
        assert_same(filtered(model, FIT, later=[1, 2], **new), expected)
    pm.set_data({"table": -X}, model=model)
    assert_same(filtered(model, FIT), filtered(regression(Y, -X, -X), FIT))
    linear = model["y"].owner.op.structure.blocks[1].linear
    assert_array_equal(linear.table(freeze_dims_and_data(model)), -X)


def test_one_predictor_or_a_panel_of_them_in_pm_data():
    fit = fit_of(y_coef=[[[0, 1], [2, -1.0]]], y_sigma=[[1.0, 1.0]])
    for y, x, future in (
        (Y, np.arange(8), [3, 4]),
        (WIDE, WIDE.T.to_numpy()[..., None] ** 2, None),
    ):
        future = np.ones((3, 2, 1)) if future is None else future
        found = []
        for hold in (lambda x: pm.Data("x", x), np.asarray):
            with pm.Model() as model:
                pr.SwitchingRegression("y", P, hold(x), observed=y)
                found.append(pr.forecast(fit, 2, X=future, draws=3, random_seed=0).predictions)
            table = model["y"].owner.op.structure.blocks[1].linear.table(model)
            assert_array_equal(table, np.reshape(x, (*y.T.shape, 1)))
        assert_same(*found)
    with pm.Model(), pytest.raises(TypeError, match="not a tensor of another kind"):
        pr.LogitChain("c", pm.Normal("z", shape=8))


@pytest.mark.parametrize("y", [Y, WIDE])
def test_transitions_on_a_grid(y):
    Z = X if y is Y else dict.fromkeys(WIDE, X)
    model, grid = regression(y, X, Z), pd.DataFrame({"wind": [0, 1, 2.0], "rain": [3, 2, 1.0]})
    leave = expit(-1 + 2 * grid["rain"] + 0.5 * grid["wind"])
    for form in (grid, grid.set_axis([5, 2, 2]), grid.to_numpy()[:, ::-1], grid.to_dict("list")):
        found = pr.transition_probabilities(FIT, model=model, Z=form)
        assert_allclose(found.sel(state=0, next_state=1), leave)
        assert_array_equal(found["rain"], grid["rain"])
    for row in (grid[:1], grid.iloc[0], [3, 0]):
        assert_allclose(pr.transition_probabilities(FIT, model=model, Z=row)[:, 0, 1], leave[:1])
    line = pr.plot_transitions(FIT, model=model, against="rain").lines[0]
    assert_allclose(line.get_ydata(), expit(1 - 2 * line.get_xdata() - 0.5 * X["wind"].mean()))
