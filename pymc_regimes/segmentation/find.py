"""`find_breaks`."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import Any, Literal

from pymc_regimes import kernels
from pymc_regimes.inputs import users_level
from pymc_regimes.posterior.fit.draws import track
from pymc_regimes.segmentation.analysis import Analysis, analyse
from pymc_regimes.segmentation.misfit import warnings_about
from pymc_regimes.segmentation.observations import Observations
from pymc_regimes.segmentation.prior import BreakPrior
from pymc_regimes.segmentation.reading import read_panel, read_settings
from pymc_regimes.segmentation.result import Breaks
from pymc_regimes.segmentation.settings import Family, Settings
from pymc_regimes.segmentation.shared import SharedAnalysis

_ROWS_PER_TASK, _FEWEST_TASKS = 5000, 64


def find_breaks(
    y: Any,
    X: Any = None,
    *,
    family: Family = "normal",
    trend: bool | Literal["auto"] = "auto",
    lags: int | Sequence[int] | Literal["auto"] = "auto",
    season: Any = "auto",
    common: Any = None,
    exposure: Any = None,
    shared: bool = False,
    spacing: Literal["rows", "dates"] = "rows",
    min_length: int | None = None,
    max_breaks: int | None = None,
    prior: BreakPrior | None = None,
    executor: Any = None,
    progressbar: bool = True,
) -> Breaks:
    """Find where a series changed, and how often, by summing over all its segmentations.

    It needs no model block and no sampling. Whatever is left open is weighed by its evidence.

    Parameters
    ----------
    y
        As a likelihood's ``observed``. Each series of a panel has breaks and models of its own.
    X : table, optional
        Predictors whose coefficients may change at a break. That they do not is weighed too.
    family : {"normal", "poisson", "negative_binomial", "bernoulli"}
        Normal segments differ in mean and variance; only they take ``X``, a trend or lags.
    trend : bool or "auto"
        Whether each segment has a slope.
    lags : int, list of int or "auto"
        The order of each segment's autoregression, or its only lags; "auto" weighs orders up to 2.
    season : "auto", None, or one or more periods in rows
        A pattern that lasts across breaks. "auto" tries the periods that the calendar or the data
        suggest; it tries none if ``prior`` gives ``sigma`` or ``rate``.
    common : table, or names of columns of ``X``, optional
        Predictors whose coefficients do not change; for counts, on the log scale.
    exposure : series or number, optional
        What each count's rate is multiplied by, such as a population.
    shared : bool
        Whether all series have one segmentation. A break need not touch each of them.
    spacing : {"rows", "dates"}
        What trends and seasons follow. With "dates", periods and slopes are in units of the least
        gap between dates if all gaps are multiples of it, and else of the median one.
    min_length : int, optional
        The fewest rows in a segment, gaps included; by default 2.
    max_breaks : int, optional
        By default there is no limit, which is faster.
    prior : BreakPrior, optional
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Takes the series of a panel, and gives the same numbers.
    progressbar : bool
        Whether to show progress once the work has proved slow.

    Returns
    -------
    Breaks

    Examples
    --------
    >>> found = pr.find_breaks(pr.datasets.load("nile")["volume"])
    >>> found.positions.tolist(), found.dates.tolist()
    ([28], [1899])
    """
    kernels.require_compiler()
    settings = read_settings(family, trend, lags, season, prior, min_length, max_breaks)
    panel = read_panel(y, X, common, exposure, spacing, shared, settings)
    title = "Breaks" if progressbar else None
    analyses = _analyse_all(panel.series, settings, executor, title)
    for problem in warnings_about([x.adjusted for x in analyses], settings):
        warnings.warn(problem, stacklevel=users_level())
    is_shared = shared and len(panel.labels.shape) > 1
    return Breaks(panel, analyses, SharedAnalysis(analyses, title) if is_shared else None, title)


def _analyse_some(series: list[Observations], settings: Settings) -> list[Analysis]:
    return [analyse(one, settings, None) for one in series]


def _analyse_all(
    series: list[Observations], settings: Settings, executor: Any, title: str | None
) -> list[Analysis]:
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}."
        )
    if executor is None and len(series) == 1:
        return [analyse(series[0], settings, title)]
    size = max(min(_ROWS_PER_TASK // max(map(len, series)), len(series) // _FEWEST_TASKS), 1)
    tasks = [series[first : first + size] for first in range(0, len(series), size)]
    done = (map if executor is None else executor.map)(
        partial(_analyse_some, settings=settings), tasks
    )
    with closing(tick for tick in track(len(tasks), title)) as ticks:
        return [one for _, some in zip(ticks, done, strict=True) for one in some]
