"""A trial of all that leans on numba's internals: records, calls by address, and the cache.

Vector code needs none, since LLVM refuses to compile what it cannot run.
"""

import numpy as np

from pymc_regimes._typing import Fields
from pymc_regimes.kernels.compiler.jit import exact_kernel, fallback
from pymc_regimes.kernels.compiler.record import Program, Randomness, Record


@fallback
def _corner(record: Fields) -> float:
    return record.table[1, 0]


@exact_kernel
def _read_and_write(record: Fields) -> float:
    record.number = record.rng.random()
    return _corner(record)


def run() -> None:
    """Raise an error unless a small program gives what it should."""
    randomness = Randomness()
    randomness.use(np.random.default_rng(0))
    record = Record(number=0.0, table=np.arange(6.0).reshape(2, 3), rng=randomness)
    found = Program([(_read_and_write, record)])(), float(record.number)
    if found != (expected := (3.0, np.random.default_rng(0).random())):
        raise ArithmeticError(f"a trial gave {found} in place of {expected}")
