"""Keeping a user's data as they were when they were given."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes.inputs.read import from_polars


def snapshot(data: Any, columns: Collection[Any] | None = None) -> Any:
    """Copy data, in any nesting. A table that has all the ``columns`` loses its others."""
    data = from_polars(data)
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        return {key: snapshot(x, columns) for key, x in data.items()}
    if type(data) in (list, tuple):
        return type(data)(snapshot(x, columns) for x in data)
    if isinstance(data, pd.DataFrame | xr.Dataset) and columns and {*columns} <= {*data}:
        return data[[name for name in data if name in columns]].copy(deep=True)
    if isinstance(data, pd.DataFrame) and columns is not None and not columns:
        return data.iloc[:, :1].notna()  # only its rows count
    if isinstance(data, pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset):
        return data.copy(deep=True)
    return data.copy() if isinstance(data, np.ndarray | pd.api.extensions.ExtensionArray) else data
