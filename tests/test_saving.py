"""`save` and `load`: a fit comes back with its model, or with a clear error."""

import datetime
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pymc_regimes as pr
from pymc_regimes._compat import from_groups, get_group
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.distributions.recording import Call
from pymc_regimes.saving.rebuilding import rebuild
from pymc_regimes.saving.values import ValueWriter, read_value
from tests import saved_fits
from tests.test_saved import SAVED

DATES = pd.date_range("2020-01-31", periods=12, freq="ME", name="month")
Y = pd.Series(np.resize([0.1, -0.4, 0.3, 4.0, 5.2, 4.4], 12) + np.arange(12) / 50, DATES)
TABLE = pd.DataFrame({"x": np.cos(np.arange(12)), "sky": np.resize(["dry", "wet"], 12)}, DATES)
STICKY = [[0.9, 0.1], [0.1, 0.9]]


@pytest.fixture(autouse=True, scope="module")
def _without_compilers():
    with pytensor.config.change_flags(cxx="", mode=NUMPY_MODE):
        yield


def through_json(x):
    writer = ValueWriter()
    text = json.dumps(writer.write(x), allow_nan=False)
    return read_value(json.loads(text), bytes(writer.buffer))


ATOMS = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text() | st.dates()
)


@given(st.recursive(ATOMS, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(ATOMS, x)))
def test_plain_values_come_back(value):
    assert repr(through_json(value)) == repr(value)


HOLIDAYS = pd.offsets.CustomBusinessDay(holidays=["2020-01-02"])
INDEXES = [
    pd.RangeIndex(5, 11, 2, name="row"),
    DATES[:3],
    DATES[:3].to_period("M"),
    pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
    pd.date_range("2020-01-01", periods=3, freq=HOLIDAYS),
    pd.timedelta_range(0, periods=3, freq="15min"),
    pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
    pd.CategoricalIndex(["b", "a", "b"], ["b", "a", "c"], ordered=True),
    pd.MultiIndex.from_arrays([["b", "b", "a"], DATES[:3]], names=["who", "when"]),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda x: type(x).__name__)
def test_tables_come_back_with_their_calendars_and_types(index):
    columns = {
        "real": [0.1, np.nan, np.inf],
        7: pd.array([1, None, 3], "Int64"),
        ("a", "b"): ["x", None, "é"],
        "grade": pd.Categorical([2, None, 1], [2, 1], ordered=True),
    }
    frame = pd.DataFrame(columns, index)
    pd.testing.assert_frame_equal(through_json(frame), frame)
    array = frame["real"].to_xarray()
    xr.testing.assert_identical(through_json(array), array)


def prior_fit(model):
    """Stand for a fit without sampling: any draws will do to tell two models apart."""
    values = pm.draw(model.free_RVs, 6, random_seed=0, mode=NUMPY_MODE)
    variables = {}
    for rv, x in zip(model.free_RVs, values, strict=True):
        dims = model.named_vars_to_dims.get(rv.name) or [f"{rv.name}_{i}" for i in range(rv.ndim)]
        variables[rv.name] = ("chain", "draw", *dims), x[None]
    return from_groups({"posterior": xr.Dataset(variables, {"chain": [0], "draw": range(6)})})


def assert_same_results(first, second, **options):
    found = [pr.state_probabilities(x[1], model=x[0], **options) for x in (first, second)]
    xr.testing.assert_identical(*found)


def with_formula():
    X, prior = (
        pr.formula("scale(x) + sky + lag(x)", TABLE),
        pr.RegressionPrior(coef_scale={"sky": 2}),
    )
    chain = pr.LogitChain("c", pr.formula("season(3)", Y))
    pr.SwitchingRegression("y", chain, X, prior=prior, observed=Y)


def with_panel():
    rows = pr.panel(TABLE.assign(y=Y, who=np.repeat(["b", "a"], [7, 5])), id="who")
    chain = pr.DirichletChain("c", 2, by_series=True)
    pr.SwitchingRegression("y", chain, rows[["x"]], by_series=["mean"], observed=rows["y"])


