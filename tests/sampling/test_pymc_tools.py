"""Blocks under PyMC's own tools: new data, changed models, other processes and options."""

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.conditioning import change_value_transforms, remove_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from tests.helpers import run_script, sample
from tests.mcmc import stack

FLOW = pr.datasets.load("nile")["volume"]
X, NOISE = np.random.default_rng(0).normal(size=(2, 60))
P = [[0.9, 0.1], [0.2, 0.8]]


@pytest.mark.parametrize("cores", [1, 2])
def test_a_step_made_once_follows_new_predictors(cores):
    with pm.Model():
        pr.SwitchingRegression("y", pr.DirichletChain("c", 2), X, observed=2 * X + NOISE / 5)
        step = pr.RegimeGibbs()
        before = sample(50, tune=20, step=step, cores=cores)
        pm.set_data({"y_X": -X[:, None]})
        after, fresh = (sample(50, tune=20, step=x, cores=cores) for x in (step, None))
    np.testing.assert_allclose(stack(after, ["y_coef"]), stack(fresh, ["y_coef"]), 1e-8)
    assert np.median(before.posterior["y_coef"][..., 1]) == pytest.approx(2, abs=0.2)
    assert np.median(after.posterior["y_coef"][..., 1]) == pytest.approx(-2, abs=0.2)


def test_ones_own_data_variable_drives_a_regression_and_a_logit():
    def draws(as_data):
        with pm.Model():
            x = pm.Data("x", -X) if as_data else X
            prior = pr.RegressionPrior(variance=(2, 1), coef_scale=3.0)
            chain = pr.LogitChain("c", x, scale=2.0)
            pr.SwitchingRegression("y", chain, x, prior=prior, observed=2 * X + NOISE)
            pm.set_data({"x": X} if as_data else {})
            return stack(sample(20, tune=20, chains=1), ["c_coef", "y_coef"])

    np.testing.assert_allclose(draws(True), draws(False), 1e-8)


def test_a_step_made_once_follows_observations_of_another_length():
    with pm.Model():
        y = pm.Data("data", np.repeat([0.0, 9.0], 20))
        pr.HiddenMarkov("y", pr.DirichletChain("c", 2), pm.Normal.dist([0, 9]), observed=y)
        step = pr.RegimeGibbs()
        pm.set_data({"data": np.tile([0.0, 9.0], 49)})
        leaving = sample(300, tune=20, step=step).posterior["c_P"][..., 1, 0]
    assert float(leaving.mean()) == pytest.approx(49 / 50, abs=0.005)


