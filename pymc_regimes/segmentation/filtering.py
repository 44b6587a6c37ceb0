"""The probability of a break at each row, as it stood when that row was the newest."""

from collections.abc import Iterator

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.segmentation.analysis import Analysis, adjust, candidates_of, models_for
from pymc_regimes.segmentation.recursion.averaging import filter_breaks

_FIRST_STAGE = 32  # observed values
_GROWTH = 4  # of the length or of the range, at which priors are set again


def _stages(y: Floats) -> Iterator[tuple[int, int]]:
    """Give how many rows set the priors, and the row before which those priors serve."""
    ranges = np.fmax.accumulate(y) - np.fmin.accumulate(y)
    seen = np.flatnonzero(~np.isnan(y))
    known = int(seen[_FIRST_STAGE]) if len(seen) > _FIRST_STAGE else len(y)
    while True:
        stop = min(_GROWTH * known, len(y))
        wider = np.flatnonzero(ranges[known:stop] > _GROWTH * ranges[known - 1])
        if wider.size:  # wait until a new level can be told from an outlier
            stop = min(stop, known + int(wider[0]) + 4)
        yield known, stop
        if (known := stop) == len(y):
            return


def filtered(analysis: Analysis, title: str | None) -> Floats:
    """Filter in stages, each with default priors from the rows before it, so later data do no harm.

    Outliers are kept, since only later values tell one from a break.
    """
    settings, probability, first = analysis.settings, np.empty(len(analysis.given)), 0
    for known, stop in _stages(analysis.adjusted.y):
        past, lasting = analysis.given.head(known), analysis.lasting
        basis, is_outlier = adjust(past, settings, lasting.at(slice(known)))
        data = analysis.adjusted.head(stop)
        models = models_for(settings, past, data, basis.without(is_outlier), lasting)
        layers = settings.layers(stop, expected=2 * known)
        probability[first:stop] = filter_breaks(candidates_of(models, data), layers, title)[first:]
        first = stop
    return probability
