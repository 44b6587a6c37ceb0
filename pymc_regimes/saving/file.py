"""The saved file: a fit's groups, and one more that says what its model is."""

import json
import logging
import os
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import pymc_regimes
from pymc_regimes._compat import from_groups, get_group, group_names
from pymc_regimes._graph import shape_of
from pymc_regimes._typing import InferenceData
from pymc_regimes.distributions.registration import FORMAT_VERSION
from pymc_regimes.inputs import users_level
from pymc_regimes.posterior.fit.belonging import check_fit
from pymc_regimes.posterior.fit.draws import Posterior
from pymc_regimes.posterior.fit.finding import ANY_SERIES, find_model, series_of
from pymc_regimes.posterior.monitoring.fit_monitor import FitMonitor
from pymc_regimes.posterior.monitoring.monitor import Monitor
from pymc_regimes.posterior.output.netcdf import stored_name, to_netcdf
from pymc_regimes.saving.densities import doubts, first_difference, take_densities
from pymc_regimes.saving.rebuilding import CallWriter, read_calls, rebuild, with_updates
from pymc_regimes.saving.values import UnsavableError
from pymc_regimes.segmentation.monitoring.monitor import BreakMonitor

_log = logging.getLogger("pymc")
_GROUP = "specification"
_Path = str | os.PathLike[str]


def _checksum(groups: Mapping[str, xr.Dataset]) -> int:
    total = 0
    for group in sorted(groups):
        for _, x in sorted(groups[group].data_vars.items(), key=lambda item: str(item[0])):
            if x.dtype.kind in "biuf":
                values = x.to_numpy()  # a NaN may come back with other bits
                values = np.nan_to_num(values.astype(float)) if x.dtype.kind == "f" else values
                total = zlib.crc32(values.tobytes(), total)
    return total >> 1


def _require_own_fit(idata: InferenceData, model: pm.Model) -> Posterior:
    if not (series := series_of(model, ANY_SERIES)):
        raise ValueError("The model has no observed series of pymc_regimes. Pass the one sampled.")
    posterior = Posterior(idata, model)
    for rv in series:
        check_fit(idata, model, rv)
    return posterior


def _why_code_is_needed(
    model: pm.Model, idata: InferenceData, contents: dict[str, Any], calls: list[Any]
) -> str | None:
    """Try now what `load` will do, and say why it cannot do without the user's model, if so."""
    if None in calls:
        return "you wrote the law of a series yourself"
    try:
        writer = CallWriter()
        calls = read_calls(writer.write(calls), bytes(writer.buffer))
        rebuilt = with_updates(rebuild(model.name, calls), idata, contents["updates"])
    except UnsavableError as error:
        return f"it was built with {error}"
    except (KeyError, TypeError, ValueError) as error:  # the draws must be saved all the same
        return f"its calls fail without it ({error})"
    for name in sorted(model.named_vars.keys() ^ rebuilt.named_vars.keys()):
        return f"the variable {name!r} is your own"
    if first_difference(rebuilt, contents["densities"]):
        return "it was changed after it was built"
    return None


def _specification(idata: InferenceData, model: pm.Model, monitor: Any) -> xr.Dataset:
    posterior, series = _require_own_fit(idata, model), series_of(model, ANY_SERIES)
    calls = [rv.owner.op.history.call for rv in series]
    blocks = (x for rv in series_of(model) for x in rv.owner.op.structure.blocks)
    contents: dict[str, Any] = {
        "name": model.name,
        "shapes": {rv.name: shape_of(model.rvs_to_values[rv]) for rv in series},
        "updates": {rv.name: list(rv.owner.op.history.updates) for rv in series},
        "densities": take_densities(posterior),
    }
    if need := _why_code_is_needed(model, idata, contents, calls):
        _log.info(f"pr.load will need model=, since {need}.")
    contents |= {"need": need, "calls": None if need else calls, "monitor": monitor}
    return _as_group(contents, {x.name: x.specification() for x in blocks if x})


def _as_group(contents: dict[str, Any], priors: dict[str, Any]) -> xr.Dataset:
    writer = CallWriter()
    document = {"contents": writer.write(contents), "priors": priors}  # those are for people
    arrays = {
        "json": json.dumps(document, allow_nan=False).encode(),
        "buffer": bytes(writer.buffer),
    }
    return xr.Dataset(
        {key: (f"{key}_byte", np.frombuffer(x, np.uint8)) for key, x in arrays.items()}
    )


def _groups_of(idata: InferenceData | Monitor, model: pm.Model | None) -> dict[str, xr.Dataset]:
    if isinstance(idata, BreakMonitor):
        return {_GROUP: _as_group({"break monitor": idata.as_data()}, {})}
    monitor = None
    if isinstance(idata, FitMonitor):
        no_draws = from_groups({"posterior": Posterior(None, idata.model).dataset})
        monitor, model, idata = idata.as_data(), idata.model, idata.idata or no_draws
    model = find_model(idata, model).root
    if isinstance(idata, str | os.PathLike) or "posterior" not in group_names(idata):
        raise TypeError("The first argument is what pm.sample() returned, and the second a path.")
    groups: dict[str, Any] = {name: get_group(idata, name) for name in group_names(idata)}
    return groups | {_GROUP: _specification(idata, model, monitor)}


