"""Counting the regimes that matter: those that a path visits, and those that differ."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.contract import Count
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.trellis import Trellis

_CELLS, _CELLS_PER_PASS, _FEWEST_DRAWS = 5 * 10**7, 3000, 100
_WORTH_SAYING = 0.25  # spare regimes, on average


def count_occupied(fits: Sequence[Fit]) -> Ints:
    """Count the regimes on paths drawn from the posterior, by chain and draw."""
    rng = np.random.default_rng(0)
    is_visited = np.zeros((len(fits[0].draws), fits[0].layout.n_regimes), bool)
    for fit in fits:
        paths = fit.each_draw(lambda _, x: x.sample(rng), in_turn=True)
        for row, parts in zip(is_visited, paths, strict=True):
            row[np.concatenate(parts)] = True
    return is_visited.sum(1).reshape(fits[0].draws.shape)


def _pooled(trellis: Trellis, time_spent: Floats, pools: Ints) -> float:
    """Give the log likelihood if the regimes of each pool all emitted their mixture."""
    history, table = pools[trellis.layout.history], trellis.table.copy()
    codes = history @ len(pools) ** np.arange(history.shape[1])
    for code in np.flatnonzero(np.bincount(codes) > 1):
        shares = time_spent[is_in := codes == code] / time_spent[codes == code].sum()
        table[:, is_in] = np.logaddexp.reduce(table[:, is_in] + np.log(shares), 1, keepdims=True)
    return float(replace(trellis, table=table).one_step().sum())


def _distinct(trellises: Sequence[Trellis], most_loss: float) -> int:
    """Pool the pair of regimes that costs least, for as long as that costs little.

    Between breaks only neighbours are pooled, since a return to an old regime is a break too.
    """
    spent = [trellis.smooth().sum(0) for trellis in trellises]
    by_regime = sum(x.layout.by_regime(time) for x, time in zip(trellises, spent, strict=True))
    spent = [time + 1e-200 for time in spent]

    def fit_with(pools: Ints) -> float:
        return sum(_pooled(x, time, pools) for x, time in zip(trellises, spent, strict=True))

    pools = np.where(np.greater(by_regime, 0.01), range(np.size(by_regime)), np.argmax(by_regime))
    current = fit_with(pools)
    while len(names := np.unique(pools)) > 1:
        pairs = combinations(names, 2) if trellises[0].end is None else pairwise(names)
        choices = [np.where(pools == j, i, pools) for i, j in pairs]
        found = [fit_with(choice) for choice in choices]
        if max(found) < current - most_loss:
            break
        pools, current = choices[np.argmax(found)], max(found)
    return len(names)


def count_distinct(fits: Sequence[Fit], most_draws: int = 1000) -> Ints:
    """Count the regimes that the data tell apart in time, by chain and thinned draw.

    Two are one if the log likelihood falls by less than the log of the number of observations
    when both emit their mixture. That is Schwarz's price for a mean and a chance of staying.
    """
    most_loss = np.log(max(sum(int(fit.is_scored.sum()) for fit in fits), 2))
    cells = sum(
        fit.is_scored.size * fit.layout.n_states + _CELLS_PER_PASS * fit.data.labels.lengths.size
        for fit in fits
    )
    most = int(np.clip(_CELLS // (cells * fits[0].n_regimes), _FEWEST_DRAWS, most_draws))
    fits = [fit.thinned(most) for fit in fits]
    draws = (fit.each_draw(lambda _, x: x, in_turn=True) for fit in fits)
    counts = [
        _distinct([x for part in parts for x in part], most_loss)
        for parts in zip(*draws, strict=True)
    ]
    return np.reshape(counts, fits[0].draws.shape)


def spare_regimes(
    count: Count, counts: pd.Series, occupied: pd.Series, distinct: pd.Series
) -> str | None:
    """Say if a count's extra regimes are empty or near copies, from the three distributions."""
    means = [shares @ np.arange(len(shares)) for shares in (counts, occupied, distinct)]
    gaps = zip(("empty", "near copies"), -np.diff(means), strict=True)
    if not (kinds := [kind for kind, gap in gaps if gap > _WORTH_SAYING]):
        return None
    if count.is_of_breaks:
        return f"Breaks beyond {distinct.idxmax()} mostly part near copies."
    return f"Regimes beyond {distinct.idxmax()} are mostly {' or '.join(kinds)}."
