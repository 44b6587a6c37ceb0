"""The analysis of one series: its lasting terms and its breaks, each in turn given the other."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_regimes._typing import Bools, Floats
from pymc_regimes.segmentation.defaults.discrete import discrete_models
from pymc_regimes.segmentation.defaults.measures import FINEST, dispersion_of, rounding_step
from pymc_regimes.segmentation.defaults.normal import normal_models
from pymc_regimes.segmentation.defaults.outliers import find_outliers, log_density_of_outliers
from pymc_regimes.segmentation.lasting.periods import hurdle, suggest_periods
from pymc_regimes.segmentation.lasting.regression import Pieces, Regression
from pymc_regimes.segmentation.lasting.terms import Design, Lasting, can_estimate_X
from pymc_regimes.segmentation.observations import Observations
from pymc_regimes.segmentation.recursion.averaging import BreakPosterior, Candidate, average
from pymc_regimes.segmentation.recursion.layers import Layers
from pymc_regimes.segmentation.recursion.undated import with_undated_breaks
from pymc_regimes.segmentation.segments.model import SegmentModel
from pymc_regimes.segmentation.segments.normal import ROUNDING_VARIANCE
from pymc_regimes.segmentation.settings import COUNTS, Settings

_MOST_ROUNDS = 3
_OUTLIER_ODDS = np.log(100)  # against a row being one, when analyses are compared


@dataclass(frozen=True)
class Analysis:
    """A series, the lasting terms and outliers taken out of it, and the posterior given those.

    Attributes
    ----------
    given : the series as it came
    adjusted : the same without its season and common terms, but with its outliers
    """

    settings: Settings
    given: Observations
    adjusted: Observations
    lasting: Lasting
    is_outlier: Bools
    models: list[SegmentModel]
    posterior: BreakPosterior

    @property
    def typical(self) -> Observations:
        """What was segmented."""
        return self.adjusted.without(self.is_outlier)

    @property
    def best(self) -> SegmentModel:
        return self.models[self.posterior.best]

    @property
    def log_evidence(self) -> float:
        """That of all the values, with the cost of estimating the lasting terms."""
        y, are_counts = self.adjusted.y, self.settings.family in COUNTS
        others = y[self.adjusted.is_seen & ~self.is_outlier]
        of_outliers = log_density_of_outliers(y[self.is_outlier], others, are_counts)
        return self.posterior.log_evidence + of_outliers - self.lasting.cost

    @property
    def plain_values(self) -> Floats:
        """The values without season, common terms or outliers; counts for each unit of exposure."""
        if self.settings.family not in COUNTS:
            return self.typical.y
        # To divide the counts by the season would blow up those of its quietest times.
        fitted = self.posterior.fitted
        return (self.typical.y - fitted) / self.given.exposure + fitted / self.adjusted.exposure

    def restored(self, curve: Floats) -> Floats:
        """Put the lasting terms back into expected values; those of counts have them already."""
        return curve + self.lasting.offset if self.settings.family == "normal" else curve


def analyse(given: Observations, settings: Settings, title: str | None) -> Analysis:
    """Find a series' breaks, with the season that has most evidence if that is left open."""
    periods = () if settings.season == "auto" else settings.season
    plain = _alternate(given, settings, _first_regression(given, settings, periods), title)
    if settings.season != "auto":
        return plain
    unexplained = linear_scale(given, settings) - plain.lasting.of_common - plain.lasting.of_X
    hurdles = {
        period: hurdle(period, given.calendar, len(given))
        for period in sorted(suggest_periods(unexplained, given.time, given.calendar))
    }
    if not hurdles or not (regression := _first_regression(given, settings, tuple(hurdles))):
        return plain
    hurdles = {period: x for period, x in hurdles.items() if regression.gains[period] > x}
    if not hurdles:
        return plain
    if len(hurdles) < len(regression.design.periods):
        regression.restrict(replace(regression.design, periods=tuple(hurdles)))
        regression.from_levels(Pieces(regression.design, regression.jumps), lags=2)
    seasonal = _alternate(given, settings, regression, title)
    return seasonal if _merit(seasonal) - min(hurdles.values()) > _merit(plain) else plain


def _merit(analysis: Analysis) -> float:
    return analysis.log_evidence - _OUTLIER_ODDS * analysis.is_outlier.sum()


def linear_scale(data: Observations, settings: Settings) -> Floats:
    """Give values to which lasting terms add: for counts, about their log rates."""
    if settings.family in COUNTS:
        return np.log(data.y / data.exposure + 0.5 / data.exposure[data.is_seen].mean())
    # Beside a code for missing, such as 1e36, all else would be lost to rounding.
    low, high = np.quantile(data.y[data.is_seen], [0.05, 0.95], method="nearest")
    reach = 1000 * (high - low) or np.inf
    return data.y.clip(low - reach, high + reach)


