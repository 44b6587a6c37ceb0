"""Choosing how to read a fit by the kind of hidden state that its model has."""

from typing import Any

import pymc as pm

from pymc_regimes._typing import InferenceData
from pymc_regimes.distributions.process import RegimeRV
from pymc_regimes.distributions.state_space import StateSpaceRV
from pymc_regimes.posterior.continuous_fit import KalmanFit
from pymc_regimes.posterior.draws import find_variable
from pymc_regimes.posterior.regime_fit import Fit
from pymc_regimes.posterior.series_fit import SeriesFit


def read_fit(
    idata: InferenceData | None,
    model: pm.Model | None,
    var_name: str | None,
    steps: int = 0,
    **new: Any,
) -> SeriesFit:
    """Read any model of the package; ``steps`` and ``new`` are as for `SeriesFit`."""
    model, rv = find_variable(idata, model, var_name, RegimeRV | StateSpaceRV)
    if isinstance(rv.owner.op, StateSpaceRV):
        return KalmanFit(idata, model, rv, steps, **new)
    if (block := rv.owner.op.structure.blocks[1]) and (reader := block.reader()):
        return reader(idata, model, rv, steps, **new)
    return Fit(idata, model, rv.name, steps, **new)
