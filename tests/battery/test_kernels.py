"""Every family's kernels agree with the PyMC model that it builds."""

import json
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest

import pymc_regimes as pr
from pymc_regimes.sampling.engine.engine import Engine
from pymc_regimes.sampling.engine.labels import numbering
from pymc_regimes.sampling.engine.moves import log_density
from pymc_regimes.sampling.engine.state import REST, SHARE, WHOLE
from pymc_regimes.sampling.steps.discovery import find_groups
from pymc_regimes.sampling.steps.sampler import compile_given
from tests.battery.families import CASES, FORMULA, RAW, Case, parameters_of
from tests.helpers import observed_logp

ORDER = np.array([2, 0, 1])


def forms_of(cases):
    """Give each case; a full one also on a ragged panel, and with only its noise switching."""
    for case in cases:
        is_quick = not case.is_full and case.law in ("", "streams")
        yield pytest.param((case, {}), id=str(case), marks=[pytest.mark.quick] * is_quick)
        spare = [pytest.mark.slow] * (case.law not in ("", "streams"))  # those stand for all laws
        if case.is_full:
            rows = {"observed": case.observed} | case.tables
            panel = {name: {"long": x, "short": x[:30]} for name, x in rows.items()}
            yield pytest.param((case, panel), id=f"{case}-panel", marks=spare)
        if case.is_full and (arguments := case.tables.keys() & {"X", "Z"}):
            terms = dict.fromkeys(arguments, FORMULA(RAW))
            terms |= {"lags": [1, 3]} if "lags" in parameters_of(case.family) else {}
            yield pytest.param((case, terms), id=f"{case}-terms", marks=spare)
        if case.is_full and "by_series" in parameters_of(case.family):
            terms = True if case.is_of_chain else [*case.pooled_terms, *["rain"] * ("X" in rows)]
            pooled = (
                panel
                | {"by_series": terms}
                | (
                    {"max_states": None, "n_states": 3}
                    if "max_states" in parameters_of(case.family)
                    else {}
                )
            )
            yield pytest.param((case, pooled), id=f"{case}-pooled", marks=spare)
        if case.is_full and "switching" in parameters_of(case.family):
            if case.has_noise:
                yield pytest.param((case, {"switching": "sigma"}), id=f"{case}-shared", marks=spare)
            yield pytest.param((case, {"switching": "mean"}), id=f"{case}-means", marks=spare)


@pytest.fixture(scope="module", params=list(forms_of(CASES)))
def form(request):
    return request.param


@pytest.fixture(scope="module")
def swept(form):
    """An engine after a few sweeps, with every predictor in, and the point that it holds."""
    case, given = form
    model = case.build(3, **given)
    groups = [group for group in find_groups(model) if group.sampled]
    if not groups:
        pytest.skip("It has no parameter of its own, and so no kernel.")
    engine, point = engine_of(model, *groups)
    engine.state.count[()] = engine.n_regimes
    engine.shared.recount()
    engine.sweep().run(3)
    engine.shared.tidy()
    for values in engine.state.views.values():
        values.get("included", np.empty(0)).fill(1)
    engine.shared.draw_unused()
    engine.store(point)
    return SimpleNamespace(model=model, engine=engine, point=point)


def engine_of(model, group):
    point = model.initial_point()
    engine = Engine(model, group, [compile_given(model, group, 0, {})], point)
    engine.load(point, np.random.default_rng(0))
    return engine, point


def log_jacobian(engine):
    """Differentiate the map from the engine's free entries to PyMC's unconstrained ones."""
    state, start = engine.state, engine.state.values.copy()

    def stored(entry, change):
        state.values[entry] += change
        state.values[state.rests[entry]] -= change * (state.kinds[entry] == SHARE)
        engine.store(moved := {})
        state.values[:] = start
        return np.concatenate([x.ravel() for x in moved.values() if x.dtype.kind == "f"])

    columns = []
    for entry in np.flatnonzero(state.in_use() & ~np.isin(state.kinds, [REST, WHOLE])):
        room = [start[entry], *[start[state.rests[entry]]] * int(state.kinds[entry] == SHARE)]
        step = 1e-5 * np.abs(room).min()
        columns.append((stored(entry, step) - stored(entry, -step)) / (2 * step))
    return np.linalg.slogdet(columns)[1]


