"""The models that are weighed for counts, and for zeros and ones."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from pymc_regimes.segmentation.defaults.measures import dispersion_of
from pymc_regimes.segmentation.observations import Observations
from pymc_regimes.segmentation.segments.model import SegmentModel
from pymc_regimes.segmentation.settings import Settings

_SHAPES, _STRENGTHS = (1.0, 8.0), (0.5, 4.0)
_DISPERSIONS = 0.6, 1.0, 1.7, 3.0  # times the estimate, which a short series may leave far too low
_LEAST_EXCESS = 0.02  # of variance over mean


def discrete_models(settings: Settings, basis: Observations) -> list[SegmentModel]:
    """List models whose priors suit ``basis``."""
    prior, total, n = settings.prior, np.nansum(basis.y), basis.is_seen.sum()
    choices: dict[str, list[Any]]
    if settings.family == "bernoulli":
        mean = (total + 0.5) / (n + 1)
        choices = {"probability": [(x / (1 - mean), x / mean) for x in _STRENGTHS]}
    else:
        rate = (total + 0.5) / basis.exposure[basis.is_seen].sum()
        choices = {"rate": [(shape, shape / rate) for shape in _SHAPES]}
        prior = replace(prior, outlier=settings.outlier)
    if settings.family == "negative_binomial":
        choices["alpha"] = _alphas(basis)
    choices = {name: x for name, x in choices.items() if getattr(prior, name) is None}
    fields = [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]
    return [SegmentModel(replace(prior, **x), -np.log(len(fields))) for x in fields]


def _alphas(basis: Observations) -> list[float]:
    mean = (np.nansum(basis.y) + 0.5) / basis.is_seen.sum()
    dispersion = np.fmax(dispersion_of(basis), 1.0)
    return sorted({mean / max(x * dispersion - 1, _LEAST_EXCESS) for x in _DISPERSIONS})
