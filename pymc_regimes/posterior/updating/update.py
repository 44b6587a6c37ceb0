"""The posterior of a fit's parameters, given new rows too."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pymc.util import RandomState, get_random_generator
from pytensor.graph.traversal import ancestors

from pymc_regimes._compat import from_groups, get_group
from pymc_regimes._typing import Floats, InferenceData, Ints
from pymc_regimes.blocks.pattern import best_order
from pymc_regimes.posterior.checking.diagnosis import diagnose
from pymc_regimes.posterior.fit.draws import Posterior
from pymc_regimes.posterior.fit.finding import ANY_SERIES
from pymc_regimes.posterior.fit.opening import open_fit
from pymc_regimes.posterior.fit.reading import find_fit
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.new_data.moving import require_new_data
from pymc_regimes.posterior.states.alignment import Regimes
from pymc_regimes.posterior.states.relabel import renumbered
from pymc_regimes.posterior.states.renumbering import NotExchangeableError, Renumbering
from pymc_regimes.posterior.updating.longer_model import continued_model
from pymc_regimes.posterior.updating.reweighting import Weights

_log = logging.getLogger("pymc")
_DRAWS_MATCHED = 200
_OF_THE_OLD_DENSITY = ["lp", "logp"]


def _labelled(model: pm.Model, arrays: Mapping[str, Any], lead: tuple[str, ...] = ()) -> xr.Dataset:
    """Give arrays the model's dims and coordinates, after the axes ``lead``."""
    variables = {}
    for name, values in arrays.items():
        named = model.named_vars_to_dims.get(name) or [None] * (np.ndim(values) - len(lead))
        dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(named)]
        variables[name] = (*lead, *dims), values
    dataset = xr.Dataset(variables)
    listed = {dim: model.coords.get(str(dim)) for dim in dataset.dims if dim not in lead}
    return dataset.assign_coords(
        {
            dim: pd.Index(list(x or range(dataset.sizes[dim])), tupleize_cols=False)
            for dim, x in listed.items()
        }
    )


def _resampled(draws: xr.Dataset, chosen: Ints) -> xr.Dataset:
    """Put the ``chosen`` draws of each chain in the place of its own."""
    index = xr.DataArray(chosen, dims=("chain", "draw"))
    found = draws.drop_vars("draw", errors="ignore").isel(draw=index)
    return found.assign_coords(draw=draws["draw"].to_numpy()).transpose("chain", "draw", ...)


def _reweighted_fit(
    idata: InferenceData, posterior: Posterior, changed: set[str], chosen: Ints
) -> InferenceData:
    """Assemble a fit of the longer model. What is derived from the ``changed`` data is redone."""
    model, dataset = posterior.model, posterior.dataset
    derived = [x for x in model.deterministics if x.name in dataset]
    stale = [x for x in derived if changed.intersection(y.name for y in ancestors([x]))]
    kept = dataset.drop_vars([x.name for x in stale])
    used = {dim for x in kept.data_vars.values() for dim in x.dims}
    kept = _resampled(kept.drop_dims(set(kept.dims) - used), chosen)
    if stale:
        options = {"model": model, "var_names": [x.name for x in stale], "progressbar": False}
        kept = kept.assign(pm.compute_deterministics(kept, **options))
    groups = {"posterior": kept}
    if (statistics := get_group(idata, "sample_stats")) is not None:
        statistics = statistics.drop_vars(_OF_THE_OLD_DENSITY, errors="ignore")
        groups["sample_stats"] = _resampled(statistics, chosen)
    groups["observed_data"] = _labelled(model, find_observations(model))
    groups["constant_data"] = _labelled(model, find_constants(model))
    return from_groups(groups)


def _history(posterior: Posterior, name: str, like: SeriesFit) -> Floats:
    """Give the regimes' probabilities in the rows of ``like``, numbered as in any result."""
    fit = open_fit(posterior, posterior.model[name])
    fit = fit.with_values(diagnose(posterior, fit).aligned).thinned(_DRAWS_MATCHED)
    assert isinstance(fit, Fit)
    smoothed = fit.collect(lambda trellis: fit.by_regime(trellis.smooth()), per_draw=False)
    return smoothed[..., : like.data.labels.n_steps, :][like.data.labels.inside]


