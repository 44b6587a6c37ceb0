"""The one test of whether some draws, be they a run or a single one, are in the mode of a run.

Once their regimes are numbered like the run's, they are in its mode unless

- the means of some feature differ by two pooled standard deviations, or
- the shares of draws that include some predictor differ by 0.9. No feature would show this if the
  predictor drives a chain's transitions.

A single draw strays further than a mean, so for it the limits are three standard deviations, and a
choice that the run never made.
"""

import numpy as np

from pymc_regimes._typing import Bools, Floats
from pymc_regimes.sampling.engine.engine import Engine
from pymc_regimes.sampling.engine.labels import align
from pymc_regimes.sampling.engine.state import WHOLE
from pymc_regimes.sampling.engine.trace import Trace

_LIMITS_OF_A_RUN, _LIMITS_OF_A_DRAW = (2.0, 0.9), (3.0, 1.0)


def indicators(engine: Engine, draws: Trace) -> Floats:
    """Give, by draw and predictor under selection, one if it is included and otherwise zero."""
    return draws.values[:, engine.state.kinds == WHOLE][:, 1:]  # the first is the count


def in_mode(engine: Engine, draws: Trace, run: Trace, size: int = 1) -> Bools:
    """Test each ``size`` draws in turn. It may change the engine's state."""
    draws = draws[np.arange(len(draws))]  # a copy
    align(engine, draws, run.typical)
    groups = np.arange(len(draws)).reshape(-1, size)
    features, (mean, sd) = draws.features[groups, ..., : run.count], run.typical
    weight = (size - 1) / (size + len(run) - 2) if size > 1 else 0.0
    pooled_sd = np.sqrt(weight * features.var(1) + (1 - weight) * sd**2)
    most_sds, most_share = _LIMITS_OF_A_RUN if size > 1 else _LIMITS_OF_A_DRAW
    is_near = abs(features.mean(1) - mean) < most_sds * pooled_sd
    gaps = abs(indicators(engine, draws)[groups].mean(1) - indicators(engine, run).mean(0))
    return np.asarray(is_near.all((1, 2)) & (gaps < most_share).all(1))


def same_mode(engine: Engine, run: Trace, other: Trace) -> bool:
    """Renumber a run's regimes like another's, and test it as a whole."""
    align(engine, run, other.typical)
    return bool(in_mode(engine, run, other, len(run))[0])
