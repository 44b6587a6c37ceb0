"""The door to every result: reading a fit by its kind of hidden state, and vetting its draws."""

from typing import Any

import pymc as pm

from pymc_regimes._typing import InferenceData
from pymc_regimes.distributions.process import RegimeRV
from pymc_regimes.distributions.state_space import StateSpaceRV
from pymc_regimes.posterior.checking.agreement import warn_user
from pymc_regimes.posterior.checking.diagnosis import Diagnosis, diagnose
from pymc_regimes.posterior.fit.continuous_fit import KalmanFit
from pymc_regimes.posterior.fit.draws import find_variable
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit


def open_fit(
    idata: InferenceData | None,
    model: pm.Model | None,
    var_name: str | None,
    steps: int = 0,
    **new: Any,
) -> SeriesFit:
    """Read any model's draws as they are; ``steps`` and ``new`` are as for `SeriesFit`."""
    model, rv = find_variable(idata, model, var_name, RegimeRV | StateSpaceRV)
    if isinstance(rv.owner.op, StateSpaceRV):
        return KalmanFit(idata, model, rv, steps, **new)
    if (block := rv.owner.op.structure.blocks[1]) and (reader := block.reader()):
        return reader(idata, model, rv, steps, **new)
    return Fit(idata, model, rv.name, steps, **new)


def warn_of(disagreement: str | None) -> None:
    """Raise the `ConvergenceWarning`, if there is cause."""
    if disagreement:
        warn_user(f"{disagreement} pr.summary(idata) says more.")


def _vet(idata: InferenceData | None, fit: SeriesFit) -> Diagnosis:
    diagnosis = diagnose(idata, fit)
    warn_of(diagnosis.agreement.problem)
    return diagnosis


def read_fit(
    idata: InferenceData | None,
    model: pm.Model | None,
    var_name: str | None,
    steps: int = 0,
    **new: Any,
) -> SeriesFit:
    """Do as `open_fit`, but align the regimes, and warn if the chains disagree."""
    fit = open_fit(idata, model, var_name, steps, **new)
    return fit.with_draws(fit.draws.replaced(_vet(idata, fit).aligned))


def read_regimes(
    idata: InferenceData | None,
    model: pm.Model | None,
    var_name: str | None,
    per_draw: bool = False,
    /,
    **new: Any,
) -> Fit:
    """Do as `read_fit`, for a result by regime.

    One ``per_draw`` keeps the numbers of the user's own variables, which it may be paired with.
    """
    fit = Fit(idata, model, var_name, **new)
    diagnosis = _vet(idata, fit)
    if diagnosis.mislabelled:
        warn_user(diagnosis.mislabelled, UserWarning)
    elif diagnosis.are_own and per_draw:
        warn_user(
            f"The regimes of {fit.name!r} have different numbers in different draws, and keep them "
            "here. Before you average by regime, pass pr.relabel(idata) instead.",
            UserWarning,
        )
        return fit
    return fit.with_draws(fit.draws.replaced(diagnosis.aligned))
