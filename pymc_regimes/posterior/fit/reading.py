"""The life of a fit, in order. Every result enters here.

1. Built: `finding` finds the series in the model.
2. Sampled: `belonging` refuses another model's ``idata``, and `Posterior` takes the draws from it.
   No later step sees ``idata``.
3. Opened: a `SeriesFit` joins the series to its draws, and to any new data.
4. Checked: `diagnose` aligns the regimes and compares the chains.
5. Read: the result gets the fit with aligned draws, and the user any warning. Series that a pooled
   fit has not seen get their offsets here.
"""

from typing import Any

import pymc as pm

from pymc_regimes._typing import InferenceData, Tensor
from pymc_regimes.distributions.process import RegimeRV
from pymc_regimes.posterior.checking.agreement import warn_user
from pymc_regimes.posterior.checking.diagnosis import diagnose
from pymc_regimes.posterior.fit.belonging import check_fit
from pymc_regimes.posterior.fit.draws import Posterior
from pymc_regimes.posterior.fit.finding import ANY_SERIES, find_variable
from pymc_regimes.posterior.fit.opening import open_fit, open_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.new_data.newcomers import with_newcomers


def find_fit(
    idata: InferenceData | None, model: pm.Model | None, var_name: str | None, kind: Any
) -> tuple[Posterior, Tensor]:
    """Find a series whose Op is of the given kind, and the draws that were sampled for it."""
    model, rv = find_variable(idata, model, var_name, kind)
    posterior = Posterior(idata, model)
    check_fit(idata, model, rv)
    return posterior, rv


def read_fit(
    idata: InferenceData | None,
    model: pm.Model | None,
    var_name: str | None,
    steps: int = 0,
    **new: Any,
) -> SeriesFit:
    """Take any series through all the steps; ``steps`` and ``new`` are as for `SeriesFit`."""
    posterior, rv = find_fit(idata, model, var_name, ANY_SERIES)
    fit = open_fit(posterior, rv, steps, **new)
    diagnosis = diagnose(posterior, fit)
    warn_of(diagnosis.agreement.problem)
    return with_newcomers(fit.with_values(diagnosis.aligned))


def read_regimes(
    idata: InferenceData | None,
    model: pm.Model | None,
    var_name: str | None,
    per_draw: bool = False,
    /,
    **new: Any,
) -> Fit:
    """Do as `read_fit` for a result by regime, which also needs the right numbers on the regimes.

    One ``per_draw`` keeps the numbers of the user's own variables, which it may be paired with.
    """
    posterior, rv = find_fit(idata, model, var_name, RegimeRV)
    fit = open_regimes(posterior, rv, **new)
    diagnosis = diagnose(posterior, fit)
    warn_of(diagnosis.agreement.problem)
    if diagnosis.mislabelled:
        warn_user(diagnosis.mislabelled, UserWarning)
    elif diagnosis.renumbers_users_own and per_draw:
        warn_user(
            f"The regimes of {fit.name!r} have different numbers in different draws, and keep them "
            "here. Before you average by regime, pass pr.relabel(idata) instead.",
            UserWarning,
        )
        return with_newcomers(fit)
    return with_newcomers(fit.with_values(diagnosis.aligned))


def warn_of(disagreement: str | None) -> None:
    """Raise the `ConvergenceWarning`, if there is cause."""
    if disagreement:
        warn_user(f"{disagreement} pr.summary(idata) says more.")