def _numbered_like(
    first: Posterior, old: SeriesFit, idata: InferenceData, model: pm.Model
) -> InferenceData:
    """Give each regime of a new fit the number of the old one that held at the same times."""
    if not isinstance(old, Fit) or old.count is not None:
        return idata
    posterior = Posterior(idata, model)
    regimes = Regimes(posterior, model[old.name])
    if regimes.is_pinned or regimes.order is not None:
        return idata
    expected = _history(first, old.name, old)

    def matching(found: Posterior) -> Ints:
        overlaps = expected.T @ _history(found, old.name, old)
        return best_order(overlaps, regimes.symmetries)

    if (np.diff(matching(posterior)) > 0).all():
        return idata
    draws = posterior.held(model[old.name], model.unobserved_RVs)[0]
    try:
        if not Renumbering(regimes.fits, draws, None).keeps_prior(draws.point(0)):
            return idata  # the priors say which regime is which
    except NotExchangeableError:
        return idata
    orders = regimes.numbered(regimes.align())
    aligned = Posterior(renumbered(idata, posterior, regimes, orders), model)
    return renumbered(idata, posterior, regimes, orders[:, matching(aligned)])


def update(
    idata: InferenceData,
    later: Any,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    random_seed: RandomState = None,
    sample_kwargs: Mapping[str, Any] | None = None,
    **new: Any,
) -> tuple[pm.Model, InferenceData]:
    """Let new rows reach the parameters, under the priors and the labels of the first fit.

    The draws are reweighted and resampled while that keeps half of their worth, and no new row is
    a surprise. Otherwise the longer model is sampled afresh, with as many chains and draws.

    Parameters
    ----------
    later : in any form that ``observed`` takes
        The rows that follow the sample.
    sample_kwargs : dict, optional
        Passed to ``pm.sample``, if that is needed.
    **new
        ``X=``, ``Z=``, ``exposure=``, ``trials=`` and ``data={name: values}`` for the new rows.

    Returns
    -------
    model, idata
        An ordinary model of the longer series and its fit; the old ones stay as they are.
        ``idata.posterior.attrs["updated_by"]`` is "reweighting" or "sampling".

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("flow", pr.DirichletChain("regime", 2), observed=flow[:-1])
    ...     model, idata = pr.update(pm.sample(200, chains=2, progressbar=False), flow[-1:])
    >>> int(pr.state_probabilities(idata, model=model)["time"][-1])
    1970
    """
    require_new_data(new)
    if later is None or new.get("observed") is not None:
        raise ValueError("update takes the rows that follow the sample, as later, and no observed.")
    posterior, rv = find_fit(idata, model, var_name, ANY_SERIES)
    if posterior.n_regimes or posterior.conditioned_variables:
        raise ValueError("idata is a result of pr.condition. Update the whole fit, and then that.")
    old = open_fit(posterior, rv)
    given: Any = {**new, "later": [later] if np.isscalar(later) else later}
    longer, changed = continued_model(old, given)
    reused = Posterior(idata, longer)
    try:
        weights = Weights.between(old, open_fit(reused, longer[old.name]))
    except (AssertionError, IndexError, TypeError, ValueError):
        # If a parameter cannot follow the rows, the old model's own error says so more clearly.
        next(open_fit(posterior, rv, **given).terms("one_step"))
        raise
    if idata is None:
        return longer, idata
    rng = get_random_generator(random_seed, copy=False)
    if weights.doubt is None:
        found = _reweighted_fit(idata, reused, changed, weights.resample(rng))
    else:
        _log.info(f"Sampling {old.name} again, since {weights.doubt}.")
        n_chains, n_draws = old.draws.shape
        options = {
            "draws": n_draws,
            "chains": n_chains,
            "random_seed": rng,
            **(sample_kwargs or {}),
        }
        found = _numbered_like(posterior, old, pm.sample(model=longer, **options), longer)
    found.posterior.attrs["updated_by"] = "sampling" if weights.doubt else "reweighting"
    return longer, found
