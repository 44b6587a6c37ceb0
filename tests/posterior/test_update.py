"""Updating a fit: the right posterior, honest diagnostics, and the first priors and labels."""

import json
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pymc_regimes as pr
from pymc_regimes._compat import get_group
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.posterior.checking.efficiency import standard_error
from tests.helpers import observed_logp, sample, shared_table
from tests.mcmc import LIMIT

EXACT = json.loads(
    (Path(__file__).parents[1] / "reference/sequential_earthquakes.json").read_text()
)
QUICK = {"progressbar": False, "cores": 1, "compute_convergence_checks": False}
STICKY = [[0.9, 0.1], [0.1, 0.9]]
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True, scope="module")
def _without_compilers():
    with pytensor.config.change_flags(cxx="", mode=NUMPY_MODE):
        yield


def update(model, idata, later, seed=0, **new):
    return pr.update(idata, later, model=model, random_seed=seed, sample_kwargs=QUICK, **new)


def method_of(idata):
    return idata.posterior.attrs["updated_by"]


def exact_draws(**values):
    return xr.Dataset({name: (("chain", "draw"), x) for name, x in values.items()})


@pytest.mark.parametrize(
    "stops",
    [
        pytest.param([26, 27, 50, 75, 107], id="jumps"),
        pytest.param(range(26, 108), id="rows", marks=pytest.mark.slow),
    ],
)
def test_updates_of_the_earthquakes_follow_the_exact_posteriors(stops):
    counts, methods, done = shared_table("earthquakes", index_col=0)["earthquakes"], set(), 25
    with pm.Model() as model:
        chain = pr.DirichletChain("c", 2, concentration=[[8, 2], [2, 8]], order="mean")
        pr.SwitchingPoisson("y", chain, prior=pr.PoissonPrior((4, 0.2)), observed=counts[:25])
        idata = sample(1000, tune=200)
    for stop in stops:
        (model, idata), done = update(model, idata, counts[done:stop], stop), stop
        methods.add(method_of(idata))
        if exact := EXACT.get(str(stop)):
            rates, P = (idata.posterior[name].to_numpy() for name in ("y_rate", "c_P"))
            draws = np.concatenate([rates, P[..., [0, 1], [0, 1]]], -1)
            expected = [exact[f"{x}_{y}"] for x in ("rate", "stay") for y in ("low", "high")]
            assert (
                abs(draws.mean((0, 1)) - expected) < LIMIT * standard_error(draws) + 0.004
            ).all()
    assert methods == {"reweighting", "sampling"}


def one_mean(y):
    with pm.Model() as model:
        pr.HiddenMarkov("y", [[1.0]], pm.Normal.dist(pm.Normal("mu", 0, 1)[None], 1), observed=y)
    return model


def test_reweighting_finds_a_conjugate_posterior_and_owns_up_to_its_copies():
    y = stats.norm.ppf(np.linspace(0.02, 0.98, 19))
    model, idata = one_mean(y), exact_draws(mu=RNG.normal(0, 20**-0.5, (4, 2000)))
    for row in (1.2, 1.0):
        model, idata = update(model, idata, [row])
    draws = idata.posterior["mu"].to_numpy()
    assert method_of(idata) == "reweighting"
    assert abs(draws.mean() - 2.2 / 22) < LIMIT * az.mcse(draws) < 2.2 / 22
    assert abs(draws.std() - 22**-0.5) < LIMIT * az.mcse(draws, method="sd")
    assert az.ess(draws) < np.unique(draws).size < 0.95 * draws.size


def test_chains_that_disagree_still_do_after_reweighting():
    apart = exact_draws(mu=RNG.normal([[-0.3], [0.3]], 0.1, (2, 500)))
    model, idata = update(one_mean(np.linspace(-2, 2, 30)), apart, [0.5])
    assert method_of(idata) == "reweighting"
    with pytest.warns(pr.ConvergenceWarning):
        pr.forecast(idata, model=model)


def test_a_regime_first_seen_in_the_new_rows_is_found_and_the_others_keep_their_numbers():
    levels = np.repeat([0, 5, 0, 5, -6], 20)
    y = levels + np.random.default_rng(1).normal(size=100)
    with pm.Model() as model:
        pr.SwitchingNormal("y", pr.DirichletChain("c", 3), switching="mean", observed=y[:80])
        first = sample(300, tune=200)
    before = pr.state_probabilities(first, model=model).to_numpy()
    model, idata = update(model, first, y[80:])
    after = pr.state_probabilities(idata, model=model).to_numpy()
    held = [after[levels == level].mean(0) for level in (0, 5, -6)]
    assert sorted(map(np.argmax, held)) == [0, 1, 2]
    assert np.min(np.max(held, 1)) > 0.95
    assert (before[np.arange(80), after[:80].argmax(1)]).mean() > 0.5


def test_regimes_keep_their_numbers_when_their_means_change_places():
    noise = stats.norm.ppf(np.linspace(0.02, 0.98, 40))[np.random.default_rng(0).permutation(40)]
    X = pd.DataFrame({"x": np.r_[np.ones(160), np.full(320, -3.0)] + np.resize(noise[::-1], 480)})
    y = np.resize(np.repeat([2, -2], 40), 480) * X["x"] + 0.3 * np.resize(np.roll(noise, 7), 480)
    with pm.Model() as model:
        pr.SwitchingRegression("y", pr.DirichletChain("c", 2), X[:160], observed=y[:160])
        first = sample(200, tune=100)
    model, idata = update(model, first, y[160:], X=X[160:])
    for fit in (first, idata):
        np.testing.assert_allclose(
            fit.posterior["y_coef"].mean(("chain", "draw"))[:, 1], [-2, 2], atol=0.2
        )
    assert pr.state_probabilities(idata, model=model)[:40, 1].mean() > 0.9


