"""The moments that a fitted model implies (Geweke and Amisano, Theorems 2 and 3)."""

from math import comb

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, InferenceData, Tensor
from pymc_regimes.inputs import require_count
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.new_data.pooled import pooled_blocks
from pymc_regimes.posterior.output.coordinates import as_array

_AXES = {
    **dict.fromkeys(("mean", "variance", "skewness", "kurtosis"), ()),
    "autocovariance": ("power", "lag"),
    "autocorrelation": ("power", "lag"),
    "eigenvalues": ("order",),
    "recursion": ("order",),
}


def _normal_mixture(fit: Fit) -> list[Tensor]:
    """Read the emission as weights, means and sigmas, with last axes of regime and component."""
    if pooled_blocks(fit.process):
        raise ValueError(
            "With by_series each series has moments of its own, and implied moments are for one "
            "law. See pr.summary(idata).series, or fit the series that you want by itself."
        )
    law, *others = fit.emission.laws(fit.process.inputs, fit.value, fit.layout)
    weights, is_mixture = pt.ones(1), isinstance(law.owner.op, pm.Mixture.rv_type)
    if is_mixture:
        _, weights, law, *more = law.owner.inputs
        others += more
    if others or fit.lags or not isinstance(law.owner.op, pm.Normal):
        raise ValueError("Implied moments need normal or normal-mixture emissions without lags.")
    if not fit.layout.is_dense or fit.structure.end is not None:
        raise ValueError(
            "Implied moments need a stationary Markov chain, without breaks or durations."
        )
    means, sigma = (x if is_mixture else x[..., None] for x in law.owner.op.dist_params(law.owner))
    return [weights, means, sigma]


def _steady(x: Floats, may_shift: bool = False) -> Floats:
    """Drop the leading axes, over which only a shift common to all regimes may vary."""
    rows = x.reshape(-1, *np.atleast_2d(x).shape[-2:])
    change = rows - rows[0]
    if abs(change - (change[:, :1, :1] if may_shift else 0)).max() > 1e-9 * abs(rows).max():
        raise ValueError("Implied moments need P and the regimes' parameters to be constant.")
    return rows.mean(0)


def _raw_moments(weights: Floats, means: Floats, sigma: Floats, highest: int) -> Floats:
    """Give each regime's moments of order 0 to ``highest``."""
    weights, means, sigma = np.broadcast_arrays(weights, means, sigma)
    moments = [np.ones(means.shape), means]
    for order in range(2, highest + 1):
        moments.append(means * moments[-1] + (order - 1) * sigma**2 * moments[-2])
    return (np.array(moments) * weights).sum(-1)


def _implied(P: Floats, mixture: list[Floats], n_lags: int, n_powers: int) -> dict[str, Floats]:
    law, (weights, means, sigma) = kernels.numerics.stationary.stationary(P), mixture
    mean = _raw_moments(weights, means + 0 * law[:, None], sigma, 1)[1] @ law
    central = _raw_moments(weights, means - mean + 0 * law[:, None], sigma, max(4, 2 * n_powers))
    variance, third, fourth = central[2:5] @ law
    # Powers of the series are polynomials in its deviations; dropping their constant terms
    # changes no covariance, and loses no precision to a large mean.
    orders = range(1, n_powers + 1)
    expand = np.array([[comb(p, k) * mean ** max(p - k, 0) for k in orders] for p in orders])
    by_regime = expand @ central[1 : n_powers + 1]
    expected = by_regime @ law
    products = (central @ law)[np.add.outer(orders, orders)]
    covariance = np.empty((n_powers, n_lags + 1))
    covariance[:, 0] = (expand @ products * expand).sum(1) - expected**2
    ahead = deviations = by_regime - expected[:, None]
    for lag in range(1, n_lags + 1):
        ahead = ahead @ P.T
        covariance[:, lag] = (deviations * ahead) @ law
    eigenvalues = np.linalg.eigvals(P - law).astype(complex)  # the unit one becomes zero
    eigenvalues = eigenvalues[np.lexsort((-eigenvalues.imag, -abs(eigenvalues).round(12)))][:-1]
    recursion = -np.atleast_1d(np.poly(eigenvalues)).real[1:]
    values = mean, variance, third / variance**1.5, fourth / variance**2, covariance
    return dict(
        zip(_AXES, (*values, covariance / covariance[:, :1], eigenvalues, recursion), strict=True)
    )


def implied_moments(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    lags: int = 50,
    powers: int = 2,
    per_draw: bool = False,
) -> xr.Dataset:
    """Compute the stationary moments and autocovariances that the model implies.

    It serves normal and normal-mixture emissions on a constant chain. Regressors that are
    shared by the regimes are held at their means.

    Parameters
    ----------
    lags : int
        The longest lag.
    powers : int
        The highest power of the series whose autocovariance is wanted.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``variance``, ``skewness`` and ``kurtosis`` (3 for a normal);
        ``autocovariance`` and ``autocorrelation`` by power and lag; the ``eigenvalues`` of P
        other than one, largest first, at whose rates these decay; and the ``recursion``
        coefficients ``a``, with ``cov[u] = sum(a[i] * cov[u - i])`` once ``u`` exceeds their
        number. Unless the draws are kept, each has its posterior sd in ``{name}_sd``.

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([-1, 1], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0])
    ...     pr.implied_moments(lags=2)["autocorrelation"].sel(power=1).values.round(2)
    array([1.  , 0.4 , 0.32])
    """
    require_count("lags", lags, 0)
    require_count("powers", powers, most=8)
    fit = read_regimes(idata, model, var_name)
    size, n_slots, results = fit.n_regimes, fit.layout.n_regimes, []
    for moves, *mixture in fit.evaluate([fit.process.weights, *_normal_mixture(fit)]):
        P = _steady(moves.reshape(-1, n_slots, n_slots))[:size, :size].copy()
        mixture = [_steady(x, may_shift=i == 1)[:size] for i, x in enumerate(mixture)]
        if np.isnan(kernels.numerics.stationary.stationary(P)).any():
            raise ValueError("Implied moments need a stationary law, and P is reducible.")
        results.append(_implied(P, mixture, lags, powers))

    indexes = {"power": range(1, powers + 1), "lag": range(lags + 1), "order": range(1, size)}
    dataset = xr.Dataset()
    for name, axes in _AXES.items():
        values = np.real_if_close([result[name] for result in results])
        coords = fit.draws.coords | {axis: indexes[axis] for axis in axes}
        array = as_array(values.reshape(*fit.draws.shape, *values.shape[1:]), name, coords)
        dataset[name] = array if per_draw else array.mean(["chain", "draw"])
        if not per_draw:
            dataset[f"{name}_sd"] = array.std(["chain", "draw"]).real
    return dataset
