"""Drawing the offsets of series that a pooled fit has not seen.

At each draw they follow their standard normal prior times the series' own likelihood. The draw
itself stays as it is, so a newcomer teaches the population nothing.
"""

from dataclasses import replace
from itertools import combinations
from math import prod
from typing import Any, TypeVar

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors

from pymc_regimes import kernels
from pymc_regimes._graph import shape_of, substitute
from pymc_regimes._typing import Bools, Floats, Ints, Tensor
from pymc_regimes.blocks.contract import Block, Values, submodels_of
from pymc_regimes.blocks.pooling.pool import OFFSETS, SPREADS
from pymc_regimes.posterior.checking.agreement import warn_user
from pymc_regimes.posterior.fit.cache import cached, digest
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.new_data.ensemble import Likelihood, draw_posteriors
from pymc_regimes.posterior.new_data.pooled import new_name, pooled_blocks
from pymc_regimes.posterior.new_data.proposals import Population

AnyFit = TypeVar("AnyFit", bound=SeriesFit)
_SERIES_AT_ONCE = 8  # bounds the memory of the proposals
_PASSES = 25  # over all draws, roughly; with the cells it says whether compiling pays
_MOST_NAMED = 5


def with_newcomers(fit: AnyFit) -> AnyFit:
    """Add the offsets of any new series to the draws, which must be aligned already."""
    if fit.newcomers is None:
        return fit
    assert isinstance(fit, Fit)
    draws = replace(fit.draws)
    draws.spread(None)  # fixed parameters still leave the offsets unknown
    arrays = [*draws.values.values(), fit.data.values, fit.newcomers.rows]
    arrays += [*fit.newcomers.arrays.values(), *fit.data_values, fit.data.labels.lengths]
    key = digest(arrays, [x.name for x in fit.newcomers.arrays], fit.continues)
    spread = fit.with_draws(draws)
    offsets, doubtful = cached(fit.model, f"newcomers to {fit.name}", key, lambda: _draw(spread), 2)
    if names := [fit.data.labels.name_of(n) for n in doubtful]:
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        warn_user(
            f"The parameters of the new series {names[:_MOST_NAMED]}{more} could not be drawn "
            "reliably, so their results may be wrong. Fit a model that includes them."
        )
    return fit.with_draws(replace(draws, values=draws.values | offsets, is_fixed=False))


def _draw(fit: Fit) -> tuple[Values, list[int]]:
    """Give the offsets by draw and newcomer, and the rows for which they are in doubt."""
    assert fit.newcomers is not None
    rows, rng, doubtful = fit.newcomers.rows, np.random.default_rng(0), []
    centres, loadings = _linearise(fit)
    # Some directions of the offsets cancel out, so the sampler gets only those that matter.
    axes, lengths, directions = np.linalg.svd(loadings, full_matrices=False)
    population = Population.standardised(centres, axes * lengths[:, None], _swaps(fit))
    drawn = rng.standard_normal((len(fit.draws), rows.size, centres.shape[1]))
    [informed] = np.nonzero(fit.is_scored[rows].any(1))
    for start in range(0, informed.size, _SERIES_AT_ONCE):
        group = informed[start : start + _SERIES_AT_ONCE]
        likelihood = _likelihood(fit, rows[group], directions)
        drawn[:, group], is_sound = draw_posteriors(likelihood, population, group.size, rng)
        doubtful += rows[group][~is_sound].tolist()
    return _by_variable(_offset_variables(fit), drawn @ directions), doubtful


def _offset_variables(fit: Fit) -> dict[str, tuple[tuple[int, ...], str]]:
    """Give the shape and type of one series' part of each variable of offsets."""
    names = (x.variables.get(role) for x in pooled_blocks(fit.process) for role in OFFSETS)
    return {x: (shape_of(fit.model[x])[1:], fit.model[x].dtype) for x in names if x}


def _by_variable(variables: dict[str, Any], offsets: Floats) -> Values:
    """Share (draw, series, offset) out among the variables."""
    stops = np.cumsum([prod(shape) for shape, _ in variables.values()])
    parts = zip(variables.items(), np.split(offsets, stops[:-1], -1), strict=True)
    return {
        new_name(name): x.reshape(*x.shape[:2], *shape).astype(dtype)
        for (name, (shape, dtype)), x in parts
    }


