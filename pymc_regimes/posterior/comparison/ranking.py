"""Several fits side by side, on the observations that all of them score."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy

from pymc_regimes._compat import observed_variables
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes._typing import Bools, Floats, InferenceData
from pymc_regimes.inputs import are_same_data, require_between
from pymc_regimes.posterior.checking.agreement import warn_user
from pymc_regimes.posterior.checking.efficiency import standard_error
from pymc_regimes.posterior.comparison.criteria import (
    RELIABLE_K,
    dic_of,
    future_scores,
    kept_terms,
    last_share,
    loo_scores,
    require_draws,
)
from pymc_regimes.posterior.comparison.evidence.estimate import log_evidence
from pymc_regimes.posterior.fit.reading import read_fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit

_FEWEST_PER_CHAIN = 4  # for the efficiency of the chains
_LARGEST_RELATIVE_ERROR = 0.3


def compare(
    fits: Mapping[Any, tuple[pm.Model, InferenceData]],
    *,
    var_name: str | None = None,
    future: float = 0.2,
    evidence: bool = False,
    random_seed: Any = None,
) -> pd.DataFrame:
    """Compare fits of the same data by leave-one-out, leave-future-out, DIC and evidence.

    Only the observations that every model scores are counted, so that a model gains nothing
    by taking more points as given.

    Parameters
    ----------
    fits : dict
        A ``(model, idata)`` pair under each name.
    var_name : str, optional
    future : float
        The share of the observations, at the end, that leave-future-out predicts.
    evidence : bool
        Add each model's `log_evidence`, with its Monte Carlo error ``evidence_mcse``, and its
        ``probability`` if all were equally likely beforehand.
    random_seed : int or Generator, optional
        For the evidence.

    Returns
    -------
    pandas.DataFrame
        Best first, by ``elpd_loo``, or by ``elpd_lfo`` if an autoregression leaves that NaN.
        ``difference`` is the shortfall from the best by that criterion, with its standard
        error. A criterion is unreliable where its largest Pareto ``k`` is above 0.7, and a
        ranking by such a one comes with a warning.

    Examples
    --------
    >>> fits = {}
    >>> for n_breaks in (0, 1):
    ...     with pm.Model() as model:
    ...         chain = pr.BreakChain("era", n_breaks)
    ...         y = pr.SwitchingNormal("y", chain, observed=pr.datasets.load("nile"))
    ...         idata = pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1)
    ...     fits[n_breaks] = model, idata
    >>> pr.compare(fits).index.tolist()
    [1, 0]
    """
    require_between("future", future, 0, 1)
    read, idatas = {}, {}
    for name, pair in fits.items():
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"fits[{name!r}] must be a pair (model, idata).")
        model, idata = pair if isinstance(pair[0], pm.Model) else pair[::-1]
        read[name], idatas[name] = read_fit(idata, model, var_name), idata
    kept = _scored_by_all(read)
    for name, fit in read.items():
        require_draws(fit, f"fits[{name!r}]", 1 if fit.lags else _FEWEST_PER_CHAIN)
    rows, pointwise = {}, {}
    has_loo = not any(fit.lags for fit in read.values())
    for name, fit in read.items():
        row = dict.fromkeys(("elpd_loo", "p_loo", "k_loo"), np.nan)
        scores, pareto_k = future_scores(fit, last_share(kept, future))
        row |= {"elpd_lfo": scores.sum(), "k_lfo": pareto_k.max()}
        pointwise[name] = scores
        if not fit.lags:
            scores, penalty, pareto_k = loo_scores(fit, kept)
            row |= {"elpd_loo": scores.sum(), "p_loo": penalty, "k_loo": pareto_k.max()}
            pointwise[name] = scores if has_loo else pointwise[name]
        rows[name] = row | dic_of(fit, kept)
    table = pd.DataFrame(rows).T.drop(columns="mean_deviance")
    table = table.sort_values("elpd_loo" if has_loo else "elpd_lfo", ascending=False)
    _warn_if_unreliable(table["k_loo" if has_loo else "k_lfo"])
    shortfalls = np.array([pointwise[table.index[0]] - pointwise[name] for name in table.index])
    table = table.assign(
        difference=shortfalls.sum(1), difference_se=shortfalls.std(1) * np.sqrt(shortfalls.shape[1])
    )
    if not evidence:
        return table
    rng = np.random.default_rng(random_seed)
    _require_same_other_data(read)
    found = {name: _evidence_of(kept, fit, idatas[name], rng) for name, fit in read.items()}
    logs, errors = np.transpose([found[name] for name in table.index])
    return table.assign(
        log_evidence=logs, evidence_mcse=errors, probability=scipy.special.softmax(logs)
    )


def _warn_if_unreliable(pareto_k: pd.Series) -> None:
    if doubtful := pareto_k.index[pareto_k > RELIABLE_K].tolist():
        warn_user(
            f"Pareto k is above {RELIABLE_K} for {doubtful} ({pareto_k.name} reaches "
            f"{pareto_k.max():.2f}), so the order of the rows may be wrong. Sample more draws, go "
            "by the log_evidence that evidence=True adds, or refit with pr.backtest.",
            UserWarning,
        )


def _require_same_other_data(fits: Mapping[Any, SeriesFit]) -> None:
    """The evidence is of all that a model observes."""
    others = {
        name: sorted(
            fit.model.rvs_to_values[rv].eval(mode=NUMPY_MODE).astype(np.float64).tobytes()
            for rv in observed_variables(fit.model)
            if rv is not fit.rv
        )
        for name, fit in fits.items()
    }
    first = next(iter(others))
    for name in (name for name, data in others.items() if data != others[first]):
        raise ValueError(
            f"{name!r} and {first!r} observe different data beside {fits[name].name!r}, so their "
            "evidences cannot be compared. Leave evidence=False."
        )


def _evidence_of(
    kept: Bools, fit: SeriesFit, idata: InferenceData, rng: np.random.Generator
) -> tuple[float, float]:
    """Give the log evidence of the kept observations alone, with its standard error."""
    whole = log_evidence(idata, model=fit.model, random_seed=rng)
    if not (is_extra := fit.is_scored & ~kept).any():
        return float(whole), whole.mcse
    # The posterior mean of their inverse density takes the other observations back out.
    log_weights = -kept_terms(fit, "one_step", is_extra).sum(-1)
    shift = scipy.special.logsumexp(log_weights) - np.log(log_weights.size)
    [error] = standard_error(np.exp(log_weights - shift)[..., None])
    if error > _LARGEST_RELATIVE_ERROR:
        warn_user(
            f"One model scores {is_extra.sum()} observations that another does not, too many to "
            "take out of its evidence reliably. Fit all the models to the same observations.",
            UserWarning,
        )
    return whole + shift, float(np.hypot(whole.mcse, error))


def _scored_by_all(fits: Mapping[Any, SeriesFit]) -> Bools:
    if not fits:
        raise ValueError("fits is empty.")
    (first_name, first), *others = sorted(fits.items(), key=lambda x: x[1].symbols is not None)
    kept = first.is_scored.copy()
    for name, fit in others:
        is_alike = fit.data.values.shape == first.data.values.shape
        kept &= fit.is_scored if is_alike else False
        if not (is_alike and are_same_data(_coded_as(first, fit)[kept], first.data.values[kept])):
            raise ValueError(f"{name!r} and {first_name!r} were fitted to different data.")
    return kept


def _coded_as(first: SeriesFit, fit: SeriesFit) -> Floats:
    """Give a fit's observations; symbols by the first fit's codes, and -1 for any others."""
    values, (ours, theirs) = fit.data.values, (x.data.labels.categories for x in (fit, first))
    if ours is None:
        return values
    names = np.array(ours.tolist(), object)
    if theirs is not None:
        codes = pd.Index(theirs.tolist()).get_indexer(names)
    else:  # numbers may be symbols to one model, and counts to another
        codes = np.array([x if isinstance(x, Real) else i for i, x in enumerate(names)])
    return np.where(np.isnan(values), np.nan, codes[np.nan_to_num(values).astype(np.intp)])
