"""Scores of forecasts that are given as draws. Lower is better for all of them."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_regimes._typing import Floats


def _crps(draws: Floats, observed: Floats) -> Floats:
    errors, n = np.sort(draws - observed, axis=0), len(draws)
    # Once sorted, the mean distance between pairs of draws is a weighted sum.
    return abs(errors).mean(0) - np.tensordot(2 * np.arange(n) - n + 1, errors, 1) / n**2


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
        Matched to the draws by position. NaN gives NaN.

    Returns
    -------
    float, array or xarray.DataArray
        One score for each observed value.

    Examples
    --------
    >>> round(float(pr.crps([0.0, 1.0, 2.0, 3.0], 1.0)), 3)
    0.375
    """
    actual, template = np.asarray(observed, dtype=np.float64), None
    if isinstance(draws, xr.DataArray) and "draw" in draws.dims:
        pooled = [dim for dim in ("chain", "draw") if dim in draws.dims]
        draws, template = (
            draws.transpose(*pooled, ...),
            draws.isel(dict.fromkeys(pooled, 0), drop=True),
        )
        actual = actual.reshape(template.shape) if actual.size == template.size == 1 else actual
    values = np.asarray(draws, dtype=np.float64)
    n_pooled = values.ndim - (actual.ndim if template is None else template.ndim)
    if n_pooled < 1 or values.shape[n_pooled:] != actual.shape or not values.size:
        raise ValueError(
            f"draws has shape {values.shape} and observed {actual.shape}. The draws come first, "
            "with their own axes before those of observed."
        )
    scores = _crps(values.reshape(-1, *actual.shape), actual)
    return scores if template is None else template.copy(data=scores).rename("crps")


def score_draws(draws: Floats, actual: Floats, prob: float) -> dict[str, Floats]:
    """Score draws, along the first axis, in every way that needs no density."""
    mean, errors = draws.mean(0), draws - actual
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return {
        "observed": actual,
        "mean": mean,
        "lower": lower,
        "upper": upper,
        "crps": _crps(draws, actual),
        "mafe": abs(mean - actual),
        "msfe": (mean - actual) ** 2,
        "mafe_draws": abs(errors).mean(0),
        "msfe_draws": (errors**2).mean(0),
        "coverage": np.where(
            np.isnan(actual + mean), np.nan, (lower <= actual) & (actual <= upper)
        ),
    }
