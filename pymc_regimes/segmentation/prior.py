"""The prior of `find_breaks`."""

from dataclasses import dataclass

import numpy as np

from pymc_regimes.inputs import require_between, require_pair


@dataclass(frozen=True, kw_only=True)
class BreakPrior:
    """The prior of `find_breaks`. Fields left as None follow the data, or are averaged over.

    Each row after the first starts a new segment with probability ``hazard``, and segments draw
    their parameters independently. In a normal segment that starts at row s::

        y[t] - center = level + slope * (t - s) + (X[t] - origin) @ coef
                        + sum(rho[j] * (y[t - j] - center) for j in 1..lags) + Normal(0, v)

    with ``v ~ InverseGamma(shape, shape * sigma**2)``. Given v, each coefficient is
    ``Normal(0, scale**2 * v / sigma**2)``: a scale is the prior sd where the noise is typical.

    Parameters
    ----------
    hazard : float, optional
    center, sigma, shape : float, optional
    level_scale, slope_scale, lag_scale : float, optional
    coef_scale, origin : float or one for each column of ``X``, optional
        ``origin`` is by default the columns' means, but zero if ``coef_scale`` is given.
    jump_scale : float, optional
        Lags reach back over a break, so the series may jump there: the first ``lags`` rows scored
        after a break have the variance ``v * (1 + jump_scale**2 / sigma**2)``. By default
        like the series' own jumps, but zero if ``lag_scale`` is given.
    rate : (shape, rate), optional
        The Gamma prior of a Poisson segment's mean.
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
    sigma: float | None = None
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

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if value is None:
                continue
            if name in ("rate", "probability"):
                object.__setattr__(self, name, require_pair(name, value))
                continue
            is_by_column = name in ("coef_scale", "origin")
            if np.ndim(value) > is_by_column or hasattr(value, "keys"):
                plural = ", or a list in the order of the columns of X" * is_by_column
                raise ValueError(f"{name} must be one number{plural}, not {value!r}.")
            if (name, np.ravel(value).tolist()) not in (("jump_scale", [0]), ("outlier", [np.inf])):
                low = -np.inf if name in ("center", "origin") else 0
                require_between(name, value, low, 1 if name == "hazard" else np.inf)
            numbers = tuple(map(float, value)) if np.ndim(value) else float(value)
            object.__setattr__(self, name, numbers)
