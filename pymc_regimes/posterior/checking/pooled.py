"""What a summary adds for a pooled fit: how far the series differ, and each one's values."""

import numpy as np
import pandas as pd

from pymc_regimes.blocks.contract import Values
from pymc_regimes.blocks.pooling.pool import SPREADS
from pymc_regimes.posterior.checking.profile import Profile, with_intervals
from pymc_regimes.posterior.fit.finding import process_of, series_of
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.new_data.pooled import pooled_blocks

NOTE = (
    "The regimes are the population's, and .series has each series' own. Spreads are sds between "
    "series: of the logarithm for positive parameters, and of log odds for moves."
)


def usual_sizes(fit: SeriesFit, sizes: Values, draws: Values) -> dict[str, float]:
    """Give the least effective size of each variable by series, but for its worst hundredth.

    Among thousands of noisy estimates, a few are low by chance.
    """
    blocks = (x for rv in series_of(fit.model) for x in pooled_blocks(process_of(rv)))
    dims, found = {x.pool.dim for x in blocks if x.pool}, {}
    for name, worst in sizes.items():
        if dims.intersection(fit.model.named_vars_to_dims.get(name, ())):
            found[name] = float(np.sort(worst)[: 1 + draws[name][0, 0].size // 100][-1])
    return found


def spread_table(fit: Fit, prob: float) -> pd.DataFrame:
    """Tabulate the spreads by block and term; a term that does not switch has just one."""
    rows: dict[tuple[str, str], dict[str, float]] = {}
    for block in pooled_blocks(fit.process):
        assert block.pool is not None
        terms = np.array(block.pool.terms, object)
        for role, own in zip(SPREADS, (terms, terms[block.pool.differs]), strict=True):
            if not own.size:
                continue
            draws = np.array([x for [x] in fit.evaluate([fit.model[block.variables[role]]])])
            for term, x in zip(own, draws.T, strict=True):
                row = rows.setdefault((block.name, term), {})
                row |= with_intervals(role, x.mean(), x, prob)  # type: ignore[arg-type]
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["block", "term"])


def series_table(profile: Profile, prob: float) -> pd.DataFrame:
    """Tabulate by series and regime what `Profile.table` gives for the population."""
    labels, names = profile.fit.data.labels, profile.fit.regime_names
    series = pd.RangeIndex(labels.shape[0]) if labels.series is None else labels.series
    index = pd.MultiIndex.from_product([series.to_flat_index(), names], names=["series", "regime"])
    columns = profile.columns(prob, by_series=True)
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index)
