"""The mean and covariance of a continuous hidden state."""

from typing import Unpack

import numpy as np
import pymc as pm
import xarray as xr

from pymc_regimes._typing import Floats, InferenceData
from pymc_regimes.inputs import require_choice
from pymc_regimes.posterior.fit.continuous_fit import ContinuousFit
from pymc_regimes.posterior.fit.reading import read_fit
from pymc_regimes.posterior.fit.series_fit import Point
from pymc_regimes.posterior.new_data.moving import NewData
from pymc_regimes.posterior.states.probabilities import GIVEN, Kind


def state_estimates(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    kind: Kind = "smoothed",
    per_draw: bool = False,
    **new: Unpack[NewData],
) -> xr.Dataset:
    """Compute the mean and covariance of the state of a `StateSpace` or `DynamicQuantile`.

    Parameters
    ----------
    kind
        As for `state_probabilities`. Unless the draws are kept, the covariance includes
        the posterior uncertainty of the parameters.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``sd``, time by state, and ``covariance``, time by state by ``other_state``.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pr.StateSpace("y", 1, 1, 1, 1, init_mean=0, init_cov=1, observed=[2.0, np.nan])
    ...     pr.state_estimates(kind="filtered")["covariance"].values.ravel().round(6)
    array([0.5, 1.5])
    """
    require_choice("kind", kind, list(GIVEN))
    fit = read_fit(idata, model, var_name, **new)
    if not isinstance(fit, ContinuousFit):
        raise ValueError(
            f"{fit.name!r} has regimes, not a continuous state: use pr.state_probabilities."
        )
    # Second moments are taken about one draw's mean, so that a large level costs no precision.
    origin = fit.state_moments(fit.draws.point(0), kind)[0][..., None]

    def moments(point: Point) -> Floats:
        mean, cov = fit.state_moments(point, kind)
        shift = mean[..., None] - origin
        return np.concatenate([shift, cov if per_draw else cov + shift * shift.mT], axis=-1)

    shift, cov = np.split(fit.combine(map(moments, fit.draws.points()), per_draw=per_draw), [1], -1)
    cov = cov if per_draw else cov - shift * shift.mT
    states, sd = range(cov.shape[-1]), np.sqrt(cov.diagonal(axis1=-2, axis2=-1).clip(0))
    arrays = [
        fit.label((origin + shift)[..., 0], "mean", per_draw=per_draw, state=states),
        fit.label(sd, "sd", per_draw=per_draw, state=states),
        fit.label(cov, "covariance", per_draw=per_draw, state=states, other_state=states),
    ]
    attrs = {"kind": kind, "conditioned_on": GIVEN[kind]}
    return xr.Dataset({x.name: x for x in arrays}, attrs=attrs)
