"""A cached kernel is never stale, and never another's."""

import importlib
import inspect
import pkgutil
from pathlib import Path

import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile
from numba.core.dispatcher import Dispatcher

import pymc_regimes as pr
from pymc_regimes.kernels.compiler import jit

MODULES = [x.name for x in pkgutil.walk_packages(pr.__path__, "pymc_regimes.")]


def test_every_source_that_a_kernel_uses_is_in_its_key():
    n_kernels = 0
    for module in map(importlib.import_module, MODULES):
        for kernel in vars(module).values():
            if isinstance(kernel, Dispatcher) and kernel.__module__ == module.__name__:
                sources, n_kernels = jit.sources_of(Path(module.__file__)), n_kernels + 1
                assert {"jit.py", "record.py"} <= {path.name for path in sources}
                for name in kernel.py_func.__code__.co_names:
                    home = inspect.getmodule(vars(module).get(name))
                    if home is not None and home.__name__.startswith("pymc_regimes"):
                        assert Path(home.__file__) in sources, (kernel, name)
    assert n_kernels > 100


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Give a function that imports a kernel afresh, as a new process would."""
    monkeypatch.setattr(jit, "_PACKAGE", tmp_path)
    monkeypatch.setattr(jit, "source_hash", jit.source_hash.__wrapped__)
    (tmp_path / "helper.py").write_text("FACTOR = 2")
    (path := tmp_path / "scaling.py").write_text(
        '"""\nfrom pymc_regimes.helper import FACTOR\n"""\n'
        "def scale(width):\n    return FACTOR * len(width)\n"
    )

    def fresh():
        namespace = {"__name__": __name__}
        for file in (tmp_path / "helper.py", path):
            exec(compile(file.read_text(), file, "exec"), namespace)
        return jit.kernel(namespace["scale"])

    return fresh


def test_a_change_to_an_imported_file_is_compiled(load, tmp_path):
    assert load()((0, 0)) == 4
    (tmp_path / "helper.py").write_text("FACTOR = 5")
    assert load()((0, 0)) == 10


def test_processes_that_fill_an_empty_cache_at_once_leave_it_sound(load, tmp_path, monkeypatch):
    # The worst order: each reads the empty cache before any has written to it.
    with monkeypatch.context() as racing:
        racing.setattr(IndexDataCacheFile, "_load_index", lambda _: {})
        for size in (1, 2, 3):
            load()((0,) * size)
    later = load()
    np.testing.assert_array_equal([later((0,) * size) for size in (1, 2, 3)], [2, 4, 6])
    assert sum(later.stats.cache_hits.values()) == 3