@pytest.mark.quick
def test_the_battery_finds_the_families_by_itself():
    found = {case.family for case in CASES}
    switching = {getattr(pr, x) for x in pr.__all__ if x.startswith("Switching") or "Chain" in x}
    assert found >= switching | {pr.HiddenMarkov, pr.StateSpace, pr.DynamicQuantile}
    assert Case(pr.SwitchingPoisson, is_full=True).tables.keys() == {"X", "exposure"}


def test_its_specification_is_strict_json(swept):
    for block in swept.engine.blocks:
        found = json.loads(json.dumps(block.specification(), allow_nan=False))
        assert found["type"] == type(block).__name__
        assert [x["variable"] for x in found["parameters"].values()] == [*block.variables.values()]


def test_the_likelihood_is_the_models(swept):
    shared = swept.engine.shared
    found = shared.likelihood() - shared.log_ending()
    assert found == pytest.approx(observed_logp(swept.model, swept.point), rel=1e-9)


def test_the_density_is_the_models(swept):
    model, engine, point = swept.model, swept.engine, swept.point
    if not engine.provides("log_prior"):
        pytest.skip("It has no compiled prior, and so makes no move that needs one.")
    if engine.chain and engine.chain.count:
        pytest.skip("The model also has a prior on slots not in use, which the engine sums out.")
    own = [model[name] for block in engine.blocks for name in block.variables.values()]
    expected = model.compile_logp([*own, *model.observed_RVs])(point) + log_jacobian(engine)
    for block, codec in engine.codecs.items():  # the engine keeps exchangeable parts sorted
        draws = {role: x[None] for role, x in codec.read(point).items()}
        expected += engine.n_regimes * block.tidied(draws)[1]
    assert log_density(engine.shared) == pytest.approx(expected, abs=1e-5)


def test_a_power_scales_the_table(swept):
    engine = swept.engine
    if not engine.emissions or not engine.provides("log_prior"):
        pytest.skip("It is never tempered.")
    table = engine.records[engine.emissions[0]].table
    engine.tabulate()
    whole, engine.power[()] = table.copy(), 0.3
    engine.tabulate()
    engine.power[()] = 1.0
    np.testing.assert_allclose(table, 0.3 * whole)


def test_renumbering_in_the_engine_and_in_the_model_agree_and_change_no_density(swept):
    engine, point = swept.engine, swept.point
    if not engine.is_symmetric:
        pytest.skip("Its regimes are not exchangeable.")
    before, renumbered = log_density(engine.shared), dict(point)
    P = engine.state.views[engine.chain].get("P", np.eye(3)).copy()
    engine.renumber(ORDER)
    assert log_density(engine.shared) == pytest.approx(before, rel=1e-9)
    engine.store(renumbered)
    engine.renumber(ORDER.argsort())
    for block, codec in engine.codecs.items():
        for role, x in block.permute(codec.read(point), ORDER, P).items():
            np.testing.assert_allclose(codec.read(renumbered)[role], x, 1e-9, 1e-12)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200, 0.0])
def test_every_loop_ends_whatever_the_values(swept, value):
    """An error will do, but no hang or crash; `make test-bounds` also checks every index."""
    engine, state = swept.engine, swept.engine.state
    start, typical = state.values.copy(), np.ones((2, *engine.features.shape))
    entries = np.flatnonzero(state.kinds != WHOLE)
    for spoilt in [entries, *entries[:: 1 + entries.size // 12]]:
        for program in (engine.sweep(is_collapsed=True), engine.update(engine.blocks)):
            state.values[spoilt] = value
            with suppress(ValueError), np.errstate(all="ignore"):
                program()
            assert sorted(numbering(engine.shared, *typical)) == list(range(engine.n_regimes))
            assert 0 <= engine.paths.min() <= engine.paths.max() < engine.n_regimes
            state.values[:] = start
