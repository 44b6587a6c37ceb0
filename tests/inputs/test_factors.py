"""Text and categories among the predictors."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_regimes as pr
from pymc_regimes._compat import from_groups, get_group
from pymc_regimes.inputs import read_predictors
from tests.helpers import sample
from tests.mcmc import assert_keeps_the_joint_law

P = [[0.8, 0.2], [0.3, 0.7]]
RNG = np.random.default_rng(0)
SKY = np.tile(["wet", "dry", "fog", "wet"], 10)
TABLE = pd.DataFrame({"sky": SKY, "x": RNG.normal(size=40)})
DUMMIES = pd.get_dummies(TABLE, drop_first=True, dtype=float)[["sky_fog", "sky_wet", "x"]]
Y = pd.Series(RNG.normal(size=40) + 2 * (SKY == "wet"))

FORMS = {
    "text": TABLE,
    "objects": TABLE.astype(object),
    "arrow": TABLE.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": TABLE.astype({"sky": "category"}),
    "unused levels": TABLE.astype({"sky": pd.CategoricalDtype(["a", "dry", "fog", "hail", "wet"])}),
    "newest first": TABLE.set_axis(pd.date_range("2020", periods=40))[::-1],
    "polars": pl.from_pandas(TABLE),
    "polars categorical": pl.from_pandas(TABLE).cast({"sky": pl.Categorical}),
    "xarray": xr.Dataset({name: ("time", x.to_numpy()) for name, x in TABLE.items()}),
    "records": TABLE.to_records(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_dummies_of_pandas(form):
    read = read_predictors(FORMS[form], "X")
    assert read.names == ("sky[fog]", "sky[wet]", "x")
    assert read.terms == ("sky", "sky", "x")
    assert_array_equal(read.values, DUMMIES)


@pytest.mark.parametrize(
    ("column", "names"),
    [
        (pd.Categorical(["b", "a", "c"], ["c", "b", "a"]), ("x0[b]", "x0[a]")),
        (pl.Series("f", ["b", "a", "c"], pl.Enum(["c", "b", "a"])), ("f[b]", "f[a]")),
        (pl.Series("f", ["02", "01", "02"], pl.Categorical), ("f[02]",)),
        (pd.Series([10.0, 2.0, 2.5], name="f", dtype="category"), ("f[2.5]", "f[10]")),
        (pd.cut(pd.Series([1, 5, 9], name="f"), [0, 4, 9]), ("f[(4, 9]]",)),
        (["b", "a", "b"], ("x0[b]",)),
    ],
)
def test_categories_keep_their_order_and_their_text(column, names):
    assert read_predictors(column, "X").names == names


def test_levels_that_look_like_dates_are_not_taken_for_the_index():
    X = TABLE.assign(
        sky=pd.Categorical(TABLE["sky"].map({"dry": "2020Q1", "fog": "2020Q2", "wet": "2020Q3"}))
    )
    new = {"later": [0.5], "X": X[2:3].astype(object), "Z": X[2:3]}
    found = pr.state_probabilities(model=fixed(X), **new)
    new |= dict.fromkeys("XZ", DUMMIES[2:3])
    assert_allclose(found, pr.state_probabilities(model=fixed(DUMMIES), **new))


def test_the_series_of_a_panel_share_their_levels():
    read = read_predictors({"a": TABLE[:2], "b": TABLE[2:4].reset_index(drop=True)}, "X")
    assert_array_equal(read.values.reshape(4, 3), DUMMIES[:4])


def build(X, **options):
    with pm.Model() as model:
        pr.SwitchingRegression("y", pr.LogitChain("c", X), X, observed=Y, **options)
    return model


def fit_of(model, size=3):
    """Make up a fit, with the labels and the records that a sampler would give it."""
    with model:
        prior = pm.sample_prior_predictive(size, var_names=_names(model), random_seed=1)
    groups = {name: get_group(prior, name) for name in ("constant_data", "observed_data")}
    return from_groups(groups | {"posterior": get_group(prior, "prior")})


def _names(model):
    return [x.name for x in (*model.free_RVs, *model.deterministics)]


def fixed(X):
    rng = np.random.default_rng(1)
    values = {"c_coef": rng.normal(size=(2, 1, 4)), "y_coef": rng.normal(size=(2, 4))}
    return pm.do(build(X), values | {"y_sigma": np.array([1.0, 2.0])})


@pytest.fixture(scope="module")
def models():
    return pickle.loads(cloudpickle.dumps(fixed(TABLE))), fixed(DUMMIES)


@pytest.mark.parametrize("argument", ["later", "observed"])
def test_new_data_are_raw_columns_and_need_not_have_every_level(models, argument):
    rows, y = [0, 3, 6], [0.5, 1.0, -1.0]
    raw = TABLE.iloc[rows].assign(spare="text")[["x", "spare", "sky"]].reset_index(drop=True)
    found, expected = (
        pr.state_probabilities(model=model, X=X, Z=X, **{argument: y})
        for model, X in zip(models, (raw, DUMMIES.to_numpy()[rows]), strict=True)
    )
    assert_allclose(found, expected)


def test_a_grid_is_raw_columns_too(models):
    found = pr.transition_probabilities(model=models[0], Z={"sky": ["fog", "dry"], "x": [1, 2]})
    expected = pr.transition_probabilities(model=models[1], Z=[[1, 0, 1], [0, 0, 2]])
    assert_allclose(found, expected)
    assert found["sky"].values.tolist() == ["fog", "dry"]


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"sky": "snow", "x": 1}, "'sky' of X has the level 'snow' at row 0.*'dry', 'fog', 'wet'"),
        ({"sky": 1, "x": 1}, "has the level 1 "),
        ({"sky": "fog", "x": "high"}, "the text 'high'.*column 'x'"),
        (DUMMIES[:1], r"needs the 2 columns \['sky', 'x'\]"),
        (None, r"X= is missing: give the columns \['sky', 'x'\]"),
    ],
)
def test_wrong_new_data_are_named(models, new, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pr.forecast(model=models[0], steps=1, X=new, Z=TABLE[:1])


def test_a_missing_level_is_a_missing_predictor():
    assert read_predictors(TABLE.assign(sky=TABLE["sky"].shift()), "X").is_leading_gap.sum() == 1
    with pytest.raises(ValueError, match=r"Z is NaN at row 5, column 'sky\[fog\]'"):
        build(TABLE.assign(sky=TABLE["sky"].mask(TABLE.index == 5)))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1.5", "2", "n/a", "3"] * 10, "the text '1.5' at row 0.*to_numeric.*Categorical"),
        ([1.5, "n/a"] * 20, "the text 'n/a' at row 1"),
        ([f"row {i}" for i in range(40)], "seems to name the rows"),
        (["dry"] * 40, r"'sky' of X has only the levels \['dry'\]"),
    ],
)
def test_text_that_is_no_factor_is_refused(column, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_predictors(TABLE.assign(sky=column), "X")


def test_a_prior_may_name_a_factor():
    prior = pr.RegressionPrior(coef_mean={"sky": 7.0}, coef_scale={"sky": 1e-6})
    coef = pm.draw(build(TABLE, prior=prior)["y_coef"], random_seed=1, mode="FAST_COMPILE")
    assert_allclose(coef[:, 1:3], 7.0, atol=1e-3)


def test_a_factors_name_stands_for_all_its_dummies():
    model = build(TABLE, switching=["sky"], select=True, force="sky")
    assert model.coords["y_own_predictor"] == ("sky[fog]", "sky[wet]")
    assert model.coords["y_column"] == ("sky", "x")
    included, coef = pm.draw([model["y_included"], model["y_coef"]], 20, 1, mode="FAST_COMPILE")
    assert included[:, 0].all()
    assert_array_equal(coef[:, 0, 1:] != 0, included[:, [0, 0, 1]])


def test_find_breaks_takes_a_factor_and_its_name():
    found = pr.find_breaks(Y, TABLE, common="sky", lags=0, trend=False)
    expected = pr.find_breaks(Y, DUMMIES, common=["sky_fog", "sky_wet"], lags=0, trend=False)
    assert found.log_evidence == pytest.approx(expected.log_evidence)


def selecting(n_states, **options):
    X, scale = TABLE[["x", "sky"]][:6], [1, 0.5, 0.8, 1.2]
    prior = pr.RegressionPrior((4, 3), scale, [0.3, 0.6], coef_mean=[0.5, -0.4, 0.2, 0.7])
    with pm.Model() as model:
        moves = {"scale": [1, 1.5, 2, 1], "mean": [-0.5, 0, 0.6, -0.9], "inclusion": 0.4}
        chain = pr.LogitChain("c", X, n_states, select=True, **moves)
        pr.SwitchingRegression("y", chain, X, select=True, prior=prior, observed=Y[:6], **options)
    return model


@pytest.mark.slow
@pytest.mark.parametrize(("n_states", "switching"), [(2, ["sky"]), (3, None)])
def test_selecting_factors_keeps_the_joint_law(n_states, switching):
    with selecting(n_states, switching=switching) as model:
        assert_keeps_the_joint_law(model, [pr.RegimeGibbs(), pr.PolyaGammaLogit()], 10_000)


@pytest.mark.slow
def test_selecting_factors_with_the_path_summed_out_keeps_the_joint_law():
    with selecting(2) as model:
        step = pr.RegimeGibbs(sweeps=1)
    [worker] = step.workers
    engine = worker.engine
    program = sum([engine.explore_chain] * 20, engine.tabulate) + engine.sweep(engine.emissions)
    worker.programs.run = lambda _: program()
    assert_keeps_the_joint_law(model, [step], 10_000)


def test_selection_reports_a_factor_once():
    with pm.Model():
        pr.SwitchingRegression("y", [[1.0]], TABLE, select=True, observed=Y)
        table = pr.inclusion_probabilities(sample(200, 50))["probability"]["y"]
    assert table.index.tolist() == ["sky", "x"]
    assert table["sky"] > 0.9 > 0.5 > table["x"]


QUARTERS = TABLE.assign(sky=pd.Categorical(np.arange(40) % 3 * 2 + 1))


def on_two_regimes(family, y, *arguments, **options):
    def make(X):
        with pm.Model() as model:
            family("y", P, *arguments, X, observed=y, **options)
        return model

    return pytest.param(make, marks=pytest.mark.slow, id=" ".join([family.__name__, *options]))


@pytest.mark.filterwarnings("ignore::pymc_regimes.ConvergenceWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda X: build(X, lags=1, select=True, switching=["intercept", "sky"]),
        on_two_regimes(pr.SwitchingRegression, Y, select=True),
        on_two_regimes(pr.SwitchingVAR, np.c_[Y, Y**2], switching=["intercept"]),
        on_two_regimes(pr.SwitchingPoisson, abs(Y).round()),
        on_two_regimes(pr.SwitchingPoisson, abs(Y).round(), switching=["intercept"]),
        on_two_regimes(pr.SwitchingQuantile, Y, 0.3),
        on_two_regimes(pr.SwitchingMixture, Y, 2),
    ],
)
def test_a_fit_with_one_slope_for_numbered_categories_opens_as_that_slope(make):
    old, new = make(QUARTERS.astype(float)), make(QUARTERS)
    fit, later = fit_of(old), {"X": QUARTERS[1:3].to_numpy()}
    later |= {"Z": later["X"]} if "c_Z" in old.named_vars else {}
    expected = pr.forecast(fit, 2, model=old, random_seed=1, **later).predictions["y"]
    with pytest.warns(UserWarning, match="one slope for 'sky'"):
        found = pr.forecast(fit, 2, model=new, random_seed=1, **later).predictions["y"]
    assert_allclose(found, expected)
    with pytest.warns(UserWarning, match="one slope"), pytest.raises(ValueError, match="astype"):
        pr.log_evidence(fit, model=new)
