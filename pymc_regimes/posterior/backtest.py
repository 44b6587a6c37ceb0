"""Refitting and forecasting from many origins, here or on any executor."""

import hashlib
import inspect
import json
import logging
import threading
import traceback
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from warnings import warn

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
from rich.console import Console
from rich.progress import track

from pymc_regimes.inputs import (
    Data,
    check_aligned,
    read_data,
    read_predictors,
    require_between,
    require_count,
)
from pymc_regimes.posterior.forecast import forecast

# Building and compiling PyTensor graphs is not safe from several threads of one process.
_ONE_FIT_AT_A_TIME = threading.Lock()
Scores = dict[str, list[float]]


@dataclass(frozen=True)
class _Task:
    """One origin of one series, with nothing from beyond its horizon."""

    series: Any
    past: pd.Series
    actual: pd.Series
    known: dict[str, Any]  # covariates up to the origin
    future: dict[str, Any]
    seed: int
    options: dict[str, Any]

    def file_name(self, build: str) -> str:
        """Name the result by everything that decides it, so that a stale one is never read."""
        digest = hashlib.sha256(f"{build} {self.seed} {self.options}".encode())
        for covariates in ({"past": self.past, "actual": self.actual}, self.known, self.future):
            for name, table in (covariates | covariates.get("data", {})).items():
                if not isinstance(table, dict):
                    digest.update(name.encode() + np.asarray(table, dtype=np.float64).tobytes())
        return f"origin-{digest.hexdigest()[:24]}.json"


def _describe(x: Any, depth: int = 3) -> str:
    """Describe a function by its code and the plain values it refers to, alike in every process."""
    if isinstance(x, partial):
        return _describe((x.func, x.args, x.keywords), depth)
    if isinstance(x, dict):
        return _describe(list(x.items()), depth)
    if isinstance(x, list | tuple):
        return f"[{', '.join(_describe(item, depth) for item in x)}]"
    if inspect.iscode(x):
        return f"{x.co_code.hex()} {x.co_names} {_describe(x.co_consts, depth)}"
    if inspect.isfunction(x) and depth:
        used = inspect.getclosurevars(x)
        return _describe(
            (
                x.__code__,
                x.__defaults__,
                x.__kwdefaults__,
                dict(used.nonlocals),
                dict(used.globals),
            ),
            depth - 1,
        )
    if isinstance(x, np.ndarray | pd.Series | pd.DataFrame):
        return repr(np.asarray(x).tolist())
    return type(x).__name__ if " at 0x" in repr(x) or inspect.ismodule(x) else repr(x)


@contextmanager
def _quiet() -> Iterator[None]:
    log = logging.getLogger("pymc")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def _run(payload: bytes) -> Scores | str:
    """Fit and score one origin; an error comes back as text, so that the others go on."""
    build, task = cloudpickle.loads(payload)
    sampling = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    try:
        with _ONE_FIT_AT_A_TIME, _quiet():
            model, idata = build(task.past, **task.known), None
            if not isinstance(model, pm.Model):
                raise TypeError(f"build must return the pm.Model, not {type(model).__name__}.")
            if model.free_RVs:
                with model:
                    idata = pm.sample(
                        **sampling | task.options["sample_kwargs"], random_seed=task.seed
                    )
            name, steps = task.options["var_name"], len(task.actual)
            outlook = forecast(
                idata, steps, model=model, var_name=name, random_seed=task.seed, **task.future
            )
            return outlook.score(task.actual.to_numpy(), task.options["prob"]).to_dict("list")
    except Exception as error:
        return "".join(traceback.format_exception_only(error)).strip()


def _split(data: Data) -> dict[Any, pd.Series]:
    labels = data.labels
    if len(labels.shape) > 2:
        raise ValueError(f"observed has shape {labels.shape}; give at most one axis of series.")
    rows = zip(np.atleast_2d(data.values), labels.lengths.flat, strict=True)
    series = [pd.Series(row[:length], labels.time_of(n)) for n, (row, length) in enumerate(rows)]
    names = [None] if len(labels.shape) == 1 else labels.series
    return dict(zip(range(len(series)) if names is None else names, series, strict=True))


