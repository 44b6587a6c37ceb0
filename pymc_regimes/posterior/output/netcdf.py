"""Writing results to netCDF, which holds fewer kinds of label and value than xarray does."""

import datetime
import json
import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes._compat import get_group, group_names
from pymc_regimes.inputs import plain_index


def to_netcdf(result: Any, path: str | os.PathLike[str]) -> Path:
    """Write any xarray result or fit, also one in periods or a time zone, which xarray cannot.

    The result itself is not changed. In the file, periods are stored by their start and zoned
    times in UTC, with the attribute ``period_frequency`` or ``time_zone``. A complex variable
    gets a last axis ``complex_part``, and other objects become text.

    Parameters
    ----------
    result : xarray.DataArray, Dataset or DataTree, or arviz.InferenceData
    path : str or path
        A file that exists is replaced only once the new one is complete.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import tempfile, xarray as xr
    >>> y = pd.Series([0.1, 4.8], pd.period_range("2020Q1", periods=2, freq="Q"))
    >>> with pm.Model(), tempfile.TemporaryDirectory() as folder:
    ...     _ = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], pm.Normal.dist([0, 5]), observed=y)
    ...     saved = xr.load_dataarray(pr.to_netcdf(pr.viterbi(), f"{folder}/regimes.nc"))
    >>> saved.values.tolist(), saved.time.attrs["period_frequency"]
    ([0, 1], 'Q-DEC')
    """
    if isinstance(result, xr.DataArray):
        is_free = result.name is not None and result.name not in (*result.coords, *result.dims)
        storable = _dataset(result.to_dataset(name=result.name if is_free else "values"))
    elif isinstance(result, xr.Dataset):
        storable = _dataset(result)
    elif isinstance(result, xr.DataTree):
        groups = {node.relative_to(result): node.to_dataset() for node in result.subtree}
        storable = xr.DataTree.from_dict({name: _dataset(x) for name, x in groups.items()})
    elif type(result).__name__ == "InferenceData":
        groups = {name: get_group(result, name) for name in group_names(result)}
        groups["/"] = xr.Dataset(attrs=result.attrs)
        storable = xr.DataTree.from_dict({name: _dataset(x) for name, x in groups.items()})
    else:
        raise TypeError(
            f"result must be an xarray object or a fit, not {type(result).__name__}. Of a "
            "forecast give .predictions, and of a table .to_xarray()."
        )
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to write {path.name} in.")
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        storable.to_netcdf(draft)
        with draft.open("r+b") as file:  # or a crash could leave the new name on an empty file
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return path


def _dataset(dataset: xr.Dataset) -> xr.Dataset:
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked) if stacked else dataset
    data, coords = (
        {stored_name(name): _variable(dataset.variables[name]) for name in names}
        for names in (dataset.data_vars, dataset.coords)
    )
    return xr.Dataset(data, coords, _attributes(dataset.attrs))


def stored_name(name: Any) -> str:
    """Give the name that a file holds: a slash would start a group."""
    return str(name).replace("/", "_")


def _variable(variable: xr.Variable) -> xr.Variable:
    dims, attrs = tuple(map(stored_name, variable.dims)), _attributes(variable.attrs)
    is_zoned = isinstance(variable.dtype, pd.DatetimeTZDtype)
    values = variable.to_numpy()
    if is_zoned or values.dtype == object:
        flat = variable.to_index() if is_zoned and variable.ndim == 1 else values.ravel().tolist()
        flat, notes = _labels(flat)
        values, attrs = flat.reshape(variable.shape), attrs | notes
    if values.dtype.kind == "c":
        values, dims = np.stack([values.real, values.imag], -1), (*dims, "complex_part")
        attrs["complex_part"] = "real, imaginary"
    if values.dtype.kind in "mM":  # xarray writes these itself
        attrs = {key: value for key, value in attrs.items() if key not in ("units", "calendar")}
    return xr.Variable(dims, values, attrs)


def _labels(values: Any) -> tuple[np.ndarray, dict[str, str]]:
    """Turn objects into numbers, plain dates or text, with a note of what that leaves out."""
    index = pd.Index(values, tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        return plain_index(index), {"period_frequency": index.freqstr}
    present = index.dropna()
    if index.dtype == object and len(present):
        if all(isinstance(x, datetime.date) for x in present):
            index = pd.to_datetime(index, utc=getattr(present[0], "tzinfo", None) is not None)
        elif all(isinstance(x, numbers.Real) for x in present):
            index = pd.Index([np.nan if pd.isna(x) else float(x) for x in index])
    if isinstance(index, pd.DatetimeIndex):
        return plain_index(index), {} if index.tz is None else {"time_zone": str(index.tz)}
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return index.to_numpy(), {}
    return np.where(index.isna(), "", [str(x) for x in index]).astype(str), {}


def _attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {stored_name(key): _attribute(value) for key, value in attrs.items()}


def _attribute(value: Any) -> Any:
    """Keep text and flat numbers; write anything else as JSON, or else as it prints."""
    if isinstance(value, str):
        return str(value)
    if np.isscalar(value) or isinstance(value, list | tuple | np.ndarray):
        is_flat = not isinstance(value, list | tuple) or all(map(np.isscalar, value))
        array = np.asarray(value) if is_flat else np.empty((0, 0))
        if array.ndim < 2 and array.size and array.dtype.kind in "biuf":
            return (array.astype(np.int8) if array.dtype == bool else array)[()]
        if (
            array.ndim == 1
            and array.size
            and all(isinstance(x, str) for x in np.array(value, object))
        ):
            return array.tolist()
    try:
        return json.dumps(value.tolist() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError):
        return str(value)
