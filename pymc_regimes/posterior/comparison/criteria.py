"""Pointwise likelihoods, and the criteria for comparing models that follow from them."""

import logging
import warnings
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
import pymc as pm
import scipy
import xarray as xr

from pymc_regimes._compat import (
    from_groups,
    get_group,
    group_names,
    pareto_smooth,
    psis_loo,
    set_group,
)
from pymc_regimes._typing import Bools, Floats, InferenceData
from pymc_regimes.inputs import plain_index, require_choice, users_level
from pymc_regimes.posterior.fit.reading import read_fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.new_data.moving import NewData
from pymc_regimes.posterior.output.coordinates import as_array

RELIABLE_K = 0.7
_FEWEST_DRAWS = 25  # Pareto smoothing fits the largest fifth of the weights, and needs five
_NOT_A_SUM = (
    "These leave-one-out terms suit az.loo and az.loo_pit, but their sum is not the "
    'log-likelihood. Before az.psense, which takes it to be, ask for kind="one_step".'
)


def kept_terms(fit: SeriesFit, kind: str, kept: Bools) -> Floats:
    """Give the terms of the kept observations: chain by draw by observation."""
    if kind == "loo" and fit.lags:
        raise ValueError(
            f"{fit.name!r} depends on its own past, as an autoregression does: each observation "
            "also enters later densities, so it cannot simply be left out. Use "
            'pr.leave_future_out, or kind="one_step".'
        )
    return fit.combine((terms[kept] for terms in fit.terms(kind)), per_draw=True)


def _storable(idata: InferenceData, fit: SeriesFit, terms: Floats) -> xr.DataArray:
    """Label terms like the observed data, with which ArviZ pairs them; a panel's gaps forbid it."""
    labels, kept = fit.data.labels, fit.is_scored
    observed = (get_group(idata, "observed_data") or {}).get(fit.name)
    if observed is not None and observed.shape[: kept.ndim] == kept.shape:
        axes = {dim: observed[dim].to_numpy() for dim in observed.dims[: kept.ndim]}
    else:
        axes = {f"{fit.name}_time": plain_index(labels.time)} if kept.ndim == 1 else {}
    if axes and kept.all():
        terms = terms.reshape(*fit.draws.shape, *kept.shape)
    elif kept.ndim == 1:
        axes = {dim: index[kept] for dim, index in axes.items()}
    else:
        axes = {f"{fit.name}_observation": np.flatnonzero(kept)}
    return as_array(terms, fit.name, fit.draws.coords | axes)


def _store(idata: InferenceData, fit: SeriesFit, terms: Floats, kind: str) -> None:
    stored = _storable(idata, fit, terms).assign_attrs(kind=kind)
    group = get_group(idata, "log_likelihood") or xr.Dataset()
    group = group.drop_vars(fit.name, errors="ignore")
    in_use = {dim for x in group.data_vars.values() for dim in x.dims}
    group = group.drop_vars([dim for dim in group.coords if dim not in in_use])
    # Another series on the same dimension may have its gaps elsewhere.
    shared = in_use.intersection(stored.dims[2:])
    clashes = [dim for dim in shared if not stored[dim].equals(group[dim])]
    stored = stored.rename({dim: f"{fit.name}_{dim}" for dim in clashes})
    set_group(idata, "log_likelihood", group.assign({fit.name: stored}))
    if kind == "loo" and "log_prior" in group_names(idata):
        warnings.warn(_NOT_A_SUM, stacklevel=users_level())
    elif kind == "loo":
        logging.getLogger("pymc").info(_NOT_A_SUM)


def log_likelihood(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    kind: Literal["loo", "one_step"] = "loo",
    **new: Unpack[NewData],
) -> xr.DataArray:
    """Compute an exact log-likelihood term for each observation and draw.

    The result is also stored in the ``log_likelihood`` group of ``idata``, unless it is for
    new data. Use this before ``az.loo`` or ``az.compare``: ``pm.compute_log_likelihood``
    gives one term for a whole series, which makes them meaningless.

    Parameters
    ----------
    kind : {"loo", "one_step"}
        The density of each observation given all the others, which is what PSIS-LOO needs,
        or given those before it, which sums to the log-likelihood, as ``az.psense`` assumes.
        Autoregressions and GARCH have only the second.

    Returns
    -------
    xarray.DataArray
        Chain by draw by time. Gaps have no entry; among several series they are NaN here,
        and have no entry in ``idata``.

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 5], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0, np.nan, 5])
    ...     pr.log_likelihood().time.values.tolist()
    [0, 2]
    """
    require_choice("kind", kind, ("loo", "one_step"))
    fit = read_fit(idata, model, var_name, **new)
    kept, terms = fit.is_scored, kept_terms(fit, kind, fit.is_scored)
    if idata is not None and fit.data is fit.fitted and get_group(idata, "posterior") is not None:
        _store(idata, fit, terms, kind)
    if kept.ndim == 1:
        result = as_array(terms, fit.name, fit.draws.coords | {"time": fit.data.labels.time[kept]})
    else:
        full = np.full((*fit.draws.shape, *kept.shape), np.nan)
        full[..., kept] = terms
        result = fit.label(full, fit.name, per_draw=True)
    return result.assign_attrs(kind=kind)


def dic_of(fit: SeriesFit, kept: Bools) -> dict[str, float]:
    total, pointwise = 0.0, np.full(kept.sum(), -np.inf)
    for terms in (every[kept] for every in fit.terms("one_step")):
        total, pointwise = total + terms.sum(), np.logaddexp(pointwise, terms)
    mean_deviance = -2 * total / len(fit.draws)
    penalty = mean_deviance + 2 * (pointwise - np.log(len(fit.draws))).sum()
    return {"dic": mean_deviance + penalty, "p_dic": penalty, "mean_deviance": mean_deviance}


