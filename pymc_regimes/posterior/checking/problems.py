"""What is wrong with a fit, in sentences that say what to try."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes._graph import parents
from pymc_regimes._typing import Bools, Floats
from pymc_regimes.blocks.contract import Count
from pymc_regimes.blocks.linear import table_values
from pymc_regimes.inputs import TABLES, Data, find_wild, split_key
from pymc_regimes.posterior.checking.agreement import can_be_judged
from pymc_regimes.posterior.checking.diagnosis import Diagnosis
from pymc_regimes.posterior.checking.profile import Profile
from pymc_regimes.posterior.fit.measures import with_sizes_only
from pymc_regimes.posterior.fit.series_fit import SeriesFit

_FEWEST_EFFECTIVE_DRAWS = 100
_MOST_DIVERGENT = 0.001  # of the draws
_MOST_AT_THE_LIMIT = 0.25
_APART = 2.0  # in posterior standard deviations
_IQR_IN_SDS = 1.349
_MOST_PAIRS = 6
_LEAST_SHARE = 0.05
_FEWEST_STEPS = 20  # a shorter series may well see one regime only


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


def _named(data: Data, is_marked: Bools) -> str:
    """List a few values, with their places."""
    positions = np.argwhere(is_marked)
    named = [f"{data.values[*x]:g} at {data.labels.place(x)}" for x in positions[:3]]
    return "; ".join(named) + (f" and {len(positions) - 3} more" if len(positions) > 3 else "")


def of_data(fit: SeriesFit) -> Iterator[str]:
    """Find observations and predictors that are unlikely to be measurements."""
    data = with_sizes_only(fit.data, fit.measures)
    if data.labels.categories is None and (is_wild := find_wild(data)).any():
        yield (
            f"observed has wild values, far from all the others: {_named(data, is_wild)}. Make a "
            "code for missing NaN, and correct a mistake. If they are real, use heavy tails."
        )
    for key, (name, columns) in fit.process.predictors.items():
        argument, stream = split_key(key)
        if not TABLES[argument].has_slopes or parents(fit.model, [fit.model[name]]):
            continue
        is_used = fit.is_scored & ~fit.data.stream(stream).is_gap
        values = np.where(is_used[..., None], table_values(fit.model[name]), np.nan)
        table = Data(values, replace(data.labels, columns=pd.Index(columns)))
        if (is_wild := find_wild(table)).any():
            yield (
                f"{argument} has wild values, which alone may decide a slope: "
                f"{_named(table, is_wild)}. Fill in a code for missing, and correct a mistake. If "
                "they are real, transform the column."
            )


def of_counts(
    count: Count, counts: pd.Series, distinct: pd.Series, has_spare: bool
) -> Iterator[str]:
    """Judge the posterior of an unknown count, with or without a spare among those shown."""
    role, most = count.role, counts.index[-1]
    if len(counts) > 1 and counts[most] >= min(_MOST_AT_THE_LIMIT, counts.max()):
        limit = "max_breaks" if count.is_of_breaks else "max_states"
        advice = f"so the data may want more regimes. Raise {limit}."
        if has_spare or distinct[most] < _LEAST_SHARE:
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
        y[np.isin(y, part.emission.masses)] = np.nan  # those ties are meant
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


def _of_outliers(profile: Profile) -> dict[int, str]:
    """Find the regimes that hold nothing but wild values, or one or two observations."""
    fit, found = profile.fit, {}
    is_wild = find_wild(with_sizes_only(fit.data, fit.measures)).reshape(*fit.is_scored.shape, -1)
    has_sizes = any(x.has_size for x in fit.measures)
    for k, probabilities in enumerate(profile.probabilities.T if has_sizes else ()):
        holds = np.zeros(fit.is_scored.shape, bool)
        holds[fit.data.labels.inside] = probabilities > 0.9
        holds &= fit.is_scored
        is_rare = np.median(profile.visits[:, k]) < _LEAST_SHARE * len(probabilities)
        n_tame = (holds & ~is_wild.any(-1)).sum()
        if holds.any() and (n_tame == 0 or (is_rare and n_tame <= 2)):
            held = np.broadcast_to(holds[..., None], is_wild.shape)
            shown = held & is_wild if (held & is_wild).any() else held
            found[k] = (
                f"Regime {fit.regime_names[k]!r} is there for little but "
                f"{_named(fit.data, shown.reshape(fit.data.values.shape))}. If such values are "
                "mistakes, make them NaN; if they are outliers, use heavy tails."
            )
    return found


def of_spare_regimes(profile: Profile, are_blurred: bool) -> Iterator[str]:
    """Find regimes that the data do not support; those that swap numbers only seem alike."""
    fit, names = profile.fit, profile.fit.regime_names
    has_end = fit.structure.end is not None
    fewer = "Try fewer breaks." if has_end else "Try fewer regimes."
    visits, n_steps = np.median(profile.visits, 0), len(profile.probabilities)
    is_used = (visits > _LEAST_SHARE * n_steps) | (profile.probabilities.max(0) > 0.5)
    for k in np.flatnonzero(~is_used).tolist():
        yield (
            f"Regime {names[k]!r} is hardly or never visited: it holds about {visits[k]:.0f} of "
            f"{n_steps:,} steps and none for sure, so the data say little about it. {fewer}"
        )
    used = [] if are_blurred else np.flatnonzero(is_used).tolist()
    apart = _of_outliers(profile).keys()  # by the few values that they hold
    pairs = filter(apart.isdisjoint, pairwise(used) if has_end else combinations(used, 2))
    if alike := [f"{names[i]!r} and {names[j]!r}" for i, j in pairs if _are_alike(profile, i, j)]:
        more = f"; and {len(alike) - _MOST_PAIRS} more pairs" * (len(alike) > _MOST_PAIRS)
        others = f" (as are {'; '.join(alike[1:_MOST_PAIRS])}{more})" if alike[1:] else ""
        yield f"Regimes {alike[0]} are alike{others}: the data do not tell them apart. {fewer}"


def of_sorted_series(profile: Profile) -> Iterator[str]:
    """Find regimes that tell the series of a panel apart, rather than their times."""
    fit, shares = profile.fit, profile.series_shares
    block, is_long = fit.structure.blocks[1], fit.is_scored.sum(-1).ravel() >= _FEWEST_STEPS
    if (block and block.is_pooled) or fit.structure.known is not None:
        return
    homes = shares.argmax(1)[is_long & (shares.max(1) > 1 - _LEAST_SHARE)]
    if homes.size > len(shares) / 2 and np.ptp(homes):
        yield (
            f"The regimes mostly sort the series: {homes.size} of {len(shares)} stay in one regime "
            "throughout. If they should tell times apart, give each series a level or a spread of "
            "its own, as by_series= does."
        )


def of_odd_regimes(profile: Profile) -> Iterator[str]:
    """Find regimes that exist for outliers or for ties."""
    found = _of_outliers(profile)
    for k, ties in _collapses(profile):
        found[k] = (
            f"The variance of regime {profile.fit.regime_names[k]!r} has collapsed on ties: "
            f"{ties}. If those are holidays or missing values, make them NaN; otherwise use a "
            "prior that keeps sigma from zero."
        )
    yield from found.values()
