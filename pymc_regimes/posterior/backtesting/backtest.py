"""Refitting and forecasting from many origins, here or on any executor."""

import logging
import threading
import traceback
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from typing import Any
from warnings import catch_warnings, simplefilter, warn

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from rich.console import Console
from rich.progress import track

from pymc_regimes.inputs import (
    TABLES,
    Data,
    Formula,
    Labels,
    Predictors,
    TimesError,
    arrange,
    by_position,
    decode,
    formula,
    is_ordered,
    read_cells,
    read_data,
    read_streams,
    read_symbols,
    require_between,
    require_count,
    users_level,
)
from pymc_regimes.inputs.matching import is_positions, match_names
from pymc_regimes.posterior.backtesting.model_key import model_key
from pymc_regimes.posterior.backtesting.result_folder import SIMULATED, ResultFolder, Scores
from pymc_regimes.posterior.checking.agreement import ConvergenceWarning, warn_user
from pymc_regimes.posterior.checking.diagnosis import diagnose
from pymc_regimes.posterior.fit.finding import ANY_SERIES, process_of
from pymc_regimes.posterior.fit.opening import open_fit
from pymc_regimes.posterior.fit.reading import find_fit
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.forecasting.ahead import forecast
from pymc_regimes.posterior.new_data.timing import clock_of
from pymc_regimes.posterior.states.probabilities import regime_probabilities

# Building and compiling PyTensor graphs is not safe from several threads of one process.
_ONE_FIT_AT_A_TIME = threading.Lock()
_R_HAT = "r_hat"  # kept with the scores of an origin whose chains disagree, so that it is saved
_USED = "used_columns"  # kept likewise if the model leaves some columns out
_FORMULAS = "formulas"  # among a task's options only if there are any, so that old keys hold
_SAMPLING = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}


@dataclass(frozen=True)
class _Task:
    """One origin of one series, with nothing from beyond its horizon."""

    series: Any
    past: pd.Series | pd.DataFrame
    actual: pd.Series | pd.DataFrame
    known: dict[str, Any]  # covariates up to the origin
    future: dict[str, Any]
    seed: int
    options: dict[str, Any]


@dataclass(frozen=True)
class _Outcome:
    """The scores of one origin, or else its error.

    Attributes
    ----------
    key : that of the model, if the scores are yet to be saved under it
    is_new : false for scores that were saved before, perhaps by an earlier release
    """

    result: Scores | str
    key: str | None = None
    is_new: bool = True


@contextmanager
def _quiet() -> Iterator[None]:
    log = logging.getLogger("pymc")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with catch_warnings():
            simplefilter("ignore", ConvergenceWarning)  # `backtest` gives one for all origins
            yield
    finally:
        log.setLevel(level)


def _run(payload: bytes) -> _Outcome:
    """Fit and score one origin; an error comes back as text, so that the others go on."""
    build, task, saved = cloudpickle.loads(payload)
    try:
        with _ONE_FIT_AT_A_TIME, _quiet():
            texts = task.options.get(_FORMULAS, {}).items()
            formulas = {key: formula(text, task.known[key]) for key, text in texts}
            model = build(task.past, **task.known | formulas)
            if not isinstance(model, pm.Model):
                raise TypeError(f"build must return the pm.Model, not {type(model).__name__}.")
            key = None if saved is None else model_key(model)
            if saved is not None and key in saved.current:
                return _Outcome(saved.current[key], is_new=False)
            if saved is not None and (earlier := saved.earlier(model)):
                return _Outcome(earlier, key, is_new=False)
            return _Outcome(_fit_and_score(model, task), key)
    except Exception as error:
        return _Outcome("".join(traceback.format_exception_only(error)).strip())


