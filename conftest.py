"""Settings shared by the tests and the docstring examples."""

import logging

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import settings

import pymc_regimes as pr

plt.switch_backend("agg")
logging.getLogger("pymc").setLevel(logging.ERROR)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _examples_namespace(doctest_namespace):
    doctest_namespace.update(np=np, pd=pd, pm=pm, pr=pr)
    yield
    plt.close("all")
