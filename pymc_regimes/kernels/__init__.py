"""Numba functions on plain arrays, knowing nothing of PyMC.

Importing numba is slow, so the layers above write ``kernels.inference.smooth(...)``
and a submodule loads on first use. That also keeps compiled functions out of
pickles, which would carry them to other processes without their disk cache.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import Any


def __getattr__(name: str) -> Any:
    if find_spec(f"{__name__}.{name}") is None:
        raise AttributeError(name)
    return import_module(f"{__name__}.{name}")