def dic(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
) -> pd.Series:
    """Compute the deviance information criterion, with the hidden states summed out.

    This is DIC3 of Celeux, Forbes, Robert and Titterington (2006). Its plug-in is the
    posterior mean of each one-step density rather than of the parameters, so it holds when
    labels switch or the number of regimes changes. Lower is better.

    Returns
    -------
    pandas.Series
        ``dic``, the effective number of parameters ``p_dic``, and ``mean_deviance``.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pr.HiddenMarkov("y", [[1.0]], pm.Normal.dist([0.0]), observed=[0.0, 1.0])
    ...     round(float(pr.dic()["dic"]), 3)
    4.676
    """
    fit = read_fit(idata, model, var_name)
    return pd.Series(dic_of(fit, fit.is_scored), name="DIC3")


def require_draws(fit: SeriesFit, argument: str, per_chain: int = 1) -> None:
    """Refuse a fit too short for importance sampling; fixed parameters need none."""
    n_chains, length = fit.draws.shape
    if fit.draws.point(0) and (len(fit.draws) < _FEWEST_DRAWS or length < per_chain):
        each = f", and {per_chain} in each chain" if length < per_chain else ""
        raise ValueError(
            f"{argument} has {len(fit.draws)} draws in {n_chains} chain(s), but Pareto smoothing "
            f"needs at least {_FEWEST_DRAWS} in all{each}. Sample more; a reliable result takes "
            "1,000 or so."
        )


def future_scores(fit: SeriesFit, is_held_out: Bools) -> tuple[Floats, Floats]:
    """Give the score and Pareto k of each held-out observation."""
    terms = kept_terms(fit, "one_step", is_held_out).reshape(len(fit.draws), -1)
    steps, which = np.unique(np.nonzero(is_held_out)[-1], return_inverse=True)
    by_step = np.zeros((len(steps), len(terms)))
    np.add.at(by_step, which, terms.T)
    # Dividing out the terms from a step on turns the posterior into the one before that step.
    log_ratios = -np.cumsum(by_step[::-1], axis=0)[::-1]
    log_weights, pareto_k = scipy.special.log_softmax(log_ratios, 1), np.zeros(len(steps))
    if np.ptp(log_ratios, axis=1).all():
        log_weights, pareto_k = pareto_smooth(log_ratios)
        pareto_k = np.where(np.isnan(pareto_k), np.inf, pareto_k)  # a failed fit is no good sign
    return scipy.special.logsumexp(log_weights[which] + terms.T, axis=1), pareto_k[which]


def last_share(kept: Bools, share: float) -> Bools:
    steps = np.nonzero(kept)[-1]
    return kept & (np.arange(kept.shape[-1]) >= np.sort(steps)[int((1 - share) * steps.size)])


def leave_future_out(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    start: Any = None,
) -> pd.DataFrame:
    """Estimate the one-step log scores that refitting before each observation would give.

    Pareto-smoothed importance sampling takes the later observations back out of the
    posterior. It applies to every model, autoregressions included. Where ``pareto_k`` is
    above 0.7 the estimate is unreliable: start later, or refit with `backtest`.

    Parameters
    ----------
    start : label, optional
        The first time to predict. By default the last fifth of the observations are.

    Returns
    -------
    pandas.DataFrame
        ``elpd`` and ``pareto_k`` by time. The sum of ``elpd`` is the criterion; higher is better.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pr.SwitchingAR("y", [[1.0]], 0.0, [0.5], 1.0, observed=[1.0, 0.0, 2.0, 1.0])
    ...     pr.leave_future_out(start=2)["elpd"].round(2).tolist()
    [-2.92, -0.92]
    """
    fit = read_fit(idata, model, var_name)
    require_draws(fit, "idata")
    labels, kept = fit.data.labels, last_share(fit.is_scored, 0.2)
    if start is not None:
        first = labels.locate(start, "start", after=True).start
        kept = fit.is_scored & (np.arange(labels.n_steps) >= first)
    columns = np.full((2, *labels.shape), np.nan)
    columns[:, kept] = future_scores(fit, kept)
    if (columns[1] > RELIABLE_K).any():
        warnings.warn(
            f"Pareto k is above {RELIABLE_K} at {(columns[1] > RELIABLE_K).sum()} of "
            f"{kept.sum()} observations. Give a later start, or refit with pr.backtest.",
            stacklevel=users_level(),
        )
    elpd, pareto_k = (fit.label(x, fit.name, per_draw=False) for x in columns)
    return xr.Dataset({"elpd": elpd, "pareto_k": pareto_k}).to_dataframe(elpd.dims)[kept.ravel()]


def loo_scores(fit: SeriesFit, kept: Bools) -> tuple[Floats, float, Floats]:
    terms = kept_terms(fit, "loo", kept)
    if not np.ptp(terms, axis=(0, 1)).any():  # fixed parameters
        return terms[0, 0], 0.0, np.zeros(1)
    values = as_array(terms, "y", fit.draws.coords | {"observation": np.arange(kept.sum())})
    # ArviZ reads the chains' efficiency from the posterior; the total stands in for it.
    groups = {
        "log_likelihood": values.to_dataset(),
        "posterior": values.sum("observation").to_dataset(),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # the table reports it
        return psis_loo(from_groups(groups), "y")
