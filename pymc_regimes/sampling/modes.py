"""Student laws fitted to runs of the engine, from which `jumps` proposes."""

from collections.abc import Sequence
from math import lgamma
from typing import Any, NamedTuple

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.record import Record
from pymc_regimes.sampling import jumps
from pymc_regimes.sampling.engine import Engine, Trace
from pymc_regimes.sampling.moves import log_density
from pymc_regimes.sampling.state import REST, WHOLE

_SHRINKAGE = 0.25
_EVIDENCE_DRAWS = 60


class Mode(NamedTuple):
    """A Student law around one run, at one count and choice of predictors.

    Attributes
    ----------
    template : a state of the run
    used : the entries that it proposes
    mean, root : their location and the Cholesky factor of their scale, in `jumps.coordinates`
    typical, spread : of the features, by which it numbers the regimes
    """

    template: Floats
    used: Ints
    mean: Floats
    root: Floats
    typical: Floats
    spread: Floats


def align(engine: Engine, trace: Trace) -> tuple[Floats, Floats]:
    """Renumber a run's draws to agree, since it may have swapped labels; describe its regimes."""
    for _ in range(3):
        reference = trace.features.mean(0), np.maximum(trace.features.std(0), 1e-150)
        if engine.is_symmetric:
            jumps.align(engine.shared, trace.values, trace.features, *reference)
    return reference


def fit_mode(engine: Engine, trace: Trace) -> Mode:
    """Fit a law to a run. It leaves the engine at one of the draws."""
    reference, state = align(engine, trace), engine.state
    state.values[:] = trace.values[-1]
    used = np.flatnonzero(state.in_use() & ~np.isin(state.kinds, (REST, WHOLE)))
    points = jumps.coordinates(trace.values, state.kinds)[:, used]
    scales = np.maximum(points.std(0), 1e-150)
    standard = (points - points.mean(0)) / scales
    correlation = (1 - _SHRINKAGE) * standard.T @ standard / len(points)
    root = np.linalg.cholesky(correlation + _SHRINKAGE * np.eye(used.size)) * scales[:, None]
    return Mode(trace.values[-1].copy(), used, points.mean(0), root, *reference)


def _stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    stacked = np.zeros((len(arrays), *np.max([x.shape for x in arrays], 0)), arrays[0].dtype)
    for row, x in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, x.shape))] = x
    return stacked


def make_library(engine: Engine, modes: Sequence[Mode], chances: Any, n_tries: int = 1) -> Record:
    """Give the record from which `jumps` proposes each mode with its chance."""
    nu, sizes = jumps.DEGREES_OF_FREEDOM, np.array([mode.used.size for mode in modes])
    log_norms = [
        lgamma((nu + n) / 2)
        - lgamma(nu / 2)
        - n / 2 * np.log(nu * np.pi)
        - np.log(x.root.diagonal()).sum()
        for n, x in zip(sizes, modes, strict=True)
    ]
    return Record(
        shared=engine.shared,
        sizes=sizes,
        chances=np.array(chances, float),
        log_norms=np.log(chances) + log_norms,
        whiten=_stack([np.linalg.inv(mode.root) for mode in modes]),
        terms=np.empty(len(modes)),
        n_tries=n_tries,
        **dict(zip(Mode._fields, map(_stack, zip(*modes, strict=True)), strict=True)),
    )


def log_evidence(engine: Engine, mode: Mode) -> float:
    """Estimate a mode's mass roughly, by importance sampling."""
    library, shared = make_library(engine, [mode], [1.0]), engine.shared
    weights = [
        log_density(shared) - jumps.log_proposal(library)
        for _ in range(_EVIDENCE_DRAWS)
        if jumps.propose(library, 0)
    ]
    return np.logaddexp.reduce(weights, initial=-np.inf) - np.log(_EVIDENCE_DRAWS)