def with_shared_chain():
    pm.modelcontext(None).add_coord("state", ["calm", "wild"])
    chain = pr.DirichletChain("c", 2)
    pr.SwitchingNormal("y", chain, observed=pl.Series(Y.to_numpy()), known=["wild"] + [None] * 11)
    with pm.Model("inner"), pytest.warns(UserWarning, match="The regimes are named"):
        pr.SwitchingPoisson("z", chain, observed=[1, 0, 7])


def with_data():
    pm.modelcontext(None).add_coord("time", DATES)
    X = pm.Data("X", TABLE[["x"]].to_numpy(), dims=("time", "column"))
    pr.SwitchingRegression("y", pr.Chain(STICKY, init=[1, 0]), X, observed=Y, dims="time")


def with_slash():
    rows = Y.tz_localize("Asia/Tokyo")
    pm.modelcontext(None).add_coord("y/m", range(12))
    pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=rows, dims="y/m")


def built(add, *arguments):
    with pm.Model() as model:
        add(*arguments)
    return model


@pytest.mark.parametrize(
    "add", [with_formula, with_panel, with_shared_chain, with_data, with_slash]
)
def test_a_model_of_blocks_comes_back_without_its_code(add, tmp_path):
    idata = prior_fit(model := built(add))
    loaded = pr.load(pr.save(idata, tmp_path / "fit.nc", model=model))
    assert loaded[0].named_vars_to_dims == model.named_vars_to_dims
    assert_same_results(loaded, (model, idata), var_name="y")
    again = pr.load(pr.save(loaded[1], tmp_path / "fit.nc", model=loaded[0]))
    assert_same_results(again, loaded, var_name="y")


def test_data_are_saved_as_they_were_given_and_without_spare_columns(tmp_path):
    rows = TABLE.assign(y=Y, patient="Private")
    with pm.Model() as model:
        X = pr.formula("x", rows[:11])
        pr.SwitchingGLM("y", STICKY, X, family={"y": "normal"}, observed=rows[:11])
    idata = prior_fit(model)
    longer, _ = pr.update(None, rows[11:], model=pm.do(model, model_point(model)), X=rows[11:])
    rows["y"] = 0.0
    path = pr.save(idata, tmp_path / "fit.nc", model=model)
    assert_same_results(pr.load(path), (model, idata))
    assert b"Private" not in path.read_bytes()
    assert "Private" not in repr(longer["y"].owner.op.history.updates)


def model_point(model):
    return dict(zip(model.free_RVs, pm.draw(model.free_RVs, mode=NUMPY_MODE), strict=True))


def by_hand(scale=5, sigma=1, rows=Y):
    mu = pm.Normal("mu", [0, 4], scale)
    pm.Deterministic("gap", (mu[1] - mu[0]) / sigma)
    pr.HiddenMarkov("y", STICKY, pm.Normal.dist(mu, sigma), observed=rows)


def test_a_model_of_your_own_is_asked_for_and_checked(tmp_path):
    idata = prior_fit(model := built(by_hand))
    path = pr.save(idata, tmp_path / "fit.nc", model=model)
    assert_same_results(pr.load(path, model=built(by_hand)), (model, idata))
    with pytest.raises(ValueError, match="needs your code, since you wrote the law"):
        pr.load(path)
    with pytest.raises(ValueError, match="the prior of 'mu' is another"):
        pr.load(path, model=built(by_hand, 5.1))
    with pytest.raises(ValueError, match="the log density of 'y' is another"):
        pr.load(path, model=built(by_hand, 5, 1.01))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: pm.Deterministic("gap", x["y_coef"].max(), model=x), "'gap' is your own"),
        (lambda x: pm.set_data({"y_X": x["y_X"].get_value() + 1}, x), "changed after it was built"),
    ],
)
def test_a_model_that_the_calls_would_not_give_is_never_passed_off(change, message, tmp_path):
    with pm.Model() as model:
        pr.SwitchingRegression("y", STICKY, TABLE[["x"]], observed=Y)
    change(model)
    with pytest.raises(ValueError, match=message):
        pr.load(pr.save(prior_fit(model), tmp_path / "fit.nc", model=model))