def test_a_last_break_may_move_to_the_new_rows():
    y = np.array([0.1, -0.3, 0.2, 0.0, 3.0, 3.2])

    def build(rows):
        with pm.Model() as model:
            pr.HiddenMarkov("y", pr.BreakChain("c", 1), pm.Normal.dist([0, 3]), observed=rows)
        return pm.do(model, {"c_stay": [0.8]})

    longer, _ = pr.update(None, y[4:], model=build(y[:4]))
    assert observed_logp(longer) == pytest.approx(observed_logp(build(y)))


def test_formulas_gaps_and_known_regimes_carry_on_through_several_updates():
    dates = pd.period_range("2001-01", periods=12, freq="M")
    raw = pd.DataFrame({"x": np.cos(np.arange(12)), "sky": np.resize(["dry", "wet"], 12)}, dates)
    y = pd.Series(np.arange(12.0) % 5, dates).mask(dates == dates[8])
    known = pd.Series(1.0, dates).where(dates == dates[3])

    def build(n):
        with pm.Model() as model:
            X = pr.formula("lag(x, 2) + sky + season(3)", raw[:n])
            pr.SwitchingPoisson("y", STICKY, X, observed=y[:n], known=known[:n])
        return pm.do(model, {"y_coef": np.linspace(-0.5, 0.8, 10).reshape(2, 5)})

    model = build(8)
    for i in range(8, 11):
        model, _ = pr.update(None, y[i : i + 1], model=model, X=raw[i : i + 1])
    xr.testing.assert_allclose(*(pr.state_probabilities(model=x) for x in (model, build(11))))
    found, expected = (pr.forecast(model=x, X=raw[11:]).summary() for x in (model, build(11)))
    pd.testing.assert_frame_equal(found, expected)


def regression(x, y, times, extra=lambda x: None):
    with pm.Model(coords={"time": times}) as model:
        x = pm.Data("x", x, dims="time")
        slope = pm.Normal("slope", initval=0.3)
        line = pm.Deterministic("line", slope * x, dims="time")
        pm.Normal("survey", slope, 1, observed=0.4)
        extra(x)
        laws = pm.Normal.dist(line[:, None] + np.array([0, 2]), 1)
        pr.HiddenMarkov("y", STICKY, laws, observed=pm.Data("seen", y, dims="time"), dims="time")
    return model


def test_your_own_data_dims_and_deterministics_grow_and_the_old_model_stays(tmp_path):
    x, y, times = (
        np.cos(np.arange(21.0)),
        np.resize([-1.5, 0, 1, 2, 3.5, 2, 1], 21),
        range(2000, 2021),
    )
    y[-1], model = 1.0, regression(x[:20], y[:20], times[:20])
    draws = exact_draws(slope=RNG.normal(0, 0.1, (2, 200)))
    draws = draws.assign(pm.compute_deterministics(draws, model=model, progressbar=False))
    longer, idata = update(model, draws, y[20:], data={"x": x[20:]})
    idata = az.from_netcdf(pr.to_netcdf(idata, tmp_path / "fit.nc"))

    rebuilt, posterior = regression(x, y, times), get_group(idata, "posterior")
    assert longer.initial_point() == rebuilt.initial_point()
    assert longer.point_logps() == rebuilt.point_logps()
    np.testing.assert_allclose(posterior["line"].sel(time=2020), posterior["slope"] * x[-1])
    xr.testing.assert_allclose(*(pr.state_probabilities(idata, model=m) for m in (longer, rebuilt)))
    assert len(model.coords["time"]) == len(model["x"].get_value()) == 20


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda x: pm.Normal("other", x, observed=np.zeros(3)), "'other' follows 'x'"),
        (lambda x: pm.Normal("walk", dims="time"), "'walk' follows 'time'"),
        (lambda x: pm.Potential("penalty", -x.sum()), "'penalty' follows 'x'"),
    ],
)
def test_a_model_in_which_more_would_have_to_grow_is_refused(extra, message):
    model = regression(np.ones(3), np.ones(3), range(3), extra)
    with pytest.raises(ValueError, match=message):
        update(model, exact_draws(slope=np.zeros((1, 5))), [1.0], data={"x": [1.0]})


def test_a_sample_neither_loses_its_dates_nor_takes_one_twice():
    y = pd.Series(0.0, pd.date_range("2020-01-01", periods=9, freq="MS"))
    model = pr.update(None, 0.5, model=pm.do(one_mean(y[:4]), {"mu": 0.0}))[0]
    with pytest.raises(ValueError, match="leave out the rows that it has"):
        pr.update(None, y[4:6], model=model)
    with pytest.warns(UserWarning, match="later skips"):
        model = pr.update(None, y[7:8], model=model)[0]
    with pytest.raises(ValueError, match="Give later an index of times"):
        pr.update(None, 0.5, model=model)


def test_bad_rows_are_refused():
    model, draws = one_mean(np.arange(5.0)), exact_draws(mu=np.zeros((1, 5)))
    with pytest.raises(ValueError, match="as later, and no observed"):
        update(model, draws, [1.0], observed=[1.0])
    with pytest.raises(TypeError, match="Unexpected argument 'x'"):
        update(model, draws, [1.0], x=[1.0])
    with pytest.raises(TypeError, match="later"):
        update(model, draws, ["many"])
