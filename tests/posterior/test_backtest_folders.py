"""A backtest folder answers for the model that was fitted, and for no other."""

import json
import os
import shutil
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import FromFunctionOp

import pymc_regimes as pr
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.distributions.process import RegimeRV, Structure
from pymc_regimes.posterior.backtesting import legacy_results
from pymc_regimes.posterior.backtesting.model_key import key_of
from tests import saved_fits
from tests.saved_backtests import VERSION, Builder, Y, from_module, plain, run, settings

P = np.array([[0.9, 0.1], [0.2, 0.8]])
OLD = Path(__file__).parents[1] / "saved" / "v1" / "backtest"


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def test_callable_objects_and_module_attributes_get_their_own_answers(tmp_path, monkeypatch):
    first = run(Builder((0.0, 2.0)), tmp_path)
    written = contents(tmp_path)
    pd.testing.assert_frame_equal(run(from_module, tmp_path), first)
    assert contents(tmp_path) == written  # the same model, however it was built
    for build, mu in ((Builder((5.0, 9.0)), (5.0, 9.0)), (from_module, (1.0, 4.0))):
        monkeypatch.setattr(settings, "mu", mu)
        pd.testing.assert_frame_equal(run(build, tmp_path), run(partial(plain, mu=mu), None))


def test_dates_and_settings_are_part_of_the_key_and_damage_is_repaired(tmp_path):
    def backtest(start="2020", **options):
        y = pd.Series(Y, pd.period_range(start, periods=8, freq="Q"))
        return pr.backtest(plain, y, initial=7, folder=tmp_path, progressbar=False, **options)

    first = backtest()
    next(tmp_path.iterdir()).write_text("{")
    pd.testing.assert_frame_equal(backtest(), first)
    backtest("2021"), backtest(prob=0.5), backtest(random_seed=1)
    assert len(contents(tmp_path)) == 4


def shifted(x):
    return x + settings.mu[0]


def custom_logp(value, mu):
    return -((value - mu - settings.mu[0]) ** 2)


def with_mean(mu, **options):
    pr.HiddenMarkov("y", P, pm.Normal.dist(mu + np.arange(2)), observed=Y, **options)


def with_setting(i, add):
    settings.mu = (float(i), 2.0)
    with_mean(add())


def two_draws(i):
    first, second = pm.Normal.dist(), pm.Normal.dist()
    with_mean(pm.CustomDist("m", dist=lambda size: pm.Normal.dist()))
    pm.Deterministic("d", first + [first, second][i])


#: Each makes two models that differ in one thing.
VARIANTS = {
    "constant": lambda i: with_mean(i * 1e-9),
    "data": lambda i: with_mean(pm.Data("x", float(i))),
    "family": lambda i: with_mean([pm.Normal, pm.Laplace][i]("m", 0.0, 1.0)),
    "function": lambda i: with_mean([pt.sin, pt.cos][i](pm.Normal("m"))),
    "index": lambda i: with_mean(pm.Normal("m", shape=2)[i]),
    "transform": lambda i: with_mean(
        pm.Normal("m", transform=pm.distributions.transforms.Interval(-1, 1 + i))
    ),
    "initial value": lambda i: with_mean(pm.Normal("m", initval=float(i))),
    "potential": lambda i: (with_mean(m := pm.Normal("m")), pm.Potential("p", (i + 1.0) * m)),
    "truncation": lambda i: with_mean(pm.Truncated("m", pm.Laplace.dist(0, 1), lower=i)),
    "loop": lambda i: with_mean(
        pytensor.scan(
            lambda x: x * (i + 2.0), outputs_info=pm.Normal("m"), n_steps=2, return_updates=False
        )[-1]
    ),
    "same draw twice": two_draws,
    "custom density": lambda i: with_setting(i, lambda: pm.CustomDist("m", 0.0, logp=custom_logp)),
    "python op": lambda i: with_setting(
        i, lambda: FromFunctionOp(shifted, [pt.dscalar], [pt.dscalar], None)(pm.Normal("m"))
    ),
    "known": lambda i: with_mean(0.0, known=[i] + [np.nan] * 7),
    "end": lambda i: pr.HiddenMarkov("y", pr.Chain(P, end=i), pm.Normal.dist([0, 1]), observed=Y),
    "form": lambda i: pr.SwitchingAR(
        "y", P, [0, 1], [0.5], 1, form=["mean", "intercept"][i], observed=Y
    ),
    "sampler": lambda i: pr.SwitchingNormal("y", P, observed=Y, sampler=["gibbs", "nuts"][i]),
    "order": lambda i: pr.SwitchingNormal(
        "y", pr.DirichletChain("c", 2, order=["mean", "sigma"][i]), observed=Y
    ),
    "prior": lambda i: pr.SwitchingNormal(
        "y", pr.DirichletChain("c", 2, concentration=i + 1), observed=Y
    ),
    "tau": lambda i: pr.SwitchingQuantile("y", P, 0.2 + i / 10, observed=Y),
    "state space": lambda i: pr.StateSpace(
        "y", 1, 1, i + 1, 1, init_mean=0, init_cov=1, observed=Y
    ),
}


