"""Taking the draws of a model's variables from what a sampler returned."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from rich.console import Console
from rich.progress import Progress as Bar

from pymc_regimes._compat import get_group
from pymc_regimes._evaluator import Evaluator
from pymc_regimes._graph import shape_of
from pymc_regimes._progress import Progress
from pymc_regimes._typing import Bools, InferenceData, Ints, Tensor
from pymc_regimes.blocks.contract import Values
from pymc_regimes.inputs import require_count
from pymc_regimes.posterior.fit.belonging import in_model_order
from pymc_regimes.posterior.fit.slopes import with_slopes_as_effects

#: The attribute by which `condition` marks draws that it has cut down to one count of regimes.
CONDITIONED_ON = "n_states"
#: The attribute that lists the indicators which it has fixed, with commas between.
CONDITIONED_VARIABLES = "conditioned_on"
#: The attribute in which it says how the chains disagreed before it cut them down.
DISAGREEMENT = "disagreement"
MAX_RESULT_BYTES = 8 * 2**30
_SECONDS_BEFORE_PROGRESS = 1.0
_DRAWS_AT_FIXED_PARAMETERS = 1000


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


class Posterior:
    """All that results need of ``idata``. Without one, the parameters must be fixed.

    Attributes
    ----------
    dataset : the posterior group, always with chains and draws
    is_sampled : false for one chain of values that were assembled by hand
    statistics : the names of the sampler's statistics, if the fit has kept them
    n_regimes : the count that `condition` has cut the draws down to, if any
    """

    def __init__(self, idata: InferenceData | None, model: pm.Model) -> None:
        self.model, self._is_fixed = model, idata is None
        one_empty_draw = xr.Dataset(coords={"chain": [0], "draw": [0]})
        dataset = one_empty_draw if idata is None else get_posterior(idata)
        for dim in ("draw", "chain"):
            dataset = dataset if dim in dataset.dims else dataset.expand_dims(dim)
        dataset = with_slopes_as_effects(dataset, model)
        self.dataset, self._size = dataset, dataset.sizes["chain"] * dataset.sizes["draw"]
        if not self._size:
            raise ValueError("idata holds no draws.")
        self.is_sampled = dataset.sizes["chain"] > 1 or "inference_library" in dataset.attrs
        stats = None if idata is None else get_group(idata, "sample_stats")
        self.statistics = None if stats is None else set(stats.data_vars)
        self.n_regimes = int(dataset.attrs.get(CONDITIONED_ON, 0)) or None

    @property
    def conditioned_variables(self) -> list[str]:
        """The indicators that `condition` has fixed."""
        return [x for x in self.dataset.attrs.get(CONDITIONED_VARIABLES, "").split(",") if x]

    def by_chain(self, name: str) -> np.ndarray:
        """Give a variable by chain and draw, and then in the model's order of axes."""
        if name not in self.dataset:
            raise ValueError(
                f"idata has no draws of {name!r}, so it is not a fit of this model. "
                "Pass the model that was sampled, and keep its free variables in the fit."
            )
        return in_model_order(self.dataset[name], self.model)

    def draws(self, rv: Tensor, variables: Sequence[Tensor]) -> "Draws":
        """Read the free ones among some variables that the series ``rv`` needs."""
        free = [x for x in variables if x in self.model.free_RVs]
        if free and self._is_fixed:
            raise ValueError(
                f"{rv.name!r} depends on the free variables {[x.name for x in free]}. "
                "Pass idata, the result of pm.sample(), or fix them with pm.do."
            )
        values = {x.name: self._read(x, rv) for x in free}
        coords = {dim: self.dataset[dim].to_numpy() for dim in ("chain", "draw")}
        progress = Progress(f"Results for {rv.name}")
        return Draws(values, coords, self.n_regimes, self._is_fixed, progress)

    def held(self, rv: Tensor, variables: Sequence[Tensor]) -> tuple["Draws", Values]:
        """Read those of some variables that the fit holds: the free, and the deterministic."""
        held, derived = [x for x in variables if x.name in self.dataset], {}
        for name in (x.name for x in held if x in self.model.deterministics):
            values = self.dataset[name].transpose("chain", "draw", ...).to_numpy()
            derived[name] = values.reshape(self._size, *values.shape[2:])
        return self.draws(rv, held), derived

    def _read(self, variable: Tensor, rv: Tensor) -> np.ndarray:
        values, wanted = self.by_chain(variable.name), shape_of(variable)
        values = values.reshape(self._size, *values.shape[2:])
        if self.n_regimes is not None and values.ndim == len(wanted) + 1:
            # Fill the slots that `condition` cut away; nothing depends on them.
            pairs = zip(values.shape[1:], wanted, strict=True)
            widths = [(0, max((m or n) - n, 0) * (0 <= self.n_regimes - n <= 1)) for n, m in pairs]
            filling: Any = {"mode": "edge"} if values.size else {"constant_values": 0.5}
            values = np.pad(values, [(0, 0), *widths], **filling)
        if values.shape[1:] == (1, *wanted) and wanted == shape_of(rv):
            values = values[:, 0]  # format 1 held a column as a panel of one series
        if values.shape[1:] != wanted:
            raise ValueError(
                f"{variable.name!r} has shape {values.shape[1:]} in idata but {wanted} in the "
                "model, so idata is not a fit of this model. Pass the model that was sampled."
            )
        return values.astype(variable.dtype, copy=False)


@dataclass(eq=False)
class Draws:
    """The draws of some free variables, with all chains end to end.

    Attributes
    ----------
    n_regimes : how many are in use, if the draws were chosen for that
    is_fixed : whether there was no fit, so that a single empty draw stands for one
    """

    values: Values
    coords: dict[str, Any]
    n_regimes: int | None
    is_fixed: bool
    progress: Progress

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

    def chosen(self, rows: Ints | Bools) -> "Draws":
        """Give some of the draws, by their numbers or by a mask, as one chain."""
        numbers = np.arange(len(self))[rows]
        values = {name: x[numbers] for name, x in self.values.items()}
        return replace(self, values=values, coords={"chain": [0], "draw": np.arange(len(numbers))})

    def spread(self, n_draws: int | None) -> None:
        """Repeat or thin each chain evenly to ``n_draws``, for simulating from it."""
        if n_draws is None and not self.is_fixed:
            return
        n_draws = _DRAWS_AT_FIXED_PARAMETERS if n_draws is None else require_count("draws", n_draws)
        n_chains, length = self.shape
        chosen = np.arange(n_draws) * length // n_draws + length * np.arange(n_chains)[:, None]
        self.values = {name: values[chosen.ravel()] for name, values in self.values.items()}
        self.coords = {**self.coords, "draw": np.arange(n_draws)}

    def thinned(self, most: int) -> "Draws":
        """Give at most about so many draws, evenly spaced in every chain."""
        draws = replace(self)
        if len(self) > most:
            draws.spread(max(most // self.shape[0], 1))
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


def track(total: int, title: str | None) -> Iterator[int]:
    """Count to ``total``, with a progress bar once the work has proved slow."""
    start = time.monotonic()
    for i in range(total):
        if title is not None and time.monotonic() - start > _SECONDS_BEFORE_PROGRESS:
            with Bar(console=Console(stderr=True), transient=True) as bar:
                yield from bar.track(range(i, total), total, completed=i, description=title)
            return
        yield i
