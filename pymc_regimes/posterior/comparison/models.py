"""The posterior over models: how many regimes, and which predictors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_regimes._compat import from_groups, get_group, group_names
from pymc_regimes._typing import Bools, Floats, InferenceData, Ints
from pymc_regimes.blocks.contract import Block
from pymc_regimes.blocks.linear import find_column
from pymc_regimes.distributions.process import RegimeRV
from pymc_regimes.inputs import require_choice, require_count
from pymc_regimes.posterior.checking.agreement import judge
from pymc_regimes.posterior.checking.diagnosis import diagnose
from pymc_regimes.posterior.checking.efficiency import standard_error
from pymc_regimes.posterior.dispatch import open_fit, warn_of
from pymc_regimes.posterior.draws import (
    CONDITIONED_ON,
    DISAGREEMENT,
    find_model,
    find_variable,
    get_posterior,
)


class Models:
    """The model indicators of a fit: at most one count, and the inclusion of some columns."""

    def __init__(self, idata: InferenceData, model: pm.Model | None, var_name: str | None) -> None:
        self.model, self.posterior = find_model(idata, model).root, get_posterior(idata)
        likelihoods = [rv for rv in self.model.observed_RVs if isinstance(rv.owner.op, RegimeRV)]
        if var_name is not None:
            likelihoods = [find_variable(idata, model, var_name, RegimeRV)[1]]
        self._idata, self._likelihoods = idata, likelihoods
        blocks = dict.fromkeys(x for rv in likelihoods for x in rv.owner.op.structure.blocks[::-1])
        self.counted = [block for block in blocks if block and "n_states" in block.variables]
        self.selecting: dict[str, Any] = {
            block.variables["included"].removesuffix("_included"): block
            for block in blocks
            if block is not None and "included" in block.variables
        }
        if len(self.counted) + bool(self.selecting) != 1:
            raise ValueError(
                "This needs one chain with max_states, or blocks with select=True; the model has "
                + ("several such: choose by var_name." if self.counted else "neither.")
            )

    def disagreement(self) -> str | None:
        """Say how the chains disagree, if they do."""
        try:
            fits = [open_fit(self._idata, self.model, rv.name) for rv in self._likelihoods]
        except ValueError:  # the indicators are all that a fit must have kept
            roles = dict.fromkeys(self.counted, "n_states")
            roles |= dict.fromkeys(self.selecting.values(), "included")
            return judge(
                {x.variables[role]: self.draws(x, role) for x, role in roles.items()}
            ).problem
        return next(filter(None, (diagnose(self._idata, x).agreement.problem for x in fits)), None)

    def draws(self, block: Block, role: str) -> np.ndarray:
        name = block.variables[role]
        if name not in self.posterior:
            raise ValueError(f"idata has no draws of {name!r}, so it is not a fit of this model.")
        return self.posterior[name].transpose("chain", "draw", ...).to_numpy()

    @property
    def included(self) -> Bools:
        """Chain by draw by column, through all selecting blocks."""
        if not self.selecting:
            raise ValueError("No block of this model has select=True.")
        return np.concatenate([self.draws(x, "included") for x in self.selecting.values()], -1) > 0

    @property
    def columns(self) -> list[tuple[str, str]]:
        return [(name, x) for name, block in self.selecting.items() for x in block.linear.columns]

    def ranked(self) -> tuple[Bools, np.ndarray]:
        """List the sets of predictors visited, most frequent first, and number each draw's."""
        included = self.included
        sets, numbers, counts = np.unique(
            included.reshape(-1, included.shape[-1]),
            axis=0,
            return_inverse=True,
            return_counts=True,
        )
        order = np.argsort(-counts, kind="stable")
        return sets[order], order.argsort()[numbers].reshape(included.shape[:2])


def _estimates(indicators: Bools, weights: Floats | float = 1.0) -> dict[str, Floats]:
    """Give the weighted means of (chain, draw, model) indicators, with Monte Carlo errors."""
    weights = np.broadcast_to(weights, indicators.shape[:2])[..., None] / np.mean(weights)
    means = (indicators * weights).mean((0, 1))
    return {"probability": means, "mcse": standard_error(weights * (indicators - means))}


