"""The prior of a switching regression, and its defaults."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_regimes._typing import Bools, Floats, Lags
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.design import regressors
from pymc_regimes.blocks.scales import noise_scale, scales_of
from pymc_regimes.blocks.sharing import DEFAULT_NU
from pymc_regimes.inputs import Data, Predictors, require_choice, require_pair, without_wild

_EFFECT_IN_SIGMAS = 10.0  # the paper's prior, for standardised predictors
_MEANS_IN_SDS = 1.0  # in Hamilton's form the regimes' means spread no more than the series does
_LAG_SCALE = 0.5  # the first lag's prior sd, in a regime as noisy as the series


@dataclass(frozen=True)
class RegressionPrior:
    """The prior of `SwitchingRegression`. Fields left as None follow the data's scale.

    In each regime ``sigma**2 ~ InverseGamma(a, b)``, and each coefficient, the intercept
    included, is ``Normal(coef_mean, coef_scale**2 * sigma**2)``. One that regimes of different
    variance share has ``b / a`` in place of ``sigma**2``, or by default the noise variance.

    Parameters
    ----------
    variance : (a, b), optional
        By default ``a`` is 3 and ``b`` 0.3 times the noise variance.
    coef_scale : float or one per coefficient, optional
        By default a one-sd move in any predictor has a prior effect of ten sigmas, so no
        predictor's units sway its selection. The ``l``-th lag has a prior sd of ``0.5 / sqrt(l)``
        in a regime of typical noise, so that a seldom visited one does not explode.
    inclusion : float or one per term of X
        The prior probability that a predictor is in, under ``select=True``.
    coef_mean : float or one per coefficient, optional
        Zero if ``coef_scale`` is given. Otherwise the lags are centred on half their estimates
        without regimes, and the line's height at the average lags on the data's mean.
        Either may be a dict, which sets only the coefficients that it names, each to one value or
        one for each regime.
    nu : (shape, rate)
        The Gamma prior on the degrees of freedom of Student tails.
    defaults : {2, 1}
        Which defaults fill the rest; a fit records it as ``{name}_defaults``. A fit without that
        used 1: ``a`` of 1, ``b`` a tenth of the noise variance, and lags like any predictor.

    Examples
    --------
    >>> pr.RegressionPrior(variance=(3.0, 1.5), coef_scale=1.5).inclusion
    0.5
    """

    variance: tuple[float, float] | None = None
    coef_scale: Any = None
    inclusion: Any = 0.5
    coef_mean: Any = None
    nu: tuple[float, float] = field(default=DEFAULT_NU, kw_only=True)
    defaults: int = field(default=2, kw_only=True)

    def __post_init__(self) -> None:
        require_choice("defaults", self.defaults, (1, 2))
        object.__setattr__(self, "nu", require_pair("nu", self.nu))
        if self.variance is not None:
            object.__setattr__(self, "variance", require_pair("variance", self.variance))


def _pooled_fit(
    data: Data, predictors: Predictors | None, lags: Lags, sd: float
) -> tuple[float, Floats]:
    """Estimate the noise and the lags' coefficients by least squares, without regimes."""
    design = regressors(data.values, predictors.values if predictors else None, lags)[1:]
    design, y = design.reshape(len(design), data.values.size).T, data.values.ravel()
    rows = ~np.isnan(design).any(1) & ~np.isnan(y)
    if rows.sum() < 2 * design.shape[1] + 3:
        return sd, np.zeros(len(lags))
    design, y = design[rows] - design[rows].mean(0), y[rows] - y[rows].mean()
    units = np.where(design.any(0), design.std(0), 1)
    slopes = np.linalg.lstsq(design / units, y)[0] / units
    return max(noise_scale(y - design @ slopes), 1e-6 * sd), slopes[slopes.size - len(lags) :]


class Completed(NamedTuple):
    """A prior with its defaults filled in, as `Linear` has them; ``unit`` is a typical sigma."""

    mean: Floats
    scale: Floats
    origin: Floats
    variance: tuple[float, float]
    unit: float


def complete(
    prior: RegressionPrior,
    data: Data,
    predictors: Predictors | None,
    lags: Lags,
    switches: Bools,
    is_mean_form: bool,
) -> Completed:
    """Fill in what the user left out; ``switches`` is by coefficient."""
    names = lin.coefficient_names(predictors.names if predictors else (), lags)
    (mean, origin), scale, variance = np.zeros((2, len(names))), prior.coef_scale, prior.variance
    if scale is None or variance is None:
        scales = scales_of(data, "RegressionPrior")
        noise, persistence = _pooled_fit(without_wild(data), predictors, lags, scales.sd)
        # With a shape of 1, an empty regime's variance has no mean.
        shape = 1.0 if prior.defaults == 1 else 3.0
        variance = variance or (shape, 0.1 * shape * noise**2)
    if scale is None:
        means, sds = lin.column_moments(predictors)
        effect = max(_EFFECT_IN_SIGMAS, 2 * scales.sd / noise)  # a close fit needs more sigmas
        if (prior.defaults == 1 or prior.coef_mean is not None) and not is_mean_form:
            means, sds = (
                np.r_[means, [scales.mean] * len(lags)],
                np.r_[sds, [scales.sd] * len(lags)],
            )
        level = _MEANS_IN_SDS * scales.sd / noise if is_mean_form else effect
        mean[0], scale = scales.mean, lin.unit_free_scales(means, sds, level, effect)
        if (first := scale.size) < len(names):
            mean[first:] = persistence / 2
            scale = np.r_[scale, _LAG_SCALE / noise / np.sqrt(np.arange(1, len(lags) + 1))]
            if not is_mean_form:
                # Saved fits hold heights at the plain mean, which wild values pull off the centre.
                origin[first:] = data.values[~np.isnan(data.values)].mean()
                pulls = origin[first:] - scales.mean
                mean[0] += mean[first:] @ pulls
                scale[0] = np.hypot(scale[0], np.linalg.norm(scale[first:] * pulls))
            mean, scale, origin = lin.for_sharing(mean, scale, origin, switches)
    if prior.coef_mean is not None:
        mean = lin.per_coefficient("coef_mean", prior.coef_mean, names, -np.inf)
    assert variance is not None
    unit = noise if prior.variance is None else np.sqrt(variance[1] / variance[0])
    return Completed(mean, lin.per_coefficient("coef_scale", scale, names), origin, variance, unit)