def _first_regression(
    given: Observations, settings: Settings, periods: tuple[float, ...]
) -> Regression | None:
    """Estimate the lasting terms before any break is known; None if there are none."""
    if not (periods or given.common.size or can_estimate_X(given)):
        return None
    design = Design(given, periods)
    rounding = rounding_of(given, settings)
    regression = Regression(design, linear_scale(given, settings), rounding)
    regression.from_steps()
    _, is_outlier = adjust(given, settings, regression.estimates())
    design = replace(design, data=given.without(is_outlier))
    regression.restrict(design)
    regression.from_steps()
    regression.seek_shift()
    regression.from_levels(Pieces(design, regression.jumps), lags=2)
    return regression


def _alternate(
    given: Observations, settings: Settings, regression: Regression | None, title: str | None
) -> Analysis:
    """Segment, and estimate the lasting terms again, until the breaks stay as they are."""
    if regression is None:
        return _segment(given, settings, Lasting.none(given), title)
    analysis = _segment(given, settings, regression.estimates(), title)
    for _ in range(_MOST_ROUNDS - 1):
        best, positions = analysis.best, analysis.posterior.positions
        is_changing = best.changing(given)
        if not (regression.design.periods or given.common.size or not is_changing.all()):
            break  # nothing that was estimated is used
        pieces = Pieces(regression.design, positions, is_changing)
        if settings.family in COUNTS:
            regression.from_counts(pieces, best.prior.alpha or np.inf)
        else:
            regression.from_levels(pieces, best.lags)
        analysis = _segment(given, settings, regression.estimates(), title)
        if np.array_equal(analysis.posterior.positions, positions):
            break
    return analysis


def rounding_of(given: Observations, settings: Settings) -> float:
    """Give the unit to which normal values are taken to be rounded."""
    if settings.prior.rounding is not None:
        return settings.prior.rounding
    is_open = settings.family == "normal" and settings.follows_the_data
    return rounding_step(given.y) if is_open else 0.0


def adjust(given: Observations, settings: Settings, lasting: Lasting) -> tuple[Observations, Bools]:
    """Take out the season and the common terms, and find the outliers that then remain."""
    explaining = np.column_stack([given.X, lasting.season]) if lasting.periods else given.X
    if settings.family in COUNTS:
        data = replace(given, exposure=given.exposure * np.exp(lasting.offset))
        # Square roots of Poisson counts have the same noise at every rate.
        stretch = data.exposure[data.is_seen].mean() / data.exposure
        values, least = 2 * np.sqrt(data.y * stretch + 3 / 8), np.sqrt(np.maximum(stretch, 1.0))
        if settings.family == "negative_binomial":
            least *= np.sqrt(np.fmax(dispersion_of(data), 1.0))
    else:
        data = replace(given, y=given.y - lasting.offset)
        values = data.y - lasting.of_X
        least = np.sqrt(ROUNDING_VARIANCE) * _least_unit(given, settings, lasting)
    return data, find_outliers(values, settings.outlier, least, explaining)


def _least_unit(given: Observations, settings: Settings, lasting: Lasting) -> float:
    """Give the rounding; terms that were estimated also leave a trace in data without noise."""
    rounding = rounding_of(given, settings)
    if settings.follows_the_data and settings.prior.rounding is None:
        effects = (lasting.offset + lasting.of_X)[: len(given)][given.is_seen]
        return max(rounding, 100 * FINEST * float(effects.std()))
    return rounding


def models_for(
    settings: Settings,
    given: Observations,
    data: Observations,
    basis: Observations,
    lasting: Lasting,
) -> list[SegmentModel]:
    """List the models of ``data``, with priors that suit ``basis``; both stem from ``given``."""
    if settings.family != "normal":
        return discrete_models(settings, basis)
    return normal_models(settings, data, basis, lasting, _least_unit(given, settings, lasting))


def candidates_of(models: list[SegmentModel], data: Observations) -> list[Candidate]:
    return [Candidate(partial(model.segments, data), model.log_weight) for model in models]


def posterior_of(
    candidates: list[Candidate], settings: Settings, layers: Layers, title: str | None
) -> BreakPosterior:
    """Average over models. With the hazard left open, list breaks of unsure date too."""
    posterior = average(candidates, layers, title)
    return with_undated_breaks(posterior, layers) if settings.prior.hazard is None else posterior


def _segment(
    given: Observations, settings: Settings, lasting: Lasting, title: str | None
) -> Analysis:
    if settings.family in COUNTS and lasting.periods:  # so that a rate is the mean over a cycle
        factor = np.exp(lasting.season).mean()
        lasting = replace(lasting, season=lasting.season - np.log(factor))
    adjusted, is_outlier = adjust(given, settings, lasting)
    typical = adjusted.without(is_outlier)
    models = models_for(settings, given, typical, typical, lasting)
    layers = settings.layers(len(given))
    posterior = posterior_of(candidates_of(models, typical), settings, layers, title)
    return Analysis(settings, given, adjusted, lasting, is_outlier, models, posterior)
