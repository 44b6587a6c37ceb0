"""What varies by series, and what kernels need to know of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes import kernels
from pymc_regimes._typing import Bools, Floats, Ints, Tensor
from pymc_regimes.blocks.pooling.offsets import Offsets
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.inputs import Labels, plain_index

if TYPE_CHECKING:
    from pymc_regimes.blocks.builder import Builder

#: The roles of a pool's free variables. The offsets' first axis runs over the series.
SPREADS, OFFSETS = ("spread", "regime_spread"), ("offset", "regime_offset")
COMMON = -1  # stands for all cells together


@dataclass(frozen=True, eq=False)
class Source:
    """A variable of the population. Its rows, or their logarithms, times ``weights`` are terms."""

    variable: str
    weights: Floats
    is_positive: bool = False


@dataclass(frozen=True, eq=False)
class Pool:
    """The terms of a block that vary by series.

    Attributes
    ----------
    dim : the model's dimension of series
    terms : their names; an intercept comes first
    differs : whether each has a part for every cell
    targets : the block's own number for each
    pivots : for a slope, the predictor's value at which its departure leaves the line in place
    least_factor : the least that a series' noise can be, as a share of the population's
    sources : what the `centres` are the sum of
    """

    dim: str
    terms: tuple[str, ...]
    differs: Bools
    targets: Ints
    pivots: Floats
    least_factor: float = 0.0
    sources: tuple[Source, ...] = ()

    def about(self, variable: Tensor, weights: Floats, is_positive: bool = False) -> "Pool":
        """Note a variable that the series depart from."""
        return replace(self, sources=(*self.sources, Source(variable.name, weights, is_positive)))

    def centres(self, model: pm.Model) -> Tensor:
        """Give the population's terms as (cell, term), with a line's height for its intercept.

        A long series pins down these plus its departures, whatever the population may be.
        """
        total = pt.zeros(())
        for source in self.sources:
            values = model[source.variable]
            values = pt.log(values) if source.is_positive else values
            terms = values.reshape((-1, len(source.weights))) @ source.weights
            total += terms.reshape((-1, len(self.terms)))
        return total


@dataclass(frozen=True)
class Shift:
    """A direction in which some of a block's values move, with a term's offsets against them.

    If the series stay nearly where they were, the data cannot tell the two apart, and an update of
    either given the other would crawl.

    Attributes
    ----------
    steps : by entry of the block's values; a positive one moves by its logarithm
    term, cell : what falls in each series, by ``loads``. Without a term, the offsets stay
    is_exact : whether the series stay exactly where they were, so that the data need not be read
    """

    steps: dict[int, float]
    term: int | None = None
    cell: int = COMMON
    loads: Any = 1.0
    is_exact: bool = False


@dataclass(frozen=True)
class PoolLayout:
    """How a pool sits among its block's values.

    Attributes
    ----------
    population : the entry of each term's value in the population, cell by term
    shifts : every direction in which the population should move with the series fixed
    couplings : by series and term, how far the first term should fall as that one rises
    """

    population: Ints
    shifts: list[Shift] = field(default_factory=list)
    couplings: Any = 0.0


def population_shifts(population: Ints, pool: Pool) -> list[Shift]:
    """List the shifts of each term by itself: of all its cells, and of each if they differ."""
    shifts = []
    for term, entries in enumerate(population.T.tolist()):
        is_exact = not (pool.least_factor and term == len(pool.terms) - 1)
        shifts.append(Shift(dict.fromkeys(entries, 1.0), term, is_exact=is_exact))
        for cell, entry in enumerate(entries if pool.differs[term] else ()):
            shifts.append(Shift({entry: 1.0}, term, cell, is_exact=is_exact))
    return shifts


def pool_record(pool: Pool | None, places: Mapping[str, Ints], values: Floats) -> Any:
    """Say where each offset and spread lies among a block's values; -1 stands for nowhere.

    Without a pool there is one series and no term, so that the same kernels serve.
    """
    common = np.empty((1, 0), np.int64) if pool is None else places["offset"]
    n_series, n_terms = common.shape
    own, own_spreads = np.full((n_series, 1, n_terms), -1), np.full(n_terms, -1)
    if pool is not None and pool.differs.any():
        found = places["regime_offset"].reshape(n_series, -1, pool.differs.sum())
        own = own.repeat(found.shape[1], 1)
        own[..., pool.differs], own_spreads[pool.differs] = found, places["regime_spread"]
    return kernels.compiler.record.Record(
        values=values,
        common=common,
        own=own,
        spreads=common[0] if pool is None else places["spread"],
        own_spreads=own_spreads,
        targets=common[0] if pool is None else pool.targets,
        series=COMMON,
        cell=COMMON,
    )


def require_known_count(chain: Any) -> None:
    """A new regime would need an offset for every series at once, so no birth would succeed."""
    if chain.has_unknown_count:
        raise ValueError(
            "by_series needs a known number of regimes. Fit each number in turn, and choose with "
            "pr.compare."
        )


def add_series_dim(builder: "Builder", labels: Labels) -> str:
    """Add the dimension that runs over a panel's series."""
    if len(labels.shape) != 2 or labels.shape[0] < 2:
        raise ValueError(
            f"by_series needs a panel of at least two series, but observed has shape "
            f"{labels.shape}. Give a dict of series or pr.panel(...), or leave by_series out, as "
            "in a backtest, which fits each series by itself."
        )
    names = range(labels.shape[0]) if labels.series is None else plain_index(labels.series)
    return builder.coordinate("series", names, "series")


def add_departures(
    builder: "Builder", pool: Pool, cell_dims: Sequence[str], scales: Floats
) -> Tensor:
    """Add the spreads and offsets, and give each series' departures: (series, *cells, term).

    ``scales`` are those of the two spreads' half-normal priors, as (2, term).
    """
    names = np.array(pool.terms, object)

    def add_part(prefix: str, terms: Any, dims: Sequence[str], scale: Floats) -> Tensor:
        dim = builder.coordinate(f"{prefix}pooled", names[terms])
        shape = tuple(len(builder.model.coords[x]) for x in (*dims, dim))
        half_normal = Prior("Gamma", 0.5, 0.5 / scale**2, is_of_square=True)
        spread = builder.free(f"{prefix}spread", half_normal, scale / 2, dim)
        standard = Prior("Normal", 0, 1, shape=shape)
        offsets = builder.free(f"{prefix}offset", standard, 0.0, (*dims, dim))
        return spread * Offsets(offsets.name)(offsets)

    common = add_part("", slice(None), [pool.dim], scales[0])
    total = pt.expand_dims(common, tuple(range(1, 1 + len(cell_dims))))
    if not pool.differs.any():
        return total
    own = add_part("regime_", pool.differs, [pool.dim, *cell_dims], scales[1, pool.differs])
    return total + own @ np.eye(names.size)[pool.differs]
