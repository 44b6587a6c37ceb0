"""A backtest folder answers for the model that was fitted, and for no other."""

import json
import os
import platform
import shutil
import subprocess
import sys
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
from pymc_regimes.posterior.backtesting import legacy
from pymc_regimes.posterior.backtesting.model_key import model_key
from tests import saved_fits
from tests.saved_backtests import (
    VERSION,
    VERSIONS,
    Builder,
    Y,
    from_module,
    plain,
    run,
    run_all,
    settings,
)

P = np.array([[0.9, 0.1], [0.2, 0.8]])
OLD = Path(__file__).parents[1] / "saved" / "v1" / "backtest"
SECOND = Path(__file__).parents[1] / "saved" / "backtest-8f9f6c6"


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
    "distant bound": lambda i: with_mean(pt.clip(pm.Normal("m"), -50, 50 + i)),
    "prior of a whole number": lambda i: with_mean(
        pm.Categorical("k", [0.6, 0.1 + i / 5, 0.3 - i / 5])
    ),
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
    return model_key(model)


@pytest.mark.parametrize("name", VARIANTS)
def test_any_difference_changes_the_key(name, monkeypatch):
    monkeypatch.setattr(settings, "mu", settings.mu)
    assert key(name, 0) == key(name, 0) != key(name, 1)


def all_keys():
    keys = [model_key(saved_fits.build(kind)) for kind in saved_fits.KINDS]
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


@pytest.fixture
def old_folder(tmp_path):
    if not (OLD / VERSION).exists():
        pytest.skip("the first release's file names differ by version of Python")
    return Path(shutil.copytree(OLD / VERSION, tmp_path / "old"))


@pytest.mark.filterwarnings("error:folder holds")
def test_old_results_of_a_plain_function_are_reused(old_folder):
    before = contents(old_folder)
    for build in (plain, from_module):  # the second finds them under their new name
        table = run(build, old_folder)
        assert table["crps"].tolist() in [json.loads(text)["crps"] for text, _ in before.values()]
        assert table.attrs == {"legacy_origins": 1}
        assert before.items() < contents(old_folder).items()


def second_release(tmp_path):
    if not (SECOND / VERSIONS).exists():
        pytest.skip("the second release's file names differ by version of Python and PyMC")
    return Path(shutil.copytree(SECOND / VERSIONS, tmp_path / "old"))


def test_results_of_the_second_release_are_reused_and_copied(tmp_path, monkeypatch):
    before = contents(folder := second_release(tmp_path))
    monkeypatch.setattr("pymc_regimes.posterior.backtesting.backtest.forecast", None)
    saved = [json.loads(text)["crps"] for name, (text, _) in before.items() if "scores" in name]
    tables = run_all(folder)
    assert sorted(table["crps"].tolist() for table in tables) == sorted(saved)
    assert before.items() < contents(folder).items()
    for name in before:
        (folder / name).unlink()
    assert all(map(pd.DataFrame.equals, run_all(folder), tables))


PRINT_KEYS = """
import json, sys
from pymc_regimes.posterior.backtesting.legacy import second_key
from tests.saved_fits import build
print(json.dumps({kind: second_key(build(kind)) for kind in sys.argv[1:]}))
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the keys were taken on x86")
def test_every_model_keeps_the_key_that_the_second_release_gave_it(tmp_path):
    keys = json.loads((second_release(tmp_path) / "keys.json").read_text())
    # Some default priors come from least squares, whose last bits depend on the BLAS kernels.
    same_kernels = os.environ | {"OPENBLAS_CORETYPE": "Haswell"}
    command, root = [sys.executable, "-c", PRINT_KEYS, *keys], Path(__file__).parents[2]
    assert json.loads(subprocess.check_output(command, env=same_kernels, cwd=root)) == keys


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
    assert legacy.is_decided(lambda y: plain(y, P[0]), ["rain"])
    assert not legacy.is_decided(build, ["rain"])
