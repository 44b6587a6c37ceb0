"""One-step pseudo-residuals, for checking any model as one would a regression."""

from typing import Unpack

import numpy as np
import pymc as pm
import scipy
import xarray as xr
from numpy.random import Generator
from pymc.util import RandomState, get_random_generator

from pymc_regimes._typing import Floats, InferenceData
from pymc_regimes.posterior.fit.reading import read_fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.new_data.moving import NewData


def residuals(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    per_draw: bool = False,
    random_seed: RandomState = 0,
    **new: Unpack[NewData],
) -> xr.DataArray:
    """Compute the normal score of each observation under its one-step forecast.

    Under the right model they are independent and standard normal. A multivariate series
    gets one for each variable, which may be correlated with each other.

    Parameters
    ----------
    per_draw : bool
        Otherwise the forecast is averaged before the score is taken.
    random_seed : int or numpy.random.Generator
        A value that has a mass of its own, such as a count, a symbol, a hurdle's zero or a
        censored value, is placed at random within its step of the distribution function. Symbols
        take their steps in the order of their coordinate. An angle of exactly pi or -pi is taken
        as rounded, and placed on either side of that point.

    Returns
    -------
    xarray.DataArray
        NaN where an observation has no likelihood term; never beyond about 8 in size.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pr.SwitchingAR("y", [[1.0]], 0.0, [0.5], 2.0, observed=[2.0, 1.0, 4.5])
    ...     pr.residuals().values.round(3)
    array([nan,  0.,  2.])
    """
    fit = read_fit(idata, model, var_name, **new)
    scores = normal_scores(fit, get_random_generator(random_seed, copy=False), per_draw)
    return fit.label(scores, "residual", per_draw=per_draw, **fit.variable_axis)


def normal_scores(fit: SeriesFit, rng: Generator, per_draw: bool) -> Floats:
    """Do the work of `residuals` on a fit that has been read already."""
    share = rng.random(fit.data.values.shape)
    placed = (low if low is high else low + share * (high - low) for low, high in fit.cdf_bounds())
    cdf = fit.combine(placed, per_draw=per_draw)
    cdf = np.where(cdf < -1e-12, 1 + cdf, cdf)  # an angle that was placed across the cut
    is_scored = fit.is_scored[..., None] if fit.variable_axis else fit.is_scored
    return np.where(
        is_scored & ~np.isnan(fit.data.values),
        scipy.special.ndtri(np.clip(cdf, 1e-16, 1 - 1e-16)),
        np.nan,
    )


def sample_autocorrelation(values: Floats, n_lags: int) -> Floats:
    """Correlate values with their own past along the last axis, from lag one and over gaps."""
    centred = np.nan_to_num(values - np.nanmean(values))
    size = 2 * max(centred.shape[-1], n_lags + 1)
    power = abs(np.fft.rfft(centred.reshape(-1, centred.shape[-1]), size)) ** 2
    sums = np.fft.irfft(power.sum(0))[: n_lags + 1]
    return np.asarray(sums[1:] / (sums[0] or 1.0))