def _covariates(
    data: Data, X: Any, Z: Any, others: Mapping[str, Any] | None
) -> Callable[..., dict[str, Any]]:
    """Check the covariates, and give a function that cuts rows of one series from them."""
    tables = {key: read_predictors(x, key) for key, x in {"X": X, "Z": Z}.items() if x is not None}
    for key, table in tables.items():
        check_aligned(table.labels, data.labels, key)
    arrays = {name: np.asarray(x) for name, x in (others or {}).items()}
    for name, array in arrays.items():
        if len(array) != data.labels.n_steps:
            raise ValueError(
                f"data[{name!r}] needs one row for each of the {data.labels.n_steps} steps."
            )

    def cut(n: int, rows: slice) -> dict[str, Any]:
        found: dict[str, Any] = (
            {"data": {name: x[rows] for name, x in arrays.items()}} if arrays else {}
        )
        for key, table in tables.items():
            values = table.values[n] if table.values.ndim > 2 else table.values
            found[key] = pd.DataFrame(values[rows], data.labels.time_of(n)[rows], list(table.names))
        return found

    return cut


def _finish(payloads: dict[int, bytes], executor: Any) -> Iterator[tuple[int, Scores | str]]:
    if executor is None:
        yield from ((i, _run(payload)) for i, payload in payloads.items())
        return
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    futures = {executor.submit(_run, payload): i for i, payload in payloads.items()}
    try:
        for future in as_completed(futures):
            error = future.exception()
            yield (
                futures[future],
                future.result() if error is None else f"The worker failed: {error!r}",
            )
    finally:
        for future in futures:
            future.cancel()


def _rows(task: _Task, result: Scores | str) -> pd.DataFrame:
    place = {
        "series": task.series,
        "origin": task.past.index[-1],
        "horizon": np.arange(1, len(task.actual) + 1),
        "time": task.actual.index,
    }
    if isinstance(result, str):
        return pd.DataFrame(place | {"observed": task.actual.to_numpy(), "error": result})
    return pd.DataFrame(place | result | {"error": None})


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
    data: Mapping[str, Any] | None = None,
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
        origin. Any of ``X``, ``Z`` and ``data`` is passed by keyword, cut to the same rows.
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
    X, Z, data : optional
        Covariates for every step; ``data`` maps names of ``pm.Data`` to arrays, time first.
    var_name, prob
        As for `forecast` and `Forecast.score`.
    sample_kwargs : dict, optional
        Passed to ``pm.sample``, which by default runs two chains on one core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        By default the fits run here, one by one. Fits within one process take turns, so use
        processes rather than threads. Beyond rounding, the numbers do not depend on it.
    folder : path, optional
        Each finished origin is saved here, and is not run again unless its data, the
        settings or the code of ``build`` change.
    random_seed : int
    progressbar : bool

    Returns
    -------
    pandas.DataFrame
        One row per series, origin and horizon, with the columns of `Forecast.score`. Where
        a fit failed, the scores are NaN and ``error`` says why.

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
    read = read_data(observed, "observed")
    span = read.labels.n_steps if window is None else require_count("window", window)
    options = {"var_name": var_name, "prob": prob, "sample_kwargs": dict(sample_kwargs or {})}
    cut, tasks = _covariates(read, X, Z, data), []
    for n, (name, y) in enumerate(_split(read).items()):
        for origin in range(initial, len(y), step):
            past, ahead = (
                slice(max(origin - span, 0), origin),
                slice(origin, min(origin + horizon, len(y))),
            )
            entropy = [random_seed, zlib.crc32(str(name).encode()), origin]
            seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
            tasks.append(
                _Task(name, y.iloc[past], y.iloc[ahead], cut(n, past), cut(n, ahead), seed, options)
            )
    if not tasks:
        raise ValueError(
            f"initial={initial} leaves nothing to forecast in {read.labels.n_steps} steps."
        )

    results: dict[int, Scores | str] = {}
    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        description = _describe(build)
        paths = [Path(folder, task.file_name(description)) for task in tasks]
        results = {i: json.loads(path.read_text()) for i, path in enumerate(paths) if path.exists()}
    # cloudpickle carries functions defined in a notebook, which a process pool cannot.
    payloads = {
        i: cloudpickle.dumps((build, task)) for i, task in enumerate(tasks) if i not in results
    }
    finished = _finish(payloads, executor)
    for i, result in track(
        finished, "Origins", len(payloads), console=Console(stderr=True), disable=not progressbar
    ):
        results[i] = result
        if folder is not None and not isinstance(result, str):
            paths[i].with_suffix(".part").write_text(json.dumps(result))
            paths[i].with_suffix(".part").replace(paths[i])  # a killed run leaves no half file

    if errors := [result for result in results.values() if isinstance(result, str)]:
        warn(
            f"{len(errors)} of {len(tasks)} fits failed; see the column 'error'. One: {errors[0]}",
            stacklevel=2,
        )
    table = pd.concat([_rows(task, results[i]) for i, task in enumerate(tasks)], ignore_index=True)
    table = table[[*table.columns.drop("error"), "error"]]
    return table if len(read.labels.shape) > 1 else table.drop(columns="series")
