"""What is wrong with a fit, in sentences that say what to try."""

from collections.abc import Iterator
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes._typing import Floats
from pymc_regimes.posterior.checking.agreement import can_be_judged
from pymc_regimes.posterior.checking.diagnosis import Diagnosis
from pymc_regimes.posterior.checking.profile import Profile

_FEWEST_EFFECTIVE_DRAWS = 100
_MOST_DIVERGENT = 0.001  # of the draws
_MOST_AT_THE_LIMIT = 0.25
_APART = 2.0  # in posterior standard deviations
_IQR_IN_SDS = 1.349
_MOST_PAIRS = 6
_LEAST_SHARE = 0.05


def of_sampling(
    diagnosis: Diagnosis, shape: tuple[int, int], ess: dict[str, float], stats: xr.Dataset | None
) -> Iterator[str]:
    """Judge the draws of a fit that has free parameters."""
    if diagnosis.agreement.problem:
        yield diagnosis.agreement.problem
    elif not can_be_judged(shape):
        yield (
            f"With {shape[0]} chain(s) of {shape[1]} draws, nothing shows whether the fit has "
            "converged. Sample four chains of 1,000 draws."
        )
    elif ess and min(ess.values()) < _FEWEST_EFFECTIVE_DRAWS:
        name = min(ess, key=ess.__getitem__)
        yield (
            f"There are only {ess[name]:.0f} effective draws of {name}, too few for its "
            "intervals. Sample more draws."
        )
    if stats is not None and "diverging" in stats and stats["diverging"].mean() > _MOST_DIVERGENT:
        yield (
            f"NUTS had {int(stats['diverging'].sum())} divergences, so it may have missed part of "
            "the posterior. Sample with target_accept=0.95, or with firmer priors."
        )
    if diagnosis.mislabelled:
        yield diagnosis.mislabelled


def of_counts(counts: pd.Series, distinct: pd.Series) -> Iterator[str]:
    """Judge the posterior of an unknown number of regimes, or of breaks."""
    role, most = counts.index.name, counts.index[-1]
    if len(counts) > 1 and counts[most] >= min(_MOST_AT_THE_LIMIT, counts.max()):
        limit = role.replace("n_", "max_")
        advice = f"so the data may want more regimes. Raise {limit}."
        if distinct[most] < _LEAST_SHARE:
            advice = f"but by spare regimes. Read pr.condition(idata, {role}={distinct.idxmax()})."
        yield f"{limit}={most} is reached, with probability {counts[most]:.2f}, {advice}"


def _are_alike(profile: Profile, i: int, j: int) -> bool:
    """Tell whether no observation is clearly more probable in one regime than in the other."""
    pair = profile.densities[:, [i, j]]
    if not np.isfinite(pair).all():
        return False  # their supports differ, or known regimes tell them apart
    lower, middle, upper = np.quantile(pair[:, 0] - pair[:, 1], [0.25, 0.5, 0.75], axis=0)
    return bool((abs(middle) <= _APART * (upper - lower) / _IQR_IN_SDS).all())


def _collapses(profile: Profile) -> Iterator[tuple[int, str]]:
    """Find the regimes of small variance that mostly hold one value, or a value that repeats."""
    fit = profile.fit
    table = fit.data.values.reshape(*fit.is_scored.shape, -1)
    for i, name in enumerate(fit.variable_axis.get("variable", [None])):
        part = fit.parts[i if fit.emission.columns else 0]
        if "int" in part.emission.dtype(part.inputs):
            continue
        y = np.concatenate(fit.by_series(np.where(fit.is_scored, table[..., i], np.nan)))
        key, whose = (f"sigma[{name}]", f" of {name!r}") if fit.variable_axis else ("sigma", "")
        sigmas = np.median(profile.parameters[key], 0)
        for what, values in (("equal", y), ("change by", np.diff(y, prepend=np.nan))):
            if values is y or fit.lags:
                for k, count, level in _ties(values, profile.probabilities, sigmas):
                    yield k, f"about {count:.0f} observations{whose} that {what} {level:g}"


def _ties(
    values: Floats, probabilities: Floats, sigmas: Floats
) -> Iterator[tuple[int, float, float]]:
    is_seen = ~np.isnan(values)
    levels, which = np.unique(values[is_seen], return_inverse=True)
    for k, weights in enumerate(probabilities[is_seen].T if len(levels) else ()):
        held = np.bincount(which, weights)
        if held.max() > max(weights.sum() / 2, 3) and sigmas[k] < 0.2 * values[is_seen].std():
            yield k, held.max(), levels[held.argmax()]


def of_regimes(profile: Profile) -> Iterator[str]:
    """Find regimes that the data do not support."""
    fit, names = profile.fit, profile.fit.regime_names
    has_end = fit.process.structure.end is not None
    fewer = "Try fewer breaks." if has_end else "Try fewer regimes."
    visits, n_steps = np.median(profile.visits, 0), len(profile.probabilities)
    is_used = (visits > _LEAST_SHARE * n_steps) | (profile.probabilities.max(0) > 0.5)
    for k in np.flatnonzero(~is_used).tolist():
        yield (
            f"Regime {names[k]!r} is hardly or never visited: it holds about {visits[k]:.0f} of "
            f"{n_steps:,} steps and none for sure, so the data say little about it. {fewer}"
        )
    used = np.flatnonzero(is_used).tolist()
    pairs = pairwise(used) if has_end else combinations(used, 2)
    if alike := [f"{names[i]!r} and {names[j]!r}" for i, j in pairs if _are_alike(profile, i, j)]:
        others = f" (as are {'; '.join(alike[1:_MOST_PAIRS])})" if alike[1:] else ""
        yield f"Regimes {alike[0]} are alike{others}: the data do not tell them apart. {fewer}"
    for k, ties in dict(_collapses(profile)).items():
        yield (
            f"The variance of regime {names[k]!r} has collapsed on ties: {ties}. If those are "
            "holidays or missing values, make them NaN; otherwise try fewer regimes, or a prior "
            "that keeps sigma from zero."
        )
