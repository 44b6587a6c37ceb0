"""The scale of a series, from which default priors are set."""

from dataclasses import dataclass

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.inputs import Data, without_wild

_MAD_OF_A_NORMAL_DIFFERENCE = 0.9539
_LARGEST = 1e150


@dataclass(frozen=True)
class Scales:
    """Summaries of the observed values but for any wild ones, all in the data's units."""

    values: Floats
    mean: float
    sd: float
    noise: float  # the spread within a regime, roughly


def noise_scale(series: Floats) -> float:
    """Estimate the spread of the noise from successive differences, which shifts hardly move."""
    sd, steps = float(np.nanstd(series)), abs(np.diff(series))
    steps = steps[steps > 0]
    return min(sd, float(np.median(steps)) / _MAD_OF_A_NORMAL_DIFFERENCE) if steps.size else sd


def scales_of(data: Data, prior: str) -> Scales:
    """Measure the data, or ask for ``prior``, a class or some arguments, if it has no scale."""
    prior = f"prior={prior}(...) with every field" if prior.isidentifier() else prior
    for position in np.argwhere(abs(data.values) > _LARGEST)[:1]:
        raise ValueError(
            f"observed is {data.values[*position]:g} at {data.labels.place(position)}, too large "
            "to square. Make a code for missing NaN, or use larger units."
        )
    data = without_wild(data)
    values = data.values[~np.isnan(data.values)]
    if values.size == 0 or np.ptp(values) == 0:
        problem = "has no values"
        if values.size:
            first = data.labels.place(np.argwhere(~np.isnan(data.values))[0])
            problem = f"is constant ({values[0]:g} from {first} on)"
        raise ValueError(
            f"observed {problem}, so there is no scale to set the default prior from. Give {prior}."
        )
    return Scales(values, float(values.mean()), float(values.std()), noise_scale(data.values))


def spread_starts(data: Data, n_regimes: int, center: float, sd: float) -> tuple[Floats, float]:
    """Give each regime a different initial level, and all one spread, from the data if any."""
    data = without_wild(data)
    values = data.values[~np.isnan(data.values)]
    if values.size and np.ptp(values) > 0:
        center, sd = float(values.mean()), float(values.std())
    return center + sd * (np.arange(n_regimes) - (n_regimes - 1) / 2) / n_regimes, sd


def spread_sds(sd: float, n_regimes: int) -> Floats:
    """Give each regime a different initial spread, where their levels cannot differ."""
    return sd * 2.0 ** ((np.arange(n_regimes) - (n_regimes - 1) / 2) / n_regimes)
