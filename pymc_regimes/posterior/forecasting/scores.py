"""Scores of forecasts that are given as draws. Lower is better for all of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes._typing import Floats
from pymc_regimes.inputs import Labels, read_like
from pymc_regimes.inputs.matching import match_names

#: The attribute that marks draws as symbols, which may look like numbers.
HOLDS_SYMBOLS = "holds_symbols"


def crps_of_draws(draws: Floats, observed: Floats) -> Floats:
    """Score draws that run along the first axis."""
    errors, n = np.sort(draws - observed, axis=0), len(draws)
    # Once sorted, the mean distance between pairs of draws is a weighted sum.
    return abs(errors).mean(0) - np.tensordot(2 * np.arange(n) - n + 1, errors, 1) / n**2


def _read_like(observed: Any, template: xr.DataArray) -> Any:
    """Arrange labelled values like one labelled draw; others are left as they are."""
    dims, indexes = template.dims, template.indexes
    if isinstance(observed, xr.DataArray) and set(observed.dims) == set(dims):
        values = observed.transpose(*dims).to_numpy()
        for axis, dim in enumerate(dims):
            if dim in indexes and dim in observed.indexes:
                values = values.take(_find_rows(observed.indexes[dim], indexes[dim], dim), axis)
        return values
    if not dims or not isinstance(observed, pd.Series | pd.DataFrame | xr.DataArray | Mapping):
        return observed
    if len(dims) == 1 and isinstance(observed, pd.Series) and dims[0] in indexes:
        return observed.to_numpy(np.float64)[_find_rows(observed.index, indexes[dims[0]], dims[0])]
    dated = [dim for dim in dims if dim == "time" or _is_dated(indexes.get(dim))]
    time = dated[0] if dated else dims[-1]
    series, variable = dims[: dims.index(time)], dims[dims.index(time) + 1 :]
    labels = Labels(
        template.shape[: len(series) + 1],
        (indexes[time],) if time in indexes else (),
        indexes.get(series[0]) if len(series) == 1 else None,
        indexes.get(variable[0]) if variable else None,
    )
    return read_like(observed, labels, "observed", multivariate=bool(variable))


def _is_dated(index: pd.Index | None) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def _find_rows(given: pd.Index, wanted: pd.Index, dim: Any) -> Any:
    """Find where each wanted label is among those given."""
    rows = pd.Series(np.arange(len(given)), given)
    if dim == "time" or _is_dated(wanted):
        labels = Labels((len(wanted),), (wanted,))
        return read_like(rows, labels, "observed", multivariate=False).astype(np.int64)
    order = match_names(given, wanted, "observed", f"{dim} labels")
    return rows.to_numpy() if order is None else order


def crps(draws: Any, observed: Any) -> Any:
    """Compute the continuous ranked probability score, in n log n time for n draws.

    It is the mean absolute error of a whole predictive distribution: in the data's units,
    and lower is better.

    Parameters
    ----------
    draws : array or xarray.DataArray
        Predictive draws. All axes before those of ``observed`` are pooled; in a labelled
        array, ``chain`` and ``draw`` are.
    observed : number or array
        Matched to the draws by label if both have labels, else by position. NaN gives NaN.

    Returns
    -------
    float, array or xarray.DataArray
        One score for each observed value.

    Examples
    --------
    >>> round(float(pr.crps([0.0, 1.0, 2.0, 3.0], 1.0)), 3)
    0.375
    """
    if isinstance(draws, xr.DataArray) and draws.attrs.get(HOLDS_SYMBOLS):
        raise TypeError("draws holds symbols, which have no distances. Use the forecast's score().")
    template = None
    if isinstance(draws, xr.DataArray) and "draw" in draws.dims:
        pooled = [dim for dim in ("chain", "draw") if dim in draws.dims]
        template = draws.isel(dict.fromkeys(pooled, 0), drop=True)
        draws = draws.transpose(*pooled, ...)
        observed = _read_like(observed, template)
        if np.size(observed) == template.size == 1:
            observed = np.reshape(observed, template.shape)
    elif isinstance(draws, pd.DataFrame) and isinstance(observed, pd.Series):
        observed = observed.iloc[_find_rows(observed.index, draws.columns, "column")]
    elif isinstance(draws, xr.DataArray) and isinstance(observed, pd.Series | xr.DataArray):
        is_named = isinstance(observed, xr.DataArray) and set(observed.dims) < set(draws.dims)
        draws = draws.transpose(..., *observed.dims) if is_named else draws
        pooled = list(draws.dims[: draws.ndim - observed.ndim])
        observed = _read_like(observed, draws.isel(dict.fromkeys(pooled, 0), drop=True))
    actual = np.asarray(observed, dtype=np.float64)
    values = np.asarray(draws, dtype=np.float64)
    n_pooled = values.ndim - (actual.ndim if template is None else template.ndim)
    if n_pooled < 1 or values.shape[n_pooled:] != actual.shape or not values.size:
        raise ValueError(
            f"draws has shape {values.shape} and observed {actual.shape}. The draws come first, "
            "with their own axes before those of observed."
        )
    scores = crps_of_draws(values.reshape(-1, *actual.shape), actual)
    return scores if template is None else template.copy(data=scores).rename("crps")
