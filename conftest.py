"""Settings shared by the tests and the docstring examples."""

import logging

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import settings

import pymc_regimes as pr
from pymc_regimes._compat import IS_PYMC_6

plt.switch_backend("agg")
logging.getLogger("pymc").setLevel(logging.ERROR)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def _compile_graphs_whole():
    """Have numba optimise a PyTensor graph once, and not again at each Op and level of nesting.

    Few Ops recur in the tests' many models, so only whole graphs are worth caching.
    """
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys
    from pytensor.link.numba.dispatch import basic

    from pymc_regimes.kernels.compiler.library import Library

    def njit(*args, **options):
        is_part = options.get("no_cpython_wrapper", False)
        return plain_njit(*args, **options | ({"cache": False} if is_part else {}))

    plain_njit, basic._njit = basic._njit, njit
    rtsys.initialize(cpu_target.target_context)
    cpu_target.target_context.codegen()._library_class = Library


if IS_PYMC_6:
    _compile_graphs_whole()


@pytest.fixture(autouse=True)
def _examples_namespace(doctest_namespace):
    doctest_namespace.update(np=np, pd=pd, pm=pm, pr=pr)
    yield
    plt.close("all")
