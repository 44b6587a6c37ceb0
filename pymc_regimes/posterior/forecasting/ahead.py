"""Forecasts: many steps from the end of the sample, or one step from each point of it."""

from typing import Any, Unpack

import pymc as pm
from pymc.util import RandomState

from pymc_regimes._typing import InferenceData
from pymc_regimes.posterior.fit.reading import read_fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.forecasting.forecast import Forecast
from pymc_regimes.posterior.forecasting.scenario import Scenario
from pymc_regimes.posterior.new_data.moving import NewData
from pymc_regimes.posterior.new_data.timing import count_steps


def forecast_of(
    fit: SeriesFit, draws: int | None, seed: RandomState, exact: bool, given: Any, regimes: Any
) -> Forecast:
    """Forecast a fit's future steps, with the arguments of `forecast`."""
    if given is None and regimes is None:
        return Forecast(fit, fit.steps, draws, seed, exact)
    return Scenario(fit, draws, seed, given, regimes)


def forecast(
    idata: InferenceData | None = None,
    steps: int = 1,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    draws: int | None = None,
    exact: bool = True,
    times: Any = None,
    given: Any = None,
    regimes: Any = None,
    random_seed: RandomState = None,
    **new: Unpack[NewData],
) -> Forecast:
    """Draw the series and its regime beyond the end of the sample.

    The forecast averages over whatever the fit does: parameters, the number of regimes and
    the choice of predictors. Pass the result of `condition` to forecast from one model.

    Parameters
    ----------
    steps : int
        Future dates are those of ``X`` or ``Z``, or else follow the index's frequency, or
        weekdays for a trading calendar. After any other irregular index, the steps are
        labelled by position.
    draws : int, optional
        Paths per chain. By default one per posterior draw, or 1,000 without ``idata``. Exact
        summaries use every posterior draw, whatever this is.
    exact : bool
        If false, summaries of the series come from the simulated paths even where its law is
        known, and so vary with the seed.
    times : list or dict, optional
        With a `ContinuousChain`, the future times, in place of ``steps``. A dict gives each series
        of a panel its own. After dates, durations count from each series' last row.
    given : frame, dict or array, optional
        Future values to condition on: a row for each step with NaN where a value is free, or rows
        labelled by their times. Variables that it leaves out are free. The values inform the
        regimes and the parameters too, and a warning says if few draws carry them.
    regimes : list or dict, optional
        Future regimes to condition on, by name or number, with None where one is free.
    random_seed : int or numpy.random.Generator, optional
    **new
        ``X=``, ``Z=``, ``exposure=``, ``trials=`` and ``data={name: values}`` cover the future
        steps. With ``later=`` or ``observed=`` the forecast starts after those observations, and
        the covariates cover them too.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> growth = pr.datasets.load("us_gnp")["growth"]
    >>> with pm.Model():
    ...     P = [[0.75, 0.25], [0.1, 0.9]]
    ...     y = pr.SwitchingAR("growth", P, [-0.4, 1.2], [0.1], 0.8, observed=growth)
    ...     outlook = pr.forecast(steps=8, draws=100, random_seed=1)
    >>> outlook.predictions["growth"].shape
    (1, 100, 8)
    >>> str(outlook.summary().index[0].date())
    '1985-01-01'
    """
    fit = read_fit(idata, model, var_name, count_steps(steps, times), times=times, **new)
    return forecast_of(fit, draws, random_seed, exact, given, regimes)


def one_step_forecasts(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    start: Any = None,
    draws: int | None = None,
    exact: bool = True,
    random_seed: RandomState = None,
    **new: Unpack[NewData],
) -> Forecast:
    """Forecast each observation from those before it, without refitting.

    The hidden state is updated as each observation arrives, but the parameters keep the
    posterior they have. Within the fitted sample that posterior has seen the future.

    Parameters
    ----------
    idata, model, var_name, draws, exact, random_seed
        As for `forecast`.
    start : label, optional
        The first time to forecast. By default the first that the fit has not seen, or the
        very first if there is no new data.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 10], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0, 0, 1])
    ...     ahead = pr.one_step_forecasts(later=[10, 9], random_seed=1)
    >>> ahead.score()["log_score"].round(1).tolist()
    [-3.2, -1.5]
    """
    fit = read_fit(idata, model, var_name, **new)
    fit.require_predictions()
    size = fit.data.labels.n_steps
    if start is not None:
        if fit.data.labels.is_ragged:
            raise ValueError("start needs series that share their times; use later= instead.")
        size -= fit.data.labels.locate(start, "start", after=True).start
    elif fit.continues:
        size = int((fit.data.labels.lengths - fit.fitted.labels.lengths).max()) or size
    return Forecast(fit, size, draws, random_seed, exact)
