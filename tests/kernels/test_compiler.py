"""Our own way of compiling gives numba's answers, and gives way to numba when it must."""

import importlib
import logging
import os
import sys
from pathlib import Path

import cloudpickle
import llvmlite
import numba
import numpy as np
import pytest
from numba.core.errors import TypingError
from numba.core.registry import CPUDispatcher
from pymc_regimes.kernels.compiler import plain
from pymc_regimes.kernels.compiler.ahead import compile_all

from pymc_regimes.kernels import jit

SOURCE = """
import numpy as np
from pymc_regimes.kernels.jit import exact_kernel, fallback, inlined, kernel

@inlined
def square(x):
    return x * x

@kernel
def squares(x):
    total = 0.0
    for i in range(x.size):
        total += square(x[i])
    return total

@fallback
def rescaled_norm(x) -> float:
    if x[0] == np.inf:
        raise ValueError("infinite")
    total = 0.0
    for i in range(x.size):
        total += square(x[i] / x[0])
    return x[0] * np.sqrt(total)

@exact_kernel
def norm(x):
    total = squares(x.copy())
    return np.sqrt(total) if total < 1e300 else rescaled_norm(x)
"""
SIDES = np.array([3.0, 4.0])
Kernel = jit._own_compiler()
ours_only = pytest.mark.skipif(Kernel is None, reason="numba works alone here")


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Give a function that imports the kernels afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(jit, "_own_compiler", jit._own_compiler.__wrapped__)
    monkeypatch.syspath_prepend(tmp_path)
    if Kernel:
        monkeypatch.setattr(Kernel, "has_failed", False)
    (tmp_path / "norms.py").write_text(SOURCE)

    def fresh():
        sys.modules.pop("norms", None)
        return importlib.import_module("norms")

    yield fresh
    sys.modules.pop("norms", None)


def assert_works(module):
    assert module.norm(SIDES) == pytest.approx(5)
    assert module.norm(1e200 * SIDES) == pytest.approx(5e200)
    with pytest.raises(ValueError, match="infinite"):
        module.norm(np.inf * SIDES)


def test_a_first_run_says_once_that_it_compiles_and_a_second_compiles_nothing(load, caplog):
    caplog.set_level(logging.INFO, "pymc")
    for n_notices in (1, 0):
        plain.announce.cache_clear()
        caplog.clear()
        assert_works(module := load())
        assert caplog.text.count("Compiling") == n_notices
    assert not module.norm.stats.cache_misses


def test_a_fallback_is_compiled_only_when_it_is_reached(load):
    module = load()
    module.norm(SIDES)
    assert not module.rescaled_norm.kernel.overloads
    module.norm(1e200 * SIDES)
    assert module.rescaled_norm.kernel.overloads


@pytest.mark.parametrize(
    "place",
    [
        (numba, "__version__", "0.62.1"),
        (numba, "__version__", "0.68.0rc1"),
        (numba, "__version__", "1.0.0"),
        (llvmlite, "__version__", "0.99.0"),
        (sys, "platform", "darwin"),
        (sys, "platform", "win32"),
        (jit.platform, "machine", lambda: "aarch64"),
        (os, "environ", {"PYMC_REGIMES_PLAIN_NUMBA": "1"}),
    ],
    ids=lambda place: place[1],
)
def test_numba_works_alone_wherever_ours_is_untested(place, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(*place)
        chosen = jit._own_compiler.__wrapped__()
    assert chosen is None


@ours_only
def test_numba_alone_gives_the_answers_beside_our_cache(load, monkeypatch):
    assert_works(load())
    with monkeypatch.context() as broken:
        broken.setitem(sys.modules, Kernel.__module__, None)
        module = load()
    assert type(module.norm) is CPUDispatcher
    assert_works(module)
    assert_works(load())


@ours_only
@pytest.mark.parametrize("step", ["of", "assemble", "_load"])
@pytest.mark.parametrize("is_by_address", [False, True])
def test_numba_takes_over_when_ours_fails(step, is_by_address, load, monkeypatch, caplog):
    def fail(*_):
        raise AttributeError("moved")

    caplog.set_level(logging.WARNING, "pymc")
    module = load()
    assert module.squares(SIDES) == 25  # a callee that ours compiled before it failed
    monkeypatch.setattr(f"pymc_regimes.kernels.compiler.pieces.Piece.{step}", fail)
    if is_by_address:
        assert plain.address_of(module.norm, (numba.typeof(SIDES),))
    assert_works(module)
    assert type(module.norm) is type(module.squares) is CPUDispatcher
    assert caplog.text.count("numba's own takes over") == 1


@ours_only
def test_a_mistake_in_a_kernel_is_not_a_failure_of_the_compiler(load):
    module = load()
    with pytest.raises(TypingError):
        module.norm(1.0)
    assert not Kernel.has_failed
    assert_works(module)


@ours_only
def test_a_tuned_loop_stays_tuned_in_a_plain_caller(load):
    module = load()
    module.norm(SIDES)
    caller, callee = (
        x.overloads[numba.typeof(SIDES),].library.piece for x in (module.norm, module.squares)
    )
    assert callee.is_short
    assert callee in caller.needs


def test_a_function_of_ones_own_can_call_a_kernel(load):
    load().norm(SIDES)
    norm = load().norm
    twice = numba.njit(lambda x: 2 * norm(x.copy()))
    assert [twice(SIDES), twice(1e200 * SIDES)] == pytest.approx([10, 1e201])


def test_a_kernel_typed_into_a_notebook_runs_and_travels_by_pickle():
    exec(compile("def last(x): return x[-1]", "<cell>", "exec"), namespace := {"__name__": "cell"})
    last = jit.kernel(namespace["last"])
    pickled = cloudpickle.dumps(last)
    del last._memo[last._uuid]  # as in another process
    assert (copy := cloudpickle.loads(pickled)) is not last
    assert last(SIDES) == copy(SIDES) == 4


def test_a_damaged_cache_is_compiled_again(load):
    assert_works(module := load())
    files = list(Path(module.norm.stats.cache_path).glob("*.nbc"))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:100])
    assert_works(load())


@pytest.mark.parametrize(
    "step", ["_CacheLocator.ensure_cache_path", "IndexDataCacheFile._save_data"]
)
def test_kernels_run_with_nowhere_to_write(step, load, monkeypatch, tmp_path):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(f"numba.core.caching.{step}", refuse)
    assert_works(load())
    assert not list(tmp_path.rglob("*.nbc"))


@ours_only
def test_processes_that_compile_side_by_side_leave_a_cache_that_serves_a_later_run(load):
    sides = [SIDES.astype(kind) for kind in ("f8", "f4", "i8", "i4")]
    module = load()
    compile_all([(module.norm, (numba.typeof(x),)) for x in sides], n_cores=2)
    later = load()
    assert [later.norm(x) for x in sides] == pytest.approx([5] * 4)
    assert not later.norm.stats.cache_misses