def save(idata: InferenceData | Monitor, path: _Path, *, model: pm.Model | None = None) -> Path:
    """Write a fit and its model to one netCDF file, for `load`. ArviZ opens it too.

    The file holds the observations and predictors. Nothing is pickled.

    Parameters
    ----------
    idata : what ``pm.sample`` returned, or a Monitor
    path : str or path
        A file that exists is replaced only once the new one is complete.

    Examples
    --------
    >>> import tempfile
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model(), tempfile.TemporaryDirectory() as folder:
    ...     y = pr.SwitchingNormal("flow", pr.BreakChain("era", 1), observed=flow)
    ...     path = pr.save(pm.sample(100, chains=2, progressbar=False), f"{folder}/nile.nc")
    ...     model, idata = pr.load(path)
    >>> int(pr.state_probabilities(idata, model=model).sel(time=1950).argmax())
    1
    """
    groups = _groups_of(idata, model)
    names = {str(name) for x in groups.values() for name in (*x.variables, *x.dims)}
    renamed = {stored_name(x): x for x in sorted(names) if stored_name(x) != x}
    groups[_GROUP].attrs = {
        "format": FORMAT_VERSION,
        "release": pymc_regimes.__version__,
        "checksum": _checksum(groups),
        "renamed": json.dumps(renamed),
    }
    return to_netcdf(xr.DataTree.from_dict(groups), path)


def _read_groups(path: Path) -> dict[str, xr.Dataset]:
    """Read the whole file and close it, so that it can be saved over."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    damaged = f"{path} is damaged, or is not a saved fit. Use another copy of it."
    try:
        with xr.open_datatree(path) as tree:
            groups = {name: x.to_dataset().load() for name, x in tree.children.items()}
    except (KeyError, OSError, RuntimeError, ValueError) as error:
        raise ValueError(damaged) from error
    if "posterior" not in groups and _GROUP not in groups:
        raise ValueError(damaged)
    if _GROUP not in groups:
        return groups
    notes = groups[_GROUP].attrs
    if notes.get("format", 0) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {notes['format']}, but this pymc_regimes reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc_regimes to {notes.get('release')} or later."
        )
    for stored, name in json.loads(notes.get("renamed", "{}")).items():
        holders = (key for key, x in groups.items() if stored in {*x.variables, *x.dims})
        groups |= {key: groups[key].rename({stored: name}) for key in holders}
    if notes.get("checksum") != _checksum(groups):
        raise ValueError(
            f"{path} is damaged, or was changed after pr.save wrote it. Use another copy of it."
        )
    return groups


def _with_earlier_fit(idata: InferenceData, model: pm.Model | None, path: Path) -> pm.Model:
    if model is None:
        raise ValueError(
            f"{path} holds a fit without its model, since pr.save did not write it. Build the "
            "model that was sampled, and pass it as model=."
        )
    for doubt in doubts(idata, _require_own_fit(idata, model)):
        warnings.warn(
            f"{path} may be the fit of a model with another prior or constant: {doubt}.",
            stacklevel=users_level(),
        )
    return model


def load(path: _Path, *, model: pm.Model | None = None) -> Any:
    """Read a fit and its model from a file of `save`'s. No code from the file is run.

    Parameters
    ----------
    model : pm.Model, optional
        Needed if the model has variables of your own, or if `save` did not write the file. It is
        checked against the file. For a fit that `update` made, give the first model.

    Returns
    -------
    model, idata
        Or the `Monitor`, if one was saved; that of a fit has both as attributes.

    Examples
    --------
    >>> import tempfile
    >>> def build():
    ...     with pm.Model() as model:
    ...         emission = pm.Normal.dist(pm.Normal("mu", [0, 5]), 1)
    ...         pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0.2, 4.6])
    ...     return model
    >>> fit = pm.sample(20, tune=50, chains=1, progressbar=False, model=(first := build()))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pr.save(fit, f"{folder}/fit.nc", model=first)
    ...     model, idata = pr.load(path, model=build())
    >>> idata.posterior["mu"].shape
    (1, 20, 2)
    """
    path, model = Path(path).expanduser(), model and model.root
    groups = _read_groups(path)
    specification, idata = groups.pop(_GROUP, None), from_groups(groups)
    if specification is None:
        return _with_earlier_fit(idata, model, path), idata
    text, buffer = (specification[key].to_numpy().tobytes() for key in ("json", "buffer"))
    contents = read_calls(json.loads(text)["contents"], buffer)
    if "break monitor" in contents:
        return BreakMonitor.from_data(contents["break monitor"])
    if model is None and contents["need"]:
        raise ValueError(
            f"The model of {path} needs your code, since {contents['need']}. Build it as it was "
            "first sampled, and pass it as model=."
        )
    found = rebuild(contents["name"], contents["calls"]) if model is None else model
    shapes = {rv.name: shape_of(found.rvs_to_values[rv]) for rv in series_of(found, ANY_SERIES)}
    behind = (name for name, x in contents["shapes"].items() if shapes.get(name, x) != x)
    found = with_updates(found, idata, {name: contents["updates"][name] for name in behind})
    _require_own_fit(idata, found)
    if difference := first_difference(found, contents["densities"]):
        fix = "Leave model= out" if not contents["need"] else "Pass the model that was sampled"
        if model is None:
            fix = f"Open it with pymc_regimes {specification.attrs['release']}, and report this"
        raise ValueError(f"The model is not the one saved in {path}: {difference}. {fix}.")
    if monitor := contents.get("monitor"):
        return FitMonitor.from_data(monitor, idata if groups["posterior"] else None, found)
    return found, idata
