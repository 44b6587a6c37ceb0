"""Pointing a fitted process at data it has not seen: other series, or the future."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd
import pymc as pm

from pymc_regimes._graph import NUMPY_MODE, shape_of
from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.distributions.process import Process
from pymc_regimes.inputs import (
    TABLES,
    Coded,
    Data,
    Labels,
    Predictors,
    TableKey,
    are_same_data,
    extended_by,
    first_skipped,
    in_column_order,
    is_positions,
    is_row_numbers,
    match_names,
    read_data,
    users_level,
)
from pymc_regimes.posterior.fit.finding import AnyProcess
from pymc_regimes.posterior.new_data.covariates import (
    Covariate,
    Omitted,
    is_by_name,
    missing_table,
    read_covariates,
    time_axes,
)
from pymc_regimes.posterior.new_data.members import match_members, with_data
from pymc_regimes.posterior.new_data.pooled import Newcomers, match_offsets, pooled_blocks
from pymc_regimes.posterior.new_data.timing import at_times, clock_of, gaps_of, require_foreseen

_UNEQUAL_FIXES = {
    "later": "Otherwise give the whole series as observed=.",
    "y": "Give NaN where one has no value.",
}


class NewData(TypedDict, total=False):
    """The arguments with which a function after the fit takes new data."""

    observed: Any
    later: Any
    X: Any
    Z: Any
    exposure: Any
    trials: Any
    data: Mapping[str, Any] | None


def require_new_data(arguments: Mapping[str, Any]) -> None:
    """Refuse a keyword that is none of `NewData`'s."""
    if unknown := arguments.keys() - {*NewData.__annotations__, "times"}:
        raise TypeError(f"Unexpected argument {sorted(unknown)[0]!r}.")


class Continuation(NamedTuple):
    """A sample with new rows after it.

    Attributes
    ----------
    arrays : the values of data variables, over all the rows if they follow time
    coded : those of the tables that have factors or a formula, likewise
    """

    data: Data
    arrays: dict[Tensor, Floats]
    coded: dict[TableKey, Coded]


#: Refuses observations, given with the name of their argument, that the model cannot emit.
Check = Callable[[Data, str], None]


def move(
    model: pm.Model, process: AnyProcess, old: Data, steps: int, new: NewData, check: Check
) -> tuple[AnyProcess, Data, bool, Newcomers | None]:
    """Apply new data and then ``steps`` future gaps; also say if that continues the old data.

    Covariates must cover every step that is new, and give their dates to those that have none.
    """
    observed, later = new.get("observed"), new.get("later")
    if (observed is None) == (later is None) and (observed is not None or not steps):
        raise ValueError("Give new observations as either observed= or later=, with their X and Z.")
    if observed is None:
        data, arrays, _ = continuation(model, process, old, steps, new, check)
        tensors, newcomers = with_data(process.tensors, arrays), None
    else:
        tensors, data, newcomers = _replace(model, process, old, steps, new, check)
    continues = observed is None or _extends(data, old)
    moved = process.moved_to(tensors, data.labels, old.labels if continues else None)
    return moved, data, continues, newcomers


class NewRows(NamedTuple):
    """Later observations and then future steps, as the user gave them.

    Attributes
    ----------
    labels : those of the old rows and the new
    timed : each covariate that follows time, with its values in the new rows
    others : the new values of other data variables
    source : the argument whose times the new rows have, if any
    """

    labels: Labels
    timed: dict[Tensor, tuple[Covariate, Floats]]
    others: dict[Tensor, Floats]
    source: str


def read_new_rows(
    model: pm.Model,
    process: AnyProcess,
    axes: Mapping[Tensor, int],
    old: Labels,
    read: tuple[Data, bool],
    steps: int,
    new: NewData,
    argument: str = "later",
) -> NewRows:
    """Time the rows after the ``old``, and read their covariates; ``read`` is `read_later`'s."""
    later, is_shuffled = read
    n_rows = later.labels.n_steps + steps
    seen = extended_by(old, later.labels.n_steps, {argument: later.labels})
    timed, arrays = read_covariates(model, process, old, later.labels, steps, new, axes)
    for covariate in timed.values():
        if isinstance(covariate.table, Predictors) and covariate.coded is None:
            covariate.table.require(covariate.table.labels.inside)
        if is_shuffled and covariate.by_series and covariate.table.labels.shape[:-1]:
            covariate.require_series_names()
    timed = {x: own.fit_for(old, later.labels, steps) for x, own in timed.items()}
    sources = {covariate.argument: covariate.table.labels for covariate in timed.values()}
    if is_labelled := not all(map(is_positions, later.labels.times)):
        labels, rows = extended_by(seen, steps, sources), extended_by(later.labels, steps, sources)
        index, kept = later.labels.time_of(0), seen.time_of(0)[-later.labels.n_steps :]
        if later.labels.rows and is_row_numbers(index) and not index.equals(kept):
            raise ValueError(
                f"The index of {argument} runs backwards, and may be mere row numbers. Use "
                ".sort_index(), or .reset_index(drop=True) if the rows are in time order."
            )
    else:
        labels = extended_by(old, n_rows, sources)
        rows = labels.tail(n_rows)
    if later.labels.n_steps and not is_labelled:
        require_foreseen(process, old, sources, f"Give {argument} an index of times.")
    if (own := at_times(process, seen, steps, new, sources)) is not None:
        labels, rows = own, own.tail(n_rows)
    arranged = {
        x: (y, y.arranged(rows, later.labels, is_strict=is_labelled)) for x, y in timed.items()
    }
    return NewRows(labels, arranged, arrays, argument if is_labelled else next(iter(sources), ""))


