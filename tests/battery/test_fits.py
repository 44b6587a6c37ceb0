"""A fit goes with its own model, with PyMC's tools, and into a file."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_regimes as pr
from pymc_regimes._compat import from_groups, get_group, group_names
from pymc_regimes._graph import NUMPY_MODE, parents
from pymc_regimes.sampling.steps.discovery import find_groups
from tests.battery.families import MEASURED, as_panel
from tests.battery.fitting import fit, fitted, scores
from tests.helpers import observed_logp


@pytest.fixture
def sampled(case):
    model, idata = fitted(case)
    if idata is None:
        pytest.skip("It has no free parameter, and so no fit.")
    return model, idata


def other_data(case):
    """Give arguments under which the same draws would mean something else."""
    yield {"observed": case.observed.iloc[::-1].set_axis(case.observed.index)}
    for name, table in ({"observed": case.observed} | case.tables).items():
        if table.ndim == 2 and not (name == "observed" and case.law):  # streams go by name
            yield {name: table.iloc[:, ::-1]}
            yield {name: table.set_axis(table.columns[::-1], axis=1)}
        if name != "observed":
            yield {name: 2 * table}
        if name == "exposure":
            yield {name: None}


def test_a_fit_is_refused_by_a_model_of_other_data(case, sampled):
    for given in other_data(case):
        with pytest.raises(ValueError, match="Pass the model that was sampled"):
            scores(case.build(**given), sampled[1])


def test_data_from_a_csv_file_are_the_same_data(case, sampled):
    rows = case.tables | ({"observed": case.observed} if case.kind in MEASURED else {})
    rounded = {name: x.map(lambda value: float(f"{value:.10g}")) for name, x in rows.items()}
    found = scores(case.build(**rounded), sampled[1])
    np.testing.assert_allclose(found, scores(*sampled), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The regimes are named")
def test_a_fit_is_refused_by_a_model_that_lists_the_regimes_in_another_order(case, sampled):
    if not case.has_regimes or len(sampled[0].coords.get("c_state", "..")) != 2:
        pytest.skip("It has no pair of regimes to name.")
    first, second = (case.build(coords={"state": x}) for x in (["low", "high"], ["high", "low"]))
    with pytest.raises(ValueError, match="names in the same order"):
        scores(second, fit(first, 5))


def test_no_gibbs_step_takes_a_block_that_do_has_cut_into(case, sampled):
    model, idata = sampled
    for block in filter(None, model["y"].owner.op.structure.blocks):
        for name in (*block.variables.values(), *block.derived):
            value = idata.posterior[name][0, -1].to_numpy()
            changes = [value]
            if name in block.derived:  # or by another function of the same variables
                changes.append(value * pm.math.abs(parents(model, [model[name]])[0]).mean())
            for change in changes:
                groups = find_groups(pm.do(model, {name: change}))
                assert not any(block in group.sampled for group in groups), name


def test_a_copy_of_the_model_keeps_its_gibbs_steps(sampled):
    model = sampled[0]
    found, expected = ([x.sampled for x in find_groups(y)] for y in (model.copy(), model))
    assert found == expected


def test_draws_of_another_sampler_are_aligned(case, sampled):
    model, idata = sampled
    groups = [x for x in find_groups(model) if x.is_symmetric and not x.has_unknown_count]
    if not groups:
        pytest.skip("Its regimes are not exchangeable, or only our own step can sample it.")
    posterior = get_group(idata, "posterior")[[rv.name for rv in model.free_RVs]].copy(deep=True)
    for i in range(0, posterior.sizes["draw"], 2):
        P = posterior["c_P"].to_numpy()[0, i].copy() if "c_P" in posterior else None
        for block in groups[0].blocks:
            arrays = {role: posterior[name].to_numpy()[0] for role, name in block.variables.items()}
            swapped = block.permute({role: x[i] for role, x in arrays.items()}, np.array([1, 0]), P)
            for role, x in arrays.items():
                x[i] = swapped[role]
    expected = pr.state_probabilities(idata, model=model).to_numpy()
    for others in ({}, {"sample_stats": xr.Dataset({"beta": ("chain", [1.0])})}):
        found = pr.state_probabilities(from_groups({"posterior": posterior} | others), model=model)
        assert min(abs(found.to_numpy()[:, ::step] - expected).mean() for step in (1, -1)) < 0.05


def test_pymcs_own_functions_take_its_fit(case, sampled):
    model, idata = sampled
    if (count := getattr(model["y"].owner.op.structure.blocks[0], "count", None)) is not None:
        likeliest = int(np.median(idata.posterior[count.variable]))
        idata = pr.condition(idata, model=model, **{count.role: likeliest})
    few, quiet = idata.isel(draw=slice(10)), {"model": model, "progressbar": False}
    drawn = pm.sample_posterior_predictive(few, random_seed=0, **quiet).posterior_predictive["y"]
    assert np.isfinite(drawn).all()
    totals = pm.compute_log_likelihood(few, extend_inferencedata=False, **quiet)["y"]
    assert np.isfinite(totals).all()
    if case.has_regimes:
        terms = pr.log_likelihood(few.copy(), model=model, kind="one_step")
        np.testing.assert_allclose(totals, terms.sum("time"), rtol=1e-7)
    priors = pm.stats.compute_log_prior(few, extend_inferencedata=False, **quiet)
    assert all((x > -np.inf).all() for x in priors.values())
    if model.deterministics:
        derived = pm.compute_deterministics(get_group(few, "posterior"), **quiet)
        for name, values in derived.items():
            np.testing.assert_allclose(
                values.reindex_like(few.posterior[name]), few.posterior[name], atol=1e-9
            )


def results_of(case, model, idata):
    """Give each result, with a function that reads numbers from it."""
    outlook = pr.forecast(idata, model=model, draws=5, random_seed=0, **case.future)
    yield outlook, lambda x: x.summary().select_dtypes("number")
    yield pr.one_step_forecasts(idata, model=model, draws=5), lambda x: x.score()["log_score"]
    yield pr.summary(idata, model=model), lambda x: pd.concat([x.regimes, x.parameters])
    yield pr.residuals(idata, model=model), np.asarray
    if case.has_regimes:
        yield pr.changepoints(idata, model=model), lambda x: x.start
        yield pr.state_probabilities(idata, model=model), np.asarray
    else:
        yield pr.state_estimates(idata, model=model), lambda x: x["mean"]


def test_every_result_pickles_and_every_array_saves(case, tmp_path):
    model, idata = fitted(case)
    for result, read in results_of(case, model, idata and idata.isel(draw=slice(20))):
        copy = pickle.loads(pickle.dumps(result))
        np.testing.assert_allclose(read(copy), read(result), rtol=1e-12)
        arrays = getattr(copy, "predictions", result)
        if isinstance(arrays, xr.DataArray | xr.Dataset):
            saved = xr.load_dataset(pr.to_netcdf(arrays, tmp_path / "result.nc"))
            assert dict(saved.sizes) == dict(arrays.sizes)


def test_a_saved_fit_gives_the_same_results(case, sampled, tmp_path):
    path, expected = pr.save(sampled[1], tmp_path / "fit.nc", model=sampled[0]), scores(*sampled)
    model, loaded = pr.load(path, model=None if case.loads_alone else case.build())
    assert set(group_names(loaded)) == set(group_names(sampled[1]))
    np.testing.assert_allclose(scores(model, loaded), expected, atol=1e-12)
    np.testing.assert_allclose(scores(case.build(), az.from_netcdf(path)), expected, atol=1e-12)


def next_row(case):
    """Give a row after the sample, which repeats its last."""
    date = case.observed.index.shift(1)[-1:]
    rows = {
        name: x[-1:].set_axis(date) for name, x in ({"later": case.observed} | case.tables).items()
    }
    if not case.is_pooled:
        return rows
    whole = as_panel({"later": case.observed} | case.tables)
    return {name: {key: x[-1:].set_axis(date) for key, x in y.items()} for name, y in whole.items()}


def test_an_update_is_an_ordinary_fit_of_the_longer_series(case):
    (model, idata), new = fitted(case), next_row(case)
    if case.likelihood is pr.DynamicQuantile:  # its path is a free variable
        with pytest.raises(ValueError, match="sample it again"):
            pr.update(idata, model=model, **new)
        return
    idata, quick = idata and idata.isel(draw=slice(30)), {"tune": 0, "progressbar": False}
    longer, updated = pr.update(idata, model=model, random_seed=0, sample_kwargs=quick, **new)

    assert set(longer.named_vars) == set(model.named_vars)
    assert [x.sampled for x in find_groups(longer)] == [x.sampled for x in find_groups(model)]
    point = model.initial_point()
    priors = [x.compile_logp(x.free_RVs, mode=NUMPY_MODE)(point) for x in (model, longer)]
    assert priors[0] == pytest.approx(priors[1], rel=1e-12)
    found = pr.residuals(updated, model=longer)
    assert found.sizes["time"] == len(case.observed) + 1
    if idata is None:
        np.testing.assert_allclose(found[:-1], scores(model, None), atol=1e-9)
        return
    # The old model, given the same draws and the new row, is another way to the same density.
    one = get_group(updated, "posterior").isel(draw=[-1])
    if case.has_regimes and case.chain is not pr.BreakChain:
        expected = pr.one_step_forecasts(one, model=model, draws=1, **new).score()["log_score"]
        scored = pr.one_step_forecasts(one, model=longer, draws=1).score()["log_score"]
        np.testing.assert_allclose(scored.loc[expected.index], expected, rtol=1e-9)
    assert np.isfinite(observed_logp(longer))
    if longer.deterministics:
        derived = pm.compute_deterministics(one, model=longer, progressbar=False)
        for name, values in derived.items():
            np.testing.assert_allclose(one[name], values, atol=1e-9)


def test_a_monitor_equals_refiltering_and_survives_a_restart(case, tmp_path):
    (model, idata), new = fitted(case), next_row(case)
    idata, later = idata and idata.isel(draw=slice(30)), new.pop("later")
    live = pr.monitor(idata, model=model)
    path = pr.save(live, tmp_path / "monitor.nc")
    restarted = pr.load(path, model=None if case.loads_alone else case.build())
    found = live.update(later, **new)
    np.testing.assert_allclose(restarted.update(later, **new), found, atol=1e-12)

    given = {"model": model, "later": later, **new}
    if case.likelihood is pr.DynamicQuantile:  # its particles are tested against quadrature
        return
    if case.has_regimes:
        expected = pr.state_probabilities(idata, kind="filtered", **given)
    else:
        found, expected = found["mean"], pr.state_estimates(idata, kind="filtered", **given)["mean"]
    np.testing.assert_allclose(found, expected.isel(time=-1), atol=1e-10)
    scored = pr.one_step_forecasts(idata, **given).score()["log_score"].dropna()
    n_series = np.size(live.log_score)
    expected = scored.to_numpy().reshape(n_series, -1)[:, 0]
    np.testing.assert_allclose(np.ravel(live.log_score), expected, atol=1e-10)

    if not case.is_pooled:
        both = {name: np.repeat(x, 2, 0) for name, x in case.future.items()}
        outlook = pr.forecast(idata, model=model, later=later, random_seed=0, **both)
        found, expected = (x.summary() for x in (live.forecast(**case.future), outlook))
        assert found.index.equals(expected.index)
        rows = outlook.exact.to_numpy().ravel()
        found, expected = (x.select_dtypes("number")[rows] for x in (found, expected))
        np.testing.assert_allclose(found, expected, atol=1e-5)