def _fit_and_score(model: pm.Model, task: _Task) -> Scores:
    idata, actual, name = None, task.actual, task.options["var_name"]
    if model.free_RVs:
        with model:
            idata = pm.sample(**_SAMPLING | task.options["sample_kwargs"], random_seed=task.seed)
    options = {"model": model, "var_name": name, "random_seed": task.seed}
    posterior, rv = find_fit(idata, model, name, ANY_SERIES)
    options |= {"times": actual.index} if clock_of(process_of(rv)) else {}
    outlook = forecast(idata, len(actual), **options, **task.future)
    undated = actual.to_numpy() if actual.ndim == 1 else actual.reset_index(drop=True)
    scores = outlook.score(undated, task.options["prob"])
    notes: dict[str, Any] = {}
    if actual.ndim > 1:  # the model may hold the columns in another order, or only some
        held = scores.index.unique("variable")
        if len(held) < actual.shape[1]:
            notes[_USED] = np.flatnonzero(actual.columns.isin(held)).tolist()
            actual = actual.iloc[:, notes[_USED]]
        if (order := match_names(held, actual.columns, "the model", "columns")) is not None:
            scores = scores.iloc[np.arange(len(scores)).reshape(actual.shape)[:, order].ravel()]
    diagnosis = diagnose(posterior, fit := open_fit(posterior, rv))
    if isinstance(fit, Fit):
        now = regime_probabilities(fit.with_values(diagnosis.aligned), "filtered")[-1].to_numpy()
        scores = scores.assign(**{f"p[{x}]": p for x, p in zip(fit.regime_names, now, strict=True)})
    agreement = diagnosis.agreement
    notes |= {_R_HAT: [max(agreement.r_hat.values())]} if agreement.problem else {}
    return scores.to_dict("list") | notes


def _read(observed: Any, multivariate: bool) -> Data:
    """Read numbers and categories, or else text in which nothing is a number as symbols."""
    try:
        return read_data(observed, "observed", multivariate=multivariate)
    except (TypeError, ValueError):
        with suppress(TypeError, ValueError):
            if multivariate:
                columns: Any = read_cells(observed, "observed").labels.columns
                read = read_streams(observed, dict.fromkeys(columns, "either"), "observed")
            else:
                read = read_symbols(observed, "observed")
            found = [x for x in (read.labels.symbols, *read.labels.stream_symbols) if x is not None]
            words = np.concatenate([np.array(x, object) for x in found])
            if pd.isna(pd.to_numeric(words, errors="coerce")).all():
                return read
        raise


def _as_categories(codes: np.ndarray, categories: pd.Index, ordered: bool) -> pd.Categorical:
    whole = np.nan_to_num(codes, nan=-1).astype(int)
    return pd.Categorical.from_codes(whole, pd.Index(list(categories)), ordered)


def _as_given(
    values: np.ndarray, index: pd.Index, labels: Labels, given: Any
) -> pd.Series | pd.DataFrame:
    """Give one series back as numbers, text or categories."""
    if labels.stream_symbols:
        frame = pd.DataFrame(values, index, labels.columns)
        for name, symbols in zip(frame, labels.stream_symbols, strict=True):
            if symbols is not None:
                frame[name] = _as_categories(frame[name], symbols, is_ordered(given, name))
        return frame
    if values.ndim > 1:
        return pd.DataFrame(values, index, labels.columns)
    if labels.symbols is not None:
        return pd.Series(decode(values, labels.symbols), index, object)
    if labels.categories is None:
        return pd.Series(values, index)
    return pd.Series(_as_categories(values, labels.categories, is_ordered(given)), index)


def _split(data: Data, given: Any) -> dict[Any, pd.Series | pd.DataFrame]:
    labels = data.labels
    if len(labels.shape) > 2:
        raise ValueError(f"observed has shape {labels.shape}; give at most one axis of series.")
    values = data.values if len(labels.shape) == 2 else data.values[None]
    rows = enumerate(zip(values, labels.lengths.flat, strict=True))
    series = [
        _as_given(row[:length], labels.time_of(n), labels, given) for n, (row, length) in rows
    ]
    names = [None] if len(labels.shape) == 1 else labels.series
    return dict(zip(range(len(series)) if names is None else names, series, strict=True))


