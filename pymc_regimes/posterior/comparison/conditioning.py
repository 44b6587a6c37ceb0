"""The draws of one model, as an ordinary fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_regimes._compat import from_groups, get_group, group_names
from pymc_regimes._typing import Bools, InferenceData, Ints
from pymc_regimes.blocks.contract import slots_in_use
from pymc_regimes.blocks.linear import find_column
from pymc_regimes.inputs import require_choice, require_count
from pymc_regimes.posterior.comparison.models import Models
from pymc_regimes.posterior.fit.draws import CONDITIONED_ON, CONDITIONED_VARIABLES, DISAGREEMENT
from pymc_regimes.posterior.fit.reading import warn_of


def _wanted_regimes(models: Models, n_states: Any, n_breaks: Any) -> int:
    count = models.count("n_states" if n_breaks is None else "n_breaks")
    if n_breaks is None:
        return require_count("n_states", n_states, most=len(count.values))
    if n_states is not None or not count.is_of_breaks:
        raise ValueError("n_breaks is for a BreakChain, in place of n_states.")
    return 1 + require_count("n_breaks", n_breaks, 0, count.values[-1])


def _has_predictors(models: Models, predictors: Any) -> tuple[Bools, list[str]]:
    """Mark the matching draws, and name the blocks whose choice that fixes."""
    included = models.included
    if isinstance(predictors, str):
        require_choice("predictors", predictors, ("median", "best"))
        wanted = included.mean((0, 1)) > 0.5 if predictors == "median" else models.ranked()[0][0]
        return (included == wanted).all(-1), list(models.selections)
    if not isinstance(predictors, Mapping):
        predictors = dict.fromkeys(models.selections, predictors)
    is_kept = np.ones(included.shape[:2], dtype=bool)
    for name, columns in predictors.items():
        require_choice("Each key of predictors", name, list(models.selections))
        selection = models.selections[name]
        is_wanted = np.zeros(len(selection.columns), bool)
        for column in [columns] if isinstance(columns, str) else columns:
            is_wanted[find_column(column, selection.columns, "predictors")] = True
        is_kept &= (models.posterior.by_chain(selection.included) == is_wanted).all(-1)
    return is_kept, list(predictors)


def _even_out(is_kept: Bools) -> tuple[Ints, Ints]:
    """Choose chains, and equally many of each one's matching draws, evenly spaced.

    Chains with few are left out if cutting the others down to them would halve the result.
    """
    counts = is_kept.sum(1)
    lengths = np.sort(counts[counts > 0])[::-1]
    totals = lengths * np.arange(1, len(lengths) + 1)
    length = lengths[2 * totals >= totals.max()][-1]
    chains = np.flatnonzero(counts >= length)
    steps = np.arange(length)
    return chains, np.array(
        [np.flatnonzero(is_kept[i])[steps * counts[i] // length] for i in chains]
    )


def condition(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    n_states: int | None = None,
    n_breaks: int | None = None,
    predictors: Any = None,
) -> InferenceData:
    """Keep the draws of one model, as an ordinary fit.

    Parameters
    ----------
    n_states, n_breaks : int, optional
        The number of regimes, or of breaks. The unused slots of every variable are cut away.
    predictors : "median", "best", or dict, optional
        The predictors that are more likely in than out, the most probable set, or the
        columns of each named block. A bare collection of columns applies to every block.

    Returns
    -------
    DataTree or InferenceData
        Each chain's matching draws, thinned evenly to the fewest that any has, so that R-hat
        still applies. A chain with next to none is left out, with a `ConvergenceWarning`. Use
        the result with the same model as ``idata``.

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("y", pr.DirichletChain("regime", max_states=3), observed=flow)
    ...     idata = pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1)
    ...     pr.state_probabilities(pr.condition(idata, n_states=2)).shape
    (100, 2)
    """
    models = Models(idata, model, var_name)
    if n_states is None and n_breaks is None and predictors is None:
        raise ValueError("Give either n_states or predictors, or both; for breaks, n_breaks.")
    is_kept: Any = True
    wanted = []
    fixed = models.posterior.conditioned_variables
    attrs: dict[str, Any] = {}
    cut: dict[str, slice] = {}
    if n_states is not None or n_breaks is not None:
        attrs[CONDITIONED_ON] = size = _wanted_regimes(models, n_states, n_breaks)
        is_kept = models.count().regimes(models.counts) == size
        cut = {dim: slice(n) for dim, n in slots_in_use(models.blocks, size).items()}
        fixed.append(models.count().variable)
        wanted.append(f"{size} regimes" if n_breaks is None else f"{n_breaks} breaks")
    if predictors is not None:
        has_them, names = _has_predictors(models, predictors)
        is_kept = is_kept & has_them
        fixed += [models.selections[name].included for name in names]
        wanted.append(f"the predictors {predictors!r}")
    if not is_kept.any():
        raise ValueError(
            f"No draw has {' and '.join(wanted)}. See pr.model_probabilities for the models "
            "visited, or fit this one by itself."
        )

    chains, draws = _even_out(is_kept)
    problem = models.disagreement()
    if len(chains) < len(is_kept):
        problem = (
            f"The chains disagree on how probable this model is: they hold "
            f"{is_kept.sum(1).tolist()} draws of it, so only chain(s) {chains.tolist()} are kept. "
            "Sample more draws, or fit this model by itself."
        )
    warn_of(problem)
    chosen = {
        "chain": xr.DataArray(chains, dims="chain"),
        "draw": xr.DataArray(draws, dims=("chain", "kept")),
    }
    groups = {}
    for name in group_names(idata):
        group = get_group(idata, name)
        assert group is not None
        if "draw" in group.dims:
            shape = group.sizes["chain"], group.sizes["draw"]
            if shape != is_kept.shape or name.startswith("warmup"):
                continue
            coords = {"chain": group["chain"].to_numpy()[chains], "draw": range(draws.shape[1])}
            group = group.drop_vars(["chain", "draw"], errors="ignore").isel(chosen)
            group = group.rename(kept="draw").assign_coords(coords)
        groups[name] = group.isel(cut, missing_dims="ignore")
    attrs[CONDITIONED_VARIABLES] = ",".join(fixed)
    attrs |= {DISAGREEMENT: problem} if len(chains) < len(is_kept) else {}
    return from_groups(groups | {"posterior": groups["posterior"].assign_attrs(attrs)})