def model_probabilities(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    prior: Any = None,
    top: int = 20,
) -> pd.DataFrame:
    """Tabulate the posterior over the number of regimes, or over sets of predictors.

    Parameters
    ----------
    prior : sequence, optional
        Weights for 1, 2, ..., ``max_states`` regimes, to reweight from the uniform prior.
    top : int
        How many sets of predictors to list.

    Returns
    -------
    pandas.DataFrame
        ``probability`` and its Monte Carlo standard error ``mcse``; by ``n_states``, or by
        rank, with a column for each selecting block that lists its predictors.

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("y", pr.DirichletChain("regime", max_states=2), observed=flow)
    ...     idata = pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1)
    ...     int(pr.model_probabilities(idata)["probability"].idxmax())
    2
    """
    models = Models(idata, model, var_name)
    warn_of(models.disagreement())
    if models.selecting:
        if prior is not None:
            raise ValueError(
                "prior reweights the number of regimes; this model selects predictors."
            )
        sets, numbers = models.ranked()
        sets = sets[: require_count("top", top)]
        table = {
            name: [
                tuple(
                    x
                    for (owner, x), is_in in zip(models.columns, row, strict=True)
                    if is_in and owner == name
                )
                for row in sets
            ]
            for name in models.selecting
        }
        estimates = _estimates(numbers[..., None] == np.arange(len(sets)))
        return pd.DataFrame(estimates | table, index=pd.RangeIndex(1, len(sets) + 1, name="rank"))

    [block] = models.counted
    counts, index = models.draws(block, "n_states"), pd.RangeIndex(1, len(block.concentration) + 1)
    weights = np.ones(len(index)) if prior is None else np.asarray(prior, dtype=np.float64)
    if weights.shape != index.shape or not (weights >= 0).all() or not weights[counts - 1].any():
        raise ValueError(
            f"prior must hold a weight, not negative, for each count from 1 to {len(index)}, and "
            f"a positive one for some count that the chains visited; got {prior!r}."
        )
    estimates = _estimates(counts[..., None] == index.to_numpy(), weights[counts - 1])
    return pd.DataFrame(estimates, index=index.rename("n_states"))


def inclusion_probabilities(
    idata: InferenceData, *, model: pm.Model | None = None, var_name: str | None = None
) -> pd.DataFrame:
    """Tabulate the probability that each predictor belongs, in each block that selects.

    Returns
    -------
    pandas.DataFrame
        ``probability`` and ``mcse``, by block and column name.

    Examples
    --------
    >>> data = pr.datasets.load("fedfunds")
    >>> X, rate = data[["output_gap"]], data["fedfunds"]
    >>> with pm.Model():
    ...     y = pr.SwitchingRegression("y", [[1.0]], X, lags=1, select=True, observed=rate)
    ...     idata = pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1)
    ...     pr.inclusion_probabilities(idata).index.tolist()
    [('y', 'output_gap')]
    """
    models = Models(idata, model, var_name)
    estimates = _estimates(models.included)
    warn_of(models.disagreement())
    return pd.DataFrame(
        estimates, pd.MultiIndex.from_tuples(models.columns, names=["block", "predictor"])
    )


def _has_predictors(models: Models, predictors: Any) -> Bools:
    included = models.included
    if isinstance(predictors, str):
        require_choice("predictors", predictors, ("median", "best"))
        wanted = included.mean((0, 1)) > 0.5 if predictors == "median" else models.ranked()[0][0]
        return (included == wanted).all(-1)
    if not isinstance(predictors, Mapping):
        predictors = dict.fromkeys(models.selecting, predictors)
    is_kept = np.ones(included.shape[:2], dtype=bool)
    for name, columns in predictors.items():
        require_choice("Each key of predictors", name, list(models.selecting))
        block = models.selecting[name]
        chosen = [
            find_column(x, block.linear.columns, "predictors")
            for x in ([columns] if isinstance(columns, str) else columns)
        ]
        is_kept &= (
            models.draws(block, "included") == np.isin(range(len(block.linear.columns)), chosen)
        ).all(-1)
    return is_kept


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
    predictors: Any = None,
) -> InferenceData:
    """Keep the draws of one model, as an ordinary fit.

    Parameters
    ----------
    n_states : int, optional
        The number of regimes. The unused slots of every variable are cut away.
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
    if (n_states is None) == (predictors is None):
        raise ValueError("Give either n_states or predictors.")
    cut: dict[str, slice] = {}
    if n_states is None:
        is_kept = _has_predictors(models, predictors)
    elif not models.counted:
        raise ValueError("n_states needs a chain with max_states; this model's count is fixed.")
    else:
        [block] = models.counted
        require_count("n_states", n_states, most=len(block.concentration))
        is_kept = models.draws(block, "n_states") == n_states
        cut = dict.fromkeys(
            models.model.named_vars_to_dims[block.variables["weights"]], slice(n_states)
        )
    if not is_kept.any():
        raise ValueError(
            f"No draw has {f'{n_states} regimes' if cut else f'the predictors {predictors!r}'}. "
            "See pr.model_probabilities for the models visited, or fit this one by itself."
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
            if (group.sizes["chain"], group.sizes["draw"]) != is_kept.shape or name.startswith(
                "warmup"
            ):
                continue
            coords = {"chain": group["chain"].to_numpy()[chains], "draw": range(draws.shape[1])}
            group = group.drop_vars(["chain", "draw"], errors="ignore").isel(chosen)
            group = group.rename(kept="draw").assign_coords(coords)
        groups[name] = group.isel(cut, missing_dims="ignore")
    if cut:
        groups["posterior"] = groups["posterior"].assign_attrs({CONDITIONED_ON: n_states})
    if len(chains) < len(is_kept):
        groups["posterior"] = groups["posterior"].assign_attrs({DISAGREEMENT: problem})
    return from_groups(groups)
