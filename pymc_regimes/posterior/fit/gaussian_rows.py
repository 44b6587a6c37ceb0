"""Drawing the values that a series lacks, where it is linear and Gaussian along a path."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, Ints
from pymc_regimes.distributions.emission import LinearForm
from pymc_regimes.posterior.fit.series_fit import share_out

_ROUNDS_OF_SCALES = 8

_SYSTEM = "A", "c", "Q", "C", "d", "R"


def each_series(form: LinearForm, batch: tuple[int, ...]) -> list[LinearForm]:
    """Split a form of arrays by series."""
    given = {name: getattr(form, name) for name in (*_SYSTEM, "mean", "cov")}
    shared = {name: share_out(x, 4, batch) for name, x in given.items() if x is not None}
    return [
        form._replace(**{name: x[n] for name, x in shared.items()})
        for n in range(int(np.prod(batch)))
    ]


def whole_runs(y: Floats, length: int) -> Ints:
    """Find the rows that end ``length`` in succession without a gap."""
    rows = np.arange(len(y))
    last_gaps = np.maximum.accumulate(np.where(np.isnan(y).reshape(len(y), -1).any(1), rows, -1))
    return np.flatnonzero(rows - last_gaps >= length)


def has_news_after_gap(y: Floats) -> bool:
    """Tell for (..., time, variable) rows whether any value follows or stands beside a gap."""
    is_gap = np.isnan(y)
    is_after = np.logical_or.accumulate(is_gap.any(-1), -1)
    return bool((is_after[..., None] & ~is_gap).any())


class Conditioned(NamedTuple):
    """A result of `kernels.passes.along_path.condition`."""

    values: Floats
    states: Floats
    terms: Floats
    covs: Floats


def rows_from(form: LinearForm, first: int, stop: int) -> LinearForm:
    """Cut a series' form to some rows."""
    system = {name: getattr(form, name) for name in _SYSTEM}
    return form._replace(**{name: x[first:stop] for name, x in system.items() if len(x) > 1})


def condition(
    form: LinearForm, y: Floats, path: Ints, rng: Generator | None, scales: Floats | None = None
) -> Conditioned:
    """Draw the gaps and the states along a path of components; without ``rng``, give moments.

    The form's ``mean`` and ``cov`` are those of the first row, if it has any.
    """
    mean, cov = form.mean, form.cov
    scales = np.ones(len(y)) if scales is None else scales
    if mean is None:
        mean, cov = (x[0, min(path[0], x.shape[1] - 1)] for x in (form.c, form.Q))
        cov = cov * scales[0]
    shape = len(y), len(cov) + y.shape[1]
    shocks = np.zeros(shape) if rng is None else rng.standard_normal(shape)
    plain: Any = [np.require(x, np.float64, ["C", "W"]) for x in (*form[:6], mean, cov, y)]
    arguments = tuple(plain[:6]), *plain[6:], path.astype(np.int64), scales, shocks, rng is None
    return Conditioned(*kernels.passes.along_path.condition(*arguments))


def draw_gaps(
    form: LinearForm, y: Floats, path: Ints, rng: Generator, is_weighed: bool
) -> Conditioned:
    """Do as `condition` for an autoregression, whose shocks may be Student's.

    Their scales come from the prior if the draw ``is_weighed`` by its terms, and else are refined
    by Gibbs sampling.
    """
    if form.nu is None:
        return condition(form, y, path, rng)
    nu, size, rows = float(form.nu), y.shape[1], np.arange(len(y))
    found = condition(form, y, path, rng, nu / rng.chisquare(nu, len(y)))
    A, c, Q = (x[rows % len(x), path % x.shape[1], :size] for x in form[:3])
    for _ in range(0 if is_weighed else _ROUNDS_OF_SCALES):
        states = found.states[..., None]
        shocks = states[:, :size] - c - A @ np.roll(states, 1, 0) * (rows > 0)[:, None, None]
        squares = (shocks.mT @ np.linalg.solve(Q[..., :size], shocks))[:, 0, 0]
        found = condition(form, y, path, rng, (nu + squares) / rng.chisquare(nu + size, len(y)))
    return found