MODELS = {
    "breaks": lambda: pr.SwitchingNormal("y", pr.BreakChain("c", 1, stay=(9, 1)), observed=FLOW),
    "count": lambda: pr.SwitchingNormal("y", pr.DirichletChain("c", max_states=2), observed=FLOW),
    "logit": lambda: pr.SwitchingRegression("y", pr.LogitChain("c", X), X, observed=NOISE),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("change", [remove_value_transforms, freeze_dims_and_data])
def test_a_rewritten_model_gives_the_same_draws(change, kind):
    with pm.Model() as model:
        MODELS[kind]()
    names = [rv.name for rv in model.free_RVs]
    fits = [stack(sample(20, tune=20, chains=1, model=x), names) for x in (model, change(model))]
    np.testing.assert_allclose(*fits, 1e-6)


def test_a_block_with_an_unusual_transform_goes_to_nuts():
    with pm.Model() as model:
        MODELS["breaks"]()
    changed = change_value_transforms(model, {"y_mu": pm.distributions.transforms.ordered})
    assigned = pm.sampling.mcmc.assign_step_methods(changed)[1]
    assert {x.name: len(found) for x, found in assigned.items()} == {"regime_gibbs": 1, "nuts": 4}


@pytest.fixture(scope="module")
def beside_nuts():
    with pm.Model() as model:
        level = pm.Normal("level", 900, 100)
        chain = pr.BreakChain("c", 1)
        pr.HiddenMarkov("y", chain, pm.Normal.dist(level + np.array([250, 0]), 125), observed=FLOW)
    return model


@pytest.mark.parametrize("options", [{}, {"target_accept": 0.9}, {"regime_gibbs": {"sweeps": 2}}])
def test_lp_is_the_models_density_though_the_nuts_variable_came_first(beside_nuts, options):
    points, logp = [], beside_nuts.compile_logp(mode=NUMPY_MODE)
    fit = sample(
        10,
        tune=10,
        chains=1,
        model=beside_nuts,
        callback=lambda draw, **_: points.append(draw.point),
        **options,
    )
    np.testing.assert_allclose(fit.sample_stats["lp"][0], [logp(x) for x in points[10:]], 1e-8)


def test_a_step_of_ones_own_that_spoils_lp_is_pointed_out(beside_nuts):
    with beside_nuts, pytest.warns(UserWarning, match=r"step=\[pr.RegimeGibbs\(\), yours\]"):
        sample(2, tune=2, chains=1, step=pm.NUTS([beside_nuts["level"]]))


def test_options_reach_nuts_when_a_block_falls_back_outside_the_context(monkeypatch):
    with pm.Model() as model:
        MODELS["breaks"]()
        pm.Potential("tie", -(model["c_stay"] ** 2).sum())
    seen, stop_tuning = [], pm.NUTS.stop_tuning
    monkeypatch.setattr(
        pm.NUTS, "stop_tuning", lambda x: (seen.append(x.target_accept), stop_tuning(x))
    )
    sample(2, tune=2, chains=1, model=model, target_accept=0.99)
    assert seen == [0.99]


def test_making_a_step_leaves_the_warning_filters_alone(tmp_path):
    script = """
    import warnings, pymc as pm, pymc_regimes as pr
    with pm.Model():
        chain = pr.DirichletChain("c", max_states=2)
        pr.SwitchingNormal("y", chain, observed=pr.datasets.load("nile"))
        before = list(warnings.filters)
        pr.SplitMerge()
    # An old setuptools adds one of its own when PyTensor first imports it.
    print([x for x in warnings.filters if x not in before and x[2].__module__ != "pkg_resources"])
    """
    assert run_script(tmp_path, script).stdout.strip() == "[]"


@pytest.mark.parametrize(
    ("context", "mode"),
    [("spawn", "NUMBA"), pytest.param("forkserver", "JAX", marks=pytest.mark.slow)],
)
def test_new_processes_run_compiled_code(context, mode, tmp_path):
    script = f"""
    import pymc as pm, pymc_regimes as pr
    if __name__ == "__main__":
        with pm.Model():
            emission = pm.Normal.dist(pm.Normal("mu", [0, 2], 0.3), 1)
            pr.HiddenMarkov("y", {P}, emission, observed=[0.1, 2.2, 1.9])
            options = dict(tune=50, chains=2, cores=2, progressbar=False, nuts_sampler="pymc")
            fit = pm.sample(50, mp_ctx="{context}", compile_kwargs=dict(mode="{mode}"), **options)
        print(*fit.posterior["mu"].mean(["chain", "draw"]).values.round() + 0)
    """
    run = run_script(tmp_path, script)
    assert run.stdout.strip() == "0.0 2.0", run.stderr
    assert "object mode" not in run.stderr


def test_without_the_compiler_the_model_block_says_so(tmp_path):
    script = f"""
    import pymc as pm, pymc_regimes as pr
    with pm.Model():
        pr.HiddenMarkov("y", {P}, pm.Normal.dist([0, 2]), observed=[0.1, 2.2])
    """
    last_line = run_script(tmp_path, script, NUMBA_DISABLE_JIT="1").stderr.splitlines()[-1]
    assert last_line.startswith("RuntimeError: NUMBA_DISABLE_JIT is set")
