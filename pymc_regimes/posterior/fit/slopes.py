"""Opening a fit that took a categorical of numbers as one slope, where the model has a factor.

A slope ``b`` is the factor whose level ``v`` has the effect ``b * (v - first)``, with ``b * first``
added to the intercept. The likelihood is then the same at every draw, but the prior is not.
"""

import json
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_regimes.blocks.contract import Block
from pymc_regimes.blocks.design import LinearBlock
from pymc_regimes.blocks.linear import INTERCEPT
from pymc_regimes.inputs import Coded, are_same_data, users_level
from pymc_regimes.posterior.fit.finding import series_of

#: The attribute of the draws that names the columns whose slopes have been turned into effects.
SLOPES = "fitted_as_slopes"
FIX = "convert the column with .astype(float) before you build the model"
_ROLES = "coef", "slab", "own_coef", "shared_coef"


def _is_numbered(table: Coded) -> bool:
    """Tell a table that an earlier release could read: no formula, and only numbers as levels."""
    levels = (x for own in table.coding.levels.values() for x in own)
    return table.coding.text is None and not any(isinstance(x, str) for x in levels)


def tables_with_slopes(constants: xr.Dataset, process: Any) -> dict[str, Coded]:
    """Find the tables that a fit holds with numbers in place of factors, by their variables."""
    found = {}
    for argument, table in process.coded.items():
        if (name := process.predictors[argument][0]) in constants and _is_numbered(table):
            numbers = np.stack(list(table.raw.cells.values()), -1).astype(np.float64)
            if are_same_data(
                constants[name].to_numpy().squeeze(), np.nan_to_num(numbers).squeeze()
            ):
                found[name] = table
    return found


def fingerprint_with_slopes(fingerprint: str, tables: Iterable[Coded]) -> str:
    """Renumber the coefficients that a fingerprint says switch, for one column to each factor."""
    for table in (x for x in tables if x.argument == "X"):
        extra = np.cumsum([False, *pd.Index(table.terms).duplicated()])
        for listed in re.findall(r"switching (\[.*?\])", fingerprint):
            places = np.array(json.loads(listed), int)
            former = np.unique(places - extra.take(places, mode="clip")).tolist()
            fingerprint = fingerprint.replace(f"switching {listed}", f"switching {former}")
    return fingerprint


def _factors(model: pm.Model) -> Iterator[tuple[Block, str, Any]]:
    for structure in (rv.owner.op.structure for rv in series_of(model)):
        for argument, table in structure.coded.items():
            is_old = argument in ("X", "Z") and _is_numbered(table)  # streams came after factors
            for name, levels in table.coding.levels.items() if is_old else ():
                yield structure.blocks[argument != "Z"], name, levels


def with_slopes_as_effects(draws: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Give each level the effect that a slope implies, and warn; leave other draws as they are."""
    for block, name, levels in _factors(model):
        variables = block.variables | {"coef": f"{block.name}_coef"}
        held = [variables[role] for role in _ROLES if variables.get(role) in draws]
        dims = {x: model.named_vars_to_dims[x][-1] for x in held}
        holders = {x: dim for x, dim in dims.items() if name in draws.indexes.get(dim, ())}
        if not holders:
            continue
        if block.pool is not None:
            raise ValueError(f"idata was fitted with one slope for {name!r}. To open it, {FIX}.")
        slopes = {x: draws[x].sel({dim: name}, drop=True) for x, dim in holders.items()}
        slope = next(iter(slopes.values()))
        if block.selection and f"{block.name}_coef" not in slopes:
            included = draws[block.selection.included]
            slope = slope * included.sel({included.dims[-1]: name}, drop=True)
        for variable, dim in dims.items() if levels[0] else ():
            if not _is_at_the_mean(block, variable, name):
                draws = _with_intercept_raised(draws, variable, dim, slope * levels[0], name)
        for dim in set(holders.values()):
            draws = _with_effects(draws, dim, list(holders), name, levels)
        if list(levels) != [0, 1]:  # which is its own dummy
            draws = draws.assign_attrs({SLOPES: f"{draws.attrs.get(SLOPES, '')} {name!r}".strip()})
    if SLOPES in draws.attrs:
        warnings.warn(
            f"idata was fitted with one slope for {draws.attrs[SLOPES]}, which as a Categorical is "
            "now a factor. It is read as that slope, and each level shows the effect that the "
            f"slope gives it. For the slope itself, {FIX}; for free effects, sample again.",
            stacklevel=users_level(),
        )
    return draws


def _is_at_the_mean(block: Block, variable: str, name: str) -> bool:
    """Tell an intercept that is the line's height at a factor's average, which stays the same."""
    if not isinstance(block, LinearBlock) or block.linear.switches is None:
        return False
    linear = block.linear
    origin = dict(zip(linear.names, linear.origin + 0 * linear.mean, strict=True))
    is_centred = any(x for column, x in origin.items() if column.startswith(f"{name}["))
    return is_centred and variable != f"{block.name}_coef"


def _with_intercept_raised(
    draws: xr.Dataset, variable: str, dim: str, rise: xr.DataArray, name: str
) -> xr.Dataset:
    if INTERCEPT not in draws.indexes[dim]:
        return draws
    if not set(rise.dims) <= set(draws[variable].dims):
        raise ValueError(
            f"idata was fitted with a switching slope for {name!r} and a shared intercept, which "
            f"no factor can stand for. To open it, {FIX}."
        )
    return draws.assign({variable: draws[variable] + rise * (draws[dim] == INTERCEPT)})


def _with_effects(
    draws: xr.Dataset, dim: str, variables: list[str], name: str, levels: Any
) -> xr.Dataset:
    dummies = {f"{name}[{x}]": float(x) - levels[0] for x in levels[1:]}
    labels = [new for old in draws.indexes[dim] for new in (dummies if old == name else [old])]
    others = [x for x, array in draws.data_vars.items() if dim in array.dims and x not in variables]
    draws = draws.drop_vars(others).sel({dim: [name if x in dummies else x for x in labels]})
    steps = xr.DataArray([dummies.get(x, 1.0) for x in labels], dims=dim)
    draws = draws.assign_coords({dim: labels})
    return draws.assign({x: draws[x] * steps for x in variables if dim in draws[x].dims})
