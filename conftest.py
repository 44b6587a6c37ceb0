"""Settings shared by the tests and the docstring examples."""

import gc
import logging

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from hypothesis import settings

import pymc_regimes as pr
from pymc_regimes._compat import IS_PYMC_6

plt.switch_backend("agg")
logging.getLogger("pymc").setLevel(logging.ERROR)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Building graphs is most of the suite's work, and these two take a tenth off it.
pytensor.config.traceback__limit = 0
gc.set_threshold(100_000, 50, 100)

#: These lean on what differs between the PyMC generations. Under PyMC 5 the rest count as slow.
BOTH_GENERATIONS = (
    "pymc_regimes",
    "tests/battery/test_fits.py",
    "tests/distributions/test_distributions.py",
    "tests/inputs/test_containers.py",
    "tests/ops",
    "tests/posterior/test_backtest",
    "tests/posterior/test_comparison.py",
    "tests/posterior/test_summary.py",
    "tests/sampling/test_pymc_tools.py",
    "tests/test_",
)


def pytest_itemcollected(item: pytest.Item) -> None:
    if IS_PYMC_6:
        return
    is_kept = item.get_closest_marker("quick") or item.nodeid.startswith(BOTH_GENERATIONS)
    if not is_kept or item.get_closest_marker("slow_on_pymc5"):
        item.add_marker("slow")


@pytest.fixture(autouse=True)
def _examples_namespace(doctest_namespace):
    doctest_namespace.update(np=np, pd=pd, pm=pm, pr=pr)
    yield
    plt.close("all")
