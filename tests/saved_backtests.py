"""Small backtests whose folders later releases must keep opening.

``tests/saved/v1/backtest`` holds what the first release wrote for `plain`, `from_module` and
`Builder`. ``tests/saved/backtest-8f9f6c6`` holds what the second wrote for `run_all`, and the key
that it gave each of `tests.saved_fits.KINDS`. Their names hold bytecode and graphs, so there is a
folder for each version of Python, and for the second also of PyMC and PyTensor.
"""

import sys
from types import ModuleType

import numpy as np
import pandas as pd
import pymc as pm
import pytensor

import pymc_regimes as pr

Y = np.array([0.1, -0.3, 0.2, 2.1, 1.8, 2.4, 0.3, -0.1])
VERSION = f"py{sys.version_info.major}{sys.version_info.minor}"
VERSIONS = f"{VERSION}-pymc{pm.__version__}-pytensor{pytensor.__version__}"
settings = ModuleType("settings")
settings.mu = (0.0, 2.0)


def plain(y, mu=(0.0, 2.0)):
    with pm.Model() as model:
        pr.HiddenMarkov("y", [[0.9, 0.1], [0.2, 0.8]], pm.Normal.dist(np.array(mu)), observed=y)
    return model


def from_module(y):
    return plain(y, settings.mu)


class Builder:
    def __init__(self, mu):
        self.mu = mu

    def __call__(self, y):
        return plain(y, self.mu)


def run(build, folder):
    return pr.backtest(build, Y, initial=7, folder=folder, progressbar=False)


def regression(y, X):
    with pm.Model() as model:
        pr.SwitchingRegression("y", pr.DirichletChain("c", 2), X, observed=y)
    return model


def run_all(folder):
    y = pd.Series(Y, pd.period_range("2020", periods=8, freq="Q"))
    options = {"X": y.to_frame("x") ** 2, "sample_kwargs": {"draws": 50, "tune": 50}}
    fitted = pr.backtest(regression, y, initial=7, folder=folder, progressbar=False, **options)
    return [run(Builder((0.0, 2.0)), folder), run(Builder((5.0, 9.0)), folder), fitted]
