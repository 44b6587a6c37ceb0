"""``by_series=`` on a likelihood: from the terms that a user names to each series' parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.blocks.likelihood import LikelihoodBuilder
from pymc_regimes.blocks.linear import INTERCEPT, Level, Linear, column_moments, terms_by_name
from pymc_regimes.blocks.pooling.pool import (
    Pool,
    add_departures,
    add_series_dim,
    require_known_count,
)
from pymc_regimes.blocks.scales import noise_scale, scales_of
from pymc_regimes.inputs import require_between, require_choice, without_wild

_LAG_SCALE, _LOG_SCALE = 0.25, 1.0  # of the spreads of a lag's coefficient, and of a logarithm
_LEAST_SHARE = 0.1  # of the quietest series' noise


def read_by_series(by_series: Any) -> dict[str, Any]:
    """Give the names in any form of ``by_series``, each with the scale of its spreads or None."""
    if by_series is None or by_series is False:
        return {}
    if not np.iterable(by_series):
        raise TypeError(
            'On a likelihood, by_series lists what varies by series, such as ["mean"]; not '
            f"{by_series!r}."
        )
    names = [by_series] if isinstance(by_series, str) else by_series
    given = names if hasattr(names, "items") else dict.fromkeys(names)
    return {str(name): scale for name, scale in given.items()}


def _number_terms(given: Mapping[str, Any], choices: Mapping[str, Any]) -> dict[int, float]:
    """Number the terms that were named, each with the scale of its spreads, or else NaN."""
    found: dict[int, float] = {}
    for i, (name, scale) in enumerate(given.items()):
        require_choice(f"by_series[{i}]", name, list(choices))
        if scale is not None:
            require_between(f"by_series[{name!r}]", scale)
        found |= dict.fromkeys(choices[name], np.nan if scale is None else float(scale))
    return dict(sorted(found.items()))


def _level_scales(builder: LikelihoodBuilder) -> tuple[float, float]:
    """Give the sd of all observations and that within a series, for a law with their units."""
    overall = scales_of(builder.data, "by_series={name: scale}").sd
    values = np.ma.masked_invalid(without_wild(builder.data).values)
    return overall, float(values.anom(-1).std()) or overall


def _least_factor(builder: LikelihoodBuilder) -> float:
    """Bound how far a series' noise can fall below the population's, if any series has ties.

    It could otherwise shrink onto a tied value without end, and the posterior would be improper.
    """
    rows = [x[~np.isnan(x)] for x in without_wild(builder.data).values]
    if all(np.unique(x).size == x.size for x in rows):
        return 0.0
    noises = [noise_scale(x) for x in rows if x.size and np.ptp(x) > 0] or [1.0]
    return float(_LEAST_SHARE * min(noises) / np.exp(np.log(noises).mean()))


class Pooling:
    """Adds the variables of a likelihood's pool, and turns the population's into each series'.

    Without ``by_series`` it adds nothing, and hands the population's values back.

    Parameters
    ----------
    noise : the name of the law's first parameter, if it has one, and whether that switches
    scales : for a law whose line and noise are not in the data's units. It gives, on the scale of
        the line, how far apart the series' levels may be, and how much a series varies by itself.
        The default priors of the spreads follow them
    level : another name for the intercept

    Attributes
    ----------
    pool : for the block
    """

    def __init__(
        self,
        builder: LikelihoodBuilder,
        by_series: Any,
        linear: Linear,
        noise: tuple[str | None, bool],
        scales: Callable[[], tuple[float, float]] | None = None,
        level: str = "mean",
    ) -> None:
        self._builder, self._linear, size = builder, linear, linear.mean.size
        choices: dict[str, Any] = {"mean": [0], level: [0]}
        choices |= {} if noise[0] is None else {noise[0]: [size], "sigma": [size]}
        terms = terms_by_name(builder.predictors, linear.lags)
        given = _number_terms(read_by_series(by_series), choices | terms)
        self.pool: Pool | None = None
        if not given:
            return
        require_known_count(builder.chain)
        dim, targets = add_series_dim(builder, builder.data.labels), np.array(list(given))
        first = level if isinstance(linear, Level) else INTERCEPT
        names = np.array([first, *linear.names[1:], noise[0]], object)[targets]
        switches: Bools = np.ones(size, bool) if linear.switches is None else linear.switches
        differs = np.r_[switches, noise[1]][targets] & (builder.size > 1)
        pivots = self._pivots()[targets] * (targets[0] == 0)
        least = _least_factor(builder) if scales is None and size in targets else 0.0
        self.pool = Pool(dim, tuple(names), differs, targets, pivots, least)
        chosen = np.array([list(given.values())] * 2)
        if np.isnan(chosen).any():
            defaults = self._defaults(*(scales() if scales else _level_scales(builder)))
            chosen = np.where(np.isnan(chosen), defaults[:, targets], chosen)
        self._departures = add_departures(builder, self.pool, [builder.dim], chosen)

    def _pivots(self) -> Floats:
        """Slopes depart about the predictors' means, so that their levels do not matter."""
        predictors, seen = self._builder.predictors, without_wild(self._builder.data).values
        means = predictors.complete_rows.mean(0) if predictors else np.empty(0)
        level = 0.0 if np.isnan(seen).all() else np.nanmean(seen)
        n_lags = self._linear.mean.size - 1 - means.size
        return np.r_[0.0, means, np.full(n_lags, level), 0.0]

    def _defaults(self, between: float, within: float) -> Floats:
        """Give the scales of both spreads, for every term that could vary."""
        sds = column_moments(self._builder.predictors)[1]
        lags = np.full(self._linear.mean.size - 1 - sds.size, _LAG_SCALE)
        others = np.r_[within / sds, lags, _LOG_SCALE]
        # The sd within a series includes the gap between its regimes. With more than a quarter of
        # it, a few short series could cheaply have their regimes the other way round.
        return np.array([np.r_[between, others], np.r_[within / 4, others / 2]])

    def _add(self, role: str, values: Tensor, *later_dims: str) -> Tensor:
        assert self.pool is not None
        dims = self.pool.dim, self._builder.dim, *later_dims
        return self._builder.derived(f"series_{role}", values, dims)

    def coefficients(self, coef: Tensor) -> Tensor:
        """Give each series' coefficients as (series, regime, predictor), if any of them varies."""
        pool, size = self.pool, self._linear.mean.size
        if pool is None or pool.targets[0] >= size:
            return coef
        loadings = np.eye(size + 1)[pool.targets, :size]
        heights = loadings.T.copy()
        heights[:, 0] += self._pivots()[:size] * (pool.targets[0] == 0)
        self.pool = pool.about(coef, heights)
        loadings[:, 0] -= pool.pivots
        predictor_dim = self._builder.model.name_for(f"{self._builder.name}_predictor")
        return self._add("coef", coef + self._departures @ loadings, predictor_dim)

    def level(self, role: str, population: Tensor, is_positive: bool = False) -> Tensor:
        """Give the one coefficient of a block without predictors; see `noise`."""
        return self._varied(role, population, 0, is_positive)

    def noise(self, role: str, population: Tensor) -> Tensor:
        """Give the law's first parameter as (series, 1, regime), if it varies."""
        return self._varied(role, population, self._linear.mean.size, True)

    def _varied(self, role: str, population: Tensor, target: int, is_positive: bool) -> Tensor:
        if self.pool is None or target not in self.pool.targets:
            return population
        is_target = self.pool.targets == target
        self.pool = self.pool.about(population, 1.0 * is_target[None], is_positive)
        departures = self._departures[..., int(is_target.argmax())]
        if target and self.pool.least_factor:
            departures = pt.maximum(departures, np.log(self.pool.least_factor))
        own = population * pt.exp(departures) if is_positive else population + departures
        return self._add(role, own)[:, None]
