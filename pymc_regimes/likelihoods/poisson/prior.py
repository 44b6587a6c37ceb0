"""The prior of `SwitchingPoisson`, and the defaults that it takes from the counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.likelihood import LikelihoodBuilder
from pymc_regimes.inputs import Predictors, require_pair


@dataclass(frozen=True)
class PoissonPrior:
    """The prior of `SwitchingPoisson`. Fields left as None follow the data's scale.

    Parameters
    ----------
    rate : (a, b), optional
        Without predictors, each regime's ``rate ~ Gamma(a, rate=b)``, per unit of exposure. By
        default it is exponential, and its mean is the rate at which the average event occurred.
    coef_mean, coef_scale : float or one per coefficient, optional
        With predictors, each coefficient of the log rate is ``Normal(coef_mean, coef_scale**2)``.
        By default a one-sd move in any predictor has a prior effect of one. The log rate at the
        average predictors is centred on the overall one, with an sd of at least one that puts
        every count within two. If only ``coef_scale`` is given, the means are zero.
        A dict sets only the coefficients that it names, each to one value or one for each regime.
    dispersion : (a, b)
        If overdispersed, each regime's ``dispersion ~ Gamma(a, rate=b)``. The default makes its
        root half-normal, which leaves Poisson counts plausible.

    Examples
    --------
    >>> pr.PoissonPrior(rate=(2, 0.1)).rate
    (2.0, 0.1)
    """

    rate: tuple[float, float] | None = None
    coef_mean: Any = None
    coef_scale: Any = None
    dispersion: tuple[float, float] = (0.5, 0.5)

    def __post_init__(self) -> None:
        object.__setattr__(self, "dispersion", require_pair("dispersion", self.dispersion))
        if self.rate is not None:
            object.__setattr__(self, "rate", require_pair("rate", self.rate))


@dataclass(frozen=True)
class Sample:
    """The counts that were observed, with their exposures."""

    counts: Floats
    exposures: Floats

    @property
    def rate(self) -> float:
        """The overall rate, as if there had been one event where there was none."""
        if not self.counts.size:
            raise ValueError(
                "observed has no values, so there is no scale to set the default prior from. Give "
                "prior=PoissonPrior(...) with rate, or with coef_scale if there are predictors."
            )
        return max(float(self.counts.sum()), 1.0) / float(self.exposures.sum())

    @property
    def log_ratios(self) -> Floats:
        """How far each count lies from what the overall rate would give, in logs."""
        return np.log((self.counts + 0.5) / (self.rate * self.exposures + 0.5))

    def starts(self, n_regimes: int, otherwise: float) -> Floats:
        """Give each regime a different initial log rate."""
        shares = (np.arange(n_regimes) + 0.5) / n_regimes
        if not self.counts.size:
            return otherwise + shares - 0.5
        apart = (shares - 0.5) / np.sqrt(1 + self.counts.mean())  # quantiles of counts may tie
        return np.log(self.rate) + np.quantile(self.log_ratios, shares) + apart


def rate_prior(prior: PoissonPrior, sample: Sample) -> tuple[float, float]:
    """Give the shape and rate of the Gamma prior."""
    if prior.coef_mean is not None or prior.coef_scale is not None:
        raise ValueError("prior has coef_mean or coef_scale, but there is no X. Give rate instead.")
    if prior.rate is not None:
        return prior.rate
    # Weighting by events, unlike the overall rate, leaves room for a rare burst.
    y = sample.counts
    by_event = float((y * (y - 1) / sample.exposures).sum() / max(y.sum(), 1.0))
    return 1.0, 1 / max(sample.rate, by_event)


def coefficient_prior(
    prior: PoissonPrior, sample: Sample, table: tuple[Predictors, Tensor], switches: Bools
) -> lin.Linear:
    """Give the normal prior of the log rate's coefficients."""
    if prior.rate is not None:
        raise ValueError(
            "prior has rate, but there is an X. Give coef_mean and coef_scale instead."
        )
    names = lin.coefficient_names(table[0].names, ())
    (mean, origin), scale = np.zeros((2, len(names))), prior.coef_scale
    if scale is None:
        means, sds = lin.column_moments(table[0])
        reach = max(float(abs(sample.log_ratios).max()) / 2, 1.0)
        if prior.coef_mean is None:
            mean[0], origin[1:], scale = np.log(sample.rate), means, np.r_[reach, 1 / sds]
        else:
            scale = lin.unit_free_scales(means, sds, reach, 1.0)
    if prior.coef_mean is not None:
        mean = lin.per_coefficient("coef_mean", prior.coef_mean, names, -np.inf)
    scale = lin.per_coefficient("coef_scale", scale, names)
    mean, scale, origin = lin.for_sharing(mean, scale, origin, switches)
    split = None if switches.all() else switches
    return lin.Linear(table[1].name, table[0].names, (), mean, scale, None, origin, split)


def log_rate_scales(builder: LikelihoodBuilder, sizes: Floats) -> tuple[float, float]:
    """Say how far apart series' log rates may be, at least one, and how much one varies."""
    counts, is_seen = np.nan_to_num(builder.data.values), ~builder.data.is_gap
    exposed = (sizes * is_seen).sum(-1)
    rates = (counts.sum(-1)[exposed > 0] + 0.5) / exposed[exposed > 0]
    return max(float(np.log(rates).std()) if rates.size else 0.0, 1.0), 1.0
