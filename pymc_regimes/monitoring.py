"""`monitor`."""

import pymc as pm

from pymc_regimes._typing import InferenceData
from pymc_regimes.posterior.monitoring.fit_monitor import FitMonitor
from pymc_regimes.posterior.monitoring.monitor import Monitor
from pymc_regimes.segmentation import Breaks


def monitor(
    idata: InferenceData | Breaks | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    draws: int | None = None,
) -> Monitor:
    """Follow a series a row at a time, at a cost and memory that do not grow.

    The parameters keep the posterior that they have, as under ``later=``.

    Parameters
    ----------
    idata : a fit, or a result of `find_breaks`
        The monitor of a fit also has ``forecast(steps)``. That of breaks has ``changed(within)``,
        the probability of a break in the last so many rows.
    draws : int, optional
        At most how many draws to keep, of all chains together. By default all.

    Returns
    -------
    Monitor

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> live = pr.monitor(pr.find_breaks(flow.loc[:1895]))
    >>> _ = live.update(flow.loc[1896:1898])
    >>> live.changed(within=10) < 0.1
    True
    >>> _ = live.update(flow.loc[1899:1907])
    >>> live.changed(within=10) > 0.5
    True
    """
    if not isinstance(idata, Breaks):
        return FitMonitor.start(idata, model, var_name, draws)
    if not (model is None and var_name is None and draws is None):
        raise TypeError("A result of find_breaks has no model, var_name or draws. Leave them out.")
    return idata._start_monitor()