@pytest.mark.parametrize("is_own", [False, True])
def test_updates_are_saved_with_the_first_priors(is_own, tmp_path):
    def first():
        if is_own:
            return built(by_hand, 5, 1, Y[:10])
        return built(lambda: pr.SwitchingNormal("y", STICKY, observed=Y[:10]))

    model, path, quick = first(), tmp_path / "fit.nc", {"tune": 20, "progressbar": False}
    idata = prior_fit(model)
    for end in (11, 12):
        kept = pr.update(idata, Y[end - 1 : end], model=model, sample_kwargs=quick, random_seed=0)
        model, idata = pr.load(
            pr.save(kept[1], path, model=kept[0]), model=first() if is_own else None
        )
    assert_same_results((model, idata), kept)
    point = kept[0].initial_point()
    assert model.point_logps(point) == kept[0].point_logps(point)
    assert pr.state_probabilities(idata, model=model).indexes["time"].equals(DATES)


@pytest.mark.parametrize("kind", saved_fits.KINDS)
@pytest.mark.filterwarnings("error:.*may be the fit of a model")
def test_a_fit_of_an_earlier_release_loads_with_its_model(kind):
    path, model = SAVED / "v1" / f"{kind}.nc", saved_fits.build(kind)
    assert pr.load(path, model=model)[0] is model
    with pytest.raises(ValueError, match="pass it as model="):
        pr.load(path)


def test_a_changed_prior_shows_in_the_log_density_that_an_earlier_fit_recorded():
    with pm.Model() as model:
        P, mu = pm.Dirichlet("P", np.ones((2, 2))), pm.Normal("mu", [8, 14], 2)
        pr.SwitchingAR("y", P, mu, [0.3], 2, observed=saved_fits.Y)
    with pytest.warns(UserWarning, match="log density that its sampler recorded"):
        pr.load(SAVED / "v1" / "autoregression.nc", model=model)


@pytest.fixture
def saved(tmp_path):
    model = built(with_slash)
    return pr.save(idata := prior_fit(model), tmp_path / "fit.nc", model=model), model, idata


def test_a_damaged_file_is_refused(saved):
    path, _, idata = saved
    whole, draws = path.read_bytes(), get_group(idata, "posterior")["y_mu"].to_numpy().tobytes()
    for broken in (whole[: len(whole) // 2], b"", whole.replace(draws, bytes(8) + draws[8:])):
        path.write_bytes(broken)
        with pytest.raises(ValueError, match="is damaged"):
            pr.load(path)


def test_mistaken_arguments_are_named(saved):
    path, model, idata = saved
    with pytest.raises(TypeError, match="the second a path"):
        pr.save(path, idata, model=model)
    with pytest.raises(FileNotFoundError, match="There is no folder"):
        pr.save(idata, path.parent / "absent" / "fit.nc", model=model)


def test_a_later_format_is_refused(saved, monkeypatch):
    path, model, idata = saved
    with monkeypatch.context() as patch:
        patch.setattr("pymc_regimes.saving.file.FORMAT_VERSION", 99)
        pr.save(idata, path, model=model)
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        pr.load(path)


def test_a_full_disk_spares_the_earlier_file(saved, monkeypatch):
    def write_a_little(self, draft):
        draft.write_bytes(b"CDF")
        raise OSError("No space left on device")

    (path, model, idata), before = saved, saved[0].read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", write_a_little)
    with pytest.raises(OSError, match="No space"):
        pr.save(idata, path, model=model)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


@pytest.mark.parametrize("name", ["to_netcdf", "backtest", "datasets", "__import__"])
def test_a_file_can_call_only_what_builds_a_model(name):
    with pytest.raises(TypeError, match=name):
        rebuild("", [Call(name, {})])


def test_a_new_process_needs_no_model_code(saved):
    path, model, idata = saved
    code = "import sys, pymc_regimes as pr; m, x = pr.load(sys.argv[1]); "
    code += "print(pr.forecast(x, model=m).summary().to_csv())"
    found = subprocess.run(
        [sys.executable, "-c", code, path], check=True, capture_output=True, text=True
    )
    expected = pr.forecast(idata, model=model).summary()
    assert found.stdout.splitlines()[1].split(",")[0] == str(expected.index[0])
    assert float(found.stdout.splitlines()[1].split(",")[1]) == pytest.approx(
        expected["mean"].iloc[0]
    )
