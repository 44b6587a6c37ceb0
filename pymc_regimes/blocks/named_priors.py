"""Priors for some coefficients only, by their names, and perhaps for each regime."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes._typing import Bools, Floats, Lags
from pymc_regimes.blocks.likelihood import LikelihoodBuilder
from pymc_regimes.blocks.linear import Linear, coefficient_names, column_moments, terms_by_name
from pymc_regimes.inputs import Predictors, as_labelled, by_label, require_between
from pymc_regimes.inputs.parameters import INTERCEPTS


@dataclass(frozen=True)
class NamedPrior:
    """The means and scales that were given by name, regime by coefficient; NaN for the others.

    Attributes
    ----------
    has_other_scales : whether the user has given all scales, though not by name
    """

    mean: Floats
    scale: Floats
    has_other_scales: bool = False

    @property
    def differs(self) -> Bools:
        """Mark the coefficients whose prior tells the regimes apart."""
        return np.asarray((np.ptp(self.mean, axis=0) > 0) | (np.ptp(self.scale, axis=0) > 0))

    def over(self, default: Linear, predictors: Predictors | None, unit: float = 1.0) -> Linear:
        """Put them in a default prior, whose scales count in multiples of about ``unit``."""
        switches = (
            np.ones(default.mean.size, bool) if default.switches is None else default.switches
        )
        if np.isnan(self.mean).all() and np.isnan(self.scale).all():
            return default
        for a in np.flatnonzero(self.differs & ~switches)[:1]:
            raise ValueError(
                f"The prior has a value of {default.names[a]!r} for each regime, but the regimes "
                "share that coefficient. Give one value, or let it switch."
            )
        mean = np.where(np.isnan(self.mean), default.mean, self.mean)
        scale = np.where(np.isnan(self.scale), default.scale, self.scale)
        origin, levels = default.origin + 0 * default.mean, column_moments(predictors)[0]
        columns = slice(1, 1 + levels.size)
        # The default intercept keeps the line centred on the data, whatever its slopes.
        rises = (mean - default.mean)[:, columns] @ (levels - origin[columns])
        if not np.isnan([self.mean[0, 0], self.scale[0, 0]]).all():
            # A user's intercept is the height at zero, where a default is less sure.
            widened = np.hypot(default.scale[0], np.linalg.norm(scale * origin, axis=1).max())
            scale[:, 0] = np.where(np.isnan(self.scale[:, 0]), widened, scale[:, 0])
            rises, origin = rises + mean @ origin, 0 * origin
        if np.isnan(self.mean[0, 0]):
            mean[:, 0] -= rises if switches[0] else rises.mean()
        lacks_scale = np.isnan(self.scale[0]) & (not self.has_other_scales)
        for a in np.flatnonzero(self.differs & lacks_scale):
            # A default scale is too wide for means that differ to say which regime is which.
            scale[:, a] = np.minimum(scale[:, a], np.diff(np.unique(mean[:, a])).min() / 2 / unit)
        by_regime = (mean, scale) if self.differs.any() else None
        return replace(
            default, mean=mean.mean(0), scale=scale.max(0), origin=origin, by_regime=by_regime
        )


def read_named(
    argument: str,
    value: Any,
    predictors: Predictors | None,
    lags: Lags,
    regimes: Sequence[Any],
    low: float = 0.0,
) -> Floats:
    """Give values by regime and coefficient, NaN for those that ``value`` does not name.

    Anything that gives every coefficient one number names none, and is left to `per_coefficient`.
    """
    names = coefficient_names(predictors.names if predictors else (), lags)
    terms, found = terms_by_name(predictors, lags), np.full((len(regimes), len(names)), np.nan)
    value = value if isinstance(value, Mapping) else as_labelled(value)
    if not isinstance(value, Mapping | pd.Series | pd.DataFrame):
        return found
    given = {str(name): as_labelled(x) for name, x in value.items()}
    given = {name if name in terms else INTERCEPTS.get(name, name): x for name, x in given.items()}
    is_whole = len(given) == len(names) and not given.keys() & (terms.keys() - names)
    if is_whole and all(np.ndim(x) == 0 for x in given.values()):
        return found
    # A name that stands for several goes first, so that one of them can be set apart.
    for name in sorted(given, key=lambda name: -len(terms.get(name, ()))):
        if name not in terms:
            raise ValueError(f"{argument} names {name!r}, which is none of {list(terms)}.")
        place = f"{argument}[{name!r}]"
        labels = given[name].index if isinstance(given[name], pd.Series) else ()
        for label in (x for x in labels if isinstance(x, str) and x not in regimes and regimes[1:]):
            raise ValueError(
                f"{place} names {label!r}, which is none of the regimes {list(regimes)}."
            )
        own = by_label(place, given[name], regimes) if len(regimes) > 1 else given[name]
        if np.shape(own) not in ((), (len(regimes),)):
            other = f", or one for each of the regimes {list(regimes)}" * (len(regimes) > 1)
            raise ValueError(f"{place} is {given[name]!r}. Give one number{other}.")
        require_between(place, own, low)
        found[:, terms[name]] = np.reshape(own, (-1, 1))
    return found


def take_named(prior: Any, builder: LikelihoodBuilder, lags: Lags = ()) -> tuple[Any, NamedPrior]:
    """Take out of a prior the ``coef_mean`` and ``coef_scale`` that are by name."""
    regimes, found = builder.model.coords[builder.dim], []
    for field, low in (("coef_mean", -np.inf), ("coef_scale", 0.0)):
        values = read_named(field, getattr(prior, field), builder.predictors, lags, regimes, low)
        prior = prior if np.isnan(values).all() else replace(prior, **{field: None})
        found.append(values)
    return prior, NamedPrior(found[0], found[1], prior.coef_scale is not None)
