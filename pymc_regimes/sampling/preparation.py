"""Compiling at once, and so on several cores, the kernels that a sampler is sure to need."""

from collections.abc import Sequence

import numpy as np
from numba import typeof

from pymc_regimes._threads import thread_count
from pymc_regimes.kernels.compiler.ahead import Job, compile_all
from pymc_regimes.kernels.record import Program, jobs_of
from pymc_regimes.sampling import jumps, labels, moves
from pymc_regimes.sampling.engine import Engine
from pymc_regimes.sampling.modes import Mode, make_library


def _exploring(engine: Engine) -> list[Job]:
    """List the kernels that every exploration calls from Python."""
    shared, program = typeof(engine.shared), typeof(Program().addresses)
    one, two, three = (typeof(np.empty((1,) * n_axes)) for n_axes in (1, 2, 3))
    jobs: list[Job] = [(moves.collect, (shared, program, two, three, one, one))]
    if engine.is_symmetric:
        jobs.append((labels.renumber, (shared, two, three, two, two)))
    return jobs


def any_jump(engine: Engine) -> Program:
    """Give a program of jumps that is fit only to be compiled."""
    features = engine.features
    mode = Mode(engine.state.values, np.arange(1), np.zeros(1), np.eye(1), features, features)
    return Program([(jumps.jump, make_library(engine, [mode], [1.0]))])


def prepare(engine: Engine, programs: Sequence[Program], explores: bool) -> None:
    """Compile the engine's kernels, and those of some programs."""
    jobs = [*jobs_of(*programs, engine.shared), *(_exploring(engine) if explores else ())]
    jobs.sort(key=lambda job: not job[0].__module__.startswith(__package__))  # families last
    compile_all(jobs, thread_count())
