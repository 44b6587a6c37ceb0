"""What blocks of counts share: their sizes, their PyMC distribution and their default scales.

A count's *size* is its exposure, or its number of trials.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks.contract import Observed
from pymc_regimes.blocks.linear import read_table, table_values
from pymc_regimes.inputs import TABLES, Data, Predictors, line_up
from pymc_regimes.inputs.sizes import require_sizes

# Means are held within these. At zero the gradient is NaN, and no larger count can be drawn.
_LEAST_MEAN, MOST_MEAN = 1e-290, 1e15
MOST_COUNT = 1e12  # beyond it, rounding spoils the log density
DEFAULT_DISPERSION, FIRST_DISPERSION = (0.5, 0.5), 0.1


def _read_sizes(argument: str, given: Any, data: Data) -> Predictors:
    """Match sizes to the counts. Those of a panel are held by series, as later ones may be."""
    if not isinstance(given, Variable):
        labels = data.labels
        table = TABLES[argument].read(given, labels, labels.shape).matched_to(labels)
        values = np.broadcast_to(table.values, (*labels.shape, 1))
        return replace(table, values=values, labels=replace(labels, columns=table.labels.columns))
    held = read_table(given, argument)
    if held is None or len(held.names) > 1:
        raise ValueError(
            f"As a pm.Data, {argument} must have the axes (time,) or (series, time, 1)."
        )
    require_sizes(held, argument)
    return held.matched_to(data.labels)


def match_sizes(
    argument: str, given: Any, data: Data, owner: str = "observed"
) -> tuple[Predictors, Data]:
    """Read the sizes, and also give the counts with gaps where there could be none."""
    sizes = _read_sizes(argument, given, data)
    return sizes, TABLES[argument].with_gaps(line_up(data, [sizes]), sizes.values, owner)


def size_values(model: pm.Model, name: str | None, data: Observed) -> Floats:
    """Read the model's data variable of that name, with all series end to end."""
    values = 1.0 if name is None else table_values(model[name])[..., 0]
    return np.maximum(np.broadcast_to(values, data.observed.shape).ravel(), _LEAST_MEAN)


def size_tensor(variable: Tensor) -> Tensor:
    """Give a data variable of sizes a last axis that broadcasts over the regimes."""
    return (variable if variable.ndim == 1 else variable[..., 0])[..., None]


def rate_of(log_rate: Tensor) -> Tensor:
    """Undo a log link, in a way that cannot overflow."""
    return pt.exp(pt.minimum(log_rate, -np.log(_LEAST_MEAN) / 2))


def count_distribution(mean: Tensor, dispersion: Tensor | None = None) -> Tensor:
    """Give the Poisson distribution, or with a dispersion the negative binomial."""
    mean = pt.clip(mean, _LEAST_MEAN, MOST_MEAN)
    if dispersion is None:
        return pm.Poisson.dist(mean)
    p = pt.minimum(1 / (1 + dispersion * mean), np.nextafter(1, 0))  # PyMC refuses one
    return pm.NegativeBinomial.dist(n=1 / dispersion, p=p)


@dataclass(frozen=True)
class Sample:
    """The counts that were observed, with their exposures."""

    counts: Floats
    exposures: Floats

    @property
    def rate(self) -> float:
        """The overall rate, as if there had been one event where there was none."""
        if not self.counts.size:
            raise ValueError(
                "observed has no values, so there is no scale to set the default prior from. Give "
                "a prior with coef_scale; a PoissonPrior without predictors takes rate instead."
            )
        return max(float(self.counts.sum()), 1.0) / float(self.exposures.sum())

    @property
    def log_ratios(self) -> Floats:
        """How far each count lies from what the overall rate would give, in logs."""
        return np.log((self.counts + 0.5) / (self.rate * self.exposures + 0.5))

    def link_scales(self) -> tuple[float, float, float]:
        """Give the defaults of `link_prior`, with an sd that puts every count within two."""
        return np.log(self.rate), max(float(abs(self.log_ratios).max()) / 2, 1.0), 1.0

    def starts(self, n_regimes: int, otherwise: float) -> Floats:
        """Give each regime a different initial log rate."""
        shares = (np.arange(n_regimes) + 0.5) / n_regimes
        if not self.counts.size:
            return otherwise + shares - 0.5
        apart = (shares - 0.5) / np.sqrt(1 + self.counts.mean())  # quantiles of counts may tie
        return np.log(self.rate) + np.quantile(self.log_ratios, shares) + apart


def log_rate_scales(data: Data, sizes: Floats) -> tuple[float, float]:
    """Say how far apart series' log rates may be, at least one, and how much one varies."""
    counts, is_seen = np.nan_to_num(data.values), ~data.is_gap
    exposed = (sizes * is_seen).sum(-1)
    rates = (counts.sum(-1)[exposed > 0] + 0.5) / exposed[exposed > 0]
    return max(float(np.log(rates).std()) if rates.size else 0.0, 1.0), 1.0
