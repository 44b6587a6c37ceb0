"""Compiling: once, only what is reached, on other cores too, and with a clear refusal."""

import importlib
import logging
import sys
from pathlib import Path

import cloudpickle
import numba
import numpy as np
import pytest

from pymc_regimes import kernels
from pymc_regimes.kernels.compiler import ahead, caching, jit
from pymc_regimes.kernels.compiler.record import Program, Randomness, Record, repeat
from pymc_regimes.kernels.numerics import simplex

SOURCE = """
import numpy as np
from pymc_regimes.kernels.compiler.jit import exact_kernel, fallback, inlined, kernel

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


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Give a function that imports the kernels afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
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
        caching.announce.cache_clear()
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


def test_a_helper_leaves_in_the_cache_what_this_process_then_loads(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    helpers, start = [], ahead.subprocess.Popen
    monkeypatch.setattr(
        ahead.subprocess, "Popen", lambda *x, **y: helpers.append(start(*x, **y)) or helpers[-1]
    )
    free = np.zeros((1, 2))
    with ahead.compiling_ahead([(simplex.from_simplex, (numba.typeof(free),))], n_cores=2):
        assert not helpers  # none starts until something has to be compiled
        numba.njit(lambda: 0)()
        assert [x.wait() for x in helpers] == [0]
    later = importlib.util.module_from_spec(simplex.__spec__)
    simplex.__spec__.loader.exec_module(later)
    np.testing.assert_allclose(later.from_simplex(free), 1 / 3)
    assert later.from_simplex.stats.cache_hits


def test_a_program_calls_plain_python_with_the_record_and_passes_on_its_errors():
    def update(record):
        if record.total[0] > 2:
            raise KeyError("enough")
        record.total[:] += 1, record.rng.generator.random()
        return 0.5

    (randomness := Randomness()).use(np.random.default_rng(1))
    record, means = Record(total=np.zeros(2), rng=randomness), np.zeros(1)
    program = Program([(update, record)])
    repeat(program.addresses, 3, means)
    np.testing.assert_allclose(record.total, [3, np.random.default_rng(1).random(3).sum()])
    assert means == pytest.approx([0.5])
    with pytest.raises(KeyError, match="enough"):
        program()


@pytest.mark.parametrize("fault", ["an internal has moved", "a record is misread"])
def test_a_numba_that_works_otherwise_is_refused_in_plain_words(fault, monkeypatch):
    kernels.require_compiler()
    if fault == "an internal has moved":
        monkeypatch.setitem(sys.modules, "pymc_regimes.kernels.compiler.self_test", None)
    else:
        monkeypatch.setattr(Program, "__call__", lambda _: 1.0)
    kernels._run_self_test.cache_clear()
    with pytest.raises(RuntimeError, match=f"do not work with numba {numba.__version__}"):
        kernels.require_compiler()
