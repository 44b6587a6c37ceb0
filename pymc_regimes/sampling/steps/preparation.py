"""Listing the kernels that a sampler will need, so that other cores can compile some."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np
from numba import typeof

from pymc_regimes._threads import thread_count
from pymc_regimes.kernels.compiler.ahead import Job, compiling_ahead
from pymc_regimes.kernels.compiler.record import Program, jobs_of
from pymc_regimes.sampling.engine import labels, moves
from pymc_regimes.sampling.engine.engine import Engine
from pymc_regimes.sampling.modes import jumps
from pymc_regimes.sampling.modes.proposals import Mode, make_mixture


def _exploring(engine: Engine) -> list[Job]:
    """List the kernels that an exploration calls, with the jumps that it is likely to need."""
    shared, program = typeof(engine.shared), typeof(Program().addresses)
    one, two, three = (typeof(np.empty((1,) * n_axes)) for n_axes in (1, 2, 3))
    jobs: list[Job] = [(moves.collect, (shared, program, two, three, one, one))]
    if engine.is_symmetric:
        jobs.append((labels.renumber, (shared, two, three, two, two)))
    features = engine.features
    mode = Mode(engine.state.values, np.arange(1), np.zeros(1), np.eye(1), features, features)
    return [*jobs, (jumps.jump, (typeof(make_mixture(engine, [mode], [1.0])),))]


def preparing(
    engine: Engine, programs: Sequence[Program], explores: bool
) -> AbstractContextManager[None]:
    """Give a context in which to first run the engine's kernels, and some programs."""
    jobs = [*jobs_of(engine.shared, *programs), *(_exploring(engine) if explores else ())]
    return compiling_ahead(jobs, thread_count())
