"""Small conveniences for driving models in tests."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path
from unittest import SkipTest

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_regimes._compat import from_groups
from pymc_regimes._graph import NUMPY_MODE
from tests.oracles import central_differences

SHARED_DATA = Path(os.environ.get("REGIMES_DATA", Path(__file__).parents[2] / "shared" / "data"))


def shared_table(name, **options):
    """Read a data set that may not be shipped, or skip."""
    path = SHARED_DATA / f"{name}.csv"
    if not path.exists():
        raise SkipTest(f"{name}.csv may not be redistributed; point REGIMES_DATA to its folder")
    return pd.read_csv(path, **options)


def run_script(folder, text, **environment):
    (script := folder / "script.py").write_text(textwrap.dedent(text))
    options = {"capture_output": True, "text": True, "env": os.environ | environment}
    return subprocess.run([sys.executable, script], **options)


def evaluate(tensor):
    return tensor.eval(mode=NUMPY_MODE)


def observed_logp(model, point=None):
    """The likelihood alone, with no compiler to wait for."""
    logp = model.compile_logp(model.observed_RVs, mode=NUMPY_MODE)
    return float(logp(point or model.initial_point()))


def draw(rv, draws, seed=0):
    return pm.draw(rv, draws, random_seed=seed, mode=NUMPY_MODE)


def assert_gradient_matches_differences(model, mode=NUMPY_MODE, seed=0):
    rng = np.random.default_rng(seed)
    point = {k: v + 0.2 * rng.normal(size=v.shape) for k, v in model.initial_point().items()}
    logp = model.compile_logp(mode=NUMPY_MODE)
    with np.errstate(all="ignore"):
        expected = [
            central_differences(lambda x, name=name: logp(point | {name: x}), value).ravel()
            for name, value in point.items()
        ]
        gradient = model.compile_dlogp(mode=mode)(point)
    assert np.isfinite(gradient).all()
    np.testing.assert_allclose(gradient, np.concatenate(expected), rtol=1e-5, atol=1e-6)


def fit_of(**draws):
    """Assemble a one-chain fit from arrays whose first axis is the draw."""
    variables = {
        name: (
            ("chain", "draw", *(f"{name}_{i}" for i in range(np.ndim(x) - 1))),
            np.array(x)[None],
        )
        for name, x in draws.items()
    }
    return from_groups({"posterior": xr.Dataset(variables)})


def sample(draws=500, tune=300, chains=2, seed=1, **options):
    defaults = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}
    defaults |= {} if tune is None else {"tune": tune}  # PyMC 5 takes no None
    return pm.sample(draws, chains=chains, random_seed=seed, **defaults | options)
