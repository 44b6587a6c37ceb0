"""The fit on one screen."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm

from pymc_regimes._compat import get_group
from pymc_regimes._typing import InferenceData, Ints
from pymc_regimes.inputs import require_between
from pymc_regimes.posterior.checking import misfit, pooled, problems
from pymc_regimes.posterior.checking.agreement import can_be_judged, diagnostic
from pymc_regimes.posterior.checking.diagnosis import Diagnosis, diagnose
from pymc_regimes.posterior.checking.parameter_table import parameter_table
from pymc_regimes.posterior.checking.profile import QUANTITIES, Profile, with_intervals
from pymc_regimes.posterior.checking.report import Summary
from pymc_regimes.posterior.comparison.occupancy import (
    count_distinct,
    count_occupied,
    spare_regimes,
)
from pymc_regimes.posterior.fit.continuous_fit import ContinuousFit
from pymc_regimes.posterior.fit.finding import ANY_SERIES, find_model, series_of
from pymc_regimes.posterior.fit.opening import open_fit
from pymc_regimes.posterior.fit.reading import find_fit
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.new_data.pooled import pooled_blocks

_MOST_ENTRIES_SHOWN = 9
_DRAWS_COUNTED, _DRAWS_POOLED = 2000, 200


def _heading(fit: SeriesFit) -> str:
    n_series = fit.data.labels.lengths.size
    series = f" in {n_series:,} series" if n_series > 1 else ""
    return (
        f"{fit.name}: {fit.rv.owner.op.name} of {int(fit.is_scored.sum()):,} observations{series}."
    )


def _time_note(fit: Fit) -> str:
    assert fit.process.clock is not None
    unit = fit.process.clock.describe_unit(fit.data.labels)
    return (
        f"Time is in {unit}"
        + "; rates are at the average Z" * ("Z" in fit.process.predictors)
        + "."
    )


def _most_probable_count(fit: Fit) -> tuple[Fit, pd.Series | None]:
    """Keep the draws with the most probable number of regimes, if that is unknown."""
    if fit.count is None or fit.draws.n_regimes:
        return fit, None
    shares = _shares(fit.counts, pd.RangeIndex(fit.count.values, name=fit.count.role))
    best = int(shares.argmax()) + 1
    return fit.with_draws(replace(fit.draws.chosen(fit.counts == best), n_regimes=best)), shares


def _shares(n_regimes: Ints, index: pd.Index) -> pd.Series:
    shares = np.bincount(n_regimes.ravel(), minlength=len(index) + 1)[1:] / n_regimes.size
    return pd.Series(shares, index, name="probability")


def _listed(shares: pd.Series) -> str:
    return ", ".join(f"{n}: {p:.2f}" for n, p in shares.items() if p >= 0.005)


def _count_notes(fit: Fit, counts: pd.Series, has_spare: bool) -> tuple[list[str], list[str]]:
    """Give the notes and the problems of an unknown count."""
    assert fit.count is not None
    distinct = _shares(count_distinct([fit], _DRAWS_POOLED), counts.index)
    shown = f"{_listed(counts)}. Shown are those of {counts.idxmax()}."
    if fit.count.is_of_breaks:
        occupied, notes = counts, [f"Number of breaks: {shown}"]
        notes.append(f"Breaks between distinct regimes: {_listed(distinct)}.")
    else:
        occupied = _shares(count_occupied([fit.thinned(_DRAWS_COUNTED)]), counts.index)
        notes = [f"Number of regimes: {shown}"]
        notes.append(f"Of those, occupied: {_listed(occupied)}; distinct: {_listed(distinct)}.")
    if spare := spare_regimes(fit.count, counts, occupied, distinct):
        notes.append(spare)
    return notes, list(problems.of_counts(fit.count, counts, distinct, has_spare))


def _parameters(judged: dict[str, np.ndarray], prob: float) -> pd.DataFrame:
    rows = {}
    for name, array in judged.items():
        if array[0, 0].size <= _MOST_ENTRIES_SHOWN:
            for place in np.ndindex(array.shape[2:]):
                x = array[:, :, *place].ravel()
                rows[f"{name}{list(place) or ''}"] = with_intervals("mean", x.mean(), x, prob)
    return pd.DataFrame.from_dict(rows, "index").rename_axis("parameter")


def _sampling_note(diagnosis: Diagnosis, shape: tuple[int, int], ess: dict[str, float]) -> str:
    size = f"{shape[0]} chain{'s' * (shape[0] > 1)} of {shape[1]:,} draws"
    if not (r_hat := diagnosis.agreement.r_hat):
        return f"{size}."
    worst = f"worst R-hat {min(max(r_hat.values()), 99):.3f}, least ESS {min(ess.values()):,.0f}"
    return f"{diagnosis.agreement.verdict}: {size}, {worst}."


def summary(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    prob: float = 0.9,
) -> Summary:
    """Put a fit on one screen: its regimes, whether it converged, and what is wrong with it.

    A regime's ``mean`` and ``sigma`` are those of what it emits, averaged over predictors and
    lags; a quantile model gives its quantile, Student's law its scale, and angles their mean
    direction and circular sd. ``share`` is its part of the sample. ``duration`` is the mean length
    of a visit in steps or units of time, and for breaks the length itself. Estimates are posterior
    means, but medians for durations. With an unknown number of regimes, those of the most probable
    number are shown, and the notes give how many are occupied and distinct, as
    `model_probabilities` defines those. With ``by_series`` the regimes are the population's, the
    spreads follow them, and ``series`` holds each series' values.

    Parameters
    ----------
    var_name : str, optional
        By default every likelihood of the model.
    prob : float
        The probability within each interval.

    Returns
    -------
    Summary
        Prints as text or HTML, and has ``regimes``, ``table``, ``converged`` and ``problems``.

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("flow", pr.BreakChain("era", 1), observed=flow)
    ...     report = pr.summary(pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1))
    >>> report.regimes["duration"].tolist(), report.converged, report.problems
    ([28.0, 72.0], True, [])
    """
    require_between("prob", prob, 0, 1)
    names = [rv.name for rv in series_of(find_model(idata, model), ANY_SERIES)]
    names = names if var_name is None and len(names) > 1 else [var_name]
    parts = {name: _summarise(idata, model, name, prob) for name in names}
    if len(parts) == 1:
        return parts[var_name]
    regimes = {name: x.regimes for name, x in parts.items() if len(x.regimes)}
    parameters = [x.parameters for x in parts.values()]
    notes = [note for x in parts.values() for note in x.notes]
    found: dict[str, list[str]] = {}
    for name, part in parts.items():
        for problem in part.problems:
            found.setdefault(problem, []).append(name)
    spreads = pd.concat([x.spreads for x in parts.values() if len(x.spreads)] or [pd.DataFrame()])
    series = {name: x.series for name, x in parts.items() if len(x.series)}
    tables = [x.table for x in parts.values()]
    table = pd.concat([x for x in tables if len(x)] or tables)
    return Summary(
        pd.concat(regimes, names=["likelihood"]) if regimes else parts[names[0]].regimes,
        pd.concat([x for x in parameters if len(x)] or parameters).drop_duplicates(),
        next((x.counts for x in parts.values() if x.counts is not None), None),
        all(x.converged for x in parts.values()),
        [f"{', '.join(owners)}: {problem}" for problem, owners in found.items()],
        list(dict.fromkeys(notes[::-1]))[::-1],
        spreads[~spreads.index.duplicated()],
        pd.concat(series, names=["likelihood"]) if series else pd.DataFrame(),
        table.drop_duplicates(["block", "parameter", "regime"], ignore_index=True),
        tuple(dict.fromkeys(name for x in parts.values() for name in x.chains)),
    )


def _summarise(
    idata: InferenceData | None, model: pm.Model | None, var_name: str | None, prob: float
) -> Summary:
    posterior, rv = find_fit(idata, model, var_name, ANY_SERIES)
    fit = open_fit(posterior, rv)
    diagnosis, notes, counts = diagnose(posterior, fit), [_heading(fit)], None
    found = list(dict.fromkeys(problems.of_data(fit)))
    converged = not fit.draws.values
    if fit.draws.values:
        agreement, shape = diagnosis.agreement, fit.draws.shape
        sizes = diagnostic("ess", diagnosis.judged) if agreement.r_hat else {}
        ess = {name: float(np.fmin.reduce(x)) for name, x in sizes.items()}
        usual = ess | pooled.usual_sizes(fit, sizes, diagnosis.judged)
        found += problems.of_sampling(diagnosis, shape, usual, get_group(idata, "sample_stats"))
        converged = can_be_judged(shape) and not agreement.problem
        notes.append(_sampling_note(diagnosis, shape, ess))
    if diagnosis.aligned:
        notes.append("Regimes are renumbered here; pr.relabel(idata) gives draws to match.")
    columns = [name + part for name in QUANTITIES for part in ("", "_lower", "_upper")]
    regimes = pd.DataFrame(columns=columns, index=pd.Index([], name="regime"), dtype=float)
    spreads, series = pd.DataFrame(), pd.DataFrame()
    fit, chains = fit.with_values(diagnosis.aligned), np.indices(fit.draws.shape)[0].ravel()
    unexplained = [] if diagnosis.agreement.problem else list(misfit.of_residuals(fit))
    if isinstance(whole := fit, Fit):
        fit, counts = _most_probable_count(whole)
        chains = chains if counts is None else chains[whole.counts == fit.n_regimes]
        profile = Profile.of(fit)
        regimes = profile.table(prob)
        spare = list(problems.of_spare_regimes(profile, bool(diagnosis.mislabelled)))
        if counts is not None:
            more_notes, more_problems = _count_notes(whole, counts, bool(spare))
            notes, found = notes + more_notes, found + more_problems
        found += [*spare, *problems.of_odd_regimes(profile), *problems.of_sorted_series(profile)]
        found += [*misfit.of_order(profile), *misfit.of_calendar(profile)]
        if fit.process.clock:
            notes.append(_time_note(fit))
        if pooled_blocks(fit.process):
            spreads, series = pooled.spread_table(fit, prob), pooled.series_table(profile, prob)
            notes.append(pooled.NOTE)
    if isinstance(fit, ContinuousFit):
        notes.append("Its state is continuous; pr.state_estimates gives it.")
    parameters = _parameters({} if len(regimes) else diagnosis.judged, prob)
    notes.append(
        f"Intervals hold {100 * prob:g}%." + " .table has every parameter." * bool(fit.draws.values)
    )
    table, names = parameter_table(fit, chains, prob), tuple(x.name for x in fit.blocks[:1] if x)
    found += unexplained
    return Summary(
        regimes, parameters, counts, converged, found, notes, spreads, series, table, names
    )
