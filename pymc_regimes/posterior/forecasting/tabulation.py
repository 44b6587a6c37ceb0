"""Distribution functions as piecewise polynomials, whose integrals give moments and scores."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from pymc_regimes._typing import Floats, Ints

#: Gives each cell's probabilities at points that are cell by point, or one row for all cells.
Cdf = Callable[[Floats], Floats]

_N_NODES, _N_SPLIT, _MOST_ROUNDS, _MOST_VALUES = 13, 2, 80, 2 * 10**7
_FIRST_COUNTS = 256  # where counts are too many to list, these still are: they hold the big steps
_NEGLIGIBLE = 1e-11  # a tail of this probability is not tabulated
_FINE = 1e-11  # the error of interpolation; that of a whole integral is far smaller
_RUNG, _N_RUNGS, _RUNGS_AT_ONCE = 1.5, 30, 3  # rung k lies sinh(k * _RUNG) scales from the centre


@cache
def _rule(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Give nodes on [-1, 1], and the map from values there to Legendre coefficients.

    They are Lobatto's, which include the ends, so that no jump can hide beside one.
    """
    nodes = np.zeros(1)
    if n_nodes > 1:
        nodes = np.r_[-1, legendre.Legendre.basis(n_nodes - 1).deriv().roots().real, 1]
    return nodes, np.linalg.inv(legendre.legvander(nodes, n_nodes - 1)).T