def _in_time_order(values: Any, data: Data, argument: str) -> np.ndarray:
    """Put the rows of one ``pm.Data`` in the order of the observations, keeping its type."""
    labels = data.labels.of_numbers
    if isinstance(values, xr.DataArray) and "time" in values.dims:
        values = values.transpose("time", ...)
    index = None
    if isinstance(values, pd.Series | pd.DataFrame):
        index = values.index
    elif isinstance(values, xr.DataArray):
        index = values.indexes.get(values.dims[0])
    array = np.asarray(values)
    if array.shape[:1] != (labels.n_steps,):
        raise ValueError(f"{argument} needs one row for each of the {labels.n_steps} steps.")
    rows = np.arange(len(array))
    is_bare = is_positions(index) or (index is not None and not index.is_unique)
    if is_bare and not labels.rows:
        return array
    given = read_data(
        rows if index is None else pd.Series(rows, index), argument, like=labels, sort_numbers=True
    )
    try:
        order = arrange(given, labels, argument)
    except TimesError:
        if labels.rows or labels.is_ragged:
            raise
        order = by_position(given, argument).values  # as lagging by slicing leaves it
    return array[order.astype(np.int64)]


def _as_frame(table: Predictors, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Give some rows of predictors back as numbers, text and categories."""
    frame = pd.DataFrame(values, index, list(table.names))
    for name, levels in table.levels.items():
        column = pd.Categorical.from_codes(frame[name].fillna(-1).astype(int), levels)
        frame[name] = column.astype(object) if name in table.texts else column
    return frame


def _covariates(
    data: Data, given: Mapping[str, Any], others: Mapping[str, Any] | None
) -> Callable[..., dict[str, Any]]:
    """Check the covariates, and give a function that cuts rows of one series from them."""
    labels = data.labels
    tables = {
        key: TABLES[key].read(x, labels, labels.shape).matched_to(labels)
        for key, x in given.items()
        if x is not None
    }
    arrays = {key: _in_time_order(x, data, f"data[{key!r}]") for key, x in (others or {}).items()}

    def cut(n: int, rows: slice) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if arrays:
            found["data"] = {name: x[rows] for name, x in arrays.items()}
        for key, table in tables.items():
            values = table.values[n] if table.values.ndim > 2 else table.values
            frame = _as_frame(table, values[rows], labels.time_of(n)[rows])
            found[key] = TABLES[key].as_argument(frame)
        return found

    return cut


def _finish(payloads: list[bytes], executor: Any) -> Iterator[tuple[int, _Outcome]]:
    if executor is None:
        yield from enumerate(map(_run, payloads))
        return
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    # as_completed would wait for ever on a task that was cancelled as its executor shut down.
    finished: SimpleQueue[Future] = SimpleQueue()
    futures: dict[Future, int] = {}
    try:
        for i, payload in enumerate(payloads):
            try:
                future = executor.submit(_run, payload)
            except RuntimeError as error:
                if not futures:
                    raise
                future = Future()  # an earlier task has broken the pool
                future.set_exception(error)
            futures[future] = i
            future.add_done_callback(finished.put)
        for _ in futures:
            yield futures[future := finished.get()], _outcome_of(future)
    finally:
        for future in futures:
            future.cancel()


def _outcome_of(future: Future) -> _Outcome:
    if future.cancelled():
        return _Outcome("The task was cancelled.")
    error = future.exception()
    return future.result() if error is None else _Outcome(f"The worker failed: {error!r}")


def _complete(
    build: Any, tasks: list[_Task], executor: Any, path: str | Path | None, progressbar: bool
) -> tuple[dict[int, Scores | str], int]:
    """Read or run every task; also count the results that came from the first release."""
    folder = None if path is None else ResultFolder(path)
    # The worker builds the model, so it is the one to recognise it. cloudpickle carries functions
    # defined in a notebook, which a process pool cannot.
    payloads = [cloudpickle.dumps((build, x, folder and folder.saved(build, x))) for x in tasks]
    results: dict[int, Scores | str] = {}
    n_fitted = n_first = 0
    finished = _finish(payloads, executor)
    for i, outcome in track(
        finished, "Origins", len(payloads), console=Console(stderr=True), disable=not progressbar
    ):
        results[i] = scores = outcome.result
        if folder is None or isinstance(scores, str):
            continue
        n_fitted, n_first = n_fitted + outcome.is_new, n_first + (SIMULATED in scores)
        if outcome.key is not None:
            with suppress(*() if outcome.is_new else (OSError,)):  # an archive may be read-only
                folder.write(tasks[i], outcome.key, scores)
    if folder and n_fitted and folder.n_first > n_first:
        warn(
            f"folder holds {folder.n_first - n_first} result(s) from an earlier release that "
            "were not reused: their names do not prove that they belong to this model and data. "
            f"They are left as they are, and {n_fitted} origin(s) were fitted again.",
            stacklevel=users_level(),
        )
    return results, n_first


def _rows(task: _Task, result: Scores | str) -> pd.DataFrame:
    used = None if isinstance(result, str) else result.get(_USED)
    actual = task.actual if used is None else task.actual.iloc[:, used]
    width = actual.size // len(actual)
    place = {
        "series": task.series,
        "origin": task.past.index[-1],
        "horizon": np.arange(1, len(actual) + 1).repeat(width),
        "time": actual.index.repeat(width),
    }
    place |= {"variable": np.tile(actual.columns, len(actual))} if actual.ndim > 1 else {}
    if isinstance(result, str):
        return pd.DataFrame(place | {"observed": actual.to_numpy().ravel(), "error": result})
    scores = {name: x for name, x in result.items() if name not in (_R_HAT, _USED, SIMULATED)}
    return pd.DataFrame(place | scores | {"error": None})


def backtest(
    build: Callable[..., pm.Model],
    observed: Any,
    *,
    initial: int,
    horizon: int = 1,
    step: int = 1,
    window: int | None = None,
    X: Any = None,
    Z: Any = None,
    exposure: Any = None,
    trials: Any = None,
    data: Mapping[str, Any] | None = None,
    multivariate: bool = False,
    var_name: str | None = None,
    prob: float = 0.9,
    sample_kwargs: Mapping[str, Any] | None = None,
    executor: Any = None,
    folder: str | Path | None = None,
    random_seed: int = 0,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Refit a model at a series of origins, and score its forecasts from each.

    Parameters
    ----------
    build : function
        ``build(y)`` returns the ``pm.Model`` for a pandas series ``y`` that ends at the
        origin. Any covariates are passed by keyword, cut to the same rows.
    observed : one series, or several
        Each of several series is fitted by itself.
    initial : int
        The number of observations up to the first origin.
    horizon : int
        How many steps to forecast from each origin.
    step : int
        The distance between origins.
    window : int, optional
        Fit only this many of the latest observations. By default the window expands.
    X, Z, exposure, trials, data : optional
        Covariates for every step; ``data`` maps names of ``pm.Data`` to arrays, time first.
        Those with labels are matched to ``observed`` by them. A `formula` reaches ``build``
        as that formula on the rows up to the origin, so its transforms see only the past.
    multivariate : bool
        Read columns as the variables or streams of one series, and not as several series. Then
        ``y`` is a data frame, and the result has a row for each ``variable``.
    var_name, prob
        As for `forecast` and `Forecast.score`.
    sample_kwargs : dict, optional
        Passed to ``pm.sample``, which by default runs two chains on one core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        By default the fits run here, one by one. Fits within one process take turns, so use
        processes rather than threads. Beyond rounding, the numbers do not depend on it.
    folder : path, optional
        Each finished origin is saved here, and is not fitted again unless its data, its dates,
        the settings or the model that ``build`` returns change.
    random_seed : int
    progressbar : bool

    Returns
    -------
    pandas.DataFrame
        One row per series, origin and horizon, with the columns of `Forecast.score`, and
        ``p[name]``, each regime's probability as it stood at the origin. Where
        a fit failed or was cancelled, the scores are NaN and ``error`` says why.

    Examples
    --------
    >>> def build(y):
    ...     with pm.Model() as model:
    ...         pr.SwitchingNormal("flow", pr.DirichletChain("regime", 2), observed=y)
    ...     return model
    >>> flow, quick = pr.datasets.load("nile")["volume"], {"draws": 100, "tune": 100}
    >>> table = pr.backtest(build, flow, initial=98, sample_kwargs=quick, progressbar=False)
    >>> table[["origin", "time"]].values.tolist()
    [[1968, 1969], [1969, 1970]]
    """
    for argument, value in {"initial": initial, "horizon": horizon, "step": step}.items():
        require_count(argument, value)
    require_count("random_seed", random_seed, 0)
    require_between("prob", prob, 0, 1)
    if "random_seed" in (sample_kwargs or {}):
        raise ValueError(
            "Give random_seed to backtest itself; each origin derives its own from it."
        )
    read = _read(observed, multivariate)
    span = read.labels.n_steps if window is None else require_count("window", window)
    options: dict[str, Any] = {"var_name": var_name, "prob": prob}
    options["sample_kwargs"] = dict(sample_kwargs or {})
    tables = {"X": X, "Z": Z, "exposure": exposure, "trials": trials}
    if texts := {key: x.text for key, x in tables.items() if isinstance(x, Formula)}:
        options[_FORMULAS] = texts
    cut, tasks = _covariates(read, tables, data), []
    for n, (name, y) in enumerate(_split(read, observed).items()):
        for origin in range(initial, len(y), step):
            past = slice(max(origin - span, 0), origin)
            ahead = slice(origin, min(origin + horizon, len(y)))
            entropy = [random_seed, zlib.crc32(str(name).encode()), origin]
            seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
            tasks.append(
                _Task(name, y.iloc[past], y.iloc[ahead], cut(n, past), cut(n, ahead), seed, options)
            )
    if not tasks:
        raise ValueError(
            f"initial={initial} leaves nothing to forecast in {read.labels.n_steps} steps."
        )

    results, n_legacy = _complete(build, tasks, executor, folder, progressbar)
    if errors := [result for result in results.values() if isinstance(result, str)]:
        may_be_one = len(errors) == len(tasks) and len(read.labels.shape) > 1 and not multivariate
        advice = " If the columns make up one series, give multivariate=True." * may_be_one
        warn(
            f"{len(errors)} of {len(tasks)} fits failed; see the column 'error'. One: {errors[0]}"
            + advice,
            stacklevel=users_level(),
        )
    if doubtful := [
        tasks[i] for i, x in sorted(results.items()) if isinstance(x, dict) and _R_HAT in x
    ]:
        origins = ", ".join(str(task.past.index[-1]) for task in doubtful[:5])
        origins += f" and {len(doubtful) - 5} more" * (len(doubtful) > 5)
        warn_user(
            f"The chains disagree at {len(doubtful)} of {len(tasks)} origins (first at {origins}), "
            "so those scores may be wrong. Give sample_kwargs more tune and draws, or try fewer "
            "regimes."
        )
    table = pd.concat([_rows(task, results[i]) for i, task in enumerate(tasks)], ignore_index=True)
    table = table[[*table.columns.drop("error"), "error"]]
    if n_legacy:
        table.attrs["legacy_origins"] = n_legacy
    return table if len(read.labels.shape) > 1 else table.drop(columns="series")
