"""Draws of the values that a series lacks."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.util import RandomState, get_random_generator

from pymc_regimes._typing import InferenceData
from pymc_regimes.inputs import as_pandas
from pymc_regimes.posterior.fit.reading import read_fit
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.new_data.moving import NewData


def _has_gaps(table: Any) -> bool:
    if isinstance(table, Mapping):
        return any(map(_has_gaps, table.values()))
    return table is not None and bool(np.any(pd.isna(as_pandas(table))))


def impute(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    draws: int | None = None,
    random_seed: RandomState = None,
    **new: Unpack[NewData],
) -> xr.DataArray:
    """Draw the missing values, a ragged edge included, given all the others.

    Parameters
    ----------
    draws : int, optional
        As for `forecast`.

    Returns
    -------
    xarray.DataArray
        Chain by draw, and then in the shape of ``observed``, whose values it keeps. A cell stays
        NaN if the model gives it no law: before an autoregression's first whole lags, or where a
        predictor is missing too.

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 10], 0.01)
    ...     y = pr.HiddenMarkov("y", [[0.0, 1], [1, 0]], emission, observed=[10, 0, np.nan, 0])
    ...     pr.impute(random_seed=1).mean(["chain", "draw"]).values.round(1)
    array([10.,  0., 10.,  0.])
    """
    fit, rng = (
        read_fit(idata, model, var_name, **new),
        get_random_generator(random_seed, copy=False),
    )
    if new.get("observed") is not None and any(
        _has_gaps(new.get(x)) for x in ("X", "exposure", "trials")
    ):
        raise ValueError(
            "impute needs the predictors of every row of observed=. Fill in their NaN."
        )
    fit.draws.spread(draws)
    values = fit.combine(
        (fit.draw_unseen(x, rng, False).values for x in fit.draws.points()), per_draw=True
    )
    values = np.asarray(values, np.float64)
    values[:, :, ~fit.data.labels.inside] = np.nan
    if isinstance(fit, Fit) and fit.silent_regimes and fit.structure.known is not None:
        values[:, :, np.isin(fit.structure.known, fit.silent_regimes)] = np.nan
    if isinstance(fit, Fit) and (is_blank := fit.structure.lacks_predictors) is not None:
        values[:, :, is_blank] = fit.data.values[is_blank]
    return fit.label(fit.decoded(values), fit.name, per_draw=True, **fit.variable_axis)
