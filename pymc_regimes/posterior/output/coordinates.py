"""The one place where results get their dimensions and coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes.inputs import Labels, plain_index


def pad(parts: Sequence[np.ndarray], shape: Sequence[int], fill: float = np.nan) -> np.ndarray:
    """Stack one array per series, each with time first, into ``shape`` and their other axes."""
    rest = parts[0].shape[1:]
    if len(parts) == 1 and len(parts[0]) == shape[-1]:
        return parts[0].reshape(*shape, *rest)
    padded = np.full((len(parts), shape[-1], *rest), fill, dtype=parts[0].dtype)
    for row, part in zip(padded, parts, strict=True):
        row[: len(part)] = part
    return padded.reshape(*shape, *rest)


def series_coords(labels: Labels) -> dict[str, Any]:
    """Name the series axes."""
    batch = labels.shape[:-1]
    if len(batch) == 1:
        return {"series": np.arange(batch[0]) if labels.series is None else labels.series}
    return {f"series_{axis}": np.arange(length) for axis, length in enumerate(batch)}


def as_array(values: np.ndarray, name: str, coords: Mapping[str, Any]) -> xr.DataArray:
    """Label every axis, in order."""
    indexes = {
        dim: index.rename(dim) if isinstance(index, pd.Index) else np.asarray(index)
        for dim, index in coords.items()
    }
    return xr.DataArray(values, indexes, list(indexes), name)


def label(
    values: np.ndarray,
    name: str,
    labels: Labels,
    before: Mapping[str, Any],
    after: Mapping[str, Any],
) -> xr.DataArray:
    """Label the series and time axes, and those before and after them.

    Series with times of their own share an axis of positions, and a coordinate ``date``
    holds each one's labels: periods by their start, and zoned times in UTC.
    """
    array = as_array(
        values, name, {**before, **series_coords(labels), "time": labels.time, **after}
    )
    if labels.is_ragged and not all(isinstance(index, pd.RangeIndex) for index in labels.times):
        dates = pd.DataFrame([pd.Series(plain_index(index)) for index in labels.times])
        zones = {getattr(index, "tz", None) for index in labels.times}
        attrs = {"time_zone": str(*zones)} if len(zones) == 1 and None not in zones else {}
        array = array.assign_coords(date=(("series", "time"), dates.to_numpy(), attrs))
    return array
