"""`find_breaks`, and the checks of its arguments."""

from typing import Any, Literal, get_args

import numpy as np

from pymc_regimes import kernels
from pymc_regimes._typing import Floats
from pymc_regimes.inputs import (
    Data,
    as_pandas,
    line_up,
    read_data,
    read_predictors,
    require_choice,
    require_count,
)
from pymc_regimes.segmentation.grid import Family, Grid
from pymc_regimes.segmentation.misfit import warn_of_misfit
from pymc_regimes.segmentation.normal import has_lags
from pymc_regimes.segmentation.prior import BreakPrior
from pymc_regimes.segmentation.result import Breaks
from pymc_regimes.segmentation.series import Series, progress

_MIN_LENGTH = 2
_OWN_FIELDS = {"poisson": {"rate", "outlier"}, "bernoulli": {"probability"}}


def find_breaks(
    y: Any,
    X: Any = None,
    *,
    family: Family = "normal",
    trend: bool | Literal["auto"] = "auto",
    lags: int | Literal["auto"] = "auto",
    min_length: int | None = None,
    max_breaks: int | None = None,
    prior: BreakPrior | None = None,
    progressbar: bool = True,
) -> Breaks:
    """Find where a series changed, and how often, by summing over all its segmentations.

    It needs no model block and no sampling. Whatever is left open is averaged over, by evidence.

    Parameters
    ----------
    y
        As a likelihood's ``observed``. Each series of a panel has breaks and models of its own.
    X : table, optional
        Predictors, whose coefficients change at each break.
    family : {"normal", "poisson", "bernoulli"}
        Normal segments differ in mean and variance; only they take ``X``, a trend or lags.
    trend : bool or "auto"
        Whether each segment has a slope.
    lags : int or "auto"
        The order of each segment's autoregression; "auto" weighs orders up to 2.
    min_length : int, optional
        The fewest rows in a segment, gaps included; by default 2.
    max_breaks : int, optional
        By default there is no limit, which is faster.
    prior : BreakPrior, optional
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
    grid = _read_grid(family, trend, lags, prior, X is not None)
    min_length = None if min_length is None else require_count("min_length", min_length)
    max_breaks = None if max_breaks is None else require_count("max_breaks", max_breaks, 0)
    data, table = _read(y, X, grid)
    labels, panel = data.labels, []
    for n, length in enumerate(labels.lengths.ravel().tolist()):
        values = data.values.reshape(-1, labels.n_steps)[n, :length]
        name = f"Series {labels.name_of(n)!r} of y" if len(labels.shape) > 1 else "y"
        _require_enough(values, name, min_length or 1, 0 if lags == "auto" else lags)
        shortest = min_length or min(_MIN_LENGTH, length)
        panel.append(Series(values, table[n, :length], grid, shortest, max_breaks))
    warn_of_misfit(panel, grid)
    with progress(panel, 2, "Breaks" if progressbar else None) as ticks:
        posteriors = [series.posterior(ticks) for series in panel]
    return Breaks(panel, posteriors, labels, _name_of(y), progressbar)


def _name_of(y: Any) -> str:
    names = getattr(as_pandas(y), "columns", [getattr(y, "name", None)])
    return names[0] if len(names) == 1 and isinstance(names[0], str) and names[0] else "y"


def _read_grid(family: Family, trend: Any, lags: Any, prior: Any, has_predictors: bool) -> Grid:
    require_choice("family", family, get_args(Family))
    require_choice("trend", trend, ["auto", True, False])
    if not (isinstance(lags, str) and lags == "auto"):
        lags = require_count('lags, if not "auto",', lags, 0)
    prior = BreakPrior() if prior is None else prior
    if not isinstance(prior, BreakPrior):
        raise TypeError(f"prior must be a pr.BreakPrior, not {type(prior).__name__}.")
    given = {name for name, value in vars(prior).items() if value is not None} - {"hazard"}
    foreign = given & {"rate", "probability"}
    if family != "normal":
        foreign = given - _OWN_FIELDS[family]
        if has_predictors or trend not in ("auto", False) or lags not in ("auto", 0):
            raise ValueError(
                f"family={family!r} takes no X, trend or lags, with which no sum over its "
                "parameters is exact. Leave them out, or use family='normal'."
            )
    if foreign:
        raise ValueError(f"family={family!r} has no use for {sorted(foreign)} in prior.")
    return Grid(family, trend if trend == "auto" else bool(trend), lags, prior)


def _read(y: Any, X: Any, grid: Grid) -> tuple[Data, Floats]:
    """Give the observations, and the predictors as series by time by column."""
    data, table = read_data(y, "y"), np.empty(0)
    labels = data.labels
    if len(labels.shape) > 2:
        raise ValueError(f"y has shape {labels.shape}. Give one series, or series by time.")
    if labels.categories is not None and grid.family != "bernoulli":
        raise TypeError(
            f"y holds the categories {labels.categories.tolist()}, which are not numbers. "
            "If there are two, use family='bernoulli'."
        )
    if grid.family != "normal":
        most, kind = (np.inf, "a count") if grid.family == "poisson" else (1, "0 or 1")
        wrong = np.argwhere(abs(data.values - data.values.clip(0, most).round()) > 0)
        if wrong.size:
            raise ValueError(
                f"y is {data.values[tuple(wrong[0])]:g} at {labels.place(wrong[0])}, but "
                f"family={grid.family!r} needs {kind}. Correct it, or use family='normal'."
            )
    if X is not None:
        predictors = read_predictors(X, "X", labels).matched_to(labels)
        data, table = line_up(data, [predictors]), predictors.values
        for name in ("coef_scale", "origin"):
            if np.shape(value := getattr(grid.prior, name)) not in ((), table.shape[-1:]):
                raise ValueError(
                    f"prior.{name} has {len(value)} values, but X has the columns "
                    f"{list(predictors.names)}. Give one for each, or one number for all."
                )
    return data, np.broadcast_to(table, (labels.lengths.size, labels.n_steps, table.shape[-1]))


def _require_enough(values: Floats, name: str, min_length: int, lags: int) -> None:
    if np.isnan(values).all():
        raise ValueError(f"{name} has no values, only gaps. Leave it out.")
    if len(values) < min_length:
        raise ValueError(f"{name} has {len(values)} rows, fewer than min_length={min_length}.")
    if not has_lags(values, lags).any():
        raise ValueError(f"{name} never has the {lags + 1} values in a row that lags={lags} needs.")
