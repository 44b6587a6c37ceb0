"""Checking the arguments of `find_breaks`, and reading its data."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats
from pymc_regimes.inputs import (
    Data,
    Labels,
    Predictors,
    Spacing,
    as_pandas,
    line_up,
    longest,
    read_data,
    read_exposure,
    read_lags,
    read_predictors,
    require_choice,
    require_count,
    spacing_of,
    users_level,
    without_unexposed,
)
from pymc_regimes.segmentation.observations import Observations
from pymc_regimes.segmentation.prior import BY_COLUMN, BreakPrior
from pymc_regimes.segmentation.segments.normal import has_lags
from pymc_regimes.segmentation.settings import COUNTS, Family, Settings

_OWN_FIELDS = {
    "poisson": {"rate", "outlier"},
    "negative_binomial": {"rate", "alpha", "outlier"},
    "bernoulli": {"probability"},
}


@dataclass(frozen=True)
class Panel:
    """The series, and what names them.

    Attributes
    ----------
    predictors : the names of the columns of ``common``, and then of ``X``
    spacings : each series' dates as numbers, if it has any, whether or not they are followed
    given : the tables that were given as ``X``, ``common`` and ``exposure``
    """

    series: list[Observations]
    labels: Labels
    name: str
    predictors: tuple[str, ...]
    spacings: list[Spacing | None]
    follows_dates: bool
    given: dict[str, Predictors]


def read_settings(
    family: Family,
    trend: Any,
    lags: Any,
    season: Any,
    prior: Any,
    min_length: Any,
    max_breaks: Any,
) -> Settings:
    """Check the arguments that hold no data."""
    require_choice("family", family, get_args(Family))
    require_choice("trend", trend, ["auto", True, False])
    listed = () if _is_auto(lags) else read_lags(lags, 'a list or "auto"')
    lags = lags if _is_auto(lags) else longest(listed)
    prior = BreakPrior() if prior is None else prior
    if not isinstance(prior, BreakPrior):
        raise TypeError(f"prior must be a pr.BreakPrior, not {type(prior).__name__}.")
    given = {name for name, value in vars(prior).items() if value is not None} - {"hazard"}
    foreign = given & {"rate", "probability", "alpha"}
    if family != "normal":
        foreign = given - _OWN_FIELDS[family]
        if trend not in ("auto", False) or lags not in ("auto", 0):
            raise _no_regression(family)
    if foreign:
        raise ValueError(f"family={family!r} has no use for {sorted(foreign)} in prior.")
    settings = Settings(
        family,
        trend if trend == "auto" else bool(trend),
        lags,
        prior,
        () if _is_auto(season) else _read_periods(season),
        None if min_length is None else require_count("min_length", min_length),
        None if max_breaks is None else require_count("max_breaks", max_breaks, 0),
        tuple(lag for lag in range(1, longest(listed)) if lag not in listed),
    )
    is_open = _is_auto(season) and settings.follows_the_data
    return replace(settings, season="auto") if is_open else settings


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _no_regression(family: str) -> ValueError:
    instead = "give predictors whose effects last as common, " * (family in COUNTS)
    return ValueError(
        f"family={family!r} takes no X, trend or lags, with which no sum over its parameters is "
        f"exact. Leave them out, {instead}or use family='normal'."
    )


def _read_periods(season: Any) -> tuple[float, ...]:
    periods = np.ravel([] if season is None or season is False else season)
    if periods.dtype.kind not in "iuf" or not ((periods >= 2) & (periods < np.inf)).all():
        raise ValueError(
            f'season must be "auto", None, or one or more periods of at least 2 rows, such as 12 '
            f"or [24, 168]; not {season!r}."
        )
    return tuple(np.unique(periods).astype(float).tolist())


def read_panel(
    y: Any, X: Any, common: Any, exposure: Any, spacing: str, shared: bool, settings: Settings
) -> Panel:
    """Read the observations and all that goes with them, and cut them into series."""
    require_choice("spacing", spacing, ["rows", "dates"])
    require_choice("shared", shared, [False, True])
    common = None if _is_auto(common) else common
    _require_uses(settings, X is not None, common is not None, exposure is not None)
    data = read_data(y, "y")
    labels = data.labels
    require_values(data, settings.family)
    if shared:
        _require_columns(y, labels)
    given, tables = _read_tables(X, common, labels)
    for name in BY_COLUMN if "X" in tables else ():
        if np.shape(value := getattr(settings.prior, name)) not in ((), (len(tables["X"].names),)):
            raise ValueError(
                f"prior.{name} has {len(value)} values, but X has the columns "
                f"{list(tables['X'].names)}. Give one for each, or one number for all."
            )
    names = tuple(x for name in ("common", "X") if name in tables for x in tables[name].names)
    if exposure is not None:
        exposures = read_exposure(exposure, labels, labels.shape).matched_to(labels)
        given["exposure"] = tables["exposure"] = exposures
        data = without_unexposed(data, tables["exposure"].values, "y")
    values = line_up(data, list(tables.values())).values.reshape(-1, labels.n_steps)

    def of_series(name: str, n: int, length: int) -> Floats:
        table = tables[name].values if name in tables else np.empty((length, 0))
        return np.asarray(table[n] if table.ndim > 2 else table)[:length]

    spacings = [spacing_of(index) for index in labels.times or [labels.time]]
    spacings *= 1 if labels.is_ragged else len(values)
    series = []
    for n, length in enumerate(labels.lengths.ravel().tolist()):
        name = f"Series {labels.name_of(n)!r} of y" if len(labels.shape) > 1 else "y"
        one = Observations.of(values[n, :length])
        one = replace(one, X=of_series("X", n, length), common=of_series("common", n, length))
        if exposure is not None:
            sizes = of_series("exposure", n, length)[:, 0]
            one = replace(one, exposure=np.where(sizes > 0, sizes, np.nan))  # those rows are gaps
        series.append(_timed(one, spacings[n], spacing == "dates", name))
        _require_enough(series[-1], name, settings)
    return Panel(series, labels, _name_of(y), names, spacings, spacing == "dates", given)


def _timed(one: Observations, spacing: Spacing | None, by_dates: bool, name: str) -> Observations:
    if not by_dates:
        return one if spacing is None else replace(one, calendar=spacing.row_periods)
    if spacing is None:
        raise ValueError(
            f"spacing='dates' needs an index of dates or rising numbers, which {name} lacks. Give "
            "it one, for example with pd.to_datetime, or use spacing='rows'."
        )
    return replace(one, time=spacing.time, calendar=spacing.periods)


def _name_of(y: Any) -> str:
    names = getattr(as_pandas(y), "columns", [getattr(y, "name", None)])
    return names[0] if len(names) == 1 and isinstance(names[0], str) and names[0] else "y"


def _require_uses(settings: Settings, has_X: bool, has_common: bool, has_exposure: bool) -> None:
    family = settings.family
    if has_X and family != "normal":
        raise _no_regression(family)
    if has_exposure and family not in COUNTS:
        raise ValueError(
            f"exposure is for counts, and family={family!r} has no use for it. Use one of the "
            f"families {list(COUNTS)}, or leave it out."
        )
    if family == "bernoulli" and (has_common or settings.season):
        raise ValueError(
            "family='bernoulli' takes no season or common. Leave them out; or, if ones are rare, "
            "use family='poisson'."
        )


def require_values(data: Data, family: Family) -> None:
    labels = data.labels
    if len(labels.shape) > 2:
        raise ValueError(f"y has shape {labels.shape}. Give one series, or series by time.")
    if labels.categories is not None and family != "bernoulli":
        raise TypeError(
            f"y holds the categories {labels.categories.tolist()}, which are not numbers. "
            "If there are two, use family='bernoulli'."
        )
    if family != "normal":
        most, kind = (np.inf, "a count") if family in COUNTS else (1, "0 or 1")
        wrong = np.argwhere(abs(data.values - data.values.clip(0, most).round()) > 0)
        if wrong.size:
            raise ValueError(
                f"y is {data.values[tuple(wrong[0])]:g} at {labels.place(wrong[0])}, but "
                f"family={family!r} needs {kind}. Correct it, or use family='normal'."
            )


def _require_columns(y: Any, labels: Labels) -> None:
    if labels.is_ragged:
        raise ValueError(
            "shared=True needs the same times for every series of y. Put them in one data frame, "
            "a column each, with NaN where one has no value."
        )
    if isinstance(y, np.ndarray) and y.ndim == 2 and y.shape[0] > y.shape[1] > 12:
        warnings.warn(
            f"y has shape {y.shape}, and is read as {y.shape[0]} series of {y.shape[1]} points. If "
            "its columns are the series, pass pd.DataFrame(y). To keep this reading, pass "
            "pd.DataFrame(y.T).",
            stacklevel=users_level(),
        )


def _read_tables(X: Any, common: Any, labels: Labels) -> tuple[dict[str, Predictors], ...]:
    """Read the predictors as given, and by their part: ``common`` may name columns of ``X``."""
    names = [common] if isinstance(common, str) else common
    are_names = isinstance(names, list | tuple) and all(isinstance(x, str) for x in names)
    given = {"X": X, "common": None if are_names else common}
    tables = {
        name: read_predictors(table, name, labels).matched_to(labels)
        for name, table in given.items()
        if table is not None
    }
    as_given, columns = dict(tables), tables["X"].names if "X" in tables else ()
    if are_names and names:
        terms = tables["X"].terms if "X" in tables else ()
        if unknown := [name for name in names if name not in (*columns, *terms)]:
            raise ValueError(
                f"common names {unknown}, but X has the columns {list(columns)}. Give a table of "
                "predictors, or names of columns of X."
            )
        whole = tables.pop("X")
        names = [*names, *(x for x, term in zip(columns, terms, strict=True) if term in names)]
        for argument, is_wanted in (("common", True), ("X", False)):
            if own := tuple(x for x in columns if (x in names) == is_wanted):
                values = whole.values[..., [columns.index(x) for x in own]]
                own_labels = replace(whole.labels, columns=pd.Index(own))
                tables[argument] = Predictors(values, own_labels, "X", own)
    elif "common" in tables and (both := [x for x in tables["common"].names if x in columns]):
        raise ValueError(
            f"X and common both have the columns {both}. An effect either may change or lasts, so "
            "give each column once."
        )
    return as_given, tables


def _require_enough(one: Observations, name: str, settings: Settings) -> None:
    lags, min_length = 0 if settings.lags == "auto" else settings.lags, settings.min_length or 1
    if not one.is_seen.any():
        raise ValueError(f"{name} has no values, only gaps. Leave it out.")
    if len(one) < min_length:
        raise ValueError(f"{name} has {len(one)} rows, fewer than min_length={min_length}.")
    if not has_lags(one.y, lags).any():
        raise ValueError(f"{name} never has the {lags + 1} values in a row that lag {lags} needs.")
    if settings.season != "auto" and settings.season and settings.season[-1] > one.time[-1]:
        raise ValueError(
            f"season has the period {settings.season[-1]:g}, but {name} spans only "
            f"{one.time[-1] + 1:g} rows, so nothing repeats. Give a shorter period, or None."
        )