def continuation(
    model: pm.Model, process: AnyProcess, old: Data, steps: int, new: NewData, check: Check
) -> Continuation:
    """Follow the sample with any later observations, and then with gaps."""
    later, _ = read = read_later(new.get("later"), old)
    check(later, "later")
    axes, n_rows = time_axes(model, process, old.labels), later.labels.n_steps + steps
    labels, timed, arrays, source = read_new_rows(
        model, process, axes, old.labels, read, steps, new
    )
    if not clock_of(process):
        _warn_of_skipped_times(old.labels, labels, source)
    arrays |= gaps_of(model, process, labels, "later")
    coded: dict[TableKey, Coded] = {}
    for variable, (covariate, given) in timed.items():
        values = given
        if covariate.coded is not None:
            table = _coded_after(covariate, values, old.labels, labels)
            coded |= {key: table for key, x in process.coded.items() if x is covariate.coded}
            values = table.values[table.labels.is_last(n_rows)].reshape(*values.shape[:-1], -1)
        if kind := TABLES.get(covariate.argument):
            seen_rows = values[..., : later.labels.n_steps, :]
            own = kind.with_gaps(later.stream(covariate.stream), seen_rows, "later")
            later = later.with_stream(covariate.stream, own)
        values = covariate.as_variable(values, variable.ndim)
        past = variable.eval(mode=NUMPY_MODE)
        arrays[variable] = append(past, values, covariate.axis, old.labels)
    values = append(old.values, _with_gaps(later, steps), len(old.labels.shape) - 1, old.labels)
    values[~labels.inside] = np.nan
    return Continuation(Data(values, labels), arrays, coded)


def _coded_after(covariate: Covariate, raw: Floats, old: Labels, labels: Labels) -> Coded:
    """Code new raw rows as they follow the fitted ones, which hold their first lags."""
    assert covariate.coded is not None
    whole = append(covariate.coded.given, raw, covariate.axis, old)
    table, n_rows = covariate.as_table(whole, labels, old, old), raw.shape[-2]
    is_new = table.labels.is_last(n_rows)
    if isinstance(covariate, Omitted) and np.isnan(table.values[is_new]).any():
        raise missing_table(TABLES[covariate.argument], covariate.coded.coding.columns, n_rows)
    table.require(is_new)
    assert isinstance(table, Coded)
    return table


def _warn_of_skipped_times(old: Labels, new: Labels, argument: str) -> None:
    for n in range(len(new.times) if old.times else 0):
        past = old.time_of(n)
        if (skipped := first_skipped(past, new.time_of(n)[len(past) :])) is not None:
            warnings.warn(
                f"{argument} skips {skipped}, yet each of its rows is taken as the very next step. "
                "If time passed there, add the missing rows with .reindex(), as NaN in later. If "
                "not, pass bare values with .to_numpy().",
                stacklevel=users_level(),
            )
            return


