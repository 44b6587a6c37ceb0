"""The prior of `SwitchingPoisson`, and the defaults that it takes from the counts."""

from dataclasses import dataclass
from typing import Any

from pymc_regimes._typing import Bools, Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.glm.counts import DEFAULT_DISPERSION, Sample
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
    dispersion: tuple[float, float] = DEFAULT_DISPERSION

    def __post_init__(self) -> None:
        object.__setattr__(self, "dispersion", require_pair("dispersion", self.dispersion))
        if self.rate is not None:
            object.__setattr__(self, "rate", require_pair("rate", self.rate))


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
    return lin.link_prior(prior, table, switches, sample.link_scales)
