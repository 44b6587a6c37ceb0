"""Finding a variable in a model, and its parameters in a fit that must belong to it."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from rich.console import Console
from rich.progress import Progress as Bar

from pymc_regimes._compat import get_group
from pymc_regimes._evaluator import Evaluator
from pymc_regimes._graph import NUMPY_MODE, shape_of
from pymc_regimes._progress import Progress
from pymc_regimes._typing import Bools, InferenceData, Ints, Tensor
from pymc_regimes.inputs import Data, Labels, read_index, require_count
from pymc_regimes.posterior.fit.belonging import in_model_order

#: The attribute by which `condition` marks draws that it has cut down to one count of regimes.
CONDITIONED_ON = "n_states"
#: The attribute that lists the indicators which it has fixed, with commas between.
CONDITIONED_VARIABLES = "conditioned_on"
#: The attribute in which it says how the chains disagreed before it cut them down.
DISAGREEMENT = "disagreement"
MAX_RESULT_BYTES = 8 * 2**30
_SECONDS_BEFORE_PROGRESS = 1.0
_DRAWS_AT_FIXED_PARAMETERS = 1000


def find_model(idata: InferenceData | None, model: pm.Model | None) -> pm.Model:
    """Take the model given, or else the one in context."""
    if isinstance(idata, pm.Model):
        raise TypeError("The first argument is the fit from pm.sample(); pass a model as model=.")
    model = model if model is not None else pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError("No model found. Call this inside `with model:`, or pass model=.")
    return model


def find_variable(
    idata: InferenceData | None, model: pm.Model | None, var_name: str | None, kind: Any
) -> tuple[pm.Model, Tensor]:
    """Find the model, and its observed variable whose Op is of the given kind."""
    model = find_model(idata, model)
    found = {rv.name: rv for rv in model.observed_RVs if isinstance(rv.owner.op, kind)}
    if var_name is None and len(found) == 1:
        return model.root, next(iter(found.values()))
    if var_name is not None and model.name_for(var_name) in found:
        return model.root, found[model.name_for(var_name)]
    if not found:
        raise ValueError(
            "The model has no observed variable that this applies to. Regimes belong to "
            "HiddenMarkov and the Switching likelihoods, a continuous state to StateSpace and "
            "DynamicQuantile; each needs observed=."
        )
    raise ValueError(f"var_name must be one of {list(found)}, not {var_name!r}.")


def observed_data(model: pm.Model, rv: Tensor, labels: Labels | None) -> Data:
    """Read a variable's observations, labelled by their own index or else by its dims."""
    value = model.rvs_to_values[rv]
    values = np.asarray(value.eval(mode=NUMPY_MODE), dtype=np.float64)
    shape = values.shape[: values.ndim - rv.owner.op.ndim_supp + 1]
    if labels is not None and labels.shape == shape and labels.times:
        return Data(values, labels)
    dims = model.named_vars_to_dims.get(rv.name, (None,) * values.ndim)
    indexes = [model.coords.get(dim) for dim in dims]
    indexes = [
        pd.Index(list(index)) if index is not None and len(index) == length else None
        for index, length in zip(indexes, values.shape, strict=True)
    ]
    time = indexes[len(shape) - 1]
    series = indexes[0] if len(shape) == 2 else None
    columns = indexes[-1] if values.ndim > len(shape) else None
    if labels is not None and labels.shape == shape:
        series = labels.series if series is None else series
        columns = labels.columns if columns is None else columns
    times = () if time is None else (_as_times(time),)
    return Data(values, Labels(shape, times, series, columns, (), labels and labels.categories))


def _as_times(coordinate: pd.Index) -> pd.Index:
    """Read dates from a coordinate, unless that would move rows that the model holds as given."""
    with suppress(ValueError):
        timeline = read_index(coordinate, "the time coordinate")
        if (np.diff(timeline.rows) > 0).all():
            return timeline.index
    return coordinate


def get_posterior(idata: InferenceData) -> xr.Dataset:
    """Take the posterior draws from a fit."""
    if isinstance(idata, xr.Dataset):
        return idata
    if isinstance(idata, xr.DataTree) and "draw" in idata.dims:
        return idata.to_dataset()
    is_fit = isinstance(idata, xr.DataTree) or hasattr(idata, "groups")
    posterior = get_group(idata, "posterior") if is_fit else None
    if posterior is None:
        raise TypeError("idata has no posterior group. Pass what pm.sample() returned.")
    return posterior


def is_sampled(posterior: xr.Dataset) -> bool:
    """Tell a sampler's draws from one chain of values assembled by hand."""
    return posterior.sizes.get("chain", 1) > 1 or "inference_library" in posterior.attrs


