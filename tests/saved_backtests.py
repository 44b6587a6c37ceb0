"""Small backtests whose folders later releases must keep opening.

``tests/saved/v1/backtest`` holds what the first release wrote for them. Its file names hold
bytecode, so there is a folder for each version of Python.
"""

import sys
from types import ModuleType

import numpy as np
import pymc as pm

import pymc_regimes as pr

Y = np.array([0.1, -0.3, 0.2, 2.1, 1.8, 2.4, 0.3, -0.1])
VERSION = f"py{sys.version_info.major}{sys.version_info.minor}"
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


if __name__ == "__main__":
    for build in (plain, from_module, Builder((0.0, 2.0))):
        run(build, f"{sys.argv[1]}/{VERSION}")
