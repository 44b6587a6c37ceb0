"""Ordinary forms of the same data give the same result, and awkward data a sound one."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_regimes as pr
from tests.battery.families import MEASURED, N_ROWS, TRUE_PATH, UNBOUNDED, WITH_UNITS, parameters_of
from tests.battery.fitting import assert_alike, fit, fitted, scores
from tests.helpers import observed_logp
from tests.mcmc import LIMIT

WILD_ROW = 30


def refit(case, **given):
    model = case.build(**given)
    return model, fit(model)


def require_units(case, kinds=MEASURED):
    if not (case.is_block and case.kind in kinds):
        pytest.skip("Its observations cannot be so changed, or its parameters are the user's.")


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_nothing(case, unit):
    require_units(case, WITH_UNITS)
    tables = {name: x / unit for name, x in case.tables.items()}
    assert_alike(
        scores(*refit(case, observed=unit * case.observed, **tables)), scores(*fitted(case))
    )


def test_an_offset_in_the_observations_costs_nothing(case):
    require_units(case)
    assert_alike(scores(*refit(case, observed=case.observed + 1e9)), scores(*fitted(case)))


def test_an_offset_in_the_predictors_costs_nothing(case):
    tables = {name: x + 1e9 for name, x in case.tables.items() if name in ("X", "Z")}
    if not tables:
        pytest.skip("It has no predictors.")
    assert_alike(scores(*refit(case, **tables)), scores(*fitted(case)))


def test_counts_may_be_huge(case):
    if case.kind != "counts":
        pytest.skip("It is not for counts.")
    sizes = case.tables.get("exposure", 1.0) * 3e9 * (1 + TRUE_PATH)
    model, idata = refit(case, observed=np.random.default_rng(0).poisson(sizes))
    np.testing.assert_array_equal(np.atleast_2d(pr.viterbi(idata, model=model))[0], TRUE_PATH)
    assert abs(scores(model, idata)).max() < LIMIT


@pytest.mark.parametrize("dtype", ["int16", "float32", "Int64", "object"])
def test_the_type_of_the_numbers_changes_nothing(case, dtype):
    if case.kind in ("symbols", "streams", "proportions"):
        pytest.skip("Its observations cannot be whole numbers.")
    whole = (case.observed * (10 if case.kind in MEASURED else 1)).round().astype(float)
    found, expected = (case.build(observed=x) for x in (whole.astype(dtype), whole))
    assert observed_logp(found) == observed_logp(expected)


def test_it_works_in_single_precision(case):
    with pytensor.config.change_flags(floatX="float32"):
        found = scores(*refit(case))
    assert_alike(found, scores(*fitted(case)))


def test_rows_and_columns_are_matched_by_label(case):
    model, idata = fitted(case)
    rows = {"observed": case.observed} | case.tables
    turned = {name: x.iloc[::-1] if x.ndim == 1 else x.iloc[::-1, ::-1] for name, x in rows.items()}
    np.testing.assert_allclose(scores(model, idata, **turned), scores(model, idata), atol=1e-9)


def test_a_gap_is_summed_out(case):
    """So gaps at the end change no density, unless the chain has an ending."""
    if case.chain is pr.BreakChain:
        pytest.skip("A later ending gives the breaks another prior.")
    model, idata = fitted(case)
    shorter = {"observed": case.observed[:-3]} | {x: y[:-3] for x, y in case.tables.items()}
    gappy = case.observed.astype(object).copy()
    gappy.iloc[-3:] = np.nan
    if "chain" not in parameters_of(case.likelihood) and case.is_block:
        pytest.skip("Its fit holds a state for each time, and so has one length.")
    found = scores(model, idata, observed=gappy, **case.tables)
    assert np.isnan(found[-3:]).all()
    np.testing.assert_allclose(found[:-3], scores(model, idata, **shorter), atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*cannot sum a gap out")
def test_gaps_and_ties_give_a_sound_fit(case):
    observed = case.observed.astype(object).copy()
    observed.iloc[5:15] = observed.iloc[[5] * 10].to_numpy()
    observed.iloc[[0, 24, 25, 50, -1]] = np.nan
    model, idata = refit(case, observed=observed)
    found = scores(model, idata).reshape(N_ROWS, -1)
    assert np.isnan(found[[0, 24, 25, 50, -1]]).all()
    lags = 2 if "own_lags" in parameters_of(case.family) else 1  # the rows after a gap are given
    assert np.isfinite(found[51 + lags : -1]).all()
    assert 0.6 < np.nanstd(found) < 1.6


def test_the_summary_names_a_wild_value(case):
    if case.kind not in UNBOUNDED:
        pytest.skip("No value that it takes is wild.")
    observed, code = case.observed.copy(), -9999 if case.kind in MEASURED else 9999
    observed.iloc[WILD_ROW] = code
    model, idata = refit(case, observed=observed)
    problems = pr.summary(idata, model=model).problems
    assert any(f"{code} at row {WILD_ROW} (2002-07)" in x for x in problems)
    if "tails" in parameters_of(case.family) and case.is_full:  # then it takes no regime
        assert not any("is there for little but" in x for x in problems)


@pytest.mark.filterwarnings("ignore:RV y was already observed")
def test_residuals_of_its_own_simulations_are_standard_normal(case):
    model, idata = fitted(case)
    if idata is not None:
        draw = idata.posterior.isel(chain=0, draw=-1)
        model = pm.do(model, {rv.name: draw[rv.name].to_numpy() for rv in model.free_RVs})
    drawn = enumerate(pm.draw(model["y"], 8, random_seed=0))
    found = [scores(pm.observe(model, {"y": y}), None, random_seed=i) for i, y in drawn]
    found = np.reshape(found, (8 * N_ROWS, -1))[:, 0]
    found = found[~np.isnan(found)]
    assert abs(found.mean()) < LIMIT / found.size**0.5
    assert abs(found.std() - 1) < LIMIT / (2 * found.size) ** 0.5