@dataclass(frozen=True, eq=False)
class Table:
    """The distribution functions of many cells, on pieces that cover all but their far tails.

    Attributes
    ----------
    centre : (cells or 1, 1) array; a point at which two pieces meet
    left, width : (cells or 1, pieces) arrays, in order
    values : (cells, pieces, nodes) array
    tails : (2, 2, cells) array; what the lower and the upper tail add to the first two
        absolute moments, which is infinite where they have none
    """

    centre: Floats
    left: Floats
    width: Floats
    values: Floats
    tails: Floats

    @cached_property
    def _coefficients(self) -> Floats:
        return self.values @ _rule(self.values.shape[-1])[1]

    @property
    def is_smooth(self) -> bool:
        """Whether `cdf` can stand in for the true function at every point."""
        return self.values.shape[-1] == 1 or bool(_roughness(self.values).max() < 1e-6)

    def _integrals(self, values: Floats) -> Floats:
        return values @ _rule(values.shape[-1])[1][:, 0] * self.width

    def _locate(self, x: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """Give each point's piece, its width and coefficients, and the place in it."""
        if len(self.left) == 1:
            piece = np.searchsorted(self.left[0], x, "right") - 1
        else:
            piece = (self.left[:, None] <= x[..., None]).sum(-1) - 1
        piece = np.maximum(piece, 0)
        left, width = (np.take_along_axis(y, piece, 1) for y in (self.left, self.width))
        coefficients = self._coefficients[np.arange(len(x))[:, None], piece]
        place = np.clip(2 * (x - left) / width.clip(1e-100) - 1, -1, 1)
        return piece, width, np.moveaxis(coefficients, -1, 0), place

    def cdf(self, x: Floats) -> Floats:
        """Interpolate at points that are cell by point."""
        _, _, coefficients, place = self._locate(x)
        return np.asarray(legendre.legval(place, coefficients, tensor=False), np.float64)

    def distances(self, x: Floats) -> tuple[Floats, Floats]:
        """Give the means of ``max(x - X, 0)`` and ``max(X - x, 0)``, without the far tails."""
        piece, width, coefficients, place = self._locate(x[:, None])
        passed = legendre.legval(place, legendre.legint(coefficients, lbnd=-1), tensor=False)
        rest = 1 - place - (2 * coefficients[0] - passed)
        order = np.arange(self.left.shape[1])
        below = (self._integrals(self.values) * (order < piece)).sum(1)
        above = (self._integrals(1 - self.values) * (order > piece)).sum(1)
        return (
            below + (passed * width)[:, 0] / 2 + np.maximum(x - (self.left + self.width)[:, -1], 0),
            above + (rest * width)[:, 0] / 2 + np.maximum(self.left[:, 0] - x, 0),
        )

    def half_spread(self) -> Floats:
        """Give half the mean distance between two draws, without the far tails."""
        return self._integrals(self.values * (1 - self.values)).sum(1)

    def moments(self) -> tuple[Floats, Floats]:
        """Give the mean and the variance."""
        offsets = _points(self.left - self.centre, self.width, self.values.shape[-1])
        excess = (self.left + self.width / 2 > self.centre)[..., None] - self.values
        shift = self._integrals(excess).sum(1)
        square = self._integrals(2 * offsets * excess).sum(1) + self.tails[:, 1].sum(0)
        with np.errstate(invalid="ignore"):
            mean = self.centre[:, 0] + shift + self.tails[1, 0] - self.tails[0, 0]
        return mean, np.maximum(square - shift**2, 0)


def _points(left: Floats, width: Floats, n_nodes: int) -> Floats:
    return left[..., None] + width[..., None] * (_rule(n_nodes)[0] + 1) / 2


def _roughness(values: Floats) -> Floats:
    return abs(values @ _rule(_N_NODES)[1][:, -2:]).sum(-1)


def _find_ends(cdf: Cdf, centre: Floats, scale: Floats) -> tuple[np.ndarray, Floats]:
    """Step outwards to where each tail is negligible; give those rungs and `Table.tails`."""
    rungs, found = _RUNG * np.arange(1, _N_RUNGS + 1), []
    for some in rungs.reshape(-1, _RUNGS_AT_ONCE):
        values = cdf(centre + scale * np.sinh(np.r_[-some, some]))
        found.append(np.nan_to_num([values[:, : some.size], 1 - values[:, some.size :]]))
        if (found[-1][..., -1] < _NEGLIGIBLE).all():
            break
    masses = np.concatenate([np.ones((2, len(values), 1)), *found], axis=-1)
    last = (masses[..., :-1] >= _NEGLIGIBLE).sum(-1, keepdims=True)
    last = last.max(1, keepdims=True) if len(centre) == 1 else last
    inner, outer = (np.take_along_axis(masses, last - i, -1).clip(1e-300) for i in (1, 0))
    # Beyond the table a tail falls as a power, which says how many moments it has.
    power = np.where(inner > _NEGLIGIBLE / 10, np.log(inner / outer) / _RUNG, np.inf)
    reach, orders = scale * np.sinh(_RUNG * last), np.array([1, 2])
    tails = orders * (outer - 1e-300) * reach**orders / np.maximum(power - orders, 0.01)
    return _RUNG * last, np.where(power - orders > 0.01, tails, np.inf).swapaxes(1, 2)


def tabulate(
    cdf: Cdf, centre: Floats, scale: Floats, is_discrete: bool, most_points: int, coarse: float
) -> Table:
    """Tabulate distribution functions, roughly placed by (cells or 1, 1) arrays.

    Beyond ``most_points`` evaluations, an error of interpolation of ``coarse`` will do.
    """
    centre = np.round(centre) if is_discrete else centre
    ends, tails = _find_ends(cdf, centre, scale)
    n_cells = tails.shape[-1]
    lower, upper = (np.linspace(0, 1, int(np.ceil(end.max() / _RUNG)) + 1) * end for end in ends)
    edges = centre + scale * np.sinh(np.hstack([-lower[:, :0:-1], upper]))
    counts, steps = np.empty((len(edges), 0)), np.empty((n_cells, 0, 1))
    if is_discrete:
        low, size = _span_of_counts(cdf, edges[:, :1], edges[:, -1:])
        is_complete = size <= max(min(most_points, _MOST_VALUES // n_cells), 2 * _FIRST_COUNTS)
        counts = low + np.arange(size if is_complete else _FIRST_COUNTS)
        steps = cdf(counts)[..., None]
        if is_complete:
            return Table(centre, counts, np.ones_like(counts), steps, tails)
        cdf, edges = _smoothed(cdf), np.hstack([counts[:, -1:] + 1, edges])
        edges = np.maximum.accumulate(edges, axis=1)

    def evaluate(left: Floats, width: Floats) -> Floats:
        points = _points(left, width, _N_NODES).reshape(len(left), -1)
        return cdf(points).reshape(n_cells, -1, _N_NODES)

    left = np.hstack([counts, edges[:, :-1]])
    width = np.hstack([np.ones_like(counts), np.diff(edges)])
    values = np.hstack([steps.repeat(_N_NODES, -1), evaluate(edges[:, :-1], np.diff(edges))])
    for _ in range(_MOST_ROUNDS):
        # Far out, rounding in the values would never pass a test that grew with the width.
        errors = _roughness(values) * np.minimum(width / scale, 100)
        errors = errors.max(0, keepdims=True) if len(left) == 1 else errors
        is_costly = 2 * values[0].size > most_points or values.size > _MOST_VALUES
        if not (errors > (coarse if is_costly else _FINE)).any():
            break
        worst = np.argsort(-errors, axis=1)[:, :_N_SPLIT]
        starts, half = np.take_along_axis(left, worst, 1), np.take_along_axis(width, worst, 1) / 2
        halves = evaluate(np.hstack([starts, starts + half]), np.hstack([half, half]))
        np.put_along_axis(width, worst, half, 1)
        np.put_along_axis(values, worst[..., None], halves[:, :_N_SPLIT], 1)
        left, width = np.hstack([left, starts + half]), np.hstack([width, half])
        values = np.hstack([values, halves[:, _N_SPLIT:]])
    order = np.argsort(left, axis=1, kind="stable")
    left, width = (np.take_along_axis(y, order, 1) for y in (left, width))
    return Table(centre, left, width, np.take_along_axis(values, order[..., None], 1), tails)


def _span_of_counts(cdf: Cdf, low: Floats, high: Floats) -> tuple[Floats, int]:
    """Narrow ends that may be several times too far out; give the first count, and how many."""
    rungs = np.floor(low + (high - low) * np.linspace(0, 1, 17))
    rungs = np.sort(np.hstack([rungs, np.clip(-1, rungs[:, :1], rungs[:, -1:])]))  # most start at 0
    values = cdf(rungs)
    first, last = (values < _NEGLIGIBLE / 100).sum(1), (1 - values >= _NEGLIGIBLE / 100).sum(1)
    if len(rungs) == 1:
        first, last = first.min(keepdims=True), last.max(keepdims=True)
    low, high = (np.take_along_axis(rungs, i[:, None].clip(0, 17), 1) for i in (first - 1, last))
    return low, int((high - low).max()) + 2


def _smoothed(cdf: Cdf) -> Cdf:
    """Spread each count over a unit interval, which barely moves counts of little mass."""

    def smooth(x: Floats) -> Floats:
        below = np.floor(x - 0.5)
        low, high = np.hsplit(cdf(np.hstack([below, below + 1])), 2)
        return low + (x - 0.5 - below) * (high - low)

    return smooth
