"""Each update of `SwitchingGLM` keeps the joint law of parameters and data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_regimes as pr
from pymc_regimes.blocks.contract import Observed
from pymc_regimes.sampling.modes.exploration import Plan
from pymc_regimes.sampling.modes.hops import Hops
from tests.helpers import sample
from tests.mcmc import assert_keeps_the_joint_law
from tests.studies import laws

X = np.array([[-1.0], [0.5], [2.0], [1.0], [-0.4], [0.1]])
LINE = {"coef_scale": 0.6}
#: By family: observations, of which few differ so that repeats are merged, and a firm prior.
LAWS = {
    "normal": ([0.3, 1.0], LINE | {"variance": (4, 3)}),
    "student": ([0.3, 1.0], LINE | {"variance": (4, 3), "nu": (6, 1)}),
    "lognormal": ([0.0, 1.0, 2.0], LINE | {"variance": (4, 2), "mass": (-1, 1)}),
    "gamma": ([0.0, 1.0, 2.0], LINE | {"shape": (6, 2), "mass": (-1, 1)}),
    "beta": ([0.0, 0.4, 1.0, 0.6], {"coef_scale": 0.3, "precision": (12, 2), "mass": (-1, 1)}),
    "binomial": ([0, 1], {"coef_scale": 1.5}),
    "poisson": ([0, 3], LINE),
    "negative_binomial": ([0, 3], LINE | {"dispersion": (3, 6)}),
    "von_mises": (
        [0.3, 3.0],
        {"coef_mean": {"intercept": 3.0}, "coef_scale": 1.0, "kappa": (3, 1)},
    ),
    "categorical": ([0, 1, 2], {"coef_scale": 1.5}),
    "ordinal": ([0, 1, 2, 3], {"coef_scale": 1.0, "gaps": (2, 2)}),
}
FORMS = {
    "plain": lambda: {"chain": pr.DirichletChain("c", 2)},
    "predictor": lambda: {"chain": pr.DirichletChain("c", 2), "X": X},
    "shared": lambda: {"chain": pr.DirichletChain("c", 2), "X": X, "switching": "x0"},
    "breaks": lambda: {"chain": pr.BreakChain("c", 2, stay=(2, 2)), "X": X},
    "unknown": lambda: {"chain": pr.DirichletChain("c", max_states=3)},
    "pooled": lambda: {"chain": pr.DirichletChain("c", 2), "by_series": {"mean": 0.4}},
}


def set_data(step, values):
    """Give every submodel the new observations, and all that it derives from them."""
    for worker in step.workers:
        engine = worker.engine
        series = engine.samplers[0].series
        for block in engine.emissions:
            record = engine.records[block]
            seen = block.observations(Observed(series.y, series.lengths, values.astype(float)))
            fields = block.fields(worker.model, [seen], engine.state.views[block])
            record.y[:] = seen.y.ravel()
            for name in ("extras", "guesses", "log_base"):
                getattr(record, name)[:] = fields[name]
            if record.patterns.size:
                table = np.nan_to_num(np.vstack([record.y, record.rows]), nan=-1)
                record.patterns[:] = np.unique(table, axis=1, return_inverse=True)[1].ravel()


def observations(family, is_panel=False):
    return np.resize(LAWS[family][0], (2, len(X)) if is_panel else len(X))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("family", LAWS)
def test_each_update_keeps_the_joint_law(family, form):
    with pm.Model() as model:
        options = {"trials": 3} if family == "binomial" else {}
        options |= FORMS[form]() | {"prior": pr.GLMPrior(**LAWS[family][1])}
        pr.SwitchingGLM(
            "y", family=family, observed=observations(family, form == "pooled"), **options
        )
        step = pr.SplitMerge() if form == "unknown" else pr.RegimeGibbs()
        assert_keeps_the_joint_law(model, [step], 4000, set_data=set_data)


def _streams(families, is_panel=False, **options):
    columns = np.stack([observations(x, is_panel) for x in families], -1)
    priors = {x: pr.GLMPrior(**LAWS[x][1]) for x in families}
    chain, named = pr.DirichletChain("c", 2), {x: x for x in families}
    pr.SwitchingGLM("y", chain, family=named, prior=priors, observed=columns, **options)


def test_streams_keep_the_joint_law():
    with pm.Model() as model:
        _streams(["gamma", "von_mises", "categorical", "ordinal"], X={"von_mises": X})
        assert_keeps_the_joint_law(model, [pr.RegimeGibbs()], 1500, set_data=set_data)


@pytest.mark.slow
def test_any_hops_keep_the_joint_law():
    with pm.Model() as model:
        _streams(["normal", "poisson"], is_panel=True, by_series={"mean": 0.7})
        step = pr.RegimeGibbs()
        shift, factor = np.array([[0.5], [-0.3]]), np.array([[1.6], [1.2]])
        there_and_back = np.array([[shift, factor], [-shift / factor, 1 / factor]] * 2)
        hops = Hops(np.array([0, 2, 4]), [there_and_back] * 2, [np.array([[-0.5], [0.5]])] * 2)
        step.workers[0].follow(Plan(series_hops={0: hops}))
        assert_keeps_the_joint_law(model, [step], 10_000, set_data=set_data)
        assert step.workers[0].plan.series_hops


@pytest.mark.slow
def test_a_pair_with_two_readings_moves_between_them_in_every_chain():
    """In the sixth pair, either regime can take the seconds in which both speak."""
    with pm.Model():
        laws.nonverbal()
        draws = sample(500, tune=None).posterior["y_t_vocalizing_series_coef"]
    lowest = draws.sel(y_t_vocalizing_logit1_series=6, y_t_vocalizing_symbol=2).min("c_state")
    assert (np.diff(lowest.squeeze() < -3.5).sum(-1) >= 10).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["categorical", "ordinal"])
def test_a_rare_first_symbol_does_not_slow_the_sampler(family):
    rng, path = np.random.default_rng(0), np.repeat([0, 1, 0, 1], 250)
    chances = np.array([[0.4, 0.4, 0.2, 0, 0], [0, 0, 0.2, 0.4, 0.4]])
    y = pd.Series(rng.multinomial(1, chances[path]).argmax(1))
    with pm.Model():
        pr.SwitchingGLM(
            "y", pr.DirichletChain("c", 2), rng.normal(size=1000), family=family, observed=y
        )
        idata = sample(tune=None, regime_gibbs={"sweeps": 4})
    assert pr.efficiency(idata)["min_ess"] > 200