def _replace(
    model: pm.Model, process: AnyProcess, old: Data, steps: int, new: NewData, check: Check
) -> tuple[list[Tensor], Data, Newcomers | None]:
    """Put other observations in the sample's place, and follow them with gaps."""
    seen = _read_observations(new["observed"], "observed", old)
    check(seen, "observed")
    axes = time_axes(model, process, old.labels)
    timed, arrays = read_covariates(model, process, old.labels, seen.labels, steps, new, axes)
    nothing = Labels((*seen.labels.shape[:-1], 0))
    timed = {x: own.fit_for(nothing, seen.labels, steps) for x, own in timed.items()}
    sources = {covariate.argument: covariate.table.labels for covariate in timed.values()}
    labels = at_times(process, seen.labels, steps, new, sources)
    labels, values = labels or extended_by(seen.labels, steps, sources), _with_gaps(seen, steps)
    given = whole = Data(values, labels)
    for variable, covariate in timed.items():
        table, found = covariate.table, covariate.arranged(labels, seen.labels, is_strict=True)
        if isinstance(table, Predictors):
            table = covariate.as_table(found, labels, seen.labels, old.labels)
            table.require_values()
            found, is_early = table.values, np.broadcast_to(table.is_leading_gap, labels.shape)
            kind, own = TABLES[table.argument], whole.stream(covariate.stream)
            is_emitted = labels.is_last(steps) | ~given.stream(covariate.stream).is_gap
            table.require((labels.inside if kind.drives_moves else is_emitted) & ~is_early)
            begun = own.values.copy()
            begun[is_early] = np.nan
            own = kind.with_gaps(Data(begun, own.labels), found, "observed")
            whole = whole.with_stream(covariate.stream, own)
        arrays[variable] = covariate.as_variable(found, variable.ndim)
    # Data without time may be by series too, if their first axis has followed the series' number.
    lengths = old.labels.shape[:1], labels.shape[:1]
    by_series = [
        x
        for x, array in arrays.items()
        if (timed[x].by_series if x in timed else (shape_of(x)[:1], array.shape[:1]) == lengths)
    ]
    named = new.get("data") or {}
    doubtful = [x for x in by_series if x not in timed and not is_by_name(named[x.name], labels)]
    gaps = gaps_of(model, process, labels, "observed")
    arrays, by_series = arrays | gaps, by_series + [x for x in gaps if x.ndim == 2]
    tensors, data = match_members(model, process, old.labels, whole, arrays, by_series, doubtful)
    if not (isinstance(process, Process) and pooled_blocks(process)):
        return tensors, data, None
    tensors, rows = match_offsets(model, process, tensors, old.labels, data.labels)
    return tensors, data, Newcomers(rows, process, arrays, by_series) if rows.size else None


def append(past: np.ndarray, future: np.ndarray, axis: int, labels: Labels) -> np.ndarray:
    """Put future rows after each series' own last one."""
    joined = np.concatenate([past, future], axis)
    if labels.is_ragged and axis == 1:
        joined[:, past.shape[1] :] = past[:, -1:]
        for row, length, rows in zip(joined, labels.lengths, future, strict=True):
            row[length : length + len(rows)] = rows
    return joined


def _read_observations(given: Any, argument: str, old: Data) -> Data:
    """Read observations with the fitted ones' variables and categories, and an axis of series."""
    is_later, is_multivariate = argument != "observed", old.values.ndim > len(old.labels.shape)
    # Only later observations must be of the fitted series, so only there is a column one step.
    like = old.labels if is_later else replace(old.labels, shape=(0,))
    data = read_data(
        given, argument, multivariate=is_multivariate, like=like, sort_numbers=is_later
    )
    values, labels = data.values, data.labels
    if is_multivariate:
        values = in_column_order(data, like.columns, argument)
        labels = labels if like.columns is None else replace(labels, columns=like.columns)
    if len(labels.shape) < len(old.labels.shape):  # a panel's parameters expect its axis
        names = [x.item() for x in getattr(given, "coords", {}).values() if x.ndim == 0]
        members = [] if like.series is None else like.series.tolist()
        found = [name for name in (*names, getattr(given, "name", None)) if name in members]
        series = pd.Index(found[:1], tupleize_cols=False) if found else None
        return Data(values[None], replace(labels, shape=(1, *labels.shape), series=series))
    return Data(values, labels)


def read_later(given: Any, old: Data, argument: str = "later") -> tuple[Data, bool]:
    """Read any later observations in the fitted order of series; also say if that moved them."""
    batch, order = old.labels.shape[:-1], None
    if given is None:
        later = Data(old.values.take([], len(batch)), Labels((*batch, 0)))
    else:
        later = _read_observations(given, argument, old)
    if len(batch) == 1:
        order = match_names(later.labels.series, old.labels.series, argument, "series")
    later = later if order is None else later.take_series(order)
    wanted = (*batch, later.labels.n_steps, *old.values.shape[len(batch) + 1 :])
    if later.values.shape != wanted or len(set(later.labels.lengths.flat)) > 1:
        raise ValueError(
            f"{argument} has shape {later.values.shape}, but needs {wanted}: the same number of "
            f"new steps for every series. {_UNEQUAL_FIXES[argument]}"
        )
    labels = replace(later.labels, series=old.labels.series)
    return Data(later.values, labels), order is not None and bool((np.diff(order) < 0).any())


def _with_gaps(data: Data, steps: int) -> Floats:
    widths = [(0, 0)] * data.values.ndim
    widths[len(data.labels.shape) - 1] = (0, steps)
    return np.pad(data.values, widths, constant_values=np.nan)


def _extends(new: Data, old: Data) -> bool:
    """Tell whether the new data are the old with later observations appended."""
    if new.labels.shape[:-1] != old.labels.shape[:-1] or new.labels.n_steps < old.labels.n_steps:
        return False
    start = new.values.take(range(old.labels.n_steps), len(old.labels.shape) - 1)
    return are_same_data(start[old.labels.inside], old.values[old.labels.inside])