class Draws:
    """The draws of some free variables; a single empty draw if there are none."""

    def __init__(
        self,
        idata: InferenceData | None,
        model: pm.Model,
        rv: Tensor,
        variables: Sequence[Tensor],
    ) -> None:
        variables = [variable for variable in variables if variable in model.free_RVs]
        self.n_regimes: int | None = None
        self.coords: dict[str, Any] = {"chain": [0], "draw": [0]}
        self.values: dict[str, np.ndarray] = {}
        self._is_sampled = idata is not None
        self.progress = Progress(f"Results for {rv.name}")
        if idata is None:
            if variables:
                raise ValueError(
                    f"{rv.name!r} depends on the free variables {[x.name for x in variables]}. "
                    "Pass idata, the result of pm.sample(), or fix them with pm.do."
                )
            return
        posterior = get_posterior(idata)
        for dim in ("draw", "chain"):
            posterior = posterior if dim in posterior.dims else posterior.expand_dims(dim)
        self.coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
        if not len(self):
            raise ValueError("idata holds no draws.")
        self.n_regimes = int(posterior.attrs.get(CONDITIONED_ON, 0)) or None
        self.values = {x.name: self._read(posterior, model, x, rv) for x in variables}

    def _read(
        self, posterior: xr.Dataset, model: pm.Model, variable: Tensor, rv: Tensor
    ) -> np.ndarray:
        if variable.name not in posterior:
            raise ValueError(
                f"idata has no draws of {variable.name!r}, so it is not a fit of this model. "
                "Pass the model that was sampled, and keep its free variables in the fit."
            )
        values = in_model_order(posterior[variable.name], model)
        values, wanted = values.reshape(len(self), *values.shape[2:]), shape_of(variable)
        if self.n_regimes is not None and values.ndim == len(wanted) + 1:
            # Fill the slots that `condition` cut away; nothing depends on them.
            pairs = zip(values.shape[1:], wanted, strict=True)
            widths = [(0, max((m or n) - n, 0) * (0 <= self.n_regimes - n <= 1)) for n, m in pairs]
            filling: Any = {"mode": "edge"} if values.size else {"constant_values": 0.5}
            values = np.pad(values, [(0, 0), *widths], **filling)
        if values.shape[1:] == (1, *wanted) and wanted == shape_of(rv):
            values = values[
                :, 0
            ]  # a value for each time of a column that was held as a panel of one
        if values.shape[1:] != wanted:
            raise ValueError(
                f"{variable.name!r} has shape {values.shape[1:]} in idata but {wanted} in the "
                "model, so idata is not a fit of this model. Pass the model that was sampled."
            )
        return values.astype(variable.dtype, copy=False)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.coords["chain"]), len(self.coords["draw"])

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    def point(self, i: int | slice) -> dict[str, np.ndarray]:
        """Give one draw, counted through all chains, or a stack of them."""
        return {name: values[i, ...] for name, values in self.values.items()}

    def points(self) -> Iterator[dict[str, np.ndarray]]:
        """Give every draw in turn."""
        return self.progress.over(map(self.point, range(len(self))), len(self))

    def evaluate(self, evaluator: Evaluator) -> Iterator[list[np.ndarray]]:
        """Evaluate a graph at every draw, giving the results in turn."""
        batches = evaluator.batches(self.values, len(self))
        rows = ([x[i, ...] for x in batch] for batch in batches for i in range(len(batch[0])))
        return self.progress.over(rows, len(self))

    def chosen(self, numbers: Ints) -> "Draws":
        """Give some of the draws, by their numbers, as one chain."""
        draws = self.replaced({name: x[numbers] for name, x in self.values.items()})
        draws.coords = {"chain": [0], "draw": np.arange(len(numbers))}
        return draws

    def spread(self, n_draws: int | None) -> None:
        """Repeat or thin each chain evenly to ``n_draws``, for simulating from it."""
        if n_draws is None and self._is_sampled:
            return
        n_draws = _DRAWS_AT_FIXED_PARAMETERS if n_draws is None else require_count("draws", n_draws)
        n_chains, length = self.shape
        chosen = np.arange(n_draws) * length // n_draws + length * np.arange(n_chains)[:, None]
        self.values = {name: values[chosen.ravel()] for name, values in self.values.items()}
        self.coords = {**self.coords, "draw": np.arange(n_draws)}

    def thinned(self, most: int) -> "Draws":
        """Give at most about so many draws, evenly spaced in every chain."""
        draws = copy(self)
        if len(self) > most:
            draws.spread(max(most // self.shape[0], 1))
        return draws

    def where(self, is_kept: Bools) -> "Draws":
        """Give some of the draws, as one chain."""
        return self.chosen(np.flatnonzero(is_kept))

    def replaced(self, values: Mapping[str, np.ndarray]) -> "Draws":
        """Give these draws with other values for some variables."""
        draws = copy(self)
        draws.values = {name: values.get(name, x) for name, x in self.values.items()}
        return draws

    def allocate(self, shape: Sequence[int], dtype: Any = np.float64) -> np.ndarray:
        """Make room for a result of the given shape for every draw, if there is room."""
        n_bytes = len(self) * float(np.prod(shape)) * np.dtype(dtype).itemsize
        if n_bytes > MAX_RESULT_BYTES:
            raise ValueError(
                f"Keeping {len(self):,} draws of shape {tuple(shape)} needs {n_bytes / 2**30:,.0f} "
                f"GB of memory; the limit is {MAX_RESULT_BYTES // 2**30} GB. Ask for the average, "
                "or thin the fit first: idata.sel(draw=slice(None, None, 10))."
            )
        return np.empty((len(self), *shape), dtype)


def read_variables(
    idata: InferenceData, model: pm.Model, rv: Tensor, variables: Sequence[Tensor]
) -> tuple[Draws, dict[str, np.ndarray]]:
    """Read those of some variables that a fit holds: the free ones, and the deterministics."""
    posterior = get_posterior(idata)
    held = [x for x in variables if x.name in posterior]
    draws, derived = Draws(idata, model, rv, held), {}
    for name in (x.name for x in held if x in model.deterministics):
        dims = [dim for dim in ("chain", "draw") if dim in posterior[name].dims]
        values = posterior[name].transpose(*dims, ...).to_numpy()
        derived[name] = values.reshape(len(draws), *values.shape[len(dims) :])
    return draws, derived


def track(total: int, title: str | None) -> Iterator[int]:
    """Count to ``total``, with a progress bar once the work has proved slow."""
    start = time.monotonic()
    for i in range(total):
        if title is not None and time.monotonic() - start > _SECONDS_BEFORE_PROGRESS:
            with Bar(console=Console(stderr=True), transient=True) as bar:
                yield from bar.track(range(i, total), total, completed=i, description=title)
            return
        yield i
