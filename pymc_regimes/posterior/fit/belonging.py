"""Whether a fit belongs to a model, judged by everything that the fit holds."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_regimes._compat import get_group
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes._typing import InferenceData, Tensor
from pymc_regimes.distributions.process import Process
from pymc_regimes.distributions.registration import FORMAT_VERSION, data_stamp, format_stamp
from pymc_regimes.inputs import TABLES, are_same_data, split_key
from pymc_regimes.posterior.fit.finding import process_of
from pymc_regimes.posterior.fit.slopes import fingerprint_with_slopes, tables_with_slopes

_FIX = "Pass the model that was sampled"


def check_fit(idata: InferenceData | None, model: pm.Model, rv: Tensor) -> None:
    """Refuse a fit of another kind of series, or to other data. Draws alone are trusted."""
    if idata is None:
        return
    process = process_of(rv)
    constants, observed = get_group(idata, "constant_data"), get_group(idata, "observed_data")
    is_recorded = constants is not None and f"{rv.name}_format" in constants
    former = tables_with_slopes(constants, process) if is_recorded else {}
    if is_recorded:
        _check_kind(
            constants, rv.name, fingerprint_with_slopes(process.fingerprint, former.values())
        )
    if observed is not None:
        _check_observed(observed, rv.name, model.rvs_to_values[rv])
    if is_recorded:
        _check_count(idata, model, process)
        _check_tables(constants, model, rv, process)
        _check_data_variables(constants, model, rv, former)


def _check_kind(constants: xr.Dataset, name: str, description: str) -> None:
    version, checksum = constants[f"{name}_format"].to_numpy()
    if version > FORMAT_VERSION:
        raise ValueError(
            f"idata has format version {version}, but this pymc_regimes reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc_regimes."
        )
    if checksum != format_stamp(description)[1]:
        raise ValueError(
            f"idata was fitted with another kind of {name!r} than this model's ({description}). "
            f"{_FIX}."
        )


def _are_same(fitted: xr.DataArray, values: np.ndarray) -> bool:
    # Format 1 also held a column as a panel of one series, and ArviZ gives a number an axis.
    return are_same_data(np.squeeze(fitted.to_numpy()), np.squeeze(values))


def _check_observed(observed: xr.Dataset, name: str, value: Tensor) -> None:
    if any(isinstance(x, SharedVariable) for x in ancestors([value])):
        return  # it is checked with the other data variables
    values = value.eval(mode=NUMPY_MODE)
    if not (
        name in observed
        and observed[name].shape in (values.shape, (1, *values.shape))
        and _are_same(observed[name], values)
    ):
        raise ValueError(
            f"idata was fitted to other data than {name!r} has in this model. {_FIX}, or that "
            "came with it from pr.update; to apply its fit to new data, give that data as "
            "observed=. A fit that read a column as many series, or dates out of order, must be "
            "made again."
        )


def _check_count(idata: InferenceData, model: pm.Model, process: Any) -> None:
    """Refuse a fixed number of regimes for draws that left some of their slots unused."""
    chain = process.structure.blocks[0] if isinstance(process, Process) else None
    if chain is None or (name := chain.absent_count) is None:
        return
    counts = (get_group(idata, "posterior") or {}).get(name)
    if counts is not None and name not in model.named_vars and np.ptp(counts.to_numpy()):
        raise ValueError(
            f"idata was fitted with an unknown {name!r}, which this model fixes. {_FIX}."
        )


def _check_tables(constants: xr.Dataset, model: pm.Model, rv: Tensor, process: Any) -> None:
    """Refuse a model that has gained or lost a table of predictors or exposures."""
    for key in dict.fromkeys([*TABLES, *process.predictors]):
        argument = split_key(key)[0]
        name = process.predictors.get(key, [f"{rv.name}_{argument}"])[0]
        is_held, is_wanted = name in constants, key in process.predictors
        if is_held != is_wanted and (is_wanted or name not in model.named_vars):
            raise ValueError(
                f"idata was fitted with{'out' * is_wanted} {argument}, unlike {rv.name!r} in this "
                f"model. {_FIX}."
            )


def _check_data_variables(
    constants: xr.Dataset, model: pm.Model, rv: Tensor, matched: Collection[str]
) -> None:
    """Compare with the values that the model was built with; later ones are a what-if."""
    built, record = rv.owner.op.built_with, constants.get(f"{rv.name}_inputs")
    names, values = (True, False) if record is None else record.to_numpy() == data_stamp(built)
    if not names:
        raise ValueError(
            f"idata was fitted with other data variables behind {rv.name!r} than this model's "
            f"{sorted(built)}. {_FIX}."
        )
    for name in built.keys() & constants.keys() - set(matched) if not values else ():
        now = model[name].get_value() if isinstance(model[name], SharedVariable) else built[name]
        # Without a record, a fit may have been made between two calls of pm.set_data.
        is_in_doubt = record is None and not are_same_data(now, built[name])
        if not (is_in_doubt or any(_are_same(constants[name], x) for x in (built[name], now))):
            raise ValueError(
                f"idata was fitted to other values of {name!r} than this model was built with. "
                f"{_FIX}; to apply its fit to other values, use pm.set_data on that model, or give "
                "them to this function with observed=."
            )


def in_model_order(draws: xr.DataArray, model: pm.Model) -> np.ndarray:
    """Give a variable's draws with the model's axes; refuse labels that have changed places."""
    dims = model.named_vars_to_dims.get(draws.name, ())
    is_named = set(draws.dims) == {"chain", "draw", *dims}
    draws = draws.transpose("chain", "draw", *(dims if is_named else [...]))
    for held, dim in zip(draws.dims[2:], dims, strict=False):
        if held in draws.indexes and model.coords.get(dim) is not None:
            ours, theirs = pd.Index(list(model.coords[dim])), draws.indexes[held]
            places = ours.get_indexer(theirs) if ours.is_unique else np.arange(len(theirs))
            # Bare numbers in a fit are positions, and say nothing against a model's own numbers.
            is_bare = held != dim and theirs.equals(pd.RangeIndex(len(theirs)))
            if not is_bare and ((places >= 0) & (places != np.arange(len(places)))).any():
                raise ValueError(
                    f"The draws of {draws.name!r} are labelled {theirs.tolist()[:12]}, but this "
                    f"model's {dim!r} lists {ours.tolist()[:12]}. {_FIX}, or build this one with "
                    "the names in the same order."
                )
    return draws.to_numpy()