def _linearise(fit: Fit) -> tuple[Floats, Floats]:
    """Write a series' own values as ``centres + loadings @ offsets``, by draw."""
    parts = [_linearise_block(fit, block) for block in pooled_blocks(fit.process)]
    centres = np.concatenate([x for x, _ in parts], 1)
    loadings = np.zeros((*centres.shape, sum(x.shape[2] for _, x in parts)))
    row = column = 0
    for _, x in parts:
        loadings[:, row : row + x.shape[1], column : column + x.shape[2]] = x
        row, column = row + x.shape[1], column + x.shape[2]
    return centres, loadings


def _linearise_block(fit: Fit, block: Block) -> tuple[Floats, Floats]:
    assert block.pool is not None
    differs, model = block.pool.differs, fit.model
    spreads = [model[block.variables[role]] for role in SPREADS if role in block.variables]
    graphs: list[Tensor] = [block.pool.centres(model), *spreads]
    centres, common, *own = map(np.array, zip(*fit.evaluate(graphs), strict=True))
    n_cells = centres.shape[1]
    loadings = [np.tile(np.eye(differs.size), (n_cells, 1)) * common[:, None]]
    for x in own:
        loadings.append(np.eye(centres[0].size)[:, np.tile(differs, n_cells)])
        loadings[-1] = loadings[-1] * np.tile(x, n_cells)[:, None]
    is_distinct = _is_distinct(differs, n_cells).ravel()
    centres = centres.reshape(len(centres), -1)
    return centres[:, is_distinct], np.concatenate(loadings, -1)[:, is_distinct]


def _is_distinct(differs: Bools, n_cells: int) -> Bools:
    """Mark a series' own values by cell and term; the first cell stands for those that agree."""
    return differs | (np.arange(n_cells) == 0)[:, None]


def _swaps(fit: Fit) -> Ints:
    """Give for each pair of regimes the order of a series' values in which they change places."""
    size, swaps = fit.n_regimes, []
    is_move = ~np.eye(size, dtype=bool)
    moves = is_move.cumsum().reshape(size, size) - 1
    for pair in map(list, combinations(range(size), 2) if size > 1 else [(0, 0)]):
        order = np.arange(size)
        found: list[int] = []
        order[pair] = pair[::-1]
        cells = moves[np.ix_(order, order)][is_move], order  # of the chain, and of the likelihood
        for whole, own in zip(fit.structure.blocks, cells, strict=True):
            for pool in filter(None, (x.pool for x in submodels_of([whole]))):
                is_distinct = _is_distinct(pool.differs, own.size)
                places = len(found) + is_distinct.cumsum().reshape(own.size, -1) - 1
                found += np.where(pool.differs, places[own], places)[is_distinct].tolist()
        swaps.append(found)
    return np.array(swaps)


def _unchecked(table: Tensor) -> Tensor:
    """Drop the checks of parameters: a far proposal whose sigma underflows is only rejected."""
    while checks := [
        x for x in ancestors([table]) if x.owner and isinstance(x.owner.op, CheckParameterValue)
    ]:
        [table] = substitute([table], {x: x.owner.inputs[0] for x in checks})
    return table


def _likelihood(fit: Fit, rows: Ints, directions: Floats) -> Likelihood:
    """Prepare the log likelihood of some rows of the panel, with their paths summed out."""
    assert fit.newcomers is not None
    process, layout = fit.newcomers.alone(rows, fit.data), fit.layout
    table = process.table(value := pt.constant(fit.data.values[rows]))
    if fit.structure.end is not None or fit.structure.known is not None:
        table += fit.process.path_mask(fit.data.labels.shape)[rows]
    width = _PASSES * layout.n_states * rows.size // fit.data.labels.shape[0]
    evaluator = fit.evaluator(
        [process.init, process.weights_given(value), _unchecked(table)], width
    )
    variables = _offset_variables(fit)

    def forward(init: Floats, weights: Floats, tables: Floats) -> Floats:
        """The first axis runs over draws; any part may lack that of series."""
        arrays = []
        for x, n_own in ((init, 1), (weights, 2), (tables, 2)):
            own = x.shape[-n_own:]
            x = np.broadcast_to(x.reshape(len(x), -1, *own), (*tables.shape[:2], *own))
            arrays.append(np.array(x, np.float64, order="C").reshape(-1, *own))
        return kernels.passes.batched.forward(*arrays, layout.edges, layout.width)

    def likelihood(draws: Ints, standard: Floats) -> Floats:
        points = {name: x[draws] for name, x in fit.draws.values.items()}
        points |= _by_variable(variables, standard @ directions[draws])
        found = [forward(*batch) for batch in evaluator.batches(points, draws.size)]
        return np.concatenate(found).reshape(draws.size, rows.size)

    return likelihood
