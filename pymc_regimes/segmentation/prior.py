"""The prior of `find_breaks`."""

from dataclasses import dataclass

import numpy as np

from pymc_regimes.inputs import require_between, require_pair

BY_COLUMN = "coef_scale", "coef_mean", "origin"
_SIGNED = "center", "origin", "lag_mean", "slope_mean", "coef_mean"
_MAY_BE_ZERO = "jump_scale", "lag_scale", "coef_scale", "rounding"


@dataclass(frozen=True, kw_only=True)
class BreakPrior:
    """The prior of `find_breaks`. Fields left as None follow the data, or are averaged over.

    Each row after the first starts a new segment with probability ``hazard``, and segments draw
    their parameters independently. In a normal segment that starts at row s::

        z[t] = level + slope * (t - s) + (X[t] - origin) @ coef
               + sum(rho[j] * z[t - j] for j in lags) + Normal(0, v)

    with ``z[t] = y[t] - center - (X[t] - origin) @ coef_mean``, less any season and common terms,
    and ``v ~ InverseGamma(shape, shape * sigma**2)``. Given v, each coefficient is
    ``Normal(0, scale**2 * v / sigma**2)``: a scale is the prior sd where the noise is typical.

    Parameters
    ----------
    hazard : float, optional
    center, shape : float, optional
    sigma : float or several, optional
        Of several, each segment takes one, and all are equally likely.
    level_scale, slope_scale, lag_scale : float, optional
    lag_mean : float or one for each of the first lags, optional
        The mean of ``rho``; by default 0. With 1, and a ``lag_scale`` of 0, a segment of one lag is
        a random walk whose drift is ``level``.
    slope_mean : float, optional
        The slope of a line through the whole series, from ``center`` at its first row, that is
        taken out of z; by default 0.
    coef_scale, coef_mean, origin : float or one for each column of ``X``, optional
        A column whose ``coef_scale`` is 0 keeps its effect. If ``coef_scale`` is given, the other
        two are by default zero; else they are the lasting effects and the columns' means.
    rounding : float, optional
        The unit to which values were rounded. Each scored row adds a sixth of its square to the
        squared residuals. By default it is found from ties, but zero if ``sigma`` is given.
    jump_scale : float, optional
        Lags reach back over a break, so the series may jump there: the rows that do so, up to
        the longest lag, have the variance ``v * (1 + jump_scale**2 / sigma**2)``. By default
        like the series' own jumps, but zero if ``lag_scale`` is given. If that is 0, only the
        first row may jump.
    rate : (shape, rate), optional
        The Gamma prior of a Poisson segment's rate. A negative binomial's has the same mean.
    alpha : float, optional
        Negative binomial counts of mean m have the variance ``m + m**2 / alpha``.
    probability : (a, b), optional
        The Beta prior of a Bernoulli segment's mean.
    outlier : float, optional
        One or two points this many robust sds from their neighbours are made gaps. By default
        4, but infinite if ``sigma`` or ``rate`` is given.

    Examples
    --------
    >>> prior = pr.BreakPrior(hazard=0.1, center=0, sigma=1, shape=2, level_scale=5)
    >>> found = pr.find_breaks([0, 1, 0, 9, 8, 9], trend=False, lags=0, prior=prior)
    >>> found.positions.tolist(), len(found.models)
    ([3], 1)
    """

    hazard: float | None = None
    center: float | None = None
    sigma: float | tuple[float, ...] | None = None
    shape: float | None = None
    level_scale: float | None = None
    slope_scale: float | None = None
    lag_scale: float | None = None
    jump_scale: float | None = None
    coef_scale: float | tuple[float, ...] | None = None
    origin: float | tuple[float, ...] | None = None
    rate: tuple[float, float] | None = None
    probability: tuple[float, float] | None = None
    outlier: float | None = None
    lag_mean: float | tuple[float, ...] | None = None
    slope_mean: float | None = None
    coef_mean: float | tuple[float, ...] | None = None
    rounding: float | None = None
    alpha: float | None = None

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if value is None:
                continue
            if name in ("rate", "probability"):
                object.__setattr__(self, name, require_pair(name, value))
                continue
            if np.ndim(value) > (name in (*BY_COLUMN, "sigma", "lag_mean")) or hasattr(
                value, "keys"
            ):
                plural = ", or a list in the order of the columns of X" * (name in BY_COLUMN)
                raise ValueError(f"{name} must be one number{plural}, not {value!r}.")
            if name == "sigma" and not np.size(value):
                raise ValueError("sigma must hold at least one number.")
            special = {"outlier": np.inf}.get(name, 0 if name in _MAY_BE_ZERO else None)
            low = -np.inf if name in _SIGNED else 0
            for number in np.ravel(value).tolist():
                if number != special:
                    require_between(name, number, low, 1 if name == "hazard" else np.inf)
            numbers = tuple(map(float, value)) if np.ndim(value) else float(value)
            object.__setattr__(self, name, numbers)
