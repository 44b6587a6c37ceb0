"""Testing a value at risk by how often, and how much in clusters, the data exceed it."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from pymc_regimes._typing import Floats
from pymc_regimes.inputs import require_between, require_choice
from pymc_regimes.posterior.forecasting.forecast import Forecast

Tail = Literal["lower", "upper"]


def find_exceedances(forecast: Forecast, level: Any, tail: Tail) -> xr.Dataset:
    """Give what was ``observed``, its ``limit`` at each level, and whether it ``exceeds`` that.

    The last is NaN where either of the others is.
    """
    if not isinstance(forecast, Forecast):
        raise TypeError(
            f"forecast must be a result of pr.one_step_forecasts, not {type(forecast).__name__}."
        )
    require_choice("tail", tail, ("lower", "upper"))
    require_between("level", level, 0, 1)
    levels = np.ravel(level).astype(np.float64)
    if not levels.size or levels.max() > 0.5:
        raise ValueError(
            f"level is the probability in the tail, such as 0.01 for a 99% value at risk, and not "
            f'{level!r}. For the other tail give tail="upper".'
        )
    limit = forecast.quantiles(levels if tail == "lower" else 1 - levels)
    limit = limit.rename(quantile="level").assign_coords(level=levels)
    values = forecast._outcomes.comparable(forecast._fit.data.values[forecast._window.cells])
    observed = limit.isel(level=0, drop=True).copy(data=values)
    is_beyond = limit > observed if tail == "lower" else limit < observed
    exceeds = is_beyond.where(limit.notnull() & observed.notnull())
    if exceeds.isnull().all():
        raise ValueError(
            "No step of this forecast has an observation to hold against it. Pass the result of "
            "pr.one_step_forecasts, with the held-out observations as later=."
        )
    return xr.Dataset({"observed": observed, "limit": limit, "exceeds": exceeds})


def _deviance(counts: np.ndarray, expected: Floats) -> float:
    """Give twice the log likelihood ratio of a table's own shares to those expected."""
    return max(2 * float(scipy.special.rel_entr(counts, expected).sum()), 0.0)


def _test(exceeds: Floats, level: float) -> dict[str, float]:
    hits = exceeds[~np.isnan(exceeds)].astype(np.int64)
    n_steps, coverage, independence = hits.size, np.nan, np.nan
    if n_steps:
        coverage = _deviance(np.bincount(hits, minlength=2), n_steps * np.array([1 - level, level]))
    if n_steps > 1:
        pairs = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
        independence = _deviance(pairs, np.outer(pairs.sum(1), pairs.sum(0)) / pairs.sum())
    row = {"steps": n_steps, "exceedances": int(hits.sum()), "expected": level * n_steps}
    row["rate"] = hits.mean() if n_steps else np.nan
    for name, statistic, freedom in (
        ("kupiec", coverage, 1),
        ("independence", independence, 1),
        ("christoffersen", coverage + independence, 2),
    ):
        row |= {name: statistic, f"{name}_p": scipy.special.chdtrc(freedom, statistic)}
    return row


def exceedance_tests(
    forecast: Forecast, level: Any = (0.01, 0.05), *, tail: Tail = "lower"
) -> pd.DataFrame:
    """Test a model's value at risk against what happened, by Kupiec's and Christoffersen's tests.

    Gaps are passed over. The p-values are those of large samples, and are rough with fewer than
    about ten exceedances expected. Counts exceed their quantile less often than ``level``.

    Parameters
    ----------
    forecast : Forecast
        From `one_step_forecasts`, of any model. Use data that the fit has not seen.
    level : float, or several
        The probability in the tail: 0.01 for a 99% value at risk.
    tail : {"lower", "upper"}
        Where the losses are.

    Returns
    -------
    pandas.DataFrame
        A row for each level, series and variable. It counts the ``steps``, the ``exceedances``
        and those ``expected``, and gives their ``rate``. Three likelihood ratio statistics
        follow, each with a p-value such as ``kupiec_p``. ``kupiec`` tests that the rate is
        ``level``; ``independence``, that an exceedance makes the next no more or less likely;
        and ``christoffersen``, their sum, tests both.

    Examples
    --------
    >>> y = np.where(np.arange(100) < 10, -2.0, 0.0)
    >>> with pm.Model():
    ...     series = pr.HiddenMarkov("y", [[1.0]], pm.Normal.dist([0.0]), observed=y)
    ...     table = pr.exceedance_tests(pr.one_step_forecasts(), 0.1)
    >>> table.loc[0.1, ["exceedances", "kupiec_p", "christoffersen_p"]].round(3).tolist()
    [10.0, 1.0, 0.0]
    """
    exceeds = find_exceedances(forecast, level, tail)["exceeds"].transpose("level", ..., "time")
    keys = [exceeds.indexes[dim] for dim in exceeds.dims[:-1]]
    index = pd.MultiIndex.from_product(keys) if keys[1:] else keys[0]
    rows = exceeds.to_numpy().reshape(len(index), -1)
    return pd.DataFrame(map(_test, rows, index.get_level_values("level")), index)
