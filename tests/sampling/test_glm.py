"""The updates that all regressions share, tried on a law with no update of its own."""

import numpy as np
import pymc as pm
import pytest

import pymc_regimes as pr
from tests.battery.test_new_law import SwitchingLogistic
from tests.mcmc import assert_keeps_the_joint_law

X = np.array([[-1.0, 0.3], [0.5, -1.2], [2.0, 0.8], [1.0, 0.1], [-0.4, 1.5]])
Y = np.array([0.2, -1.0, 2.5, 0.7, 1.1])
CHAINS = {
    "fixed": lambda: pr.DirichletChain("c", 2),
    "breaks": lambda: pr.BreakChain("c", 2, stay=(2, 2)),
    "unknown": lambda: pr.DirichletChain("c", max_states=3),
}


@pytest.mark.parametrize(
    ("chain", "switching", "size"),
    [
        ("fixed", ["mean", "x0"], 1500),
        *(
            pytest.param(chain, switching, 15_000, marks=pytest.mark.slow)
            for chain in CHAINS
            for switching in (None, ["mean"], ["x1", "sigma"])
        ),
    ],
)
def test_metropolis_with_selection_keeps_the_joint_law(chain, switching, size):
    with pm.Model() as model:
        SwitchingLogistic("y", CHAINS[chain](), X, switching=switching, select=True, observed=Y)
        step = pr.SplitMerge() if chain == "unknown" else pr.RegimeGibbs()
        assert_keeps_the_joint_law(model, [step], size)
