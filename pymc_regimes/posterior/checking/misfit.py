"""What a fit leaves unexplained: memory, seasons and tails in its one-step residuals.

Each check must pass both a strict test and a least size, so that it is silent on a model's own
simulations, and on faults of a long series that are too small to matter.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np
import pandas as pd
import scipy

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.inputs import Data, Labels, find_wild, is_dated, wall_clock
from pymc_regimes.posterior.checking.profile import Profile
from pymc_regimes.posterior.checking.residuals import normal_scores, sample_autocorrelation
from pymc_regimes.posterior.fit.measures import Measure
from pymc_regimes.posterior.fit.series_fit import SeriesFit

_LEVEL = 1e-4  # of each test
_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 10**6, 8, 100
_FEWEST_VALUES, _LONGEST_LAG = 30, 60
_LEAST_CORRELATION, _LEAST_SEASON = 0.2, 0.05  # the second is a share of the variance
_FAR, _TIMES_TOO_MANY = 3.5, 4.0
_WANDERS = 0.1  # the variance of the changes, over that of the levels
_FEWEST_CYCLES, _CALENDAR_SHARE = 5, 0.4
_MOST_MISORDERED = 0.05
#: Parts of a date, with the days that their cycle takes.
_CYCLES = {"hour": 1, "day_of_week": 7, "month": 365.25}
_WORDS = {"hour": "time of day", "day_of_week": "day of the week", "month": "time of year"}
_SEASON_FIX = (
    "Take the season out of the data; or, if the model takes predictors, add season() to a "
    "pr.formula for X."
)


class _Season(NamedTuple):
    """The phase of each row, with all series end to end."""

    name: str
    phases: Ints
    n_cycles: float

    def explains(self, values: Floats) -> tuple[float, float]:
        """Give the share of the variance that the phases explain, and its p-value."""
        is_seen = ~np.isnan(values)
        values, phases = values[is_seen], np.unique(self.phases[is_seen], return_inverse=True)[1]
        counts, values = np.bincount(phases), values - values.mean()
        if not (1 < counts.size <= values.size / 3 and values.any()):
            return 0.0, 1.0
        share = (np.bincount(phases, values) ** 2 / counts).sum() / (values**2).sum()
        shapes = (counts.size - 1) / 2, (values.size - counts.size) / 2
        return share, scipy.special.betaincc(*shapes, min(share, 1.0))


def _seasons(labels: Labels) -> list[_Season]:
    if not (labels.times and all(map(is_dated, labels.times))):
        return []
    dates = [wall_clock(labels.time_of(n)) for n in range(labels.lengths.size)]
    days = max((x[-1] - x[0]) / pd.Timedelta(days=1) for x in dates)
    return [
        _Season(_WORDS[part], np.concatenate([getattr(x, part) for x in dates]), days / length)
        for part, length in _CYCLES.items()
    ]


def _wanders(y: Floats) -> bool:
    changes = np.diff(y)[~np.isnan(np.diff(y))]
    return bool(changes.size and changes.var() < _WANDERS * np.nanvar(y))


def _of_memory(fit: SeriesFit, scores: Floats, y: Floats, measure: Measure) -> Iterator[str]:
    """Find a season, or else autocorrelation, in one variable's residuals."""
    n_values, labels = int((~np.isnan(scores)).sum()), fit.data.labels
    n_lags = int(np.clip(labels.n_steps // 4, 1, _LONGEST_LAG))
    found = sample_autocorrelation(scores, n_lags)
    limit = max(_LEAST_CORRELATION, -scipy.special.ndtri(_LEVEL / n_lags) / n_values**0.5)
    if found[0] > limit and measure.has_size and not measure.is_whole and _wanders(y):
        yield (
            f"wanders like a price or a level, and its residuals have an autocorrelation of "
            f"{found[0]:.2f}. If you meant returns or growth, give 100 * np.log(y).diff(); "
            "otherwise use lags."
        )
        return
    for season in (x for x in _seasons(labels) if x.n_cycles >= 2):
        share, p_value = season.explains(scores[labels.inside])
        if share > _LEAST_SEASON and p_value < _LEVEL:
            yield (
                f"has a season left in its residuals: the {season.name} explains {share:.0%} of "
                f"their variance. {_SEASON_FIX}"
            )
            return
    if abs(found[lag := int(abs(found).argmax())]) > limit:
        fix = "Add lags" if lag < 2 else f"If that is a season, add season({lag + 1}); or add lags"
        yield (
            f"has an autocorrelation of {found[lag]:.2f} left in its residuals, at lag {lag + 1}. "
            f"{fix}, or the regimes may stand in for it."
        )


def _of_tails(scores: Floats, labels: Labels, measure: Measure) -> Iterator[str]:
    sizes = np.nan_to_num(abs(scores))
    n_values, n_far, chance = (
        (~np.isnan(scores)).sum(),
        (sizes > _FAR).sum(),
        2 * scipy.special.ndtr(-_FAR),
    )
    expected = n_values * chance
    are_many = (
        n_far > _TIMES_TOO_MANY * expected and scipy.special.pdtrc(n_far - 1, expected) < _LEVEL
    )
    if are_many or 2 * n_values * scipy.special.ndtr(-sizes.max()) < _LEVEL / 10:
        place = labels.place(np.unravel_index(sizes.argmax(), sizes.shape))
        fix = "a law with more spread" if measure.is_whole else 'tails="student" or a mixture'
        yield (
            f"has tails too heavy for its law: {n_far} residual(s) lie beyond {_FAR} sd, where "
            f"{expected:.2g} are expected. The largest is {sizes.max():.1f}, at {place}. Try {fix}."
        )


def of_residuals(fit: SeriesFit) -> Iterator[str]:
    """Check each variable's residuals, with the series of a panel taken together."""
    if not fit.has_checkable_law or fit.is_scored.sum() < _FEWEST_VALUES:
        return
    labels, n_draws = (
        fit.data.labels,
        np.clip(_CELLS // fit.is_scored.size, _FEWEST_DRAWS, _MOST_DRAWS),
    )
    try:
        with catch_warnings(action="ignore", category=UserWarning):  # of streams that have none
            scores = normal_scores(fit.thinned(int(n_draws)), np.random.default_rng(0), False)
    except NotImplementedError:  # the law has no distribution function
        return
    scores, values = (x.reshape(*labels.shape, -1) for x in (scores, fit.data.values))
    for i, name in enumerate(fit.variable_axis.get("variable", [fit.name])):
        own, y, measure = scores[..., i], values[..., i], fit.measures[i]
        if (~np.isnan(own)).sum() < _FEWEST_VALUES:
            continue
        found = list(_of_memory(fit, own, y, measure))
        if measure.has_size and not find_wild(Data(y, labels)).any():  # those are named already
            found += _of_tails(own, labels, measure)
        yield from (f"{name!r} {problem}" for problem in found)


def of_calendar(profile: Profile) -> Iterator[str]:
    """Find regimes that are really a season, unless the user has said what drives them."""
    fit = profile.fit
    if "Z" in fit.process.predictors or fit.structure.known is not None or fit.n_regimes == 1:
        return
    chances = profile.probabilities
    for season in (x for x in _seasons(fit.data.labels) if x.n_cycles >= _FEWEST_CYCLES):
        found = [season.explains(x) if x.var() > 0.02 else (0.0, 1.0) for x in chances.T]
        share, p_value = max(found)
        # Over a few cycles, long spells can line up with them by chance.
        if share > max(_CALENDAR_SHARE, 4 / season.n_cycles) and p_value < _LEVEL**2:
            name = fit.regime_names[found.index((share, p_value))]
            yield (
                f"Regime {name!r} follows the calendar: the {season.name} explains {share:.0%} of "
                f"when it holds, so it may be no more than a season. {_SEASON_FIX}"
            )
            return


def of_order(profile: Profile) -> Iterator[str]:
    """Find neighbours in the user's ``order`` that it does not tell apart."""
    chain, names = profile.fit.structure.blocks[0], profile.fit.regime_names
    if not chain or chain.symmetries is not None or chain.order not in profile.parameters:
        return
    for i, j in pairwise(range(len(names))):
        signs = {x: np.sign(y[:, i] - y[:, j]).mean() for x, y in profile.parameters.items()}
        if (chance := (1 + signs[chain.order]) / 2) > _MOST_MISORDERED:
            clear = [x for x in ("mean", "sigma") if abs(signs.get(x, 0.0)) > 1 - _MOST_MISORDERED]
            fix = f"They differ clearly in {clear[0]}: order by that." if clear else "Try another."
            yield (
                f"order={chain.order!r} hardly tells regimes {names[i]!r} and {names[j]!r} apart: "
                f"the first is the higher with probability {chance:.2f}, so their names or numbers "
                f"may mislead. {fix}"
            )