def key(name, i):
    with pm.Model() as model:
        VARIANTS[name](i)
    return key_of(model)


@pytest.mark.parametrize("name", VARIANTS)
def test_any_difference_changes_the_key(name, monkeypatch):
    monkeypatch.setattr(settings, "mu", settings.mu)
    assert key(name, 0) == key(name, 0) != key(name, 1)


def all_keys():
    keys = [key_of(saved_fits.build(kind)) for kind in saved_fits.KINDS]
    return keys + [key(name, 0) for name in VARIANTS]


@pytest.mark.slow
def test_keys_are_alike_in_every_process():
    script = f"from {__name__} import all_keys; print(*all_keys())"
    other = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"PYTHONHASHSEED": "123"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=True,
    )
    assert other.stdout.split() == all_keys()


def test_keys_survive_the_renaming_of_private_classes(monkeypatch):
    before = key_of(plain(Y))
    for kind in (Independent, Structure, RegimeRV):
        monkeypatch.setattr(pr, "Moved" + kind.__name__, kind, raising=False)
        monkeypatch.setattr(kind, "__module__", "pymc_regimes")
        kind.__qualname__ = "Moved" + kind.__name__
    try:
        assert key_of(plain(Y)) == before
    finally:
        for kind in (Independent, Structure, RegimeRV):
            kind.__qualname__ = kind.__name__


def test_a_model_that_cannot_be_recognised_is_not_saved(tmp_path):
    def build(y):
        lock = threading.Lock()
        with plain(y) as model:
            op = FromFunctionOp(lambda x: x + lock.locked(), [pt.dscalar], [pt.dscalar], None)
            pm.Deterministic("d", op(pt.constant(np.float64(1))))
        return model

    with pytest.warns(UserWarning, match="1 result.* not saved"):
        assert run(build, tmp_path)["error"].isna().all()
    assert not contents(tmp_path)


@pytest.fixture
def old_folder(tmp_path):
    if not (OLD / VERSION).exists():
        pytest.skip("the first release's file names differ by version of Python")
    return Path(shutil.copytree(OLD / VERSION, tmp_path / "old"))


@pytest.mark.filterwarnings("error:folder holds")
def test_old_results_of_a_plain_function_are_reused(old_folder):
    before = contents(old_folder)
    table = run(plain, old_folder)
    assert table["crps"].tolist() in [json.loads(text)["crps"] for text, _ in before.values()]
    assert table.attrs == {"legacy_origins": 1}
    assert contents(old_folder) == before


@pytest.mark.parametrize("build", [from_module, Builder((5.0, 9.0))], ids=["module", "object"])
def test_old_results_that_may_be_another_models_are_left_alone(build, old_folder, monkeypatch):
    monkeypatch.setattr(settings, "mu", (5.0, 9.0))
    before = contents(old_folder)
    with pytest.warns(UserWarning, match="3 result.* earlier release .* not reused"):
        table = run(build, old_folder)
    pd.testing.assert_frame_equal(table, run(build, None))
    assert before.items() < contents(old_folder).items()


MEANS = pd.Series([0.0, 2.0])


@pytest.mark.parametrize(
    "build",
    [
        lambda y: plain(y, np.load("mu.npy")),
        lambda y: plain(y, (0, y.index[-1].month)),
        lambda y: plain(y["1990":]),
        lambda y: plain(y, MEANS),
        lambda y: plain(y, next(eval("P") for _ in y)),
        lambda y, X: plain(y - X["rain"]),
    ],
)
def test_what_the_old_names_left_out_is_noticed(build):
    assert legacy_results.is_decided(lambda y: plain(y, P[0]), ["rain"])
    assert not legacy_results.is_decided(build, ["rain"])
