"""Student laws fitted to draws of the engine, from which `jumps` proposes."""

from collections.abc import Sequence
from math import lgamma
from typing import Any, NamedTuple

import numpy as np

from pymc_regimes._angles import unwrapped
from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.record import Record
from pymc_regimes.sampling.engine.engine import Engine
from pymc_regimes.sampling.engine.labels import align
from pymc_regimes.sampling.engine.moves import log_density
from pymc_regimes.sampling.engine.state import ANGLE, REST, WHOLE
from pymc_regimes.sampling.engine.trace import Trace
from pymc_regimes.sampling.modes import jumps

_EVIDENCE_DRAWS = 60


class Mode(NamedTuple):
    """A Student law fitted to one pool, and so at one count and choice of predictors.

    Attributes
    ----------
    template : a state of the pool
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


def coordinates(engine: Engine, trace: Trace) -> Floats:
    """Give aligned draws in `jumps.coordinates`, with each angle in one piece."""
    kinds = engine.state.kinds
    points = jumps.coordinates(trace.values, kinds)
    points[:, kinds == ANGLE] = unwrapped(points[:, kinds == ANGLE])
    return points


def fit_mode(engine: Engine, trace: Trace) -> Mode:
    """Align a pool's draws, and fit a law to them. It leaves the engine at the last."""
    align(engine, trace)
    state = engine.state
    state.values[:] = trace.values[-1]
    used = np.flatnonzero(state.in_use() & ~np.isin(state.kinds, (REST, WHOLE)))
    points = coordinates(engine, trace)[:, used]
    scales = np.maximum(points.std(0), 1e-100)
    standard = (points - points.mean(0)) / scales
    # The fewer the draws, the more the correlations shrink; least within a row of coefficients.
    shrinkage = min(used.size / len(points), 1.0)
    kept = np.where(state.rows[used] == state.rows[used, None], 1.0 - 1e-9, 1.0 - shrinkage)
    correlation = kept * (standard.T @ standard) / len(points)
    if len(points) < 3 * used.size:
        correlation *= 1.0 - shrinkage
    np.fill_diagonal(correlation, 1.0)
    root = np.linalg.cholesky(correlation) * scales[:, None]
    return Mode(trace.values[-1].copy(), used, points.mean(0), root, *trace.typical)


def assign(engine: Engine, modes: Sequence[Mode], chances: Floats, trace: Trace) -> Ints:
    """Say which mode is likeliest to propose each draw; -1 if none can."""
    mixture, owners = make_mixture(engine, modes, chances), []
    for engine.state.values[:] in trace.values:
        owners.append(mixture.terms.argmax() if jumps.log_proposal(mixture) > -np.inf else -1)
    return np.array(owners)


def _stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    stacked = np.zeros((len(arrays), *np.max([x.shape for x in arrays], 0)), arrays[0].dtype)
    for row, x in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, x.shape))] = x
    return stacked


def make_mixture(engine: Engine, modes: Sequence[Mode], chances: Any, n_tries: int = 1) -> Record:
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


def log_evidence(engine: Engine, run: Trace) -> float:
    """Estimate the mass around a run roughly, by bridge sampling from a law fitted to it."""
    mixture, shared = make_mixture(engine, [fit_mode(engine, run)], [1.0]), engine.shared
    drawn, seen = np.full((2, _EVIDENCE_DRAWS), -np.inf)
    for i, row in enumerate(np.linspace(0, len(run) - 1, _EVIDENCE_DRAWS).astype(int)):
        shared.values[:] = run.values[row]
        seen[i] = run.density[row] - jumps.log_proposal(mixture)
        if jumps.propose(mixture, 0):
            drawn[i] = log_density(shared) - jumps.log_proposal(mixture)
    estimate = float(np.median(seen))
    for _ in range(10 if np.isfinite(drawn).any() else 0):  # Meng and Wong (1996)
        above, below = (
            np.logaddexp.reduce(-np.logaddexp(0, x))
            for x in (estimate - drawn[np.isfinite(drawn)], seen - estimate)
        )
        estimate += above - below
    return estimate
